"""Total variation (TV) deblurring by ADMM, which also estimates the intensity of clipped pixels.

The split variables are u = k∗z and v = ∇z.
"""

from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.compiler import compiled

# Tuned on the first of Levin et al.'s scenes and on simulated blurs.
WEIGHT_PER_VARIANCE = 12.0  # the weight of the total variation, relative to the noise variance
BLUR_PENALTY = 0.2  # ADMM's penalty parameter on u = k∗z
SHRINK_THRESHOLD = 0.1  # the penalty parameter on v = ∇z is set to give this soft threshold
RELAXATION = 1.7  # ADMM's over-relaxation
BORDER_GAP = 8  # pixels of margin beyond the PSF's side


def margin_for(psf: Array) -> int:
    """Return the margin that an open boundary needs under this PSF."""
    return max(psf.shape) + BORDER_GAP


def minimise_tv(
    plane: Array,
    start: Array,
    clipped: Array,
    psf: Array,
    grid: FourierGrid,
    weight: float,
    steps: int,
    progress: Callable[[int], None] = lambda step: None,
) -> tuple[Array, Array]:
    """Return the z that minimises ½‖k∗z − b‖² + weight·Σ|∇z|, and k∗z, both with the margin.

    Nothing is observed in the margin, and a `clipped` pixel is only a lower bound on k∗z.

    References
    ----------
    M. Almeida and M. Figueiredo, "Deconvolving images with unknown boundaries using the
    alternating direction method of multipliers", IEEE Transactions on Image Processing 22, 2013.
    """
    h = grid.blur_symbol(psf)
    gradient_penalty = weight / SHRINK_THRESHOLD
    inverse = 1 / (BLUR_PENALTY * np.abs(h) ** 2 + gradient_penalty * grid.laplacian_symbol())
    u_filter = BLUR_PENALTY * inverse * h.conj()
    v_filter = gradient_penalty * inverse
    z = grid.pad(start)
    blurred = grid.pad(plane)
    b = np.ascontiguousarray(plane, np.float32)
    is_clipped = np.ascontiguousarray(clipped)
    # Each split variable is stored with its multiplier added, which is all that a step needs.
    u = blurred.copy()
    v = np.array([np.roll(z, -1, axis) - z for axis in (0, 1)])
    corner = grid.padding[0][0], grid.padding[1][0]
    scratch = np.empty_like(z)
    for step in range(steps):
        progress(step)
        first = grid.fft(_update_u(u, blurred, b, is_clipped, corner, scratch))
        second = grid.fft(_update_v(v, z, scratch))
        _combine_spectra(first, u_filter, second, v_filter, h)
        blurred = grid.inverse_fft(second)
        z = grid.inverse_fft(first)
    return z, blurred


def tv_objective(plane: Array, clipped: Array, psf: Array, weight: float, steps: int) -> float:
    """Return the objective after this many steps, without the margin."""
    grid = FourierGrid(plane.shape, margin_for(psf))
    z, blurred = minimise_tv(plane, plane, clipped, psf, grid, weight, steps)
    z = z[grid.inside]
    misfit = np.sum((blurred[grid.inside] - plane) ** 2, where=~clipped)
    gradient_norms = np.hypot(np.diff(z, axis=0)[:, 1:], np.diff(z, axis=1)[1:])
    return float(misfit / 2 + weight * gradient_norms.sum())


@compiled
def _combine_spectra(
    first: Array, first_filter: Array, second: Array, second_filter: Array, h: Array
) -> None:
    """Overwrite `first` with the filtered sum, which is z's spectrum, and `second` with k∗z's."""
    for y in range(len(h)):
        for x in range(h.shape[1]):
            z = first_filter[y, x] * first[y, x] + second_filter[y, x] * second[y, x]
            first[y, x] = z
            second[y, x] = h[y, x] * z


@compiled
def _update_u(
    u: Array, blurred: Array, b: Array, clipped: Array, corner: tuple[int, int], out: Array
) -> Array:
    """Relax u towards k∗z, and return in `out` its reflection through the data term's prox."""
    relaxation = np.float32(RELAXATION)
    data_weight = np.float32(1 / (1 + BLUR_PENALTY))
    zero = np.float32(0)
    for y in range(len(u)):
        for x in range(u.shape[1]):  # this is all that the margin needs
            out[y, x] = u[y, x] + relaxation * (blurred[y, x] - u[y, x])
        i = y - corner[0]
        if 0 <= i < len(b):
            old = u[y, corner[1] :]
            new = out[y, corner[1] :]
            for j in range(b.shape[1]):
                gap = b[i, j] - old[j]
                new[j] -= relaxation * data_weight * (max(gap, zero) if clipped[i, j] else gap)
        for x in range(u.shape[1]):
            u[y, x] = out[y, x]
        if 0 <= i < len(b):
            new = out[y, corner[1] :]
            for j in range(b.shape[1]):
                gap = b[i, j] - new[j]
                new[j] += (data_weight + data_weight) * (max(gap, zero) if clipped[i, j] else gap)
    return out


@compiled
def _update_v(v: Array, z: Array, out: Array) -> Array:
    """Relax v towards ∇z, and return in `out` ∇ᵀ of its reflection through the prox of Σ|v|."""
    height, width = z.shape
    one = np.float32(1)
    relaxation = np.float32(RELAXATION)
    threshold = np.float32(SHRINK_THRESHOLD)
    # Separate row buffers hold the neighbours, so that each loop is simple enough to vectorise.
    vertical = np.zeros_like(z[0])
    horizontal = np.zeros_like(z[0])
    vertical_above = np.zeros_like(z[0])
    for y in range(height):
        here = z[y]
        below = z[(y + 1) % height]
        right = z[y, 1:]
        v_vertical = v[0, y]
        v_horizontal = v[1, y]
        for x in range(width - 1):
            horizontal[x] = right[x] - here[x]
        horizontal[-1] = here[0] - here[-1]
        for x in range(width):
            vertical[x] = below[x] - here[x]
        for x in range(width):
            a = v_vertical[x]
            b = v_horizontal[x]
            shrinkage = one - threshold / max(np.sqrt(a * a + b * b), threshold)
            a = a + relaxation * (vertical[x] - shrinkage * a)
            v_vertical[x] = a
            b = b + relaxation * (horizontal[x] - shrinkage * b)
            v_horizontal[x] = b
            reflection = one - (threshold + threshold) / max(np.sqrt(a * a + b * b), threshold)
            vertical[x] = reflection * a
            horizontal[x] = reflection * b
        row = out[y]
        shifted_row = out[y, 1:]
        for x in range(width):
            row[x] = vertical_above[x] - vertical[x] - horizontal[x]
        for x in range(width - 1):
            shifted_row[x] += horizontal[x]
        row[0] += horizontal[-1]
        vertical_above, vertical = vertical, vertical_above
    for x in range(width):
        out[0, x] += vertical_above[x]
    return out
