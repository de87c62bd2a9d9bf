"""Reads known factors, for `problem.basis` and `problem.init`, and aligns them with the data."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.files import read_bytes
from palmrun.data.labels import are_distinct, format_names
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.csv_writer import escape_formula
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.settings import INIT_RULES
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


def read_factors(
    init: str | Mapping[str, Any], names: Sequence[str], data: Matrix
) -> str | dict[str, Array]:
    """Resolve `problem.init` to a rule, or to at least one of the factors in `names`.

    A file of named arrays may hold any of them. Any other matrix is the first factor.
    """
    source = "The start"
    path = None
    if isinstance(init, str):
        if init in INIT_RULES:
            return init
        path = user_path(init)
        if path.is_dir():
            path /= "solution.npz"
        if not path.is_file():
            raise InputError(
                f"problem.init={init} is neither a rule ({', '.join(INIT_RULES)}) nor an existing "
                "file."
            )
        if not holds_variables(read_bytes(path)):
            return _read_one_factor(path, names, data)
        source = f"'{path}'"
        init = read_variables(path)[0]
    factors = {name: np.asarray(init[name]) for name in names if name in init}
    if not factors:
        raise InputError(f"{source} has no array {' or '.join(names)}, only: {', '.join(init)}.")
    if path and path.name == "solution.npz":
        return {
            name: _reorder_by_table(x, path, name, data.names(names.index(name)))
            for name, x in factors.items()
        }
    return factors


def _reorder_by_table(
    factor: Array, solution: Path, name: str, data_names: list[str] | None
) -> Array:
    """If a run's table has the data's names in another order, return its factor in the data's."""
    if not data_names or not has_matching_table(solution, name):
        return factor
    is_by_column = name == "Y"
    own = read_matrix(solution.with_name(f"{name}.csv"), Reading(long=False)).names(is_by_column)
    if not own or not are_distinct(own) or {*_to_keys(own)} != {*_to_keys(data_names)}:
        return factor
    ordered = order_like_data("problem.init", factor.T if is_by_column else factor, own, data_names)
    return ordered.T if is_by_column else ordered


def _read_one_factor(path: Path, names: Sequence[str], data: Matrix) -> dict[str, Array]:
    """Read a table as the factor of the axis that its names or its shape match."""
    table = read_matrix(path, Reading(long=False))
    values = table.values[:, None] if table.values.ndim == 1 else table.values
    values = check_real_matrix("problem.init", values)
    own_axis, axis = find_shared_axes(table, data) or (0, 0)
    if not any(table.names(k) and data.names(j) for k in (0, 1) for j in range(len(names))):
        shape = data.values.shape
        if len(values) in shape and (len(values) == shape[0] or "Y" not in names):
            axis = shape.index(len(values))
        elif values.shape[1] == shape[1] and "Y" in names:
            own_axis = axis = 1
    factor = order_like_data(
        "problem.init", values.T if own_axis else values, table.names(own_axis), data.names(axis)
    )
    return {names[axis]: factor.T if names[axis] == "Y" else factor}


def order_like_data(
    source: str, factor: Array, names: list[str] | None, data_names: list[str] | None
) -> Array:
    """Return a factor's rows in the order of the data's names, if both have names."""
    if not names or not data_names or _to_keys(names) == _to_keys(data_names):
        return factor
    rows = {key: row for row, key in enumerate(_to_keys(names))}
    keys = _to_keys(data_names)
    unknown = [name for name, key in zip(data_names, keys, strict=True) if key not in rows]
    if unknown:
        raise InputError(f"{source} lacks the data's {format_names(unknown)}.")
    if len(rows) < len(names):
        raise InputError(f"{source} repeats a name, so it cannot be matched to the data.")
    return factor[[rows[key] for key in keys]]


def find_shared_axes(factor: Matrix, data: Matrix) -> tuple[int, int] | None:
    """Return the axis of a factor and that of the data that share the most names, if any do."""

    def count_shared(axes: tuple[int, int]) -> int:
        own, other = factor.names(axes[0]), data.names(axes[1])
        return len({*_to_keys(own)} & {*_to_keys(other)}) if own and other else 0

    pairs = list(itertools.product((0, 1), range(data.values.ndim)))
    best = max(pairs, key=count_shared)  # a tie goes to the rows
    # A few components that are numbered 1, 2, 3 do not make their axis the shared one.
    covers_longer_side = 2 * count_shared(best) >= min(
        max(factor.values.shape), data.values.shape[best[1]]
    )
    return best if count_shared(best) and covers_longer_side else None


def read_basis(name: str) -> Matrix:
    """Read a matrix with a component in each column, or an earlier run's folder or solution."""
    path = user_path(name)
    if not path.exists():
        raise InputError(f"problem.basis={name} is not an existing file.")
    if path.is_dir() or (path.name == "solution.npz" and has_matching_table(path, "X")):
        folder = path if path.is_dir() else path.parent
        candidates = [folder / file_name for file_name in RESULT_FILES]
        path = next((file for file in candidates if file.is_file()), path)
    if path.is_file() and holds_variables(read_bytes(path)) and "X" in read_variables(path)[0]:
        return read_matrix(path, Reading(key="X"))
    return read_matrix(path, Reading(long=False))


def has_matching_table(solution: Path, name: str) -> bool:
    """Whether a factor's table beside a solution has the same values, and so can label its rows."""
    table = solution.with_name(f"{name}.csv")
    if not table.is_file():
        return False
    saved = read_variables(solution)[0].get(name)
    try:
        labelled = read_matrix(table, Reading(long=False)).values
    except InputError:  # its names are then unknown, but the solution itself can still be used
        return False
    return np.shape(saved) == labelled.shape and np.allclose(saved, labelled)  # type: ignore[arg-type]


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
    if data_names and basis_names and _to_keys(data_names) != _to_keys(basis_names):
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
    basis_keys = _to_keys(basis_names)
    data_keys = _to_keys(data_names)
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


def _to_keys(names: list[str]) -> list[object]:
    """Return keys under which 400 equals 400.0, and a name equals its escaped form in a CSV."""
    try:
        numbers: list[object] = [f"{float(name):.12g}" for name in names]
    except ValueError:
        numbers = []
    return (
        numbers if numbers and are_distinct(numbers) else [escape_formula(name) for name in names]
    )
