"""Compiled steps on some rows of one factor. Rows are independent, given the Gram matrix."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.simd import WIDTH, load, store, zeros

TILE = 64  # rows in a coordinate sweep
PANEL = 128  # rows in a product with the Gram matrix, which then stay in the cache
SETTLED = 0.01  # inner sweeps end once the squared change is this share of the first sweep's


@compiled
def gradient_step(x: Array, cross: Array, gram: Array, step: float, out: Array) -> None:
    """Write P₊(x − step·(x·gram − cross)) to `out` (Bolte et al., eq. 4.3)."""
    for first in range(0, len(x), PANEL):
        rows = slice(first, first + PANEL)
        np.dot(x[rows], gram, out[rows])
        old = x[rows].ravel()
        goal = cross[rows].ravel()
        new = out[rows].ravel()
        for i in range(len(old)):
            new[i] = max(old[i] - step * (new[i] - goal[i]), x.dtype.type(0))


@compiled
def squared_step(x: Array, cross: Array, gram: Array, step: float, units: Array) -> float:
    """Return the squared length of a `gradient_step`, once the columns of x and of `cross` have
    been multiplied by the two rows of `units`."""
    total, rank = 0.0, x.shape[1]
    own, other = np.empty((PANEL, rank), x.dtype), np.empty((PANEL, rank), x.dtype)
    own[:], other[:] = units[0], units[1]
    scaled, product = np.empty_like(own), np.empty_like(own)
    a, b, old, slope = own.ravel(), other.ravel(), scaled.ravel(), product.ravel()
    for first in range(0, len(x), PANEL):
        given, goal = x[first : first + PANEL].ravel(), cross[first : first + PANEL].ravel()
        for i in range(len(given)):
            old[i] = given[i] * a[i]
        np.dot(scaled[: len(given) // rank], gram, product[: len(given) // rank])
        for i in range(len(given)):
            total += np.float64(min(step * (slope[i] - goal[i] * b[i]), old[i])) ** 2
    return total


@compiled
def coordinate_sweeps(x: Array, cross: Array, gram: Array, most: int, out: Array) -> None:
    """Minimise exactly over each column in turn, up to `most` times, and write the rows to `out`.

    A tile is transposed so that the work runs along its rows in vector registers, and stops on its
    own once it has settled. A column whose partner is zero has no effect on the fit, and stays.
    """
    count, rank = x.shape
    padded = (rank + 3) // 4 * 4
    weights, scales = np.zeros((rank, padded), x.dtype), np.zeros(rank, x.dtype)
    for k in range(rank):
        if gram[k, k] > np.finfo(x.dtype).tiny:
            scales[k] = 1 / gram[k, k]
            for j in range(rank):
                weights[k, j] = 0 if j == k else gram[k, j] * scales[k]
    tile, goals = np.zeros((padded, TILE), x.dtype), np.zeros((rank, TILE), x.dtype)
    line = np.empty(TILE, x.dtype)
    for first in range(0, count, TILE):
        height = min(TILE, count - first)
        if height < TILE:
            tile[:], goals[:] = 0, 0
        for i in range(height):
            for k in range(rank):
                tile[k, i], goals[k, i] = x[first + i, k], cross[first + i, k] * scales[k]
        opening = _sweep_tile(tile, goals, weights, gram, line)
        for _ in range(most - 1):
            if _sweep_tile(tile, goals, weights, gram, line) <= SETTLED * opening:
                break
        for i in range(height):
            for k in range(rank):
                out[first + i, k] = tile[k, i]


@compiled
def _sweep_tile(tile: Array, goals: Array, weights: Array, gram: Array, line: Array) -> float:
    """Do one sweep and return its squared change, weighted as the objective weighs it."""
    total, zero = 0.0, tile.dtype.type(0)
    for k in range(len(goals)):
        if gram[k, k] <= np.finfo(tile.dtype).tiny:
            continue
        for i in range(TILE):
            line[i] = goals[k, i]
        for quarter in range(len(tile) // 4):  # four columns a pass: `line` is stored less often
            j = 4 * quarter
            a, b, c, d = weights[k, j], weights[k, j + 1], weights[k, j + 2], weights[k, j + 3]
            for i in range(TILE):
                line[i] -= (
                    a * tile[j, i] + b * tile[j + 1, i] + c * tile[j + 2, i] + d * tile[j + 3, i]
                )
        change = zero
        for i in range(TILE):
            value = max(line[i], zero)
            change += (value - tile[k, i]) ** 2
            tile[k, i] = value
        total += np.float64(change) * gram[k, k]
    return total


@compiled
def push(new: Array, old: Array, weight: float, out: Array) -> None:
    """Write P₊(new + weight·(new − old)) to `out`."""
    new, old, out = new.ravel(), old.ravel(), out.ravel()
    for i in range(len(new)):
        out[i] = max(new[i] + weight * (new[i] - old[i]), new.dtype.type(0))


def gram_of(x: Array) -> Array:
    """Return xᵀx. NumPy forms one triangle only, which halves the time when the rank is high."""
    return x.T @ x if x.shape[1] > 2 * WIDTH else _gram_by_panels(x)


@compiled
def _gram_by_panels(x: Array) -> Array:
    gram = np.zeros((x.shape[1], x.shape[1]), x.dtype)
    part = np.zeros_like(gram)
    for first in range(0, len(x), PANEL):
        panel = np.ascontiguousarray(x[first : first + PANEL])
        if x.shape[1] >= WIDTH:
            _narrow_gram(panel, part)
        else:
            np.dot(panel.T, panel, part)
        gram += part
    for k in range(len(gram)):
        for j in range(k):
            gram[j, k] = gram[k, j]
    return gram


@compiled
def _narrow_gram(x: Array, out: Array) -> None:
    """Write the lower triangle of xᵀx, three rows at a time. BLAS would spend longer packing x."""
    rank = x.shape[1]
    for first in range(0, rank, WIDTH):
        t = min(first, rank - WIDTH)
        for i in range(first, rank, 3):
            j, k = min(i + 1, rank - 1), min(i + 2, rank - 1)
            a = b = c = zeros(x)
            for row in range(len(x)):
                line = load(x, row * rank + t)
                a += line * x[row, np.uint64(i)]
                b += line * x[row, np.uint64(j)]
                c += line * x[row, np.uint64(k)]
            store(out, i * rank + t, a)
            store(out, j * rank + t, b)
            store(out, k * rank + t, c)


@compiled
def measure(x: Array, old: Array, cross: Array) -> tuple[float, float]:
    """Return in float64 ⟨x, cross⟩ and ‖x − old‖²."""
    new, before, goal = x.ravel(), old.ravel(), cross.ravel()
    overlap = moved = 0.0
    for i in range(len(new)):
        overlap += np.float64(new[i]) * goal[i]
        moved += np.float64(new[i] - before[i]) ** 2
    return overlap, moved


@compiled
def perron_root(gram: Array) -> float:
    """Return a nonnegative Gram matrix's largest eigenvalue, or −1 if it is not found quickly.

    For v > 0 it lies between the Rayleigh quotient and max (Gv)ᵢ/vᵢ, so the power method certifies
    its own answer. That takes a few microseconds, and LAPACK a tenth of a PALM iteration.
    """
    v, image = np.ones(len(gram)), np.empty(len(gram))
    for _ in range(60):
        upper = quotient = size = 0.0
        for i in range(len(gram)):
            total = 0.0
            for j in range(len(gram)):
                total += gram[i, j] * v[j]
            image[i] = total
            upper = max(upper, total / v[i])
            quotient += total * v[i]
            size += v[i] * v[i]
        if upper * size <= (1 + 1e-14) * quotient:
            return upper
        for i in range(len(gram)):
            v[i] = max(image[i] / upper, 1e-100)
    return -1.0
