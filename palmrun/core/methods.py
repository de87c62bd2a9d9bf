"""The cyclic sweep over blocks, and the methods that are defined by an update for each block."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import HYBRID_THEOREM, PALM_THEOREM, PAM_THEOREM, Iteration, State
from palmrun.core.meter import off_clock
from palmrun.core.problem import Partial, Problem
from palmrun.core.stationarity import stationarity
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, Step, Update
from palmrun.errors import InputError


@counts_calls
def hybrid(problem: Problem, start: Sequence[ArrayLike], updates: Sequence[Update]) -> Iteration:
    """Alternating minimisation with a separate update rule for each block.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ) by updating the blocks in turn. With `ProxLinear` on
    every block it is `palm`, with `Proximal` it is `pam`, and with `Exact` it is `bcd`.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    updates : sequence of ProxLinear, Proximal, Exact or Nested
        The update of each block.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    Algorithm 1.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> updates = [palmrun.ProxLinear(gamma=2.0), palmrun.ProxLinear(lipschitz="backtracking")]
    >>> result = palmrun.solve(palmrun.hybrid(problem, [[0.0], [3.0]], updates))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    blocks, steps = bind_updates(problem, start, updates)
    theorem = None
    if all(isinstance(update, ProxLinear) for update in updates):
        theorem = PALM_THEOREM
    elif len(updates) == 2 and all(isinstance(update, Proximal) for update in updates):
        theorem = PAM_THEOREM
    elif all(update.sufficient_decrease for update in updates):
        theorem = HYBRID_THEOREM
    if theorem and not has_known_bounds(problem, blocks, updates):
        theorem = None
    return Iteration(cycle_blocks(problem, blocks, steps), theorem, descends=True)


def palm(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = ProxLinear.gamma,
    lipschitz: LipschitzRule = ProxLinear.lipschitz,
) -> Iteration:
    """Proximal alternating linearised minimisation (PALM).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        xᵢ⁺ = prox of fᵢ/c at xᵢ − ∇ᵢH/c,    c = γLᵢ,

    where Lᵢ is a Lipschitz constant of ∇ᵢH at the latest values of the other blocks.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    gamma : float, default=1.1
        The safety factor γ on the Lipschitz constant. It must be above 1, or exactly 1 if every
        penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}, default="spectral"
        How Lᵢ is found: as a norm of `Partial.curvature`, or by a line search. A block whose
        curvature is unknown always uses backtracking.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    ipalm : PALM with inertia.
    apg : PALM with FISTA's extrapolation.
    hybrid : A different update for each block.

    References
    ----------
    J. Bolte, S. Sabach and M. Teboulle, "Proximal alternating linearized minimization for
    nonconvex and nonsmooth problems", Mathematical Programming 146, 2014, section 3.6.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> result = palmrun.solve(palmrun.palm(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    return hybrid(problem, start, [ProxLinear(gamma, lipschitz)] * len(start))


def pam(problem: Problem, start: Sequence[ArrayLike], *, weight: float) -> Iteration:
    """Proximal alternating minimisation (PAM).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        xᵢ⁺ = argmin over x of H(…, x, …) + fᵢ(x) + (w/2)‖x − xᵢ‖²,

    which needs `Partial.minimise`.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    weight : float
        The proximal weight w, above 0.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    bcd : The same step without the proximal term.
    palm : A linearised step, which needs only gradients.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    eq. 5 and 6.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> class Gap:
    ...     penalties = [palmrun.Box(0, 1), palmrun.Box(2, 3)]
    ...
    ...     def partial(self, index, blocks):
    ...         other = blocks[1 - index]
    ...         box = self.penalties[index]
    ...         return palmrun.Partial(
    ...             value=lambda x: (x - other) @ (x - other) / 2,
    ...             gradient=lambda x: x - other,
    ...             minimise=lambda v, w: box.prox((other + w * v) / (1 + w), 1.0),
    ...         )
    >>> result = palmrun.solve(palmrun.pam(Gap(), [[0.0], [3.0]], weight=0.5))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    return hybrid(problem, start, [Proximal(weight)] * len(start))


def bcd(problem: Problem, start: Sequence[ArrayLike]) -> Iteration:
    """Block coordinate descent (BCD).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        xᵢ⁺ = argmin over x of H(…, x, …) + fᵢ(x),

    which needs `Partial.minimise`. Ψ cannot increase, but the iterates can cycle.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    pam : Adds a proximal term, which prevents cycling.

    References
    ----------
    Y. Xu and W. Yin, "A block coordinate descent method for regularized multi-convex optimization
    with applications to nonnegative tensor factorization and completion", SIAM Journal on Imaging
    Sciences 6(3), 2013, the first of its three updates.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> class Gap:
    ...     penalties = [palmrun.Box(0, 1), palmrun.Box(2, 3)]
    ...
    ...     def partial(self, index, blocks):
    ...         other = blocks[1 - index]
    ...         box = self.penalties[index]
    ...         return palmrun.Partial(
    ...             value=lambda x: (x - other) @ (x - other) / 2,
    ...             gradient=lambda x: x - other,
    ...             minimise=lambda v, w: box.prox((other + w * v) / (1 + w), 1.0),
    ...         )
    >>> result = palmrun.solve(palmrun.bcd(Gap(), [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    return hybrid(problem, start, [Exact()] * len(start))


def bind_updates(
    problem: Problem, start: Sequence[ArrayLike], updates: Sequence[Update]
) -> tuple[Blocks, list[Step]]:
    """Return a validated copy of the start, and each update bound to its block's penalty."""
    penalties = problem.penalties
    if not len(penalties) == len(start) == len(updates) > 0:
        raise InputError(
            f"the problem has {len(penalties)} blocks and needs a start and an update for each, "
            f"not {len(start)} and {len(updates)}"
        )
    steps = [update.bind(penalty) for update, penalty in zip(updates, penalties, strict=True)]
    return copy_start(problem, start), steps


