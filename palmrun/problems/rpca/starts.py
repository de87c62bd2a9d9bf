"""A quick robust fit, which gives robust PCA its default start and its default weights."""

from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array

PASSES = 50
CLIP_LEVEL = 1.0  # in standard deviations; a higher one is biased by outliers of a common sign
MAX_SAMPLED_ENTRIES = 50_000  # from which the residual's median is estimated
MAX_SAMPLED_LINES = 200  # the same, for the median of each row and column
MAD_TO_SIGMA = 1.4826  # for Gaussian noise
MIN_RELATIVE_NOISE = 1e-3  # with smaller weights, the methods hardly move from their start


class PilotFit(NamedTuple):
    """Balanced factors of the fit, and the estimated noise level of the inliers."""

    X: Array
    Yt: Array
    noise: float


def fit_pilot(A: Array, observed: Array, rank: int) -> PilotFit:
    """Alternate between clipping the residual, and a step of subspace iteration on fit + residual.

    The clipping level follows the median residual, so outliers have less and less influence. It is
    higher in a row or column whose own median is, so that the fit still reaches large entries.
    The fit is deterministic, so that the default weights do not depend on the seed.
    """
    scale = _robust_sigma(A[observed & (A != 0)])
    min_noise = MIN_RELATIVE_NOISE * scale
    noise = scale
    fit = np.zeros(A.shape)
    residual = A
    rng = np.random.default_rng(0)
    right = rng.standard_normal((A.shape[1], rank))
    sampled = rng.permutation(np.flatnonzero(observed))[:MAX_SAMPLED_ENTRIES]
    rows, columns = (np.sort(rng.permutation(side)[:MAX_SAMPLED_LINES]) for side in A.shape)
    for _ in range(PASSES):
        by_row = _row_sigmas(residual[:, columns], observed[:, columns])
        by_column = _row_sigmas(residual[rows].T, observed[rows].T)
        level = CLIP_LEVEL * np.maximum.outer(np.maximum(by_row, noise), by_column)
        target = fit + np.clip(residual, -level, level)
        left = np.linalg.qr(target @ right).Q
        right = target.T @ left
        fit = left @ right.T
        residual = (A - fit) * observed
        noise = max(_robust_sigma(residual.take(sampled)), min_noise)
    right, values, rotation = np.linalg.svd(right, full_matrices=False)
    return PilotFit(left @ rotation.T * np.sqrt(values), right * np.sqrt(values), noise)


def _robust_sigma(values: Array) -> float:
    return MAD_TO_SIGMA * float(np.median(np.abs(values)))


def _row_sigmas(residual: Array, observed: Array) -> Array:
    """Return the robust standard deviation of each row's observed entries, or 0 if it has none."""
    magnitudes = np.sort(np.abs(residual), axis=1)  # missing entries are zero, so they come first
    middle = magnitudes.shape[1] - 1 - observed.sum(axis=1) // 2
    return MAD_TO_SIGMA * magnitudes[np.arange(len(magnitudes)), middle]
