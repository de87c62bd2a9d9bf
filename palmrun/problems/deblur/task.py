"""The tasks that deblur images: real photos, and a simulated blur."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from palmrun.core.stop import Status
from palmrun.data.images.stacks import Stack
from palmrun.data.psf_files import GivenPsf
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.problems.deblur.frames import read_and_validate, to_restored_frame
from palmrun.problems.deblur.pipeline import Deblurring, check_psf_fits
from palmrun.problems.deblur.psf_resampling import match_pixel_size
from palmrun.problems.pictures.collection import TABLE, Collection, RestoredFrame
from palmrun.problems.pictures.consistency import list_labels
from palmrun.problems.pictures.files import ImageFiles, load_image_files
from palmrun.problems.rstls.image_task import BlurredImage, ImageResult, ImageTask, read_given_psf
from palmrun.problems.rstls.photo import Photo
from palmrun.problems.rstls.settings import RstlsKeys
from palmrun.problems.rstls.solution import read_start
from palmrun.problems.rstls.study import BlurTrial
from palmrun.tasks.results import Loaded, Presentation, Solution, Solved, add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task
from palmrun.warning_codes import Code, CodedWarning

PLANE_BY_PLANE = CodedWarning(
    Code.PLANES_SEPARATE,
    "each slice was deblurred by itself in 2-D, which leaves the light from other slices; 3-D "
    "deconvolution is not offered",
)

DeblurredFrames: TypeAlias = Collection[ImageResult]


class BlurredFiles(NamedTuple):
    """The files to deblur."""

    files: ImageFiles

    keys: RstlsKeys
    """With the defaults for these files filled in."""

    psf: GivenPsf | None


class PhotoTask(Task[RstlsKeys, BlurredFiles, DeblurredFrames]):
    """Deblurs a photo, a stack or a folder, with a PSF that is given or estimated for each frame.

    The job's trace and figures are those of the first frame.
    """

    settings = RstlsKeys

    def load(self, dataset: Dataset) -> Loaded[BlurredFiles]:
        keys = self.keys.for_photo() if dataset.path else self.keys.for_paper()
        psf = read_given_psf(keys)
        warnings: list[str] = []

        def read(path: Path) -> Stack:
            return read_and_validate(path, dataset, keys.sigma)

        def check(path: Path, stack: Stack) -> None:
            if stack.is_volume:
                warnings[:] = [PLANE_BY_PLANE]
            try:
                image, _ = _to_blurred_image(stack, 0, keys, psf)
                check_psf_fits(image)
            except InputError as error:
                raise InputError(f"'{path}': {error}") from None

        loaded = load_image_files(dataset, read, check)
        data = BlurredFiles(loaded.data, keys, psf)
        return Loaded(data, loaded.description, loaded.sha256, warnings)

    def solve(self, data: BlurredFiles, stages: Stages) -> Solved[DeblurredFrames]:
        collection: DeblurredFrames = Collection(data.files, self.output_dtype)
        collection.gather(self._deblur_frames(data, stages), stages)
        solution = collection.first.details.to_solved().solution
        run = dataclasses.replace(solution.run, warnings=tuple(collection.warnings))
        solution = dataclasses.replace(solution, run=run)
        if not collection.is_single_picture:
            solution = _summarise_frames(solution, collection, data)
        return Solved(solution, collection)

    def _deblur_frames(
        self, data: BlurredFiles, stages: Stages
    ) -> Iterator[tuple[Path, RestoredFrame[ImageResult]]]:
        for path, index, part in data.files.each_frame(stages):
            image, warnings = _to_blurred_image(data.files.read(path), index, data.keys, data.psf)
            yield path, to_restored_frame(self.deblur_image(image, part, warnings))

    def deblur_image(
        self, image: BlurredImage, stages: Stages, warnings: Sequence[str] = ()
    ) -> ImageResult:
        """Deblur one image, and put these warnings before its own."""
        planes = image.photo.to_planes()
        start = read_start(self)
        deblurring = Deblurring(image.photo, planes, image.keys, self.method, start, self.stop)
        result = deblurring.restore_photo(image, stages)
        run = add_warnings(stages.with_status(result.run), before=warnings)
        trial = BlurTrial(planes, dataclasses.replace(result, run=run), {}, {})
        return ImageResult(image, image.keys, trial)

    def present(self, instance: DeblurredFrames, solution: Solution) -> Presentation:
        presentation = instance.first.details.present(solution, instance.files, self.method.label)
        if instance.is_single_picture:
            return presentation
        images = [name for name in instance.files if name.startswith("deblurred")]
        return dataclasses.replace(presentation, summary="Finished", main_files=images)


def _to_blurred_image(
    stack: Stack, index: int, keys: RstlsKeys, psf: GivenPsf | None
) -> tuple[BlurredImage, list[str]]:
    """Return a frame with the PSF on its pixels, and any warnings about the PSF."""
    values, warnings = match_pixel_size(psf, stack.pixel_size) if psf else (None, [])
    return BlurredImage(Photo(stack.frames[index]), keys, values), warnings


def _summarise_frames(first: Solution, collection: DeblurredFrames, data: BlurredFiles) -> Solution:
    """Return the solution of a stack or a folder, which fails if any of its pictures has."""
    count = data.files.frame_count
    run = first.run
    if collection.errors:
        labels = list_labels(list(collection.errors))
        error = f"{len(collection.errors)} of {count} pictures could not be deblurred: {labels}."
        run = dataclasses.replace(run, status=Status.FAILED, error=error)
    arrays = (
        first.arrays if collection.image is None else first.arrays | {"image": collection.image}
    )
    successes = sum(row["treatment"].startswith("deblurred") for row in collection.rows)
    return dataclasses.replace(
        first,
        run=run,
        arrays=arrays,
        headline=f"Deblurred {successes} of {count} pictures (see {TABLE})",
        seconds=collection.seconds,
        settings=dict(data.keys),
    )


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
