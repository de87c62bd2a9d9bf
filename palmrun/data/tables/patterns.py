"""Tests for what a row or column of cells looks like: text, a counter or a coordinate axis."""

import math
import operator
import re
from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import parse_coordinates
from palmrun.data.tables.cells import CellKind, classify_cell

APPROXIMATE_VALUE = re.compile(r"[<>≤≥~] ?[\d.,]+$")  # such as "<0.1", which is not a label
MIN_AXIS_LENGTH = 8  # this many numbers are unlikely to be sorted by chance


def count_cells(kind: CellKind, cells: Sequence[str]) -> int:
    """Return the number of cells of this kind."""
    return operator.countOf(map(classify_cell, cells), kind)


def is_mostly_text(cells: Sequence[str]) -> bool:
    """Whether words outnumber numbers, and are not placeholders such as "n.d." or "<0.1"."""
    words = [cell for cell in cells if classify_cell(cell) is CellKind.TEXT]
    number_count = count_cells(CellKind.NUMBER, cells)
    are_placeholders = len(set(words)) == 1 or all(map(APPROXIMATE_VALUE.match, words))
    return len(words) > number_count and not (number_count and are_placeholders)


def counts_from(start: int, cells: Sequence[str]) -> bool:
    """Whether the cells are the consecutive integers from `start`."""
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def are_monotonic(cells: Sequence[str]) -> bool:
    """Whether the cells are numbers that strictly increase or strictly decrease."""
    return _step_sizes(cells) is not None


def are_evenly_spaced(cells: Sequence[str]) -> bool:
    """Whether the cells are monotonic numbers with a constant step."""
    steps = _step_sizes(cells)
    return steps is not None and math.isclose(steps.min(), steps.max())


def is_axis(cells: Sequence[str]) -> bool:
    """Whether many numbers rise or fall in nearly equal steps, unlike sorted measurements."""
    steps = _step_sizes(cells)
    return steps is not None and len(cells) >= MIN_AXIS_LENGTH and steps.max() < 3 * steps.min()


def _step_sizes(cells: Sequence[str]) -> Array | None:
    values = parse_coordinates([cell.replace(",", ".") for cell in cells])
    return None if values is None else np.abs(np.diff(values))
