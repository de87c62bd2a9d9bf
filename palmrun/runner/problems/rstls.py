"""`problem=rstls` as a job: a photo, a simulated blur, a Monte Carlo study or a linear system."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.data import catalog, systems
from palmrun.data.files import read_start
from palmrun.data.images import encode_image, read_image
from palmrun.data.pictures import Picture
from palmrun.data.tables import Labels, format_table
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.rstls.case import as_picture
from palmrun.problems.rstls.methods import Method
from palmrun.problems.rstls.pipeline import Photo, Restored, run_case
from palmrun.problems.rstls.settings import INIT_RULES, PAPER_SIGMA_W, Rstls
from palmrun.problems.rstls.study import Scene, Trial, run_study
from palmrun.problems.rstls.system import system_case
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import deblurring, figures
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome


def run(job: Job, progress: Progress) -> Outcome:
    """Solve the job's image or system."""
    keys, dataset = Rstls.model_validate(job.problem), job.dataset
    method = Method.named(job.algo_name, dict(job.algo))
    path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
    start = read_start(keys.init, INIT_RULES, ["z", "u"])
    init = None if isinstance(start, str) else start
    if keys.horizon is not None and (keys.trials is None or keys.horizon < job.stop.max_iter):
        raise InputError(
            "problem.horizon needs problem.trials, and must be at least stop.max_iter."
        )
    if keys.trials and init:
        raise InputError("Each trial starts from its own blurred image. Leave problem.init out.")
    if systems.is_system(path):
        return _system(job, systems.read_system(path), keys, method, init, progress)

    picture = read_image(path, dataset.key)
    picture.require_whole(path)
    photo = Photo(picture.pixels)
    given = None if keys.psf == "gaussian" else systems.read_kernel(keys.psf)
    kernel = photo.kernel(keys, given)
    keys = keys.for_photo() if dataset.path else keys.for_paper()
    if not dataset.degrade:
        if keys.trials:
            raise InputError(
                "problem.trials simulates each trial's blur. Add dataset.degrade=true."
            )
        b = photo.planes()
        result = photo.restore(b, kernel, keys, method, init, job.stop, progress)
        return _image_outcome(job, picture, keys, Trial(b, result, {}, {}))

    keys = keys.model_copy(update={"sigma": keys.sigma or PAPER_SIGMA_W * photo.scale})
    scene = Scene(photo.planes(), kernel, (keys.sigma or 0) / photo.scale, keys)
    rng = seed_streams(job.general.seed)[0]
    if keys.trials:
        study = run_study(scene, method, job.stop, rng, progress)
        result = photo.in_own_units(study.result)
        return _image_outcome(
            job, picture, keys, Trial(study.b, result, study.scores, study.snapshots)
        )
    b, observed = scene.draw(rng.spawn(1)[0])  # as in a study's first trial
    result = photo.restore(b, observed, keys, method, init, job.stop, progress)
    return _image_outcome(job, picture, keys, Trial(b, result, scene.scores(b, result), {}))


def _metrics(result: Restored) -> dict[str, Any]:
    outer = int(result.run.trace["outer"][-1])
    return {"lam": result.lam, "sigma": result.sigma, "form": result.form, "outer": outer}


def _weights(keys: Rstls, result: Restored) -> str:
    chosen = " (chosen)" if keys.lam in ("auto", None) else ""
    estimated = " (estimated)" if keys.sigma is None else ""
    return f"lam {result.lam:.4g}{chosen}, sigma {result.sigma:.4g}{estimated}"


