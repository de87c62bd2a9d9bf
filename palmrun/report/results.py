"""Reading result folders. This module imports no NumPy, so a sweep can be planned quickly."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from palmrun.core.stop import Status

FORMAT_VERSION = 1
RECORD = "result.json"
MANIFEST = "sweep.json"
EARLIER_PREFIX = "earlier-"  # the prefix of results that were moved aside instead of overwritten
MERGED = "merged.json"  # lists the folders that `palmrun report --output` has merged
TUNED = "tuned.yaml"
REPORT_OUTPUTS = (
    "summary.csv",
    "report.html",
    "comparison.csv",
    "verdicts.csv",
    "figures",
    "tables",
)
FINISHED_STATUSES = (
    Status.CONVERGED,
    Status.MAX_ITER,
    Status.MAX_SECONDS,
    Status.MAX_GRADIENTS,
    Status.TARGET,
    Status.ENDED,
    Status.DIVERGED,
)
REQUIRED_FIELDS = {"format", "status", "config", "metrics", "files"}


def read_job_record(folder: Path, fingerprint: str | None = None) -> dict[str, Any] | None:
    """Return a folder's result.json, or None if it is absent, damaged or of another fingerprint."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or not record.keys() >= REQUIRED_FIELDS:
        return None
    return record if fingerprint in (None, record.get("fingerprint")) else None


def refresh_listing(folder: Path) -> None:
    """Refresh a folder's cached listing, to see the files that other machines have written.

    NFS caches a failed lookup for up to a minute, unless the folder is opened.
    """
    with contextlib.suppress(OSError):
        os.scandir(folder).close()


def is_finished(record: dict[str, Any], folder: Path) -> bool:
    """Return whether the job ran to its end and all of its output files still exist."""
    if record["status"] not in FINISHED_STATUSES:
        return False
    return all((folder / name).exists() for name in record["files"])


def read_saved_records(folder: Path) -> dict[str, dict[str, Any]]:
    """Return the records of a folder's direct subfolders, in numerical order (2 before 10)."""
    names = [path.parent.name for path in folder.glob(f"*/{RECORD}")]
    names.sort(key=lambda name: (len(name), name))
    records = {
        name: read_job_record(folder / name)
        for name in names
        if not name.startswith(EARLIER_PREFIX)
    }
    return {name: record for name, record in records.items() if record}
