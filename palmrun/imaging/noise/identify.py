"""The model of an image's noise, estimated from the image alone."""

import dataclasses
import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import DctBlocks
from palmrun.imaging.noise.noise_model import NoiseModel
from palmrun.imaging.noise.photons import Photons
from palmrun.imaging.noise.spectrum import COARSE, FINE_GRAIN, WIDTHS, NoiseSpectrum
from palmrun.imaging.noise.texture import noise_likeness

BLOCK, SMALL_BLOCK = 16, 8

USUAL_GRAIN = 0.03
"""The amplitude of blurred noise, as a share of the image's range, that needs no more evidence."""

HIGHLIGHTS = 0.7  # they begin at this share of the range of brightness
FLATTENED = 6.0  # the ratio of variances from which highlights are taken to hide the noise

BLOTCH_WIDTH, BLOTCH_WIDENING, COLOUR_FLOOR = 0.12, 1.7, 0.03
"""For colour noise: its usual width, the factor on a measured one, and its least white power as a
share of the power of the brightness's noise."""

LEVELS = (0.1, 2.2, 16.0)
"""The least factor on the variance at any brightness, the most in texture, and the most at all."""


def identify(planes: Array, kind: str, hidden: Array | None, least_gain: float = 0.0) -> NoiseModel:
    """Return the noise of `planes`, of `kind` "coloured", "poisson" or, if "auto", what fits.

    `hidden` marks the pixels that hold no data. "auto" takes no photon noise below `least_gain`.
    """
    bands, side = len(planes), min(planes.shape[1:])
    small = DctBlocks.sample(planes, min(SMALL_BLOCK, side), hidden)
    if len(small) == 0 or side < 4:
        return NoiseModel.white(0.0, bands)
    if kind != "coloured":
        photons = Photons.fit(small)
        plain = sum(each.is_plain and each.gain >= least_gain for each in photons)
        if kind == "poisson" or 2 * plain >= bands:
            return dataclasses.replace(NoiseModel.white(1.0, bands), photons=tuple(photons))
    large = DctBlocks.sample(planes, BLOCK, hidden) if side >= 4 * BLOCK else small
    span = float(np.ptp(small.means))
    blocks, axes = _telling(large if len(large) >= 4 * large.fewest else small)
    power, spectra = _outside_highlights(blocks, span)
    if kind == "auto" and not any(each.is_blurred for each in spectra):
        # Small blocks find more smooth places, and each axis may be smooth in places of its own.
        blocks, axes = _telling(small)
        measured = [blocks.along(row[np.newaxis]).smooth_power() for row in np.eye(bands)]
        spectra = [NoiseSpectrum(_white_floor(rings, own[0])) for rings, own in measured]
        blocks = blocks.along(np.eye(bands)[:1])
        power = measured[0][1]
    return NoiseModel(axes, tuple(spectra), _levels(blocks, spectra[0], power[0]))


def _telling(blocks: DctBlocks) -> tuple[DctBlocks, Array]:
    """Return the blocks that can tell of the noise, along its axes, and those axes."""
    blocks = _without_bars(blocks.unclipped())
    axes = blocks.noise_axes()
    return blocks.along(axes), axes


def _white_floor(frequencies: Array, power: Array) -> float:
    """Return the power at the top frequencies, less the texture that a power law leaves there."""
    top = power[frequencies >= min(0.43, frequencies[-1])][:3].mean()
    return float(max(top - 0.3 * max(np.interp(0.3, frequencies, power) - 1.1 * top, 0), 0))


