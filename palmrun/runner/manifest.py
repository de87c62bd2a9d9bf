"""Writes sweep.json, which lists a sweep's jobs and is all that its report needs besides them."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from palmrun.report.results import MANIFEST, MERGED, REPORT_OUTPUTS, TUNED
from palmrun.runner.spec import JobSpec, override_key, relative_path
from palmrun.runner.store import ResultFolder


def write_manifest(folder: Path, command: str, jobs: Mapping[str, JobSpec], **fields: Any) -> None:
    """Write the manifest, with extra `fields`. A different sweep's report is moved aside."""
    folder.mkdir(exist_ok=True)
    store = ResultFolder(folder)
    old_fingerprints = {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        old_jobs = json.loads((folder / MANIFEST).read_bytes())["jobs"]
        old_fingerprints = {name: job["fingerprint"] or "" for name, job in old_jobs.items()}
    if old_fingerprints != {name: spec.fingerprint for name, spec in jobs.items()}:
        for name in (MANIFEST, MERGED, TUNED, *REPORT_OUTPUTS):
            store.move_aside(name)
    manifest = {
        "command": command,
        "cwd": relative_path(str(Path.cwd()), str(folder)),
        "keys": [*dict.fromkeys(override_key(o) for spec in jobs.values() for o in spec.overrides)],
        "experiment": None,
        **fields,
        "jobs": {name: vars(spec) for name, spec in jobs.items()},
    }
    store.replace(MANIFEST, json.dumps(manifest, indent=1, default=str).encode())
