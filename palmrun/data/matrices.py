"""Reading a matrix or tensor from a file of any supported format, or from a folder."""

import dataclasses
import functools
import hashlib
import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmrun.data.chunked.opening import NEVER, Streaming, open_npy
from palmrun.data.datasets import catalog
from palmrun.data.detection import (
    VARIABLE_FORMATS,
    WORKBOOK_FORMATS,
    Format,
    detect_file_format,
    detect_format,
    is_zarr_folder,
    match_file_signature,
)
from palmrun.data.files import decompress, read_bytes, wrap_read_errors
from palmrun.data.formats import (
    arrays,
    containers,
    envi,
    gct,
    label_files,
    rasters,
    sidecar_files,
)
from palmrun.data.formats.tns import read_tns
from palmrun.data.images.folders import read_folder
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import IrregularTableError
from palmrun.data.tables.parquet import list_parquet_files, read_parquet_folder, read_parquet_grid
from palmrun.data.tables.text import Grid, read_text_grid
from palmrun.data.tables.wide_tables import parse_table
from palmrun.data.tables.workbooks import read_sheet_grid


class InputFile:
    """A user's file and the options for reading it. Its content is read on first use."""

    def __init__(self, path: Path, reading: Reading, streaming: Streaming) -> None:
        self.path = path
        self.reading = reading
        self.streaming = streaming
        self._content: bytes | None = None

    def content(self) -> bytes:
        """Return the decompressed content."""
        if self._content is None:
            self._content = decompress(read_bytes(self.path))
        return self._content

    def pop_content(self) -> bytes:
        """Return the content and keep no reference to it, so that the caller can free it."""
        content = self.content()
        self._content = None
        return content


def read_matrix(path: Path, reading: Reading = Reading(), streaming: Streaming = NEVER) -> Matrix:
    """Read a file, which may be compressed, or a folder. `streaming` may leave it in chunks."""
    if is_zarr_folder(path):
        with wrap_read_errors(path, "a Zarr store"):
            return containers.read_zarr(path, reading.key, streaming)
    if path.is_dir():
        return _read_folder(path, reading)
    file = InputFile(path, reading, streaming)
    with wrap_read_errors(path, "a matrix"):
        file_format = detect_file_format(path, file.content)
    reader = READERS.get(file_format, TEXT_READER)
    with wrap_read_errors(path, reader.description):
        matrix = label_files.add_labels_from_files(reader.read(file), path, reading.key)
        # An ENVI scene is identified by its cube, whichever of its two files was given.
        sha256 = matrix.sha256 if file_format is Format.ENVI else catalog.sha256(path)
    return dataclasses.replace(matrix, sha256=sha256)


def can_stream(path: Path) -> bool:
    """Whether a path is in a format that can be read in chunks."""
    if path.is_dir():
        return is_zarr_folder(path)
    with wrap_read_errors(path, "a matrix"):
        return detect_file_format(path, bytes) in (Format.HDF5, Format.NPY)


def read_table(content: bytes, reading: Reading, *, of_samples: bool = False) -> Matrix:
    """Read delimited text, a workbook or Parquet.

    With `of_samples`, `reading.key` selects the column of classes instead of a sheet.
    """
    file_format = detect_format(content)
    if file_format in WORKBOOK_FORMATS:
        grid = read_sheet_grid(content, None if of_samples else reading.key)
        return parse_table(grid, reading, of_samples=of_samples)
    read_grid = read_parquet_grid if file_format is Format.PARQUET else read_text_grid
    return _parse_with_fallback(
        functools.partial(read_grid, content, reading), reading, of_samples=of_samples
    )


def holds_variables(content: bytes) -> bool:
    """Whether the content is an .npz or a .mat file, which store arrays by name."""
    return detect_format(content) in VARIABLE_FORMATS


def read_variables(path: Path) -> tuple[dict[str, Any], str]:
    """Return the arrays of an .npz or .mat file by name, and the file's hash."""
    content = read_bytes(path)
    with wrap_read_errors(path, "named arrays"):
        decompressed = decompress(content)
        if not holds_variables(decompressed):
            raise ValueError("it is neither an .npz nor a .mat file.")
        return dict(_open_variables(decompressed)), hashlib.sha256(content).hexdigest()


def _read_folder(folder: Path, reading: Reading) -> Matrix:
    """Read a labelled matrix, an ENVI scene, a Parquet data set, or else images."""
    if matrix_file := sidecar_files.find_matrix_file(folder):
        return read_matrix(matrix_file, reading)
    with wrap_read_errors(folder, "a matrix"):
        if nested := sidecar_files.find_nested_matrices(folder):
            if str(reading.key) in nested:
                return read_matrix(
                    nested[str(reading.key)], reading.model_copy(update={"key": None})
                )
            if len(nested) > 1:
                raise ValueError(f"choose a subfolder with dataset.key, from: {', '.join(nested)}.")
            return read_matrix(next(iter(nested.values())), reading)
    return read_parquet_parts(folder, reading) or _read_image_folder(folder)


