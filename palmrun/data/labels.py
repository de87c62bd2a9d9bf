"""The names along an array's axes."""

import collections
import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array


@dataclass(frozen=True)
class Labels:
    """A table's labels; None where it has none."""

    rows: list[str] | None = None
    columns: list[str] | None = None

    further: tuple[list[str] | None, ...] = ()
    """Those of a tensor's later axes."""

    @classmethod
    def of(cls, axes: Sequence[list[str] | None]) -> "Labels":
        """Return the labels of these axes, which are two or more."""
        return cls(axes[0], axes[1], tuple(axes[2:]))

    def along(self, axis: int) -> list[str] | None:
        """Return the names along an axis."""
        every = self.rows, self.columns, *self.further
        return every[axis] if axis < len(every) else None

    def with_axis(self, axis: int, names: list[str]) -> "Labels":
        """Return these labels with other names for the rows (0) or the columns (1)."""
        return (
            Labels(names, self.columns) if axis == 0 else dataclasses.replace(self, columns=names)
        )


def numbered(word: str, count: int, like: Labels) -> list[str] | None:
    """Return names such as atom_1, if the user's table had any labels."""
    return [f"{word}_{k + 1}" for k in range(count)] if like != Labels() else None


def are_distinct(names: Sequence[object]) -> bool:
    """Whether no name repeats."""
    return len({*names}) == len(names)


def joined(columns: Sequence[list[str]]) -> list[str]:
    """Return the first column of names, or the fewest first ones that tell the rows apart."""
    for count in range(1, len(columns) + 1):
        if are_distinct(names := [*map(" ".join, zip(*columns[:count], strict=True))]):
            return names
    return columns[0]


def made_distinct(names: Iterable[str]) -> list[str]:
    """Add -1, -2 and so on to a name's repeats, as Scanpy does for genes."""
    seen, result = collections.Counter[str](), []
    for name in names:
        result.append(f"{name}-{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return result


def positions(names: Sequence[str] | None) -> Array | None:
    """Return names that are numbers in rising or falling order, such as wavelengths."""
    try:
        values = np.array([float(name) for name in names or ()])
    except ValueError:
        return None
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    steps = np.diff(values)
    return values if (steps > 0).all() or (steps < 0).all() else None


def listed(names: Sequence[object], most: int = 5) -> str:
    """Return the first names, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(str(name)[:40]) for name in names[:most]) + more
