"""Sparse codes: building them chunk by chunk, and the products that need no dense p×m matrix."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.jit.threads import map_in_threads

Rows: TypeAlias = tuple[Array, Array, Array]
"""Codes as passed to compiled functions: CSR row pointers, atom indices and values."""

CHUNK_SIZE = 2048  # signals per task on a thread
TILE = 256  # signals per BLAS product, few enough for its result to stay in the cache


def split_into_chunks(count: int) -> list[slice]:
    """Split `count` signals into chunks for the threads. There is always at least one."""
    return [
        slice(start, min(start + CHUNK_SIZE, count)) for start in range(0, count or 1, CHUNK_SIZE)
    ]


def slice_rows(codes: csr_array, chunk: slice) -> Rows:
    """Return a chunk of the codes, without a copy."""
    return codes.indptr[chunk.start : chunk.stop + 1], codes.indices, codes.data


def build_codes(code_chunk: Callable[[slice], Rows], shape: tuple[int, int]) -> csr_array:
    """Run `code_chunk` on every chunk of signals, across threads, and stack what it returns."""
    chunk_codes = map_in_threads(code_chunk, split_into_chunks(shape[0]))
    pointers, indices, values = zip(*chunk_codes, strict=True)
    counts = np.concatenate([np.zeros(1, np.int32), *map(np.diff, pointers)])
    stacked = np.concatenate(values), np.concatenate(indices), counts.cumsum(dtype=np.int32)
    return csr_array(stacked, shape=shape)


def compute_residual(signals: Array, atoms: Array, codes: csr_array) -> Array:
    """Return Yᵀ − CDᵀ."""
    residual = np.empty_like(signals)

    def fill(chunk: slice) -> None:
        subtract_fit(signals[chunk], atoms, slice_rows(codes, chunk), residual[chunk])

    map_in_threads(fill, split_into_chunks(len(signals)))
    return residual


def code_distance(first: csr_array, second: csr_array) -> float:
    """Return ‖first − second‖."""
    all_rows = slice(0, first.shape[0])
    return math.sqrt(_squared_distance(slice_rows(first, all_rows), slice_rows(second, all_rows)))


@compiled
def subtract_fit(signals: Array, atoms: Array, codes: Rows, out: Array) -> None:
    """Write signals − codes·atoms to `out`."""
    pointers, indices, values = codes
    for i in range(len(signals)):
        copy_row(out, i, signals, i)
        for entry in range(pointers[i], pointers[i + 1]):
            add_row(out, i, -values[entry], atoms, indices[entry])


@compiled
def squared_row_norms(rows: Array) -> Array:
    """Return each row's squared norm, as float64."""
    squared_norms = np.empty(len(rows))
    for i in range(len(rows)):
        squared_norms[i] = row_dot(rows, i, rows, i)
    return squared_norms


@compiled
def _squared_distance(first: Rows, second: Rows) -> float:
    """Return ‖first − second‖², by merging the sorted rows."""
    pointers_a, indices_a, values_a = first
    pointers_b, indices_b, values_b = second
    total = 0.0
    for i in range(len(pointers_a) - 1):
        b = pointers_b[i]
        end = pointers_b[i + 1]
        for a in range(pointers_a[i], pointers_a[i + 1]):
            while b < end and indices_b[b] < indices_a[a]:
                total += values_b[b] ** 2
                b += 1
            if b < end and indices_b[b] == indices_a[a]:
                total += (values_a[a] - values_b[b]) ** 2
                b += 1
            else:
                total += values_a[a] ** 2
        for rest in range(b, end):
            total += values_b[rest] ** 2
    return total
