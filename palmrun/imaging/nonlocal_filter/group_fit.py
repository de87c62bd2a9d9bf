"""The linear model of a group of patches, compiled to fit all the groups of a tile.

A group's k patches are the rows of X in the pilot and of Z in the noisy image, each minus its mean
row. With Σ the noise's covariance within a patch, W = (XᵀX + kΣ)⁻¹. There are two estimates:

- across pixels, Z·W·XᵀX, the Wiener filter of NL-Bayes (Lebrun, Buades and Morel, 2013);
- across patches, X·W·Xᵀ·Z, the ridge regression of NL-Ridge (Herbreteau and Kervrann, 2022).

With R = Z − X, they are X + R − Z·W·kΣ and X + X·W·(XᵀR − kΣ). Only what is added to X is computed
and summed. It is as small as the noise, so the pilot's contrast adds no rounding error to it.
"""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row
from palmrun.jit.simd import WIDTH, load, store, zeros


@compiled
def fit_groups(
    pilot: Array,
    noise: Array,
    level: Array,
    corners: Array,
    size: int,
    covariance: Array,
    across_patches: bool,
) -> tuple[Array, Array]:
    """Return, at each pixel, the sum of the fits' corrections to the pilot, and their number.

    The noisy image is `pilot` + `noise`. They have shape (height, width, bands), with `WIDTH`
    columns of padding, and a patch is flattened in that order. A group's Σ is `covariance` times
    the mean of `level` at its patches' centres.
    """
    _, width, bands = pilot.shape
    k = corners.shape[1]
    n = len(covariance)
    padded = -(-n // WIDTH) * WIDTH
    dtype = pilot.dtype
    total = np.zeros_like(pilot)
    corner_counts = np.zeros(level.shape, np.float32)
    x, r, change = [_aligned_zeros(k, padded, pilot) for _ in range(3)]
    system, target, sigma = [_aligned_zeros(padded, padded, pilot) for _ in range(3)]
    sigma[:n, :n] = covariance
    starts = np.empty(k, np.int64)
    mean = np.empty(padded, dtype)
    patch_mask = (np.arange(padded) < n).astype(dtype)
    line_mask = (np.arange(size * bands + WIDTH) < size * bands).astype(dtype)
    layout = size, size * bands, width * bands  # a patch's lines, their length and their stride
    for group in range(len(corners)):
        scale = 0.0
        for i in range(k):
            top = corners[group, i, 0]
            left = corners[group, i, 1]
            starts[i] = (top * width + left) * bands
            scale += level[top + size // 2, left + size // 2]
            corner_counts[top, left] += 1
        _gather_patches(pilot, starts, layout, x)
        _gather_patches(noise, starts, layout, r)
        _centre_rows(x, patch_mask, mean)
        _centre_rows(r, patch_mask, mean)
        np.dot(x.T, x, system)
        if across_patches:
            np.dot(x.T, r, target)
        for index in range(0, n * padded, WIDTH):
            noise_term = load(sigma, index) * scale
            store(system, index, load(system, index) + noise_term)
            store(target, index, (load(target, index) if across_patches else zeros(x)) - noise_term)
        _solve_cholesky(system, target, n)
        if not across_patches:
            for index in range(0, k * padded, WIDTH):
                store(x, index, load(x, index) + load(r, index))
        np.dot(x, target, change)
        for i in range(k):
            for t in range(0, padded, WIDTH):
                index = i * padded + t
                addend = load(mean, t) if across_patches else load(mean, t) + load(r, index)
                store(change, index, load(change, index) + addend)
        _scatter_patches(change, starts, layout, line_mask, total)
    return total, _count_coverage(corner_counts, size)


@compiled
def _count_coverage(corner_counts: Array, size: int) -> Array:
    """Convert the number of patches at each corner to the number that cover each pixel."""
    row_sums = np.zeros_like(corner_counts)
    cover = np.zeros_like(corner_counts)
    height, width = corner_counts.shape
    for y in range(height - size + 1):
        for offset in range(size):
            for x in range(width - size + 1):
                row_sums[y, np.uint64(x + offset)] += corner_counts[y, x]
        for offset in range(size):
            add_row(cover, y + offset, 1, row_sums, y)
    return cover


@compiled
def _aligned_zeros(rows: int, columns: int, like: Array) -> Array:
    """Return zeros that start on a cache line, so that no vector of a row straddles two.

    The buffer is padded, so a vector may extend past the end of the array.
    """
    buffer = np.zeros(rows * columns + 2 * WIDTH, like.dtype)
    skip = np.int64(-np.int64(buffer.ctypes.data) % 64 // buffer.itemsize)
    return buffer[skip : skip + rows * columns].reshape(rows, columns)


@compiled
def _gather_patches(image: Array, starts: Array, layout: tuple[int, int, int], rows: Array) -> None:
    """Copy patches into rows. The next line overwrites whatever a vector copies in excess."""
    lines, length, stride = layout
    for i in range(len(starts)):
        for line in range(lines):
            source = starts[i] + line * stride
            index = i * rows.shape[1] + line * length
            store(rows, index, load(image, source))
            for t in range(WIDTH, length, WIDTH):
                store(rows, index + t, load(image, source + t))


@compiled
def _scatter_patches(
    rows: Array, starts: Array, layout: tuple[int, int, int], line_mask: Array, total: Array
) -> None:
    """Add each row to `total` as a patch. `line_mask` masks out the excess of a vector."""
    lines, length, stride = layout
    for t in range(0, length, WIDTH):
        mask = load(line_mask, t)
        for i in range(len(starts)):
            for line in range(lines):
                index = starts[i] + line * stride + t
                source = i * rows.shape[1] + line * length + t
                store(total, index, load(total, index) + load(rows, source) * mask)


@compiled
def _centre_rows(rows: Array, patch_mask: Array, mean: Array) -> None:
    """Subtract the mean row, and clear the padding. Equal rows become exactly zero."""
    count, padded = rows.shape
    for t in range(0, padded, WIDTH):
        total = zeros(rows)
        first = load(rows, t)
        mask = load(patch_mask, t)
        for i in range(count):
            total += load(rows, i * padded + t) - first
        total = first + total * (1 / count)
        store(mean, t, total)
        for i in range(count):
            store(rows, i * padded + t, (load(rows, i * padded + t) - total) * mask)


@compiled
def _solve_cholesky(system: Array, target: Array, n: int) -> None:
    """Overwrite `target` with system⁻¹·target, by a Cholesky factorisation UᵀU of n rows.

    The diagonal is increased by a margin for rounding error, so that every pivot is positive.
    """
    padded = system.shape[1]
    margin = 0.0
    for i in range(n):
        margin += system[i, i]
    margin *= 4 * np.finfo(system.dtype).eps
    for i in range(n):
        system[i, i] += margin
        first = i // WIDTH * WIDTH
        _eliminate_row(system, i, first, system, i, padded, 0, i, 1.0)
        inverse = 1 / np.sqrt(max(system[i, i], margin))
        for index in range(i * padded + first, (i + 1) * padded, WIDTH):
            store(system, index, load(system, index) * inverse)
        system[i, i] = inverse
    for i in range(n):
        _eliminate_row(target, i, 0, system, i, padded, 0, i, system[i, i])
    for i in range(n - 1, -1, -1):
        _eliminate_row(target, i, 0, system, i * padded, 1, i + 1, n, system[i, i])


@compiled
def _eliminate_row(
    rows: Array,
    i: int,
    first: int,
    factors: Array,
    offset: int,
    stride: int,
    low: int,
    high: int,
    scale: float,
) -> None:
    """Set rows[i] ← scale·(rows[i] − Σⱼ fⱼ·rows[j]), from column `first` on.

    The sum is over low ≤ j < high, and fⱼ = factors.flat[offset + j·stride].
    """
    padded = rows.shape[1]
    flat = factors.reshape(-1)
    for t in range(first, padded, 3 * WIDTH):
        # Three accumulators hide the latency of addition. At the row's end the last vector repeats.
        u = min(t + WIDTH, padded - WIDTH)
        v = min(t + 2 * WIDTH, padded - WIDTH)
        a = load(rows, i * padded + t)
        b = load(rows, i * padded + u)
        c = load(rows, i * padded + v)
        for j in range(low, high):
            factor = flat[np.uint64(offset + j * stride)]
            a -= load(rows, j * padded + t) * factor
            b -= load(rows, j * padded + u) * factor
            c -= load(rows, j * padded + v) * factor
        store(rows, i * padded + t, a * scale)
        store(rows, i * padded + u, b * scale)
        store(rows, i * padded + v, c * scale)
