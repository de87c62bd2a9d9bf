"""Compiled least-squares updates of a factor's rows, which are independent of each other."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.simd import WIDTH, load, store, zeros

TILE_ROWS = 64  # rows that a coordinate sweep updates together
PANEL_ROWS = 128  # rows in one product with the Gram matrix, few enough to stay in the cache
SWEEP_TOLERANCE = 0.01  # sweeps stop once the squared change is this fraction of the first sweep's


@compiled
def take_gradient_step(x: Array, cross: Array, gram: Array, step: float, out: Array) -> None:
    """Write P₊(x − step·(x·gram − cross)) to `out` (Bolte et al., eq. 4.3)."""
    for first in range(0, len(x), PANEL_ROWS):
        rows = slice(first, first + PANEL_ROWS)
        np.dot(x[rows], gram, out[rows])
        old = x[rows].ravel()
        target = cross[rows].ravel()
        new = out[rows].ravel()
        for i in range(len(old)):
            new[i] = max(old[i] - step * (new[i] - target[i]), x.dtype.type(0))


@compiled
def measure_gradient_step(x: Array, cross: Array, gram: Array, step: float, scales: Array) -> float:
    """Return the squared length of a projected gradient step.

    The columns of `x` are first multiplied by scales[0], and those of `cross` by scales[1].
    """
    total = 0.0
    rank = x.shape[1]
    x_scales = np.empty((PANEL_ROWS, rank), x.dtype)
    cross_scales = np.empty((PANEL_ROWS, rank), x.dtype)
    x_scales[:] = scales[0]
    cross_scales[:] = scales[1]
    scaled = np.empty_like(x_scales)
    product = np.empty_like(x_scales)
    flat_x_scales = x_scales.ravel()
    flat_cross_scales = cross_scales.ravel()
    flat_scaled = scaled.ravel()
    flat_product = product.ravel()
    for first in range(0, len(x), PANEL_ROWS):
        panel = x[first : first + PANEL_ROWS].ravel()
        target = cross[first : first + PANEL_ROWS].ravel()
        for i in range(len(panel)):
            flat_scaled[i] = panel[i] * flat_x_scales[i]
        np.dot(scaled[: len(panel) // rank], gram, product[: len(panel) // rank])
        for i in range(len(panel)):
            gradient = flat_product[i] - target[i] * flat_cross_scales[i]
            total += np.float64(min(step * gradient, flat_scaled[i])) ** 2
    return total


@compiled
def sweep_columns(x: Array, cross: Array, gram: Array, max_sweeps: int, out: Array) -> None:
    """Minimise exactly over each column in turn, up to `max_sweeps` times, and write to `out`.

    Each tile of rows is transposed so that the loops vectorise, and has its own stopping test.
    A column that is zero in another factor has no effect on the fit, and is left unchanged.
    """
    count, rank = x.shape
    padded_rank = (rank + 3) // 4 * 4
    weights = np.zeros((rank, padded_rank), x.dtype)
    scales = np.zeros(rank, x.dtype)
    for k in range(rank):
        if gram[k, k] > np.finfo(x.dtype).tiny:
            scales[k] = 1 / gram[k, k]
            for j in range(rank):
                weights[k, j] = 0 if j == k else gram[k, j] * scales[k]
    tile = np.zeros((padded_rank, TILE_ROWS), x.dtype)
    targets = np.zeros((rank, TILE_ROWS), x.dtype)
    column = np.empty(TILE_ROWS, x.dtype)
    for first in range(0, count, TILE_ROWS):
        height = min(TILE_ROWS, count - first)
        if height < TILE_ROWS:
            tile[:] = 0
            targets[:] = 0
        for i in range(height):
            for k in range(rank):
                tile[k, i] = x[first + i, k]
                targets[k, i] = cross[first + i, k] * scales[k]
        first_change = _sweep_tile(tile, targets, weights, gram, column)
        for _ in range(max_sweeps - 1):
            if _sweep_tile(tile, targets, weights, gram, column) <= SWEEP_TOLERANCE * first_change:
                break
        for i in range(height):
            for k in range(rank):
                out[first + i, k] = tile[k, i]


@compiled
def _sweep_tile(tile: Array, targets: Array, weights: Array, gram: Array, column: Array) -> float:
    """Do one sweep and return its squared change, weighted by the Gram matrix's diagonal."""
    total = 0.0
    zero = tile.dtype.type(0)
    for k in range(len(targets)):
        if gram[k, k] <= np.finfo(tile.dtype).tiny:
            continue
        for i in range(TILE_ROWS):
            column[i] = targets[k, i]
        for group in range(len(tile) // 4):  # unrolled by four, so `column` is stored less often
            j = 4 * group
            a, b, c, d = weights[k, j], weights[k, j + 1], weights[k, j + 2], weights[k, j + 3]
            for i in range(TILE_ROWS):
                column[i] -= (
                    a * tile[j, i] + b * tile[j + 1, i] + c * tile[j + 2, i] + d * tile[j + 3, i]
                )
        change = zero
        for i in range(TILE_ROWS):
            value = max(column[i], zero)
            change += (value - tile[k, i]) ** 2
            tile[k, i] = value
        total += np.float64(change) * gram[k, k]
    return total


@compiled
def extrapolate(new: Array, old: Array, weight: float, out: Array) -> None:
    """Write P₊(new + weight·(new − old)) to `out`."""
    new = new.ravel()
    old = old.ravel()
    out = out.ravel()
    for i in range(len(new)):
        out[i] = max(new[i] + weight * (new[i] - old[i]), new.dtype.type(0))


@compiled
def extrapolate_positive(new: Array, old: Array, weight: float) -> Array:
    """Return max(new + weight·(new − old), new/2), which keeps every positive entry positive."""
    out = np.empty_like(new)
    for i in range(len(new)):
        for k in range(new.shape[1]):
            out[i, k] = max(new[i, k] + weight * (new[i, k] - old[i, k]), new[i, k] / 2)
    return out


def compute_gram(x: Array) -> Array:
    """Return xᵀx. NumPy forms one triangle only, which halves the time when the rank is high."""
    return x.T @ x if x.shape[1] > 2 * WIDTH else _gram_by_panels(x)


@compiled
def _gram_by_panels(x: Array) -> Array:
    gram = np.zeros((x.shape[1], x.shape[1]), x.dtype)
    panel_gram = np.zeros_like(gram)
    for first in range(0, len(x), PANEL_ROWS):
        panel = np.ascontiguousarray(x[first : first + PANEL_ROWS])
        if x.shape[1] >= WIDTH:
            _narrow_gram(panel, panel_gram)
        else:
            np.dot(panel.T, panel, panel_gram)
        gram += panel_gram
    for k in range(len(gram)):
        for j in range(k):
            gram[j, k] = gram[k, j]
    return gram


@compiled
def _narrow_gram(x: Array, out: Array) -> None:
    """Write the lower triangle of xᵀx, three rows at a time. BLAS would spend longer packing x."""
    rank = x.shape[1]
    for first in range(0, rank, WIDTH):
        offset = min(first, rank - WIDTH)
        for i in range(first, rank, 3):
            j = min(i + 1, rank - 1)
            k = min(i + 2, rank - 1)
            sum_i = sum_j = sum_k = zeros(x)
            for row in range(len(x)):
                vector = load(x, row * rank + offset)
                sum_i += vector * x[row, np.uint64(i)]
                sum_j += vector * x[row, np.uint64(j)]
                sum_k += vector * x[row, np.uint64(k)]
            store(out, i * rank + offset, sum_i)
            store(out, j * rank + offset, sum_j)
            store(out, k * rank + offset, sum_k)


@compiled
def measure(x: Array, old: Array, cross: Array) -> tuple[float, float]:
    """Return ⟨x, cross⟩ and ‖x − old‖², in float64."""
    new = x.ravel()
    before = old.ravel()
    target = cross.ravel()
    overlap = squared_step = 0.0
    for i in range(len(new)):
        overlap += np.float64(new[i]) * target[i]
        squared_step += np.float64(new[i] - before[i]) ** 2
    return overlap, squared_step


@compiled
def perron_root(gram: Array) -> float:
    """Return a nonnegative Gram matrix's largest eigenvalue, or −1 if it is not found quickly.

    For v > 0 it lies between the Rayleigh quotient and max (Gv)ᵢ/vᵢ, so the power method certifies
    its result. That takes a few microseconds, whereas LAPACK takes a tenth of a PALM iteration.
    """
    v = np.ones(len(gram))
    product = np.empty(len(gram))
    for _ in range(60):
        upper = quadratic_form = squared_norm = 0.0
        for i in range(len(gram)):
            total = 0.0
            for j in range(len(gram)):
                total += gram[i, j] * v[j]
            product[i] = total
            upper = max(upper, total / v[i])
            quadratic_form += total * v[i]
            squared_norm += v[i] * v[i]
        if upper * squared_norm <= (1 + 1e-14) * quadratic_form:
            return upper
        for i in range(len(gram)):
            v[i] = max(product[i] / upper, 1e-100)
    return -1.0
