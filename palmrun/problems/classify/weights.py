"""Choosing the model's weights among candidates, on training samples alone."""

from collections.abc import Callable

from palmrun.problems.classify.settings import WEIGHTS, Classify

VALIDATION = 0.25  # the share of the training samples that is scored
UNUSED = {"b": ("beta", "mu"), "c": ("mu",), "d": ("beta",)}


def chosen(
    keys: Classify, case: str, accuracy: Callable[[dict[str, float]], float]
) -> dict[str, float]:
    """Return one value for each weight.

    From the first candidate of each, the weights are varied one at a time, and a change is kept if
    it raises the `accuracy`.
    """
    lists = {k: v if isinstance(v, list) else [v] for k, v in keys if k in WEIGHTS}
    best = {name: lists[name][0] for name in WEIGHTS}
    changes = [{k: v} for k in WEIGHTS if k not in UNUSED[case] for v in lists[k][1:]]
    highest = accuracy(best) if changes else 0.0
    for change in changes:
        if (score := accuracy(best | change)) > highest:
            best, highest = best | change, score
    return best
