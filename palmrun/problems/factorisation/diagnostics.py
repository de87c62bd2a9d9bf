"""Warnings about the data and about the fitted components."""

import functools
from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.chunked.chunks import stored_values
from palmrun.data.labels import format_names
from palmrun.data.matrix import Matrix
from palmrun.problems.factorisation.components import Components
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import (
    compute_gram,
    map_row_batches,
    multiply_others,
    sum_columns,
)
from palmrun.problems.factorisation.observations import DataSplit
from palmrun.problems.factorisation.streaming.data import ChunkedData
from palmrun.warning_codes import Code, CodedWarning

MIN_STABILITY = 0.9  # a mean cosine
DOMINANT_FRACTION = 0.9  # a few slices dominate if they account for this much of the fit
MAX_DOMINANT_SLICES = 25
SAMPLE_SIZE = 10_000  # roughly how many entries are inspected to detect counts


def diagnose_data(data: Matrix, split: DataSplit, loss: Loss) -> Iterator[str]:
    """Suggest the KL loss for counts. Pixel values and binary data are not treated as counts."""
    if loss.beta < 2 or data.is_image or data.face_shape:
        return
    if isinstance(split.data, ChunkedData):
        values = split.data.summary.sample
    else:
        values = stored_values(split.training)
    odd_stride = max(1, len(values) // SAMPLE_SIZE) | 1
    sample = values[::odd_stride]
    if (sample > 1).any() and (np.abs(np.trunc(sample)) == sample).all():
        yield CodedWarning(
            Code.COUNT_DATA,
            "the data looks like counts, which problem.loss=kl fits better than least squares",
        )


def diagnose_components(data: Matrix, components: Components, loss: Loss) -> Iterator[str]:
    """Warn of unused and unstable components, and of a few rows or columns that dominate."""
    unused = int(np.sum(components.fractions == 0))
    if unused:
        message = f"{unused} of the {len(components.names)} components are unused"
        yield CodedWarning(Code.UNUSED_COMPONENTS, message)
    if components.stability is not None:
        unstable = int(np.sum(components.stability < MIN_STABILITY))
        if unstable:
            yield CodedWarning(
                Code.UNSTABLE_COMPONENTS,
                f"{unstable} component(s) differ between starts (stability below "
                f"{MIN_STABILITY}), so do not interpret them; a lower rank may be more stable",
            )
    # IS is scale-invariant, and a named data set, which has a rank, needs no such check.
    if loss.beta > 0 and not data.rank:
        yield from _warn_of_dominant_slices(data, components, loss)


def _warn_of_dominant_slices(data: Matrix, components: Components, loss: Loss) -> Iterator[str]:
    dominant = [_find_dominant(sizes) for sizes in _measure_slices(components, loss)]
    axes = [axis for axis, (indices, _) in enumerate(dominant) if len(indices)]
    if not axes:
        return
    # Huge columns also make their largest rows dominate, so report only the axis with the fewest.
    axis = min(axes, key=lambda axis: len(dominant[axis][0]))
    indices, fraction = dominant[axis]
    labels = data.names(axis)
    noun = ("row", "column", "slice")[min(axis, 2)]
    names = [labels[i] if labels else f"{noun}_{i + 1}" for i in indices]
    message = (
        f"{len(indices)} of {len(components.factors[axis])} {noun}s account for {fraction:.1%} "
        f"of the fit, so the components mostly describe them: {format_names(names)}"
    )
    remedies = []
    if len(components.factors) == 2:
        remedies.append("dataset.drop, if they are metadata")
    if loss.beta == 2:
        remedies.append("problem.loss=kl")
    if axis < 2:
        remedies.append(f"problem.normalise={noun}s")
    if remedies:
        message += f". See {'; or '.join(remedies)}"
    yield CodedWarning(Code.DOMINANT_SLICES, message)


def _find_dominant(sizes: Array) -> tuple[Array, float]:
    """Return the indices of the few sizes that dominate the sum, if any, and their fraction."""
    nonzeros = int(np.count_nonzero(sizes))
    max_count = min(max(nonzeros // 10, min(nonzeros // 4, 3)), MAX_DOMINANT_SLICES)
    order = np.argpartition(-sizes, max_count)[:max_count]
    order = order[np.argsort(-sizes[order])]
    fractions = np.cumsum(sizes[order]) / sizes.sum()
    last = int(np.searchsorted(fractions, DOMINANT_FRACTION))
    if last >= max_count:
        return order[:0], 0.0
    return order[: last + 1], fractions[last]


def _measure_slices(components: Components, loss: Loss) -> Iterator[Array]:
    """Yield for each axis the model's slices' squared norms, or their sums under a divergence."""
    factors = [np.ascontiguousarray(x, float) for x in components.factors]
    if loss.beta == 2:
        grams = [compute_gram(x) for x in factors]
        for axis, x in enumerate(factors):
            squared_norms = functools.partial(_compute_squared_norms, multiply_others(axis, grams))
            yield np.concatenate(map_row_batches(squared_norms, x))
    else:
        sums = [sum_columns(x) for x in factors]
        for axis, x in enumerate(factors):
            yield x @ multiply_others(axis, sums)


def _compute_squared_norms(gram: Array, x: Array) -> Array:
    return np.einsum("ik,ik->i", x @ gram, x)
