"""A distinct colour, dash and marker for each method, so that figures also work in greyscale."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
from matplotlib.colors import to_hex

from palmrun.plots.colours import ALGORITHM_COLOURS, FALLBACK_COLOURS

# Used after the spare colours. From Okabe and Ito's and Paul Tol's colour-blind-safe palettes.
EXTRA_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#E69F00", "#000000", "#56B4E9", "#AA4499", "#999933"),
    *("#332288", "#882255", "#44AA99", "#661100", "#CC79A7"),
)
DASH_PATTERNS = (
    *((), (5, 2), (1, 1.2), (6, 1.5, 1, 1.5), (2.5, 1.5), (5, 1.2, 1, 1.2, 1, 1.2), (10, 2)),
    *((1, 3), (9, 1.5, 3, 1.5), (3, 4), (1, 1, 1, 3.5), (4, 1, 4, 4)),
)
MARKERS = "os^Dv<>PXph*d"
MAX_DISTINCT_COLOURS = 200  # the colour map is finite, so the search for a free colour must end
GOLDEN_RATIO_STEP = 0.618034  # spreads successive samples evenly over the colour map


def assign_colours(names: Iterable[str]) -> dict[str, str]:
    """Give each built-in algorithm its usual colour if that is free, and the rest unused ones."""
    names = list(names)
    colours: dict[str, str] = {}
    for name in names:
        preferred = ALGORITHM_COLOURS.get(name)
        if preferred and preferred not in colours.values():
            colours[name] = preferred
    positions = (k * GOLDEN_RATIO_STEP % 1 for k in itertools.count(1))
    sampled = (to_hex(matplotlib.colormaps["turbo"](position)) for position in positions)
    candidates = itertools.chain(FALLBACK_COLOURS, EXTRA_COLOURS, sampled)
    unused = (colour for colour in candidates if colour not in colours.values())
    for name in names:
        if name not in colours:
            colours[name] = (
                next(unused) if len(colours) < MAX_DISTINCT_COLOURS else FALLBACK_COLOURS[1]
            )
    return {name: colours[name] for name in names}


def assign_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return the Matplotlib line properties of each method."""
    return {
        name: {
            "color": colour,
            "linestyle": (0, _dash_pattern(index)) if index else "-",
            "marker": MARKERS[index % len(MARKERS)],
        }
        for index, (name, colour) in enumerate(assign_colours(names).items())
    }


def _dash_pattern(index: int) -> tuple[float, ...]:
    """Return a dash pattern. Once the list is exhausted, it repeats with longer dashes."""
    repetition, offset = divmod(index - 1, len(DASH_PATTERNS) - 1)
    return tuple(length * (1 + repetition / 2) for length in DASH_PATTERNS[offset + 1])
