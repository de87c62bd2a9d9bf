"""The grey region of a photo on which a PSF is estimated or checked."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.problems.denoise.pipeline import denoise_image
from palmrun.tasks.building import build_task
from palmrun.tasks.stages import Stages

REGION_SIDE = 640
MIN_REGION_IN_PSFS = 8  # for a large PSF, the region's side is this many times the PSF's
SEARCH_STEPS_PER_PSF = 4  # the search subsamples the photo to this many pixels per PSF side
SEARCH_SMOOTHING = 0.5  # the width of the Gaussian filter on that subsample
SEARCH_CLIPPED_DILATION = 5  # edges in a square of this side around a clipped pixel do not count
EDGE_DIRECTIONS = (1, 0), (0, 1), (1, 1), (1, -1)
REGION_CONTRAST = 0.2  # the standard deviation to which the region is normalised
MODEL_ERROR = 0.007  # what a real blur leaves unexplained in a region
MIN_NOISE_TO_REMOVE = 0.002  # a region with less is not denoised

ANTIALIASING_WIDTH = 0.45  # of the Gaussian filter before downscaling, in units of √(scale⁻² − 1)
MIN_CLIPPED_WEIGHT = 0.1  # a downscaled pixel is clipped if clipped pixels have more weight in it


class GreyRegion(NamedTuple):
    """The normalised grey region of a photo on which a PSF is estimated or checked."""

    grey: Array
    clipped: Array
    noise: float

    @property
    def gradient_noise_variance(self) -> float:
        """The noise variance of a difference between two pixels."""
        return 2 * self.noise**2

    def denoise(self, stages: Stages) -> "GreyRegion":
        """Remove the noise, which is not blurred and so would appear as a spike in the PSF."""
        if self.noise < MIN_NOISE_TO_REMOVE:
            return self
        task = build_task("denoise", "dct", sigma=self.noise, mosaic=False)
        image = denoise_image(self.grey, task, "dct", stages.auxiliary("denoising")).image
        assert image is not None
        return self._replace(grey=image.astype(np.float32))

    def downscale(self, scale: float) -> "GreyRegion":
        if scale == 1:
            return self
        shape = [int((n - 1) * scale) + 1 for n in self.grey.shape]
        width = ANTIALIASING_WIDTH * (scale**-2 - 1) ** 0.5

        def resize(plane: Array) -> Array:
            smooth = ndimage.gaussian_filter(plane.astype(np.float32), width, mode="nearest")
            return ndimage.affine_transform(
                smooth, [1 / scale] * 2, 0, shape, order=1, mode="nearest"
            )

        clipped = resize(self.clipped) > MIN_CLIPPED_WEIGHT
        return GreyRegion(resize(self.grey), clipped, self.noise * scale)


def select_edge_region(
    planes: Array, clipped: Array, noise: float, psf_size: int, side: int
) -> GreyRegion:
    """Return the region of a photo with the most unclipped edges in every direction."""
    side = max(side, MIN_REGION_IN_PSFS * psf_size)
    stride = max(psf_size // SEARCH_STEPS_PER_PSF, 1)
    centre = _locate_edges(planes, clipped, side, stride)
    last_corner = np.maximum(np.array(planes.shape[1:]) - side, 0)
    top, left = np.clip(centre - side // 2, 0, last_corner)
    region = np.s_[:, top : top + side, left : left + side]
    grey = planes[region].mean(axis=0)
    gain = REGION_CONTRAST / (float(grey.std()) or 1)
    return GreyRegion(
        grey=(gain * (grey - grey.mean())).astype(np.float32),
        clipped=np.asarray(clipped[region].any(axis=0)),
        noise=gain * noise,
    )


def _locate_edges(planes: Array, clipped: Array, side: int, stride: int) -> Array:
    """Return the centre of the square with the largest product of its edge strengths."""
    sample = ndimage.gaussian_filter(planes[:, ::stride, ::stride].mean(axis=0), SEARCH_SMOOTHING)
    is_clipped = clipped[:, ::stride, ::stride].any(axis=0)
    is_usable = ~ndimage.maximum_filter(is_clipped, SEARCH_CLIPPED_DILATION)
    window = [max(min(side, n) // stride, 1) for n in planes.shape[1:]]
    strengths = []
    for direction in EDGE_DIRECTIONS:
        edges = np.abs(np.roll(sample, direction, (0, 1)) - sample) * is_usable
        strengths.append(ndimage.uniform_filter(edges, window, mode="constant"))
    best = np.argmax(np.prod(strengths, axis=0))
    return stride * np.array(np.unravel_index(best, sample.shape))
