"""AnnData and MuData in HDF5 or Zarr, as genes × cells. The `anndata` package decodes them."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.chunked.opening import Streaming, open_dense_node, open_sparse_node
from palmrun.data.formats.arrays import check_stored_node, decode_strings, validate_sparse
from palmrun.data.formats.features import GENE_FEATURE_TYPE, select_features, split_key
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix

DEFAULT_MODALITY = "rna"


def is_anndata(file: Any) -> bool:
    """Whether an HDF5 file or a Zarr group holds AnnData or MuData."""
    return "obs" in file and "var" in file


def read_anndata(file: Any, key: str | int | None, source: Path, streaming: Streaming) -> Matrix:
    """Read the modality, the layer and the feature type that `key` names, of the file `source`."""
    choices = split_key(key)
    notes = []
    if "mod" in file:
        modalities = list(file["mod"])
        chosen = [name for name in modalities if name in choices]
        if not chosen:
            chosen = [DEFAULT_MODALITY] if DEFAULT_MODALITY in modalities else modalities
        if len(chosen) != 1:
            raise ValueError(f"choose a modality with dataset.key, from: {', '.join(modalities)}.")
        notes.append(f"modality {chosen[0]} (dataset.key: {', '.join(modalities)})")
        choices = [choice for choice in choices if choice not in chosen]
        file = file["mod"][chosen[0]]

    paths = _find_layers(file)
    names = {path: name for name, path in paths.items()} | {name: name for name in paths}
    if str(key) in names:  # a layer's own name may hold the separator
        choices = [str(key)]
    layer = next((names[choice] for choice in choices if choice in names), None)
    choices = [choice for choice in choices if choice not in names]
    name, values, reason = _read_layer(
        lambda name: read_matrix_element(source, file[paths[name]], streaming), paths, layer
    )

    path = paths[name]
    gene_table = file[path.removesuffix("X") + "var" if path.startswith("raw") else "var"]
    genes = _read_column(gene_table)
    cells = _read_column(file["obs"])
    if values.shape != (len(cells), len(genes)):
        raise ValueError(
            f"its layer {name} has shape {values.shape}, but it names {len(cells)} cells and "
            f"{len(genes)} genes."
        )
    if len(paths) > 1:
        notes.append(f"layer {name}{reason} (dataset.key: {', '.join(paths)})")
    notes.append("transposed so that genes are in rows")
    matrix = Matrix(values.T, labels=Labels(genes, cells), notes=tuple(notes))
    types = _read_feature_types(gene_table)
    if not types and choices and choices != ["all"]:
        raise ValueError(
            f"it has no layer {choices[0]}. Choose one with dataset.key: {', '.join(paths)}."
        )
    genomes = _read_column(gene_table, "genome") if types else []
    return select_features(matrix, choices, types, genomes)


def _find_layers(file: Any) -> dict[str, str]:
    """Return the HDF5 path of each layer, by name. `.raw` is `raw`, unless a layer is."""
    layers = {name: f"layers/{name}" for name in file.get("layers", ())}
    raw_name = ".raw" if "raw" in layers else "raw"
    paths = {"X": "X", raw_name: "raw/X" if "raw" in file else "raw.X"} | layers
    return {name: path for name, path in paths.items() if path in file}


def _read_layer(
    read: Callable[[str], Any], paths: dict[str, str], name: str | None
) -> tuple[str, Any, str]:
    """Return a layer's name, its values and why it was chosen. The default is X, unless centred."""
    choices = f"dataset.key: {', '.join(paths)}"
    if name is None and "X" not in paths:
        raise ValueError(f"it has no layer X. Choose one with {choices}.")
    values = read(name or "X")
    if name is None and len(paths) > 1 and _has_negatives(values):
        others = ["counts"] if "counts" in paths else [layer for layer in paths if layer != "X"]
        if len(others) > 1:
            raise ValueError(f"its X has negative entries. Choose a layer with {choices}.")
        other_values = read(others[0])
        if not _has_negatives(other_values):
            return others[0], other_values, ", since X has negative entries"
    return name or "X", values, ""


def _has_negatives(values: Any) -> bool:
    if isinstance(values, ChunkedArray):
        return any(map(_has_negatives, values.each_chunk()))
    entries = values.data if sparse.issparse(values) else values
    return bool((entries < 0).any())


def is_sparse_element(node: Any) -> bool:
    """Whether a node is a sparse matrix in AnnData's encoding."""
    return hasattr(node, "keys") and "indptr" in node


def read_matrix_element(source: Path, node: Any, streaming: Streaming) -> Any:
    """Return a dense or sparse matrix of the file `source`, in memory or in chunks."""
    import anndata

    chunked = None
    if is_sparse_element(node):
        with warnings.catch_warnings(action="ignore", category=anndata.OldFormatWarning):
            header = anndata.io.sparse_dataset(node)
        axis = ("csr", "csc").index(header.format)
        chunked = open_sparse_node(source, node, header.shape, axis, streaming)
    elif hasattr(node, "shape"):
        chunked = open_dense_node(source, node, streaming)
    return chunked or _read_element(node)


def _read_element(node: Any) -> Any:
    import anndata

    check_stored_node(node)
    with warnings.catch_warnings(action="ignore", category=anndata.OldFormatWarning):
        if not is_sparse_element(node):
            return anndata.io.read_elem(node)
        # Unlike `read_elem`, this accepts a matrix whose writer left out the encoding's version.
        values = anndata.io.sparse_dataset(node).to_memory()
    array_type = sparse.csr_array if values.format == "csr" else sparse.csc_array
    return validate_sparse(array_type(values))


def _read_column(table: Any, name: str | None = None) -> list[str]:
    """Return a column of `obs` or `var` as text, by default its index, or [] if there is none.

    The other columns are not decoded, so one in an encoding newer than `anndata` does no harm.
    """
    if not hasattr(table, "keys"):  # before AnnData 0.7, a table was one record array
        return [] if name else decode_strings(_read_element(table)[table.dtype.names[0]])
    name = name or table.attrs["_index"]
    if name not in table:
        return []
    column = _read_element(table[name])
    if f"__categories/{name}" in table:  # AnnData 0.7 kept the categories apart
        column = np.asarray(_read_element(table[f"__categories/{name}"]))[column]
    return decode_strings(column)


def _read_feature_types(table: Any) -> list[str]:
    """In CELLxGENE's files, the singular `feature_type` holds the genes' biotypes instead."""
    if types := _read_column(table, "feature_types"):
        return types
    types = _read_column(table, "feature_type")
    return types if GENE_FEATURE_TYPE in types else []
