"""`problem=correlation` as a job."""

import functools

import numpy as np

from palmrun.core import clock
from palmrun.data import generators
from palmrun.data.files import read_start
from palmrun.data.matrices import Matrix
from palmrun.data.tables import Labels
from palmrun.errors import InputError
from palmrun.problems import generic
from palmrun.problems.applications import correlation
from palmrun.problems.applications.correlation import UNIT_ROWS
from palmrun.problems.applications.settings import Correlation
from palmrun.problems.checks import shaped
from palmrun.problems.compiled import serial_blas
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common

DEFAULT_RANK = 3


@serial_blas  # L-BFGS and NumPy each bring a BLAS, whose idle threads would fight
def run(job: Job, progress: Progress) -> Outcome:
    """Find unit rows X for which XXᵀ is nearest to the data."""
    keys = Correlation.model_validate(job.problem)
    rng = seed_streams(job.general.seed)[1]
    if job.dataset.name == "generated":
        matrix = Matrix(generators.decaying_correlations(job.dataset.rows or 50))
    else:
        matrix = common.read_data(job)
    C, notes = correlation.checked(matrix.values)
    if (rank := keys.rank or min(matrix.rank or DEFAULT_RANK, len(C))) > len(C):
        raise InputError(f"problem.rank={rank} is above the matrix's size, {len(C)}.")

    began = clock.now()
    start = read_start(keys.init, ("pca", "random"), ["X"], ["Y"])
    if start == "pca":
        Y = X = principal = correlation.principal_start(C, rank, rng)
    else:
        if isinstance(start, str):
            start = [UNIT_ROWS.project(rng.standard_normal((len(C), rank)))]
        X = UNIT_ROWS.project(shaped("The starting X", start[0], (len(C), keys.rank)))
        Y = shaped("The starting Y", start[-1], X.shape)
        principal = correlation.principal_start(C, X.shape[1], rng)
    rho = keys.rho or correlation.stiffness(C, principal)
    problem = correlation.Relaxation(C, rho)
    setup = clock.now() - began
    iteration = generic.iterate(job.algo_name, dict(job.algo), problem, [Y, X], [rho] * 2)
    result = common.solved(job, iteration, progress, notes)

    Y, X = map(np.asarray, result.blocks)
    nearest = np.clip(X @ X.T, -1, 1)
    np.fill_diagonal(nearest, 1)
    metrics = {
        "distance": correlation.distance(C, X),
        "distance_pca": correlation.distance(C, principal),
        "rho": rho,
    }
    answers = {}
    if labels := matrix.labels:
        layout = Labels(
            labels.rows or labels.columns, common.numbered("factor", X.shape[1], labels)
        )
        answers = common.as_tables(correlation=(nearest, labels), X=(X, layout))
    panels = {"given": C, f"rank {X.shape[1]}": nearest, "difference": nearest - C}
    headline = f"Rank {X.shape[1]}, distance {metrics['distance']:.6g} "
    headline += f"(by principal components: {metrics['distance_pca']:.6g})"
    return Outcome(
        run=result,
        seconds=setup + result.seconds,
        subject=common.subject(job, matrix),
        input_sha256=matrix.sha256,
        arrays={"X": X, "Y": Y, "correlation": nearest},
        metrics=metrics,
        answers=answers,
        figures={"correlation": functools.partial(models.matrices, panels)},
        headline=headline,
    )
