"""Loading the matrix or tensor that the `dataset` keys select: a file or a named data set."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.chunked.opening import NEVER, Streaming
from palmrun.data.datasets import catalog, generators
from palmrun.data.images.axes import Axes
from palmrun.data.labels import Labels
from palmrun.data.matrices import can_stream, read_matrix
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import drop_rows_and_columns, mark_missing
from palmrun.data.reading import Dataset, Reading
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.settings import unknown_name_error


class PaperMatrix(NamedTuple):
    """How to read one of the papers' data sets."""

    variable: str
    default_rank: int
    image_shape: tuple[int, int] | None


PAPER_MATRICES = {
    "cbcl": PaperMatrix("X", 49, (19, 19)),
    "swimmer": PaperMatrix("Y", 60, (32, 32)),
    "jasper": PaperMatrix("Y", 10, None),
    "classic": PaperMatrix("X", 20, None),
    "usgs13": PaperMatrix("A", 10, None),
    "yaleb": PaperMatrix("fea", 38, (32, 32)),
    "orl": PaperMatrix("fea", 25, (64, 64)),
}
GREY_IMAGES = ("brick", "camera", "coins")
NAMES = ("synthetic", "lfw", "stick_figures", *GREY_IMAGES, *PAPER_MATRICES)
CANNOT_STREAM = (
    "dataset.stream=true needs a two-dimensional array of numbers in an .h5ad, Zarr, HDF5 or .npy "
    "file that is not inside an archive. Convert the data, or leave the key out."
)


def load(name: str) -> Matrix:
    """Return a named matrix or tensor."""
    if name == "stick_figures":
        return Matrix(generators.stick_figures(), rank=60, face_shape=(32, 32))
    if name == "lfw":  # the first hundred images are faces, and the rest are backgrounds
        file = read_matrix(catalog.bundled_path("lfw_subset.npy"))
        faces = file.values[:100].reshape(100, -1).T
        return Matrix(faces, file.sha256, rank=25, face_shape=(25, 25))
    if name in GREY_IMAGES:
        file = read_matrix(catalog.image_path(name))
        return Matrix(file.values / 255, file.sha256)
    if name not in PAPER_MATRICES:
        raise unknown_name_error("matrix data set", name, NAMES)
    variable, rank, shape = PAPER_MATRICES[name]
    file = read_matrix(catalog.paper_path(name), Reading(key=variable))
    values = file.values
    if name == "swimmer":
        binary = (values > values.min()).astype(float)
        return Matrix(binary, file.sha256, rank=rank, face_shape=shape)
    if name == "jasper":
        cube = values.T.reshape(100, 100, -1, order="F")
        return Matrix(cube, file.sha256, rank=rank, is_image=True)
    if name in ("yaleb", "orl"):
        values = values.T
    return Matrix(values, file.sha256, rank=rank, face_shape=shape, column_major=bool(shape))


def read(
    dataset: Dataset,
    rng: np.random.Generator,
    *,
    unfold: bool = False,
    streaming: Streaming = NEVER,
) -> Matrix:
    """Return the user's matrix or a named one. With `unfold`, a cube becomes a matrix too."""
    if streaming.requested and not (dataset.path and can_stream(user_path(dataset.path))):
        raise InputError(CANNOT_STREAM)
    if dataset.path:
        matrix = mark_missing(read_matrix(user_path(dataset.path), dataset, streaming), dataset)
        if streaming.requested and not isinstance(matrix.values, ChunkedArray):
            raise InputError(f"{CANNOT_STREAM} This file holds {matrix}.")
    elif dataset.name == "synthetic":
        clean = generators.low_rank(rng, *dataset.shape, 30, dataset.condition)
        matrix = Matrix(generators.add_gaussian_noise(clean, dataset.noise or 0, rng), rank=30)
    else:
        matrix = load(dataset.name)
    if dataset.missing and not dataset.path:
        matrix = mark_missing(matrix, dataset)
    if dataset.axes and not matrix.is_image:
        matrix = _to_cube(matrix, dataset.axes)
    if dataset.transpose:
        matrix = matrix.transposed()
    if unfold:
        matrix = unfold_to_matrix(matrix)
    return drop_rows_and_columns(matrix, dataset)


def _to_cube(matrix: Matrix, letters: str) -> Matrix:
    if sparse.issparse(matrix.values) or matrix.values.ndim < 3:
        raise InputError("dataset.axes needs a dense array of three or more axes. Leave it out.")
    frames = Axes("", matrix.values.shape).rename(letters).to_frames(matrix.values)
    cube = np.moveaxis(frames, 0, 2).reshape(*frames.shape[1:3], -1)
    return dataclasses.replace(matrix, values=cube, face_shape=None, is_image=True)


def unfold_to_matrix(matrix: Matrix) -> Matrix:
    """Unfold a three-way array into a matrix with a column for each image or each spectrum.

    A cube is rows × columns × bands, and becomes bands × pixels, with pixels in column-major order.
    """
    if matrix.values.ndim != 3 or sparse.issparse(matrix.values):
        return matrix
    height, width, depth = matrix.values.shape
    if matrix.face_shape:
        return dataclasses.replace(matrix, values=matrix.values.reshape(height * width, depth))
    note = f"{depth} bands of a {width}x{height} scene"
    if not matrix.is_image:
        note += ", with the last axis as the bands (dataset.axes=cyx if they come first)"
    band_names = matrix.names(2)
    return matrix.with_note(
        note,
        values=matrix.values.reshape(height * width, depth, order="F").T,
        labels=Labels(band_names) if band_names else None,
        map_shape=(height, width),
        column_major=True,
        is_image=True,
    )
