"""Support for compiled code: Numba's compiler and cache, BLAS, SIMD and threads."""
