"""`problem=sensing` as a job."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from palmrun.core import clock
from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import Iteration
from palmrun.data import generators
from palmrun.data.files import read_bytes, read_start
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.tables import Labels
from palmrun.errors import InputError
from palmrun.problems import generic
from palmrun.problems.applications.sensing import Reweighting, Solutions
from palmrun.problems.applications.settings import Sensing
from palmrun.problems.checks import real_matrix, shaped
from palmrun.problems.compiled import serial_blas
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common

EPSILON = 0.1  # for nonzeros of size 1
RECOVERED = 1e-3  # the largest error, on that scale, of a signal that counts as found


def run(job: Job, progress: Progress) -> Outcome:
    """Recover the user's signal, or one generated signal for each trial."""
    keys = Sensing.model_validate(job.problem)
    common.require_dataset(job, "generated", "file")
    if keys.trials and (job.dataset.path or keys.init != "l1"):
        raise InputError("problem.trials draws new signals, so it takes no file and no start.")
    if job.dataset.noise:
        raise InputError("problem=sensing solves Ax = b exactly, so it takes no dataset.noise.")
    trial = functools.partial(_trial, job, keys, progress)
    outcome, scores = common.repeated(job, keys.trials or 1, trial, progress)
    if len(scores) == 1:
        return outcome
    found = sum(each["recovered"] for each in scores)
    headline = f"Recovered {found} of {len(scores)} signals with {keys.sparsity} nonzeros"
    return dataclasses.replace(
        outcome, metrics={**outcome.metrics, "recovered": found}, headline=headline
    )


def _system(
    job: Job, keys: Sensing, rng: np.random.Generator
) -> tuple[Array, Array, Array | None, str | None]:
    """Return A, b, the true x if it is known, and the file's hash."""
    path = common.path_of(job)
    if path is None:
        A = rng.standard_normal((job.dataset.rows or 100, job.dataset.columns or 256))
        if keys.sparsity > A.shape[1]:
            raise InputError(f"problem.sparsity={keys.sparsity} is above the length, {A.shape[1]}.")
        true = generators.sparse_rows(rng, 1, A.shape[1], keys.sparsity)[0]
        return A, A @ true, true, None
    if not holds_variables(read_bytes(path)):  # a table is A with b as its last column
        matrix = common.read_data(job)
        table = real_matrix("The table [A b]", matrix.values)
        return (
            real_matrix("A, all but the last column,", table[:, :-1]),
            table[:, -1],
            None,
            matrix.sha256,
        )
    arrays, sha256 = read_variables(path)
    if not {"A", "b"} <= arrays.keys():
        raise InputError(f"'{path}' needs arrays named A and b, but it holds: {', '.join(arrays)}.")
    A = real_matrix("A", arrays["A"])
    known = shaped("x", arrays["x"], (A.shape[1],)) if "x" in arrays else None
    return A, shaped("b", arrays["b"], (len(A),)), known, sha256


@serial_blas  # BLAS threads only slow products this small
def _trial(
    job: Job, keys: Sensing, progress: Progress, streams: Sequence[np.random.Generator]
) -> Outcome:
    A, b, true, sha256 = _system(job, keys, streams[0])
    if not b.any():
        raise InputError("b is zero, so the sparsest solution is x = 0.")
    began, length = clock.now(), A.shape[1]
    solutions = Solutions(A, b)
    start = read_start(keys.init, ("l1",), ["x"])
    parts = solutions.minimise(np.ones((2, length)), 0.0)
    typical = squared_norm(parts) / parts.sum() if sha256 else 1.0
    if not isinstance(start, str) and job.algo_name != "l1":
        x = shaped("The starting x", start[0], (length,))
        x -= solutions.A.T @ (solutions.A @ x - solutions.b)
        parts = np.maximum([x, -x], 0)
    epsilon = keys.epsilon or EPSILON * typical
    iteration = generic.iterate(
        "pam" if job.algo_name == "pam" else "bcd",
        dict(job.algo),
        Reweighting(solutions, epsilon),
        [np.full(length, -np.log(typical)), parts],
        [1.0, typical**-2],
    )
    if job.algo_name == "l1":
        first = dataclasses.replace(
            next(iteration.states), objective=float(parts.sum()), stationarity=None
        )
        iteration = Iteration(itertools.repeat(first, 1))
    setup = clock.now() - began
    result = common.solved(job, iteration, progress)

    y, (above, below) = map(np.asarray, result.blocks)
    x = above - below
    metrics: dict[str, float] = {
        "nonzeros": int(np.sum(np.abs(x) > 1e-6 * typical)),
        "epsilon": epsilon,
    }
    headline = f"{metrics['nonzeros']} nonzeros"
    if true is not None:
        error = float(np.abs(x - true).max())
        metrics |= {"max_error": error, "recovered": int(error < RECOVERED * typical)}
        headline += (
            f", largest error {error:.2g}: {'' if metrics['recovered'] else 'not '}recovered"
        )
    return Outcome(
        run=result,
        seconds=setup + result.seconds,
        subject=common.subject(job, f"{len(A)} equations, {length} unknowns"),
        input_sha256=sha256,
        arrays={"x": x, "weights": np.exp(y)} | ({} if true is None else {"x_true": true}),
        metrics=metrics,
        answers=common.as_tables(x=(x, Labels())) if sha256 else {},
        figures={"signal": functools.partial(models.spikes, x, true)},
        headline=headline,
    )
