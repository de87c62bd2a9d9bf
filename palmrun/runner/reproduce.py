"""Repeat the archived command in this folder, and compare its traces with the archived ones.

Usage: python reproduce.py

This script is copied into every archive, and uses only the standard library.
"""

import csv
import hashlib
import json
import math
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
COUNTS = ("iteration", "partials", "gradients", "evaluations", "proxes", "solves")
TOLERANCE = 1e-6  # of the objective's largest value; another processor rounds differently


def sha256(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def job_folders(folder: Path) -> list[Path]:
    if not (folder / "sweep.json").exists():
        return [folder]
    return [folder / name for name in json.loads((folder / "sweep.json").read_bytes())["jobs"]]


def trace_in(folder: Path) -> list[dict[str, str]]:
    if not (folder / "trace.csv").exists():
        return []
    with (folder / "trace.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def difference(archived: Path, repeated: Path) -> str | None:
    """Say how two runs differ. Those that a clock ended are compared as far as both went."""
    records = [json.loads((each / "result.json").read_bytes()) for each in (archived, repeated)]
    old, new = trace_in(archived), trace_in(repeated)
    if all(record["status"] != "max_seconds" for record in records) and len(old) != len(new):
        return f"{len(old)} rows of its trace became {len(new)}"
    values = [abs(float(row["objective"] or 0)) for row in old]
    scale = max(filter(math.isfinite, values), default=0)
    for before, now in zip(old, new, strict=False):
        if any(before[name] != now.get(name) for name in COUNTS if name in before):
            return f"its counts differ at iteration {before['iteration']}"
        objectives = [float(row["objective"] or 0) for row in (before, now)]
        if not math.isclose(
            *objectives, abs_tol=TOLERANCE * min(scale, 1e3 * abs(objectives[0])) + 1e-12 * scale
        ):
            return f"its objective differs at iteration {before['iteration']}"
    return None


def main() -> int:
    about = json.loads((HERE / "archived/about.json").read_bytes())
    wrong = [
        f"{name} is missing, or is not the file with the SHA-256 {content}."
        for name, content in about["data"].items()
        if sha256(HERE / Path(name).expanduser()) != content
    ]
    if wrong:
        print(*wrong, "The archive holds no data. Put these files in place.", sep="\n")
        return 2
    paths = os.pathsep.join(str(HERE / "archived" / name) for name in ("source", "modules"))
    command = [sys.executable, "-P", "-m", "palmrun", *about["arguments"]]
    code = subprocess.run(command, cwd=HERE, env=os.environ | {"PYTHONPATH": paths}).returncode
    if code not in (0, 1):  # 1 means that a job failed, as it may have before
        return code
    archived, repeated = job_folders(HERE / "archived/results"), job_folders(HERE / "repeated")
    if len(archived) != len(repeated):
        print(f"The archive has {len(archived)} jobs, and the command made {len(repeated)}.")
        return 1
    pairs = [
        (a, b) for a, b in zip(archived, repeated, strict=True) if (a / "result.json").exists()
    ]
    faults = [f"Job {a.name}: {fault}." for a, b in pairs if (fault := difference(a, b))]
    agreeing = len(pairs) - len(faults)
    print(
        *faults,
        f"{agreeing} of {len(pairs)} jobs have the archived counts and objectives.",
        sep="\n",
    )
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
