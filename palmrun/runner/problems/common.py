"""What the jobs share: reading the data, solving, repeating over trials, writing tables."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Observer, Result, solve
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Status
from palmrun.data import generators, named_matrices
from palmrun.data.matrices import Matrix, read_matrix
from palmrun.data.tables import Labels, format_table
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome


def path_of(job: Job) -> Path | None:
    """Return the user's file, if the job has one."""
    return user_path(job.dataset.path) if job.dataset.path else None


def require_dataset(job: Job, *names: str) -> None:
    """Refuse a named data set that the problem cannot use."""
    if job.dataset.name not in names:
        raise InputError(
            f"dataset={job.dataset.name} does not apply to problem={job.problem_name}. "
            f"Choose from: {', '.join(names)}."
        )


def read_data(job: Job) -> Matrix:
    """Return the user's matrix or a named one."""
    dataset = job.dataset
    rng = seed_streams(job.general.seed)[0].spawn(1)[0]  # a child, as a holdout uses the parent
    if path := path_of(job):
        matrix = read_matrix(path, dataset)
    elif dataset.name == "synthetic":
        clean = generators.low_rank(rng, dataset.rows or 500, dataset.columns or 1000, 30)
        matrix = Matrix(generators.with_noise(clean, dataset.noise or 0, rng), rank=30)
    else:
        matrix = named_matrices.load(dataset.name)
    if not dataset.transpose:
        return matrix
    labels = matrix.labels and Labels(matrix.labels.columns, matrix.labels.rows)
    return Matrix(
        matrix.values.T, matrix.sha256, labels, matrix.rank, notes=(*matrix.notes, "transposed")
    )


def subject(job: Job, about: object) -> str:
    """Name the data, and say how it was read."""
    return f"{job.dataset.path or job.dataset.name} ({about})"


def solved(
    job: Job,
    iteration: Iteration,
    progress: Progress,
    notes: Iterable[str] = (),
    observe: Observer | None = None,
) -> Result:
    """Run an iteration within the job's budgets. `notes` join its warnings."""

    def watch(k: int, state: State) -> Mapping[str, float] | None:
        progress("solving", k, job.stop.max_iter)
        return observe(k, state) if observe else None

    run = solve(iteration, job.stop, observe=watch)
    return dataclasses.replace(run, warnings=(*notes, *run.warnings))


def repeated(
    job: Job,
    count: int,
    trial: Callable[[Sequence[np.random.Generator]], Outcome],
    progress: Progress,
) -> tuple[Outcome, list[Mapping[str, Any]]]:
    """Run trials, each with seed streams of its own. Return the first, with the time of all and
    the mean of each metric, and every trial's metrics."""
    streams = seed_streams(job.general.seed)
    first = trial([stream.spawn(1)[0] for stream in streams])
    run, seconds, scores = first.run, first.seconds, [first.metrics]
    cut_short = (Status.INTERRUPTED, Status.DIVERGED)
    while len(scores) < count and run.status not in cut_short:
        progress("trials", len(scores), count)
        try:
            later = trial([stream.spawn(1)[0] for stream in streams])
            status = later.run.status
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        if status in cut_short:
            run = dataclasses.replace(run, status=status)
        else:
            seconds += later.seconds
            scores.append(later.metrics)
    if count == 1:
        return first, scores
    means = {key: float(np.mean([each[key] for each in scores])) for key in first.metrics}
    metrics = means | {"trials": len(scores)}
    return dataclasses.replace(first, run=run, seconds=seconds, metrics=metrics), scores


def numbered(word: str, count: int, like: Labels) -> list[str] | None:
    """Return names such as atom_1, if the user's table had any labels."""
    return [f"{word}_{k + 1}" for k in range(count)] if like != Labels() else None


def as_tables(**named: tuple[Array, Labels]) -> dict[str, bytes]:
    """Return CSV files by name. A vector is a column."""
    return {
        f"{name}.csv": format_table(values.reshape(len(values), -1), labels)
        for name, (values, labels) in named.items()
    }
