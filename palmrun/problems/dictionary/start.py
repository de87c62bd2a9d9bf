"""The start of a method that works on sparse codes."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from scipy.sparse import csr_array

from palmrun.core.arrays import Array

Coder: TypeAlias = Callable[..., csr_array]
"""Maps (signals, atoms) to sparse codes."""


class SparseStart(NamedTuple):
    """The starting atoms, one in each row, and the coder that gives the starting codes.

    A greedy method also uses the coder at every iteration, and needs it to be an `Omp`.
    """

    atoms: Array
    coder: Coder
