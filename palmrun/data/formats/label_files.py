"""Row and column names that are stored outside the matrix: in sidecar files or in variables."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.data.files import decompress, read_bytes
from palmrun.data.formats.features import GENE_FEATURE_TYPE, select_features, split_key
from palmrun.data.formats.sidecar_files import find_label_files
from palmrun.data.labels import Labels, join_label_columns, make_unique
from palmrun.data.matrix import Matrix

AXIS_NAMES = ("rows", "columns")


def add_labels_from_files(matrix: Matrix, path: Path, key: str | int | None) -> Matrix:
    """Name the rows and columns from the label files beside `path`, if their lengths match."""
    label_files = find_label_files(path)
    contents = [_read_lines(files[0]) if files else [] for files in label_files]
    if matrix.values.ndim != 2 or matrix.labels not in (None, Labels()):
        return matrix
    shape = matrix.values.shape
    lengths = tuple(len(lines) for lines in contents)
    is_transposed = lengths == shape[::-1] and lengths != shape
    feature_types = None
    for listed_axis, (files, lines) in enumerate(zip(label_files, contents, strict=True)):
        if not files:
            continue
        file_name = files[0].name
        axis = 1 - listed_axis if is_transposed else listed_axis
        if len(lines) - shape[axis] not in (0, 1):  # the file may have a header
            matrix = matrix.with_note(
                f"ignored {file_name}, which has {len(lines)} lines for {shape[axis]} "
                f"{AXIS_NAMES[axis]}"
            )
            continue
        lines = lines[-shape[axis] :]
        # Cell Ranger lists each gene's identifier, its symbol and, from version 3, its type.
        has_symbols = ".mtx" in path.name and listed_axis == 0 and min(map(len, lines)) > 1
        name_column = 1 if has_symbols else 0
        names = make_unique(cells[name_column] for cells in lines)
        if has_symbols:
            feature_types = _find_feature_types(lines, file_name)
        matrix = _add_labels(matrix, axis, names, file_name)
    if not feature_types:
        return matrix
    return select_features(matrix, split_key(key), feature_types, axis=int(is_transposed))


def _find_feature_types(lines: list[list[str]], file_name: str) -> list[str]:
    """A third column holds the types in features.tsv, and in any list where it names genes."""
    third = [cells[2] for cells in lines if len(cells) > 2]
    has_types = len(third) == len(lines) and ("features" in file_name or GENE_FEATURE_TYPE in third)
    return third if has_types else [GENE_FEATURE_TYPE] * len(lines)


def add_labels_from_variables(matrix: Matrix, variables: Mapping[str, Any]) -> Matrix:
    """Name the rows and columns from the variables that hold the right number of strings."""
    shape = matrix.values.shape
    if len(shape) != 2 or shape[0] == shape[1] or min(shape) == 1:
        return matrix
    strings = {name: _read_strings(variables, name) for name in variables}
    for axis, length in enumerate(shape):
        matching = {
            name: names for name, names in strings.items() if names and len(names) == length
        }
        if matching:
            names = join_label_columns(list(matching.values()))
            matrix = _add_labels(matrix, axis, names, " and ".join(matching))
    return matrix


def _add_labels(matrix: Matrix, axis: int, names: list[str], source: str) -> Matrix:
    labels = (matrix.labels or Labels()).with_axis(axis, names)
    return matrix.with_note(f"{AXIS_NAMES[axis]} named by {source}", labels=labels)


def _read_lines(path: Path) -> list[list[str]]:
    """Return the cells of each line that is not blank."""
    text = decompress(read_bytes(path)).decode("utf-8-sig", "replace").replace("\0", "")
    delimiter = "," if ".csv" in path.name.lower() else "\t"
    lines = [line for line in text.splitlines() if line.strip()]
    rows = (next(csv.reader([line], delimiter=delimiter)) for line in lines)
    return [[cell.strip() for cell in row] for row in rows]


def _read_strings(variables: Mapping[str, Any], name: str) -> list[str] | None:
    """Return a variable as a list, or None unless it is a readable vector of strings."""
    try:
        values = variables[name]
    except ValueError:
        return None
    if values.dtype.kind not in "OU" or values.size != max(values.shape, default=0):
        return None
    cells = [np.asarray(cell) for cell in values.ravel()]  # MATLAB wraps each string in an array
    is_text = all(cell.dtype.kind == "U" and cell.size == 1 for cell in cells)
    return [cell.item().strip() for cell in cells] if is_text else None
