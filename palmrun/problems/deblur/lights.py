"""Removes clipped lights from the region on which a PSF is estimated.

A clipped light is not a convolution of anything in range. Its outline is sharp and very strong, so
it draws the estimate towards no blur.
"""

import numpy as np
import scipy.fft
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.problems.deblur.region import REGION_CONTRAST, GreyRegion

MIN_LIGHT_SIDE = 2  # a smaller clipped spot is noise
MAX_SCENE_BRIGHTNESS = 0.5  # of the range; with a higher median, white is paper or sky, not a light

# A light's streak consists of the pixels that are connected to it, and are this bright and near.
MIN_STREAK_BRIGHTNESS = 0.15  # on the scale from the scene's median to white
MAX_STREAK_LENGTH = 50

# Gradients are removed up to this many pixels from a streak, and then fade in over this many.
CLEARANCE = 12
FADE_LENGTH = 10

MIN_LIGHT_ENERGY = 0.4  # lights with a smaller fraction of the gradients' energy do no harm
MIN_REMAINING_AREA = 0.25  # with less, too little of the scene would remain
ENERGY_SMOOTHING = 1.5  # the width of the Gaussian filter that keeps the noise out of that energy


def remove_lights(region: GreyRegion) -> tuple[GreyRegion, bool]:
    """Return the region without its clipped lights if they dominate it, and whether they do.

    The remaining gradients are integrated to a new image, in which no pixel counts as clipped.
    """
    grey = region.grey
    unchanged = region._replace(clipped=np.zeros_like(region.clipped))
    lights = ndimage.binary_opening(region.clipped, np.ones((MIN_LIGHT_SIDE,) * 2))
    if not lights.any() or np.median(grey) > grey.min() + MAX_SCENE_BRIGHTNESS * np.ptp(grey):
        return unchanged, False
    smooth = ndimage.gaussian_filter(grey, ENERGY_SMOOTHING)
    weights = _weigh_scene(smooth, lights)
    energy = np.sum(np.square(np.gradient(smooth)), axis=0)
    has_strong_lights = np.sum(weights * energy) < (1 - MIN_LIGHT_ENERGY) * energy.sum()
    if not has_strong_lights or weights.mean() < MIN_REMAINING_AREA:
        return unchanged, False
    scene = integrate_gradients(
        np.diff(grey, axis=0) * weights[1:], np.diff(grey, axis=1) * weights[:, 1:]
    )
    gain = REGION_CONTRAST / (float(scene.std()) or 1)
    return unchanged._replace(
        grey=(gain * scene).astype(np.float32), noise=gain * region.noise
    ), True


def _weigh_scene(smooth: Array, lights: Array) -> Array:
    """Return 0 at the lights and their streaks, rising to 1 away from them."""
    median = np.median(smooth[~lights])
    is_bright = smooth > median + MIN_STREAK_BRIGHTNESS * (smooth.max() - median)
    is_near = ndimage.distance_transform_edt(~lights) < MAX_STREAK_LENGTH
    streaks = ndimage.binary_propagation(lights, mask=lights | (is_bright & is_near))
    return np.clip((ndimage.distance_transform_edt(~streaks) - CLEARANCE) / FADE_LENGTH, 0, 1)


def integrate_gradients(vertical: Array, horizontal: Array) -> Array:
    """Return the image of mean zero whose differences are nearest to these, by a Poisson solve."""
    divergence = np.diff(vertical, axis=0, prepend=0, append=0)
    divergence += np.diff(horizontal, axis=1, prepend=0, append=0)
    eigenvalues = np.add.outer(
        *(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in divergence.shape)
    )
    eigenvalues[0, 0] = np.inf
    return scipy.fft.idctn(scipy.fft.dctn(divergence) / eigenvalues)
