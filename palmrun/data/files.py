"""Opening users' files, with errors that name the file and the cause."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.formats.arrays import npz_variables
from palmrun.errors import InputError
from palmrun.paths import user_path

COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,  # the digit is its level
    rb"\xfd7zXZ": lzma.open,
}
PART = 2**24


def read_bytes(path: Path) -> bytes:
    """Return a file's content, which is not empty."""
    try:
        limits.require_memory(path.stat().st_size, f"Reading '{path}'")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    if not content:
        raise InputError(f"'{path}' is empty.")
    return content


def unpacked(content: bytes) -> bytes:
    """Undo gzip, bzip2 or xz, or take the only file out of a zip archive."""
    file: Any = io.BytesIO(content)
    if opener := next((v for mark, v in COMPRESSED.items() if re.match(mark, content)), None):
        file = opener(file)
    elif content.startswith(b"PK\3\4"):
        archive = zipfile.ZipFile(file)
        names = [k for k in archive.namelist() if not k.endswith("/") and not k.startswith("__MAC")]
        if len(names) != 1 or names[0].endswith(".npy"):
            return content
        file = archive.open(names[0])
    else:
        return content
    parts: list[bytes] = []
    while part := file.read(PART):
        parts.append(part)
        limits.require_memory(2 * PART * (len(parts) - 1), "Unpacking it")
    return b"".join(parts)


@contextlib.contextmanager
def decoding(path: Path, what: str) -> Iterator[None]:
    """Turn a decoder's failure into bad input. Damaged files raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except OSError as error:
        if error.filename is None:
            raise InputError(f"Cannot read '{path}' as {what}: {error}") from None
        raise InputError(f"Cannot read '{error.filename}': {error.strerror}.") from None
    except Exception as error:
        is_cut = isinstance(error, EOFError | zipfile.BadZipFile)
        reason = f"it is cut short or damaged ({error})." if is_cut else error
        raise InputError(f"Cannot read '{path}' as {what}: {reason}") from None


def read_start(
    init: str | Mapping[str, Any],
    rules: Sequence[str],
    names: Sequence[str],
    optional: Sequence[str] = (),
) -> str | list[Array]:
    """Return `init` if it names a rule, or else these arrays of it or of its .npz file."""

    def picked(arrays: Mapping[str, Any], source: str) -> list[Array]:
        if lacking := [name for name in names if name not in arrays]:
            raise InputError(f"{source} has no array {lacking[0]}, only: {', '.join(arrays)}.")
        return [np.asarray(arrays[name]) for name in (*names, *optional) if name in arrays]

    if not isinstance(init, str):
        return picked(init, "The start")
    if init in rules:
        return init
    path = user_path(init)
    if not path.exists():
        raise InputError(
            f"problem.init={init} is neither a rule ({', '.join(rules)}) nor an existing file."
        )
    content = read_bytes(path)
    if not content.startswith(b"PK"):
        raise InputError(f"'{path}' is not an .npz file. Give one laid out like solution.npz.")
    with decoding(path, "an .npz file"):
        return picked(npz_variables(content), f"'{path}'")
