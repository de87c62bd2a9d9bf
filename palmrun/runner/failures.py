"""The record of a job that could not save its own result."""

import contextlib
from pathlib import Path
from typing import Any

from palmrun.core.stop import Status
from palmrun.runner.journal import take_spooled
from palmrun.runner.spec import JobSpec, blank_record
from palmrun.runner.store import ResultFolder


def record_failure(spec: JobSpec, folder: Path, reason: str) -> dict[str, Any]:
    """Write and return the record of a job whose process is gone, with its trace so far."""
    folder.mkdir(parents=True, exist_ok=True)
    store = ResultFolder(folder)
    record = blank_record(spec) | {"status": Status.FAILED, "error": reason}
    record |= save_spooled_trace(store)
    store.finish(record)
    return record


def save_spooled_trace(folder: ResultFolder) -> dict[str, Any]:
    """Write trace.csv from the spooled rows, if any, and return the fields for result.json."""
    rows = take_spooled(folder.path)
    if not rows or "trace.csv" in folder.files:
        return {}
    from palmrun.data.tables.csv_writer import format_columns  # lazy, as it imports NumPy

    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name, "") for row in rows] for name in names}
    with contextlib.suppress(OSError):
        folder.write("trace.csv", format_columns(columns))
    last = rows[-1]
    return {
        "iterations": last["iteration"],
        "objective": last["objective"],
        "solver_seconds": last["seconds"],
    }
