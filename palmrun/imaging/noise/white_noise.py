"""Estimation of the level of white noise."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.dct import dct_atoms
from palmrun.imaging.noise.blocks import select_least_hidden
from palmrun.imaging.patches import sample_patches

PATCH_SIDE = 8
MAX_PATCHES = 50_000  # the maximum size of the sample
SELECTED_FRACTION = 0.1  # of the patches, selected first by clipping and then by smoothness
MIN_PATCHES = 200  # each selection keeps at least this many


def estimate_sigma(planes: Array, hidden: Array | None = None) -> float:
    """Estimate the standard deviation of white noise, as the root mean square over channels.

    `hidden` marks the pixels that have no data.
    """
    variances = [_estimate_variance(plane[np.newaxis], hidden) for plane in planes]
    return float(np.sqrt(np.mean(variances)))


def _estimate_variance(plane: Array, hidden: Array | None) -> float:
    """Return the mean power at high DCT frequencies in the patches that are smoothest at low ones.

    White noise is independent between the two frequency ranges, so the selection avoids texture
    without a bias. A wavelet median, which uses the entire image, overestimates weak noise.
    """
    size = min(PATCH_SIDE, *plane.shape[1:])
    patches = _sample_plane(plane, size)
    if hidden is not None:
        hidden_fractions = _sample_plane(hidden[np.newaxis].astype(np.float32), size).mean(axis=1)
        patches = patches[select_least_hidden(hidden_fractions)]
    # Constant borders have no noise and clipped areas have less, so exclude such patches.
    squares = patches.reshape(-1, size, size)
    edges = np.concatenate([squares[:, [0, -1]], squares.swapaxes(1, 2)[:, [0, -1]]], axis=1)
    patches = patches[(edges != edges[..., :1]).any(axis=2).all(axis=1)].astype(np.float64)
    if len(patches) == 0:
        return 0.0
    clipped = ((patches == plane.min()) | (patches == plane.max())).sum(axis=1)
    patches = patches[clipped <= _selection_threshold(clipped)]

    power = np.square(patches @ dct_atoms(size, 1, size * size).T)
    frequency = np.add.outer(np.arange(size), np.arange(size)).ravel()
    texture = power[:, (frequency > 0) & (frequency < size)].sum(axis=1)
    return float(power[texture <= _selection_threshold(texture)][:, frequency >= size].mean())


def _sample_plane(plane: Array, size: int) -> Array:
    # A fixed seed makes the estimate depend on the image alone, and not on the run's seed.
    return sample_patches(plane, size, MAX_PATCHES, np.random.default_rng(0), centred=False)


def _selection_threshold(scores: Array) -> float:
    """Return the score below which `SELECTED_FRACTION` of them lie, and at least `MIN_PATCHES`."""
    fraction = min(1, max(SELECTED_FRACTION, MIN_PATCHES / len(scores)))
    return float(np.quantile(scores, fraction))