def _outside_highlights(blocks: DctBlocks, span: float) -> tuple[Array, list[NoiseSpectrum]]:
    """Measure on all blocks, unless the darker ones show far more of a camera's grain.

    A tone curve flattens the noise in highlights. They are then the smoothest blocks, and make a
    noisy photo look clean. But that grain could be texture, so only a usual amount is believed.
    """
    power, spectra = _measured(blocks, span)
    brightness = blocks.means.mean(axis=1)
    darker = blocks[brightness < brightness.min() + HIGHLIGHTS * np.ptp(brightness)]
    if len(darker) >= max(4 * blocks.fewest, len(blocks) // 10):
        own_power, own = _measured(darker, span, in_doubt=True)
        if own[0].is_blurred and own[0].variance() > FLATTENED * spectra[0].variance():
            return own_power, own
    return power, spectra


def _measured(
    blocks: DctBlocks, span: float, *, in_doubt: bool = False
) -> tuple[Array, list[NoiseSpectrum]]:
    """Return the power along each axis, and the noise in it. A photo's first is brightness."""
    frequencies, power = blocks.smooth_power()
    first, *others = (NoiseSpectrum.fit(frequencies, each) for each in power)
    # Heavy grain in a busy picture is believed only if colour blotches come with it.
    confirmed = 2 * min((each.blurred for each in others), default=0)
    usual = len(power) * (USUAL_GRAIN * span) ** 2
    expected = max(usual, confirmed)
    # Coarse texture may have won the fit, and hidden a finer grain.
    finer = NoiseSpectrum.fit(frequencies, power[0], WIDTHS[FINE_GRAIN[1] <= WIDTHS])
    first = max(first.credible(expected), finer.credible(expected), key=NoiseSpectrum.variance)
    if first.blurred > usual:
        trust = 0 if in_doubt else noise_likeness(blocks, first.width)
        first = dataclasses.replace(first, blurred=usual + trust * (first.blurred - usual))
    expected = 9 * first.blurred * first.is_blurred
    others = [each.credible(expected, any_width=True) for each in others]
    if len(power) == 3 and first.is_blurred:
        others = [_with_blotches(each, first) for each in others]
    return power, [first, *others]


def _with_blotches(colour: NoiseSpectrum, brightness: NoiseSpectrum) -> NoiseSpectrum:
    """Allow for the colour noise that the smoothest blocks do not show.

    A camera smooths colour, and JPEG drops what is left of it where it is faint. But a sensor's
    noise is as strong in colour as in brightness, and at the lowest frequencies it all remains.
    """
    widest = 0.9 * brightness.width
    width = max(colour.width, min(BLOTCH_WIDENING * colour.width, widest))
    colour = dataclasses.replace(colour, width=width)
    least = NoiseSpectrum(colour.white, brightness.blurred, min(BLOTCH_WIDTH, widest))
    colour = max(colour, least, key=lambda each: float(each(COARSE)))
    return dataclasses.replace(colour, white=colour.white + COLOUR_FLOOR * brightness.blurred)


def _without_bars(blocks: DctBlocks) -> DctBlocks:
    """Leave out bars, borders and blown areas that are nearly flat, and would pass for the noise.

    They show as a gap in the sorted energies of the blocks. So does a clear sky over a clean
    landscape, so what lies above the gap must itself look like noise.
    """
    energies = blocks.power_between(1 / 8, 1).sum(axis=1)
    order, width = np.argsort(energies), math.ceil(0.02 * len(blocks))
    ranked = energies[order][: len(blocks) - max(len(blocks) // 10, 2 * blocks.fewest)]
    gaps = np.flatnonzero(ranked[width:] > 4 * ranked[:-width])
    if len(gaps) == 0:
        return blocks
    rest = blocks[order[gaps[-1] + width :]].apart_from(blocks[order[: gaps[-1] + 1]])
    frequencies, power = rest.along(rest.noise_axes()[:1]).smooth_power()
    noise = NoiseSpectrum.fit(frequencies, power[0]).credible(math.inf)
    return rest if 3 * noise(1 / 8) > np.interp(1 / 8, frequencies, power[0]) else blocks


def _levels(blocks: DctBlocks, noise: NoiseSpectrum, power: Array) -> tuple[Array, Array] | None:
    """Compare each brightness with the whole, on the first axis and where its noise shows best.

    Some brightnesses occur only in texture. Unless a bin's spectrum has the noise's own shape, it
    may therefore raise the level of a photo's noise only a little, and that of white noise not at
    all. Coarse noise has too nearly the shape of texture for any of this.
    """
    if not noise.variance() or not power.all() or (noise.blurred and noise.width < FINE_GRAIN[0]):
        return None
    least, in_texture, most = LEVELS
    points = []
    for part in blocks.by_brightness():
        frequencies, own = part.smooth_power()
        low, high = (0.8 * noise.width, 1.8 * noise.width) if noise.blurred else (0.35, 1)
        shows = (frequencies >= low) & (frequencies <= high)
        level = np.exp(np.log(own[0, shows] / power[shows] + 1e-12).mean())
        is_noise = np.interp(0.1, frequencies, own[0]) < 1.5 * level * noise(0.1)
        cap = most if is_noise else in_texture if noise.blurred else 1
        points.append((part.means.mean(), np.clip(level, least, cap)))
    if len(points) < 2:
        return None
    brightness, levels = np.transpose(points)
    beside = np.minimum(np.r_[levels[1:], np.inf], np.r_[np.inf, levels[:-1]])
    levels = np.minimum(levels, np.maximum(2 * beside, 1))  # noise changes gradually
    return (brightness, levels) if levels.max() > 1.5 * levels.min() else None
