"""The sums that a divergence needs from the data, by its nonzeros or by dense tiles."""

import functools
import itertools
from enum import Flag, auto
from typing import NamedTuple, Protocol, Self

import numpy as np

from palmrun.core.arrays import Array, Blocks, epsilon
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation import sweep_kernels, term_kernels
from palmrun.problems.factorisation.data import DenseData, InMemoryData
from palmrun.problems.factorisation.entries import (
    SortedEntries,
    stack_other_factors,
    sum_design_rows,
)
from palmrun.problems.factorisation.model import multiply_others, sum_columns

MAX_BATCHES = 16
BATCH_COST = 10_000  # in entries; less work is not worth another thread
ROW_COST = 8  # the overhead of a row, in entries

MIN_TILE_DENSITY = 0.15  # with fewer nonzeros, it is faster to visit only those
TILE_SHAPE = 192, 256  # two tiles fit a cache of 1 MB; on smaller ones BLAS is slower
ENTRY_COST = 16  # of the work on an entry of a tile besides its products, in multiplications
TILE_BATCH_COST = 2e6  # in multiplications; less work is not worth another thread
MIN_BATCH_SLICES = 96  # BLAS repacks the other factor for each batch


class Wanted(Flag):
    """The sums to compute."""

    LOSSES = auto()
    GRADIENT = auto()
    CURVATURE = auto()


class SliceTerms(NamedTuple):
    """The sums of `term_kernels`, with a row for each slice. Unwanted ones are empty."""

    losses: Array
    negative: Array
    positive: Array
    curvature: Array

    missing: Array
    """Under KL, the sum of the design rows at the missing entries, if there are any."""

    @classmethod
    def zeros(cls, shape: tuple[int, ...], wanted: Wanted, is_kl: bool) -> Self:
        """Return the outputs for a factor of this shape, with no missing entries."""
        length, rank = shape
        has_gradient = Wanted.GRADIENT in wanted
        matrices = (
            has_gradient,
            has_gradient and not is_kl,
            Wanted.CURVATURE in wanted,
            False,
        )
        losses = np.zeros(length if Wanted.LOSSES in wanted else 0)
        return cls(losses, *(np.zeros((length if used else 0, rank)) for used in matrices))

    @property
    def derivatives(self) -> tuple[Array, Array, Array]:
        return self.negative, self.positive, self.curvature

    def select(self, rows: slice) -> "SliceTerms":
        """Return views of the terms of some slices."""
        return SliceTerms(*(each[rows] if len(each) else each for each in self))


class Terms(Protocol):
    """Computes a divergence's sums over one kind of storage."""

    fastest_axis: int
    """The axis along which the whole loss is best summed."""

    def sum_terms(self, axis: int, factors: Blocks, wanted: Wanted) -> SliceTerms:
        """Return the terms of the slices along an axis."""

    def sweep_rows(
        self, axis: int, factors: Blocks, sweeps: int, measure: bool
    ) -> tuple[Array, Array]:
        """Return `sweep_entries` for all the rows of a factor."""


def sum_all_design_rows(axis: int, factors: Blocks) -> Array:
    """Return the sum of the design rows over a whole slice, as one row."""
    sums = [x if other == axis else sum_columns(x) for other, x in enumerate(factors)]
    return multiply_others(axis, sums)[np.newaxis]


def exclude_missing(total: Array, missing: Array) -> Array:
    """Return the positive part of KL's gradient: one row for all, if no entry is missing."""
    return np.maximum(total - missing, epsilon(total) * total) if len(missing) else total


def sum_models(x: Array, positive: Array) -> Array:
    """Return the model's sum over the observed entries of each slice, from `exclude_missing`."""
    return x @ positive[0] if len(positive) == 1 else np.vecdot(x, positive)


def sweep_entries(
    entries: SortedEntries,
    missing: SortedEntries | None,
    x: Array,
    others: Array,
    total: Array,
    is_kl: bool,
    sweeps: int,
    measure: bool,
) -> tuple[Array, Array]:
    """Return rows after coordinate sweeps and, if `measure` is set, the loss of each."""
    positive = total
    if missing and is_kl:
        positive = exclude_missing(total, sum_design_rows(*missing, others))
    x = sweep_kernels.sweep_rows(*entries, others, x, is_kl, positive, sweeps)
    terms = SliceTerms.zeros(x.shape, Wanted.LOSSES, is_kl)
    if not measure:
        return x, terms.losses
    term_kernels.add_entry_terms(*entries, others, x, is_kl, True, terms.losses, terms.derivatives)
    return x, terms.losses + sum_models(x, positive) if is_kl else terms.losses