def copy_start(problem: Problem, start: Sequence[ArrayLike]) -> Blocks:
    """Return a validated copy of the start. This is not timed."""
    with off_clock():
        count = len(problem.penalties)
        if len(start) != count:
            raise InputError(f"the problem has {count} blocks, but the start has {len(start)}")
        return tuple(as_block(index, x) for index, x in enumerate(start))


def has_known_bounds(problem: Problem, blocks: Blocks, updates: Sequence[Update]) -> bool:
    """Whether every prox-linear step uses a known Lipschitz bound, as the theorems assume."""
    with off_clock():
        return all(
            update.lipschitz != "backtracking"
            and problem.partial(index, blocks).curvature is not None
            for index, update in enumerate(updates)
            if isinstance(update, ProxLinear)
        )


def as_block(index: int, values: ArrayLike) -> Array:
    """Return a validated floating-point copy of a block."""
    block = np.array(values)
    if block.dtype.kind not in "biuf" or not np.isfinite(block).all():
        raise InputError(f"the start of block {index} must hold finite real numbers")
    return block if block.dtype.kind == "f" else block.astype(np.float64)


def _magnitude(partial: Partial, x: Array) -> float:
    """Return L‖x‖², the size of the terms in a value formed from Gram products."""
    return partial.lipschitz(x) * squared_norm(x)


def cycle_blocks(problem: Problem, start: Blocks, steps: Sequence[Step]) -> Iterator[State]:
    """Yield the start, and then the state after each sweep over the blocks."""
    blocks = start
    yield make_state(problem, start, start)
    while True:
        previous = blocks
        blocks, last = visit_blocks(problem, blocks, steps)
        yield make_state(problem, blocks, start, block_distance(blocks, previous), last)


def visit_blocks(problem: Problem, blocks: Blocks, steps: Sequence[Step]) -> tuple[Blocks, Partial]:
    """Update each block once, in order. Return the new blocks and the last block's partial."""
    for index, step in enumerate(steps):
        partial = problem.partial(index, blocks)
        try:
            x = step(partial, blocks[index])
        except InputError as error:
            raise block_error(index, error) from None
        blocks = with_block(blocks, index, x)
    return blocks, partial


def block_error(index: int, error: InputError) -> InputError:
    """Return a step's error with the block's index added to its message."""
    return InputError(f"block {index}: {error}")


def block_distance(blocks: Sequence[Array], previous: Sequence[Array]) -> float:
    """Return the length of a step, for the trace. It is measured off the clock."""
    with off_clock():
        pairs = zip(blocks, previous, strict=True)
        return math.sqrt(sum(squared_norm(x - y) for x, y in pairs if x is not y))


def with_block(blocks: Blocks, index: int, x: ArrayLike) -> Blocks:
    """Return `blocks` with one of them replaced by its update."""
    if np.shape(x) != blocks[index].shape:
        raise InputError(
            f"block {index} has shape {blocks[index].shape} but its update has shape "
            f"{np.shape(x)}; check its gradient or exact solve"
        )
    return (*blocks[:index], np.asarray(x), *blocks[index + 1 :])


def objective_at(problem: Problem, blocks: Blocks, last: Partial, index: int = -1) -> float:
    """Return Ψ at `blocks`, given the `last` partial, which is that of block `index`."""
    penalty = sum(f.value(x) for f, x in zip(problem.penalties, blocks, strict=True))
    return float(last.value(blocks[index]) + penalty)


def make_state(
    problem: Problem,
    blocks: Blocks,
    start: Blocks,
    step_norm: float = 0.0,
    last: Partial | None = None,
    index: int = -1,
    *,
    objective: float | None = None,
    **extras: float,
) -> State:
    """Return the state at `blocks`, measured off the clock.

    The `last` partial, of block `index`, has H's products. A method that uses the `objective`
    computes it on the clock, and passes it in. `extras` are additional trace columns.
    """
    with off_clock():
        last = last or problem.partial(len(blocks) - 1, blocks)
        return State(
            blocks,
            objective_at(problem, blocks, last, index) if objective is None else objective,
            step_norm,
            stationarity=functools.partial(stationarity, problem, blocks, start),
            magnitude=functools.partial(_magnitude, last, blocks[index]),
            extras=extras,
        )
