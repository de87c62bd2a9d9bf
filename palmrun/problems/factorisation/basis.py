"""Reads the fixed components of `problem.basis`, and aligns their rows with the data's."""

from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.files import read_bytes
from palmrun.data.labels import are_distinct, format_names
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.factorisation.factor_labels import (
    find_shared_axes,
    read_factor_table,
    to_keys,
)
from palmrun.problems.factorisation.losses import Loss
from palmrun.tasks.checks import check_real_matrix
from palmrun.warning_codes import Code, CodedWarning

RESULT_FILES = "X.csv", "solution.npz"  # in order of preference, since X.csv has row labels
MATCHED_BY_POSITION = CodedWarning(
    Code.BASIS_MATCHED_BY_POSITION,
    "the basis is matched to the data by position, because only one of them has row names",
)
DATA_TRANSPOSED = CodedWarning(
    Code.BASIS_AXIS_CHOSEN,
    "the basis names the data's columns, so the data was transposed, and Y has a column for each "
    "of its rows",
)


class AlignedBasis(NamedTuple):
    """The fixed factors by axis, and the data as far as they cover it."""

    fixed: dict[int, Array]
    component_names: list[str] | None
    data: Matrix
    warnings: list[str]


def read_basis(name: str) -> Matrix:
    """Read a matrix with a component in each column, or an earlier run's folder or solution."""
    path = user_path(name)
    if not path.exists():
        raise InputError(f"problem.basis={name} is not an existing file.")
    if path.is_dir():
        candidates = [path / file_name for file_name in RESULT_FILES]
        path = next((file for file in candidates if file.is_file()), path)
    elif path.name == "solution.npz":
        saved = read_variables(path)[0].get("X")
        if table := read_factor_table(path, "X", saved):
            return table
    if path.is_file() and holds_variables(read_bytes(path)) and "X" in read_variables(path)[0]:
        return read_matrix(path, Reading(key="X"))
    return read_matrix(path, Reading(long=False))


def align_basis(basis: Matrix, data: Matrix, loss: Loss) -> AlignedBasis:
    """Put the names that both share in the rows, and keep the rows that can be fitted."""
    basis_axis, data_axis = find_shared_axes(basis, data) or (0, 0)
    if basis_axis:
        basis = basis.transposed()
    if data_axis:
        data = data.transposed()
    values = basis.values
    components = check_real_matrix("problem.basis", values[:, None] if values.ndim == 1 else values)
    if components.min() < 0 or not components.any():
        raise InputError("problem.basis must hold nonnegative components, one in each column.")
    components, data, warnings = _match_rows(components, basis.names(0), data)
    if data_axis:
        warnings.insert(0, DATA_TRANSPOSED)
    is_covered = components.any(axis=1)
    if loss.beta == 2 or is_covered.all():
        return AlignedBasis({0: components}, basis.names(1), data, warnings)
    warning = CodedWarning(
        Code.BASIS_ROWS_DROPPED,
        f"{np.sum(~is_covered)} row(s) in which every component is zero were left out",
    )
    data = data.select(0, np.flatnonzero(is_covered).tolist(), warning)
    return AlignedBasis({0: components[is_covered]}, basis.names(1), data, [*warnings, warning])


def _match_rows(
    components: Array, basis_names: list[str] | None, data: Matrix
) -> tuple[Array, Matrix, list[str]]:
    """Match the rows by name if both sides have names, and otherwise by position."""
    data_names = data.names(0)
    if data_names and basis_names and to_keys(data_names) != to_keys(basis_names):
        return _match_by_name(components, basis_names, data, data_names)
    if len(components) != data.values.shape[0]:
        raise InputError(
            f"problem.basis has {len(components)} rows and the data {data.values.shape[0]}. They "
            "must agree, unless both name their rows. See also dataset.transpose."
        )
    if bool(data_names) != bool(basis_names):
        return components, data, [MATCHED_BY_POSITION]
    return components, data, []


def _match_by_name(
    components: Array, basis_names: list[str], data: Matrix, data_names: list[str]
) -> tuple[Array, Matrix, list[str]]:
    basis_keys = to_keys(basis_names)
    data_keys = to_keys(data_names)
    for source, keys in ("problem.basis", basis_keys), ("The data", data_keys):
        if not are_distinct(keys):
            raise InputError(f"{source} repeats a row's name, so the rows cannot be matched.")
    basis_rows = {key: row for row, key in enumerate(basis_keys)}
    shared = [row for row, key in enumerate(data_keys) if key in basis_rows]
    if 2 * len(shared) < min(len(data_names), len(basis_names)):
        raise InputError(
            f"Only {len(shared)} rows have the same name in problem.basis, which starts with "
            f"{format_names(basis_names, 3)}, and in the data, which starts with "
            f"{format_names(data_names, 3)}. Their columns do not match either. Rename them."
        )
    warnings: list[str] = []
    dropped = [data_names[row] for row, key in enumerate(data_keys) if key not in basis_rows]
    if dropped:
        data = data.select(0, shared, "matched to the basis")
        message = (
            f"{len(dropped)} row(s) are not in the basis, and were left out: "
            f"{format_names(dropped)}"
        )
        warnings.append(CodedWarning(Code.BASIS_ROWS_DROPPED, message))
    if len(shared) < len(basis_names):
        message = f"{len(basis_names) - len(shared)} row(s) of the basis are not in the data"
        warnings.append(CodedWarning(Code.BASIS_ROWS_DROPPED, message))
    return components[[basis_rows[data_keys[row]] for row in shared]], data, warnings
