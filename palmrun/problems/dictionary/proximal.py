"""Bao et al.'s convergent methods. Each is one step on C, then one sweep over the atoms.

|        | C                          | atoms                      |
|--------|----------------------------|----------------------------|
| PALM   | linearised                 | linearised                 |
| Alg. 2 | linearised                 | proximal, refitting C      |
| Alg. 3 | proximal, column by column | linearised                 |
| PAM    | proximal, column by column | proximal                   |

`weight` is the proximal weight on a column of C. On an atom it is multiplied by `model.unit`,
which makes a run independent of the data's units. The Lipschitz floor `a` is
not needed: ‖DᵀD‖ ≥ 1 for unit atoms, and an atom with ‖cⱼ‖ = 0 has no gradient.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import HYBRID_THEOREM, PALM_THEOREM, Iteration, State, map_states
from palmrun.core.meter import charged_if, off_clock
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, backtracking_constants
from palmrun.jit.compiler import cap_to_dtype
from palmrun.problems.dictionary.atom_blocks import build_atom_step
from palmrun.problems.dictionary.atom_steps import AtomStep
from palmrun.problems.dictionary.code_steps import column_sweep, linearised_step
from palmrun.problems.dictionary.codes import code_distance, compute_residual, squared_row_norms
from palmrun.problems.dictionary.model import DictionaryIterate, DictionaryModel, code_lipschitz
from palmrun.problems.dictionary.start import SparseStart
from palmrun.tasks.generic import Schedules, broadcast_schedule, broadcast_to_blocks
from palmrun.warning_codes import Code, CodedWarning

CodeStep: TypeAlias = Callable[[DictionaryIterate, Array], csr_array]
"""Maps (point, out) to the new codes, and writes their residual to `out`."""


def palm(
    model: DictionaryModel,
    start: SparseStart,
    *,
    gamma: float,
    lipschitz: LipschitzRule,
    warmup: int,
    slack: float | None,
) -> Iteration:
    """PALM on the blocks (C, D₁, …, Dₘ)."""
    code_step = _build_linearised_step(model, gamma, lipschitz)
    atom_step = build_atom_step(model, ProxLinear(gamma))
    states = _alternate(model, start, code_step, atom_step, warmup, slack)
    theorem = PALM_THEOREM if _has_lipschitz_bounds(model, lipschitz) else None
    return Iteration(states, theorem, descends=True)


def alg2(
    model: DictionaryModel,
    start: SparseStart,
    *,
    gamma: float,
    lipschitz: LipschitzRule,
    warmup: int,
    slack: float | None,
    weight: float,
) -> Iteration:
    """Algorithm 2, accelerated plain dictionary learning (eq. 15 and 20)."""
    atom_step = build_atom_step(model, Proximal(weight * model.unit), refit=True)
    code_step = _build_linearised_step(model, gamma, lipschitz)
    states = _alternate(model, start, code_step, atom_step, warmup, slack)
    is_eq_14 = model.constraint == "sphere" and not (model.penalty.l1 or model.penalty.budget)
    is_covered = is_eq_14 and _has_lipschitz_bounds(model, lipschitz)
    theorem = "Bao, Ji, Quan and Shen, Theorem 3.10" if is_covered else None
    return Iteration(states, theorem, descends=True)


def alg3(model: DictionaryModel, start: SparseStart, *, gamma: float, weight: float) -> Iteration:
    """Algorithm 3 (eq. 23). W is visited last, so start it at its minimiser."""
    classifier_update = Proximal(weight * model.unit)
    atom_step = build_atom_step(model, ProxLinear(gamma), classifier_update=classifier_update)
    code_step = _build_column_step(model, weight, exchange=True)
    states = _alternate(model, start, code_step, atom_step)
    is_eq_21 = model.constraint == "sphere" and not model.penalty.l1
    theorem = "Bao, Ji, Quan and Shen, Corollary 3.14" if is_eq_21 else HYBRID_THEOREM
    return _column_iteration(model, states, theorem if _has_lipschitz_bounds(model) else None)


def pam(
    model: DictionaryModel,
    start: SparseStart,
    *,
    weight: float,
    schedule: Schedules = (1.0,),
) -> Iteration:
    """PAM on the blocks (C₁, …, Cₘ, D₁, …, Dₘ). An exact step on all of C at once is NP-hard."""
    code_factors, atom_factors = broadcast_schedule(schedule, 2)
    code_steps = itertools.cycle(
        _build_column_step(model, weight * factor) for factor in code_factors
    )
    atom_steps = itertools.cycle(
        build_atom_step(model, Proximal(weight * model.unit * factor)) for factor in atom_factors
    )

    def code_step(point: DictionaryIterate, out: Array) -> csr_array:
        return next(code_steps)(point, out)

    def atom_step(residual: Array, atoms: Array, codes: csr_array) -> Array:
        return next(atom_steps)(residual, atoms, codes)

    states = _alternate(model, start, code_step, atom_step)
    return _column_iteration(model, states, HYBRID_THEOREM)


def hybrid(
    model: DictionaryModel,
    start: SparseStart,
    *,
    updates: Sequence[str],
    gamma: float,
    lipschitz: LipschitzRule,
    weight: float,
    **_generic: object,
) -> Iteration:
    """Algorithm 1, with "linear", "proximal" or "exact" on C and on D."""
    code_update, atom_update = broadcast_to_blocks(updates, 2)
    updates_by_name: dict[str, ProxLinear | Proximal | Exact] = {
        "linear": ProxLinear(gamma),
        "proximal": Proximal(weight * model.unit),
        "exact": Exact(),
    }
    atom_step = build_atom_step(model, updates_by_name[atom_update])
    is_covered = "exact" not in updates and _has_lipschitz_bounds(model, lipschitz)
    theorem = HYBRID_THEOREM if is_covered else None
    if code_update == "linear":
        code_step = _build_linearised_step(model, gamma, lipschitz)
        return Iteration(_alternate(model, start, code_step, atom_step), theorem, descends=True)
    code_step = _build_column_step(model, weight if code_update == "proximal" else 0.0)
    return _column_iteration(model, _alternate(model, start, code_step, atom_step), theorem)


def sparse_coding(model: DictionaryModel, start: SparseStart) -> Iteration:
    """Keep D fixed, and improve the codes by exact steps on their columns."""
    states = _alternate(
        model, start, _build_column_step(model, 0.0), lambda residual, atoms, codes: atoms
    )

    def with_stationarity(state: State) -> State:
        point = DictionaryIterate(state.blocks[0], start.atoms, state.objective)
        residual = functools.partial(model.stationarity, point, include_atoms=False)
        return dataclasses.replace(state, stationarity=residual)

    return map_states(Iteration(states, descends=True), with_stationarity)


def _has_lipschitz_bounds(model: DictionaryModel, lipschitz: LipschitzRule = "spectral") -> bool:
    """Whether no step backtracks. A step on all of D must, if there is an incoherence term."""
    return lipschitz != "backtracking" and not (model.mu and model.constraint == "frobenius")


def _column_iteration(
    model: DictionaryModel, states: Iterator[State], theorem: str | None
) -> Iteration:
    """Return the iteration. The theorem does not apply if the codes have a sparsity budget."""
    if model.penalty.budget is None:
        return Iteration(states, theorem, descends=True)
    caveat = CodedWarning(
        Code.NO_THEOREM,
        "the sparsity budget couples the columns of C; the objective still decreases, "
        "but no theorem applies",
    )
    return Iteration(states, descends=True, caveats=(caveat,))


def _build_column_step(
    model: DictionaryModel, weight: float, *, exchange: bool = False
) -> CodeStep:
    return lambda point, out: column_sweep(
        model.signals, point.atoms, point.codes, model.penalty, weight, out, exchange=exchange
    )


def _step_codes(
    model: DictionaryModel, point: DictionaryIterate, out: Array, mu: float
) -> csr_array:
    return linearised_step(model.signals, point.atoms, point.codes, model.penalty, mu, out)


def _build_linearised_step(
    model: DictionaryModel, gamma: float, lipschitz: LipschitzRule
) -> CodeStep:
    """Return the linearised step on C, with a Lipschitz bound or with backtracking."""
    accepted = 0.0

    def step_with_bound(point: DictionaryIterate, out: Array) -> csr_array:
        return _step_codes(model, point, out, gamma * code_lipschitz(point.atoms, lipschitz))

    def step_with_backtracking(point: DictionaryIterate, out: Array) -> csr_array:
        """H is quadratic in C, so the descent lemma reads ‖ΔC·Dᵀ‖² ≤ L‖ΔC‖²."""
        nonlocal accepted
        lower_bound = float(np.square(point.atoms).sum(axis=1).max()) or 1.0
        for trial in backtracking_constants(max(accepted / 2, lower_bound)):
            codes = _step_codes(model, point, out, gamma * trial)
            curvature_term = squared_norm((codes - point.codes) @ point.atoms)
            if curvature_term <= trial * code_distance(codes, point.codes) ** 2:
                break
        accepted = trial
        return codes

    return step_with_backtracking if lipschitz == "backtracking" else step_with_bound


def _alternate(
    model: DictionaryModel,
    start: SparseStart,
    code_step: CodeStep,
    atom_step: AtomStep,
    warmup: int = 0,
    slack: float | None = None,
) -> Iterator[State]:
    """Alternate the two steps, the first `warmup` times with μ = 1 on C.

    Unit steps change the support of C, which steps of 1/‖DᵀD‖ rarely do, but they may increase the
    objective. A unit step is undone, and ends the warm-up, if it takes the objective above its
    starting value or above (1 + slack) times its lowest value so far.
    """

    def advance(
        point: DictionaryIterate, code_step: CodeStep, uses_objective: bool = False
    ) -> DictionaryIterate:
        codes = code_step(point, residual)
        atoms = atom_step(residual, point.atoms, codes)
        with charged_if(uses_objective):
            return model.point(codes, atoms, squared_row_norms(residual).sum())

    atoms = start.atoms
    codes = start.coder(model.signals, atoms)
    bound = cap_to_dtype(model.penalty.bound, atoms)
    np.clip(codes.data, -bound, bound, out=codes.data)
    residual = compute_residual(model.signals, atoms, codes)
    with off_clock():
        point = model.point(codes, atoms, squared_row_norms(residual).sum())
    yield model.state(point, point)

    max_objective = point.objective
    notice = None
    for _ in range(warmup):
        if slack is not None:
            max_objective = min(max_objective, (1 + slack) * point.objective)
        trial = advance(point, functools.partial(_step_codes, model, mu=1.0), uses_objective=True)
        if not trial.objective <= max_objective:
            notice = CodedWarning(
                Code.WARMUP_ENDED,
                "a unit step raised the objective too far, so it was undone and the warm-up ended",
            )
            break
        yield dataclasses.replace(model.state(trial, point), warmup=True)
        point = trial
    while True:
        previous = point
        point = advance(point, code_step)
        yield dataclasses.replace(model.state(point, previous), notice=notice)
        notice = None
