"""The factorisation as a problem for the engine."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Blocks, inner
from palmrun.core.penalties import Penalty, SparseNonnegative
from palmrun.core.problem import Partial
from palmrun.jit.blas import serial_blas
from palmrun.jit.threads import in_threads
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.data import Data
from palmrun.problems.factorisation.nnls import nnls

BAND = 4096  # rows
TRUSTED = 1000  # a misfit from cached products is used down to this many ε‖A‖²


@dataclass(frozen=True)
class Quadratic(Partial):
    """Its gradient is x·gram − cross: everywhere, or with missing entries only at the iterate."""

    gram: Array = field(kw_only=True)
    cross: Array = field(kw_only=True)


@dataclass(frozen=True)
class Factors:
    """The data, with a penalty for each block. The blocks are the factors, but for a known X."""

    data: Data
    penalties: Sequence[Penalty]
    basis: Array | None = None

    @property
    def fixed(self) -> int:
        """The number of factors before the first block."""
        return int(self.basis is not None)

    @property
    def is_plain(self) -> bool:
        """Whether the factors need only be nonnegative."""
        return {*self.penalties} == {SparseNonnegative()}

    def named_data(self) -> dict[str, Any]:
        """Return what `palmrun.data_of` gives."""
        known = {} if self.basis is None else {"basis": self.basis}
        return {"A": self.data.with_nan(), "loss": "frobenius"} | known

    def cast(self, blocks: Sequence[Any]) -> Blocks:
        """Return the blocks as the kernels need them, whatever a user's method has made of them."""
        return tuple(np.ascontiguousarray(block, self.data.dtype) for block in blocks)

    def factors(self, blocks: Sequence[Any]) -> Blocks:
        """Return every factor, `cast`."""
        return self.cast([self.basis, *blocks] if self.fixed else blocks)


@dataclass(frozen=True)
class Factorisation(Factors):
    """H = ½‖A − model‖² over the observed entries."""

    def partial(self, index: int, blocks: Sequence[Array]) -> Quadratic:
        current, blocks, index = blocks[index], self.factors(blocks), index + self.fixed
        gram = others_gram(index, [b if i == index else b.T @ b for i, b in enumerate(blocks)])
        cross = self._cross(index, blocks)

        def placed(x: Array) -> Blocks:
            return self.cast([*blocks[:index], x, *blocks[index + 1 :]])

        def gradient(x: Array) -> Array:
            # With missing entries, `cross` holds the model's values at the current block.
            is_stale = self.data.missing is not None and not np.array_equal(x, current)
            slope = x @ gram
            slope -= self._cross(index, placed(x)) if is_stale else cross
            return slope

        def value(x: Array) -> float:
            return self.coupling(placed(x), inner(x, cross), inner(x.T @ x, gram))

        def minimise(centre: Array, weight: float) -> Array:
            return nnls(gram, cross, placed(centre)[index], weight)

        exact = minimise if self.is_plain else None
        return Quadratic(value, gradient, gram, exact, gram=gram, cross=cross)

    def coupling(self, blocks: Sequence[Array], overlap: float, size: float) -> float:
        """Return H, given ⟨A, model⟩ and ‖model‖² from cached products.

        That form cancels near an exact fit and ignores missing entries; then the residual is used.
        """
        misfit = self.data.energy - 2 * overlap + size
        rounding = float(np.finfo(self.data.dtype).eps) * self.data.energy
        if self.data.missing is not None or misfit < TRUSTED * rounding:
            misfit = self.data.misfit(blocks)
        return misfit / 2

    def _cross(self, index: int, blocks: Sequence[Array]) -> Array:
        cross = self.data.cross(index, blocks)
        if self.data.is_one_product(index) and not serial_blas.is_held:
            # BLAS has the cores, and its spinning threads would compete with ours.
            return cross(slice(0, len(blocks[index])))
        return np.concatenate(in_threads(cross, self.data.tasks(*blocks[index].shape)))


def in_bands(work: Callable[[Array], Array], x: Array) -> list[Array]:
    """Apply `work` to a factor's rows, on several threads if there are many."""
    return in_threads(lambda first: work(x[first : first + BAND]), range(0, len(x), BAND))


def gram_of(x: Array) -> Array:
    """Return xᵀx."""
    return functools.reduce(np.add, in_bands(kernels.gram_of, x))


def column_sums(x: Array) -> Array:
    """Return them in float64. NumPy's own sum is several times slower on a tall array."""
    return np.ones(len(x)) @ x


def others_gram(index: int, grams: Sequence[Array]) -> Array:
    """Return the Gram matrix of the other factors' Khatri-Rao product, from their own."""
    return functools.reduce(np.multiply, [*grams[:index], *grams[index + 1 :]])


def balancing(lengths: Array) -> Array:
    """Return scales that even out each component's column `lengths` (factors × components).

    The model is unchanged. A dead component's other columns get the components' mean length.
    """
    even = np.prod(lengths ** (1 / len(lengths)), axis=0)
    even = np.where(even > 0, even, even.mean())
    return np.divide(even, lengths, np.ones_like(lengths), where=(lengths > 0) & (even > 0))


def rescaled(blocks: Blocks, scales: Array) -> Blocks:
    """Multiply each factor's columns by its row of `scales`."""
    return tuple(x * scale.astype(x.dtype) for x, scale in zip(blocks, scales, strict=True))
