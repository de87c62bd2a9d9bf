"""The linear model of one group of patches, as a kernel over all the groups of a tile.

A group's k patches are the rows of X in the pilot and of Z in the noisy image, each less its mean
row. With Σ the noise's covariance within a patch, W = (XᵀX + kΣ)⁻¹. There are two estimates:

- across pixels, Z·W·XᵀX, the Wiener filter of NL-Bayes (Lebrun, Buades and Morel, 2013);
- across patches, X·W·Xᵀ·Z, the ridge regression of NL-Ridge (Herbreteau and Kervrann, 2022).

With R = Z − X, they are X + R − Z·W·kΣ and X + X·W·(XᵀR − kΣ). Only what is added to X is computed
and summed. That is of the size of the noise, so the pilot's contrast adds no rounding to it.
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
    """Return, at each pixel, the sum of what the fits add to the pilot, and how many there are.

    The noisy image is `pilot` + `noise`. They have shape (height, width, bands), with `WIDTH`
    columns of padding, and a patch is flattened in that order. A group's Σ is `covariance` times
    the mean of `level` at its patches' centres.
    """
    (_, width, bands), k, n = pilot.shape, corners.shape[1], len(covariance)
    padded, dtype = -(-n // WIDTH) * WIDTH, pilot.dtype
    total, uses = np.zeros_like(pilot), np.zeros(level.shape, np.float32)
    x, r, change = [_aligned(k, padded, pilot) for _ in range(3)]
    system, target, sigma = [_aligned(padded, padded, pilot) for _ in range(3)]
    sigma[:n, :n] = covariance
    starts, mean = np.empty(k, np.int64), np.empty(padded, dtype)
    in_patch = (np.arange(padded) < n).astype(dtype)
    in_line = (np.arange(size * bands + WIDTH) < size * bands).astype(dtype)
    shape = size, size * bands, width * bands
    for group in range(len(corners)):
        scale = 0.0
        for i in range(k):
            top, left = corners[group, i, 0], corners[group, i, 1]
            starts[i] = (top * width + left) * bands
            scale += level[top + size // 2, left + size // 2]
            uses[top, left] += 1
        _gather(pilot, starts, shape, x)
        _gather(noise, starts, shape, r)
        _centre(x, in_patch, mean)
        _centre(r, in_patch, mean)
        np.dot(x.T, x, system)
        if across_patches:
            np.dot(x.T, r, target)
        for place in range(0, n * padded, WIDTH):
            part = load(sigma, place) * scale
            store(system, place, load(system, place) + part)
            store(target, place, (load(target, place) if across_patches else zeros(x)) - part)
        _solve(system, target, n)
        if not across_patches:
            for place in range(0, k * padded, WIDTH):
                store(x, place, load(x, place) + load(r, place))
        np.dot(x, target, change)
        for i in range(k):
            for t in range(0, padded, WIDTH):
                place = i * padded + t
                more = load(mean, t) if across_patches else load(mean, t) + load(r, place)
                store(change, place, load(change, place) + more)
        _scatter(change, starts, shape, in_line, total)
    return total, _cover(uses, size)


@compiled
def _cover(uses: Array, size: int) -> Array:
    """Turn the number of patches with each corner into the number that cover each pixel."""
    across, cover = np.zeros_like(uses), np.zeros_like(uses)
    height, width = uses.shape
    for y in range(height - size + 1):
        for offset in range(size):
            for x in range(width - size + 1):
                across[y, np.uint64(x + offset)] += uses[y, x]
        for offset in range(size):
            add_row(cover, y + offset, 1, across, y)
    return cover


@compiled
def _aligned(rows: int, columns: int, like: Array) -> Array:
    """Return zeros that start on a cache line, so that no vector of a row straddles two. A vector
    may run past their end."""
    room = np.zeros(rows * columns + 2 * WIDTH, like.dtype)
    skip = np.int64(-np.int64(room.ctypes.data) % 64 // room.itemsize)
    return room[skip : skip + rows * columns].reshape(rows, columns)


@compiled
def _gather(image: Array, starts: Array, shape: tuple[int, int, int], rows: Array) -> None:
    """Copy patches into rows. What a vector brings beyond its line, the next one overwrites."""
    lines, length, stride = shape
    for i in range(len(starts)):
        for line in range(lines):
            source, place = starts[i] + line * stride, i * rows.shape[1] + line * length
            store(rows, place, load(image, source))
            for t in range(WIDTH, length, WIDTH):
                store(rows, place + t, load(image, source + t))


@compiled
def _scatter(
    rows: Array, starts: Array, shape: tuple[int, int, int], in_line: Array, total: Array
) -> None:
    lines, length, stride = shape
    for t in range(0, length, WIDTH):
        keep = load(in_line, t)
        for i in range(len(starts)):
            for line in range(lines):
                place, source = starts[i] + line * stride + t, i * rows.shape[1] + line * length + t
                store(total, place, load(total, place) + load(rows, source) * keep)


@compiled
def _centre(rows: Array, in_patch: Array, mean: Array) -> None:
    """Take the mean row from each row, and clear the padding. Equal rows become exactly zero."""
    count, padded = rows.shape
    for t in range(0, padded, WIDTH):
        total, first, keep = zeros(rows), load(rows, t), load(in_patch, t)
        for i in range(count):
            total += load(rows, i * padded + t) - first
        total = first + total * (1 / count)
        store(mean, t, total)
        for i in range(count):
            store(rows, i * padded + t, (load(rows, i * padded + t) - total) * keep)


@compiled
def _solve(system: Array, target: Array, n: int) -> None:
    """Overwrite `target` with system⁻¹·target, by Cholesky's UᵀU on the first n rows.

    The diagonal is raised by what rounding could take from it, so that every pivot is positive.
    """
    padded, margin = system.shape[1], 0.0
    for i in range(n):
        margin += system[i, i]
    margin *= 4 * np.finfo(system.dtype).eps
    for i in range(n):
        system[i, i] += margin
        first = i // WIDTH * WIDTH
        _eliminate(system, i, first, system, i, padded, 0, i, 1.0)
        inverse = 1 / np.sqrt(max(system[i, i], margin))
        for place in range(i * padded + first, (i + 1) * padded, WIDTH):
            store(system, place, load(system, place) * inverse)
        system[i, i] = inverse
    for i in range(n):
        _eliminate(target, i, 0, system, i, padded, 0, i, system[i, i])
    for i in range(n - 1, -1, -1):
        _eliminate(target, i, 0, system, i * padded, 1, i + 1, n, system[i, i])


@compiled
def _eliminate(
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
    """Do rows[i] ← scale·(rows[i] − Σⱼ fⱼ·rows[j]) from column `first` on, for low ≤ j < high,
    where fⱼ = factors.flat[offset + j·stride]."""
    padded, flat = rows.shape[1], factors.reshape(-1)
    for t in range(first, padded, 3 * WIDTH):
        # Three sums hide the time that each addition takes. Past the row's end, the last repeats.
        u, v = min(t + WIDTH, padded - WIDTH), min(t + 2 * WIDTH, padded - WIDTH)
        a, b, c = load(rows, i * padded + t), load(rows, i * padded + u), load(rows, i * padded + v)
        for j in range(low, high):
            factor = flat[np.uint64(offset + j * stride)]
            a -= load(rows, j * padded + t) * factor
            b -= load(rows, j * padded + u) * factor
            c -= load(rows, j * padded + v) * factor
        store(rows, i * padded + t, a * scale)
        store(rows, i * padded + u, b * scale)
        store(rows, i * padded + v, c * scale)
