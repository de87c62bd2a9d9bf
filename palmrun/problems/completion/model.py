"""Low-rank recovery: ‖P(XY − M)‖² + λ‖X‖² + λ‖Y‖², where P keeps the observed entries.

The blocks are X and Yᵀ, so that both have one row per row or column of M.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from palmrun.core.arrays import Array, Blocks, relative_norm, squared_norm
from palmrun.core.methods import bcd
from palmrun.core.penalties import Ridge
from palmrun.core.problem import Partial, lipschitz_bound
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, row_dot, solve_definite
from palmrun.jit.threads import in_threads
from palmrun.problems.factorisation.entries import model_at

TASK = 100_000  # entries for one thread
VALIDATION, PATH_SWEEPS = 0.1, 6
PATH = np.geomspace(0.7, 1e-6, 24)  # λ, as a share of the largest singular value of P(M)


@dataclass(frozen=True)
class Entries:
    """Some entries of a matrix."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    def split(self, share: float, rng: np.random.Generator) -> tuple["Entries", "Entries"]:
        """Return the entries that stay, and a random share that is hidden."""
        count = len(self.values)
        hidden = rng.permutation(count) < min(math.ceil(share * count), count - 1)
        kept, hid = (
            Entries(self.rows[each], self.columns[each], self.values[each], self.shape)
            for each in (~hidden, hidden)
        )
        return kept, hid

    def error(self, blocks: Sequence[Array]) -> float:
        """Return the model's relative error on these entries."""
        return relative_norm(model_at((self.rows, self.columns), blocks) - self.values, self.values)

    def column_moments(self) -> tuple[Array, Array]:
        """Return each column's mean, and its standard deviation or else 1."""
        counts = np.maximum(np.bincount(self.columns, minlength=self.shape[1]), 1)
        means = np.bincount(self.columns, self.values, self.shape[1]) / counts
        squares = np.bincount(self.columns, (self.values - means[self.columns]) ** 2, self.shape[1])
        return means, np.where(squares > 0, np.sqrt(squares / counts), 1)

    def standardised(self, offset: Array, scale: Array) -> "Entries":
        values = (self.values - offset[self.columns]) / scale[self.columns]
        return Entries(self.rows, self.columns, values, self.shape)

    @functools.cached_property
    def by_axis(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        matrix = sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)
        return matrix.tocsr(), matrix.T.tocsr()


class Completion:
    def __init__(self, seen: Entries, lam: float, units: Sequence[float] = (1.0, 1.0)) -> None:
        self.seen = seen
        self.lam = lam
        self.penalties = (Ridge(2 * lam),) * 2
        self.units = units

    def named_data(self) -> dict[str, object]:
        """Return what `palmrun.data_of` gives."""
        return {"M": self.seen.by_axis[0], "lam": self.lam}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """Row i's Hessian is 2·Σ yⱼyⱼᵀ over its entries: at most 2YYᵀ, and at most its trace."""
        entries = self.seen.by_axis[index]
        other = np.ascontiguousarray(blocks[1 - index])
        cuts = np.searchsorted(entries.indptr, np.arange(TASK, entries.nnz, TASK))
        tasks = list(zip([0, *cuts], [*cuts, entries.shape[0]], strict=True))

        def by_rows(
            work: Callable[..., float], x: Array, weight: float
        ) -> tuple[Array, list[float]]:
            x, out = np.ascontiguousarray(x), np.empty(x.shape)

            def run(task: tuple[int, int]) -> float:
                lo, hi = task
                rows = entries.indptr[lo : hi + 1], entries.indices, entries.data
                return work(rows, other, x[lo:hi], weight, self.lam, out[lo:hi])

            return out, in_threads(run, tasks)

        traces = by_rows(_largest_trace, blocks[index], 0.0)[1]
        return Partial(
            value=lambda x: sum(by_rows(_misfit, x, 0.0)[1]),
            gradient=lambda x: by_rows(_misfit, x, 2.0)[0],
            curvature=2 * min(lipschitz_bound(other.T @ other), max(traces)),
            minimise=lambda centre, weight: by_rows(_solve, centre, weight / 2)[0],
        )


Rows = tuple[Array, Array, Array]


