"""Reading a matrix or tensor. The content tells the format, not the name."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.io
from scipy import sparse

from palmrun.data.files import decoding, read_bytes
from palmrun.data.tables import Labels, parse_table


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
        return ", ".join(parts)


def read_matrix(
    path: Path, key: str | int | None = None, header: bool | None = None, labels: bool | None = None
) -> Matrix:
    """Read a .npy, .npz, .mat, Matrix Market or text file. Nothing is unpickled."""
    content, names = read_bytes(path), None
    file = io.BytesIO(content)
    with decoding(path, "a matrix"):
        if content.startswith(b"\x93NUMPY"):
            values = np.load(file, allow_pickle=False)
        elif holds_variables(content):
            values = _pick(_variables(content), key)
        elif content[:14].lower() == b"%%matrixmarket":
            values = scipy.io.mmread(file)
        else:
            values, names = parse_table(content, header, labels)
    return Matrix(values, hashlib.sha256(content).hexdigest(), names)


def holds_variables(content: bytes) -> bool:
    """Whether a file is an .npz or a .mat, which hold arrays by name."""
    return content.startswith((b"PK\3\4", b"MATLAB"))


def read_variables(path: Path) -> tuple[dict[str, Any], str]:
    """Return the arrays of an .npz or .mat file by name, and the file's hash."""
    content = read_bytes(path)
    with decoding(path, "named arrays"):
        if not holds_variables(content):
            raise ValueError("it is neither an .npz nor a .mat file.")
        return dict(_variables(content)), hashlib.sha256(content).hexdigest()


def _variables(content: bytes) -> Mapping[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's v7.3 format is not supported. Save it with -v7.")
    if content.startswith(b"MATLAB"):
        found = scipy.io.loadmat(io.BytesIO(content))
        return {name: value for name, value in found.items() if not name.startswith("__")}
    arrays = np.load(io.BytesIO(content), allow_pickle=False)
    if "[Content_Types].xml" in arrays:
        raise ValueError("spreadsheets are not supported. Save the sheet as CSV.")
    if {"format", "shape", "data"} <= {*arrays}:
        return {"matrix": sparse.load_npz(io.BytesIO(content))}
    return arrays


def _pick(variables: Mapping[str, Any], key: str | int | None) -> Any:
    """Return the variable named `key`, the only one, or the only one that is more than a vector."""
    if key is not None and str(key) in variables:
        return variables[str(key)]
    if key is None and len(variables) == 1:
        return next(iter(variables.values()))
    matrices = {
        name: value
        for name, value in variables.items()
        if sum(side > 1 for side in getattr(value, "shape", ())) > 1 and value.dtype.kind in "biufc"
    }
    if key is None and len(matrices) == 1:
        return next(iter(matrices.values()))
    names = ", ".join(matrices or variables)
    raise ValueError(f"choose a variable with dataset.key=NAME, from: {names or 'none'}.")
