"""The named data sets that are a matrix or a tensor."""

import dataclasses

import numpy as np

from palmrun.data import catalog, generators
from palmrun.data.matrices import Matrix, read_matrix
from palmrun.data.reading import Dataset, Reading
from palmrun.data.tables import Labels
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
        values = values.T.reshape(100, 100, -1, order="F")
    values = values.T if name == "yaleb" else values
    return Matrix(values, file.sha256, None, rank, shape, column_major=bool(shape))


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
