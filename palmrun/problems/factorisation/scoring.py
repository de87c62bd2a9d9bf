"""Scores a finished fit: its factors in the data's units, its metrics and its warnings."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import Result
from palmrun.core.stop import Status
from palmrun.data.labels import Labels
from palmrun.problems.factorisation import diagnostics, solvers
from palmrun.problems.factorisation.components import (
    Components,
    measure_stability,
    normalise_columns,
    sort_by_weight,
)
from palmrun.problems.factorisation.data_checks import relative_error
from palmrun.problems.factorisation.entries import predict_entries
from palmrun.problems.factorisation.instance import FactorisationData, FitInstance
from palmrun.problems.factorisation.observations import (
    choose_float_type,
    replace_entries,
)
from palmrun.problems.factorisation.ranks import RankCurve
from palmrun.problems.factorisation.settings import FactorisationKeys, SparseNmfKeys
from palmrun.tasks.results import Solution, Solved, add_warnings, mark_failed
from palmrun.warning_codes import Code, CodedWarning

EMPTY_FIT = CodedWarning(
    Code.EMPTY_FIT,
    "Every component is zero, so the fit explains nothing. "
    "Lower any penalty, or try another start.",
)
EMPTY_DATA = CodedWarning(Code.EMPTY_FIT, "The data is all zero, and so is the fit.")
NOT_FILLED = CodedWarning(
    Code.NOT_FILLED,
    "the missing entries were left out of the fit; a filled copy would be as large as the data, so "
    "none is saved, but X times Y predicts them",
)


@dataclass(frozen=True)
class BestFit:
    """The best run so far, and how it was selected."""

    instance: FitInstance
    run: Result
    seconds: float

    curve: RankCurve | None = None
    """The held-out losses that chose the rank."""

    objectives: Sequence[float] = ()
    """The final objective of each completed start."""

    other_first_factors: Sequence[Array] = ()
    """The first factor of each other start, from which stability is measured."""

    is_from_given_start: bool = False

    objective_is_squared_error: bool = False
    """Whether the run's objective is known to be half the squared error on the data."""


@dataclass(frozen=True)
class ScoredFit:
    """A scored fit."""

    fit: BestFit
    components: Components

    filled: Any
    """The data with its missing entries filled in, or None if there are none."""


def score(fit: BestFit, keys: FactorisationKeys, *, may_read_data: bool) -> Solved[ScoredFit]:
    """Return the solution of a fit. Unless it `may_read_data`, its errors can be NaN."""
    data = fit.instance.data
    fitted = fit.instance.problem.factors(fit.run.blocks)
    metrics, headline = _measure(fit, fitted, keys, may_read_data)
    factors, scale_note = _normalise(fit, fitted)
    components = _name_components(fit, factors, fitted)
    if components.stability is not None:
        metrics |= {"starts": len(fit.objectives), "stability": min(components.stability)}
        headline += f"; the best of {len(fit.objectives)} starts"

    arrays = data.name_factors(factors)
    filled = None
    run = _diagnose(fit, components, keys)
    missing = data.observations.missing
    if metrics["missing"] and missing is None:
        run = add_warnings(run, after=[NOT_FILLED])
    elif metrics["missing"] and missing:
        predicted = predict_entries(missing, factors)
        filled = replace_entries(data.matrix.values, missing, predicted, factors[0].dtype)
        if not sparse.issparse(filled):
            arrays["filled"] = filled
        headline += f", {metrics['missing']} missing entries filled in"
    solution = Solution(
        run,
        arrays,
        metrics,
        headline,
        fit.seconds,
        fit.instance.settings,
        details=(scale_note, *components.format_summary()),
    )
    return Solved(solution, ScoredFit(fit, components, filled))


