"""Points out the pictures of a folder or stack that were treated differently from the others."""

import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from palmrun.warning_codes import Code, CodedWarning

MAX_SIGMA_RATIO = 3  # a noise level that is further from the median is an exception
MIN_PICTURES_FOR_MEDIAN = 3
MAX_NAMED = 5


class Treatment(NamedTuple):
    """What was done to one picture."""

    label: str
    kind: str

    sigma: float
    """The noise level. For an integer type it is relative to the type's range."""


def point_out_exceptions(treatments: Sequence[Treatment]) -> list[str]:
    """Return a warning for each kind of treatment but the commonest, and for odd noise levels."""
    groups = defaultdict(list)
    for treatment in treatments:
        groups[treatment.kind].append(treatment)
    if not groups:
        return []
    usual, *unusual = sorted(groups.values(), key=len, reverse=True)
    others = usual[0].label if len(usual) == 1 else f"{len(usual)} other pictures"
    messages = [
        f"{list_labels([each.label for each in group])}: {group[0].kind}, unlike {others} "
        f"({usual[0].kind})"
        for group in unusual
    ]
    messages += _describe_odd_noise_levels(usual)
    return [CodedWarning(Code.ODD_PICTURE, message) for message in messages]


def _describe_odd_noise_levels(group: Sequence[Treatment]) -> Iterator[str]:
    median = statistics.median(each.sigma for each in group)
    if len(group) < MIN_PICTURES_FOR_MEDIAN or not median:
        return
    higher = [each.label for each in group if each.sigma > MAX_SIGMA_RATIO * median]
    lower = [each.label for each in group if each.sigma < median / MAX_SIGMA_RATIO]
    for labels, direction in (higher, "higher"), (lower, "lower"):
        if labels:
            yield (
                f"{list_labels(labels)}: the noise level is over {MAX_SIGMA_RATIO} times "
                f"{direction} than the median of the pictures"
            )


def list_labels(labels: Sequence[str]) -> str:
    """Join the first few labels, and count the rest."""
    listed = "; ".join(labels[:MAX_NAMED])
    remaining = len(labels) - MAX_NAMED
    return f"{listed} and {remaining} more" if remaining > 0 else listed
