"""A matrix or tensor with the metadata that its reader found."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.labels import Labels


@dataclass(frozen=True)
class Matrix:
    """A dense, sparse or chunked array, with its labels and other metadata."""

    values: Any
    sha256: str | None = None

    labels: Labels | None = None
    """Set if it was read from a table, or if its rows or columns have names."""

    rank: int | None = None
    """The default rank for a named data set."""

    face_shape: tuple[int, int] | None = None
    """Set if each column is a flattened image. `column_major` gives the order of its pixels."""

    map_shape: tuple[int, int] | None = None
    """Set if each column is the spectrum of one pixel of a scene."""

    column_major: bool = False

    notes: tuple[str, ...] = ()
    """What the reader inferred or dropped, for the user."""

    is_image: bool = False
    """Whether it is known to be an image: rows × columns, or rows × columns × bands."""

    unit: str = ""
    """The quantity that the band labels give, such as "wavelength (nm)"."""

    dropped_names: tuple[str, ...] = ()
    """The names of the file's rows and columns that are not in `values`."""

    @property
    def order(self) -> Literal["C", "F"]:
        return "F" if self.column_major else "C"

    def names(self, axis: int) -> list[str] | None:
        """Return the names along an axis."""
        return self.labels.along(axis) if self.labels else None

    def with_note(self, note: str, **fields: Any) -> "Matrix":
        """Return a copy with these fields replaced, and with a note that describes the change."""
        return dataclasses.replace(self, notes=(*self.notes, note), **fields)

    def transposed(self) -> "Matrix":
        """Return the matrix with its axes reversed, and a note."""
        labels = None
        if self.labels:
            axes = reversed(range(max(self.values.ndim, 2)))
            labels = Labels.from_axes([self.names(axis) for axis in axes])
        return self.with_note(
            "transposed", values=self.values.T, labels=labels, face_shape=None, is_image=False
        )

    def select(self, axis: int, indices: list[int], note: str) -> "Matrix":
        """Return a matrix of only these rows (axis 0) or columns (axis 1), with a note."""
        values = sparse.csr_array(self.values) if sparse.issparse(self.values) else self.values
        if isinstance(values, ChunkedArray):
            values = values.select(axis, indices)
        else:
            values = values[:, indices] if axis else values[indices]
        labels = self.labels
        dropped_names = self.dropped_names
        names = self.names(axis)
        if labels and names:
            kept = [names[i] for i in indices]
            labels = labels.with_axis(axis, kept)
            dropped_names += tuple(set(names) - set(kept))
        return self.with_note(note, values=values, labels=labels, dropped_names=dropped_names)

    def __str__(self) -> str:
        values = self.values
        parts = ["x".join(map(str, values.shape)), str(values.dtype)]
        if isinstance(values, ChunkedArray):
            parts.append(values.describe())
        elif sparse.issparse(values):
            parts.append(f"sparse with {values.nnz} entries")
        elif self.labels and not self.is_image and values.dtype.kind == "f":
            parts.append("a header" if self.labels.columns else "no header")
            parts.append("row labels" if self.labels.rows else "no row labels")
            parts.append(f"{np.isnan(values).sum()} missing cells")
        return "; ".join([", ".join(parts), *self.notes])
