"""Array types, and the reductions that the engine's modules share."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Blocks: TypeAlias = tuple[Array, ...]
Block: TypeAlias = Array | sparse.csr_array


def inner(a: Array, b: Array) -> float:
    """Return the Frobenius inner product, summed in float64 so that float32 cannot overflow."""
    if a.dtype == b.dtype == np.float64:
        return float(np.vdot(a, b))
    return float(np.einsum("i,i->", np.ravel(a), np.ravel(b), dtype=np.float64))


def squared_norm(block: Block) -> float:
    """Return the squared Frobenius norm of a dense or sparse block."""
    values = block.data if isinstance(block, sparse.csr_array) else block
    return inner(values, values)


def relative_norm(error: Block, reference: Block) -> float:
    """Return ‖error‖/‖reference‖, or ‖error‖ if the reference is zero."""
    return math.sqrt(squared_norm(error) / (squared_norm(reference) or 1))


def epsilon(*blocks: Block) -> float:
    """Return the machine epsilon of the least precise block."""
    return max(float(np.finfo(block.dtype).eps) for block in blocks)
