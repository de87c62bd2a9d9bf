"""Estimation of an image's noise model from the image alone.

The constants for camera noise were chosen on CC15, on simulated noise and on clean images (see
docs/benchmarks.md). Frequencies and spectral widths are in cycles per pixel.
"""

import dataclasses
import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import RELATIVE_FLOOR, DctBlocks
from palmrun.imaging.noise.noise_model import NoiseModel
from palmrun.imaging.noise.photons import PhotonNoise
from palmrun.imaging.noise.spectrum import (
    COARSE_FREQUENCY,
    FINE_GRAIN_WIDTHS,
    WIDTHS,
    NoiseSpectrum,
)
from palmrun.imaging.noise.texture import noise_likeness

LARGE_BLOCK = 16  # the side of the blocks in which a spectrum is measured
SMALL_BLOCK = 8  # the side for white noise, photon noise and small images
MIN_SIDE = 4  # a narrower image is assumed to have no noise
MIN_SIDE_FOR_LARGE_BLOCKS = 4 * LARGE_BLOCK  # a narrower image uses only small blocks

# White noise
WHITE_MIN_FREQUENCY = 0.43  # its power is measured from this frequency on
WHITE_RINGS = 3  # the number of rings that are averaged there
TEXTURE_FREQUENCY = 0.3  # the frequency at which the remaining texture is measured
TEXTURE_MARGIN = 1.1  # power there counts as texture above this multiple of the white power
TEXTURE_LEAKAGE = 0.3  # the fraction of that texture that is subtracted from the white power

# Blurred noise
USUAL_GRAIN = 0.03  # an amplitude, relative to the image's range, that needs no further evidence
MAX_GRAIN_TO_COLOUR = 2  # stronger grain is accepted up to this multiple of the colour noise power
MAX_COLOUR_TO_GRAIN = 9  # colour noise is accepted up to this multiple of the grain's power

# Highlights that hide the noise. This rule was added after the PolyU images had shown the fault.
HIGHLIGHT_START = 0.7  # highlights begin at this fraction of the brightness range
HIGHLIGHT_VARIANCE_RATIO = 6.0  # they are excluded if that increases the variance by this factor
MIN_DARK_DIVISOR = 10  # and at least one block in this many is darker

# Colour blotches
BLOTCH_WIDTH = 0.12  # their usual spectral width
BLOTCH_WIDENING = 1.7  # the factor on a measured width
MAX_BLOTCH_WIDTH_RATIO = 0.9  # neither exceeds this fraction of the luminance noise's width
COLOUR_FLOOR = 0.03  # white power added to colour, as a fraction of the luminance noise's power

# Nearly flat bars and borders
BAR_MIN_FREQUENCY = 1 / 8  # a block's energy is its power above this frequency
BAR_GAP_WIDTH = 0.02  # a gap in the sorted energies spans this fraction of the blocks
BAR_GAP_RATIO = 4  # across a gap, the energy increases by more than this factor
MIN_ABOVE_GAP_DIVISOR = 10  # at least one block in this many lies above a gap
MIN_ABOVE_GAP_FACTOR = 2  # and at least this many times `min_count`
MAX_POWER_TO_NOISE = 3  # the blocks above a gap look like noise if their power is within this ratio

# The factor on the variance at each brightness, called the level
MIN_LEVEL = 0.1
MAX_LEVEL = 16.0
# Limits the level of blurred noise in a bin whose spectrum differs from the noise's.
MAX_LEVEL_IN_TEXTURE = 2.2
BLURRED_LEVEL_RANGE = (0.8, 1.8)  # where blurred noise is measured, in multiples of its width
WHITE_LEVEL_RANGE = (0.35, 1.0)  # the frequencies at which white noise is measured
SHAPE_FREQUENCY = 0.1  # the frequency at which a bin's spectrum is compared with the noise's
MAX_SHAPE_RATIO = 1.5  # a bin with more power there, relative to the noise, contains texture
MAX_LEVEL_STEP = 2  # a level above 1 is at most this multiple of each neighbouring bin's
MIN_LEVEL_RATIO = 1.5  # levels that vary by less than this ratio are treated as constant