def add_dense_terms(
    a: Array, first_column: int, u: Array, v: Array, is_kl: bool, by_row: bool, out: SliceTerms
) -> None:
    """Call `term_kernels.add_tile_terms`, on tiles that divide the matrix evenly."""
    height, width = (
        -(-length // -(-length // side))
        for length, side in zip((len(u), len(v)), TILE_SHAPE, strict=True)
    )
    term_kernels.add_tile_terms(
        a, first_column, u, v, (height, width), is_kl, by_row, out.losses, out.derivatives
    )


class EntryTerms:
    """Visits only the nonzeros of a matrix or a tensor."""

    fastest_axis = 0

    def __init__(self, data: InMemoryData, is_kl: bool) -> None:
        self.data = data
        self.is_kl = is_kl

    def sum_terms(self, axis: int, factors: Blocks, wanted: Wanted) -> SliceTerms:
        entries = self.data.entries_by_axis[axis]
        others = stack_other_factors(axis, factors)
        x = factors[axis]
        terms = self._allocate(axis, factors, wanted)

        def add_batch(batch: slice) -> None:
            out = terms.select(batch)
            term_kernels.add_entry_terms(
                *entries.select(batch),
                others,
                x[batch],
                self.is_kl,
                True,
                out.losses,
                out.derivatives,
            )

        map_in_threads(add_batch, self._batches[axis])
        return terms

    def sweep_rows(
        self, axis: int, factors: Blocks, sweeps: int, measure: bool
    ) -> tuple[Array, Array]:
        entries = self.data.entries_by_axis[axis]
        missing = self.data.missing
        others = stack_other_factors(axis, factors)
        total = sum_all_design_rows(axis, factors)
        x = factors[axis]
        out = np.empty_like(x)
        losses = np.empty(len(x))

        def sweep_batch(rows: slice) -> None:
            missing_rows = missing.by_axis[axis].select(rows) if missing else None
            out[rows], losses[rows] = sweep_entries(
                entries.select(rows),
                missing_rows,
                x[rows],
                others,
                total,
                self.is_kl,
                sweeps,
                measure,
            )

        map_in_threads(sweep_batch, self._batches[axis])
        return out, losses

    def _allocate(self, axis: int, factors: Blocks, wanted: Wanted) -> SliceTerms:
        """Return terms that are zero, except for those of the missing entries."""
        terms = SliceTerms.zeros(factors[axis].shape, wanted, self.is_kl)
        if not (self.is_kl and self.data.missing):
            return terms
        others = stack_other_factors(axis, factors)
        return terms._replace(missing=sum_design_rows(*self.data.missing.by_axis[axis], others))

    @functools.cached_property
    def _batches(self) -> list[list[slice]]:
        """For each axis, batches of rows that have equal cost."""
        batches = []
        for entries in self.data.entries_by_axis:
            cumulative_cost = entries.pointers + ROW_COST * np.arange(len(entries.pointers))
            count = min(MAX_BATCHES, 1 + cumulative_cost[-1] // BATCH_COST)
            levels = np.linspace(0, cumulative_cost[-1], count + 1)
            edges = np.unique(np.searchsorted(cumulative_cost, levels)).tolist()
            batches.append([slice(first, end) for first, end in itertools.pairwise(edges)])
        return batches


class TileTerms(EntryTerms):
    """Forms the model of a dense matrix with BLAS, on tiles that fit the cache."""

    data: DenseData

    def sum_terms(self, axis: int, factors: Blocks, wanted: Wanted) -> SliceTerms:
        terms = self._allocate(axis, factors, wanted)
        a = self.data.values
        u, v = factors

        def add_batch(batch: slice) -> None:
            if axis:
                add_dense_terms(a, batch.start, u, v[batch], self.is_kl, False, terms.select(batch))
            else:
                add_dense_terms(a[batch], 0, u[batch], v, self.is_kl, True, terms.select(batch))

        length = a.shape[axis]
        cost = a.size * (u.shape[1] + ENTRY_COST)
        pairs = (
            min(int(cost / TILE_BATCH_COST), max(length // MIN_BATCH_SLICES, 2), MAX_BATCHES) // 2
        )
        count = min(max(2 * pairs, 1), length)
        edges = [length * index // count for index in range(count + 1)]
        map_in_threads(add_batch, [slice(*pair) for pair in itertools.pairwise(edges)])
        return terms


def build_terms(data: InMemoryData, is_kl: bool) -> Terms:
    """Return the faster way to visit this data."""
    if isinstance(data, DenseData) and len(data.shape) == 2:
        is_dense = data.nonzeros >= MIN_TILE_DENSITY * data.values.size
        return TileTerms(data, is_kl) if is_dense else EntryTerms(data, is_kl)
    return EntryTerms(data, is_kl)
