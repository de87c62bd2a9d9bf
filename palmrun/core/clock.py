"""The solver's clock. It stands still while kernels are compiled or loaded, so no run needs a
warm-up on a toy to be timed fairly."""

import contextlib
import threading
import time
from collections.abc import Iterator

_lock = threading.Lock()
_pauses, _paused_at, _lost = 0, 0.0, 0.0


def now() -> float:
    """Return the seconds since some fixed moment, less those in which the clock was paused."""
    with _lock:
        return (_paused_at if _pauses else time.perf_counter()) - _lost


def pause() -> None:
    """Stop the clock, until as many calls of `resume` have come, from any thread."""
    global _pauses, _paused_at
    with _lock:
        _paused_at = _paused_at if _pauses else time.perf_counter()
        _pauses += 1


def resume() -> None:
    """Undo one `pause`."""
    global _pauses, _lost
    with _lock:
        _pauses -= 1
        _lost += 0 if _pauses else time.perf_counter() - _paused_at


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Stop the clock within this context."""
    pause()
    try:
        yield
    finally:
        resume()
