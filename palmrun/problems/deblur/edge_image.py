"""The sharp image as a few strong edges, which is one block of `edge_fit`.

The image x minimises ‖k∗x − b‖² + λ·(‖∇x‖₀ + w·‖x − background‖₀), by half-quadratic splitting.
The second term suits text and night scenes, whose thin strokes have a plain background.

References
----------
L. Xu, S. Zheng and J. Jia, "Unnatural L0 sparse representation for natural image deblurring", CVPR
2013. J. Pan, Z. Hu, Z. Su and M.-H. Yang, "Deblurring text images via L0-regularized intensity and
gradient prior", CVPR 2014.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.compiler import compiled

# The splitting's penalty starts at 2λ, and doubles in each step until it reaches this value.
MAX_PENALTY = 0.3
IMPUTATION_STEPS = (1, 3)  # the steps in which the margin takes the model's values
MARGIN_SMOOTHING = 5  # the side of the box filter on the initial margin

BACKGROUND_SMOOTHING = 5  # the side of the box filter that removes the noise
BACKGROUND_PERCENTILES = 2, 50, 98


class Background(NamedTuple):
    """The darkest or the brightest level of a picture, whichever is nearer to its median."""

    level: float

    sign: float
    """1 if the scene is brighter than the background, and −1 if it is darker."""

    @classmethod
    def estimate(cls, grey: Array) -> "Background":
        smooth = ndimage.uniform_filter(grey, BACKGROUND_SMOOTHING)
        dark, median, bright = np.percentile(smooth[::3, ::3], BACKGROUND_PERCENTILES).tolist()
        return cls(dark, 1.0) if median - dark < bright - median else cls(bright, -1.0)


class EdgeImage:
    """Solves for the image on a grid whose margin is unobserved.

    Attributes
    ----------
    grid : FourierGrid
    roughness : array
        The symbol of ∇ᵀ∇.
    spectrum : array
        Of b, with the latest values for the margin.
    """

    def __init__(self, grey: Array, margin: int, background: Background) -> None:
        self.grid = grid = FourierGrid(grey.shape, margin, threaded=False)
        self.roughness = grid.laplacian_symbol()
        self._background = background
        self._grey = grey
        self._b = _extend_periodically(grey, grid)
        self.spectrum = grid.fft(self._b)

    def solve(self, psf: Array, weight: float, background_weight: float) -> tuple[Array, float]:
        """Return x for λ = `weight`, and the squared norm below which its gradients count as 0."""
        grid = self.grid
        h = grid.blur_symbol(psf)
        x = self._b
        scratch = np.empty_like(x)
        penalty = 2 * weight
        step = 0
        while penalty < MAX_PENALTY:
            threshold = weight / penalty
            shrink_image(x, threshold, background_weight, *self._background, scratch)
            spectrum = grid.fft(scratch)
            _solve_quadratic(spectrum, self.spectrum, h, self.roughness, penalty, background_weight)
            if step in IMPUTATION_STEPS:
                self._impute(grid.inverse_fft(h * spectrum))
            x = grid.inverse_fft(spectrum)
            penalty *= 2
            step += 1
        return x, weight / penalty

    def _impute(self, model: Array) -> None:
        """Take the model's values in the margin."""
        model[self.grid.inside] = self._grey
        self._b = model
        self.spectrum = self.grid.fft(model)


def _extend_periodically(grey: Array, grid: FourierGrid) -> Array:
    """Fill the margin by blending opposite borders, so that it has no edges of its own."""
    extended = grey
    for axis, length in enumerate(grid.shape):
        lines = np.moveaxis(extended, axis, 0)
        position = np.linspace(0, 1, length - len(lines) + 2)[1:-1, np.newaxis]
        blend = position**2 * (3 - 2 * position)
        lines = np.vstack([lines, (1 - blend) * lines[-1] + blend * lines[0]])
        extended = np.moveaxis(np.roll(lines, grid.padding[axis][0], 0), 0, axis)
    extended = ndimage.uniform_filter(extended.astype(np.float32), MARGIN_SMOOTHING, mode="wrap")
    extended[grid.inside] = grey
    return np.ascontiguousarray(extended)


@compiled
def shrink_image(
    x: Array, threshold: float, weight: float, level: float, sign: float, out: Array
) -> None:
    """Set `out` to ∇ᵀg + weight·u, where g and u are the hard-thresholded ∇x and x.

    A gradient is kept if its squared norm exceeds `threshold`. A pixel is kept if it stands out
    from the background `level` by the root of that, and otherwise takes the level.
    """
    height, width = x.shape
    limit = np.float32(threshold)
    contrast = np.float32(np.sqrt(threshold))
    factor = np.float32(weight)
    background = np.float32(level)
    direction = np.float32(sign)
    # Separate row buffers hold the neighbours, so that each loop is simple enough to vectorise.
    vertical = np.zeros(width, np.float32)
    vertical_above = np.zeros(width, np.float32)
    shifted = np.zeros(width + 1, np.float32)
    horizontal = shifted[1:]
    for i in range(-1, height):
        here = x[i]
        below = x[(i + 1) % height]
        right = here[1:]
        for j in range(width - 1):
            horizontal[j] = right[j] - here[j]
        horizontal[width - 1] = here[0] - here[width - 1]
        for j in range(width):
            a = below[j] - here[j]
            b = horizontal[j]
            is_edge = np.float32(a * a + b * b > limit)
            vertical[j] = is_edge * a
            horizontal[j] = is_edge * b
        shifted[0] = shifted[width]
        row = out[i]  # the pass for i = −1 only sets `vertical_above`, and is overwritten
        for j in range(width):
            pixel = here[j] if direction * (here[j] - background) > contrast else background
            row[j] = vertical_above[j] - vertical[j] + shifted[j] - horizontal[j] + factor * pixel
        vertical_above, vertical = vertical, vertical_above


@compiled
def _solve_quadratic(
    prior: Array, data: Array, h: Array, roughness: Array, penalty: float, background_weight: float
) -> None:
    """Overwrite the spectrum of `shrink_image`'s output with that of the next x."""
    beta = np.float32(penalty)
    weight = np.float32(background_weight)
    for i in range(len(h)):
        for j in range(h.shape[1]):
            gain = h[i, j].real ** 2 + h[i, j].imag ** 2
            inverse = np.float32(1) / (gain + beta * (roughness[i, j] + weight))
            total = h[i, j].conjugate() * data[i, j]
            real = inverse * (total.real + beta * prior[i, j].real)
            imaginary = inverse * (total.imag + beta * prior[i, j].imag)
            prior[i, j] = complex(real, imaginary)
