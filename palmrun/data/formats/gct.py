"""GCT 1.2 and 1.3, and their binary form GCTX, as genes × samples."""

import io
from collections.abc import Sequence
from typing import Any

from palmrun import limits
from palmrun.data.formats.arrays import read_hdf5_strings, read_stored_array
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.tables.bulk import read_frame

GCTX_MATRIX = "0/DATA/0/matrix"


def read_gct(content: bytes, missing: Sequence[str]) -> Matrix:
    """Read the text form. Only tabs separate its cells, so a quote in a description is text."""
    text = content.decode("utf-8-sig", "replace").replace("\r\n", "\n").replace("\r", "\n")
    _, sizes, header, *lines = text.split("\n")
    del text
    rows, columns, *annotation_counts = map(int, sizes.split())
    # Version 1.2 always has one column of descriptions.
    annotation_columns, annotation_rows = annotation_counts or (1, 0)
    first = 1 + annotation_columns
    limits.require_memory_for_floats(3 * rows * columns, f"A {rows}x{columns} matrix")
    samples = [_unquote(name) for name in header.rstrip().split("\t")[first:]]
    body = [
        (number, line)
        for number, line in enumerate(lines[annotation_rows:], 4 + annotation_rows)
        if line.strip()
    ]
    if (len(body), len(samples)) != (rows, columns):
        raise ValueError(
            f"its second line declares {rows} rows and {columns} samples, but it holds "
            f"{len(body)} and {len(samples)}."
        )
    genes = []
    numbers = []
    for number, line in body:
        count = line.count("\t") + 1
        if count < first + columns or line.rstrip().count("\t") >= first + columns:
            raise ValueError(f"line {number} has {count} cells, but needs {first + columns}.")
        cells = line.split("\t", first)
        genes.append(_unquote(cells[0].strip()))
        numbers.append(f"0\t{cells[first]}")  # the 0 keeps a line of empty cells from being skipped
    frame = read_frame(
        io.StringIO("\n".join(numbers)),
        sep="\t",
        usecols=range(1, columns + 1),
        na_values=["na", "-666", *missing],  # the Connectivity Map uses -666 for missing
    )
    return Matrix(frame.to_numpy(float), labels=Labels(genes, samples))


def _unquote(name: str) -> str:
    """Remove the quotes that R and Excel put around a whole cell."""
    is_quoted = len(name) > 1 and name[0] == name[-1] == '"'
    return name[1:-1].replace('""', '"') if is_quoted else name


def is_gctx(file: Any) -> bool:
    """Whether an HDF5 file is a .gctx."""
    return all(path in file for path in (GCTX_MATRIX, "0/META/ROW/id", "0/META/COL/id"))


def read_gctx(file: Any) -> Matrix:
    """Read the binary form, which stores samples × genes."""
    values = read_stored_array(file[GCTX_MATRIX]).T
    genes, samples = (
        [name.strip() for name in read_hdf5_strings(file[f"0/META/{axis}/id"])]
        for axis in ("ROW", "COL")
    )
    if values.shape != (len(genes), len(samples)):
        raise ValueError(
            f"its matrix has shape {values.shape}, but it names {len(genes)} genes and "
            f"{len(samples)} samples."
        )
    return Matrix(values, labels=Labels(genes, samples), notes=("genes in rows",))
