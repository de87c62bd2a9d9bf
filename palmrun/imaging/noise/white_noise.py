"""The noise level of an image."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.dct import dct_atoms
from palmrun.imaging.noise.blocks import most_seen
from palmrun.imaging.patches import sample_patches

SAMPLES = 50_000
SMOOTH_SHARE = 0.1
FEWEST_PATCHES = 200


def estimate_sigma(planes: Array, hidden: Array | None = None) -> float:
    """Estimate the standard deviation of white noise, as the root mean square over channels.

    `hidden` marks the pixels that hold no data.
    """
    return float(np.sqrt(np.mean([_variance(plane[np.newaxis], hidden) for plane in planes])))


def _variance(plane: Array, hidden: Array | None) -> float:
    """Return the mean power at high DCT frequencies in the patches that are smoothest at low ones.

    White noise is independent between the two bands, so the choice of patches avoids texture
    without biasing the result. A wavelet median, which sees the whole image, overrates weak noise.
    """
    size = min(8, *plane.shape[1:])
    patches = _sample(plane, size)
    if hidden is not None:
        patches = patches[
            most_seen(_sample(hidden[np.newaxis].astype(np.float32), size).mean(axis=1))
        ]
    # Frames have no noise and clipped areas have less: leave out the patches that touch them.
    squares = patches.reshape(-1, size, size)
    edges = np.concatenate([squares[:, [0, -1]], squares.swapaxes(1, 2)[:, [0, -1]]], axis=1)
    patches = patches[(edges != edges[..., :1]).any(axis=2).all(axis=1)].astype(np.float64)
    if len(patches) == 0:
        return 0.0
    clipped = ((patches == plane.min()) | (patches == plane.max())).sum(axis=1)
    patches = patches[clipped <= _lowest(clipped)]

    power = np.square(patches @ dct_atoms(size, 1, size * size).T)
    frequency = np.add.outer(np.arange(size), np.arange(size)).ravel()
    texture = power[:, (frequency > 0) & (frequency < size)].sum(axis=1)
    return float(power[texture <= _lowest(texture)][:, frequency >= size].mean())


def _sample(plane: Array, size: int) -> Array:
    # A fixed draw: the estimate belongs to the image, not to the run's seed.
    return sample_patches(plane, size, SAMPLES, np.random.default_rng(0), centred=False)


def _lowest(scores: Array) -> float:
    """Return the level under which a tenth of the scores lie, or `FEWEST_PATCHES` of them."""
    return float(np.quantile(scores, min(1, max(SMOOTH_SHARE, FEWEST_PATCHES / len(scores)))))
