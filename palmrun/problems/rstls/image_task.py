"""One blurred image and its result, and the base of the tasks that simulate a blur."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.stop import Status
from palmrun.data.datasets import catalog
from palmrun.data.images.decoded_image import DecodedImage
from palmrun.data.images.image_files import encode_image, read_image
from palmrun.data.labels import Labels
from palmrun.data.psf_files import GivenPsf, read_psf_file
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import format_tables
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.photo import Photo, planes_to_image
from palmrun.problems.rstls.settings import ESTIMATE, PAPER_PSF_WIDTH, PAPER_SIGMA_W, RstlsKeys
from palmrun.problems.rstls.simulation import BlurSimulation
from palmrun.problems.rstls.solution import to_solution
from palmrun.problems.rstls.study import BlurTrial
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved
from palmrun.tasks.task import Task
from palmrun.warning_codes import Code, codes_of

IMAGE_FILES = ["deblurred.tif", "deblurred.npy", "deblurred.png"]


@dataclass(frozen=True)
class BlurredImage:
    """An image that is blurred already, or is to be blurred by a simulation."""

    photo: Photo

    keys: RstlsKeys
    """With the defaults for this kind of image filled in."""

    given_psf: Array | None

    decoded: DecodedImage | None = None
    """The file of a simulation's sharp image."""

    def resolve_psf(self) -> Array:
        """Return the given PSF after validation, or else the Gaussian that the keys describe."""
        keys = self.keys
        shape = self.photo.pixels.shape
        if self.given_psf is None:
            return blur.gaussian_psf(keys.psf_size, keys.psf_width, min(shape[:2]))
        if keys.psf_size or keys.psf_width:
            raise InputError("problem.psf_size and problem.psf_width apply only to a Gaussian.")
        return blur.validate_psf(self.given_psf, shape)

    def to_simulation(self) -> BlurSimulation:
        """Return the image as the ground truth of a simulation."""
        planes = self.photo.to_planes()
        psf = self.resolve_psf()
        sigma = self.keys.sigma or PAPER_SIGMA_W * self.photo.scale
        keys = self.keys.model_copy(update={"sigma": sigma})
        return BlurSimulation(planes, psf, sigma / self.photo.scale, keys)


@dataclass(frozen=True)
class ImageResult:
    """A deblurred image. The trial has scores only if the blur was simulated."""

    data: BlurredImage
    keys: RstlsKeys
    trial: BlurTrial

    @property
    def found_no_blur(self) -> bool:
        return Code.NO_BLUR in codes_of(self.trial.result.run.warnings)

    def to_solved(self) -> "Solved[ImageResult]":
        """Add the PSF, the scores and the simulation's images to what every RSTLS task reports."""
        blurred, result, scores, snapshots = self.trial
        assert result.psf is not None
        solution = to_solution(result, self.keys)
        arrays = dict(solution.arrays)
        if scores:
            arrays["b"] = planes_to_image(blurred)
            arrays["clean"] = planes_to_image(self.data.photo.to_planes())
        if snapshots:
            arrays["snapshots"] = np.array(list(snapshots.values()))
            arrays["snapshot_iterations"] = np.array(list(snapshots))

        settings = dict(solution.settings)
        source = "estimated" if self.keys.psf == ESTIMATE else self.keys.psf
        if self.keys.psf == "gaussian":
            settings["psf_size"] = len(result.psf)
            settings["psf_width"] = self.keys.psf_width or PAPER_PSF_WIDTH
            source = f"Gaussian of width {settings['psf_width']:g}"
        height, width = result.psf.shape
        headline = f"{width}x{height} kernel ({source}), {solution.headline}"
        if scores:
            headline = f"{_describe_scores(scores)}; {headline}"
        if self.found_no_blur:
            headline = "Found no blur"
        elif Code.PSF_UNRELIABLE in codes_of(result.run.warnings):
            headline = "Found no reliable kernel"
        elif result.image is None:
            headline = f"{width}x{height} kernel (estimate unfinished)"
        metrics = scores | solution.metrics
        solution = dataclasses.replace(
            solution, arrays=arrays, metrics=metrics, headline=headline, settings=settings
        )
        return Solved(solution, self)

    def present(self, solution: Solution, files: Mapping[str, bytes], algo: str) -> Presentation:
        """Return the figures and messages for this image, with the job's output files."""

        def figures() -> Figures:
            return _build_figures(self, solution, algo)

        if self.found_no_blur:
            return Presentation(files, figures, "Left the photo as it is", IMAGE_FILES)
        check = ""
        if not self.trial.scores:
            check = "edges should be sharper, with no ripples beside them"
            if self.keys.psf == ESTIMATE:
                check += ". A shake in kernel.png looks like a thin path"
        summary = _summarise(self, solution)
        main_files = [*IMAGE_FILES, "psf.csv"]
        return Presentation(files, figures, summary, main_files, check=check, shows_failure=True)

    def images(self) -> dict[str, Array]:
        """Return the finished images in the input's units, unclipped, by their file's stem."""
        result = self.trial.result
        results = {"deblurred": result, "deblurred_fixed_kernel": result.fixed}
        return {
            stem: self.data.photo.to_image(each.z, clip=False)
            for stem, each in results.items()
            if each and each.image is not None
        }

    def tables(self) -> dict[str, bytes]:
        """Return the PSF as CSV, by the stem "psf", if it was estimated or refined."""
        psf = self.trial.result.psf
        if psf is None or not (self.keys.refine or self.keys.psf == ESTIMATE):
            return {}
        return {"psf": format_tables(psf=(psf, Labels()))["psf.csv"]}


