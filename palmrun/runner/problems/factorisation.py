"""`nmf`, `sparse_nmf` and `ntf` as a job: read the data, factor it, and lay out the answer."""

import functools
import io

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data import named_matrices
from palmrun.data.files import read_start
from palmrun.data.matrices import Matrix
from palmrun.data.tables import Labels, format_table
from palmrun.problems.factorisation.pipeline import Factorised, factor_names, fit
from palmrun.problems.factorisation.settings import INIT_RULES, Nmf
from palmrun.progress import Progress
from palmrun.report import parts
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common


def run(job: Job, progress: Progress) -> Outcome:
    """Factor the job's data."""
    keys, matrix = Nmf.model_validate(job.problem), common.read_data(job)
    if job.problem_name != "ntf":
        matrix = named_matrices.unfolded(matrix)
    init = read_start(keys.init, INIT_RULES, factor_names(job.problem_name, matrix.values.ndim))
    if isinstance(init, str):
        keys = keys.model_copy(update={"rank": keys.rank or matrix.rank})

    result = fit(
        matrix.values,
        job.problem_name,
        keys,
        job.algo_name,
        job.algo,
        init=init,
        stop=job.stop,
        seed=job.general.seed,
        observe_state=lambda k, _: progress("factoring", k, job.stop.max_iter),
    )
    arrays = dict(result.factors)
    if isinstance(result.filled, np.ndarray):
        arrays["filled"] = result.filled
    return Outcome(
        run=result.run,
        seconds=result.run.seconds,
        subject=common.subject(job, matrix),
        input_sha256=matrix.sha256,
        arrays=arrays,
        metrics=result.metrics,
        answers=_answers(result, matrix.labels),
        figures={"parts": functools.partial(_parts, _by_component(result), matrix)},
        headline=_headline(result),
    )


def _by_component(result: Factorised) -> dict[str, Array]:
    return {"Yᵀ" if k == "Y" else k: x.T if k == "Y" else x for k, x in result.factors.items()}


def _headline(result: Factorised) -> str:
    metrics, rank = result.metrics, result.run.blocks[0].shape[1]
    line = f"Rank {rank}, relative error {metrics['relative_error']:.4g}"
    if "holdout_error" in metrics:
        line += f", on held-out entries {metrics['holdout_error']:.4g}"
    if "nnz_x" in metrics:
        line += f", nonzeros {metrics['nnz_x']} in X and {metrics['nnz_y']} in Y"
    if metrics["missing"]:
        line += f", {metrics['missing']} missing entries filled in"
    return line


def _answers(result: Factorised, labels: Labels | None) -> dict[str, bytes]:
    """A table's answer is tables with its labels. Filled-in sparse data stays sparse."""
    if sparse.issparse(result.filled):
        sparse.save_npz(file := io.BytesIO(), result.filled)
        return {"filled.npz": file.getvalue()}
    if labels is None:
        return {}
    rank = result.run.blocks[0].shape[1]
    components = [f"component_{k + 1}" for k in range(rank)] if labels != Labels() else None
    answers = {}
    for (name, factor), names in zip(
        result.factors.items(), (labels.rows, labels.columns), strict=True
    ):
        layout = Labels(components, names) if name == "Y" else Labels(names, components)
        answers[f"{name}.csv"] = format_table(factor, layout)
    if isinstance(result.filled, np.ndarray):
        answers["filled.csv"] = format_table(result.filled, labels)
    return answers


def _parts(named: dict[str, Array], matrix: Matrix) -> Figure:
    """Draw basis images for pictures, maps and spectra for a cube, and otherwise heat maps."""
    factors, order = list(named.values()), matrix.order

    def picture(k: int) -> Array:
        if len(factors) == 3:
            return np.outer(factors[0][:, k], factors[1][:, k])
        if matrix.face_shape:
            return factors[0][:, k].reshape(matrix.face_shape, order=order)
        return factors[1][:, k].reshape(matrix.map_shape, order=order)

    if matrix.face_shape:
        chosen = parts.strongest(factors, parts.MOST_PICTURES)
        return parts.basis_images([picture(k) for k in chosen], factors[0].shape[1])
    if matrix.map_shape or len(factors) == 3:
        maps = {int(k): picture(k) for k in parts.strongest(factors, parts.MOST_PAIRS)}
        return parts.maps_and_spectra(maps, factors[0 if matrix.map_shape else 2])
    labels = matrix.labels or Labels()
    return parts.heat_maps(named, [labels.rows, labels.columns, *[None] * (len(factors) - 2)])
