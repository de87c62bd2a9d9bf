"""Elementary functions that LLVM can vectorise. It calls the C library's one value at a time."""

import math

import numpy as np

from palmrun.jit.compiler import compiled

MANTISSA_BITS = 52
MANTISSA_MASK = (1 << MANTISSA_BITS) - 1
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
LOG_TWO = math.log(2)


@compiled
def log(x: float) -> float:
    """Return the logarithm of a positive, normal float64, to within a few units of rounding.

    With x = 2ᵏ·f and √½ ≤ f < √2, it sums the series of log f = 2·artanh((f − 1)/(f + 1)).
    """
    shifted = np.float64(x).view(np.int64) - ROOT_HALF_BITS
    k = np.int32(shifted >> MANTISSA_BITS)  # AVX2 converts only 32-bit integers to floats
    f = np.int64((shifted & MANTISSA_MASK) + ROOT_HALF_BITS).view(np.float64)
    s = (f - 1) / (f + 1)
    z = s * s
    series = 2 / 13 + z * (2 / 15 + z * (2 / 17 + z * (2 / 19)))
    series = 2 / 7 + z * (2 / 9 + z * (2 / 11 + z * series))
    series = 2 + z * (2 / 3 + z * (2 / 5 + z * series))
    return k * LOG_TWO + s * series