def read_given_psf(keys: RstlsKeys) -> GivenPsf | None:
    """Read `problem.psf` if it names a file."""
    if keys.psf not in ("gaussian", ESTIMATE):
        return read_psf_file(keys.psf, keys.psf_plane)
    if keys.psf_plane is not None:
        raise InputError("problem.psf_plane applies only to a PSF that is read from a file.")
    return None


class ImageTask(Task[RstlsKeys, BlurredImage, ImageResult]):
    """The base of the tasks that blur a sharp image and restore it. They differ in `solve`."""

    settings = RstlsKeys

    def load(self, dataset: Dataset) -> Loaded[BlurredImage]:
        path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
        if path.is_dir():
            raise InputError("With dataset.degrade, problem=rstls takes one image, not a folder.")
        picture = read_image(path, dataset.key)
        picture.require_no_missing_pixels(path)
        photo = Photo(picture.pixels)
        psf = read_given_psf(self.keys)
        keys = self.keys.for_photo(is_simulated=True) if dataset.path else self.keys.for_paper()
        image = BlurredImage(photo, keys, psf.values if psf else None, picture)
        return Loaded(image, str(picture), picture.sha256)

    def present(self, instance: ImageResult, solution: Solution) -> Presentation:
        decoded = instance.data.decoded
        assert decoded is not None
        files = {f"{stem}.csv": table for stem, table in instance.tables().items()}
        for stem, image in instance.images().items():
            suffix, content = encode_image(image, decoded, self.output_dtype)
            files[stem + suffix] = content
        return instance.present(solution, files, self.method.label)


def _summarise(instance: ImageResult, solution: Solution) -> str:
    keys = instance.keys
    if keys.is_quadratic:
        # The paper's simulations always run for all of their iterations.
        if instance.trial.scores and solution.run.status == Status.MAX_ITER:
            return f"Ran {solution.run.iterations} iterations"
        return ""
    action = "Found a kernel, and deblurred" if keys.psf == ESTIMATE else "Deblurred"
    prior = "with groups of patches" if keys.prior == "patches" else "under total variation"
    return f"{action} {prior}"


def _describe_scores(scores: dict[str, float]) -> str:
    line = f"PSNR {scores['psnr_input']:.2f} -> {scores['psnr']:.2f} dB"
    if "trials" in scores:
        line += f", the mean of {scores['trials']} trials"
    if "psnr_fixed_kernel" in scores:
        line += f" ({scores['psnr_fixed_kernel']:.2f} dB with the kernel fixed)"
        line += f"; kernel error {scores['psf_error_observed']:.2g} -> {scores['psf_error']:.2g}"
    return line


def _build_figures(instance: ImageResult, solution: Solution, algo: str) -> Figures:
    from palmrun.plots import rstls_study
    from palmrun.problems.rstls import figures

    blurred, result, scores, snapshots = instance.trial
    title = algo if instance.keys.is_quadratic else "deblurred"
    panels = [("blurred", "psnr_input", planes_to_image(blurred)), (title, "psnr", result.z)]
    if result.fixed:
        panels.append(("fixed kernel", "psnr_fixed_kernel", result.fixed.z))
    if scores:
        mean = "mean " if "trials" in scores else ""
        images = {"clean": solution.arrays["clean"]}
        images |= {f"{name}, {mean}{scores[key]:.2f} dB": image for name, key, image in panels}
    else:
        images = {name: image for name, _, image in panels}
    is_8_bit = instance.data.photo.pixels.dtype == np.uint8
    observed_psf = result.fixed.psf if result.fixed else None
    drawings: Figures = {
        "before_after": lambda: figures.comparison(images, is_8_bit),
        "kernel": lambda: figures.plot_psf(solution.arrays["psf"], observed_psf),
    }
    if "con_gap" in result.run.trace:
        drawings["study"] = lambda: rstls_study.plot_measures(result.run.trace, algo)
    if snapshots:
        drawings["snapshots"] = lambda: rstls_study.plot_snapshots({algo: snapshots})
    return drawings
