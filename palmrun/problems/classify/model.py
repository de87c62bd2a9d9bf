"""The models. Each case is dictionary learning on the samples stacked with their weighted labels.

In cases b and c the stacked atoms have unit norm, and D and W are rescaled afterwards. In case d
(eq. 21), D has unit atoms and an incoherence term, and W has a ridge penalty.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.errors import InputError, MismatchError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.classify.classifier import Classifier, Features
from palmrun.problems.classify.settings import ClassifyKeys
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.tasks.checks import require_enough_atoms
from palmrun.tasks.method import Method

DEFAULT_CASES = {"alg3": "d"}  # the model that the paper trains with this algorithm
DEFAULT_ATOMS_PER_CLASS = 15
MIN_DEFAULT_SPARSITY = 5
MAX_DEFAULT_SPARSITY = 30
INITIAL_KSVD_PASSES = 10  # on each class


def resolve_case(keys: ClassifyKeys, method: Method) -> str:
    """Return `problem.case` or the algorithm's default. Raises if the algorithm cannot train it."""
    default = method.select(DEFAULT_CASES) or "b"
    case = keys.case or default
    if case == "d" and solvers.has_exact_atom_step(method):
        raise MismatchError(
            f"algo={method.label} has no step for the incoherence of problem.case=d. "
            "Use algo=alg3 or palm."
        )
    return case


@dataclass(frozen=True)
class StackedModel:
    """The dictionary learning problem that trains a classifier."""

    problem: DictionaryModel

    start: Array
    """The starting atoms as rows. Each begins with an atom of D and ends with a column of √α·W."""

    features: Features
    feature_count: int
    classes: Array
    sparsity: int
    alpha: float

    def to_classifier(self, stacked_atoms: Array) -> Classifier:
        """Split stacked atoms into D and W, rescaled so that the atoms of D have unit norm."""
        norms = np.linalg.norm(stacked_atoms[:, : self.feature_count], axis=1, keepdims=True)
        scaled = stacked_atoms / np.maximum(norms, 1e-100)
        atoms = np.ascontiguousarray(scaled[:, : self.feature_count])
        W = scaled[:, -len(self.classes) :].T / math.sqrt(self.alpha)
        return Classifier(self.features, atoms, W, self.classes, self.sparsity)


def build_stacked_model(
    samples: Array,
    labels: Array,
    *,
    classes: Array,
    features: Features,
    keys: ClassifyKeys,
    weights: dict[str, float],
    case: str,
    saved: Classifier | None,
    rng: np.random.Generator,
) -> StackedModel:
    """Return the model and its start, which is the `saved` classifier or K-SVD on each class.

    The `samples` are rows, and their `labels` are indices into `classes`.
    """
    signals = features(samples)
    feature_count = signals.shape[1]
    if saved:
        atoms = saved.atoms
        atom_classes = np.argmax(saved.W, axis=0)
        sparsity = keys.sparsity or saved.sparsity
    else:
        default_sparsity = _default_sparsity(feature_count)
        atom_classes = _assign_atoms(np.bincount(labels), keys.atoms)
        class_sparsity = keys.sparsity or default_sparsity
        atoms = _learn_class_atoms(signals, labels, atom_classes, class_sparsity, rng)
        sparsity = keys.sparsity or min(default_sparsity, len(atoms))
    require_enough_atoms(sparsity, len(atoms))

    codes = Omp(0.0, sparsity)(signals, atoms)
    alpha = weights["alpha"]
    ridge = weights["tau"] / alpha
    one_hot = np.eye(len(classes))[labels]
    signal_parts = [signals]
    atom_parts = [atoms]
    if case == "c":
        Q = one_hot[:, atom_classes]  # marks the atoms of each sample's class
        signal_parts.append(math.sqrt(weights["beta"]) * Q)
        atom_parts.append(math.sqrt(weights["beta"]) * _fit_ridge(codes, Q, ridge))
    Wt = saved.W.T if saved else _fit_ridge(codes, one_hot, ridge)
    stacked = np.hstack([*signal_parts, math.sqrt(alpha) * one_hot])
    start = np.hstack([*atom_parts, math.sqrt(alpha) * Wt])

    # An L0 weight replaces the budget in training, unless problem.sparsity is also given.
    budget = None if keys.lam and not keys.sparsity else sparsity
    penalty = Sparsity(keys.lam, budget=budget)
    if case == "d":
        problem = DictionaryModel(
            stacked, penalty, mu=weights["mu"], labels=len(classes), ridge=ridge
        )
    else:
        problem = DictionaryModel(stacked, penalty)
        start = start / np.linalg.norm(start, axis=1, keepdims=True)
    return StackedModel(problem, start, features, feature_count, classes, sparsity, alpha)


def _default_sparsity(feature_count: int) -> int:
    sparsity = max(feature_count // 16, MIN_DEFAULT_SPARSITY)
    return min(sparsity, MAX_DEFAULT_SPARSITY, math.ceil(feature_count / 2))


def _assign_atoms(class_sizes: Array, atom_count: int | None) -> Array:
    """Return the class of each atom. A given number of atoms is divided evenly."""
    class_count = len(class_sizes)
    if atom_count is None:
        return np.repeat(np.arange(class_count), np.minimum(class_sizes, DEFAULT_ATOMS_PER_CLASS))
    if atom_count < class_count:
        raise InputError(
            f"problem.atoms={atom_count} is below the number of classes, {class_count}."
        )
    numbers = atom_count * (3 * atom_count + 4 * int(class_sizes.sum()))
    require_memory_for_floats(numbers, "The model", "problem.atoms")
    return np.arange(atom_count) * class_count // atom_count


def _learn_class_atoms(
    signals: Array, labels: Array, atom_classes: Array, sparsity: int, rng: np.random.Generator
) -> Array:
    """Run K-SVD on each class separately, and return all the atoms."""
    learned = []
    for label, atom_count in enumerate(np.bincount(atom_classes).tolist()):
        members = signals[labels == label]
        atoms = solvers.random_atoms(members, atom_count, rng)
        learned.append(solvers.run_ksvd(members, atoms, Omp(0.0, sparsity), INITIAL_KSVD_PASSES))
    return np.vstack(learned)


def _fit_ridge(codes: csr_array, targets: Array, ridge: float) -> Array:
    """Return the coefficients of a ridge regression of the targets on the codes."""
    gram = (codes.T @ codes).toarray()
    shift = max(ridge, 1e-12 * float(gram.diagonal().max()))
    return np.linalg.solve(gram + shift * np.eye(len(gram)), codes.T @ targets)
