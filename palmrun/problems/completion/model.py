"""Matrix completion: ‖P(XY − M)‖² + λ‖X‖² + λ‖Y‖², where P keeps the observed entries.

The blocks are X and Yᵀ, so that both have one row per row or column of M.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, relative_norm
from palmrun.core.penalties import Ridge
from palmrun.core.problem import Partial, lipschitz_bound
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, row_dot, solve_definite
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation.entries import predict_entries

ENTRIES_PER_TASK = 100_000  # the size of one thread's task


@dataclass(frozen=True)
class MatrixEntries:
    """A subset of the entries of a matrix, in coordinate form."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    def split(
        self, fraction: float, rng: np.random.Generator
    ) -> tuple["MatrixEntries", "MatrixEntries"]:
        """Return the remaining entries, of which there is at least one, and a random fraction."""
        count = len(self.values)
        is_held_out = rng.permutation(count) < min(math.ceil(fraction * count), count - 1)
        return self._select(~is_held_out), self._select(is_held_out)

    def _select(self, mask: Array) -> "MatrixEntries":
        return MatrixEntries(self.rows[mask], self.columns[mask], self.values[mask], self.shape)

    def relative_error(self, blocks: Sequence[Array]) -> float:
        """Return the relative error of the factors (X, Yᵀ) on these entries."""
        return relative_norm(
            predict_entries((self.rows, self.columns), blocks) - self.values, self.values
        )

    def column_moments(self) -> tuple[Array, Array]:
        """Return each column's mean, and its standard deviation, or 1 where that is zero."""
        counts = np.maximum(np.bincount(self.columns, minlength=self.shape[1]), 1)
        means = np.bincount(self.columns, self.values, self.shape[1]) / counts
        squares = np.bincount(self.columns, (self.values - means[self.columns]) ** 2, self.shape[1])
        return means, np.where(squares > 0, np.sqrt(squares / counts), 1)

    def standardise(self, offset: Array, scale: Array) -> "MatrixEntries":
        """Return the entries minus each column's offset, divided by its scale."""
        values = (self.values - offset[self.columns]) / scale[self.columns]
        return MatrixEntries(self.rows, self.columns, values, self.shape)

    @functools.cached_property
    def by_axis(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """P(M) and its transpose in CSR form, one for each block."""
        matrix = sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)
        return matrix.tocsr(), matrix.T.tocsr()


class CompletionModel:
    """The objective on the observed entries. Each step separates over the rows of its block."""

    def __init__(
        self, observed: MatrixEntries, lam: float, units: Sequence[float] = (1.0, 1.0)
    ) -> None:
        self.observed = observed
        self.lam = lam
        self.penalties = (Ridge(2 * lam),) * 2
        self.units = units

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"M": self.observed.by_axis[0], "lam": self.lam}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        entries = self.observed.by_axis[index]
        other = np.ascontiguousarray(blocks[1 - index])
        boundaries = np.searchsorted(
            entries.indptr, np.arange(ENTRIES_PER_TASK, entries.nnz, ENTRIES_PER_TASK)
        )
        tasks = list(zip([0, *boundaries], [*boundaries, entries.shape[0]], strict=True))

        def apply_to_rows(
            row_function: Callable[..., float], x: Array, weight: float
        ) -> tuple[Array, list[float]]:
            """Return the array that `row_function` writes, and its return value for each task."""
            x = np.ascontiguousarray(x)
            out = np.empty(x.shape)

            def run(task: tuple[int, int]) -> float:
                start, stop = task
                rows = entries.indptr[start : stop + 1], entries.indices, entries.data
                return row_function(rows, other, x[start:stop], weight, self.lam, out[start:stop])

            return out, map_in_threads(run, tasks)

        # Row i's Hessian is 2·Σ yⱼyⱼᵀ over its entries: at most 2YYᵀ, and at most its trace.
        traces = apply_to_rows(_largest_trace, blocks[index], 0.0)[1]
        return Partial(
            value=lambda x: sum(apply_to_rows(_misfit, x, 0.0)[1]),
            gradient=lambda x: apply_to_rows(_misfit, x, 2.0)[0],
            curvature=2 * min(lipschitz_bound(other.T @ other), max(traces)),
            minimise=lambda centre, weight: apply_to_rows(_solve_rows, centre, weight / 2)[0],
        )

    def n_samples(self, index: int) -> int:
        """A block's samples are the rows of the other block."""
        return self.observed.shape[1 - index]

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        entries = self.observed.by_axis[1 - index]
        samples = entries.indptr, entries.indices, entries.data
        other = np.asarray(blocks[1 - index])[batch]

        def misfit(x: Array) -> tuple[float, Array]:
            return _batch_misfit(samples, batch, other, np.ascontiguousarray(x))

        trace = _largest_batch_trace(samples, batch, other, entries.shape[1])
        return Partial(
            value=lambda x: misfit(x)[0],
            gradient=lambda x: misfit(x)[1],
            curvature=2 * min(lipschitz_bound(other.T @ other), trace),
        )


