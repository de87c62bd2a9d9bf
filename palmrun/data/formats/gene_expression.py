"""Gene expression: Cell Ranger's .h5, AnnData's .h5ad and GCT. Each becomes genes × samples."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.data.formats.arrays import list_local_members, read_hdf5_array, validate_sparse
from palmrun.data.labels import Labels, make_unique
from palmrun.data.matrix import Matrix
from palmrun.data.tables.bulk import read_frame

GENE_FEATURE_TYPE = "Gene Expression"


def select_features(matrix: Matrix, feature_types: Sequence[str], key: str | int | None) -> Matrix:
    """Keep the features of type `key`, by default genes. Antibodies and peaks have other units."""
    available = list(dict.fromkeys(feature_types))
    selected = GENE_FEATURE_TYPE if key is None and GENE_FEATURE_TYPE in available else key
    if selected == "all" or len(available) == 1:
        return matrix
    if selected not in available:
        choices = ", ".join(available)
        raise ValueError(f"choose a feature type with dataset.key, from: {choices}, all.")
    kept = [i for i, feature_type in enumerate(feature_types) if feature_type == selected]
    note = f"kept only the features of type {selected} (dataset.key=all keeps all)"
    return matrix.select(0, kept, note)


def find_cell_ranger_groups(file: Any) -> list[str]:
    """Return the groups that hold counts: `matrix`, or before version 3 one for each genome."""
    groups = (name for name in list_local_members(file) if hasattr(file[name], "keys"))
    return [name for name in groups if {"barcodes", "indptr", "shape"} <= set(file[name])]


def read_cell_ranger(file: Any, key: str | int | None) -> Matrix:
    """Read a feature-barcode matrix, with the genes' symbols as names."""
    groups = find_cell_ranger_groups(file)
    if len(groups) > 1 and key not in groups:
        raise ValueError(f"choose a genome with dataset.key=NAME, from: {', '.join(groups)}.")
    group = file[key if key in groups else groups[0]]
    symbols = _read_strings(group["features/name" if "features" in group else "gene_names"])
    labels = Labels(make_unique(symbols), _read_strings(group["barcodes"]))
    values = _read_sparse(group, sparse.csc_array, read_hdf5_array(group["shape"]).tolist())
    matrix = Matrix(values, labels=labels, notes=("genes in rows",))
    if "features" not in group:
        return matrix
    return select_features(matrix, _read_strings(group["features/feature_type"]), key)


def is_anndata(file: Any) -> bool:
    """Whether an HDF5 file is an .h5ad."""
    return "obs" in file and "var" in file


def read_anndata(file: Any, key: str | int | None) -> Matrix:
    """Read the layer that `key` names. By default that is X, unless X has been centred."""
    paths = _find_layers(file)
    choices = f"dataset.key: {', '.join(paths)}"
    name = "X"
    if key is not None:
        name = next((layer for layer, path in paths.items() if str(key) in (layer, path)), "")
    if name not in paths:
        raise ValueError(f"it has no layer {key or 'X'}. Choose one with {choices}.")
    values = _read_layer(file[paths[name]])

    reason = ""
    if key is None and len(paths) > 1 and _has_negatives(values):
        others = ["counts"] if "counts" in paths else [layer for layer in paths if layer != "X"]
        if len(others) > 1:
            raise ValueError(f"its X has negative entries. Choose a layer with {choices}.")
        other_values = _read_layer(file[paths[others[0]]])
        if not _has_negatives(other_values):
            name = others[0]
            values = other_values
            reason = ", since X has negative entries"

    path = paths[name]
    gene_table = path.removesuffix("X") + "var" if path.startswith("raw") else "var"
    genes = _read_index(file[gene_table])
    cells = _read_index(file["obs"])
    if values.shape != (len(cells), len(genes)):
        raise ValueError(
            f"its layer {name} has shape {values.shape}, but it names {len(cells)} cells and "
            f"{len(genes)} genes."
        )
    notes = [f"layer {name}{reason} ({choices})"] if len(paths) > 1 else []
    notes.append("transposed so that genes are in rows")
    return Matrix(values.T, labels=Labels(genes, cells), notes=tuple(notes))


def _find_layers(file: Any) -> dict[str, str]:
    """Return the HDF5 path of each layer of an .h5ad file, by name."""
    paths = {"X": "X", "raw": "raw/X" if "raw" in file else "raw.X"}
    paths |= {name: f"layers/{name}" for name in file.get("layers", ())}
    return {name: path for name, path in paths.items() if path in file}


def _has_negatives(values: Any) -> bool:
    entries = values.data if sparse.issparse(values) else values
    return bool((entries < 0).any())


def _read_layer(node: Any) -> Any:
    if not hasattr(node, "keys"):
        return read_hdf5_array(node)
    encoding = node.attrs.get("encoding-type") or node.attrs["h5sparse_format"]
    shape = node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]
    array_type = sparse.csr_array if "csr" in str(encoding) else sparse.csc_array
    return _read_sparse(node, array_type, shape)


def _read_sparse(group: Any, array_type: Any, shape: Sequence[int]) -> Any:
    parts = tuple(read_hdf5_array(group[name]) for name in ("data", "indices", "indptr"))
    return validate_sparse(array_type(parts, shape=tuple(map(int, shape))))


def _read_index(frame: Any) -> list[str]:
    """Return the names of a data frame's rows. Before AnnData 0.7 it was one record array."""
    if not hasattr(frame, "keys"):
        records = read_hdf5_array(frame)
        fields = records.dtype.names or ("index",)
        return _decode_strings(records[fields[0]])
    index = frame[frame.attrs["_index"]]
    if not hasattr(index, "keys"):
        return _read_strings(index)
    if "categories" in index:
        categories = np.array(_read_strings(index["categories"]))
        return categories[read_hdf5_array(index["codes"])].tolist()
    return _read_strings(index["values"])


def _read_strings(node: Any) -> list[str]:
    return _decode_strings(read_hdf5_array(node))


def _decode_strings(cells: Any) -> list[str]:
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def read_gct(content: bytes, missing: Sequence[str]) -> Matrix:
    """Read version 1.2 or 1.3, whose second line counts the data and the annotations."""
    file = io.StringIO(content.decode("utf-8-sig", "replace"), newline=None)
    file.readline()
    rows, columns, *annotation_counts = map(int, file.readline().split())
    # Version 1.2 always has one column of descriptions.
    annotation_columns, annotation_rows = annotation_counts or (1, 0)
    first = 1 + annotation_columns
    limits.require_memory_for_floats(3 * rows * columns, f"A {rows}x{columns} matrix")
    names = [name.strip('"') for name in file.readline().rstrip().split("\t")[first:]]
    frame = read_frame(
        file,
        [0],
        sep="\t",
        skiprows=annotation_rows,
        usecols=[0, *range(first, first + columns)],
        na_values=["na", "-666", *missing],  # the Connectivity Map uses -666 for missing
    )
    if (len(frame), len(names)) != (rows, columns):
        raise ValueError(
            f"its second line declares {rows} rows and {columns} samples, but it holds "
            f"{len(frame)} and {len(names)}."
        )
    genes = frame.pop(0).tolist()
    return Matrix(frame.to_numpy(float), labels=Labels(genes, names))
