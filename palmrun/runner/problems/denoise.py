"""`problem=denoise` as a job: read the image, simulate noise if asked, denoise, score."""

import functools
from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.data import catalog
from palmrun.data.files import read_start
from palmrun.data.images import encode_image, read_image
from palmrun.paths import user_path
from palmrun.problems.denoise.pipeline import restore
from palmrun.problems.denoise.settings import INIT_RULES, Denoise
from palmrun.problems.imaging import channels, quality
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import figures
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome

DEFAULT_NOISE = 25 / 255


def run(job: Job, progress: Progress) -> Outcome:
    """Denoise the job's image."""
    problem, dataset = Denoise.model_validate(job.problem), job.dataset
    path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
    picture = read_image(path, dataset.key)
    channels.check_image(picture.pixels)
    init = read_start(problem.init, INIT_RULES, ["D"])
    data_rng, start_rng, _ = seed_streams(job.general.seed)

    clean, noisy = None, picture.pixels
    if dataset.degrade:
        clean, sigma = picture.pixels, problem.sigma
        sigma = DEFAULT_NOISE * quality.full_scale(clean) if sigma is None else sigma
        problem = problem.model_copy(update={"sigma": sigma})
        noisy = quality.add_noise(clean, sigma, data_rng)
    result = restore(
        noisy,
        problem,
        job.algo_name,
        job.algo,
        init=init if isinstance(init, str) else init[0],
        stop=job.stop,
        rng=start_rng,
        limits=channels.value_limits(picture.pixels),
        progress=progress,
    )

    arrays = {"D": result.dictionary}
    metrics: dict[str, float | None] = {"sigma": result.sigma, "learn_seconds": result.run.seconds}
    headline = f"sigma {result.sigma:.4g}" + (" (estimated)" if problem.sigma is None else "")
    title = f"{result.dictionary.shape[1]} atoms, {job.algo_name}"
    drawings: dict[str, Callable[[], Figure]] = {
        "atoms": functools.partial(figures.atom_mosaic, result.dictionary, problem.patch, title)
    }
    answers = {}
    if (image := result.image) is not None:
        arrays["image"] = image
        suffix, content = encode_image(image, picture)
        answers[f"denoised{suffix}"] = content
        panels = {"input": noisy, job.algo_name: image}
        if clean is not None:
            arrays |= {"noisy": noisy, "clean": clean}
            before, after = quality.psnr(clean, noisy), quality.psnr(clean, image)
            metrics |= {"psnr": after, "psnr_input": before, "ssim": quality.ssim(clean, image)}
            headline = f"PSNR {before:.2f} -> {after:.2f} dB at {headline}"
            panels = {
                "clean": clean,
                f"noisy, {before:.2f} dB": noisy,
                f"{job.algo_name}, {after:.2f} dB": image,
            }
        drawings["before_after"] = functools.partial(_compare, panels, picture.pixels)
    subject = f"{dataset.path or dataset.name} ({picture})"
    return Outcome(
        run=result.run,
        seconds=result.seconds,
        subject=subject,
        input_sha256=picture.sha256,
        arrays=arrays,
        metrics=metrics,
        answers=answers,
        figures=drawings,
        headline=headline,
    )


def _compare(panels: dict[str, Array], original: Array) -> Figure:
    """Show 8-bit images as they are. Deeper ones seldom fill their range, and are stretched."""
    black, white = 0.0, 255.0
    if original.dtype != np.uint8:
        black, white = np.percentile(channels.colours(original), [0.1, 99.9])
    views = {title: channels.colours(image) for title, image in panels.items()}
    return figures.before_and_after(views, black, white)
