"""Selects the model's weights from lists of candidates, using only the training samples."""

from collections.abc import Callable

from palmrun.problems.classify.settings import ClassifyKeys

WEIGHT_NAMES = ("alpha", "tau", "beta", "mu")
UNUSED_WEIGHTS = {"b": ("beta", "mu"), "c": ("mu",), "d": ("beta",)}  # by case
VALIDATION_FRACTION = 0.25  # of the training samples

SELECTION_ALGORITHMS = {"b": "ksvd", "c": "ksvd", "d": "alg3"}
"""The algorithm that scores the candidates of each case, so that all get the same weights."""


def select_weights(
    keys: ClassifyKeys, case: str, accuracy: Callable[[dict[str, float]], float]
) -> dict[str, float]:
    """Return one value for each weight.

    The search starts from the first candidate of each weight. It changes one weight at a time, and
    keeps a change if it raises the `accuracy`.
    """
    best = {}
    changes = []
    for name in WEIGHT_NAMES:
        value = getattr(keys, name)
        candidates = value if isinstance(value, list) else [value]
        best[name] = candidates[0]
        if name not in UNUSED_WEIGHTS[case]:
            changes += [{name: candidate} for candidate in candidates[1:]]
    if not changes:
        return best
    best_accuracy = accuracy(best)
    for change in changes:
        trial = best | change
        trial_accuracy = accuracy(trial)
        if trial_accuracy > best_accuracy:
            best = trial
            best_accuracy = trial_accuracy
    return best
