"""Deblurring under total variation, which also finds the light that clipping cut off."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.compiled import kernel
from palmrun.problems.deblur.frame import Frame

ON_BLUR = 0.2  # ADMM's weight on u = k∗z
THRESHOLD = 0.1  # its weight on v = ∇z is such that it shrinks v by this much
RELAXATION = 1.7


def minimise(
    plane: Array, start: Array, clipped: Array, psf: Array, frame: Frame, weight: float, steps: int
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
    corner = frame.pads[0][0], frame.pads[1][0]
    for _ in range(steps):
        spectrum = from_blur * frame.forward(_fit(u, blurred, b, is_clipped, corner))
        spectrum += from_slopes * frame.forward(_shrink(v, z))
        blurred, z = frame.back(h * spectrum), frame.back(spectrum)
    return z, blurred


@kernel
def _fit(u: Array, blurred: Array, b: Array, clipped: Array, corner: tuple[int, int]) -> Array:
    """Relax u towards k∗z, and return its reflection in the prox of the misfit."""
    out = np.empty_like(u)
    for y in range(len(u)):
        for x in range(u.shape[1]):
            i, j, share = y - corner[0], x - corner[1], 0.0
            goal = old = u[y, x]
            if 0 <= i < len(b) and 0 <= j < b.shape[1]:
                goal, share = b[i, j], 1 / (1 + ON_BLUR)
            is_bound = share > 0 and clipped[i, j]
            pull = share * (max(goal - old, 0) if is_bound else goal - old)
            u[y, x] = new = old + RELAXATION * (blurred[y, x] - old - pull)
            out[y, x] = new + 2 * share * (max(goal - new, 0) if is_bound else goal - new)
    return out


@kernel
def _shrink(v: Array, z: Array) -> Array:
    """Relax v towards ∇z, and return ∇ᵀ of its reflection in the prox of the total variation."""
    (height, width), out = z.shape, np.zeros_like(z)
    for y in range(height):
        below = y + 1 if y + 1 < height else 0
        for x in range(width):
            right = x + 1 if x + 1 < width else 0
            p, q = v[0, y, x], v[1, y, x]
            kept = 1 - THRESHOLD / max(np.sqrt(p * p + q * q), THRESHOLD)
            v[0, y, x] = p = p + RELAXATION * (z[below, x] - z[y, x] - kept * p)
            v[1, y, x] = q = q + RELAXATION * (z[y, right] - z[y, x] - kept * q)
            mirrored = 1 - 2 * THRESHOLD / max(np.sqrt(p * p + q * q), THRESHOLD)
            out[y, x] -= mirrored * (p + q)
            out[below, x] += mirrored * p
            out[y, right] += mirrored * q
    return out
