"""Stochastic PALM with variance-reduced gradients (SPRING)."""

import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.baselines.estimators import Saga, Sarah
from palmrun.core.capabilities import require_batches
from palmrun.core.counting import counts_calls
from palmrun.core.finite_sum import FiniteSum
from palmrun.core.iteration import Iteration, State
from palmrun.core.methods import block_distance, copy_start, make_state, with_block
from palmrun.core.updates import ProxLinear, ProxLinearStep
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning

LONG_STEPS_WARNING = CodedWarning(
    Code.NO_THEOREM,
    "SPRING's step sizes are palmrun's choice, and are not checked against its theorem's bounds",
)


@counts_calls
def spring(
    problem: FiniteSum,
    start: Sequence[ArrayLike],
    *,
    estimator: Literal["sarah", "saga"] = "sarah",
    batch: float = 0.1,
    period: float | None = None,
    gamma: float = ProxLinear.gamma,
    rng: np.random.Generator | int = 0,
) -> Iteration:
    """Stochastic PALM with variance reduction (SPRING).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ), where H is a sum over samples. Each block x in turn
    takes the step

        x⁺ = prox of f/c at x − v/c,    c = γL,

    where v estimates ∇H from a mini-batch, and L is the largest Lipschitz constant of the recent
    mini-batches, rescaled to the whole data. One iteration is an epoch: 1/`batch` such steps on
    every block. With `batch=1` the method is PALM. Otherwise Ψ can increase. The rule for L and
    the defaults are palmrun's choices.

    Parameters
    ----------
    problem : FiniteSum
        The smooth coupling H, with its mini-batch gradients, and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    estimator : {"sarah", "saga"}, default="sarah"
        SARAH adds the change in a batch's gradient to the previous estimate. SAGA stores the last
        gradient of every batch, and so holds 1/`batch` copies of each block.
    batch : float, default=0.1
        The fraction of the samples in a mini-batch, in (0, 1]. Its reciprocal is rounded to a whole
        number of batches.
    period : float or None, default=None
        SARAH takes the full gradient with probability 1/`period`, which is at least 1. If None, it
        is the number of batches.
    gamma : float, default=1.1
        The safety factor γ on the Lipschitz constant, at least 1.
    rng : Generator or int, default=0
        The generator that draws the batches, or its seed.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    palm : The same step with the full gradient.

    References
    ----------
    D. Driggs, J. Tang, J. Liang, M. Davies and C.-B. Schönlieb, "A stochastic proximal alternating
    minimization for nonsmooth and nonconvex optimization", SIAM Journal on Imaging Sciences 14(4),
    2021.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> rng = np.random.default_rng(0)
    >>> A = rng.random((40, 2)) @ rng.random((2, 50))
    >>> result = palmrun.factorise(A, algo=palmrun.spring, rank=2, estimator="saga")
    >>> result.metrics["relative_error"] < 1e-3
    True
    """
    if estimator not in ("sarah", "saga"):
        raise InputError(f"the estimator must be sarah or saga, not {estimator!r}")
    if not 0 < batch <= 1:
        raise InputError(f"batch is a fraction of the samples, in (0, 1], and cannot be {batch}")
    if period is not None and not 1 <= period < math.inf:
        raise InputError(f"the period must be finite and at least 1, not {period}")
    first = copy_start(problem, start)
    require_batches("SPRING", problem, first)
    generator = np.random.default_rng(rng)
    batches = round(1 / batch)
    estimators = [
        Sarah(problem, index, batches, generator, period)
        if estimator == "sarah"
        else Saga(problem, index, batches, generator)
        for index in range(len(first))
    ]
    steps = [ProxLinearStep(ProxLinear(gamma), penalty) for penalty in problem.penalties]
    epoch_length = max(each.batches for each in estimators)

    def states() -> Iterator[State]:
        blocks = first
        yield make_state(problem, first, first)
        while True:
            previous = blocks
            for _ in range(epoch_length):
                for index, (estimate, step) in enumerate(zip(estimators, steps, strict=True)):
                    gradient = estimate(blocks)
                    x = step.with_bound(blocks[index], gradient, estimate.lipschitz)
                    blocks = with_block(blocks, index, x)
            yield make_state(problem, blocks, first, block_distance(blocks, previous))

    if epoch_length == 1:
        return Iteration(states(), descends=True)
    return Iteration(states(), caveats=(LONG_STEPS_WARNING,))
