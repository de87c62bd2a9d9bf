"""Validates data in chunks, and splits its entries into fitted, missing and held-out ones."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.chunked.chunks import Chunk, split_by_count, stored_values
from palmrun.data.chunked.cluster_store import ClusterStore
from palmrun.data.chunked.local_store import LocalStore
from palmrun.data.chunked.scratch import ScratchFullError
from palmrun.data.chunked.store import ChunkStore, Operation
from palmrun.data.missing_values import ExtremeValue, compare_with_extreme, reject_fill_value
from palmrun.errors import InputError
from palmrun.problems.factorisation import data_checks
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import DataSplit, choose_working_type
from palmrun.problems.factorisation.scaling import SliceScales, scales_from_means
from palmrun.problems.factorisation.streaming import chunk as chunk_work
from palmrun.problems.factorisation.streaming.chunk import Summary
from palmrun.problems.factorisation.streaming.data import ChunkedData, ChunkedOperator
from palmrun.problems.factorisation.streaming.holdout import ChunkedHoldout

# Each chunk adds to a whole factor. With fewer entries than this for each row of that factor, the
# addition takes most of the time, and a matrix that is wider than long is worth transposing.
MIN_ENTRIES_PER_ROW = 64


def split_chunks(
    array: ChunkedArray,
    normalise: str | None,
    fraction: float,
    rng: np.random.Generator,
    loss: Loss,
    scheduler: Any,
) -> tuple[SliceScales, DataSplit]:
    """Return what `find_slice_scales` and `split_entries` do for an array in memory.

    Close the context of the result's store after use.
    """
    data_checks.check_layout(array)
    scheduler = scheduler or array.client
    store = ClusterStore.open(array, scheduler) if scheduler else LocalStore.open(array)
    try:
        return _split_store(store, array, normalise, fraction, rng, loss)
    except BaseException:
        store.context.close()
        raise


def _split_store(
    store: ChunkStore,
    array: ChunkedArray,
    normalise: str | None,
    fraction: float,
    rng: np.random.Generator,
    loss: Loss,
) -> tuple[SliceScales, DataSplit]:
    dtype = np.dtype(choose_working_type(array, loss))
    summary = _scan(store, array, dtype, loss)
    peak = float(np.abs(summary.extremes).max(initial=0))
    dtype, warnings = data_checks.choose_safe_type(peak, dtype)
    store, axis, summary = _split_along_longer_axis(store, array, summary)
    missing_count = int(summary.along.excluded.sum())

    scales = SliceScales()
    if normalise:
        scales = _find_scales(ChunkedData(store, axis, dtype, summary), normalise, array.is_sparse)
        assert scales.multipliers is not None
        own = [SliceScales(1, scales.multipliers)] * len(store.ranges)
        if scales.axis == axis:
            own = [SliceScales(0, scales.multipliers[rows]) for rows in store.ranges]
        functions = [functools.partial(chunk_work.scale_chunk, each) for each in own]
        store = store.map(functions, is_costly=not (fraction or missing_count))

    if fraction or missing_count:
        store = _exclude_entries(store, dtype, fraction, rng, loss)
    else:
        wrap = functools.partial(chunk_work.wrap_chunk, dtype)
        store = store.map(itertools.repeat(wrap), is_costly=False)
    if fraction or normalise:
        summary = _summarise(store)
    data = ChunkedData(store, axis, dtype, summary)
    return scales, _describe_split(data, missing_count, fraction, loss, warnings)


def hold_out_more(
    data: ChunkedData, fraction: float, rng: np.random.Generator, loss: Loss
) -> DataSplit:
    """Return a split in which a `fraction` of the data's fitted entries is held out."""
    store = data.store.map(itertools.repeat(chunk_work.restore_nan), is_costly=False)
    store = _exclude_entries(store, data.dtype, fraction, rng, loss)
    split = ChunkedData(store, data.axis, data.dtype, _summarise(store))
    return _describe_split(split, int(data.summary.along.excluded.sum()), fraction, loss, [])


