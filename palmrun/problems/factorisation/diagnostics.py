"""What a user should know of a fit that the numbers alone do not say."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.labels import listed
from palmrun.data.matrix import Matrix
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import column_sums, gram_of, in_bands, others_gram
from palmrun.problems.factorisation.observations import Observations
from palmrun.problems.factorisation.parts import UNSTABLE, Parts
from palmrun.warning_codes import Code, CodedWarning

NEARLY_ALL = 0.9
MOST_FEW = 25
SAMPLE = 10_000


def on_data(data: Matrix, seen: Observations, loss: Loss) -> Iterator[str]:
    """Suggest the loss for counts. A picture's levels and a table of 0 and 1 are no counts."""
    if loss.beta < 2 or data.is_picture or data.face_shape:
        return
    values = seen.training.data if sparse.issparse(seen.training) else np.ravel(seen.training)
    sample = values[:: max(1, len(values) // SAMPLE) | 1]
    if (sample > 1).any() and (np.abs(np.trunc(sample)) == sample).all():
        yield CodedWarning(
            Code.COUNT_DATA,
            "the data looks like counts, which problem.loss=kl fits better than least squares",
        )


def on_fit(data: Matrix, parts: Parts, loss: Loss) -> Iterator[str]:
    """Tell of empty and unstable components, and of a few rows or columns that dominate."""
    if empty := int(np.sum(parts.shares == 0)):
        yield CodedWarning(
            Code.UNUSED_COMPONENTS, f"{empty} of the {len(parts.names)} components are unused"
        )
    if parts.stability is not None and (count := int(np.sum(parts.stability < UNSTABLE))):
        yield (
            CodedWarning(
                Code.UNSTABLE_COMPONENTS,
                f"{count} component(s) change from start to start (stability under {UNSTABLE}), so "
                "do not interpret them; a lower rank may be steadier",
            )
        )
    if loss.beta == 0 or data.rank:  # IS weighs entries of any size alike; a named set is known
        return
    found = [_dominant(sizes) for sizes in _sizes(parts, loss)]
    # Huge columns make their own largest rows stand out too, so only the fewest are named.
    if axes := [axis for axis, (places, _) in enumerate(found) if len(places)]:
        axis = min(axes, key=lambda axis: len(found[axis][0]))
        (places, share), names = found[axis], data.names(axis)
        what = ("row", "column", "slice")[min(axis, 2)]
        which = [names[i] if names else f"{what}_{i + 1}" for i in places]
        remedies = ["dataset.drop, if they are no measurements"] * (len(parts.factors) == 2)
        remedies += ["problem.loss=kl"] * (loss.beta == 2)
        remedies += [f"problem.normalise={what}s"] * (axis < 2)
        yield CodedWarning(
            Code.DOMINANT_SLICES,
            (
                f"{len(places)} of {len(parts.factors[axis])} {what}s carry {share:.1%} "
                f"of the fit, so the parts mostly describe them: {listed(which)}"
            )
            + f". See {'; or '.join(remedies)}" * bool(remedies),
        )


def _dominant(sizes: Array) -> tuple[Array, float]:
    """Return the few places that hold nearly all, if there are such, and their share."""
    used = int(np.count_nonzero(sizes))
    few = min(max(used // 10, min(used // 4, 3)), MOST_FEW)
    order = np.argpartition(-sizes, few)[:few]
    order = order[np.argsort(-sizes[order])]
    shares = np.cumsum(sizes[order]) / sizes.sum()
    last = int(np.searchsorted(shares, NEARLY_ALL))
    return (order[: last + 1], shares[last]) if last < few else (order[:0], 0.0)


def _sizes(parts: Parts, loss: Loss) -> Iterator[Array]:
    """Yield for each axis what the loss weighs a slice by: its squared norm, or its sum."""
    factors = [np.ascontiguousarray(x, float) for x in parts.factors]
    products = [*map(gram_of if loss.beta == 2 else column_sums, factors)]
    for axis, x in enumerate(factors):
        others = others_gram(axis, products)
        squares = functools.partial(_squared_norms, others)
        yield np.concatenate(in_bands(squares, x)) if loss.beta == 2 else x @ others


def _squared_norms(gram: Array, x: Array) -> Array:
    return np.einsum("ik,ik->i", x @ gram, x)
