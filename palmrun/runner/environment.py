"""Sets the environment variables that libraries read on import, to suit this machine."""

import contextlib
import gc
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

from palmrun import machine
from palmrun.runner import streams

THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)


def configure() -> None:
    """Prepare for a closed pipe, a CPU quota and a read-only home. It may be called again."""
    streams.ignore_closed_pipes()
    # A method's BLAS calls alternate with the problem's compiled code, so OpenBLAS's idle threads
    # must not spin for long. This is the base-2 logarithm of the cycles after which they sleep.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    if machine.cores() < machine.visible_cores():
        for name in ("OMP_NUM_THREADS", "LOKY_MAX_CPU_COUNT"):  # BLAS's, and joblib's
            os.environ.setdefault(name, str(machine.cores()))
    if not _matplotlib_can_write():
        folder = machine.private_folder()
        if folder:
            os.environ["MPLCONFIGDIR"] = str(folder / "matplotlib")


def collect_garbage_rarely() -> None:
    """Imports create a million long-lived objects, which the default thresholds rescan often."""
    gc.set_threshold(20_000, 10, 100)


def thread_settings() -> dict[str, str]:
    """Return the thread variables that are set in this process."""
    return {name: os.environ[name] for name in THREAD_VARIABLES if name in os.environ}


@contextlib.contextmanager
def matplotlib_fallback_folder(results: Path) -> Iterator[None]:
    """Give Matplotlib a temporary config folder inside `results`, if it can write to no other."""
    if _matplotlib_can_write():
        yield
        return
    folder = str(results.absolute() / f".fonts-{uuid.uuid4().hex}")
    os.environ["MPLCONFIGDIR"] = folder
    try:
        yield
    finally:
        os.environ.pop("MPLCONFIGDIR", None)
        shutil.rmtree(folder, ignore_errors=True)


def _matplotlib_can_write() -> bool:
    """Whether Matplotlib's folders are writable. If not, it warns and rescans fonts every run."""
    if chosen := os.environ.get("MPLCONFIGDIR"):
        return machine.is_writable(Path(chosen))
    try:
        if sys.platform.startswith(("linux", "freebsd")):
            bases = (
                os.environ.get(f"XDG_{kind.upper()}_HOME") or Path.home() / f".{kind}"
                for kind in ("config", "cache")
            )
            return all(machine.is_writable(Path(base, "matplotlib")) for base in bases)
        return sys.platform == "win32" or machine.is_writable(Path.home() / ".matplotlib")
    except RuntimeError:  # a container's user may have no home
        return False
