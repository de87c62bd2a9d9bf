"""Opening and decompressing users' files, with errors that name the file and the cause."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.detection import Format, match_signature, starts_like_zip
from palmrun.data.formats.arrays import read_npz_variables
from palmrun.errors import InputError
from palmrun.paths import user_path

DECOMPRESSORS: dict[Format, Any] = {
    Format.GZIP: gzip.open,
    Format.BZIP2: bz2.open,
    Format.XZ: lzma.open,
}
CHUNK_BYTES = 2**24


def read_bytes(path: Path) -> bytes:
    """Return a file's content. Raise InputError if it is unreadable, too large or empty."""
    try:
        limits.require_memory(path.stat().st_size, f"Reading '{path}'")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    if not content:
        raise InputError(f"'{path}' is empty.")
    return content


def decompress(content: bytes) -> bytes:
    """Decompress gzip, bzip2, xz or a zip archive of one file. Return other content unchanged."""
    stream = _open_compressed(content)
    if stream is None:
        return content
    chunks: list[bytes] = []
    while chunk := stream.read(CHUNK_BYTES):
        chunks.append(chunk)
        limits.require_memory(2 * CHUNK_BYTES * (len(chunks) - 1), "Decompressing the file")
    return b"".join(chunks)


def _open_compressed(content: bytes) -> Any:
    """Return a stream of the decompressed content, or None if it is not compressed."""
    signature = match_signature(content)
    if signature in DECOMPRESSORS:
        return DECOMPRESSORS[signature](io.BytesIO(content))
    if signature is not Format.ZIP:
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = [
        name
        for name in archive.namelist()
        if not name.endswith("/") and not name.startswith("__MAC")
    ]
    if len(members) != 1 or members[0].endswith(".npy"):  # a workbook or an .npz file
        return None
    return archive.open(members[0])


@contextlib.contextmanager
def wrap_read_errors(path: Path, description: str) -> Iterator[None]:
    """Convert a decoder's error to an InputError: "Cannot read `path` as `description`: ...".

    Damaged files raise errors of every type. The readers' own ValueErrors are worded to complete
    this sentence.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:
            raise InputError(f"Cannot read '{error.filename}': {error.strerror}.") from None
        reason = str(error)
        if isinstance(error, EOFError | zipfile.BadZipFile):
            reason = f"it is truncated or damaged ({error})."
        raise InputError(f"Cannot read '{path}' as {description}: {reason}") from None


def read_start(
    init: str | Mapping[str, Any],
    rules: Sequence[str],
    names: Sequence[str],
    optional: Sequence[str] = (),
) -> str | list[Array]:
    """Resolve `problem.init`, which is a rule, the path of an .npz file, or a mapping of arrays.

    Return the rule, or else the arrays in `names` followed by those in `optional` that exist.
    """

    def select_arrays(arrays: Mapping[str, Any], source: str) -> list[Array]:
        missing = [name for name in names if name not in arrays]
        if missing:
            raise InputError(f"{source} has no array {missing[0]}, only: {', '.join(arrays)}.")
        return [np.asarray(arrays[name]) for name in (*names, *optional) if name in arrays]

    if not isinstance(init, str):
        return select_arrays(init, "The start")
    if init in rules:
        return init
    path = user_path(init)
    if not path.exists():
        raise InputError(
            f"problem.init={init} is neither a rule ({', '.join(rules)}) nor an existing file."
        )
    content = read_bytes(path)
    if not starts_like_zip(content):
        raise InputError(
            f"'{path}' is not an .npz file. Give one with the same arrays as solution.npz."
        )
    with wrap_read_errors(path, "an .npz file"):
        return select_arrays(read_npz_variables(content), f"'{path}'")
