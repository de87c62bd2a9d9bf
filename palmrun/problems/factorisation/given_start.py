"""Reading the factors that `problem.init` names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.files import read_bytes
from palmrun.data.labels import are_distinct
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.factorisation.factor_labels import (
    find_shared_axes,
    order_like_data,
    read_factor_table,
    to_keys,
)
from palmrun.problems.factorisation.settings import INIT_RULES
from palmrun.tasks.checks import check_real_matrix


def read_factors(
    init: str | Mapping[str, Any], names: Sequence[str], data: Matrix
) -> str | dict[str, Array]:
    """Resolve `problem.init` to a rule, or to at least one of the factors in `names`.

    A file of named arrays may hold any of them. Any other file holds one factor.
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
    """Reorder a saved factor to match the data, if both have the same set of labels."""
    table = read_factor_table(solution, name, factor) if data_names else None
    if not data_names or table is None:
        return factor
    is_by_column = name == "Y"
    own = table.names(is_by_column)
    if not own or not are_distinct(own) or {*to_keys(own)} != {*to_keys(data_names)}:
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
