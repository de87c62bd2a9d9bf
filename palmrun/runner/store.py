"""The result folder. Each file appears whole or not at all, and result.json comes last."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

FORMAT = 1
RECORD = "result.json"
EARLIER = "earlier-"


class ResultFolder:
    """Writes one run's files. Whatever is in their way moves to `earlier-N/`; nothing is lost."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files: list[str] = []
        self.earlier: Path | None = None

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[BinaryIO]:
        """Open a new file, which gets its name once it is complete."""
        draft = self.path / f".{name}.{os.getpid()}.part"
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not self.files:
                self._retire_earlier_result()
            self._keep_aside(name)
            draft.replace(self.path / name)
        finally:
            draft.unlink(missing_ok=True)
        self.files.append(name)

    def write(self, name: str, content: bytes) -> None:
        """Write a new file."""
        with self.create(name) as file:
            file.write(content)

    def finish(self, record: Mapping[str, Any]) -> None:
        """Write result.json, which marks the folder as complete and lists its files."""
        whole = _strict({"format": FORMAT, **record, "files": self.files})
        self.write(RECORD, json.dumps(whole, indent=2, allow_nan=False).encode() + b"\n")

    def _retire_earlier_result(self) -> None:
        """Move a whole earlier result, its record first, so that two runs never look like one."""
        listed = []
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            listed = list(read_record(self.path)["files"])
        present = [file.name for file in self.path.iterdir() if file.name in listed]
        for name in [RECORD, *present]:
            self._keep_aside(name)

    def _keep_aside(self, name: str) -> None:
        if not (self.path / name).exists():
            return
        if self.earlier is None:
            candidates = (self.path / f"{EARLIER}{number}" for number in itertools.count(1))
            self.earlier = next(path for path in candidates if not path.exists())
            self.earlier.mkdir()
        (self.path / name).rename(self.earlier / name)


def read_record(folder: Path) -> dict[str, Any]:
    """Return a finished folder's result.json."""
    return json.loads((folder / RECORD).read_bytes())


def _strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by null."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
