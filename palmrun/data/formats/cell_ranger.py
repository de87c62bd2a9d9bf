"""Cell Ranger's .h5 feature-barcode matrices, as genes × cells."""

from pathlib import Path
from typing import Any

from scipy import sparse

from palmrun import limits
from palmrun.data.chunked.opening import Streaming, open_sparse_node
from palmrun.data.formats.arrays import (
    list_local_members,
    read_hdf5_strings,
    read_stored_array,
    validate_sparse,
)
from palmrun.data.formats.features import GENE_FEATURE_TYPE, select_features, split_key
from palmrun.data.labels import Labels, make_unique
from palmrun.data.matrix import Matrix


def find_matrix_groups(file: Any) -> list[str]:
    """Return the groups that hold counts: `matrix`, or before version 3 one for each genome."""
    groups = (name for name in list_local_members(file) if hasattr(file[name], "keys"))
    return [name for name in groups if {"barcodes", "indptr", "shape"} <= set(file[name])]


def read_cell_ranger(
    file: Any, key: str | int | None, source: Path, streaming: Streaming
) -> Matrix:
    """Read a matrix, with the genes' symbols as names. `key` selects a genome or a feature type."""
    groups = find_matrix_groups(file)
    choices = split_key(key)
    chosen = [name for name in groups if name in choices] or groups
    if len(chosen) > 1:
        raise ValueError(f"choose a genome with dataset.key=NAME, from: {', '.join(groups)}.")
    group = file[chosen[0]]
    shape = tuple(read_stored_array(group["shape"]).tolist())
    limits.require_memory_for_floats(4 * sum(shape), f"A matrix of shape {shape}")
    symbols = read_hdf5_strings(group["features/name" if "features" in group else "gene_names"])
    barcodes = read_hdf5_strings(group["barcodes"])
    if shape != (len(symbols), len(barcodes)):
        raise ValueError(
            f"it declares the shape {shape}, but names {len(symbols)} genes and "
            f"{len(barcodes)} cells."
        )
    values = open_sparse_node(source, group, shape, 1, streaming)
    if values is None:
        parts = tuple(read_stored_array(group[name]) for name in ("data", "indices", "indptr"))
        values = validate_sparse(sparse.csc_array(parts, shape=shape))
    matrix = Matrix(values, labels=Labels(make_unique(symbols), barcodes), notes=("genes in rows",))

    def read_annotation(name: str, default: str) -> list[str]:
        path = f"features/{name}"
        return read_hdf5_strings(group[path]) if path in group else [default] * len(symbols)

    return select_features(
        matrix,
        [choice for choice in choices if choice not in groups],
        read_annotation("feature_type", GENE_FEATURE_TYPE),
        read_annotation("genome", ""),
    )
