"""Tracks the modules and files that a user's code reads, which are known only once it has run.

A worker records them through Python's audit events. A job's record lists them with their hashes,
and the job counts as finished only while the hashes still match.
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
from palmrun.runner.terminal import is_user_code

SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/")
NUMBA_CACHE_SUFFIXES = (".nbi", ".nbc")
WRITE_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_TRUNC | os.O_CREAT
CHANGED_DURING_JOB = "changed while the job ran"  # stored as the hash, so it never matches


class DependencyTracker:
    """Records the files that this process reads.

    A user's code may cache what it read for an earlier job. The records therefore accumulate
    across jobs, and a worker serves only one set of user modules.
    """

    def __init__(self) -> None:
        self.hash_of = hashing.CachedHashes()
        self.read: dict[str, str | None] = {}
        self.written: set[str] = set()
        self.user_packages: set[str] = set()
        self.requested: set[str] = set()  # the modules that the user's code has tried to import
        self.changed_source: str | None = None
        """One of palmrun's modules that was imported after it had been edited."""

        self._sources = hashing.loaded_sources()
        self._read_in_job: set[str] = set()
        self._thread_state = threading.local()
        sys.addaudithook(self._on_event)

    def start_job(self, user_modules: Sequence[str]) -> None:
        self.user_packages |= {name.partition(".")[0] for name in user_modules}
        self._read_in_job.clear()

    def is_module(self, path: Path) -> bool:
        """Whether a file has been imported, so that this process holds its content as it was."""
        return path.suffix == ".py" and self.read.get(str(path.resolve())) is not None

    def dependencies(self) -> dict[str, dict[str, str | None]]:
        """Return each file's `sha256` by its path, and its `module` if it was imported.

        A module whose import failed is listed too, since it may appear later.
        """
        if not self.read:
            return {}
        modules = {}
        for name, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if isinstance(file, str) and self._is_user_file(file):
                modules[os.path.realpath(file)] = name
        entries: dict[str, dict[str, str | None]] = {
            f"module {name}": {"sha256": None, "module": name}
            for name in sorted(self.requested - sys.modules.keys())
            if _find_module(name, []) is None
        }
        for path, sha256 in sorted(self.read.items()):
            if path in self.written:
                continue
            entry = {"sha256": sha256}
            if path in modules:
                entry["module"] = modules[path]
            entries[_to_portable_path(path)] = entry
        return entries

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event not in ("open", "import", "ctypes.dlopen"):
            return
        if getattr(self._thread_state, "is_in_hook", False):
            return
        target = arguments[1] if event == "import" else arguments[0]
        if event == "import" and target is None and self.user_packages:
            caller = sys._getframe().f_back
            if caller and self._is_user_file(caller.f_code.co_filename):
                self.requested.add(arguments[0])
        if not isinstance(target, str | bytes | os.PathLike):
            return
        self._thread_state.is_in_hook = True  # hashing opens files too
        try:
            with off_clock(), contextlib.suppress(OSError, ValueError):
                flags = arguments[2] if event == "open" else 0
                self._record_access(os.fsdecode(target), flags, sys._getframe().f_back)
        finally:
            self._thread_state.is_in_hook = False

    def _record_access(self, path: str, flags: int, caller: FrameType | None) -> None:
        is_import = caller is not None and caller.f_code.co_filename.startswith("<frozen importlib")
        if is_import and path.endswith(".pyc") and "__pycache__" in path:
            path = importlib.util.source_from_cache(path)
        if is_import and path in self._sources:
            if hashing.content_hash(Path(path)) != self._sources[path]:
                self.changed_source = path
            return
        if not self.user_packages or path.endswith(NUMBA_CACHE_SUFFIXES):
            return
        path = os.path.abspath(path)  # noqa: PTH100  (a link is resolved only for an import)
        if path.startswith(SYSTEM_FOLDERS) or not self._is_user_file(path):
            return
        if not (is_import or self._is_called_by_user(caller)) or Path(path).is_dir():
            return
        if is_import:
            path = os.path.realpath(path)
        if flags & WRITE_FLAGS:
            self.written.add(path)  # a user's log or cache is not an input
        elif is_import or not self.is_module(Path(path)):  # a traceback reads a module again
            sha256 = self.hash_of(Path(path))
            has_changed = path in self._read_in_job and self.read[path] != sha256
            self.read[path] = CHANGED_DURING_JOB if has_changed else sha256
            self._read_in_job.add(path)

    def _is_user_file(self, file: str) -> bool:
        """Whether a file is outside the libraries, or in an installed package of the user's."""
        if is_user_code(file):
            return True
        installed_path = file.rpartition(f"-packages{os.sep}")[2]
        top_level = installed_path.split(os.sep)[0]  # noqa: PTH206
        return top_level.partition(".")[0] in self.user_packages

    def _is_called_by_user(self, frame: FrameType | None) -> bool:
        """Whether the nearest caller outside the libraries is the user's code, and not palmrun."""
        while frame is not None:
            file = frame.f_code.co_filename
            if self._is_user_file(file):
                return True
            is_library_import = frame.f_code.co_name == "<module>"  # it may read its own files
            if file.startswith(str(hashing.PACKAGE)) or is_library_import:
                return False
            frame = frame.f_back
        return True  # a user's thread, since palmrun's threads start in palmrun's code


def _to_portable_path(path: str) -> str:
    """Make a path inside the working folder relative, so that the project can be moved."""
    base = user_path(".").resolve()
    return Path(path).relative_to(base).as_posix() if Path(path).is_relative_to(base) else path


def are_unchanged(
    record: Mapping[str, Any], module_folders: Sequence[str], hash_of: Callable[[Path], str | None]
) -> bool:
    """Whether every dependency in a job's record still has the recorded hash."""
    for path, entry in (record.get("dependencies") or {}).items():
        module = entry.get("module")
        module_file = _find_module(module, module_folders) if module else None
        if hash_of(module_file or user_path(path)) != entry["sha256"]:
            return False
    return True


def _find_module(module: str, folders: Sequence[str]) -> Path | None:
    """Return the file that an import would now find on the path. Nothing is imported."""
    search_path = [*(str(user_path(folder).resolve()) for folder in folders), *sys.path]
    spec = None
    for part in module.split("."):
        spec = importlib.machinery.PathFinder.find_spec(part, search_path)
        if not spec:
            return None
        # A namespace package's own list of folders would look for its parent in `sys.modules`.
        search_path = [
            str(Path(folder, part)) for folder in search_path if Path(folder, part).is_dir()
        ]
    return Path(spec.origin) if spec and spec.origin else None
