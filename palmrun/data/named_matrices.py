"""The named data sets that are a matrix or a tensor."""

import dataclasses
from collections.abc import Callable

import numpy as np

from palmrun.data import catalog, generators
from palmrun.data.matrices import Matrix, read_matrix
from palmrun.data.reading import Dataset, Reading
from palmrun.data.tables import Labels
from palmrun.paths import user_path
from palmrun.settings import unknown


def _lfw() -> Matrix:
    """The first hundred pictures are faces, and the rest are backgrounds."""
    file = read_matrix(catalog.bundled_path("lfw_subset.npy"))
    return Matrix(file.values[:100].reshape(100, -1).T, file.sha256, rank=25, face_shape=(25, 25))


def _stick_figures() -> Matrix:
    return Matrix(generators.stick_figures(), rank=60, face_shape=(32, 32))


def _cbcl() -> Matrix:
    file = read_matrix(catalog.paper_path("cbcl"), Reading(key="X"))
    return dataclasses.replace(file, rank=49, face_shape=(19, 19), column_major=True)


def _swimmer() -> Matrix:
    file = read_matrix(catalog.paper_path("swimmer"), Reading(key="Y"))
    figure = (file.values > file.values.min()).astype(np.float64)
    return Matrix(figure, file.sha256, rank=60, face_shape=(32, 32))


def _jasper() -> Matrix:
    file = read_matrix(catalog.paper_path("jasper"), Reading(key="Y"))
    return Matrix(file.values.T.reshape(100, 100, -1, order="F"), file.sha256, rank=10)


def _classic() -> Matrix:
    return dataclasses.replace(
        read_matrix(catalog.paper_path("classic"), Reading(key="X")), rank=20
    )


def _usgs13() -> Matrix:
    return dataclasses.replace(read_matrix(catalog.paper_path("usgs13"), Reading(key="A")), rank=10)


def _yaleb() -> Matrix:
    file = read_matrix(catalog.paper_path("yaleb"), Reading(key="fea"))
    return Matrix(file.values.T, file.sha256, rank=38, face_shape=(32, 32), column_major=True)


LOADERS: dict[str, Callable[[], Matrix]] = {
    "lfw": _lfw,
    "stick_figures": _stick_figures,
    "cbcl": _cbcl,
    "swimmer": _swimmer,
    "jasper": _jasper,
    "classic": _classic,
    "usgs13": _usgs13,
    "yaleb": _yaleb,
}


def load(name: str) -> Matrix:
    """Return a named matrix or tensor."""
    if name not in LOADERS:
        raise unknown("matrix data set", name, ["synthetic", *LOADERS])
    return LOADERS[name]()


def read(dataset: Dataset, rng: np.random.Generator) -> Matrix:
    """Return the user's matrix or a named one."""
    if dataset.path:
        matrix = read_matrix(user_path(dataset.path), dataset)
    elif dataset.name == "synthetic":
        clean = generators.low_rank(rng, *dataset.shape, 30)
        matrix = Matrix(generators.with_noise(clean, dataset.noise or 0, rng), rank=30)
    else:
        matrix = load(dataset.name)
    if not dataset.transpose:
        return matrix
    labels = matrix.labels and Labels(matrix.labels.columns, matrix.labels.rows)
    notes = (*matrix.notes, "transposed")
    return Matrix(matrix.values.T, matrix.sha256, labels, matrix.rank, notes=notes)


def unfolded(matrix: Matrix) -> Matrix:
    """Return a three-way array as a matrix: a stack of pictures by columns, a cube as spectra.

    A cube is rows × columns × bands, and becomes bands × pixels, with pixels in column-major order.
    """
    if matrix.values.ndim != 3:
        return matrix
    height, width, depth = matrix.values.shape
    if matrix.face_shape:
        return dataclasses.replace(matrix, values=matrix.values.reshape(height * width, depth))
    spectra = matrix.values.reshape(height * width, depth, order="F").T
    return dataclasses.replace(matrix, values=spectra, map_shape=(height, width), column_major=True)
