"""Records a job's progress, so that a failure can be reported even if its process dies."""

import contextlib
import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from palmrun.errors import InputError

SPOOL = ".trace.part"


class Journal:
    """Monitors a job's method. This base class is enough for a single run of a built-in method."""

    error: BaseException | None = None
    """What the method raised, if that ended its run."""

    is_compiled = False
    """Whether the method ran as compiled code."""

    def start_job(self) -> None:
        """Record that the job now responds to signals."""

    def check_inputs(self) -> None:
        """Raise `InputError` if the job's files are not those that its fingerprint describes."""

    def check_code(self) -> None:
        """Raise `InputError` if palmrun's code is not what the job's fingerprint describes."""

    def start_saving(self) -> None:
        """Record that the method has stopped at a signal, and that its result is being saved."""

    def dependencies(self) -> dict[str, Any]:
        """Return the files that a user's code has read, with their hashes."""
        return {}

    @contextlib.contextmanager
    def watch(self, is_compiled: bool) -> Iterator[Callable[[Mapping[str, Any]], None] | None]:
        """Watch one run. An error ends it as Ctrl-C does, so the problem saves its last iterate."""
        self.is_compiled = is_compiled
        self.check_inputs()
        try:
            with self._spooling() as listener:
                yield listener
        except KeyboardInterrupt:
            self.start_saving()
            raise
        except InputError:
            raise
        except BaseException as error:
            if self.error is None:
                self.error = error
            raise KeyboardInterrupt from None

    @contextlib.contextmanager
    def _spooling(self) -> Iterator[Callable[[Mapping[str, Any]], None] | None]:
        yield None


class SpoolingJournal(Journal):
    """Also writes each row of the trace to a file at once, where it outlives the process."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / SPOOL
        self._in_use = threading.Lock()

    @contextlib.contextmanager
    def _spooling(self) -> Iterator[Callable[[Mapping[str, Any]], None] | None]:
        if not self._in_use.acquire(blocking=False):  # only one of concurrent trials is spooled
            yield None
            return
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(self._in_use.release)
            handle = None
            with contextlib.suppress(OSError):
                handle = os.open(self.file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
                cleanup.callback(os.close, handle)

            def append(row: Mapping[str, Any]) -> None:
                with contextlib.suppress(OSError):  # a full disk must not end the run
                    if handle is not None:
                        os.write(handle, _encode(row).encode() + b"\n")

            yield append


def _to_json_value(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


_encode = json.JSONEncoder(default=_to_json_value, skipkeys=True).encode


def take_spooled(folder: Path) -> list[dict[str, Any]]:
    """Return the rows that a job has spooled, and remove their file."""
    rows = []
    with contextlib.suppress(OSError, ValueError), (folder / SPOOL).open("rb") as file:
        for line in file:  # the last one may be truncated
            rows.append(json.loads(line))
    discard_spooled(folder)
    return rows


def discard_spooled(folder: Path) -> None:
    """Remove a job's spooled rows."""
    with contextlib.suppress(OSError):
        (folder / SPOOL).unlink()
