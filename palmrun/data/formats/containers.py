"""Files that hold several named arrays: choosing the matrix, and reading it from HDF5 or Zarr."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from palmrun.data.chunked.opening import Streaming, open_dense_node
from palmrun.data.datasets import catalog
from palmrun.data.formats import arrays, cell_ranger, cf_conventions, gct, h5ad, label_files
from palmrun.data.matrix import Matrix


def read_hdf5(root: Any, path: Path, key: str | int | None, streaming: Streaming) -> Matrix:
    """Read an open HDF5 file, by the conventions that it follows."""
    if h5ad.is_anndata(root):
        return h5ad.read_anndata(root, key, path, streaming)
    if cell_ranger.find_matrix_groups(root):
        return cell_ranger.read_cell_ranger(root, key, path, streaming)
    if gct.is_gctx(root) and key is None:
        return gct.read_gctx(root)
    return _read_chosen_array(root, path, key, streaming)


def read_zarr(folder: Path, key: str | int | None, streaming: Streaming) -> Matrix:
    """Read a Zarr store that holds AnnData, one sparse matrix, or any arrays."""
    import zarr

    root = zarr.open(folder, mode="r")
    if hasattr(root, "keys") and h5ad.is_anndata(root):
        matrix = h5ad.read_anndata(root, key, folder, streaming)
    elif h5ad.is_sparse_element(root):
        matrix = Matrix(h5ad.read_matrix_element(folder, root, streaming))
    else:
        matrix = _read_chosen_array(root, folder, key, streaming)
    digest = hashlib.sha256()
    for file in sorted(filter(Path.is_file, folder.rglob("*"))):
        name = file.relative_to(folder).as_posix()
        digest.update(f"{name}{catalog.sha256(file)}".encode(errors="replace"))
    return dataclasses.replace(matrix, sha256=digest.hexdigest())


def _read_chosen_array(
    root: Any, path: Path, key: str | int | None, streaming: Streaming
) -> Matrix:
    def read(node: Any) -> Any:
        return open_dense_node(path, node, streaming) or arrays.read_stored_array(node)

    nodes = arrays.list_stored_arrays(root)
    variables = arrays.LazyVariables(
        {k: functools.partial(read, node) for k, node in nodes.items()}
    )
    name = _select_variable(variables, key)
    return cf_conventions.apply_attributes(variable_to_matrix(variables, name), nodes[name].attrs)


def variable_to_matrix(variables: Mapping[str, Any], key: str | int | None) -> Matrix:
    """Return the variable that `key` selects, with any labels that the others give."""
    name = _select_variable(variables, key)
    if variables[name].dtype.names:
        raise ValueError(
            f"{name} is a struct. Save its fields as variables: save(file, '-struct', '{name}')."
        )
    notes = (f"variable {name}",) if len(variables) > 1 else ()
    return label_files.add_labels_from_variables(Matrix(variables[name], notes=notes), variables)


def _select_variable(variables: Mapping[str, Any], key: str | int | None) -> str:
    """Return `key`, or else the name of the only variable or of the only matrix or tensor."""
    if key is not None and str(key) in variables:
        return str(key)
    if key is None and len(variables) == 1:
        return next(iter(variables))

    def may_be_matrix(name: str) -> bool:
        try:
            values = variables[name]
        except ValueError:
            return True  # an unreadable variable may be the intended one, so let the user choose
        return sum(side > 1 for side in values.shape) > 1 and values.dtype.kind in "biufc"

    candidates = list(filter(may_be_matrix, variables))
    if key is None and len(candidates) == 1:
        return candidates[0]
    choices = ", ".join(candidates or variables)
    raise ValueError(f"choose a variable with dataset.key=NAME, from: {choices or 'none'}.")
