"""Writes sweep.json, which lists a sweep's jobs and is all that its report needs besides them."""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from palmrun.report.results import MANIFEST, MERGED, PRODUCTS, TUNED
from palmrun.runner.spec import JobSpec, key_of, relative
from palmrun.runner.store import ResultFolder


def write_manifest(folder: Path, command: str, jobs: Mapping[str, JobSpec], **fields: Any) -> None:
    """Write the manifest, with more `fields`. The report of another sweep is kept aside."""
    folder.mkdir(exist_ok=True)
    store, before = ResultFolder(folder), {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        earlier = json.loads((folder / MANIFEST).read_bytes())["jobs"]
        before = {name: job["fingerprint"] or "" for name, job in earlier.items()}
    if before != {name: spec.fingerprint for name, spec in jobs.items()}:
        for name in (MANIFEST, MERGED, TUNED, *PRODUCTS):
            store.keep_aside(name)
    manifest = {
        "command": command,
        "cwd": relative(str(Path.cwd()), str(folder)),
        "keys": [*dict.fromkeys(key_of(o) for spec in jobs.values() for o in spec.overrides)],
        "experiment": None,
        **fields,
        "jobs": {name: vars(spec) for name, spec in jobs.items()},
    }
    store.replace(MANIFEST, json.dumps(manifest, indent=1, default=str).encode())
