"""Multiplicative updates with extrapolation (MUe)."""

from collections.abc import Iterator

import numpy as np

from palmrun.core.accelerated import fista_weights
from palmrun.core.arrays import Array, Blocks
from palmrun.core.iteration import Iteration, State
from palmrun.core.meter import report_calls
from palmrun.core.methods import block_distance, make_state, with_block
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.model import Factorisation
from palmrun.warning_codes import Code, CodedWarning

FLOOR = 2.0**-52  # a multiplicative update cannot change a zero
SMALL_FACTOR = 1e-3  # below this size, a starting factor scales the floor down with it
ITAKURA_SAITO_WARNING = CodedWarning(
    Code.OUTSIDE_ASSUMPTIONS,
    "MUe assumes a loss that is convex in each factor, which the Itakura-Saito loss is not",
)


def mue(problem: Factorisation | Divergence, start: Blocks, *, max_weight: float) -> Iteration:
    """Take each factor's multiplicative update from an extrapolated point.

    With d the factor's last change and w the smaller of FISTA's weight and `max_weight`,

        y = x + w·max(d, 0),    x⁺ = max(y·∇⁻H(y)/∇⁺H(y), 2⁻⁵²),

    where ∇H = ∇⁺H − ∇⁻H splits the gradient into nonnegative parts. Under the Itakura-Saito loss,
    the ratio is replaced by its square root. The objective can increase.

    References
    ----------
    L. T. K. Hien, V. Leplat and N. Gillis, "Block majorization minimization with extrapolation and
    application to β-NMF", arXiv:2401.06646, 2024.
    """
    is_itakura_saito = isinstance(problem, Divergence) and not problem.is_kl
    floors = [FLOOR * min(float(x.max()) / SMALL_FACTOR, 1) for x in start]

    def states() -> Iterator[State]:
        blocks = previous = start
        yield make_state(problem, start, start)
        for weight in fista_weights():
            current = blocks
            for index, (x, old) in enumerate(zip(current, previous, strict=True)):
                floor = floors[index]
                y = np.maximum(x + min(weight, max_weight) * np.maximum(x - old, 0), floor)
                negative, positive = _split_gradient(problem, index, with_block(blocks, index, y))
                ratio = np.divide(negative, positive, np.ones_like(y), where=positive > 0)
                if is_itakura_saito:
                    ratio = np.sqrt(ratio)
                blocks = with_block(blocks, index, np.maximum(y * ratio, floor))
            previous = current
            yield make_state(problem, blocks, start, block_distance(blocks, previous))

    return Iteration(states(), caveats=(ITAKURA_SAITO_WARNING,) if is_itakura_saito else ())


def _split_gradient(
    problem: Factorisation | Divergence, index: int, blocks: Blocks
) -> tuple[Array, Array]:
    """Return ∇⁻H and ∇⁺H. They cost as much as a gradient, and are counted as one."""
    report_calls(gradients=1)
    if isinstance(problem, Divergence):
        report_calls(partials=1)
        return problem.split_gradient(index, blocks)
    partial = problem.partial(index, blocks)
    negative = np.maximum(partial.cross, 0)  # the cross term is negative only if some data is
    return negative, blocks[index] @ partial.gram + (negative - partial.cross)
