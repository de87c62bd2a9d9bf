"""`problem.basis` for a tensor: an earlier model, whose factors are held to score new samples."""

from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array, inner
from palmrun.core.penalties import SparseNonnegative
from palmrun.data.matrices import read_variables
from palmrun.data.matrix import Matrix
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.factorisation.basis import AlignedBasis
from palmrun.problems.factorisation.factor_labels import order_like_data, read_factor_table
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.factorisation.observations import split_entries
from palmrun.tasks.checks import check_real_matrix
from palmrun.warning_codes import Code, CodedWarning

FIT_TOLERANCE = 1e-3  # axes whose fits differ by less than this fraction of ‖A‖² are tied


def read_tensor_basis(name: str, factor_names: Sequence[str]) -> list[Matrix | None]:
    """Read the factors from a run's folder or from named arrays. An absent one is None."""
    path = user_path(name)
    if path.is_dir():
        path /= "solution.npz"
    if not path.is_file():
        raise InputError(f"problem.basis={name} is neither a run's folder nor an existing file.")
    arrays = read_variables(path)[0]
    if f"A{len(factor_names) + 1}" in arrays:
        raise InputError(
            f"problem.basis has more factors than the data's {len(factor_names)} axes."
        )

    def read_factor(factor: str) -> Matrix:
        table = read_factor_table(path, factor, arrays[factor])
        return Matrix(arrays[factor], labels=table.labels if table else None)

    return [read_factor(factor) if factor in arrays else None for factor in factor_names]


def align_tensor_basis(
    factors: Sequence[Matrix | None], data: Matrix, loss: Loss, sample_axis: int | None
) -> AlignedBasis:
    """Hold every factor but that of the samples. `sample_axis` counts from 1.

    By default the samples lie along the axis that the basis does not match. If it matches them
    all, they lie along the axis whose factor can be refitted to the lowest error.
    """
    order = data.values.ndim
    if len(factors) != order:
        raise InputError(f"problem.basis needs an entry for each of the data's {order} axes.")
    if sample_axis and sample_axis > order:
        raise InputError(f"problem.sample_axis={sample_axis} is above the data's {order} axes.")
    matched = {}
    mismatches = {}
    for axis, factor in enumerate(factors):
        if axis + 1 == sample_axis:
            continue
        try:
            matched[axis] = _match_factor(factor, data, axis)
        except InputError as error:
            mismatches[axis] = str(error)
    if len(matched) < order - 1:
        raise InputError(
            "problem.basis must match the data along every axis but that of the samples. "
            + " ".join(mismatches.values())
        )
    if len({x.shape[1] for x in matched.values()}) > 1:
        raise InputError("The factors of problem.basis must have the same number of columns.")
    warnings: list[str] = []
    if len(matched) == order:
        free = _choose_sample_axis(list(matched.values()), data)
        del matched[free]
        message = f"the samples were taken to lie along axis {free + 1} (problem.sample_axis)"
        warnings.append(CodedWarning(Code.BASIS_AXIS_CHOSEN, message))
    for axis, x in matched.items():
        if loss.beta < 2 and not x.any(axis=1).all():
            raise InputError(
                f"A{axis + 1} of problem.basis has a row of zeros, where this problem.loss would "
                "be infinite. Remove that slice from both, or use problem.loss=frobenius."
            )
    first = factors[min(matched)]
    return AlignedBasis(matched, first.names(1) if first else None, data, warnings)


def _match_factor(factor: Matrix | None, data: Matrix, axis: int) -> Array:
    name = f"A{axis + 1}"
    if factor is None:
        raise InputError(f"It has no {name}.")
    values = check_real_matrix(name, factor.values)
    if values.min() < 0 or not values.any():
        raise InputError(f"{name} must be nonnegative, and not all zero.")
    values = order_like_data(name, values, factor.names(0), data.names(axis))
    if len(values) != data.values.shape[axis]:
        raise InputError(f"{name} has {len(values)} rows, and the data {data.values.shape[axis]}.")
    return values


def _choose_sample_axis(factors: list[Array], data: Matrix) -> int:
    """Return the first axis at which one exact step explains about the most."""
    stored = split_entries(data.values, 0, np.random.default_rng(0)).data
    problem = Factorisation(stored, [SparseNonnegative()] * len(factors))
    blocks = problem.cast(factors)
    explained = []
    for axis, x in enumerate(blocks):
        partial = problem.partial(axis, blocks)
        assert partial.minimise is not None
        explained.append(inner(partial.minimise(x, 0.0), partial.cross))
    threshold = max(explained) - FIT_TOLERANCE * stored.energy
    return next(axis for axis, value in enumerate(explained) if value >= threshold)
