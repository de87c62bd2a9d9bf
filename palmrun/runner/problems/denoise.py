"""`problem=denoise` as a job: a picture, a stack or a folder of them, each denoised by itself."""

import dataclasses
import functools
import hashlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.core.stop import Status
from palmrun.data import catalog
from palmrun.data.stacks import Stack, picture_files
from palmrun.paths import user_path
from palmrun.problems.denoise.settings import Denoise
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import figures
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems.denoise_frame import Frame, compare, read_checked, run_frame


def run(job: Job, progress: Progress) -> Outcome:
    """Denoise the job's pictures. The dictionary, the trace and the figures are the first one's."""
    dataset = job.dataset
    path = user_path(dataset.path) if dataset.path else catalog.image_path(dataset.name)
    if path.is_dir():
        return _run_folder(job, picture_files(path), progress)
    return _run_file(job, read_checked(job, path), progress)[0]


def _run_file(job: Job, stack: Stack, progress: Progress) -> tuple[Outcome, list[dict[str, Any]]]:
    """Return a file's outcome, and a row for each frame that was finished."""
    count, frames = len(stack.frames), list[Frame]()
    data_rng, start_rng, _ = seed_streams(job.general.seed)
    status = None
    try:
        for index in range(count):
            told = _within(progress, "frames", index, count)
            frames.append(run_frame(job, stack, index, (data_rng, start_rng), told))
            if frames[-1].result.run.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        if not frames:
            raise
        status = Status.INTERRUPTED
    first, done = frames[0], [each for each in frames if each.result.image is not None]
    notes = [*stack.notes, *(note for each in frames for note in each.result.run.warnings)]
    if 0 < len(done) < count:
        notes.append(
            f"the frames from {len(done)} on, counting from 0, are saved as they were read"
        )

    arrays, answers = {"D": first.result.dictionary}, {}
    title = f"{first.result.dictionary.shape[1]} atoms, {job.algo_name}"
    patch = Denoise.model_validate(job.problem).patch
    drawings: dict[str, Callable[[], Figure]] = {
        "atoms": functools.partial(figures.atom_mosaic, first.result.dictionary, patch, title)
    }
    if done:
        images = _stacked([each.result.image for each in done], count)
        answers = {f"denoised{end}": content for end, content in stack.encode(images).items()}
        stacks = {"image": images}
        if first.clean is not None:
            stacks |= {
                "noisy": _stacked([each.noisy for each in done], count),
                "clean": stack.frames,
            }
        arrays |= {name: each[0] if count == 1 else each for name, each in stacks.items()}
        drawings["before_after"] = functools.partial(compare, first, job.algo_name)
    rows = [
        {"frame": index, "noise": each.result.noise} | each.scores
        for index, each in enumerate(done)
    ]
    if count > 1:
        answers["pictures.csv"] = _table(rows)
    learning = first.result.run
    outcome = Outcome(
        run=dataclasses.replace(
            learning, status=status or learning.status, warnings=tuple(dict.fromkeys(notes))
        ),
        seconds=sum(each.result.seconds for each in frames),
        subject=f"{job.dataset.path or job.dataset.name} ({stack})",
        input_sha256=stack.sha256,
        arrays=arrays,
        metrics=_metrics([each.scores for each in done or frames]),
        answers=answers,
        figures=drawings,
        headline=_headline(job, rows or [{"noise": first.result.noise} | first.scores], count),
    )
    return outcome, rows


def _run_folder(job: Job, files: list[Path], progress: Progress) -> Outcome:
    """Denoise each file as if it were alone, and keep only what will be written."""
    summaries = [(len((stack := read_checked(job, file)).frames), stack.sha256) for file in files]
    stems = Counter(file.stem.casefold() for file in files)
    first, answers, rows, notes, seconds, status = None, {}, [], [], 0.0, None
    try:
        for index, file in enumerate(files):
            told = _within(progress, "pictures", index, len(files))
            outcome, own = _run_file(job, read_checked(job, file), told)
            first = first or dataclasses.replace(outcome, arrays={"D": outcome.arrays["D"]})
            seconds += outcome.seconds
            rows += [{"file": file.name} | row for row in own]
            notes += [f"{file.name}: {note}" for note in outcome.run.warnings]
            name = file.stem if stems[file.stem.casefold()] == 1 else file.name
            for end in (".npy", ".tif", ".png"):  # the first that there is, is the input's own kind
                if content := outcome.answers.get(f"denoised{end}"):
                    answers[f"denoised-{name}{end}"] = content
                    break
            if outcome.run.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        if first is None:
            raise
        status = Status.INTERRUPTED
    assert first is not None
    counts, hashes = zip(*summaries, strict=True)
    return dataclasses.replace(
        first,
        run=dataclasses.replace(first.run, status=status or first.run.status, warnings=(*notes,)),
        seconds=seconds,
        subject=f"{job.dataset.path} ({len(files)} files)",
        input_sha256=hashlib.sha256("".join(hashes).encode()).hexdigest(),
        metrics=_metrics(rows) if rows else first.metrics,
        answers=answers | {"pictures.csv": _table(rows)},
        headline=_headline(job, rows, sum(counts)) if rows else first.headline,
    )


def _within(progress: Progress, name: str, index: int, count: int) -> Progress:
    """Name each stage after the picture that it belongs to, if there are several."""
    if count == 1:
        return progress
    progress(name, index, count)
    return lambda stage, done, total: progress(f"{index + 1} of {count}, {stage}", done, total)


def _stacked(images: list[Any], count: int) -> Array:
    """Return `count` frames, with NaN where there is no data or no result."""
    images = [np.ma.filled(each, np.nan) for each in images]
    if count == 1:
        return np.asarray(images[0])[np.newaxis]
    return np.array(images + [np.full_like(images[0], np.nan)] * (count - len(images)))


def _metrics(rows: list[dict[str, Any]]) -> dict[str, float | None]:
    """Return the mean of each score over the pictures, and the sum of the times."""
    metrics: dict[str, float | None] = {}
    for name in ("sigma", "learn_seconds", "psnr", "psnr_input", "ssim"):
        if name in rows[0]:
            values = [row[name] for row in rows if row[name] is not None]
            count = 1 if name == "learn_seconds" else len(values)
            metrics[name] = sum(values) / count if values else None
    return metrics


def _headline(job: Job, rows: list[dict[str, Any]], count: int) -> str:
    problem, metrics = Denoise.model_validate(job.problem), _metrics(rows)
    is_known = problem.noise == "white" and (job.dataset.degrade or problem.sigma is not None)
    noise = f"sigma {metrics['sigma']:.4g}" if is_known else f"found {rows[0]['noise']}"
    if count > 1:
        sigmas = [row["sigma"] for row in rows]
        noise = f"sigma {min(sigmas):.3g} to {max(sigmas):.3g}"
        noise += f" in {len(rows)} of {count} pictures (see pictures.csv)"
    if "psnr" not in metrics:
        return noise[0].upper() + noise[1:] if not is_known else noise
    joint = " at" if is_known or count > 1 else ";"
    return f"PSNR {metrics['psnr_input']:.2f} -> {metrics['psnr']:.2f} dB{joint} {noise}"


def _table(rows: list[dict[str, Any]]) -> bytes:
    return pd.DataFrame(rows).to_csv(index=False).encode(errors="backslashreplace")