def _measure(
    fit: BestFit, fitted: Blocks, keys: FactorisationKeys, may_read_data: bool
) -> tuple[dict[str, Any], str]:
    """Return the metrics of the fit's quality, and the headline that states them."""
    observations = fit.instance.data.observations
    if fit.objective_is_squared_error:
        squared_error = 2 * fit.run.objective
    else:
        squared_error = observations.data.squared_error(fitted) if may_read_data else math.nan
    error = relative_error(squared_error, observations.data.energy)
    metrics = {"relative_error": error, "missing": observations.missing_count}
    rank = fit.instance.settings["rank"]
    headline = f"Rank {rank}"
    if fit.curve:
        metrics["rank"] = rank
        headline += f" (chosen on held-out entries, of 1 to {fit.curve.ranks[-1]})"
    if fit.instance.data.loss.beta < 2:
        headline += f", {keys.loss.upper()} objective {fit.run.objective:.6g}"
    if not math.isnan(error):
        headline += f", relative error {error:.4g}"
    if keys.normalise:
        headline += f" with its {keys.normalise} normalised"
    if observations.holdout and may_read_data:
        metrics["holdout_error"] = observations.holdout.error(fitted)
        headline += f", on held-out entries {metrics['holdout_error']:.4g}"
    if isinstance(keys, SparseNmfKeys):
        metrics["nnz_x"], metrics["nnz_y"] = (int(np.count_nonzero(x)) for x in fitted)
        headline += f", nonzeros {metrics['nnz_x']} in X and {metrics['nnz_y']} in Y"
    return metrics, headline


def _normalise(fit: BestFit, fitted: Blocks) -> tuple[Blocks, str]:
    """Return the factors in the data's units, and a sentence that states their scale."""
    data = fit.instance.data
    run = fit.run
    factors = data.scales.unscale_factors(fitted)
    if run.iterations:
        factors = _zero_unobserved_slices(factors, data)
    scale_note = "The components keep their start's scale and order"
    factors = tuple(data.fixed.get(axis, x) for axis, x in enumerate(factors))
    if data.fixed and data.names[0] != "X":
        (free,) = (name for axis, name in enumerate(data.names) if axis not in data.fixed)
        scale_note = f"{free} holds the samples' scores, and the other factors are the basis"
    elif data.fixed:
        sums = data.fixed[0].sum(axis=0)
        scale_note = (
            f"X is the basis, whose columns sum to between {sums.min():.4g} and {sums.max():.4g}"
        )
        if np.allclose(sums, 1, atol=1e-3):
            scale_note = "X is the basis, whose columns sum to 1, so Y is in the data's units"
    elif run.iterations and not fit.is_from_given_start and run.status != Status.INTERRUPTED:
        factors = sort_by_weight(factors)
        scale_note = "Heaviest first, on the scale that the L1 penalty sets"
        if not any(getattr(penalty, "l1", 0) for penalty in fit.instance.problem.penalties):
            factors = normalise_columns(factors)
            scale_note = (
                f"Heaviest first; each column of {' and '.join(data.names[:-1])} sums to 1, "
                f"so {data.names[-1]} is in the data's units"
            )
    dtype = data.observations.data.dtype
    if data.loss.beta < 2:  # a divergence is always fitted in float64
        dtype = np.dtype(choose_float_type(data.matrix.values))
    return tuple(np.ascontiguousarray(x, dtype) for x in factors), scale_note


def _zero_unobserved_slices(factors: Blocks, data: FactorisationData) -> Blocks:
    result = list(factors)
    for axis, indices in enumerate(data.observations.empty_slices):
        if len(indices):
            result[axis] = factors[axis].copy()
            result[axis][indices] = 0
    return tuple(result)


def _name_components(fit: BestFit, factors: Blocks, fitted: Blocks) -> Components:
    data = fit.instance.data
    names = data.component_names or [f"component_{k + 1}" for k in range(factors[0].shape[1])]
    others = [data.scales.unscale_factors((x, *fitted[1:]))[0] for x in fit.other_first_factors]
    stability = measure_stability(factors[0], others) if others else None
    return Components(factors, names, data.matrix.labels or Labels(), stability)


def _diagnose(fit: BestFit, components: Components, keys: FactorisationKeys) -> Result:
    """Return the run with warnings about the fit. A finished fit that is all zero has failed."""
    data = fit.instance.data
    run = add_warnings(fit.run, after=solvers.diagnose_sparse_run(fit.run, fit.instance.problem))
    if not components.fractions.any():
        reason = EMPTY_FIT if data.observations.data.energy else EMPTY_DATA
        has_finished = run.iterations > 0 and run.status != Status.INTERRUPTED
        if has_finished or run.status == Status.CONVERGED:
            return mark_failed(run, reason)
        return add_warnings(run, after=[reason])
    if not run.iterations:
        return run
    if keys.normalise:
        scaled = data.scales.scale_factors(components.factors)
        components = dataclasses.replace(components, factors=scaled)
    warnings = diagnostics.diagnose_components(data.matrix, components, data.loss)
    return add_warnings(run, after=warnings)
