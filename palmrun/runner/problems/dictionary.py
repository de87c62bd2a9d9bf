"""`problem=dictionary` as a job."""

import functools
import math

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse import csr_array

from palmrun.core import clock
from palmrun.core.arrays import Array, squared_norm
from palmrun.data import generators, named_matrices
from palmrun.data.files import read_start
from palmrun.data.matrices import Matrix
from palmrun.data.tables import Labels
from palmrun.errors import InputError
from palmrun.problems.checks import real_matrix, shaped
from palmrun.problems.compiled import serial_blas
from palmrun.problems.dictionary import learning
from palmrun.problems.dictionary.settings import INIT_RULES, Dictionary
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models, parts
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common


@serial_blas
def run(job: Job, progress: Progress) -> Outcome:
    """Learn a dictionary for the data's columns, or code them over a saved one."""
    keys = Dictionary.model_validate(job.problem)
    dataset = job.dataset
    planted = None
    data_rng, start_rng, _ = seed_streams(job.general.seed)
    if dataset.name == "generated":
        planted = generators.unit_columns(data_rng, dataset.rows or 20, keys.atoms or 50)
        codes = generators.sparse_rows(
            data_rng, dataset.columns or 1500, planted.shape[1], keys.sparsity or 3
        )
        matrix = Matrix(generators.with_noise(planted @ codes.T, dataset.noise or 0, data_rng))
    else:
        matrix = named_matrices.unfolded(common.read_data(job))
    signals = np.ascontiguousarray(real_matrix("The data", matrix.values).T)
    count, n = signals.shape
    start = read_start(keys.init, INIT_RULES, ["D"], ["C"])
    given = None
    if isinstance(start, str):
        if not keys.learn:
            raise InputError("problem.learn=false needs a dictionary: problem.init=solution.npz.")
        usual = min(2 * n, -(-count // 2)) if planted is None else planted.shape[1]
        atoms = learning.random_atoms(signals, keys.atoms or usual, start_rng)
    else:
        atoms = shaped("The starting D", start[0], (n, keys.atoms)).T
        if len(start) > 1 and start[1].shape == (count, len(atoms)):
            given = shaped("The starting C", start[1], start[1].shape)
    model = learning.model_of(signals, keys, len(atoms))
    began = clock.now()
    atoms = learning.ksvd_start(model, atoms) if start == "ksvd" else atoms
    setup = clock.now() - began
    algo, options = (job.algo_name, dict(job.algo)) if keys.learn else ("coding", {})
    atoms = learning.feasible_atoms(model, atoms) if keys.learn else np.ascontiguousarray(atoms)
    iteration = learning.iterate(algo, options, model, atoms, given)
    result = common.solved(job, iteration, progress)

    C, D = csr_array(result.blocks[0]), np.asarray(result.blocks[1])
    metrics = {
        "relative_error": math.sqrt(squared_norm(signals - C @ D.T) / (squared_norm(signals) or 1)),
        "coherence": learning.coherence(D.T),
        "nonzeros": C.count_nonzero() / count,
    }
    weight = model.penalty.l0 or model.penalty.l1
    headline = (
        "{} atoms, {nonzeros:.3g} to a signal, relative error {relative_error:.4g}, "
        "coherence {coherence:.3f}"
    ).format(D.shape[1], **metrics) + (f", lam {weight:.4g}" if weight else "")
    if planted is not None:
        metrics["recovered"] = learning.recovered_share(planted.T, D.T)
        headline += f"; {metrics['recovered']:.0%} of the planted atoms found"
    arrays, answers = {"D": D, "C": C.toarray()}, {}
    if labels := matrix.labels:
        names = common.numbered("atom", D.shape[1], labels)
        answers = common.as_tables(
            D=(D, Labels(labels.rows, names)), C=(arrays["C"], Labels(labels.columns, names))
        )
    about = common.subject(job, f"{matrix}; the columns are the signals")
    drawings = {"atoms": functools.partial(_atoms, D, arrays["C"], matrix)}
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


def _atoms(D: Array, C: Array, matrix: Matrix) -> Figure:
    if not matrix.face_shape:
        return models.matrices({"D": D, "C, first signals": C[:100]}, one_scale=False)
    chosen = parts.strongest([D, C], parts.MOST_PICTURES)
    order = matrix.order
    pictures = [D[:, k].reshape(matrix.face_shape, order=order) for k in chosen]
    return parts.basis_images([each.max() - each for each in pictures], D.shape[1])
