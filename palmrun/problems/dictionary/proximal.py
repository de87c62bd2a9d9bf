"""Bao et al.'s convergent methods. Each is one step on C, then one sweep over the atoms.

|        | C                          | atoms                      |
|--------|----------------------------|----------------------------|
| PALM   | linearised                 | linearised                 |
| Alg. 2 | linearised                 | proximal, refitting C      |
| Alg. 3 | proximal, column by column | linearised                 |
| PAM    | proximal, column by column | proximal                   |

`weight` is the proximal weight on a column of C. On an atom it is weight·2λ: 2λ is the scale of a
squared coefficient, which makes a run independent of the data's units. The Lipschitz floor `a` is
not needed: ‖DᵀD‖ ≥ 1 for unit atoms, and an atom with ‖cⱼ‖ = 0 has no gradient.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import HYBRID_THEOREM, PALM_THEOREM, Iteration, State
from palmrun.core.updates import LipschitzRule, doublings
from palmrun.problems.compiled import finite, kernel_section
from palmrun.problems.dictionary.atom_steps import AtomStep, atom_sweep
from palmrun.problems.dictionary.code_steps import column_sweep, linearised_step
from palmrun.problems.dictionary.codes import code_distance, residual_of, row_energies
from palmrun.problems.dictionary.model import Model, Point, code_lipschitz
from palmrun.problems.dictionary.omp import Omp

CodeStep: TypeAlias = Callable[[Point, Array], csr_array]
"""(point, out) ↦ new codes, with their residual written to `out`."""


def palm(
    model: Model,
    atoms: Array,
    coder: Omp,
    *,
    gamma: float,
    lipschitz: LipschitzRule,
    warmup: int,
    slack: float | None,
) -> Iteration:
    """PALM on the blocks (C, D₁, …, Dₘ)."""
    steps = _linearised(model, gamma, lipschitz), functools.partial(atom_sweep, gamma=gamma)
    return Iteration(_alternate(model, atoms, coder, *steps, warmup, slack), PALM_THEOREM)


def alg2(
    model: Model,
    atoms: Array,
    coder: Omp,
    *,
    gamma: float,
    lipschitz: LipschitzRule,
    warmup: int,
    slack: float | None,
    weight: float,
) -> Iteration:
    """Algorithm 2, accelerated plain dictionary learning (eq. 15 and 20)."""
    bound = finite(model.penalty.bound, atoms)
    steps = _linearised(model, gamma, lipschitz), _proximal_atoms(model, weight, bound)
    theorem = "Bao, Ji, Quan and Shen, Theorem 3.10"
    return Iteration(_alternate(model, atoms, coder, *steps, warmup, slack), theorem)


def alg3(model: Model, atoms: Array, coder: Omp, *, gamma: float, weight: float) -> Iteration:
    """Algorithm 3 without its label and incoherence terms (eq. 23)."""
    steps = _by_columns(model, weight), functools.partial(atom_sweep, gamma=gamma)
    theorem = "Bao, Ji, Quan and Shen, Corollary 3.14"
    return Iteration(_alternate(model, atoms, coder, *steps), theorem)


def pam(model: Model, atoms: Array, coder: Omp, *, weight: float) -> Iteration:
    """PAM on the blocks (C₁, …, Cₘ, D₁, …, Dₘ). An exact step on all of C at once is NP-hard."""
    steps = _by_columns(model, weight), _proximal_atoms(model, weight, refit_bound=0)
    return Iteration(_alternate(model, atoms, coder, *steps), HYBRID_THEOREM)


def _proximal_atoms(model: Model, weight: float, refit_bound: float) -> AtomStep:
    weight *= 2 * model.penalty.weight
    return functools.partial(atom_sweep, weight=weight, refit_bound=refit_bound)


def _by_columns(model: Model, weight: float) -> CodeStep:
    return lambda point, out: column_sweep(
        model.signals, point.atoms, point.codes, model.penalty, weight, out
    )


def _step_codes(model: Model, point: Point, out: Array, mu: float) -> csr_array:
    return linearised_step(model.signals, point.atoms, point.codes, model.penalty, mu, out)


def _linearised(model: Model, gamma: float, lipschitz: LipschitzRule) -> CodeStep:
    accepted = 0.0

    def bounded(point: Point, out: Array) -> csr_array:
        return _step_codes(model, point, out, gamma * code_lipschitz(point.atoms, lipschitz))

    def backtracking(point: Point, out: Array) -> csr_array:
        """H is quadratic in C, so the descent lemma reads ‖ΔC·Dᵀ‖² ≤ L‖ΔC‖²."""
        nonlocal accepted
        for trial in doublings(max(accepted / 2, 1.0)):  # 1 is the curvature along one atom
            codes = _step_codes(model, point, out, gamma * trial)
            bend = squared_norm((codes - point.codes) @ point.atoms)
            if bend <= trial * code_distance(codes, point.codes) ** 2:
                break
        accepted = trial
        return codes

    return backtracking if lipschitz == "backtracking" else bounded


def _alternate(
    model: Model,
    atoms: Array,
    coder: Omp,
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

    @kernel_section()
    def advance(point: Point, on_codes: CodeStep) -> Point:
        codes = on_codes(point, residual)
        atoms = on_atoms(residual, point.atoms, codes)
        return model.point(codes, atoms, row_energies(residual).sum())

    with kernel_section():
        codes = coder(model.signals, atoms)
        bound = finite(model.penalty.bound, atoms)
        np.clip(codes.data, -bound, bound, out=codes.data)
        residual = residual_of(model.signals, atoms, codes)
        point = model.point(codes, atoms, row_energies(residual).sum())
    yield model.state(point, point)

    ceiling, notice = point.objective, None
    for _ in range(warmup):
        if slack is not None:
            ceiling = min(ceiling, (1 + slack) * point.objective)
        trial = advance(point, functools.partial(_step_codes, model, mu=1.0))
        if not trial.objective <= ceiling:
            notice = (
                "a unit step raised the objective too far, so it was undone and the warm-up ended"
            )
            break
        yield dataclasses.replace(model.state(trial, point), warmup=True)
        point = trial
    while True:
        previous, point = point, advance(point, on_codes)
        yield dataclasses.replace(model.state(point, previous), notice=notice)
        notice = None
