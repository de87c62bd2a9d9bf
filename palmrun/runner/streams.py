"""Keeps a run going when the reader of its output exits early, as in `palmrun … | head`."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

CLOSED_ERRNOS = (errno.EPIPE, errno.EINVAL, errno.EIO)  # a pipe, a Windows pipe, a terminal


def ignore_closed_pipes() -> None:
    """Make the process's own stdout and stderr discard output once their reader has gone."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream and stream is getattr(sys, f"__{name}__"):
            setattr(sys, name, _PipeSafeStream(stream))


class _PipeSafeStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._ignoring_closed_pipe():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._ignoring_closed_pipe():
            self._stream.flush()

    @contextlib.contextmanager
    def _ignoring_closed_pipe(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in CLOSED_ERRNOS:
                raise
            with open(os.devnull, "wb") as devnull:  # noqa: PTH123
                os.dup2(devnull.fileno(), self._stream.fileno())