def identify(planes: Array, kind: str, hidden: Array | None, min_gain: float = 0.0) -> NoiseModel:
    """Estimate the noise model of an image.

    Parameters
    ----------
    planes : array of shape (bands, height, width)
    kind : {"auto", "coloured", "poisson"}
        The kind of noise. "auto" selects the one that fits, which may be white.
    hidden : array of shape (height, width) or None
        True at the pixels that have no data.
    min_gain : float, default=0.0
        "auto" does not select photon noise of a lower gain.
    """
    band_count = len(planes)
    side = min(planes.shape[1:])
    small = DctBlocks.sample(planes, min(SMALL_BLOCK, side), hidden)
    if len(small) == 0 or side < MIN_SIDE:
        return NoiseModel.white(0.0, band_count)
    if kind != "coloured":
        photons = PhotonNoise.fit(small)
        votes = sum(band.is_evident and band.gain >= min_gain for band in photons)
        if kind == "poisson" or 2 * votes >= band_count:
            return dataclasses.replace(NoiseModel.white(1.0, band_count), photons=tuple(photons))

    large = small
    if side >= MIN_SIDE_FOR_LARGE_BLOCKS:
        large = DctBlocks.sample(planes, LARGE_BLOCK, hidden)
    span = float(np.ptp(small.means))
    blocks, axes = _select_noise_blocks(large if len(large) >= large.ample_count else small)
    power, spectra = _fit_outside_highlights(blocks, span)
    if kind == "auto" and not any(spectrum.is_blurred for spectrum in spectra):
        return _fit_white_model(small, band_count)
    return NoiseModel(axes, tuple(spectra), _estimate_levels(blocks, spectra[0], power[0]))


def _select_noise_blocks(blocks: DctBlocks) -> tuple[DctBlocks, Array]:
    """Return the blocks usable for noise estimation, projected on the noise axes, and the axes."""
    blocks = _drop_flat_bars(blocks.drop_clipped())
    axes = blocks.noise_axes()
    return blocks.project(axes), axes


def _fit_white_model(small: DctBlocks, band_count: int) -> NoiseModel:
    """Fit white noise along each axis.

    Small blocks find more smooth regions, and each axis may be smooth in different regions.
    """
    blocks, axes = _select_noise_blocks(small)
    identity = np.eye(band_count)
    measured = [blocks.project(row[np.newaxis]).smooth_power() for row in identity]
    spectra = [NoiseSpectrum(_estimate_white_power(rings, power[0])) for rings, power in measured]
    _, first_power = measured[0]
    levels = _estimate_levels(blocks.project(identity[:1]), spectra[0], first_power[0])
    return NoiseModel(axes, tuple(spectra), levels)


def _estimate_white_power(frequencies: Array, power: Array) -> float:
    """Return the power at the highest frequencies, minus the texture of a power law there."""
    is_high = frequencies >= min(WHITE_MIN_FREQUENCY, frequencies[-1])
    high_power = power[is_high][:WHITE_RINGS].mean()
    texture = max(np.interp(TEXTURE_FREQUENCY, frequencies, power) - TEXTURE_MARGIN * high_power, 0)
    return float(max(high_power - TEXTURE_LEAKAGE * texture, 0))


