"""A safeguarded Newton-like step on a factor, for dense data under the KL or IS loss.

Each row of the factor has its own Hessian, which is too costly to form. It is modelled as D·C·D,
where D² holds the row's exact diagonal, and all rows share the correlation matrix C. That is the
correlation of the Hessian's expectation if the data had rank one. A few HALS sweeps minimise the
resulting quadratic. A row whose loss would rise keeps its value, and is damped in later steps.

A step needs only sums over the data, so it runs on dense tiles with BLAS, and on chunks.
"""

import dataclasses
import math

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.methods import with_block
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation.data import StoredData
from palmrun.problems.factorisation.divergence import Divergence, total_loss
from palmrun.problems.factorisation.kernels import sweep_columns
from palmrun.problems.factorisation.terms import Wanted

# Coordinate sweeps need fewer iterations to converge, and are faster on sparse or very small data.
MIN_DENSITY = 0.3
MIN_NONZEROS = 30_000

# These were chosen on faces, spectra, a photo, a spectrogram and simulated counts.
DEFAULT_SWEEPS = 5
MIN_STEP_RATIO = 0.05  # one step may reduce an entry to this fraction, and no further
DAMPING_GROWTH = 2.0  # after a rejected step
DAMPING_DECAY = 0.9  # after an accepted one

WEIGHT_SWEEPS = 50  # with a fixed basis, an accurate step is worth its cost
WEIGHT_TOLERANCE = 1e-6  # on the relative decrease in one step

MAX_DAMPING = 1e12
LOSS_ROUNDING = 1e-14  # relative to a slice's scale; a smaller rise is not a reason to reject
NEGLIGIBLE_SHARE = 1e-9  # an entry that explains less of its slice may become exactly zero
NEGLIGIBLE_VALUE = 1e-150  # so may a smaller entry, before it underflows
NEGLIGIBLE_GRADIENT = 1e-12  # the negative part, relative to the positive
BLOCKED = 1e200  # a gradient that holds an entry at its lower bound
BATCH_ROWS = 512


def is_dense(data: StoredData) -> bool:
    """Whether `NewtonSteps` is faster than coordinate sweeps. The storage does not matter."""
    min_nonzeros = max(MIN_DENSITY * math.prod(data.shape), MIN_NONZEROS)
    return len(data.shape) == 2 and data.nonzeros >= min_nonzeros


def fit_weights(problem: Divergence, weights: Array, max_steps: int) -> Array:
    """Return the second factor that fits a fixed first one, starting from `weights`."""
    steps = NewtonSteps(dataclasses.replace(problem, fixed={}), WEIGHT_SWEEPS)
    previous = math.inf
    for _ in range(max_steps):
        weights, objective = steps.update(1, problem.factors([weights]))
        if previous - objective <= WEIGHT_TOLERANCE * objective and not steps.has_rejected:
            break
        previous = objective
    return weights


class NewtonSteps:
    """Updates either factor of a matrix, and remembers the damping of each row."""

    def __init__(self, problem: Divergence, sweeps: int | None) -> None:
        self.problem = problem
        self.sweeps = sweeps or DEFAULT_SWEEPS
        shape = problem.data.shape
        sums = [problem.data.sum_slices(axis) for axis in (0, 1)]
        power = 1 if problem.is_kl else 2
        self.weights = [np.divide(s.max(), s, np.zeros_like(s), where=s > 0) ** power for s in sums]
        scales = sums if problem.is_kl else shape[::-1]
        self.tolerances = [LOSS_ROUNDING * scale for scale in scales]
        self.dampings = [np.ones(length) for length in shape]
        self.has_rejected = False  # in the last step

    def update(self, index: int, blocks: Blocks) -> tuple[Array, float]:
        """Return a block after one step, and the objective there."""
        x = blocks[index]
        damping = self.dampings[index]
        proposal, old_losses = self._propose(index, blocks)
        point = with_block(blocks, index, proposal)
        losses = self.problem.evaluate(index, point, Wanted.LOSSES).losses
        is_rejected = ~(losses <= old_losses + self.tolerances[index])
        self.has_rejected = bool(is_rejected.any())
        proposal[is_rejected] = x[is_rejected]
        damping *= np.where(is_rejected, DAMPING_GROWTH, DAMPING_DECAY)
        np.clip(damping, 1, MAX_DAMPING, out=damping)
        return proposal, total_loss(np.where(is_rejected, old_losses, losses))

    def _propose(self, index: int, blocks: Blocks) -> tuple[Array, Array]:
        """Return the minimiser of each row's model, and each row's current loss."""
        x = blocks[index]
        other = blocks[1 - index]
        terms = self.problem.evaluate(index, blocks, ~Wanted(0))
        gram = (other.T * self.weights[1 - index]) @ other
        norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        correlation = gram / norms / norms[:, np.newaxis]
        proposal = np.empty_like(x)

        def solve_batch(first: int) -> None:
            rows = slice(first, first + BATCH_ROWS)
            positive = terms.positive if len(terms.positive) == 1 else terms.positive[rows]
            derivatives = terms.negative[rows], positive, terms.curvature[rows]
            damping = self.dampings[index][rows]
            minimise_models(
                x[rows], *derivatives, correlation, damping, self.sweeps, proposal[rows]
            )

        map_in_threads(solve_batch, range(0, len(x), BATCH_ROWS))
        return proposal, terms.losses


@compiled
def minimise_models(
    x: Array,
    negative: Array,
    positive: Array,
    curvature: Array,
    correlation: Array,
    damping: Array,
    sweeps: int,
    out: Array,
) -> None:
    """Write each row's next value to `out`. `positive` may have one row for all.

    In the variables z = D·(x − lower bound), every row's quadratic has the Hessian `correlation`.
    The curvature is multiplied by positive/negative. That makes the step exact for an entry that
    alone explains its data under KL, where Newton's step would overshoot down or creep up.
    """
    lower = np.empty_like(x)
    scales = np.ones_like(x)
    z = np.zeros_like(x)
    gradient = np.full_like(x, BLOCKED)
    for i in range(len(x)):
        row = min(i, len(positive) - 1)
        explained = 0.0
        for k in range(x.shape[1]):
            explained += x[i, k] * negative[i, k]
        # A zero can make the loss infinite, so it is not tried soon after a rejection.
        negligible = NEGLIGIBLE_SHARE * explained if damping[i] == 1 else 0.0
        for k in range(x.shape[1]):
            if positive[row, k] == 0 and explained > 0:  # the component is zero in the other factor
                lower[i, k] = x[i, k]
                continue
            may_vanish = x[i, k] * negative[i, k] <= negligible or x[i, k] < NEGLIGIBLE_VALUE
            lower[i, k] = 0.0 if may_vanish else MIN_STEP_RATIO * x[i, k]
            if negative[i, k] > NEGLIGIBLE_GRADIENT * positive[row, k] and curvature[i, k] > 0:
                ratio = positive[row, k] / negative[i, k]
                scales[i, k] = np.sqrt(damping[i] * ratio * curvature[i, k])
                z[i, k] = (x[i, k] - lower[i, k]) * scales[i, k]
                gradient[i, k] = (positive[row, k] - negative[i, k]) / scales[i, k]
    sweep_columns(z, z @ correlation - gradient, correlation, sweeps, out)
    for i in range(len(x)):
        for k in range(x.shape[1]):
            out[i, k] = lower[i, k] + out[i, k] / scales[i, k]
