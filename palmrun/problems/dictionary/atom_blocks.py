"""The update of D and W: atom by atom if the constraint separates, and otherwise as one block."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Penalty, Ridge
from palmrun.core.problem import Partial
from palmrun.core.sets import Ball
from palmrun.core.updates import Exact, Proximal, ProxLinear
from palmrun.jit.compiler import cap_to_dtype
from palmrun.problems.dictionary.atom_steps import AtomStep, atom_sweep
from palmrun.problems.dictionary.model import (
    DictionaryModel,
    code_lipschitz,
    off_diagonal_gram,
    solve_in_unit_ball,
)


def build_atom_step(
    model: DictionaryModel,
    update: ProxLinear | Proximal | Exact,
    *,
    refit: bool = False,
    classifier_update: ProxLinear | Proximal | Exact | None = None,
) -> AtomStep:
    """Return the step on D, followed by the step on the classifier W if the model has labels.

    With `refit`, each atom's nonzero coefficients are refitted after it is updated (Alg. 2).
    W is updated by `classifier_update`, or by `update` if that is None.
    """

    def update_each_atom(residual: Array, atoms: Array, codes: csr_array) -> Array:
        return atom_sweep(
            residual,
            atoms,
            codes,
            gamma=getattr(update, "gamma", 1.0),
            weight=getattr(update, "weight", 0.0),
            refit_bound=cap_to_dtype(model.penalty.bound, atoms) if refit else 0.0,
            l1=model.penalty.l1,
            in_ball=model.constraint == "ball",
            incoherence=(model.mu, math.sqrt(code_lipschitz(atoms)) if model.mu else 0.0),
        )

    dictionary_step: AtomStep = update_each_atom
    if model.constraint == "frobenius":
        dictionary_step = _build_block_step(update, Ball(), solve_in_unit_ball, model.mu)
    if not model.labels:
        return dictionary_step

    def solve_ridge(gram: Array, target: Array) -> Array:
        return np.linalg.solve(gram + model.ridge * np.eye(len(gram)), target)

    classifier_step = _build_block_step(
        classifier_update or update, Ridge(model.ridge), solve_ridge, 0.0
    )

    def update_both(residual: Array, atoms: Array, codes: csr_array) -> Array:
        updated = []
        for step, columns in (
            (dictionary_step, np.s_[:, : model.width]),
            (classifier_step, np.s_[:, model.width :]),
        ):
            block_residual = np.ascontiguousarray(residual[columns])
            updated.append(step(block_residual, np.ascontiguousarray(atoms[columns]), codes))
            residual[columns] = block_residual
        return np.hstack(updated)

    return update_both


def _build_block_step(
    update: ProxLinear | Proximal | Exact,
    penalty: Penalty,
    solve: Callable[[Array, Array], Array],
    mu: float,
) -> AtomStep:
    """Return a step on all atoms at once. `solve(G, B)` minimises ½⟨X, GX⟩ − ⟨B, X⟩ + penalty."""
    step = update.bind(penalty)

    def update_block(residual: Array, atoms: Array, codes: csr_array) -> Array:
        gram = (codes.T @ codes).toarray()
        negative_gradient = codes.T @ residual
        current_loss = squared_norm(residual) / 2

        def value(x: Array) -> float:
            loss = current_loss + inner(x - atoms, gram @ (x - atoms) / 2 - negative_gradient)
            incoherence = mu / 2 * squared_norm(off_diagonal_gram(x)) if mu else 0.0
            return loss + incoherence

        def gradient(x: Array) -> Array:
            incoherence = 2 * mu * off_diagonal_gram(x) @ x if mu else 0.0
            return gram @ (x - atoms) - negative_gradient + incoherence

        def minimise(centre: Array, weight: float) -> Array:
            target = negative_gradient + gram @ atoms + weight * centre
            return solve(gram + weight * np.eye(len(gram)), target)

        updated = step(Partial(value, gradient, None if mu else gram, minimise), atoms)
        residual -= codes @ (updated - atoms)
        return np.ascontiguousarray(updated)

    return update_block