def read_parquet_parts(
    folder: Path, reading: Reading, *, of_samples: bool = False
) -> Matrix | None:
    """Read a folder as one Parquet table, or return None if it holds other files."""
    with wrap_read_errors(folder, "a table"):
        parts = list_parquet_files(folder)
        if not parts:
            return None
        read_grid = functools.partial(read_parquet_folder, folder, parts, reading)
        table = _parse_with_fallback(read_grid, reading, of_samples=of_samples)
        digests = "".join(f"{p.relative_to(folder).as_posix()}{catalog.sha256(p)}" for p in parts)
    return dataclasses.replace(
        table, sha256=hashlib.sha256(digests.encode(errors="replace")).hexdigest()
    )


def _read_image_folder(folder: Path) -> Matrix:
    images, names, sha256 = read_folder(folder)
    face_shape = images.shape[1:] if images.ndim == 3 else None
    note = f"{len(names)} files sorted by name, starting with '{names[0]}'"
    return Matrix(np.moveaxis(images, 0, -1), sha256, face_shape=face_shape, notes=(note,))


def _read_envi(file: InputFile) -> Matrix:
    pair = sidecar_files.find_envi_pair(file.path)
    assert pair is not None
    header, cube = pair
    if cube is None:
        raise ValueError(
            f"it is an ENVI header, but its data file ({header.stem}.img or similar) is not in "
            "the same folder, or several files there could be. Give the data file's path."
        )
    scene = envi.read_envi(header, cube, file.reading.key)
    return dataclasses.replace(scene, sha256=catalog.sha256(cube))


def _read_hdf5(file: InputFile) -> Matrix:
    import h5py

    is_plain = h5py.is_hdf5(file.path)
    with h5py.File(file.path if is_plain else io.BytesIO(file.content())) as root:
        streaming = file.streaming if is_plain else NEVER
        return containers.read_hdf5(root, file.path, file.reading.key, streaming)


def _read_tiff(file: InputFile) -> Matrix:
    return rasters.read_tiff_scene(file.path, file.reading)


def _read_greyscale_image(file: InputFile) -> Matrix:
    return rasters.read_picture(file.path, file.reading)


def _read_npy(file: InputFile) -> Matrix:
    is_plain = match_file_signature(file.path) is Format.NPY
    if is_plain and (chunked := open_npy(file.path, file.streaming)):
        return Matrix(chunked)
    content = file.content()
    return Matrix(arrays.read_npy(io.BytesIO(content), len(content)))


def _read_variable(file: InputFile) -> Matrix:
    return containers.variable_to_matrix(_open_variables(file.content()), file.reading.key)


def _read_matrix_market(file: InputFile) -> Matrix:
    return Matrix(arrays.read_matrix_market(file.content()))


def _read_gct(file: InputFile) -> Matrix:
    return gct.read_gct(file.content(), list(file.reading.missing_words))


def _read_tns(file: InputFile) -> Matrix:
    return read_tns(file.content())


def _read_binary_table(file: InputFile) -> Matrix:
    return read_table(file.content(), file.reading)


def _read_text_table(file: InputFile) -> Matrix:
    def read_grid(**options: bool) -> Grid:
        return read_text_grid(file.pop_content(), file.reading, **options)

    return _parse_with_fallback(read_grid, file.reading)


class MatrixReader(NamedTuple):
    """How to read one format, and what error messages call it."""

    description: str
    read: Callable[[InputFile], Matrix]


READERS = {
    Format.ENVI: MatrixReader("an ENVI cube", _read_envi),
    Format.HDF5: MatrixReader("an HDF5 file", _read_hdf5),
    Format.TIFF: MatrixReader("an image", _read_tiff),
    Format.PILLOW_IMAGE: MatrixReader("an image", _read_greyscale_image),
    Format.NPY: MatrixReader("a NumPy array", _read_npy),
    Format.ZIP: MatrixReader("named arrays", _read_variable),
    Format.MAT: MatrixReader("named arrays", _read_variable),
    Format.MAT4: MatrixReader("named arrays", _read_variable),
    Format.MAT_HDF5: MatrixReader("named arrays", _read_variable),
    Format.MATRIX_MARKET: MatrixReader("a Matrix Market file", _read_matrix_market),
    Format.GCT: MatrixReader("a GCT file", _read_gct),
    Format.TNS: MatrixReader("a sparse tensor", _read_tns),
    Format.XLS: MatrixReader("a table", _read_binary_table),
    Format.ZIP_WORKBOOK: MatrixReader("a table", _read_binary_table),
    Format.PARQUET: MatrixReader("a table", _read_binary_table),
}
TEXT_READER = MatrixReader("a table", _read_text_table)


def _parse_with_fallback(
    read_grid: Callable[..., Grid],
    reading: Reading,
    *,
    of_samples: bool = False,
) -> Matrix:
    """Parse a table with its middle rows in bulk or, if they are irregular, cell by cell."""
    try:
        return parse_table(read_grid(), reading, of_samples=of_samples)
    except IrregularTableError:
        grid = read_grid(split_all=True)
        return parse_table(grid, reading, of_samples=of_samples)


def _open_variables(content: bytes) -> Mapping[str, Any]:
    file_format = detect_format(content)
    if file_format is Format.MAT:
        return arrays.read_mat_variables(content)
    if file_format is Format.MAT4:
        return arrays.read_mat4_variables(content)
    if file_format is Format.MAT_HDF5:
        return arrays.read_mat_hdf5_variables(content)
    return arrays.read_npz_variables(content)
