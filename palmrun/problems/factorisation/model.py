"""The least-squares factorisation as a `Problem`, and operations on its factors."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Blocks, inner
from palmrun.core.finite_sum import least_squares_partial
from palmrun.core.penalties import Penalty, SparseNonnegative
from palmrun.core.problem import Partial
from palmrun.jit.blas import serial_blas
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.data import (
    DenseData,
    StoredData,
    khatri_rao,
    take_sparse_slices,
)
from palmrun.problems.factorisation.nnls import nnls

BATCH_ROWS = 4096
MIN_EXPANDED_ERROR = 1000  # in units of ε‖A‖²; a smaller error is recomputed from the residual


@dataclass(frozen=True)
class QuadraticPartial(Partial):
    """A partial whose gradient is x·gram − cross. With missing entries, only at the iterate."""

    gram: Array = field(kw_only=True)
    cross: Array = field(kw_only=True)


@dataclass(frozen=True)
class FactorModel:
    """The data, with a penalty for each block. The blocks are the factors that are not fixed."""

    data: StoredData
    penalties: Sequence[Penalty]

    fixed: Mapping[int, Array] = field(default_factory=dict)
    """The factors that `problem.basis` holds, by axis. If there are any, one factor is free."""

    def axis_of(self, index: int) -> int:
        """Return the axis of the data whose factor is this block."""
        if not self.fixed:
            return index
        return next(axis for axis in range(len(self.data.shape)) if axis not in self.fixed)

    @property
    def is_only_nonnegative(self) -> bool:
        """Whether nonnegativity is the only constraint or penalty."""
        return set(self.penalties) == {SparseNonnegative()}

    def named_data(self) -> dict[str, Any]:
        """Return the result of `palmrun.data_of`."""
        named = {"A": self.data.in_memory("palmrun.data_of").with_nan(), "loss": "frobenius"}
        if self.fixed:
            named["basis"] = (
                self.fixed[0] if len(self.data.shape) == 2 and 0 in self.fixed else dict(self.fixed)
            )
        return named

    def cast(self, blocks: Sequence[Any]) -> Blocks:
        """Return the blocks as contiguous arrays of the data's type, as the kernels require."""
        return tuple(np.ascontiguousarray(block, self.data.dtype) for block in blocks)

    def factors(self, blocks: Sequence[Any]) -> Blocks:
        """Return every factor, including the fixed ones, after `cast`."""
        if not self.fixed:
            return self.cast(blocks)
        return self.cast([self.fixed.get(axis, blocks[0]) for axis in range(len(self.data.shape))])