def _scan(store: ChunkStore, array: ChunkedArray, dtype: np.dtype[Any], loss: Loss) -> Summary:
    """Read the data for the first time, and refuse values that cannot be fitted."""
    work = functools.partial(chunk_work.summarise_raw, dtype, loss)
    operation = Operation(
        work, (np.arange(sum(store.lengths)),), combine=chunk_work.combine_summaries
    )
    summary: Summary = store.run([operation], "reading the data")[0]
    if summary.infinity:
        data_checks.reject_infinity(summary.infinity[::-1] if array.axis else summary.infinity)

    def compare(extreme: Any) -> ExtremeValue:
        operation = Operation(
            _compare_with_extreme, shared=(extreme,), combine=_combine_comparisons
        )
        return store.run([operation], "looking for fill values")[0]

    if array.rejects_fill_values:
        for extreme in summary.extremes.astype(array.dtype if array.dtype.kind == "f" else float):
            reject_fill_value(extreme, compare)
    if summary.along.excluded.sum() == math.prod(array.shape):
        raise InputError(data_checks.NOTHING_TO_FIT)
    lowest, highest = summary.extremes.tolist() or (0, 0)
    data_checks.check_signs(lowest, highest, summary.negative_count, loss)
    return summary


def _compare_with_extreme(chunk: Chunk, extreme: Any) -> ExtremeValue:
    return compare_with_extreme(stored_values(chunk), extreme)


def _combine_comparisons(comparisons: list[ExtremeValue]) -> ExtremeValue:
    counts, largest, has_negatives = zip(*comparisons, strict=True)
    return ExtremeValue(sum(counts), max(largest), any(has_negatives))


def _split_along_longer_axis(
    store: ChunkStore, array: ChunkedArray, summary: Summary
) -> tuple[ChunkStore, int, Summary]:
    """Return the store, its axis and its summary, after transposing it if that pays off."""
    length = sum(store.lengths)
    counts = summary.across.nonzeros + summary.across.excluded
    counts = counts if array.is_sparse else np.full(array.width, length)
    chunk_count = len(store.lengths)
    is_thin = counts.sum() < MIN_ENTRIES_PER_ROW * array.width * chunk_count
    if not (array.width > length and chunk_count > 1 and is_thin):
        return store, array.axis, summary
    try:
        transposed = store.transpose(_pack, split_by_count(np.append(0, counts.cumsum())))
    except ScratchFullError:
        store.context.is_scratch_full = True
        return store, array.axis, summary
    store = transposed.map(itertools.repeat(_unpack), is_costly=False)
    return store, 1 - array.axis, summary._replace(along=summary.across, across=summary.along)


def _pack(chunk: Chunk) -> tuple[Chunk]:
    return (chunk,)


def _unpack(chunks: tuple[Chunk]) -> Chunk:
    return chunks[0]


def _find_scales(data: ChunkedData, normalise: str, is_sparse: bool) -> SliceScales:
    axis = ("rows", "columns").index(normalise)
    sums = data.slice_sums(axis)
    counts = 1 if is_sparse else np.maximum(data.shape[1 - axis] - sums.excluded, 1)
    return scales_from_means(axis, sums.magnitudes / counts)


def _exclude_entries(
    store: ChunkStore, dtype: np.dtype[Any], fraction: float, rng: np.random.Generator, loss: Loss
) -> ChunkStore:
    """Give each chunk a seed of its own, so that it can be split again with the same result."""
    seed = int(rng.integers(2**63)) if fraction else 0
    functions = [
        functools.partial(chunk_work.split_chunk, dtype, fraction, loss, (seed, index))
        for index in range(len(store.lengths))
    ]
    return store.map(functions, is_costly=True)


def _summarise(store: ChunkStore) -> Summary:
    operation = Operation(chunk_work.summarise, combine=chunk_work.combine_summaries)
    return store.run([operation], "preparing the data")[0]


def _describe_split(
    data: ChunkedData, missing_count: int, fraction: float, loss: Loss, warnings: list[str]
) -> DataSplit:
    summary = data.summary
    observed_count = math.prod(data.shape) - int(summary.along.excluded.sum())
    if not observed_count:
        raise InputError(data_checks.NOTHING_TO_FIT)
    empty_slices = [
        np.flatnonzero(data.slice_sums(axis).excluded == data.shape[1 - axis]) for axis in (0, 1)
    ]
    negatives = summary.negative_count, summary.negative_energy
    warnings = [
        *warnings,
        *data_checks.warn_of_negatives(*negatives, summary.energy),
        *data_checks.warn_of_ignored_entries(observed_count - data.nonzeros, empty_slices, loss),
    ]
    holdout = ChunkedHoldout(data) if fraction else None
    training = ChunkedOperator(data)
    return DataSplit(data, training, None, missing_count, empty_slices, holdout, tuple(warnings))
