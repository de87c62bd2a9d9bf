"""The modules and files that a user's code reads, which only running it can reveal.

A worker notes them through Python's audit events. A job's record lists them with their hashes, and
the job counts as finished only while those still hold.
"""

import contextlib
import importlib.machinery
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import FrameType
from typing import Any

from palmrun.core.meter import off_clock
from palmrun.paths import user_path
from palmrun.runner import hashing
from palmrun.runner.terminal import is_users_code

SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/")
KERNEL_CACHES = (".nbi", ".nbc")  # Numba's
WRITING = os.O_WRONLY | os.O_APPEND | os.O_TRUNC | os.O_CREAT
UNSTABLE = "changed while the job ran"  # in place of a hash, so that it never matches


class Tracker:
    """Notes what this process reads. A user's code may keep what it read for an earlier job, so
    the notes accumulate, and a worker serves only one set of user's modules."""

    def __init__(self) -> None:
        self.hashed = hashing.CachedHashes()
        self.read: dict[str, str | None] = {}
        self.written: set[str] = set()
        self.own_packages: set[str] = set()
        self.requested: set[str] = set()  # the modules that the user's code has tried to import
        self.changed_source: str | None = None
        """One of palmrun's modules that was imported after it had been edited."""

        self._sources = hashing.loaded_sources()
        self._read_in_job: set[str] = set()
        self._busy = threading.local()
        sys.addaudithook(self._on_event)

    def start_job(self, own_modules: Sequence[str]) -> None:
        self.own_packages |= {name.partition(".")[0] for name in own_modules}
        self._read_in_job.clear()

    def is_module(self, path: Path) -> bool:
        """Whether a file has been imported, so that this process holds its content as it was."""
        return path.suffix == ".py" and self.read.get(str(path.resolve())) is not None

    def dependencies(self) -> dict[str, dict[str, str | None]]:
        """Return each file's `sha256` by its path, and its `module` if it was imported.

        A module that was looked for in vain is listed too, since it may appear later.
        """
        if not self.read:
            return {}
        modules = {
            os.path.realpath(file): name
            for name, module in list(sys.modules.items())
            if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
            and self._is_users(file)
        }
        absent = {
            f"module {name}": {"sha256": None, "module": name}
            for name in sorted(self.requested - sys.modules.keys())
            if _locate(name, []) is None
        }
        return absent | {
            _portable(path): {"sha256": content}
            | ({"module": modules[path]} if path in modules else {})
            for path, content in sorted(self.read.items())
            if path not in self.written
        }

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "import", "ctypes.dlopen") or getattr(self._busy, "flag", False):
            return
        target = arguments[1] if event == "import" else arguments[0]
        if event == "import" and target is None and self.own_packages:
            caller = sys._getframe().f_back
            if caller and self._is_users(caller.f_code.co_filename):
                self.requested.add(arguments[0])
        if not isinstance(target, str | bytes | os.PathLike):
            return
        self._busy.flag = True  # hashing opens files too
        try:
            with off_clock(), contextlib.suppress(OSError, ValueError):
                flags = arguments[2] if event == "open" else 0
                self._note(os.fsdecode(target), flags, sys._getframe().f_back)
        finally:
            self._busy.flag = False

    def _note(self, path: str, flags: int, caller: FrameType | None) -> None:
        is_import = caller is not None and caller.f_code.co_filename.startswith("<frozen importlib")
        if is_import and path.endswith(".pyc") and "__pycache__" in path:
            path = importlib.util.source_from_cache(path)
        if is_import and path in self._sources:
            if hashing.content_hash(Path(path)) != self._sources[path]:
                self.changed_source = path
            return
        if not self.own_packages or path.endswith(KERNEL_CACHES):
            return
        path = os.path.abspath(path)  # noqa: PTH100  (a link is resolved only if it is noted)
        if path.startswith(SYSTEM_FOLDERS) or not self._is_users(path):
            return
        if not (is_import or self._is_called_by_user(caller)) or Path(path).is_dir():
            return
        if is_import:
            path = os.path.realpath(path)
        if flags & WRITING:
            self.written.add(path)  # a log or a cache of the user's is no input
        elif is_import or not self.is_module(Path(path)):  # a traceback reads a module again
            content = self.hashed(Path(path))
            has_changed = path in self._read_in_job and self.read[path] != content
            self.read[path] = UNSTABLE if has_changed else content
            self._read_in_job.add(path)

    def _is_users(self, file: str) -> bool:
        """Whether a file is outside the libraries, or in an installed package of the user's."""
        if is_users_code(file):
            return True
        below = file.rpartition(f"-packages{os.sep}")[2]
        return below.split(os.sep)[0].partition(".")[0] in self.own_packages  # noqa: PTH206

    def _is_called_by_user(self, frame: FrameType | None) -> bool:
        """Whether the nearest caller outside the libraries is the user's code, and not palmrun."""
        while frame is not None:
            file = frame.f_code.co_filename
            if self._is_users(file):
                return True
            if file.startswith(str(hashing.PACKAGE)) or frame.f_code.co_name == "<module>":
                return False  # the latter is a library that reads its own files as it is imported
            frame = frame.f_back
        return True  # a thread of the user's, since each of palmrun's starts in its own code


def _portable(path: str) -> str:
    """Return a path from the working folder if it lies within it, so that a project can move."""
    base = user_path(".").resolve()
    return Path(path).relative_to(base).as_posix() if Path(path).is_relative_to(base) else path


def are_unchanged(
    record: Mapping[str, Any], module_folders: Sequence[str], hashed: Callable[[Path], str | None]
) -> bool:
    """Whether the job would read again what its record says that it read."""
    for path, noted in (record.get("dependencies") or {}).items():
        found = noted.get("module") and _locate(noted["module"], module_folders)
        if hashed(found or user_path(path)) != noted["sha256"]:
            return False
    return True


def _locate(module: str, folders: Sequence[str]) -> Path | None:
    """Return the file that an import would now find on the path. Nothing is imported."""
    places = [*(str(user_path(each).resolve()) for each in folders), *sys.path]
    spec = None
    for part in module.split("."):
        if not (spec := importlib.machinery.PathFinder.find_spec(part, places)):
            return None
        # A namespace package's own list of folders would look for its parent in `sys.modules`.
        places = [str(Path(place, part)) for place in places if Path(place, part).is_dir()]
    return Path(spec.origin) if spec and spec.origin else None