def _fit_outside_highlights(blocks: DctBlocks, span: float) -> tuple[Array, list[NoiseSpectrum]]:
    """Fit the spectra on all blocks, or on the darker ones if they show far more camera grain.

    A tone curve flattens the noise in highlights. They are then the smoothest blocks, and make a
    noisy photo look clean. But the grain could be texture, so only the usual amount is accepted.
    """
    power, spectra = _fit_spectra(blocks, span)
    brightness = blocks.means.mean(axis=1)
    darker = blocks[brightness < brightness.min() + HIGHLIGHT_START * np.ptp(brightness)]
    if len(darker) >= max(blocks.ample_count, len(blocks) // MIN_DARK_DIVISOR):
        dark_power, dark_spectra = _fit_spectra(darker, span, usual_grain_only=True)
        grain = dark_spectra[0]
        if grain.is_blurred and grain.variance() > HIGHLIGHT_VARIANCE_RATIO * spectra[0].variance():
            return dark_power, dark_spectra
    return power, spectra


def _fit_spectra(
    blocks: DctBlocks, span: float, *, usual_grain_only: bool = False
) -> tuple[Array, list[NoiseSpectrum]]:
    """Return the power and the noise spectrum along each axis. A photo's first is luminance.

    `span` is the range of the image's values.
    """
    frequencies, power = blocks.smooth_power()
    first, *others = (NoiseSpectrum.fit(frequencies, axis_power) for axis_power in power)
    # Heavy grain in a textured image is accepted only if colour blotches accompany it.
    confirmed = MAX_GRAIN_TO_COLOUR * min((other.blurred for other in others), default=0)
    usual = len(power) * (USUAL_GRAIN * span) ** 2
    expected = max(usual, confirmed)
    # Coarse texture may dominate the fit and hide a finer grain.
    finer = NoiseSpectrum.fit(frequencies, power[0], WIDTHS[FINE_GRAIN_WIDTHS[1] <= WIDTHS])
    candidates = first.discount_texture(expected), finer.discount_texture(expected)
    first = max(candidates, key=NoiseSpectrum.variance)
    if first.blurred > usual:
        confidence = 0 if usual_grain_only else noise_likeness(blocks, first.width)
        first = dataclasses.replace(first, blurred=usual + confidence * (first.blurred - usual))

    expected_colour = MAX_COLOUR_TO_GRAIN * first.blurred if first.is_blurred else 0.0
    others = [other.discount_texture(expected_colour, any_width=True) for other in others]
    if len(power) == 3 and first.is_blurred:
        others = [_add_blotches(other, first) for other in others]
    return power, [first, *others]


def _add_blotches(colour: NoiseSpectrum, luminance: NoiseSpectrum) -> NoiseSpectrum:
    """Add the colour noise that the smoothest blocks do not show.

    A camera smooths colour, and JPEG discards what remains where it is weak. But a sensor's noise
    is as strong in colour as in luminance, and at the lowest frequencies all of it remains.
    """
    max_width = MAX_BLOTCH_WIDTH_RATIO * luminance.width
    width = max(colour.width, min(BLOTCH_WIDENING * colour.width, max_width))
    widened = dataclasses.replace(colour, width=width)
    minimum = NoiseSpectrum(colour.white, luminance.blurred, min(BLOTCH_WIDTH, max_width))
    stronger = max(widened, minimum, key=lambda spectrum: float(spectrum(COARSE_FREQUENCY)))
    return dataclasses.replace(stronger, white=stronger.white + COLOUR_FLOOR * luminance.blurred)


def _drop_flat_bars(blocks: DctBlocks) -> DctBlocks:
    """Exclude nearly flat bars, borders and saturated areas, which would set the noise level.

    They appear as a gap in the sorted energies of the blocks. So does a clear sky over a clean
    landscape, so the blocks above the gap must themselves look like noise.
    """
    energies = blocks.power_between(BAR_MIN_FREQUENCY, 1).sum(axis=1)
    order = np.argsort(energies)
    width = math.ceil(BAR_GAP_WIDTH * len(blocks))
    reserved = max(len(blocks) // MIN_ABOVE_GAP_DIVISOR, MIN_ABOVE_GAP_FACTOR * blocks.min_count)
    ranked = energies[order][: len(blocks) - reserved]
    gaps = np.flatnonzero(ranked[width:] > BAR_GAP_RATIO * ranked[:-width])
    if len(gaps) == 0:
        return blocks
    above = blocks[order[gaps[-1] + width :]].drop_overlapping(blocks[order[: gaps[-1] + 1]])
    frequencies, power = above.project(above.noise_axes()[:1]).smooth_power()
    noise = NoiseSpectrum.fit(frequencies, power[0]).discount_texture(math.inf)
    total_power = np.interp(BAR_MIN_FREQUENCY, frequencies, power[0])
    return above if MAX_POWER_TO_NOISE * noise(BAR_MIN_FREQUENCY) > total_power else blocks


def _estimate_levels(
    blocks: DctBlocks, noise: NoiseSpectrum, power: Array
) -> tuple[Array, Array] | None:
    """Return brightnesses and the factor on the variance at each, or None if it is constant.

    `noise` and `power` are those of all the blocks, along the first axis. Coarse noise is too
    similar to texture for its level to be estimated.
    """
    is_coarse = noise.blurred and noise.width < FINE_GRAIN_WIDTHS[0]
    if not noise.variance() or not power.all() or is_coarse:
        return None
    points = [
        (subset.means.mean(), _estimate_bin_level(subset, noise, power))
        for subset in blocks.split_by_brightness()
    ]
    if len(points) < 2:
        return None
    brightness, levels = np.transpose(points)
    # Noise changes gradually with brightness.
    lower_neighbour = np.minimum(np.r_[levels[1:], np.inf], np.r_[np.inf, levels[:-1]])
    levels = np.minimum(levels, np.maximum(MAX_LEVEL_STEP * lower_neighbour, 1))
    return (brightness, levels) if levels.max() > MIN_LEVEL_RATIO * levels.min() else None


def _estimate_bin_level(subset: DctBlocks, noise: NoiseSpectrum, power: Array) -> float:
    """Return the ratio of a bin's power to `power`, at the frequencies where noise dominates.

    Some brightnesses occur only in texture. Unless the bin's spectrum has the shape of the noise,
    it may therefore raise the level of blurred noise only a little, and of white noise not at all.
    """
    frequencies, bin_power = subset.smooth_power()
    if noise.blurred:
        low, high = (factor * noise.width for factor in BLURRED_LEVEL_RANGE)
    else:
        low, high = WHITE_LEVEL_RANGE
    in_range = (frequencies >= low) & (frequencies <= high)
    level = np.exp(np.log(bin_power[0, in_range] / power[in_range] + RELATIVE_FLOOR).mean())
    low_frequency_power = np.interp(SHAPE_FREQUENCY, frequencies, bin_power[0])
    if low_frequency_power < MAX_SHAPE_RATIO * level * noise(SHAPE_FREQUENCY):
        max_level = MAX_LEVEL
    elif noise.blurred:
        max_level = MAX_LEVEL_IN_TEXTURE
    else:
        max_level = 1.0
    return np.clip(level, MIN_LEVEL, max_level)
