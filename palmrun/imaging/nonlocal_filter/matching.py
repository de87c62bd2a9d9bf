"""Block matching: the search for the patches that are most similar to a reference patch."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.simd import WIDTH, load, store, zeros

WINDOW = 2 * WIDTH  # the search covers WINDOW² positions around the reference
POSITION_MASK = WINDOW**2 - 1  # the low bits of a sort key, which hold the position in the window


@compiled
def nearest_patches(
    guide: Array, grid: tuple[int, int], tops: Array, lefts: Array, size: int, count: int
) -> Array:
    """Return the `count` patches nearest to each reference patch, which is always among them.

    The references' corners are all pairs from `tops` and `lefts`, and `grid` is the result of
    `patch_grid`. `guide` holds float32 planes, padded on the right by `WINDOW`. The result holds
    corners, in shape (references, count, 2). Distances are compared to four significant digits.
    """
    window_height = min(WINDOW, grid[0])
    window_width = min(WINDOW, grid[1])
    corners = np.empty((len(tops) * len(lefts), count, 2), np.int32)
    distances = np.empty(WINDOW**2, np.float32)
    chosen = np.empty(WINDOW**2, np.int32)
    keys = distances.view(np.int32)
    for group in range(len(corners)):
        top = tops[group // len(lefts)]
        left = lefts[group % len(lefts)]
        y = min(max(top - WINDOW // 2, 0), grid[0] - window_height)
        x = min(max(left - WINDOW // 2, 0), grid[1] - window_width)
        for row in range(0, window_height, 2):
            next_row = min(row + 1, window_height - 1)
            _write_distances(guide, top, left, y + row, y + next_row, x, size, distances, row)
        # Positive floats sort like their bit patterns. The position in the low bits breaks ties.
        for position in range(WINDOW**2):
            is_inside = (position < window_height * WINDOW) & (position % WINDOW < window_width)
            keys[position] = (
                (keys[position] & ~POSITION_MASK | position) if is_inside else 2**31 - 1
            )
        keys[(top - y) * WINDOW + left - x] = -1
        threshold = _find_threshold(keys, count)
        chosen_count = np.uint64(0)
        for position in range(WINDOW**2):
            chosen[chosen_count] = position
            chosen_count += np.uint64(keys[position] <= threshold)
        for i in range(count):
            corners[group, i, 0] = y + chosen[i] // WINDOW
            corners[group, i, 1] = x + chosen[i] % WINDOW
    return corners


@compiled
def _write_distances(
    guide: Array, top: int, left: int, y0: int, y1: int, x: int, size: int, out: Array, row: int
) -> None:
    """Write two rows of squared distances: to the patches from (y0, x) and from (y1, x) on."""
    bands, height, width = guide.shape
    a = b = c = d = zeros(out)  # two vectors of sums for each row
    for band in range(bands):
        for i in range(size):
            upper = (band * height + y0 + i) * width + x
            lower = (band * height + y1 + i) * width + x
            for j in range(size):
                value = guide[band, i + np.uint32(top), j + np.uint32(left)]
                p = load(guide, upper + j) - value
                q = load(guide, upper + j + WIDTH) - value
                r = load(guide, lower + j) - value
                s = load(guide, lower + j + WIDTH) - value
                a = a + p * p
                b = b + q * q
                c = c + r * r
                d = d + s * s
    store(out, row * WINDOW, a)
    store(out, row * WINDOW + WIDTH, b)
    store(out, (row + 1) * WINDOW, c)
    store(out, (row + 1) * WINDOW + WIDTH, d)


@compiled
def _find_threshold(keys: Array, count: int) -> int:
    """Return a number that exactly `count` of the distinct keys do not exceed, by bisection."""
    low = -1
    high = 2**31 - 2
    while True:
        middle = np.int32((low + high) // 2)
        below = np.int32(0)
        for position in range(WINDOW**2):
            below = np.int32(below + (keys[position] <= middle))
        if below == count or low >= high:
            return int(middle)
        if below < count:
            low = int(middle) + 1
        else:
            high = int(middle) - 1
