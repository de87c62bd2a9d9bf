"""The tasks that deblur one image: a real photo, and a simulated blur."""

from palmrun.problems.deblur.pipeline import Deblurring
from palmrun.problems.rstls.image_task import BlurredImage, ImageResult, ImageTask
from palmrun.problems.rstls.solution import read_start
from palmrun.problems.rstls.study import BlurTrial
from palmrun.tasks.results import Solved
from palmrun.tasks.stages import Stages


class PhotoTask(ImageTask):
    """Deblurs a real photo, with a PSF that is given or estimated."""

    def solve(self, data: BlurredImage, stages: Stages) -> Solved[ImageResult]:
        planes = data.photo.to_planes()
        start = read_start(self)
        deblurring = Deblurring(data.photo, planes, data.keys, self.method, start, self.stop)
        result = deblurring.restore_photo(data, stages)
        return ImageResult(data, data.keys, BlurTrial(planes, result, {}, {})).to_solved()


class SimulatedBlurTask(ImageTask):
    """Blurs a sharp image, deblurs it, and scores the result against the original."""

    def solve(self, data: BlurredImage, stages: Stages) -> Solved[ImageResult]:
        simulation = data.to_simulation()
        rng = self.rng.data.spawn(1)[0]  # as in a study's first trial
        blurred, psf = stages.compute(lambda: simulation.draw(rng))
        start = read_start(self)
        deblurring = Deblurring(data.photo, blurred, simulation.keys, self.method, start, self.stop)
        result = deblurring.restore_with_psf(psf, stages)
        trial = BlurTrial(blurred, result, simulation.score(blurred, psf, result), {})
        return ImageResult(data, simulation.keys, trial).to_solved()
