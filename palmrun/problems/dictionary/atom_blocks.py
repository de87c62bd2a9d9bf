"""The step on everything but C: atom by atom where the constraint allows, or else as one block."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Penalty, Ridge
from palmrun.core.problem import Partial
from palmrun.core.sets import Ball
from palmrun.core.updates import Exact, Proximal, ProxLinear
from palmrun.jit.compiler import finite
from palmrun.problems.dictionary.atom_steps import AtomStep, atom_sweep
from palmrun.problems.dictionary.model import DictionaryModel, code_lipschitz, overlaps, within_ball


def atom_step(
    model: DictionaryModel,
    update: ProxLinear | Proximal | Exact,
    *,
    refit: bool = False,
    on_labels: ProxLinear | Proximal | Exact | None = None,
) -> AtomStep:
    """Return the step on D, followed by that on W if the model has labels.

    With `refit`, each atom's nonzero coefficients are refitted after it (Alg. 2).
    """

    def by_atoms(residual: Array, atoms: Array, codes: csr_array) -> Array:
        return atom_sweep(
            residual,
            atoms,
            codes,
            gamma=getattr(update, "gamma", 1.0),
            weight=getattr(update, "weight", 0.0),
            refit_bound=finite(model.penalty.bound, atoms) if refit else 0.0,
            l1=model.penalty.l1,
            in_ball=model.constraint == "ball",
            incoherence=(model.mu, math.sqrt(code_lipschitz(atoms)) if model.mu else 0.0),
        )

    on_atoms: AtomStep = by_atoms
    if model.constraint == "frobenius":
        on_atoms = _as_one_block(update, Ball(), within_ball, model.mu)
    if not model.labels:
        return on_atoms

    def ridge_fit(gram: Array, target: Array) -> Array:
        return np.linalg.solve(gram + model.ridge * np.eye(len(gram)), target)

    on_classifier = _as_one_block(on_labels or update, Ridge(model.ridge), ridge_fit, 0.0)

    def both(residual: Array, atoms: Array, codes: csr_array) -> Array:
        parts = []
        for step, part in (
            (on_atoms, np.s_[:, : model.width]),
            (on_classifier, np.s_[:, model.width :]),
        ):
            own = np.ascontiguousarray(residual[part])
            parts.append(step(own, np.ascontiguousarray(atoms[part]), codes))
            residual[part] = own
        return np.hstack(parts)

    return both


def _as_one_block(
    update: ProxLinear | Proximal | Exact,
    penalty: Penalty,
    solve: Callable[[Array, Array], Array],
    mu: float,
) -> AtomStep:
    """`solve(G, B)` minimises ½⟨X, GX⟩ − ⟨B, X⟩ + penalty(X)."""
    step = update.bind(penalty)

    def on_block(residual: Array, atoms: Array, codes: csr_array) -> Array:
        gram = (codes.T @ codes).toarray()
        pull = codes.T @ residual
        now = squared_norm(residual) / 2

        def value(x: Array) -> float:
            fit = now + inner(x - atoms, gram @ (x - atoms) / 2 - pull)
            return fit + (mu / 2 * squared_norm(overlaps(x)) if mu else 0.0)

        def gradient(x: Array) -> Array:
            return gram @ (x - atoms) - pull + (2 * mu * overlaps(x) @ x if mu else 0.0)

        def minimise(centre: Array, weight: float) -> Array:
            return solve(gram + weight * np.eye(len(gram)), pull + gram @ atoms + weight * centre)

        new = step(Partial(value, gradient, None if mu else gram, minimise), atoms)
        residual -= codes @ (new - atoms)
        return np.ascontiguousarray(new)

    return on_block
