"""Reading a matrix or tensor, from one table of formats. Mostly the content tells which."""

import dataclasses
import hashlib
import io
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmrun.data.datasets import catalog
from palmrun.data.files import decoding, read_bytes, unpacked
from palmrun.data.formats import arrays, gene_expression, label_files, rasters, sidecar_files
from palmrun.data.images.folders import grey, read_folder
from palmrun.data.images.image_files import is_image, read_image
from palmrun.data.images.tiff_reader import TIFF_MARKS
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables import workbooks
from palmrun.data.tables.bulk import IrregularError
from palmrun.data.tables.long_tables import read_tns
from palmrun.data.tables.parquet import PARQUET_MARK, parquet_grid
from palmrun.data.tables.text import Grid, text_grid
from palmrun.data.tables.wide_tables import parse_table


class File:
    """A user's file. It is unpacked when its content is first asked for."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.reading = path, reading

    @cached_property
    def content(self) -> bytes:
        return unpacked(read_bytes(self.path))

    def take(self) -> bytes:
        """Return the content, and keep no hold on it."""
        return vars(self).pop("content", None) or unpacked(read_bytes(self.path))

    @cached_property
    def envi(self) -> Any:
        return sidecar_files.envi_pair(self.path)


class Format(NamedTuple):
    name: str
    detect: Callable[[File], object]
    load: Callable[[File], Matrix]


def _hdf5(file: File) -> Matrix:
    import h5py

    with h5py.File(file.path if h5py.is_hdf5(file.path) else io.BytesIO(file.content)) as root:
        if gene_expression.is_anndata(root):
            return gene_expression.read_anndata(root, file.reading.key)
        if gene_expression.cell_ranger_groups(root):
            return gene_expression.read_cell_ranger(root, file.reading.key)
        return _variable(arrays.hdf5_variables(root), file.reading.key)


def _is_hdf5(file: File) -> bool:
    """A layer is read from the disk, so that a file with many need not fit in memory."""
    with file.path.open("rb") as opened:
        return opened.read(8) == arrays.HDF5_MARK or file.content.startswith(arrays.HDF5_MARK)


def _picture(file: File) -> Matrix:
    pixels = grey(read_image(file.path, file.reading.key).pixels)
    return Matrix(pixels, notes=("a picture, in grey",), is_picture=True)


FORMATS = (
    Format("an ENVI cube", lambda f: f.envi, lambda f: rasters.read_envi(*f.envi)),
    Format("an HDF5 file", _is_hdf5, _hdf5),
    Format(
        "an image",
        lambda f: f.content.startswith(TIFF_MARKS),
        lambda f: rasters.read_tiff_scene(f.path, f.reading.key, f.reading.axes),
    ),
    Format("an image", lambda f: is_image(f.content), _picture),
    Format(
        "a NumPy array",
        lambda f: f.content.startswith(arrays.NPY_MARK),
        lambda f: Matrix(arrays.load_npy(io.BytesIO(f.content), len(f.content))),
    ),
    Format(
        "named arrays",
        lambda f: holds_variables(f.content),
        lambda f: _variable(_variables(f.content), f.reading.key),
    ),
    Format(
        "a Matrix Market file",
        lambda f: f.content[:14].lower() == b"%%matrixmarket",
        lambda f: Matrix(arrays.load_matrix_market(f.content)),
    ),
    Format(
        "a GCT file",
        lambda f: re.match(rb"(\xef\xbb\xbf)?#1\.[23]\s*[\r\n]\d+\s+\d+", f.content),
        lambda f: gene_expression.read_gct(f.content, [*f.reading.missing_words]),
    ),
    Format(
        "a sparse tensor",  # only the name tells its lines from a table's
        lambda f: ".tns" in map(str.lower, f.path.suffixes[-2:]),
        lambda f: read_tns(f.content),
    ),
    Format(
        "a table",
        lambda f: workbooks.is_workbook(f.content) or f.content.startswith(PARQUET_MARK),
        lambda f: read_table(f.content, f.reading),
    ),
    Format("a table", lambda f: True, lambda f: _parsed(text_grid, f.take, f.reading)),
)


def read_matrix(path: Path, reading: Reading = Reading()) -> Matrix:
    """Read a file of one of the `FORMATS`, which may be compressed, or a folder."""
    if path.is_dir() and (own := sidecar_files.matrix_in(path)):
        path = own
    elif path.is_dir():
        pictures, names, sha256 = read_folder(path)
        shape = pictures.shape[1:] if pictures.ndim == 3 else None
        note = f"{len(names)} files in the order of their names, from '{names[0]}'"
        return Matrix(np.moveaxis(pictures, 0, -1), sha256, face_shape=shape, notes=(note,))
    file = File(path, reading)
    with decoding(path, "a matrix"):
        found = next(each for each in FORMATS if each.detect(file))
    with decoding(path, found.name):
        matrix = label_files.with_name_files(found.load(file), path, reading.key)
        sha256 = catalog.sha256(file.envi[1] if file.envi else path)
    return dataclasses.replace(matrix, sha256=sha256)


def read_table(content: bytes, reading: Reading, *, of_samples: bool = False) -> Matrix:
    """Read delimited text, a workbook or Parquet. For samples, `reading.key` is a column."""
    if workbooks.is_workbook(content):
        grid = workbooks.sheet_grid(content, None if of_samples else reading.key)
        return parse_table(grid, reading, of_samples=of_samples)
    grid_of = parquet_grid if content.startswith(PARQUET_MARK) else text_grid
    return _parsed(grid_of, lambda: content, reading, of_samples=of_samples)


def _parsed(
    grid_of: Callable[..., Grid], content: Callable[[], bytes], reading: Reading, **keys: bool
) -> Matrix:
    try:
        return parse_table(grid_of(content(), reading), reading, **keys)
    except IrregularError:
        return parse_table(grid_of(content(), reading, whole=True), reading, **keys)


def holds_variables(content: bytes) -> bool:
    """Whether a file is an .npz or a .mat, which hold arrays by name."""
    return content.startswith((b"PK\3\4", b"MATLAB")) and not workbooks.is_workbook(content)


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


def _variable(variables: Mapping[str, Any], key: str | int | None) -> Matrix:
    name = _pick(variables, key)
    if variables[name].dtype.names:
        raise ValueError(f"{name} is a struct. Save its fields: save(file, '-struct', '{name}').")
    matrix = Matrix(variables[name], notes=(f"variable {name}",) * (len(variables) > 1))
    return label_files.with_name_variables(matrix, variables)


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
