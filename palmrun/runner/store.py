"""The result folder. Each file is written atomically, and result.json is written last."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

from palmrun.errors import InputError
from palmrun.report.results import EARLIER_PREFIX, FORMAT_VERSION, RECORD, read_job_record


@contextlib.contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Create and lock the folder. If it is new and stays empty, it is removed afterwards."""
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            handle = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is using '{folder}'. Wait, or choose another.") from None
        except (ImportError, OSError):  # Windows and some cluster file systems have no such locks
            pass
        try:
            yield
        finally:
            if is_new:
                with contextlib.suppress(OSError):
                    folder.rmdir()


class ResultFolder:
    """Writes one run's files. Existing files with the same names are moved to `earlier-N/`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: list[str] = []
        self.earlier: Path | None = None

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        """Open a new file, which gets its name once it is complete."""
        with self._open_draft(name) as file:
            yield file
            _make_durable(file)
            if not self.files:
                self.move_result_aside()
            self.move_aside(name)
        self.files.append(name)

    def write(self, name: str, content: bytes) -> None:
        """Write a new file."""
        with self.create(name) as file:
            file.write(content)

    def replace(self, name: str, content: bytes) -> None:
        """Overwrite a file that can be rebuilt from the results."""
        (self.path / name).parent.mkdir(exist_ok=True)
        with self._open_draft(name) as file:
            file.write(content)

    @contextlib.contextmanager
    def overwrite(self, name: str, *, keep_existing: bool) -> Iterator[BinaryIO]:
        """Open a file that is not part of the result. It replaces the old one atomically."""
        with self._open_draft(name) as file:
            yield file
            _make_durable(file)
            if keep_existing:
                self.move_aside(name)

    def finish(self, record: Mapping[str, Any]) -> None:
        """Write result.json, which marks the folder as complete and lists its files."""
        fields = _replace_non_finite({"format": FORMAT_VERSION, **record, "files": self.files})
        self.write(RECORD, json.dumps(fields, indent=2, allow_nan=False).encode() + b"\n")

    def move_aside(self, name: str) -> None:
        """Move a file or a folder out of the way, if it exists."""
        if not (self.path / name).exists():
            return
        if self.earlier is None:
            candidates = (self.path / f"{EARLIER_PREFIX}{number}" for number in itertools.count(1))
            self.earlier = next(path for path in candidates if not path.exists())
            self.earlier.mkdir()
        (self.path / name).rename(self.earlier / name)

    @contextlib.contextmanager
    def _open_draft(self, name: str) -> Iterator[BinaryIO]:
        final = self.path / name
        draft = final.with_name(f".{final.name}.{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                yield file
            draft.replace(final)
        finally:
            draft.unlink(missing_ok=True)

    def move_result_aside(self) -> None:
        """Move all of an earlier result aside, its record first, so that two runs never mix."""
        listed = (read_job_record(self.path) or {}).get("files", [])
        present = [file.name for file in self.path.iterdir() if file.name in listed]
        for name in [RECORD, *present]:
            self.move_aside(name)


def _make_durable(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _replace_non_finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by null."""
    if isinstance(value, Mapping):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def describe_write_error(folder: Path | str | None, error: OSError) -> str:
    """Return the message for results that cannot be written to a folder."""
    return (
        f"Cannot write results to '{folder}': {error.strerror}. "
        "Choose another folder with hydra.run.dir (hydra.sweep.dir with -m)."
    )