Rows = tuple[Array, Array, Array]
"""CSR row pointers, column indices and values."""


@compiled
def _largest_trace(rows: Rows, other: Array, x: Array, _: float, __: float, out: Array) -> float:
    """Return the maximum over the rows of Σ ‖yⱼ‖², summed over the row's entries."""
    pointers, indices, _values = rows
    squared_norms = np.square(other).sum(axis=1)
    largest = 0.0
    for i in range(len(x)):
        trace = 0.0
        for entry in range(pointers[i], pointers[i + 1]):
            trace += squared_norms[indices[entry]]
        largest = max(largest, trace)
    return largest


@compiled
def _misfit(rows: Rows, other: Array, x: Array, factor: float, _: float, out: Array) -> float:
    """Return ‖P(XY − M)‖², and write factor·P(XY − M)·Yᵀ unless the factor is 0."""
    pointers, indices, values = rows
    total = 0.0
    out[:] = 0.0
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            residual = row_dot(x, i, other, indices[entry]) - values[entry]
            total += residual * residual
            if factor:
                add_row(out, i, factor * residual, other, indices[entry])
    return total


@compiled
def _largest_batch_trace(samples: Rows, batch: Array, other: Array, length: int) -> float:
    """`_largest_trace` over a batch of the `samples`. `other` holds only the batch's rows."""
    pointers, indices, _ = samples
    traces = np.zeros(length)
    for k, j in enumerate(batch):
        squared_norm = row_dot(other, k, other, k)
        for entry in range(pointers[j], pointers[j + 1]):
            traces[indices[entry]] += squared_norm
    return traces.max()


@compiled
def _batch_misfit(samples: Rows, batch: Array, other: Array, x: Array) -> tuple[float, Array]:
    """Return the misfit over a batch of the `samples`, and its gradient."""
    pointers, indices, values = samples
    total = 0.0
    gradient = np.zeros(x.shape)
    for k, j in enumerate(batch):
        for entry in range(pointers[j], pointers[j + 1]):
            residual = row_dot(x, indices[entry], other, k) - values[entry]
            total += residual * residual
            add_row(gradient, indices[entry], 2 * residual, other, k)
    return total, gradient


@compiled
def _solve_rows(
    rows: Rows, other: Array, centre: Array, weight: float, lam: float, out: Array
) -> float:
    """Minimise the misfit + λ‖x‖² + weight·‖x − centre‖² over each row x."""
    pointers, indices, values = rows
    rank = other.shape[1]
    gram = np.empty((rank, rank))
    target = np.empty((1, rank))
    for i in range(len(centre)):
        gram[:] = 0.0
        for k in range(rank):
            gram[k, k] = lam + weight
            target[0, k] = weight * centre[i, k]
        for entry in range(pointers[i], pointers[i + 1]):
            j = indices[entry]
            add_row(target, 0, values[entry], other, j)
            for k in range(rank):
                add_row(gram, k, other[j, k], other, j)
        out[i] = solve_definite(gram, 0.0, target[0])
    return 0.0