@compiled
def _largest_trace(rows: Rows, other: Array, x: Array, _: float, __: float, out: Array) -> float:
    pointers, indices, _values = rows
    sizes, largest = np.square(other).sum(axis=1), 0.0
    for i in range(len(x)):
        trace = 0.0
        for entry in range(pointers[i], pointers[i + 1]):
            trace += sizes[indices[entry]]
        largest = max(largest, trace)
    return largest


@compiled
def _misfit(rows: Rows, other: Array, x: Array, factor: float, _: float, out: Array) -> float:
    """Return ‖P(XY − M)‖², and write factor·P(XY − M)·Yᵀ unless the factor is 0."""
    pointers, indices, values = rows
    total, out[:] = 0.0, 0.0
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            miss = row_dot(x, i, other, indices[entry]) - values[entry]
            total += miss * miss
            if factor:
                add_row(out, i, factor * miss, other, indices[entry])
    return total


@compiled
def _solve(rows: Rows, other: Array, centre: Array, weight: float, lam: float, out: Array) -> float:
    """Minimise the misfit + λ‖x‖² + weight·‖x − centre‖² over each row x."""
    pointers, indices, values = rows
    rank = other.shape[1]
    gram, target = np.empty((rank, rank)), np.empty((1, rank))
    for i in range(len(centre)):
        gram[:] = 0.0
        for k in range(rank):
            gram[k, k], target[0, k] = lam + weight, weight * centre[i, k]
        for entry in range(pointers[i], pointers[i + 1]):
            j = indices[entry]
            add_row(target, 0, values[entry], other, j)
            for k in range(rank):
                add_row(gram, k, other[j, k], other, j)
        out[i] = solve_definite(gram, 0.0, target[0])
    return 0.0


def spectral_start(seen: Entries, rank: int) -> Blocks:
    """Return balanced factors of the truncated SVD of P(M), scaled up for what is unseen."""
    matrix = seen.by_axis[0]
    share = len(seen.values) / math.prod(seen.shape)
    if not seen.values.any():
        return tuple(np.zeros((side, rank)) for side in seen.shape)
    if 2 * rank >= min(seen.shape):
        left, values, right = np.linalg.svd(matrix.toarray(), full_matrices=False)
    else:
        left, values, right = svds(matrix, rank, v0=np.cos(np.arange(min(seen.shape))), tol=1e-6)
    kept = np.argsort(-values)[:rank]
    left, right = left[:, kept], right[kept].T
    # Sampling error inflates the values when few are seen, so fit their common scale instead.
    model = model_at((seen.rows, seen.columns), (left * values[kept], right))
    root = np.sqrt(values[kept] * min(model @ seen.values / squared_norm(model), 1 / share))
    return left * root, right * root


def random_start(seen: Entries, rank: int, rng: np.random.Generator) -> Blocks:
    """Return Gaussian factors whose product has entries of the data's size."""
    scale = (np.mean(seen.values**2) / rank) ** 0.25
    return tuple(scale * rng.standard_normal((side, rank)) for side in seen.shape)


class Validated(NamedTuple):
    lam: float
    blocks: Blocks

    error: float
    """On the hidden entries, as a multiple of the error of each column's mean."""


def validated(seen: Entries, rank: int, rng: np.random.Generator) -> Validated:
    """Return the λ that best predicts a hidden tenth, along a path of exact alternations.

    The path starts just under the largest singular value of P(M), above which the fit is zero.
    """
    kept, hidden = seen.split(VALIDATION, rng)
    blocks = spectral_start(kept, rank)
    leading = blocks[1][:, 0]
    top = relative_norm(kept.by_axis[0] @ leading, leading) or 1.0
    means = kept.column_moments()[0][hidden.columns]
    plain = relative_norm(hidden.values - means, hidden.values)
    best = Validated(top, blocks, math.inf)
    for lam in top * PATH:
        sweeps = itertools.islice(bcd(Completion(kept, lam), blocks).states, PATH_SWEEPS, None)
        blocks = tuple(map(np.asarray, next(sweeps).blocks))
        error = hidden.error(blocks) / (plain or 1)
        if error <= best.error:
            best = Validated(float(lam), blocks, error)
        elif error > 1.05 * best.error and lam < best.lam / 4:
            break
    return best
