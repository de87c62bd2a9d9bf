"""Names that are kept apart from their matrix: in files beside it, or in other variables."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.data.files import read_bytes, unpacked
from palmrun.data.formats import gene_expression
from palmrun.data.formats.sidecar_files import name_files
from palmrun.data.labels import Labels, joined, made_distinct
from palmrun.data.matrix import Matrix


def with_name_files(matrix: Matrix, path: Path, key: str | int | None) -> Matrix:
    """Name the rows and columns from the lists beside the file, where their lengths fit."""
    files, kinds = name_files(path), None
    lists = [_lines(found[0]) if found else [] for found in files]
    if matrix.values.ndim != 2 or matrix.labels not in (None, Labels()):
        return matrix
    shape = matrix.values.shape
    is_turned = (*map(len, lists),) == shape[::-1] != shape
    for kind, (found, lines) in enumerate(zip(files, lists, strict=True)):
        axis = kind ^ is_turned
        if not found:
            continue
        if len(lines) - shape[axis] not in (0, 1):  # a list may have a header
            matrix = matrix.changed(f"{found[0].name} is not of its length, and was not used")
            continue
        lines = lines[-shape[axis] :]
        # Cell Ranger lists each gene's identifier, its symbol and, from version 3, its type.
        has_symbols = ".mtx" in path.name and kind == 0 and min(map(len, lines)) > 1
        names = made_distinct(cells[has_symbols] for cells in lines)
        if has_symbols and axis == 0 and all(len(cells) > 2 for cells in lines):
            kinds = [cells[2] for cells in lines] if "features" in found[0].name else None
        labels = (matrix.labels or Labels()).with_axis(axis, names)
        matrix = matrix.changed(
            f"{('rows', 'columns')[axis]} named by {found[0].name}", labels=labels
        )
    return gene_expression.only_genes(matrix, kinds, key) if kinds else matrix


def _lines(path: Path) -> list[list[str]]:
    text = unpacked(read_bytes(path)).decode("utf-8-sig", "replace").replace("\0", "")
    lines = [line for line in text.splitlines() if line.strip()]
    mark = "," if ".csv" in path.name.lower() else "\t"
    return [[cell.strip() for cell in next(csv.reader([line], delimiter=mark))] for line in lines]


def with_name_variables(matrix: Matrix, variables: Mapping[str, Any]) -> Matrix:
    """Name the rows and columns from the variables of text that have their lengths."""
    shape = matrix.values.shape
    if len(shape) != 2 or shape[0] == shape[1] or min(shape) == 1:
        return matrix
    lists = {name: names for name in variables if (names := _names_in(variables, name))}
    for axis, what in enumerate(("rows", "columns")):
        if fitting := [name for name, names in lists.items() if len(names) == shape[axis]]:
            labels = (matrix.labels or Labels()).with_axis(
                axis, joined([lists[k] for k in fitting])
            )
            matrix = matrix.changed(f"{what} named by {' and '.join(fitting)}", labels=labels)
    return matrix


def _names_in(variables: Mapping[str, Any], name: str) -> list[str] | None:
    try:
        values = variables[name]
    except ValueError:  # a variable that cannot be read names nothing
        return None
    if values.dtype.kind not in "OU" or values.size != max(values.shape, default=0):
        return None
    cells = [np.asarray(cell) for cell in values.ravel()]  # MATLAB wraps each text in an array
    is_text = all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells)
    return [cell.item().strip() for cell in cells] if is_text else None
