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
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, doublings
from palmrun.jit.compiler import finite
from palmrun.problems.dictionary.atom_blocks import atom_step
from palmrun.problems.dictionary.atom_steps import AtomStep
from palmrun.problems.dictionary.code_steps import column_sweep, linearised_step
from palmrun.problems.dictionary.codes import code_distance, residual_of, row_energies
from palmrun.problems.dictionary.model import DictionaryModel, Point, code_lipschitz
from palmrun.problems.dictionary.start import SparseStart
from palmrun.tasks.generic import Schedules, each_block, schedules
from palmrun.warning_codes import Code, CodedWarning

CodeStep: TypeAlias = Callable[[Point, Array], csr_array]
"""(point, out) ↦ new codes, with their residual written to `out`."""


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
    steps = _linearised(model, gamma, lipschitz), atom_step(model, ProxLinear(gamma))
    states = _alternate(model, start, *steps, warmup, slack)
    return Iteration(states, PALM_THEOREM if _has_bounds(model, lipschitz) else None, True)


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
    on_atoms = atom_step(model, Proximal(weight * model.unit), refit=True)
    steps = _linearised(model, gamma, lipschitz), on_atoms
    states = _alternate(model, start, *steps, warmup, slack)
    is_eq_14 = model.constraint == "sphere" and not (model.penalty.l1 or model.penalty.budget)
    is_covered = is_eq_14 and _has_bounds(model, lipschitz)
    return Iteration(states, "Bao, Ji, Quan and Shen, Theorem 3.10" if is_covered else None, True)


def alg3(model: DictionaryModel, start: SparseStart, *, gamma: float, weight: float) -> Iteration:
    """Algorithm 3 (eq. 23). W is visited last, so start it at its minimiser."""
    on_atoms = atom_step(model, ProxLinear(gamma), on_labels=Proximal(weight * model.unit))
    states = _alternate(model, start, _by_columns(model, weight, exchange=True), on_atoms)
    is_eq_21 = model.constraint == "sphere" and not model.penalty.l1
    theorem = "Bao, Ji, Quan and Shen, Corollary 3.14" if is_eq_21 else HYBRID_THEOREM
    return _unless_budget(model, states, theorem if _has_bounds(model) else None)


def pam(
    model: DictionaryModel,
    start: SparseStart,
    *,
    weight: float,
    schedule: Schedules = (1.0,),
) -> Iteration:
    """PAM on the blocks (C₁, …, Cₘ, D₁, …, Dₘ). An exact step on all of C at once is NP-hard."""
    for_codes, for_atoms = schedules(schedule, 2)
    on_codes = itertools.cycle(_by_columns(model, weight * each) for each in for_codes)
    on_atoms = itertools.cycle(
        atom_step(model, Proximal(weight * model.unit * each)) for each in for_atoms
    )
    states = _alternate(
        model, start, lambda *at: next(on_codes)(*at), lambda *at: next(on_atoms)(*at)
    )
    return _unless_budget(model, states, HYBRID_THEOREM)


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
    for_codes, for_atoms = each_block(updates, 2)
    kinds: dict[str, ProxLinear | Proximal | Exact] = {
        "linear": ProxLinear(gamma),
        "proximal": Proximal(weight * model.unit),
        "exact": Exact(),
    }
    on_atoms = atom_step(model, kinds[for_atoms])
    covered = HYBRID_THEOREM if "exact" not in updates and _has_bounds(model, lipschitz) else None
    if for_codes == "linear":
        on_codes = _linearised(model, gamma, lipschitz)
        return Iteration(_alternate(model, start, on_codes, on_atoms), covered, True)
    on_codes = _by_columns(model, weight if for_codes == "proximal" else 0.0)
    return _unless_budget(model, _alternate(model, start, on_codes, on_atoms), covered)


def coding(model: DictionaryModel, start: SparseStart) -> Iteration:
    """Keep D, and improve the codes by exact steps on their columns."""
    states = _alternate(model, start, _by_columns(model, 0.0), lambda _, D, __: D)

    def measured(state: State) -> State:
        point = Point(state.blocks[0], start.atoms, state.objective)
        residual = functools.partial(model.stationarity, point, of_atoms=False)
        return dataclasses.replace(state, stationarity=residual)

    return map_states(Iteration(states, descends=True), measured)


