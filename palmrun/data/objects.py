"""The matrix in a Dask array or an AnnData object. Neither library is imported to recognise one."""

import sys
from pathlib import Path
from typing import Any

from palmrun.data.chunked.opening import Streaming, from_dask
from palmrun.data.formats.h5ad import read_matrix_element
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.errors import InputError


def read_object(data: Any) -> Matrix | None:
    """Return the matrix of a 2-D Dask array or an AnnData object, or None for anything else."""
    if _is_instance(data, "dask.array", "Array") and data.ndim == 2:
        return Matrix(from_dask(data))
    if not _is_instance(data, "anndata", "AnnData"):
        return None
    values = data.X
    if values is None:
        raise InputError("The AnnData object has no X. Pass one of its layers, transposed.")
    node = getattr(values, "group", values)  # a sparse matrix on disk wraps its HDF5 group
    if _is_instance(values, "dask.array", "Array"):
        values = from_dask(values)
    elif _is_instance(node, "h5py", "HLObject"):
        node.file.flush()
        values = read_matrix_element(Path(node.file.filename), node, Streaming(True))
    labels = Labels(list(map(str, data.var_names)), list(map(str, data.obs_names)))
    return Matrix(values.T, labels=labels)


def _is_instance(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))
