"""A matrix or a tensor as it was read."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from palmrun.data.labels import Labels


@dataclass(frozen=True)
class Matrix:
    """A dense or sparse array, with what is known of its meaning."""

    values: Any
    sha256: str | None = None

    labels: Labels | None = None
    """Set if it was read from a table, or has names."""

    rank: int | None = None
    """A named data set's usual rank."""

    face_shape: tuple[int, int] | None = None
    """Set if each column is a picture, flattened row by row or, with `column_major`, by columns."""

    map_shape: tuple[int, int] | None = None
    """Set if each column is the spectrum of one pixel of a scene."""

    column_major: bool = False

    notes: tuple[str, ...] = ()
    """What the reader guessed or left out."""

    is_picture: bool = False
    """Whether it is known to be rows × columns, or rows × columns × bands."""

    unit: str = ""
    """What the names of its bands measure, such as "wavelength (nm)"."""

    left_out: tuple[str, ...] = ()
    """The names of the file's rows and columns that are not in `values`."""

    @property
    def order(self) -> Literal["C", "F"]:
        return "F" if self.column_major else "C"

    def names(self, axis: int) -> list[str] | None:
        """Return the names along an axis."""
        return self.labels.along(axis) if self.labels else None

    def changed(self, note: str, **fields: Any) -> "Matrix":
        """Return it with other fields, and a note that says so."""
        return dataclasses.replace(self, notes=(*self.notes, note), **fields)

    def keeping(self, axis: int, places: list[int], note: str) -> "Matrix":
        """Return only these rows (0) or columns (1) of a matrix."""
        values = sparse.csr_array(self.values) if sparse.issparse(self.values) else self.values
        labels, gone = self.labels, set[str]()
        if labels and (names := labels.along(axis)):
            labels = labels.with_axis(axis, kept := [names[i] for i in places])
            gone = {*names} - {*kept}
        values = values[:, places] if axis else values[places]
        return self.changed(note, values=values, labels=labels, left_out=(*self.left_out, *gone))

    def __str__(self) -> str:
        values = self.values
        parts = ["x".join(map(str, values.shape)), str(values.dtype)]
        if sparse.issparse(values):
            parts.append(f"sparse with {values.nnz} entries")
        elif self.labels and not self.is_picture and values.dtype.kind == "f":
            parts.append("a header" if self.labels.columns else "no header")
            parts.append("row labels" if self.labels.rows else "no row labels")
            parts.append(f"{np.isnan(values).sum()} missing cells")
        return "; ".join([", ".join(parts), *self.notes])
