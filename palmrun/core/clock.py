"""The solver's clock.

It is paused while kernels are compiled or loaded, so timings need no warm-up run.
"""

import contextlib
import threading
import time
from collections.abc import Iterator

_lock = threading.Lock()
_pauses = 0  # calls of `pause` that have not been resumed
_paused_at = 0.0
_lost = 0.0  # total seconds spent paused


def now() -> float:
    """Return the seconds since an arbitrary origin, excluding the time spent paused."""
    with _lock:
        return (_paused_at if _pauses else time.perf_counter()) - _lost


def pause() -> None:
    """Pause the clock. Calls nest, and any thread may make the matching call of `resume`."""
    global _pauses, _paused_at
    with _lock:
        if not _pauses:
            _paused_at = time.perf_counter()
        _pauses += 1


def resume() -> None:
    """Undo one `pause`."""
    global _pauses, _lost
    with _lock:
        _pauses -= 1
        if not _pauses:
            _lost += time.perf_counter() - _paused_at


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Pause the clock within this context."""
    pause()
    try:
        yield
    finally:
        resume()
