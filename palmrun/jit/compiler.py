"""The `compiled` decorator, which turns a function into serial Numba code that releases the GIL.

A loop over short arrays must not both store values and sum floats. LLVM runs such a loop in vector
or in scalar form according to how close the arrays lie in memory, and the two sums round apart.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from palmrun.core import clock
from palmrun.core.arrays import Array
from palmrun.jit.cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])

CACHED = "Compiling kernels. This happens once; they are cached for later runs."
NOT_CACHED = "Compiling kernels. To keep them, set NUMBA_CACHE_DIR to a folder that is writable."

log = logging.getLogger(__name__)


def compiled(function: Function) -> Function:
    """Compile `function` on first use and cache it on disk. It must be given finite numbers."""
    # Inlining lets Numba drop the atomic reference counts of arrays that one kernel hands another.
    compiler = numba.njit(nogil=True, fastmath=True, forceinline=True, error_model="numpy")
    dispatcher: Any = compiler(function)
    dispatcher._cache = cache_for(function)
    return cast(Function, dispatcher)


def finite(value: float, like: Array) -> float:
    """Cap a limit at the largest number of `like`'s type, so that a kernel can take it."""
    return min(float(value), float(np.finfo(like.dtype).max))


compile_listeners: list[Callable[[bool], None]] = []
"""Each is called with True as one of palmrun's kernels starts to compile, and False at its end."""


def _own_kernel(event: Any) -> Any:
    """Return the kernel of palmrun's that an event is about, if it is about one.

    Every use of Numba in the process sends these events, with any kind of data.
    """
    dispatcher = event.data.get("dispatcher") if isinstance(event.data, dict) else None
    module = getattr(getattr(dispatcher, "py_func", None), "__module__", None)
    return dispatcher if str(module).startswith("palmrun.") else None


class _Compiler(event.Listener):
    """Pauses the clock while Numba holds its lock, as it does to compile a kernel and to load one
    from the cache. Only the former is an event of its own, and is announced once."""

    has_announced = False

    def on_start(self, event: Any) -> None:
        clock.pause()
        if dispatcher := _own_kernel(event):
            for listener in compile_listeners:
                listener(True)
            if not _Compiler.has_announced:
                _Compiler.has_announced = True
                log.info(CACHED if dispatcher.stats.cache_path else NOT_CACHED)

    def on_end(self, event: Any) -> None:
        clock.resume()
        if _own_kernel(event):
            for listener in compile_listeners:
                listener(False)


for kind in ("numba:compile", "numba:compiler_lock"):
    event.register(kind, _Compiler())
