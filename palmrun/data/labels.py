"""The names along an array's axes."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array


@dataclass(frozen=True)
class Labels:
    """The names along each axis, or None for an axis that has none."""

    rows: list[str] | None = None
    columns: list[str] | None = None

    further: tuple[list[str] | None, ...] = ()
    """The names along a tensor's third and later axes."""

    @classmethod
    def from_axes(cls, axes: Sequence[list[str] | None]) -> "Labels":
        """Build the labels from the names along each of two or more axes."""
        return cls(axes[0], axes[1], tuple(axes[2:]))

    def along(self, axis: int) -> list[str] | None:
        """Return the names along an axis."""
        axes = (self.rows, self.columns, *self.further)
        return axes[axis] if axis < len(axes) else None

    def with_axis(self, axis: int, names: list[str]) -> "Labels":
        """Return a copy with new names for the rows (axis 0) or the columns (axis 1)."""
        if axis == 0:
            return Labels(names, self.columns)
        return dataclasses.replace(self, columns=names)


def make_numbered_names(word: str, count: int, like: Labels) -> list[str] | None:
    """Return names such as atom_1, or None if the user's table, `like`, has no labels."""
    return [f"{word}_{k + 1}" for k in range(count)] if like != Labels() else None


def are_distinct(names: Sequence[object]) -> bool:
    """Whether no name repeats."""
    return len(set(names)) == len(names)


def join_label_columns(columns: Sequence[list[str]]) -> list[str]:
    """Join the fewest leading columns that make the names unique, or else return the first."""
    for count in range(1, len(columns) + 1):
        names = [" ".join(parts) for parts in zip(*columns[:count], strict=True)]
        if are_distinct(names):
            return names
    return columns[0]


def make_unique(names: Iterable[str]) -> list[str]:
    """Append -1, -2 and so on to repeated names, skipping names that exist, as AnnData does."""
    unique = list(names)
    taken = set(unique)
    counts: dict[str, int] = {}
    for index, name in enumerate(unique):
        if name not in counts:
            counts[name] = 0
            continue
        while unique[index] in taken:
            counts[name] += 1
            unique[index] = f"{name}-{counts[name]}"
        taken.add(unique[index])
    return unique


def parse_coordinates(names: Sequence[str] | None) -> Array | None:
    """Return the names as numbers if they are strictly monotonic, as wavelengths are."""
    try:
        values = np.array([float(name) for name in names or ()])
    except ValueError:
        return None
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    steps = np.diff(values)
    return values if (steps > 0).all() or (steps < 0).all() else None


def format_names(names: Sequence[object], max_names: int = 5) -> str:
    """Quote the first `max_names` names, for a message."""
    more = f" and {len(names) - max_names} more" if len(names) > max_names else ""
    return ", ".join(repr(str(name)[:40]) for name in names[:max_names]) + more
