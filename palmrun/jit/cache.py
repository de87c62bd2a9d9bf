"""The disk cache of compiled functions.

Numba's own cache only notices changes in the file that defines a function, although the machine
code also contains its callees, constants and types from other files. This cache is valid only while
every compiled source file in the package has the same path and content.
"""

# mypy: allow-untyped-calls

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core import caching, config

from palmrun import machine

PACKAGE = Path(machine.__file__).parent
DECORATOR = b"\n@compiled\n"


def cache_for(function: Callable[..., Any]) -> Any:
    """Return a cache in Numba's usual folder, or in a private temporary one, or a null cache."""
    with contextlib.suppress(RuntimeError):  # none of Numba's folders is writable
        return _Cache(function)
    folder = machine.private_folder()
    if folder:
        settings = vars(config)
        previous = settings["CACHE_DIR"]
        settings["CACHE_DIR"] = str(folder / "kernels")
        try:
            with contextlib.suppress(RuntimeError):
                return _Cache(function)
        finally:
            settings["CACHE_DIR"] = previous
    return caching.NullCache()


class _Cache(caching.FunctionCache):
    """Numba's cache, stamped with the hash of all compiled sources instead of one file's date."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = sources_hash(), _file_hash(Path(function.__code__.co_filename))
        self._cache_file = _StampedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk must not fail the run
            super().save_overload(sig, data)


class _StampedFiles(caching.IndexDataCacheFile):
    """Cache files that record what they were compiled for. Any unreadable file is a cache miss.

    Numba reuses file names, writes the index first and takes no lock. While the processes of a
    sweep compile together, the index can therefore point to older code, or to code for other types.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, ((self._source_stamp, key), data))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # unpickling a damaged file can raise any error
            entry = super().load(key)
            if entry and entry[0] == (self._source_stamp, key):
                return entry[1]
        return None

    def _load_index(self) -> Any:
        # The index is unpickled before its stamp is checked, and may name a class that has moved.
        with contextlib.suppress(Exception):
            return super()._load_index()
        return {}


def compiled_sources() -> list[Path]:
    """Return the files that machine code is built from: `jit/`, and those that use `@compiled`."""
    return [
        file
        for file in sorted(PACKAGE.rglob("*.py"))
        if file.parent == PACKAGE / "jit" or DECORATOR in file.read_bytes().replace(b"\r", b"")
    ]


@functools.cache
def sources_hash() -> str:
    """Return one hash of the paths and contents of all `compiled_sources`."""
    files = [
        (file.relative_to(PACKAGE).as_posix(), _file_hash(file)) for file in compiled_sources()
    ]
    return hashlib.sha256(repr(files).encode()).hexdigest()


@functools.cache
def _file_hash(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
