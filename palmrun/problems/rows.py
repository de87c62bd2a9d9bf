"""Operations on single rows, for use inside kernels."""

from palmrun.core.arrays import Array
from palmrun.problems.compiled import kernel


@kernel
def row_dot(a: Array, i: int, b: Array, j: int) -> float:
    """Return ⟨a[i], b[j]⟩. Indexing rather than slicing spares Numba's reference counts."""
    total = a.dtype.type(0)
    for t in range(a.shape[1]):
        total += a[i, t] * b[j, t]
    return total


@kernel
def add_row(a: Array, i: int, factor: float, b: Array, j: int) -> None:
    """Do a[i] += factor·b[j]."""
    for t in range(a.shape[1]):
        a[i, t] += factor * b[j, t]


@kernel
def copy_row(a: Array, i: int, b: Array, j: int) -> None:
    """Do a[i] = b[j]."""
    for t in range(a.shape[1]):
        a[i, t] = b[j, t]
