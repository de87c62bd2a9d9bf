"""`problem=bss` as a job."""

import functools
import math

import numpy as np
import scipy.fft

from palmrun.core import clock
from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import Iteration
from palmrun.data import generators, named_matrices
from palmrun.data.files import read_start
from palmrun.data.matrices import Matrix, read_matrix
from palmrun.data.tables import Labels
from palmrun.errors import InputError, MismatchError
from palmrun.paths import user_path
from palmrun.problems import generic
from palmrun.problems.applications import bss
from palmrun.problems.applications.settings import Bss
from palmrun.problems.checks import real_matrix, shaped
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common


def run(job: Job, progress: Progress) -> Outcome:
    """Find the mixing matrix and the sources. The data's shorter side counts the mixtures."""
    keys = Bss.model_validate(job.problem)
    data_rng, start_rng, _ = seed_streams(job.general.seed)
    basis, true = _basis(keys.basis), None
    if job.dataset.name == "generated":
        matrix, true = _generated(job, keys, basis, data_rng)
    else:
        matrix = named_matrices.unfolded(common.read_data(job))
    X = real_matrix("The data", matrix.values)
    is_tall = true is None and X.shape[0] > X.shape[1]
    X = np.ascontiguousarray(X.T) if is_tall else X
    offsets, notes = np.median(X, axis=1, keepdims=True), []
    if keys.centre:
        X = X - offsets
    elif keys.basis == "identity" and squared_norm(offsets) > 0.01 * np.mean(X**2) * len(X):
        notes.append(
            "the mixtures have offsets, which sparse sources lack; try problem.centre=true"
        )
    if basis is not None and basis.shape[1] != X.shape[1]:
        raise InputError(
            f"The basis has rows of {basis.shape[1]}, but a mixture has {X.shape[1]} samples."
        )

    began = clock.now()
    # The DCT is orthonormal, so the misfit is the same.
    target = scipy.fft.dct(X, norm="ortho") if keys.basis == "dct" else X
    coefficients = target if basis is None else np.linalg.lstsq(basis.T, X.T)[0].T
    A, Y = _start(keys, coefficients, start_rng)
    lam = keys.lam
    if lam is None:  # the same for any start
        mixing = bss.clustered_mixing(coefficients, len(Y), np.random.default_rng(0))
        lam = bss.faint_weight(mixing, coefficients)
        lam *= 1 if basis is None else squared_norm(basis) / len(basis)
    count, setup = len(Y), clock.now() - began
    result = common.solved(job, _iteration(job, target, lam, basis, A, Y), progress, notes)
    blocks = [np.asarray(block) for block in result.blocks]
    if blocks[0].ndim == 1:  # a block for each source
        blocks = [np.column_stack(blocks[:count]), np.array(blocks[count:])]
    A, Y = blocks

    sources = _synthesis(Y, keys, basis)
    error = math.sqrt(squared_norm(A @ sources - X) / (squared_norm(X) or 1))
    metrics = {"relative_error": error, "lam": lam, "density": np.count_nonzero(Y) / Y.size}
    headline = f"{count} sources, {metrics['density']:.1%} dense, lam {lam:.3g}, "
    headline += f"relative error {error:.3g}"
    if true is not None:
        metrics["source_match"] = bss.worst_match(true, sources)
        headline += f"; the worst cosine with a true source is {metrics['source_match']:.4f}"
    mixtures = "columns" if is_tall else "rows"
    panels = {"mixtures": X, "sources": sources}
    return Outcome(
        run=result,
        seconds=setup + result.seconds,
        subject=common.subject(job, f"{matrix}; the {mixtures} are the mixtures"),
        input_sha256=matrix.sha256,
        arrays={"A": A, "Y": Y, "sources": sources},
        metrics=metrics,
        answers=_tables(A, sources, matrix.labels, is_tall) if matrix.labels else {},
        figures={"sources": functools.partial(models.channels, panels)},
        headline=headline,
    )


def _synthesis(Y: Array, keys: Bss, basis: Array | None) -> Array:
    if basis is not None:
        return Y @ basis
    return scipy.fft.idct(Y, norm="ortho") if keys.basis == "dct" else Y


def _generated(
    job: Job, keys: Bss, basis: Array | None, rng: np.random.Generator
) -> tuple[Matrix, Array]:
    """Return mixtures, and their sources, a tenth of whose coefficients are not zero."""
    mixtures = job.dataset.rows or 4
    length = (job.dataset.columns or 2000) if basis is None else len(basis)
    codes = generators.sparse_rows(rng, keys.rank or mixtures, length, math.ceil(length / 10))
    true = _synthesis(codes, keys, basis)
    mixed = generators.unit_columns(rng, mixtures, len(true)) @ true
    return Matrix(generators.with_noise(mixed, job.dataset.noise or 0, rng)), true


def _tables(A: Array, sources: Array, labels: Labels, is_tall: bool) -> dict[str, bytes]:
    """The sources are laid out as the mixtures were."""
    names = common.numbered("source", len(sources), labels)
    if is_tall:
        mixtures, laid_out = labels.columns, (sources.T, Labels(labels.rows, names))
    else:
        mixtures, laid_out = labels.rows, (sources, Labels(names, labels.columns))
    return common.as_tables(A=(A, Labels(mixtures, names)), sources=laid_out)


def _basis(name: str) -> Array | None:
    if name in ("identity", "dct"):
        return None
    if not (path := user_path(name)).exists():
        raise InputError(f"problem.basis={name} is neither identity, dct nor an existing file.")
    return real_matrix("The basis", read_matrix(path).values)


def _start(keys: Bss, coefficients: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    start = read_start(keys.init, ("clusters", "random"), ["A", "Y"])
    mixtures, length = coefficients.shape
    if not isinstance(start, str):
        A = shaped("The starting A", start[0], (mixtures, keys.rank))
        return A, shaped("The starting Y", start[1], (A.shape[1], length))
    if start == "clusters":
        A = bss.clustered_mixing(coefficients, keys.rank or mixtures, rng)
    else:
        A = generators.unit_columns(rng, mixtures, keys.rank or mixtures)
    return A, np.linalg.lstsq(A, coefficients, rcond=1e-3)[0]


def _iteration(
    job: Job, X: Array, lam: float, basis: Array | None, A: Array, Y: Array
) -> Iteration:
    """Exact steps exist only for one source at a time, so they get finer blocks."""
    options, count = dict(job.algo), len(Y)
    names = generic.update_names(job.algo_name, options, 2)
    if not {"proximal", "exact"} & {*names}:
        return generic.iterate(job.algo_name, options, bss.Separation(X, lam, basis), [A, Y])
    if basis is not None:
        raise MismatchError(
            "With a basis from a file there is no exact step. Use apg, palm or ipalm."
        )
    options["updates"] = [name for name in names for _ in range(count)]
    units = [squared_norm(X) / count or 1.0] * count + [1.0] * count
    problem = bss.SeparationBySource(X, lam, count)
    return generic.iterate(job.algo_name, options, problem, [*A.T, *Y], units)
