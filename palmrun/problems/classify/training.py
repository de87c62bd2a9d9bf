"""Training. Every case is dictionary learning on the samples stacked over weighted labels.

In cases b and c the stacked atoms have unit length, and D and W are rescaled afterwards. In case d
(eq. 21), D has unit atoms and an incoherence term, and W a ridge penalty.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.errors import InputError, MismatchError
from palmrun.limits import require_numbers
from palmrun.problems.classify.classifier import Classifier, Features
from palmrun.problems.classify.settings import ATOMS_PER_CLASS, SPARSITY, Classify
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.tasks.checks import require_enough_atoms
from palmrun.tasks.method import Method

DEFAULT_CASES = {"alg3": "d"}  # the model that the paper trains with this algorithm
CLASS_PASSES = 10  # of K-SVD on each class, for the start


def case_of(keys: Classify, method: Method) -> str:
    """Return the case, if the algorithm can train it."""
    default = method.select(DEFAULT_CASES) or "b"
    case = keys.case or default
    if case == "d" and solvers.has_exact_atom_step(method):
        raise MismatchError(
            f"algo={method.label} has no step for the incoherence of problem.case=d. "
            "Use algo=alg3 or palm."
        )
    return case


def stratified(labels: Array, count: Callable[[int], int], rng: np.random.Generator) -> Array:
    """Mark `count(size)` random samples of each class."""
    chosen = np.zeros(len(labels), bool)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        chosen[rng.permutation(members)[: count(len(members))]] = True
    return chosen


def set_aside(labels: Array, among: Array, share: float, rng: np.random.Generator) -> Array:
    """Mark a share of each class's samples `among` those marked, but never its last."""
    chosen = np.zeros_like(among)
    chosen[among] = stratified(labels[among], lambda n: min(round(share * n), n - 1), rng)
    return chosen


def set_up(
    samples: Array,
    labels: Array,
    classes: Array,
    features: Features,
    keys: Classify,
    weights: dict[str, float],
    case: str,
    given: Classifier | None,
    rng: np.random.Generator,
) -> tuple[DictionaryModel, Array, Callable[[Array], Classifier]]:
    """Return the stacked model, its starting atoms, and the way from such atoms to a classifier.

    The `samples` are rows, and their `labels` index `classes`.
    """
    signals = features(samples)
    (_, n), targets = signals.shape, np.eye(len(classes))[labels]
    usual = min(SPARSITY, max(n // 16, 5), -(-n // 2))
    if given:
        atoms, owners = given.atoms, np.argmax(given.W, axis=0)
    else:
        owners = _owners(np.bincount(labels), keys.atoms)
        atoms = np.vstack(
            [
                _class_atoms(signals[labels == k], count, keys.sparsity or usual, rng)
                for k, count in enumerate(np.bincount(owners).tolist())
            ]
        )
    sparsity = keys.sparsity or (given.sparsity if given else min(usual, len(atoms)))
    require_enough_atoms(sparsity, len(atoms))
    codes, ridge = Omp(0.0, sparsity)(signals, atoms), weights["tau"] / weights["alpha"]
    weighted = [
        (weights["alpha"], targets, given.W.T if given else _ridge_fit(codes, targets, ridge))
    ]
    if case == "c":  # Q marks the atoms of each sample's own class
        consistent = targets[:, owners]
        weighted.insert(0, (weights["beta"], consistent, _ridge_fit(codes, consistent, ridge)))
    stacked = np.hstack([signals, *(math.sqrt(weight) * rows for weight, rows, _ in weighted)])
    start = np.hstack([atoms, *(math.sqrt(weight) * maps for weight, _, maps in weighted)])
    penalty = Sparsity(keys.lam, budget=None if keys.lam and not keys.sparsity else sparsity)
    if case == "d":
        model = DictionaryModel(
            stacked, penalty, mu=weights["mu"], labels=len(classes), ridge=ridge
        )
    else:
        model = DictionaryModel(stacked, penalty)
        start = start / np.linalg.norm(start, axis=1, keepdims=True)

    def classifier(stacked_atoms: Array) -> Classifier:
        lengths = np.maximum(np.linalg.norm(stacked_atoms[:, :n], axis=1, keepdims=True), 1e-100)
        scaled = stacked_atoms / lengths
        W = scaled[:, -len(classes) :].T / math.sqrt(weights["alpha"])
        return Classifier(features, np.ascontiguousarray(scaled[:, :n]), W, classes, sparsity)

    return model, start, classifier


def _owners(sizes: Array, atom_count: int | None) -> Array:
    """Give each atom a class, evenly."""
    if atom_count is None:
        return np.repeat(np.arange(len(sizes)), np.minimum(sizes, ATOMS_PER_CLASS))
    if atom_count < len(sizes):
        raise InputError(
            f"problem.atoms={atom_count} is below the number of classes, {len(sizes)}."
        )
    require_numbers(
        atom_count * (3 * atom_count + 4 * int(sizes.sum())), "The model", "problem.atoms"
    )
    return np.arange(atom_count) * len(sizes) // atom_count


def _class_atoms(signals: Array, count: int, sparsity: int, rng: np.random.Generator) -> Array:
    atoms = solvers.random_atoms(signals, count, rng)
    return solvers.ksvd_atoms(signals, atoms, Omp(0.0, sparsity), CLASS_PASSES)


def _ridge_fit(codes: csr_array, targets: Array, ridge: float) -> Array:
    gram = (codes.T @ codes).toarray()
    shift = max(ridge, 1e-12 * float(gram.diagonal().max()))
    return np.linalg.solve(gram + shift * np.eye(len(gram)), codes.T @ targets)
