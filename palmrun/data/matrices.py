"""Reading a matrix or tensor. The content tells the format, not the name."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.data import arrays, sheets
from palmrun.data.files import decoding, read_bytes, unpacked
from palmrun.data.folders import grey, read_folder
from palmrun.data.images import is_image, read_image
from palmrun.data.reading import Reading
from palmrun.data.tables import Labels, Table, parse_table
from palmrun.data.text import text_grid

TEXT_COST = 25  # bytes of memory for each byte of a table


@dataclass(frozen=True)
class Matrix:
    """A dense or sparse array, with what is known of its meaning."""

    values: Any
    sha256: str | None = None

    labels: Labels | None = None
    """Set if it was read from a table."""

    rank: int | None = None
    """A named data set's usual rank."""

    face_shape: tuple[int, int] | None = None
    """Set if each column is a picture, flattened row by row or, with `column_major`, by columns."""

    map_shape: tuple[int, int] | None = None
    """Set if each column is the spectrum of one pixel of a scene."""

    column_major: bool = False

    notes: tuple[str, ...] = ()
    """What the reader guessed or left out."""

    @property
    def order(self) -> Literal["C", "F"]:
        return "F" if self.column_major else "C"

    def __str__(self) -> str:
        parts = ["x".join(map(str, self.values.shape)), str(self.values.dtype)]
        if sparse.issparse(self.values):
            parts.append(f"sparse with {self.values.nnz} entries")
        if self.labels:
            parts.append("a header" if self.labels.columns else "no header")
            parts.append("row labels" if self.labels.rows else "no row labels")
            parts.append(f"{np.isnan(self.values).sum()} missing cells")
        return "; ".join([", ".join(parts), *self.notes])


def read_matrix(path: Path, reading: Reading = Reading()) -> Matrix:
    """Read a table, an array file, a picture or a folder of pictures. It may be compressed."""
    if path.is_dir():
        pictures, names, sha256 = read_folder(path)
        shape = pictures.shape[1:] if pictures.ndim == 3 else None
        note = f"{len(names)} files in the order of their names, from '{names[0]}'"
        return Matrix(np.moveaxis(pictures, 0, -1), sha256, face_shape=shape, notes=(note,))
    content = read_bytes(path)
    sha256 = hashlib.sha256(content).hexdigest()
    if is_image(content):
        return Matrix(
            grey(read_image(path, reading.key).pixels), sha256, notes=("a picture, in grey",)
        )
    with decoding(path, "a matrix"):
        content = unpacked(content)
        if content.startswith(arrays.NPY_MARK):
            return Matrix(arrays.load_npy(io.BytesIO(content), len(content)), sha256)
        if holds_variables(content):
            variables = _variables(content)
            name = _pick(variables, reading.key)
            if variables[name].dtype.names:
                raise ValueError(
                    f"{name} is a struct. Save its fields: save(file, '-struct', '{name}')."
                )
            return Matrix(
                variables[name], sha256, notes=(f"variable {name}",) * (len(variables) > 1)
            )
        if content[:14].lower() == b"%%matrixmarket":
            return Matrix(arrays.load_matrix_market(content), sha256)
        table = read_table(content, reading)
    return Matrix(table.values, sha256, table.labels, notes=tuple(table.notes))


def read_table(content: bytes, reading: Reading, *, of_samples: bool = False) -> Table:
    """Read delimited text or a workbook. For samples, `reading.key` is a column, not a sheet."""
    if sheets.is_workbook(content):
        grid = sheets.sheet_grid(content, None if of_samples else reading.key)
    else:
        limits.require_memory(TEXT_COST * len(content), "Reading so large a table")
        grid = text_grid(content, reading)
    return parse_table(grid, reading, of_samples=of_samples)


def holds_variables(content: bytes) -> bool:
    """Whether a file is an .npz or a .mat, which hold arrays by name."""
    return content.startswith((b"PK\3\4", b"MATLAB")) and not sheets.is_workbook(content)


def read_variables(path: Path) -> tuple[dict[str, Any], str]:
    """Return the arrays of an .npz or .mat file by name, and the file's hash."""
    content = read_bytes(path)
    with decoding(path, "named arrays"):
        if not holds_variables(plain := unpacked(content)):
            raise ValueError("it is neither an .npz nor a .mat file.")
        return dict(_variables(plain)), hashlib.sha256(content).hexdigest()


def _variables(content: bytes) -> Mapping[str, Any]:
    return (arrays.mat_variables if content.startswith(b"MATLAB") else arrays.npz_variables)(
        content
    )


def _pick(variables: Mapping[str, Any], key: str | int | None) -> str:
    """Return `key`, the only name, or that of the only array that is more than a vector."""
    if key is not None and str(key) in variables:
        return str(key)
    if key is None and len(variables) == 1:
        return next(iter(variables))

    def is_matrix(name: str) -> bool:
        try:
            values = variables[name]
        except ValueError:
            return True  # it may be, so let the user say
        return sum(side > 1 for side in values.shape) > 1 and values.dtype.kind in "biufc"

    matrices = list(filter(is_matrix, variables))
    if key is None and len(matrices) == 1:
        return matrices[0]
    names = ", ".join(matrices or variables)
    raise ValueError(f"choose a variable with dataset.key=NAME, from: {names or 'none'}.")
