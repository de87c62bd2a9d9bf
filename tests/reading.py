"""Reading a path as the factorisations do."""

import numpy as np
from scipy import sparse

from palmrun.data.datasets import named_matrices
from palmrun.data.reading import Dataset


def read(path, *, unfold=False, **keys):
    dataset = Dataset(name="file", path=str(path), **keys)
    return named_matrices.read(dataset, np.random.default_rng(0), unfold=unfold)


def dense(matrix):
    return matrix.values.toarray() if sparse.issparse(matrix.values) else matrix.values
