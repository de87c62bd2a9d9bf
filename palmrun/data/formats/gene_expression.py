"""Gene expression: Cell Ranger's .h5, AnnData's .h5ad and GCT. Each becomes genes × samples."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.data.formats.arrays import checked, hdf5_array, owned
from palmrun.data.labels import Labels, made_distinct
from palmrun.data.matrix import Matrix
from palmrun.data.tables.bulk import read_frame

GENES = "Gene Expression"


def only_genes(matrix: Matrix, kinds: Sequence[str], key: str | int | None) -> Matrix:
    """Keep the features of the kind that `key` names. Antibodies and peaks have other units."""
    present = [*dict.fromkeys(kinds)]
    wanted = GENES if key is None and GENES in present else key
    if wanted == "all" or len(present) == 1:
        return matrix
    if wanted not in present:
        raise ValueError(f"choose its features with dataset.key, from: {', '.join(present)}, all.")
    kept = [i for i, kind in enumerate(kinds) if kind == wanted]
    return matrix.keeping(0, kept, f"only its features of type {wanted} (dataset.key=all for all)")


def cell_ranger_groups(file: Any) -> list[str]:
    """Return the groups that hold counts: `matrix`, or before version 3 one for each genome."""
    groups = (name for name in owned(file) if hasattr(file[name], "keys"))
    return [name for name in groups if {"barcodes", "indptr", "shape"} <= {*file[name]}]


def read_cell_ranger(file: Any, key: str | int | None) -> Matrix:
    """Read a feature-barcode matrix, with the genes' symbols as names."""
    groups = cell_ranger_groups(file)
    if len(groups) > 1 and key not in groups:
        raise ValueError(f"choose a genome with dataset.key=NAME, from: {', '.join(groups)}.")
    group = file[key if key in groups else groups[0]]
    symbols = _strings(group["features/name" if "features" in group else "gene_names"])
    labels = Labels(made_distinct(symbols), _strings(group["barcodes"]))
    values = _compressed(group, sparse.csc_array, hdf5_array(group["shape"]).tolist())
    matrix = Matrix(values, labels=labels, notes=("genes in rows",))
    if "features" not in group:
        return matrix
    return only_genes(matrix, _strings(group["features/feature_type"]), key)


def is_anndata(file: Any) -> bool:
    """Whether an HDF5 file is an .h5ad."""
    return "obs" in file and "var" in file


def read_anndata(file: Any, key: str | int | None) -> Matrix:
    """Read the layer that `key` names. By default that is X, unless X has been centred."""
    paths = {"X": "X", "raw": "raw/X" if "raw" in file else "raw.X"}
    paths |= {name: f"layers/{name}" for name in file.get("layers", ())}
    paths = {name: path for name, path in paths.items() if path in file}
    choices, why = f"dataset.key: {', '.join(paths)}", ""
    name = "X" if key is None else next((k for k, v in paths.items() if str(key) in (k, v)), "")
    if name not in paths:
        raise ValueError(f"it has no layer {key or 'X'}. Choose one with {choices}.")
    values = _layer(file[paths[name]])
    if key is None and len(paths) > 1 and _has_negatives(values):
        others = ["counts"] if "counts" in paths else [k for k in paths if k != "X"]
        if len(others) > 1:
            raise ValueError(f"its X has negative entries. Choose a layer with {choices}.")
        if not _has_negatives(other := _layer(file[paths[others[0]]])):
            name, values, why = others[0], other, ", since X has negative entries"
    genes = _index(file[paths[name][:-1] + "var" if paths[name].startswith("raw") else "var"])
    labels = Labels(genes, _index(file["obs"]))
    if values.shape != (len(labels.columns or ()), len(genes)):
        raise ValueError(f"its layer {name} has shape {values.shape}, unlike its names.")
    notes = [f"layer {name}{why} ({choices})"] * (len(paths) > 1)
    return Matrix(values.T, labels=labels, notes=(*notes, "turned so that genes are in rows"))


def _has_negatives(values: Any) -> bool:
    return bool(((values.data if sparse.issparse(values) else values) < 0).any())


def _layer(node: Any) -> Any:
    if not hasattr(node, "keys"):
        return hdf5_array(node)
    form = node.attrs.get("encoding-type") or node.attrs["h5sparse_format"]
    shape = node.attrs["shape" if "shape" in node.attrs else "h5sparse_shape"]
    return _compressed(node, sparse.csr_array if "csr" in str(form) else sparse.csc_array, shape)


def _compressed(group: Any, kind: Any, shape: Sequence[int]) -> Any:
    parts = tuple(hdf5_array(group[name]) for name in ("data", "indices", "indptr"))
    return checked(kind(parts, shape=tuple(map(int, shape))))


def _index(frame: Any) -> list[str]:
    """Return the names of a data frame's rows. Before AnnData 0.7 it was one record array."""
    if not hasattr(frame, "keys"):
        records = hdf5_array(frame)
        return _decoded(records[(records.dtype.names or ("index",))[0]])
    index = frame[frame.attrs["_index"]]
    if "categories" in getattr(index, "keys", tuple)():
        return np.array(_strings(index["categories"]))[hdf5_array(index["codes"])].tolist()
    return _strings(index["values"] if hasattr(index, "keys") else index)


def _strings(node: Any) -> list[str]:
    return _decoded(hdf5_array(node))


def _decoded(cells: Any) -> list[str]:
    return [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]


def read_gct(content: bytes, missing: Sequence[str]) -> Matrix:
    """Read version 1.2 or 1.3, whose second line counts the data and the annotations."""
    file = io.StringIO(content.decode("utf-8-sig", "replace"), newline=None)
    file.readline()
    rows, columns, *extra = map(int, file.readline().split())
    beside, above = extra or (1, 0)
    limits.require_numbers(3 * rows * columns, f"A {rows}x{columns} matrix")
    names = [name.strip('"') for name in file.readline().rstrip().split("\t")[1 + beside :]]
    frame = read_frame(
        file,
        [0],
        sep="\t",
        skiprows=above,
        usecols=[0, *range(1 + beside, 1 + beside + columns)],
        na_values=["na", "-666", *missing],  # the Connectivity Map writes -666 for a gap
    )
    if (len(frame), len(names)) != (rows, columns):
        raise ValueError(
            f"its second line promises {rows} rows and {columns} samples, but it holds "
            f"{len(frame)} and {len(names)}."
        )
    genes = frame.pop(0).tolist()
    return Matrix(frame.to_numpy(float), labels=Labels(genes, names))
