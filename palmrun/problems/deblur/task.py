"""The tasks that deblur one image: a real photo, and a simulated blur."""

from palmrun.problems.deblur.pipeline import Deblurring
from palmrun.problems.rstls.image_task import BlurredImage, ImageResult, ImageTask
from palmrun.problems.rstls.solution import read_start
from palmrun.problems.rstls.study import Trial
from palmrun.tasks.results import Solved
from palmrun.tasks.stages import Stages


class PhotoTask(ImageTask):
    """Deblurs a real photo, with a PSF that is given or estimated."""

    def solve(self, data: BlurredImage, stages: Stages) -> Solved[ImageResult]:
        planes = data.photo.planes()
        start = read_start(self)
        deblurring = Deblurring(data.photo, planes, data.keys, self.method, start, self.stop)
        result = deblurring.restore_real(data.given_psf, stages)
        return ImageResult(data, data.keys, Trial(planes, result, {}, {})).to_solved()


class SimulatedBlurTask(ImageTask):
    """Blurs a sharp image, deblurs it, and scores the result against the original."""

    def solve(self, data: BlurredImage, stages: Stages) -> Solved[ImageResult]:
        scene = data.scene()
        blurred, psf = scene.draw(self.rng.data.spawn(1)[0])  # as in a study's first trial
        start = read_start(self)
        deblurring = Deblurring(data.photo, blurred, scene.keys, self.method, start, self.stop)
        result = deblurring.restore(psf, stages)
        trial = Trial(blurred, result, scene.scores(blurred, psf, result), {})
        return ImageResult(data, scene.keys, trial).to_solved()
