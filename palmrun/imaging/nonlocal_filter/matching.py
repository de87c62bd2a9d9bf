"""The search for the patches that are most like a given one."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.simd import WIDTH, load, store, zeros

WINDOW = 2 * WIDTH  # the search covers WINDOW² positions around the reference
PLACE_MASK = WINDOW**2 - 1


@compiled
def nearest_patches(
    guide: Array, grid: tuple[int, int], tops: Array, lefts: Array, size: int, count: int
) -> Array:
    """Return the `count` patches nearest to each reference patch, which is always among them.

    The references' corners are all pairs from `tops` and `lefts`, and `grid` says how many patches
    fit down and across. `guide` is float32 planes, padded on the right by `WINDOW`. The answer has
    shape (references, count, 2), and holds corners. Distances are compared to four digits.
    """
    high, wide = min(WINDOW, grid[0]), min(WINDOW, grid[1])
    corners = np.empty((len(tops) * len(lefts), count, 2), np.int32)
    distances, chosen = np.empty(WINDOW**2, np.float32), np.empty(WINDOW**2, np.int32)
    keys = distances.view(np.int32)
    for group in range(len(corners)):
        top, left = tops[group // len(lefts)], lefts[group % len(lefts)]
        y = min(max(top - WINDOW // 2, 0), grid[0] - high)
        x = min(max(left - WINDOW // 2, 0), grid[1] - wide)
        for row in range(0, high, 2):
            _measure(guide, top, left, y + row, y + min(row + 1, high - 1), x, size, distances, row)
        # The bits of a positive float sort as it does. With its place in the last ones, none tie.
        for place in range(WINDOW**2):
            is_inside = (place < high * WINDOW) & (place % WINDOW < wide)
            keys[place] = (keys[place] & ~PLACE_MASK | place) if is_inside else 2**31 - 1
        keys[(top - y) * WINDOW + left - x] = -1
        limit, found = _limit(keys, count), np.uint64(0)
        for place in range(WINDOW**2):
            chosen[found] = place
            found += np.uint64(keys[place] <= limit)
        for i in range(count):
            corners[group, i, 0] = y + chosen[i] // WINDOW
            corners[group, i, 1] = x + chosen[i] % WINDOW
    return corners


@compiled
def _measure(
    guide: Array, top: int, left: int, y0: int, y1: int, x: int, size: int, out: Array, row: int
) -> None:
    """Write two rows of squared distances: to the patches from (y0, x) and from (y1, x) on."""
    bands, height, width = guide.shape
    a = b = c = d = zeros(out)
    for band in range(bands):
        for i in range(size):
            upper, lower = (
                (band * height + y0 + i) * width + x,
                (band * height + y1 + i) * width + x,
            )
            for j in range(size):
                value = guide[band, i + np.uint32(top), j + np.uint32(left)]
                p, q = load(guide, upper + j) - value, load(guide, upper + j + WIDTH) - value
                r, s = load(guide, lower + j) - value, load(guide, lower + j + WIDTH) - value
                a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
    store(out, row * WINDOW, a)
    store(out, row * WINDOW + WIDTH, b)
    store(out, (row + 1) * WINDOW, c)
    store(out, (row + 1) * WINDOW + WIDTH, d)


@compiled
def _limit(keys: Array, count: int) -> int:
    """Return a number that exactly `count` of the distinct keys do not exceed, by bisection."""
    low, high = -1, 2**31 - 2
    while True:
        middle, below = np.int32((low + high) // 2), np.int32(0)
        for place in range(WINDOW**2):
            below = np.int32(below + (keys[place] <= middle))
        if below == count or low >= high:
            return int(middle)
        low, high = (int(middle) + 1, high) if below < count else (low, int(middle) - 1)
