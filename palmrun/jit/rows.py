"""Operations on single rows and small matrices, for use inside kernels."""

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled


@compiled
def row_dot(a: Array, i: int, b: Array, j: int) -> float:
    """Return ⟨a[i], b[j]⟩. Indexing instead of slicing avoids Numba's reference counting."""
    total = a.dtype.type(0)
    for t in range(a.shape[1]):
        total += a[i, t] * b[j, t]
    return total


@compiled
def add_row(a: Array, i: int, factor: float, b: Array, j: int) -> None:
    """Do a[i] += factor·b[j]."""
    for t in range(a.shape[1]):
        a[i, t] += factor * b[j, t]


@compiled
def copy_row(a: Array, i: int, b: Array, j: int) -> None:
    """Do a[i] = b[j]."""
    for t in range(a.shape[1]):
        a[i, t] = b[j, t]


@compiled
def solve_definite(matrix: Array, shift: float, target: Array) -> Array:
    """Solve (matrix + shift·I)v = target by Gaussian elimination, for a semidefinite matrix.

    Where a pivot is only rounding error, that entry of v is set to 0, so the step still descends.
    """
    work = matrix.copy()
    v = target.copy()
    for i in range(len(v)):
        work[i, i] += shift
        if work[i, i] <= 1e-14 * matrix[i, i]:
            work[i, i:] = 0.0
            work[i, i] = 1.0
            v[i] = 0.0
        for j in range(i + 1, len(v)):
            factor = work[i, j] / work[i, i]
            v[j] -= factor * v[i]
            for k in range(j, len(v)):
                work[j, k] -= factor * work[i, k]
    for i in range(len(v) - 1, -1, -1):
        for j in range(i + 1, len(v)):
            v[i] -= work[i, j] * v[j]
        v[i] /= work[i, i]
    return v
