"""Block-coordinate methods for nonconvex optimisation, and a runner for the papers' experiments."""

import lazy_loader

__version__ = "0.1.0"

# The public names are in __init__.pyi. Each is imported on first use, so that `palmrun --help`
# loads no NumPy and the engine loads no Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
