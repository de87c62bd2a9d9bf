"""Operations on single rows and small matrices, for use inside kernels."""

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled


@compiled
def row_dot(a: Array, i: int, b: Array, j: int) -> float:
    """Return ⟨a[i], b[j]⟩. Indexing rather than slicing spares Numba's reference counts."""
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
    """Solve (matrix + shift·I)v = target by elimination. Where only rounding is left of a pivot,
    that entry of v is 0, so that the step still descends."""
    work, v = matrix.copy(), target.copy()
    for i in range(len(v)):
        work[i, i] += shift
        if work[i, i] <= 1e-14 * matrix[i, i]:
            work[i, i:], work[i, i], v[i] = 0.0, 1.0, 0.0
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
