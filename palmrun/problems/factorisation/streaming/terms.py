"""The sums that a divergence needs, over data in chunks."""

from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks
from palmrun.core.meter import off_clock
from palmrun.data.chunked.chunks import Chunk, split_by_count
from palmrun.data.chunked.scratch import ScratchFullError
from palmrun.data.chunked.sharing import run_operation
from palmrun.data.chunked.store import ChunkStore, Operation
from palmrun.errors import InputError
from palmrun.problems.factorisation import term_kernels
from palmrun.problems.factorisation.entries import SortedEntries
from palmrun.problems.factorisation.streaming.chunk import SplitChunk
from palmrun.problems.factorisation.streaming.data import ChunkedData, multiply_chunk
from palmrun.problems.factorisation.terms import (
    SliceTerms,
    Wanted,
    add_dense_terms,
    sum_all_design_rows,
    sweep_entries,
)


class ChunkedTerms:
    """Sums add up over the chunks in both directions. A coordinate sweep needs whole slices.

    So the first sweep across the chunks makes a transposed copy of the data.
    """

    def __init__(self, data: ChunkedData, is_kl: bool) -> None:
        self.data = data
        self.is_kl = is_kl
        self.fastest_axis = data.axis

    def sum_terms(self, axis: int, factors: Blocks, wanted: Wanted) -> SliceTerms:
        data = self.data
        is_along = axis == data.axis
        if is_along or data.transposed is None:
            return SliceTerms(*data.run(_sum_terms, axis, factors, self.is_kl, wanted, is_along))
        # Alternating between the stores, as the sweeps do, keeps several starts in step.
        operation = Operation(
            _sum_terms, (factors[axis],), (factors[1 - axis], self.is_kl, wanted, True)
        )
        return SliceTerms(*run_operation(data.transposed, operation))

    def sweep_rows(
        self, axis: int, factors: Blocks, sweeps: int, measure: bool
    ) -> tuple[Array, Array]:
        store = self.data.store if axis == self.data.axis else self._transpose()
        total = sum_all_design_rows(axis, factors)
        shared = factors[1 - axis], total, self.is_kl, sweeps, measure
        return run_operation(store, Operation(_sweep, (factors[axis],), shared))

    def _transpose(self) -> ChunkStore:
        data = self.data
        if data.transposed is None:
            counts = data.summary.across.nonzeros + data.summary.across.excluded
            ranges = split_by_count(np.append(0, counts.cumsum()))
            try:
                with off_clock():  # in memory, too, the data is sorted before the clock starts
                    data.transposed = data.store.transpose(_select_entries, ranges)
            except ScratchFullError:
                raise InputError(
                    "Under this problem.loss, algo=hals needs a transposed copy of the data, and "
                    f"about {24 * counts.sum() / 1e9:.2g} GB of scratch space to make it. Set "
                    "TMPDIR to a folder with that much room, or choose algo=mue, which needs none."
                ) from None
        return data.transposed


def _select_entries(stored: tuple[Any, ...]) -> tuple[Chunk, ...]:
    values, excluded, _ = SplitChunk(*stored)
    return (sparse.csr_array(values),) if excluded is None else (sparse.csr_array(values), excluded)


def _sum_terms(
    chunk: tuple[Any, ...], u: Array, v: Array, is_kl: bool, wanted: Wanted, is_along: bool
) -> tuple[Array, ...]:
    values, excluded, _ = SplitChunk(*chunk)
    terms = SliceTerms.zeros((u if is_along else v).shape, wanted, is_kl)
    if sparse.issparse(values):
        rows = SortedEntries.from_csr(values)
        term_kernels.add_entry_terms(*rows, v, u, is_kl, is_along, terms.losses, terms.derivatives)
    else:
        add_dense_terms(values, 0, u, v, is_kl, is_along, terms)
    if is_kl and excluded is not None:
        missing = multiply_chunk(excluded, v if is_along else u, is_along=is_along)
        terms = terms._replace(missing=missing)
    return tuple(terms)


def _sweep(chunk: tuple[Any, ...], u: Array, v: Array, *arguments: Any) -> tuple[Array, Array]:
    values, excluded, _ = SplitChunk(*chunk)
    missing = None if excluded is None else SortedEntries.from_csr(excluded)
    rows = SortedEntries.from_csr(values if sparse.issparse(values) else sparse.csr_array(values))
    return sweep_entries(rows, missing, u, v, *arguments)
