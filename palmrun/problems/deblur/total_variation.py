"""Deblurring under total variation, which also finds the light that clipping cut off."""

from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.compiler import compiled

WEIGHT = 12.0  # of the total variation, as a multiple of the noise's variance
ON_BLUR = 0.2  # ADMM's weight on u = k∗z
THRESHOLD = 0.1  # its weight on v = ∇z is such that it shrinks v by this much
RELAXATION = 1.7


def minimise(
    plane: Array,
    start: Array,
    clipped: Array,
    psf: Array,
    frame: FourierGrid,
    weight: float,
    steps: int,
    progress: Callable[[int], None] = lambda step: None,
) -> tuple[Array, Array]:
    """Return the z that minimises ½‖k∗z − b‖² + weight·Σ|∇z|, and k∗z, both with the margin.

    Nothing is observed in the margin, and a `clipped` pixel says only that k∗z is no lower.

    References
    ----------
    M. Almeida and M. Figueiredo, "Deconvolving images with unknown boundaries using the
    alternating direction method of multipliers", IEEE Transactions on Image Processing 22, 2013.
    """
    h, on_slopes = frame.symbol(psf), weight / THRESHOLD
    scale = 1 / (ON_BLUR * np.abs(h) ** 2 + on_slopes * frame.roughness())
    from_blur, from_slopes = ON_BLUR * scale * h.conj(), on_slopes * scale
    z, blurred = frame.padded(start), frame.padded(plane)
    b, is_clipped = np.ascontiguousarray(plane, np.float32), np.ascontiguousarray(clipped)
    # Each split variable is held with its multiplier added, which is all that a step needs.
    u, v = blurred.copy(), np.array([np.roll(z, -1, axis) - z for axis in (0, 1)])
    corner, work = (frame.pads[0][0], frame.pads[1][0]), np.empty_like(z)
    for step in range(steps):
        progress(step)
        spectrum = frame.forward(_fit(u, blurred, b, is_clipped, corner, work))
        _blend(spectrum, from_blur, other := frame.forward(_shrink(v, z, work)), from_slopes, h)
        blurred, z = frame.back(other), frame.back(spectrum)
    return z, blurred


def objective(plane: Array, clipped: Array, psf: Array, weight: float, steps: int) -> float:
    """Return the objective after so many steps, over the picture alone."""
    frame = FourierGrid(plane.shape, max(psf.shape) + 8)
    found = minimise(plane, plane, clipped, psf, frame, weight, steps)
    z, blurred = (each[frame.inside] for each in found)
    slopes = np.hypot(np.diff(z, axis=0)[:, 1:], np.diff(z, axis=1)[1:])
    return float(np.sum((blurred - plane) ** 2, where=~clipped) / 2 + weight * slopes.sum())


@compiled
def _blend(first: Array, on_first: Array, second: Array, on_second: Array, h: Array) -> None:
    """Overwrite the first spectrum with z's, their weighted sum, and the second with k∗z's."""
    for y in range(len(h)):
        for x in range(h.shape[1]):
            first[y, x] = z = on_first[y, x] * first[y, x] + on_second[y, x] * second[y, x]
            second[y, x] = h[y, x] * z


@compiled
def _fit(
    u: Array, blurred: Array, b: Array, clipped: Array, corner: tuple[int, int], out: Array
) -> Array:
    """Relax u towards k∗z, and return in `out` its reflection in the prox of the misfit."""
    relaxation, share, zero = np.float32(RELAXATION), np.float32(1 / (1 + ON_BLUR)), np.float32(0)
    for y in range(len(u)):
        for x in range(u.shape[1]):  # this is all that the margin needs
            out[y, x] = u[y, x] + relaxation * (blurred[y, x] - u[y, x])
        i = y - corner[0]
        if 0 <= i < len(b):
            old, new = u[y, corner[1] :], out[y, corner[1] :]
            for j in range(b.shape[1]):
                gap = b[i, j] - old[j]
                new[j] -= relaxation * share * (max(gap, zero) if clipped[i, j] else gap)
        for x in range(u.shape[1]):
            u[y, x] = out[y, x]
        if 0 <= i < len(b):
            new = out[y, corner[1] :]
            for j in range(b.shape[1]):
                gap = b[i, j] - new[j]
                new[j] += (share + share) * (max(gap, zero) if clipped[i, j] else gap)
    return out


@compiled
def _shrink(v: Array, z: Array, out: Array) -> Array:
    """Relax v towards ∇z, and return in `out` ∇ᵀ of its reflection in the prox of Σ|v|."""
    (height, width), one = z.shape, np.float32(1)
    relaxation, threshold = np.float32(RELAXATION), np.float32(THRESHOLD)
    # Rows of their own hold the neighbours, so that each loop is a simple one and is vectorised.
    down, across, above = np.zeros_like(z[0]), np.zeros_like(z[0]), np.zeros_like(z[0])
    for y in range(height):
        here, below, right, p, q = z[y], z[(y + 1) % height], z[y, 1:], v[0, y], v[1, y]
        for x in range(width - 1):
            across[x] = right[x] - here[x]
        across[-1] = here[0] - here[-1]
        for x in range(width):
            down[x] = below[x] - here[x]
        for x in range(width):
            a, b = p[x], q[x]
            kept = one - threshold / max(np.sqrt(a * a + b * b), threshold)
            p[x] = a = a + relaxation * (down[x] - kept * a)
            q[x] = b = b + relaxation * (across[x] - kept * b)
            mirrored = one - (threshold + threshold) / max(np.sqrt(a * a + b * b), threshold)
            down[x], across[x] = mirrored * a, mirrored * b
        row, shifted = out[y], out[y, 1:]
        for x in range(width):
            row[x] = above[x] - down[x] - across[x]
        for x in range(width - 1):
            shifted[x] += across[x]
        row[0] += across[-1]
        above, down = down, above
    for x in range(width):
        out[0, x] += above[x]
    return out