@dataclass(frozen=True)
class Factorisation(FactorModel):
    """H = ½‖A − model‖² over the observed entries."""

    def partial(self, index: int, blocks: Sequence[Array]) -> QuadraticPartial:
        current = blocks[index]
        factors = self.factors(blocks)
        axis = self.axis_of(index)
        # The factor of `axis` is only a placeholder: its Gram matrix is not needed.
        grams = [x if other == axis else x.T @ x for other, x in enumerate(factors)]
        gram = multiply_others(axis, grams)
        cross = self._cross_product(axis, factors)

        def with_factor(x: Array) -> Blocks:
            return self.cast([*factors[:axis], x, *factors[axis + 1 :]])

        def gradient(x: Array) -> Array:
            # With missing entries, `cross` contains values imputed from the current block.
            is_stale = self.data.has_missing and not np.array_equal(x, current)
            result = x @ gram
            result -= self._cross_product(axis, with_factor(x)) if is_stale else cross
            return result

        def value(x: Array) -> float:
            return self.coupling(with_factor(x), inner(x, cross), inner(x.T @ x, gram))

        def minimise(centre: Array, weight: float) -> Array:
            return nnls(gram, cross, with_factor(centre)[axis], weight)

        exact = minimise if self.is_only_nonnegative else None
        return QuadraticPartial(
            value, gradient, gram, exact, quadratic=lambda: (gram, cross), gram=gram, cross=cross
        )

    def n_samples(self, index: int) -> int:
        return self.data.shape[self._sample_axis(index)]

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        axis = self.axis_of(index)
        along = self._sample_axis(index)
        factors = list(self.factors(blocks))
        factors[along] = factors[along][batch]
        data = self.data.in_memory("Problem.batch_partial")
        if isinstance(data, DenseData):
            design = khatri_rao([*factors[:axis], *factors[axis + 1 :]])
            return least_squares_partial(design, *data.unfold_slices(axis, along, batch))
        sliced = Factorisation(take_sparse_slices(data, along, batch), self.penalties)
        return sliced.partial(axis, factors)

    def _sample_axis(self, index: int) -> int:
        """A block's samples are the data's slices along the longest other axis."""
        shape = self.data.shape
        others = (axis for axis in range(len(shape)) if axis != self.axis_of(index))
        return max(others, key=lambda axis: shape[axis])

    def max_inner_steps(self, index: int, blocks: Sequence[Array]) -> int | None:
        """Return TITAN's limit: one step, and as many more as cost half as much as the products.

        With missing entries every gradient needs those products, so the rule does not apply.
        """
        if self.data.has_missing:
            return None
        length, rank = blocks[index].shape
        product_cost = self.data.nonzeros + (sum(self.data.shape) - length) * rank
        return 1 + product_cost // (2 * length * (rank + 1))

    def coupling(self, blocks: Sequence[Array], overlap: float, model_energy: float) -> float:
        """Return H, given ⟨A, model⟩ and ‖model‖² from cached products.

        The expanded square cancels near an exact fit and ignores missing entries. In those cases
        the residual is formed instead.
        """
        error = self.data.energy - 2 * overlap + model_energy
        rounding = float(np.finfo(self.data.dtype).eps) * self.data.energy
        if self.data.has_missing or error < MIN_EXPANDED_ERROR * rounding:
            error = self.data.squared_error(blocks)
        return error / 2

    def _cross_product(self, axis: int, factors: Sequence[Array]) -> Array:
        cross = self.data.cross_product(axis, factors)
        if self.data.is_single_blas_call(axis) and not serial_blas.is_held:
            # BLAS is threaded here, and its spinning threads would compete with ours.
            return cross(slice(0, len(factors[axis])))
        return np.concatenate(map_in_threads(cross, self.data.split_rows(*factors[axis].shape)))


def map_row_batches(function: Callable[[Array], Array], x: Array) -> list[Array]:
    """Apply `function` to batches of a factor's rows, in parallel."""
    firsts = range(0, len(x), BATCH_ROWS)
    return map_in_threads(lambda first: function(x[first : first + BATCH_ROWS]), firsts)


def compute_gram(x: Array) -> Array:
    """Return xᵀx."""
    return functools.reduce(np.add, map_row_batches(kernels.compute_gram, x))


def sum_columns(x: Array) -> Array:
    """Return each column's sum in float64. `np.sum` is several times slower on a tall array."""
    return np.ones(len(x)) @ x


def multiply_others(index: int, arrays: Sequence[Array]) -> Array:
    """Return the elementwise product of all the arrays except that at `index`.

    For the factors' Gram matrices, it is the Gram matrix of the other factors' Khatri-Rao product.
    """
    return functools.reduce(np.multiply, [*arrays[:index], *arrays[index + 1 :]])


def find_balancing_scales(norms: Array) -> Array:
    """Return scales that equalise each component's column `norms` (factors × components).

    The model is unchanged. The nonzero columns of a zero component get the components' mean norm.
    """
    balanced = np.prod(norms ** (1 / len(norms)), axis=0)
    balanced = np.where(balanced > 0, balanced, balanced.mean())
    return np.divide(balanced, norms, np.ones_like(norms), where=(norms > 0) & (balanced > 0))


def scale_columns(blocks: Blocks, scales: Array) -> Blocks:
    """Multiply each factor's columns by its row of `scales`."""
    return tuple(x * scale.astype(x.dtype) for x, scale in zip(blocks, scales, strict=True))
