"""A distinct colour, dash and marker for each method, so that a figure also reads in grey."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
from matplotlib.colors import to_hex

from palmrun.plots.colours import ALGORITHM_COLOURS
from palmrun.plots.figures import SPARE

# After the spare colours: Okabe and Ito's and Paul Tol's, which colour-blind readers tell apart.
MORE_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#E69F00", "#000000", "#56B4E9", "#AA4499", "#999933"),
    *("#332288", "#882255", "#44AA99", "#661100", "#CC79A7"),
)
PATTERNS = (
    *((), (5, 2), (1, 1.2), (6, 1.5, 1, 1.5), (2.5, 1.5), (5, 1.2, 1, 1.2, 1, 1.2), (10, 2)),
    *((1, 3), (9, 1.5, 3, 1.5), (3, 4), (1, 1, 1, 3.5), (4, 1, 4, 4)),
)
MARKERS = "os^Dv<>PXph*d"


def distinct_colours(names: Iterable[str]) -> dict[str, str]:
    """Give a built-in algorithm its own colour, unless that is taken, and any other a free one."""
    names = list(names)
    colours: dict[str, str] = {}
    for name in names:
        own = ALGORITHM_COLOURS.get(name)
        if own and own not in colours.values():
            colours[name] = own
    hues = (to_hex(matplotlib.colormaps["turbo"](k * 0.618034 % 1)) for k in itertools.count(1))
    free = (c for c in itertools.chain(SPARE, MORE_COLOURS, hues) if c not in colours.values())
    for name in names:
        if name not in colours:
            colours[name] = next(free) if len(colours) < 200 else SPARE[1]
    return {name: colours[name] for name in names}


def method_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return the properties of each method's line."""
    return {
        name: {
            "color": colour,
            "linestyle": (0, _pattern(place)) if place else "-",
            "marker": MARKERS[place % len(MARKERS)],
        }
        for place, (name, colour) in enumerate(distinct_colours(names).items())
    }


def _pattern(place: int) -> tuple[float, ...]:
    """Past the listed patterns, they come round again with longer strokes."""
    turn, index = divmod(place - 1, len(PATTERNS) - 1)
    return tuple(length * (1 + turn / 2) for length in PATTERNS[index + 1])
