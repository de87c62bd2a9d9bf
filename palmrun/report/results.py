"""Reading result folders. This module imports no NumPy, so a sweep can be planned quickly."""

import contextlib
import json
import os
from pathlib import Path
from typing import Any

from palmrun.core.stop import Status

FORMAT = 1
RECORD, MANIFEST, EARLIER = "result.json", "sweep.json", "earlier-"
MERGED = "merged.json"  # lists the folders that `palmrun report --output` has merged
TUNED = "tuned.yaml"
PRODUCTS = ("summary.csv", "report.html", "comparison.csv", "verdicts.csv", "figures", "tables")
FINISHED = (
    Status.CONVERGED,
    Status.MAX_ITER,
    Status.MAX_SECONDS,
    Status.MAX_GRADIENTS,
    Status.TARGET,
    Status.ENDED,
    Status.DIVERGED,
)
FIELDS = {"format", "status", "config", "metrics", "files"}


def record_in(folder: Path, fingerprint: str | None = None) -> dict[str, Any] | None:
    """Return a folder's result.json, if it has a whole one, and with this fingerprint if given."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(record, dict) or not record.keys() >= FIELDS:
        return None
    return record if fingerprint in (None, record.get("fingerprint")) else None


def refresh(folder: Path) -> None:
    """Make this machine see the files that others have put in a folder.

    NFS remembers for up to a minute that a name was missing, unless its folder is opened.
    """
    with contextlib.suppress(OSError):
        os.scandir(folder).close()


def is_finished(record: dict[str, Any], folder: Path) -> bool:
    """Whether running the job again would add nothing."""
    return record["status"] in FINISHED and all(
        (folder / name).exists() for name in record["files"]
    )


def saved_records(folder: Path) -> dict[str, dict[str, Any]]:
    """Return the records of a folder's own subfolders, with 2 before 10."""
    names = [path.parent.name for path in folder.glob(f"*/{RECORD}")]
    found = {name: record_in(folder / name) for name in sorted(names, key=lambda n: (len(n), n))}
    return {name: each for name, each in found.items() if each and not name.startswith(EARLIER)}
