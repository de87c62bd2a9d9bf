"""Opening users' files, with errors that name the file and the cause."""

import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError


def read_bytes(path: Path) -> bytes:
    """Return a file's content, which is not empty."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    if not content:
        raise InputError(f"'{path}' is empty.")
    return content


@contextlib.contextmanager
def decoding(path: Path, what: str) -> Iterator[None]:
    """Turn a decoder's failure into bad input. Damaged files raise errors of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"Cannot read '{path}' as {what}: {error}") from None


def read_start(
    init: str, rules: Sequence[str], names: Sequence[str], optional: Sequence[str] = ()
) -> str | list[Array]:
    """Return `init` if it names a rule, or else these arrays of that .npz file."""
    if init in rules:
        return init
    path = Path(init).expanduser()
    if not path.exists():
        raise InputError(
            f"problem.init={init} is neither a rule ({', '.join(rules)}) nor an existing file."
        )
    content = read_bytes(path)
    if not content.startswith(b"PK"):
        raise InputError(f"'{path}' is not an .npz file. Give one laid out like solution.npz.")
    with decoding(path, "an .npz file"), np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        for name in names:
            if name not in arrays:
                raise InputError(f"'{path}' has no array {name}, only: {', '.join(arrays)}.")
        return [arrays[name] for name in (*names, *optional) if name in arrays]
