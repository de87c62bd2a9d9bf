"""A chunk whose missing and held-out entries have been set aside, and a summary of its values.

In this package, `u` is the factor's rows for a chunk's own slices, and `v` is the other factor. A
result is *along* the chunk if it has a row for each of those slices, and otherwise *across* it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, squared_norm
from palmrun.data.chunked.chunks import Chunk, build_csr, stored_values, with_values
from palmrun.problems.factorisation.holdout import HeldOutEntries, HoldoutTotals
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import exclude_entries, locate
from palmrun.problems.factorisation.scaling import SliceScales

SAMPLE_SIZE = 10_000


class SplitChunk(NamedTuple):
    """A tuple of arrays, so that scratch space can hold it. Unpack a stored one with `*`."""

    values: Chunk
    """With zeros at the entries that are not fitted. A sparse chunk does not store them."""

    excluded: sparse.csr_array | None = None
    """Ones at those entries, or None if no chunk has any."""

    held_out: tuple[Array, Array, Array, Array] | None = None
    """The rows, columns, values and weights of those that are held out."""

    def holdout(self) -> HeldOutEntries:
        assert self.held_out
        rows, columns, values, weights = self.held_out
        return HeldOutEntries((rows, columns), values, weights)

    def with_nan(self) -> Chunk:
        """Return the chunk with NaN at the entries that are not fitted."""
        if self.excluded is None:
            return self.values
        if sparse.issparse(self.values):
            return self.values + with_values(self.excluded, np.nan * self.excluded.data)
        values = self.values.copy()
        values[self.excluded.nonzero()] = np.nan
        return values


def convert_chunk(dtype: np.dtype[Any], chunk: Chunk) -> Chunk:
    """Return the chunk with this type."""
    return chunk if chunk.dtype == dtype else with_values(chunk, stored_values(chunk).astype(dtype))


def wrap_chunk(dtype: np.dtype[Any], chunk: Chunk) -> SplitChunk:
    """Return a chunk in which every entry is fitted."""
    return SplitChunk(convert_chunk(dtype, chunk))


def scale_chunk(scales: SliceScales, chunk: Chunk) -> Chunk:
    """Return the chunk with its rows or columns scaled."""
    scaled = scales.scale_data(chunk)
    return scaled.tocsr() if sparse.issparse(scaled) else np.ascontiguousarray(scaled)


def split_chunk(
    dtype: np.dtype[Any], fraction: float, loss: Loss, seed: tuple[int, int], chunk: Chunk
) -> SplitChunk:
    """Set aside the missing entries, and hold out a `fraction` of the others."""
    chunk = convert_chunk(dtype, chunk)
    missing = np.flatnonzero(np.isnan(stored_values(chunk)))
    rng = np.random.default_rng(seed)
    values, coordinates, holdout = exclude_entries(chunk, missing, fraction, rng, loss)
    fitted = with_values(chunk, values)
    if sparse.issparse(fitted) and len(coordinates[0]):
        fitted = fitted.copy()
        fitted.eliminate_zeros()
    ones = np.ones(len(coordinates[0]), dtype)
    excluded = sparse.csr_array((ones, coordinates), chunk.shape)
    excluded = build_csr(excluded.data, excluded.indices, excluded.indptr, chunk.shape[1])
    if holdout is None:
        return SplitChunk(fitted, excluded)
    rows, columns = (indices.astype(np.int32) for indices in holdout.coordinates)
    weights = np.broadcast_to(holdout.weights, rows.shape).astype(np.float32)
    return SplitChunk(fitted, excluded, (rows, columns, holdout.values.astype(dtype), weights))


def restore_nan(chunk: tuple[Any, ...]) -> Chunk:
    """Return `SplitChunk.with_nan`."""
    return SplitChunk(*chunk).with_nan()


class SliceSums(NamedTuple):
    """Sums over each slice, in one direction."""

    values: Array
    magnitudes: Array
    nonzeros: Array
    excluded: Array


class Summary(NamedTuple):
    """The fitted entries of consecutive chunks."""

    along: SliceSums
    across: SliceSums
    energy: float
    negative_count: int
    negative_energy: float
    holdout: HoldoutTotals

    extremes: Array
    """The lowest and the highest stored value, or nothing."""

    sample: Array

    infinity: tuple[int, int] | None
    """The slice and the position within it of the first infinite entry."""


def summarise_raw(dtype: np.dtype[Any], loss: Loss, chunk: Chunk, slices: Array) -> Summary:
    """Return the summary of a chunk as it was read. `slices` holds the indices of its slices."""
    values = stored_values(chunk)
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return summarise(wrap_chunk(dtype, chunk))
    infinite = np.flatnonzero(np.isinf(values))
    if not len(infinite):
        return summarise(split_chunk(dtype, 0, loss, (0, 0), chunk))
    row, column = (int(indices[0]) for indices in locate(chunk, infinite[:1]))
    blank = SplitChunk(with_values(chunk, np.zeros_like(values, dtype)))
    return summarise(blank)._replace(infinity=(int(slices[row]), column))


def summarise(stored: tuple[Any, ...]) -> Summary:
    """Return the summary of a `SplitChunk`."""
    chunk = SplitChunk(*stored)
    values = stored_values(chunk.values)
    extremes = np.array([values.min(), values.max()]) if len(values) else values
    negatives = values[values < 0] if (extremes < 0).any() else values[:0]
    exact = convert_chunk(np.dtype(np.float64), chunk.values)
    sums = _sum_both_ways(exact)
    magnitudes = _sum_both_ways(abs(exact)) if len(negatives) else sums
    excluded = [np.zeros(length, np.int64) for length in exact.shape]
    if chunk.excluded is not None:
        excluded = _count_both_ways(chunk.excluded)
    along, across = map(SliceSums, sums, magnitudes, _count_both_ways(exact), excluded)
    return Summary(
        along,
        across,
        squared_norm(stored_values(exact)),
        len(negatives),
        squared_norm(negatives),
        chunk.holdout().totals if chunk.held_out else HoldoutTotals(0, 0, 0),
        extremes,
        values[:: len(values) // SAMPLE_SIZE | 1].copy(),
        None,
    )


def _sum_both_ways(chunk: Chunk) -> list[Array]:
    return [chunk @ np.ones(chunk.shape[1]), np.ones(chunk.shape[0]) @ chunk]


def _count_both_ways(chunk: Chunk) -> list[Array]:
    if not sparse.issparse(chunk):
        return [np.count_nonzero(chunk, axis) for axis in (1, 0)]
    rows = np.diff(chunk.indptr).astype(np.int64)
    return [rows, np.bincount(chunk.indices, minlength=chunk.shape[1])]


def combine_summaries(summaries: list[Summary]) -> Summary:
    """Return the summary of consecutive chunks."""

    def gather(name: str) -> list[Any]:
        return [getattr(summary, name) for summary in summaries]

    extremes = np.concatenate(gather("extremes"))
    sample = np.concatenate(gather("sample"))
    return Summary(
        SliceSums(*map(np.concatenate, zip(*gather("along"), strict=True))),
        SliceSums(*(np.sum(each, axis=0) for each in zip(*gather("across"), strict=True))),
        sum(gather("energy")),
        sum(gather("negative_count")),
        sum(gather("negative_energy")),
        HoldoutTotals._make(map(sum, zip(*gather("holdout"), strict=True))),
        np.array([extremes.min(), extremes.max()]) if len(extremes) else extremes,
        sample[:: len(sample) // SAMPLE_SIZE | 1].copy(),
        next(filter(None, gather("infinity")), None),
    )