def _has_bounds(model: DictionaryModel, lipschitz: LipschitzRule = "spectral") -> bool:
    """Whether no step backtracks, as one on all of D must if the atoms' overlaps count."""
    return lipschitz != "backtracking" and not (model.mu and model.constraint == "frobenius")


def _unless_budget(
    model: DictionaryModel, states: Iterator[State], theorem: str | None
) -> Iteration:
    if model.penalty.budget is None:
        return Iteration(states, theorem, descends=True)
    caveat = CodedWarning(
        Code.NO_THEOREM,
        "a budget ties the columns of C together; their steps descend, but no theorem applies",
    )
    return Iteration(states, descends=True, caveats=(caveat,))


def _by_columns(model: DictionaryModel, weight: float, *, exchange: bool = False) -> CodeStep:
    return lambda point, out: column_sweep(
        model.signals, point.atoms, point.codes, model.penalty, weight, out, exchange=exchange
    )


def _step_codes(model: DictionaryModel, point: Point, out: Array, mu: float) -> csr_array:
    return linearised_step(model.signals, point.atoms, point.codes, model.penalty, mu, out)


def _linearised(model: DictionaryModel, gamma: float, lipschitz: LipschitzRule) -> CodeStep:
    accepted = 0.0

    def bounded(point: Point, out: Array) -> csr_array:
        return _step_codes(model, point, out, gamma * code_lipschitz(point.atoms, lipschitz))

    def backtracking(point: Point, out: Array) -> csr_array:
        """H is quadratic in C, so the descent lemma reads ‖ΔC·Dᵀ‖² ≤ L‖ΔC‖²."""
        nonlocal accepted
        along_one_atom = float(np.square(point.atoms).sum(axis=1).max()) or 1.0
        for trial in doublings(max(accepted / 2, along_one_atom)):
            codes = _step_codes(model, point, out, gamma * trial)
            bend = squared_norm((codes - point.codes) @ point.atoms)
            if bend <= trial * code_distance(codes, point.codes) ** 2:
                break
        accepted = trial
        return codes

    return backtracking if lipschitz == "backtracking" else bounded


def _alternate(
    model: DictionaryModel,
    start: SparseStart,
    on_codes: CodeStep,
    on_atoms: AtomStep,
    warmup: int = 0,
    slack: float | None = None,
) -> Iterator[State]:
    """Alternate the two steps, the first `warmup` times with μ = 1 on C.

    Unit steps move the support, which steps of 1/‖DᵀD‖ hardly do, but they need not descend. One
    that takes the objective above its starting value, or above (1 + slack) times its lowest so far,
    is undone and ends the warm-up.
    """

    def advance(point: Point, on_codes: CodeStep, uses_objective: bool = False) -> Point:
        codes = on_codes(point, residual)
        atoms = on_atoms(residual, point.atoms, codes)
        with charged_if(uses_objective):
            return model.point(codes, atoms, row_energies(residual).sum())

    atoms = start.atoms
    codes = start.coder(model.signals, atoms)
    bound = finite(model.penalty.bound, atoms)
    np.clip(codes.data, -bound, bound, out=codes.data)
    residual = residual_of(model.signals, atoms, codes)
    with off_clock():
        point = model.point(codes, atoms, row_energies(residual).sum())
    yield model.state(point, point)

    ceiling, notice = point.objective, None
    for _ in range(warmup):
        if slack is not None:
            ceiling = min(ceiling, (1 + slack) * point.objective)
        trial = advance(point, functools.partial(_step_codes, model, mu=1.0), uses_objective=True)
        if not trial.objective <= ceiling:
            notice = CodedWarning(
                Code.WARMUP_ENDED,
                "a unit step raised the objective too far, so it was undone and the warm-up ended",
            )
            break
        yield dataclasses.replace(model.state(trial, point), warmup=True)
        point = trial
    while True:
        previous, point = point, advance(point, on_codes)
        yield dataclasses.replace(model.state(point, previous), notice=notice)
        notice = None