def _image_outcome(job: Job, picture: Picture, keys: Rstls, trial: Trial) -> Outcome:
    result, scores, fixed = trial.result, trial.scores, trial.result.fixed
    assert result.psf is not None
    assert result.image is not None
    arrays = {"z": result.z, "u": result.u, "psf": result.psf}
    suffix, content = encode_image(result.image, picture)
    answers = {f"deblurred{suffix}": content}
    if keys.refine:
        answers["psf.csv"] = format_table(result.psf, Labels())
    if fixed and fixed.image is not None:
        arrays["z_fixed_kernel"] = fixed.z
        answers[f"deblurred_fixed_kernel{suffix}"] = encode_image(fixed.image, picture)[1]

    height, width = result.psf.shape
    source = keys.psf if keys.psf != "gaussian" else f"Gaussian of width {keys.psf_width or 2:g}"
    headline = f"{width}x{height} kernel ({source}), {_weights(keys, result)}"
    panels = {"psnr_input": ("blurred", as_picture(trial.b)), "psnr": (job.algo_name, result.z)}
    panels |= {"psnr_fixed_kernel": ("fixed kernel", fixed.z)} if fixed else {}
    views = dict(panels.values())
    if scores:
        arrays |= {"b": as_picture(trial.b), "clean": as_picture(Photo(picture.pixels).planes())}
        headline = f"{_scored(scores)}; {headline}"
        mean = "mean " if "trials" in scores else ""
        views = {"clean": arrays["clean"]}
        views |= {f"{name}, {mean}{scores[key]:.2f} dB": z for key, (name, z) in panels.items()}
    drawings: dict[str, Callable[[], Figure]] = {
        "before_after": functools.partial(_compare, views, picture.pixels.dtype == np.uint8),
        "kernel": functools.partial(deblurring.kernels, result.psf, fixed.psf if fixed else None),
    }
    if "con_gap" in result.run.trace:
        drawings["study"] = functools.partial(deblurring.measures, result.run.trace, job.algo_name)
    if trial.snapshots:
        arrays["snapshots"] = np.array(list(trial.snapshots.values()))
        arrays["snapshot_iterations"] = np.array(list(trial.snapshots))
        drawings["snapshots"] = functools.partial(
            deblurring.snapshots, {job.algo_name: trial.snapshots}
        )
    return Outcome(
        run=result.run,
        seconds=result.seconds,
        subject=f"{job.dataset.path or job.dataset.name} ({picture})",
        input_sha256=picture.sha256,
        arrays=arrays,
        metrics=scores | _metrics(result),
        answers=answers,
        figures=drawings,
        headline=headline,
    )


def _scored(scores: dict[str, float]) -> str:
    line = f"PSNR {scores['psnr_input']:.2f} -> {scores['psnr']:.2f} dB"
    if "trials" in scores:
        line += f", the mean of {scores['trials']} trials"
    if "psnr_fixed_kernel" in scores:
        line += f" ({scores['psnr_fixed_kernel']:.2f} dB with the kernel fixed)"
    return line


def _compare(views: dict[str, Array], fills_range: bool) -> Figure:
    black, white = (0, 1) if fills_range else np.percentile(next(iter(views.values())), [0.1, 99.9])
    return figures.before_and_after({k: np.atleast_3d(v) for k, v in views.items()}, black, white)


def _system(
    job: Job,
    system: systems.System,
    keys: Rstls,
    method: Method,
    init: list[Array] | None,
    progress: Progress,
) -> Outcome:
    if job.dataset.degrade:
        raise InputError("dataset.degrade applies to images, not to a linear system.")
    make = functools.partial(system_case, system.A, system.b, system.structure, keys, init)
    result = run_case(make, method, job.stop, progress)
    arrays = {"z": result.z, "u": result.u}
    rows, columns = system.A.shape
    return Outcome(
        run=result.run,
        seconds=result.seconds,
        subject=f"{job.dataset.path} ({rows}x{columns} system, {len(result.u)} structure matrices)",
        input_sha256=system.sha256,
        arrays=arrays,
        metrics=_metrics(result),
        answers={
            f"{k}.csv": format_table(v.reshape(len(v), -1), Labels())
            for k, v in arrays.items()
            if v.size
        },
        figures={"solution": functools.partial(deblurring.vectors, arrays)},
        headline=_weights(keys, result),
    )
