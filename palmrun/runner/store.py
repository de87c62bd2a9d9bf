"""The result folder. Each file appears whole or not at all, and result.json comes last."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from palmrun.errors import InputError
from palmrun.report.results import EARLIER, FORMAT, RECORD, record_in


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, and keep any other run out of it. If new and left empty, it is removed."""
    is_ours = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is using '{folder}'. Wait, or choose another.") from None
        except (ImportError, OSError):  # Windows and some cluster file systems have no such locks
            pass
        try:
            yield
        finally:
            if is_ours:
                with contextlib.suppress(OSError):
                    folder.rmdir()


class ResultFolder:
    """Writes one run's files. Whatever is in their way moves to `earlier-N/`; nothing is lost."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: list[str] = []
        self.earlier: Path | None = None

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        """Open a new file, which gets its name once it is complete."""
        with self._draft(name) as file:
            yield file
            _make_durable(file)
            if not self.files:
                self.retire_result()
            self.keep_aside(name)
        self.files.append(name)

    def write(self, name: str, content: bytes) -> None:
        """Write a new file."""
        with self.create(name) as file:
            file.write(content)

    def replace(self, name: str, content: bytes) -> None:
        """Write over a file that is made from the results alone."""
        (self.path / name).parent.mkdir(exist_ok=True)
        with self._draft(name) as file:
            file.write(content)

    @contextlib.contextmanager
    def overwrite(self, name: str, *, keep_existing: bool) -> Iterator[BinaryIO]:
        """Open a file that is not part of the result. It replaces the old one atomically."""
        with self._draft(name) as file:
            yield file
            _make_durable(file)
            if keep_existing:
                self.keep_aside(name)

    def finish(self, record: Mapping[str, Any]) -> None:
        """Write result.json, which marks the folder as complete and lists its files."""
        whole = _strict({"format": FORMAT, **record, "files": self.files})
        self.write(RECORD, json.dumps(whole, indent=2, allow_nan=False).encode() + b"\n")

    def keep_aside(self, name: str) -> None:
        """Move a file or a folder out of the way, if it exists."""
        if not (self.path / name).exists():
            return
        if self.earlier is None:
            candidates = (self.path / f"{EARLIER}{number}" for number in itertools.count(1))
            self.earlier = next(path for path in candidates if not path.exists())
            self.earlier.mkdir()
        (self.path / name).rename(self.earlier / name)

    @contextlib.contextmanager
    def _draft(self, name: str) -> Iterator[BinaryIO]:
        final = self.path / name
        draft = final.with_name(f".{final.name}.{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)

    def retire_result(self) -> None:
        """Move a whole earlier result, its record first, so that two runs never look like one."""
        listed = (record_in(self.path) or {}).get("files", [])
        present = [file.name for file in self.path.iterdir() if file.name in listed]
        for name in [RECORD, *present]:
            self.keep_aside(name)


def _make_durable(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by null."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cannot_write(folder: Path | str | None, error: OSError) -> str:
    """Say that results cannot go to a folder."""
    return (
        f"Cannot write results to '{folder}': {error.strerror}. "
        "Choose another folder with hydra.run.dir (hydra.sweep.dir with -m)."
    )
