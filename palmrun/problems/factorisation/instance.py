"""A factorisation's validated data, and the set-up of one fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from palmrun.core.arrays import Array, Block, Blocks
from palmrun.core.methods import with_block
from palmrun.core.penalties import SparseNonnegative
from palmrun.data.matrix import Matrix
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.factorisation import solvers, starts
from palmrun.problems.factorisation.budgets import build_sparse_penalties
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.factorisation.observations import DataSplit
from palmrun.problems.factorisation.scaling import SliceScales
from palmrun.problems.factorisation.settings import DEFAULT_RANK, FactorisationKeys, SparseNmfKeys
from palmrun.problems.factorisation.streaming.data import ChunkedData
from palmrun.tasks.method import Method
from palmrun.tasks.task import Setup
from palmrun.warning_codes import Code, CodedWarning

Init: TypeAlias = str | Mapping[str, Array]
"""A rule for the start, or some of its factors by name."""

COMPLETION_SWEEPS = 10  # that fit a start's other factors, if one solve is not exact
START_ZEROS_FILLED = CodedWarning(
    Code.START_MODIFIED, "the start's loss was infinite, so its zeros were made slightly positive"
)


@dataclass(frozen=True)
class FactorisationData:
    """The data to factorise. Each block has one column for each component, so NMF's are X, Yᵀ."""

    matrix: Matrix

    names: list[str]
    """The names of the factors, in the order of the data's axes."""

    loss: Loss

    scales: SliceScales
    """The scaling of `problem.normalise`, which `observations` already has."""

    observations: DataSplit

    fixed: dict[int, Array]
    """The factors that `problem.basis` holds, by axis, matched to the data."""

    component_names: list[str] | None
    """The names of the basis's columns, if it has any."""

    is_users_file: bool

    @property
    def is_chunked(self) -> bool:
        return isinstance(self.observations.data, ChunkedData)

    def name_factors(self, factors: Blocks) -> dict[str, Array]:
        """Return the factors as solution.npz holds them."""
        named = zip(self.names, factors, strict=True)
        return {name: np.ascontiguousarray(x.T if name == "Y" else x) for name, x in named}


@dataclass(frozen=True)
class FitInstance:
    """The problem that one fit solves, and the keys that were derived for it."""

    data: FactorisationData
    problem: solvers.FactorisationProblem
    settings: dict[str, Any]

    def to_arrays(self, blocks: tuple[Block, ...]) -> dict[str, Array]:
        """Return an iterate's factors by name, in the data's units."""
        factors = self.data.scales.unscale_factors(self.problem.factors(blocks))
        return self.data.name_factors(factors)


def prepare_fit(
    data: FactorisationData,
    keys: FactorisationKeys,
    method: Method,
    init: Init,
    rank: int | None,
    rng: np.random.Generator,
) -> Setup[FitInstance]:
    """Set up one fit, from a rule for the start or from given factors."""
    observed = data.observations.data
    is_generated = isinstance(init, str)
    rank = resolve_rank(data, init, rank)
    start = _choose_start(data, init, rank, rng)
    settings: dict[str, Any] = {"rank": rank}
    penalties = [SparseNonnegative()] * len(start)
    if isinstance(keys, SparseNmfKeys):
        penalties = build_sparse_penalties(keys, observed.shape, rank)
        settings["alpha"] = None if keys.density_x else penalties[0].budget

    fixed = {}
    if data.fixed:  # only the weights are variables
        scaled = data.scales.scale_factors(
            tuple(data.fixed.get(*each) for each in enumerate(start))
        )
        fixed = {axis: scaled[axis] for axis in data.fixed}
        (free,) = set(range(len(start))) - set(fixed)
        penalties = [penalties[free]]
        start = (start[free],)
        if is_generated:
            start = (starts.build_uniform_weights(fixed, observed.sum_slices(free)),)
    problem = solvers.build_problem(observed, data.loss, penalties, fixed)
    if is_generated and not problem.is_only_nonnegative:
        start = starts.enforce_budgets(start, penalties, fill_rows=data.loss.beta < 2)

    warnings = []
    if isinstance(problem, Divergence) and problem.value(start) == math.inf:
        if not problem.is_only_nonnegative:
            raise InputError(
                "The sparse start is zero where the data is not, so this problem.loss is "
                "infinite. Allow a nonzero in each row of X, and limit only one factor."
            )
        start = starts.fill_zeros(start)
        warnings.append(START_ZEROS_FILLED)
    start = tuple(np.array(x, observed.dtype, order="C") for x in start)
    iteration = solvers.build_iteration(method, problem, start)
    return Setup(iteration, FitInstance(data, problem, settings), warnings)


def resolve_rank(data: FactorisationData, init: Init, rank: int | None) -> int:
    """Return the rank of a fit: that of the basis, the key, the given start, or the default."""
    if data.fixed:
        return next(iter(data.fixed.values())).shape[1]
    if rank:
        return rank
    if isinstance(init, str):
        return data.matrix.rank or min(DEFAULT_RANK, sorted(data.observations.data.shape)[-2])
    name = next(name for name in data.names if name in init)
    first = init[name].T if name == "Y" else init[name]
    return max(first.shape[-1], 1) if first.ndim else 1


def _choose_start(
    data: FactorisationData, init: Init, rank: int, rng: np.random.Generator
) -> Blocks:
    shape = data.observations.data.shape
    if not isinstance(init, str):
        return _complete_start(data, init, rank, rng)
    numbers = 4 * data.observations.training.size + rank * (10 * sum(shape) + 8 * rank)
    require_memory_for_floats(numbers, f"A factorisation of rank {rank}", "problem.rank")
    return starts.build_start(data.observations, init, rank, data.loss, rng)


def _complete_start(
    data: FactorisationData, given: Mapping[str, Array], rank: int, rng: np.random.Generator
) -> Blocks:
    """Validate the given factors, and fit the others to them by nonnegative least squares."""
    observed = data.observations.data
    axes = [axis for axis, name in enumerate(data.names) if name in given]
    named = {data.names[axis]: given[data.names[axis]] for axis in axes}
    validated = starts.validate_start(named, [observed.shape[axis] for axis in axes], rank)
    known = dict(zip(axes, validated, strict=True))
    blocks = data.scales.scale_factors(
        tuple(
            known[axis] if axis in known else rng.random((length, rank))
            for axis, length in enumerate(observed.shape)
        )
    )
    unknown = [axis for axis in range(len(blocks)) if axis not in known]
    problem = Factorisation(observed, [SparseNonnegative()] * len(blocks))
    is_one_solve = len(unknown) == 1 and not observed.has_missing
    for axis in unknown * (1 if is_one_solve else COMPLETION_SWEEPS):
        minimise = problem.partial(axis, problem.cast(blocks)).minimise
        assert minimise is not None
        blocks = with_block(blocks, axis, minimise(blocks[axis], 0.0))
    return blocks
