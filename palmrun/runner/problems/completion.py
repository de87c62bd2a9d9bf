"""`problem=completion` as a job."""

import functools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from palmrun.core import clock
from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.data import generators, named_matrices
from palmrun.data.files import read_start
from palmrun.data.matrices import Matrix
from palmrun.data.tables import Labels
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.problems import generic
from palmrun.problems.applications import completion, settings
from palmrun.problems.applications.completion import Completion, Entries
from palmrun.problems.checks import real_array, real_matrix, shaped
from palmrun.problems.compiled import serial_blas
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common

DEFAULT_RANK = 5


@serial_blas
def run(job: Job, progress: Progress) -> Outcome:
    """Fit the observed entries, and fill in the others."""
    keys = settings.Completion.model_validate(job.problem)
    dataset = job.dataset
    truth = None
    data_rng, start_rng, solver_rng = seed_streams(job.general.seed)
    if dataset.name == "generated":
        sides = dataset.rows or 200, dataset.columns or 200
        left, right = (
            data_rng.standard_normal((side, keys.rank or DEFAULT_RANK)) for side in sides
        )
        noisy = generators.with_noise(truth := left @ right.T, dataset.noise or 0, data_rng)
        matrix = Matrix(np.where(data_rng.random(sides) < (dataset.observed or 0.3), noisy, np.nan))
    else:
        matrix = named_matrices.unfolded(common.read_data(job))
    known = _entries(matrix.values)
    seen, hidden = known.split(keys.holdout, data_rng)
    offset, scale = seen.column_moments() if keys.standardise else (np.zeros(1), np.ones(1))
    if keys.standardise:
        seen, hidden = (each.standardised(offset, scale) for each in (seen, hidden))

    began = clock.now()
    start = _start(keys, seen, matrix.rank, start_rng)
    rank = start[0].shape[1]
    lam, notes = keys.lam, _doubts(seen, rank)
    if not isinstance(lam, float):
        lam, fitted, error = completion.validated(seen, rank, solver_rng)
        if keys.init == "svd":
            start = fitted
            notes.append(
                "it starts from the fit that chose lam; to compare algorithms, set problem.lam"
            )
        if error > 1 and not keys.standardise:
            notes.append(
                "each column's mean predicts hidden entries better; if the columns have offsets or "
                "units of their own, set problem.standardise=true"
            )
    unit = (
        math.sqrt(squared_norm(seen.values) * len(seen.values) / math.prod(seen.shape) / rank) or 1
    )
    iteration = generic.iterate(
        job.algo_name, dict(job.algo), Completion(seen, lam), start, [unit] * 2
    )
    setup = clock.now() - began
    result = common.solved(job, iteration, progress, notes)

    X, Yt = blocks = tuple(map(np.asarray, result.blocks))
    missing = math.prod(known.shape) - len(known.values)
    metrics = {"relative_error": seen.error(blocks), "lam": lam, "missing": missing}
    headline = f"Rank {rank}, lam {lam:.3g}, relative error {metrics['relative_error']:.3g}"
    if len(hidden.values):
        metrics["holdout_error"] = hidden.error(blocks)
        headline += f", on held-out entries {metrics['holdout_error']:.3g}"
    if truth is not None:
        misfit = squared_norm(X @ Yt.T * scale + offset - truth)
        metrics["recovery_error"] = math.sqrt(misfit / squared_norm(truth))
        headline += f", on the whole true matrix {metrics['recovery_error']:.3g}"
    arrays, answers = {"X": X, "Y": Yt.T}, {}
    if keys.standardise:
        arrays |= {"offset": offset, "scale": scale}
    if not sparse.issparse(matrix.values):
        arrays["filled"] = X @ Yt.T * scale + offset
        arrays["filled"][known.rows, known.columns] = known.values
    if labels := matrix.labels:
        names = common.numbered("component", rank, labels)
        answers = common.as_tables(
            X=(X, Labels(labels.rows, names)),
            Y=(Yt.T, Labels(names, labels.columns)),
            filled=(arrays["filled"], labels),
        )
    about = common.subject(job, matrix)
    drawings = {"completed": functools.partial(_corner, seen, X, Yt)}
    return Outcome(
        run=result,
        seconds=setup + result.seconds,
        subject=about,
        input_sha256=matrix.sha256,
        arrays=arrays,
        metrics=metrics,
        answers=answers,
        figures=drawings,
        headline=headline,
    )


def _entries(values: Any) -> Entries:
    """A sparse matrix's stored entries are the observed ones. NaN is missing in any matrix."""
    if sparse.issparse(values) and values.nnz:
        stored = sparse.coo_array(values, copy=True)
        stored.sum_duplicates()
        rows = stored.row
        columns = stored.col
        data = real_array("A stored entry", stored.data, missing=True)
    else:
        dense = real_matrix("The data", values, missing=True)
        rows, columns, data = *np.indices(dense.shape).reshape(2, -1), dense.ravel()
    if not (known := ~np.isnan(data)).any():
        raise InputError("Every entry of the data is missing.")
    return Entries(
        rows[known].astype(np.int64), columns[known].astype(np.int64), data[known], values.shape
    )


def _start(
    keys: settings.Completion, seen: Entries, usual: int | None, rng: np.random.Generator
) -> Blocks:
    start = read_start(keys.init, ("svd", "random"), ["X", "Y"])
    rows, columns = seen.shape
    rank = keys.rank or min(usual or DEFAULT_RANK, max(min(rows, columns) // 2, 1))
    if not isinstance(start, str):
        X = shaped("The starting X", start[0], (rows, keys.rank))
        rank = X.shape[1]
        start = [X, shaped("The starting Y", start[1], (X.shape[1], columns)).T.copy()]
    if rank > min(rows, columns):
        raise InputError(
            f"problem.rank={rank} is above the data's shorter side, {min(rows, columns)}."
        )
    require_numbers(10 * (rank * (rows + columns) + len(seen.values)), "Completion", "problem.rank")
    if not isinstance(start, str):
        return tuple(start)
    if start == "svd":
        return completion.spectral_start(seen, rank)
    return completion.random_start(seen, rank, rng)


def _doubts(seen: Entries, rank: int) -> list[str]:
    counts = (int(np.sum(np.diff(axis.indptr) < rank)) for axis in seen.by_axis)
    return [
        f"{count} {what}(s) have fewer entries than the rank, so they are filled in towards zero"
        for count, what in zip(counts, ("row", "column"), strict=True)
        if count
    ]


def _corner(known: Entries, X: Array, Yt: Array) -> Figure:
    model = X[: models.MOST_PIXELS] @ Yt[: models.MOST_PIXELS].T
    shown = (known.rows < model.shape[0]) & (known.columns < model.shape[1])
    observed = np.full(model.shape, np.nan)
    observed[known.rows[shown], known.columns[shown]] = known.values[shown]
    return models.matrices({"observed": observed, "XY": model})
