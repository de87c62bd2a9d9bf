"""The checkpoint of a long job, from which it can be continued after its process is killed."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from palmrun.core.arrays import Array
from palmrun.runner import terminal
from palmrun.runner.store import ResultFolder

ARRAYS = "checkpoint.npz"
INSTRUCTIONS = "checkpoint.txt"
FINISHED_PREFIX = "checkpoint-"  # of output files that were completed before the job ended

log = logging.getLogger(__name__)


class CheckpointFiles:
    """Writes a job's checkpoints into its folder, and removes them once the result is saved.

    Parameters
    ----------
    folder : ResultFolder
    overrides : sequence of str, or None
        The keys to add to the command, besides `problem.init`, to continue the job. None if it
        cannot be continued.
    """

    def __init__(self, folder: ResultFolder, overrides: Sequence[str] | None) -> None:
        self.folder = folder
        self.overrides = overrides
        self.written: set[str] = set()

    def write(self, arrays: Mapping[str, Array], files: Mapping[str, bytes]) -> None:
        """Replace the checkpoint atomically."""
        is_first = ARRAYS not in self.written
        for name, content in files.items():
            with self._overwrite(FINISHED_PREFIX + name) as file:
                file.write(content)
        with self._overwrite(ARRAYS) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        if is_first:
            with self._overwrite(INSTRUCTIONS) as file:
                file.write(f"{self._format_instructions()}\n".encode(errors="backslashreplace"))
            log.info(self._format_instructions())

    def remove(self) -> None:
        """Delete this job's checkpoint, and set aside one that an earlier job left."""
        for name in self.written:
            with contextlib.suppress(OSError):
                (self.folder.path / name).unlink()
        for name in (ARRAYS, INSTRUCTIONS):
            self.folder.move_aside(name)

    def _overwrite(self, name: str) -> contextlib.AbstractContextManager[BinaryIO]:
        # An earlier job's checkpoint stays in place until this one's is complete.
        is_new = name not in self.written
        self.written.add(name)
        return self.folder.overwrite(name, keep_existing=is_new)

    def _format_instructions(self) -> str:
        path = self.folder.path / ARRAYS
        saved = f"The best result so far is saved regularly in {terminal.short_path(path)}."
        if self.overrides is None:
            return saved
        keys = terminal.format_continuation_keys(path, self.overrides)
        return f"{saved} If this run is killed, repeat its command with {keys} to continue."
