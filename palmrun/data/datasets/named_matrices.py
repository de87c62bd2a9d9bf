"""The named data sets that are a matrix or a tensor."""

import dataclasses

import numpy as np
from scipy import sparse

from palmrun.data.datasets import catalog, generators
from palmrun.data.images.axes import Axes
from palmrun.data.labels import Labels
from palmrun.data.matrices import read_matrix
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import with_missing, without_dropped
from palmrun.data.reading import Dataset, Reading
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.settings import unknown

PAPERS: dict[str, tuple[str, int, tuple[int, int] | None]] = {
    "cbcl": ("X", 49, (19, 19)),
    "swimmer": ("Y", 60, (32, 32)),
    "jasper": ("Y", 10, None),
    "classic": ("X", 20, None),
    "usgs13": ("A", 10, None),
    "yaleb": ("fea", 38, (32, 32)),
}
"""Each file's variable, its usual rank, and the shape of its pictures."""

NAMES = ("synthetic", "lfw", "stick_figures", *PAPERS)


def load(name: str) -> Matrix:
    """Return a named matrix or tensor."""
    if name == "stick_figures":
        return Matrix(generators.stick_figures(), rank=60, face_shape=(32, 32))
    if name == "lfw":  # the first hundred pictures are faces, and the rest are backgrounds
        file = read_matrix(catalog.bundled_path("lfw_subset.npy"))
        faces = file.values[:100].reshape(100, -1).T
        return Matrix(faces, file.sha256, rank=25, face_shape=(25, 25))
    if name not in PAPERS:
        raise unknown("matrix data set", name, NAMES)
    key, rank, shape = PAPERS[name]
    values = (file := read_matrix(catalog.paper_path(name), Reading(key=key))).values
    if name == "swimmer":
        return Matrix((values > values.min()).astype(float), file.sha256, None, rank, shape)
    if name == "jasper":
        cube = values.T.reshape(100, 100, -1, order="F")
        return Matrix(cube, file.sha256, rank=rank, is_picture=True)
    values = values.T if name == "yaleb" else values
    return Matrix(values, file.sha256, None, rank, shape, column_major=bool(shape))


def read(dataset: Dataset, rng: np.random.Generator, *, unfold: bool = False) -> Matrix:
    """Return the user's matrix or a named one. With `unfold`, a cube becomes a matrix too."""
    if dataset.path:
        matrix = with_missing(read_matrix(user_path(dataset.path), dataset), dataset)
    elif dataset.name == "synthetic":
        clean = generators.low_rank(rng, *dataset.shape, 30)
        matrix = Matrix(generators.with_noise(clean, dataset.noise or 0, rng), rank=30)
    else:
        matrix = load(dataset.name)
    if dataset.missing and not dataset.path:
        matrix = with_missing(matrix, dataset)
    if dataset.axes and not matrix.is_picture:
        matrix = _as_cube(matrix, dataset.axes)
    if dataset.transpose:
        axes = range(max(matrix.values.ndim, 2))[::-1]
        labels = matrix.labels and Labels.of([matrix.names(axis) for axis in axes])
        matrix = matrix.changed(
            "transposed", values=matrix.values.T, labels=labels, face_shape=None, is_picture=False
        )
    return without_dropped(unfolded(matrix) if unfold else matrix, dataset)


def _as_cube(matrix: Matrix, letters: str) -> Matrix:
    if sparse.issparse(matrix.values) or matrix.values.ndim < 3:
        raise InputError("dataset.axes needs a dense array of three or more axes. Leave it out.")
    frames = Axes("", matrix.values.shape).renamed(letters).to_frames(matrix.values)
    cube = np.moveaxis(frames, 0, 2).reshape(*frames.shape[1:3], -1)
    return dataclasses.replace(matrix, values=cube, face_shape=None, is_picture=True)


def unfolded(matrix: Matrix) -> Matrix:
    """Return a three-way array as a matrix: a stack of pictures by columns, a cube as spectra.

    A cube is rows × columns × bands, and becomes bands × pixels, with pixels in column-major order.
    """
    if matrix.values.ndim != 3 or sparse.issparse(matrix.values):
        return matrix
    height, width, depth = matrix.values.shape
    if matrix.face_shape:
        return dataclasses.replace(matrix, values=matrix.values.reshape(height * width, depth))
    note = f"{depth} bands of a {width}x{height} scene"
    if not matrix.is_picture:
        note += ", taking its last axis for the bands (dataset.axes=cyx if they come first)"
    return matrix.changed(
        note,
        values=matrix.values.reshape(height * width, depth, order="F").T,
        labels=Labels(bands) if (bands := matrix.names(2)) else None,
        map_shape=(height, width),
        column_major=True,
        is_picture=True,
    )
