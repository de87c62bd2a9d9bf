"""The `compiled` decorator, which turns a function into serial Numba code that releases the GIL.

A loop over short arrays must not both store values and sum floats. LLVM chooses its vector or
scalar form at run time, from the arrays' addresses, and the two forms round the sum differently.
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

COMPILING_MESSAGE = "Compiling kernels. This happens once; they are cached for later runs."
COMPILING_UNCACHED_MESSAGE = (
    "Compiling kernels. To keep them, set NUMBA_CACHE_DIR to a folder that is writable."
)

log = logging.getLogger(__name__)


def compiled(function: Function) -> Function:
    """Compile `function` on first use and cache it on disk. It must be given finite numbers."""
    # Inlining lets Numba drop the atomic reference counts of arrays passed between kernels.
    compiler = numba.njit(nogil=True, fastmath=True, forceinline=True, error_model="numpy")
    dispatcher: Any = compiler(function)
    dispatcher._cache = cache_for(function)
    return cast(Function, dispatcher)


def cap_to_dtype(value: float, like: Array) -> float:
    """Cap a value at the largest number of `like`'s dtype, since kernels need finite inputs."""
    return min(float(value), float(np.finfo(like.dtype).max))


compile_listeners: list[Callable[[bool], None]] = []
"""Each is called with True when one of palmrun's kernels starts compiling, and False afterwards."""


def _palmrun_kernel(event: Any) -> Any:
    """Return the dispatcher that an event concerns, if it is one of palmrun's kernels.

    Every use of Numba in the process sends these events, with any kind of data.
    """
    dispatcher = event.data.get("dispatcher") if isinstance(event.data, dict) else None
    module = getattr(getattr(dispatcher, "py_func", None), "__module__", None)
    return dispatcher if str(module).startswith("palmrun.") else None


class _CompilerListener(event.Listener):
    """Pauses the clock while Numba holds its lock, to compile a kernel or to load a cached one.

    Only compilation has an event of its own. The first one is announced to the user.
    """

    has_announced = False

    def on_start(self, event: Any) -> None:
        clock.pause()
        dispatcher = _palmrun_kernel(event)
        if dispatcher:
            for listener in compile_listeners:
                listener(True)
            if not _CompilerListener.has_announced:
                _CompilerListener.has_announced = True
                log.info(
                    COMPILING_MESSAGE if dispatcher.stats.cache_path else COMPILING_UNCACHED_MESSAGE
                )

    def on_end(self, event: Any) -> None:
        clock.resume()
        if _palmrun_kernel(event):
            for listener in compile_listeners:
                listener(False)


for kind in ("numba:compile", "numba:compiler_lock"):
    event.register(kind, _CompilerListener())
