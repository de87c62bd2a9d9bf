"""Starting factors for matrix completion, and the choice of λ by validation."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import svds

from palmrun.core.arrays import Blocks, relative_norm, squared_norm
from palmrun.core.methods import bcd
from palmrun.problems.completion.model import CompletionModel, MatrixEntries
from palmrun.problems.factorisation.entries import predict_entries

VALIDATION_FRACTION = 0.1
SWEEPS_PER_LAM = 6
LAM_PATH = np.geomspace(0.7, 1e-6, 24)  # relative to the largest singular value of P(M)


def spectral_start(observed: MatrixEntries, rank: int) -> Blocks:
    """Return balanced factors of the truncated SVD of P(M), scaled up for the missing entries."""
    matrix = observed.by_axis[0]
    shorter_side = min(observed.shape)
    observed_fraction = len(observed.values) / math.prod(observed.shape)
    if not observed.values.any():
        return tuple(np.zeros((side, rank)) for side in observed.shape)
    if 2 * rank >= shorter_side:
        left, values, right = np.linalg.svd(matrix.toarray(), full_matrices=False)
    else:
        left, values, right = svds(matrix, rank, v0=np.cos(np.arange(shorter_side)), tol=1e-6)
    leading = np.argsort(-values)[:rank]
    left = left[:, leading]
    right = right[leading].T
    values = values[leading]
    # Sampling error inflates the singular values if few entries are observed, so fit their scale.
    fitted = predict_entries((observed.rows, observed.columns), (left * values, right))
    scale = min(fitted @ observed.values / squared_norm(fitted), 1 / observed_fraction)
    root = np.sqrt(values * scale)
    return left * root, right * root


def random_start(observed: MatrixEntries, rank: int, rng: np.random.Generator) -> Blocks:
    """Return Gaussian factors whose product has entries of the data's magnitude."""
    scale = (np.mean(observed.values**2) / rank) ** 0.25
    return tuple(scale * rng.standard_normal((side, rank)) for side in observed.shape)


class ValidatedFit(NamedTuple):
    """A value of λ, and the factors that were fitted with it."""

    lam: float
    blocks: Blocks

    error: float
    """The validation error, relative to that of predicting each column's mean."""


def select_lam(observed: MatrixEntries, rank: int, rng: np.random.Generator) -> ValidatedFit:
    """Return the λ with the lowest validation error, along a path of alternating least squares.

    The path starts just below the largest singular value of P(M), above which the fit is zero.
    """
    training, validation = observed.split(VALIDATION_FRACTION, rng)
    blocks = spectral_start(training, rank)
    leading = blocks[1][:, 0]
    max_lam = relative_norm(training.by_axis[0] @ leading, leading) or 1.0
    means = training.column_moments()[0][validation.columns]
    baseline_error = relative_norm(validation.values - means, validation.values) or 1
    best = ValidatedFit(max_lam, blocks, math.inf)
    for lam in max_lam * LAM_PATH:
        states = bcd(CompletionModel(training, lam), blocks).states
        final = next(itertools.islice(states, SWEEPS_PER_LAM, None))
        blocks = tuple(map(np.asarray, final.blocks))
        error = validation.relative_error(blocks) / baseline_error
        if error <= best.error:
            best = ValidatedFit(float(lam), blocks, error)
        elif error > 1.05 * best.error and lam < best.lam / 4:  # well past the minimum
            break
    return best
