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
TOLERANCE = 1e-6  # relative to the largest objective; another processor rounds differently


def sha256(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def job_folders(folder: Path) -> list[Path]:
    if not (folder / "sweep.json").exists():
        return [folder]
    return [folder / name for name in json.loads((folder / "sweep.json").read_bytes())["jobs"]]


def read_trace(folder: Path) -> list[dict[str, str]]:
    if not (folder / "trace.csv").exists():
        return []
    with (folder / "trace.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def describe_difference(archived: Path, repeated: Path) -> str | None:
    """Say how two runs differ. Time-limited runs are compared over their common iterations."""
    records = [json.loads((folder / "result.json").read_bytes()) for folder in (archived, repeated)]
    old = read_trace(archived)
    new = read_trace(repeated)
    if all(record["status"] != "max_seconds" for record in records) and len(old) != len(new):
        return f"its trace has {len(new)} rows, and the archived one has {len(old)}"
    values = [abs(float(row["objective"] or 0)) for row in old]
    scale = max(filter(math.isfinite, values), default=0)
    for old_row, new_row in zip(old, new, strict=False):
        if any(old_row[name] != new_row.get(name) for name in COUNTS if name in old_row):
            return f"its counts differ at iteration {old_row['iteration']}"
        expected = float(old_row["objective"] or 0)
        actual = float(new_row["objective"] or 0)
        tolerance = TOLERANCE * min(scale, 1e3 * abs(expected)) + 1e-12 * scale
        if not math.isclose(expected, actual, abs_tol=tolerance):
            return f"its objective differs at iteration {old_row['iteration']}"
    return None


def main() -> int:
    metadata = json.loads((HERE / "archived/about.json").read_bytes())
    problems = [
        f"{name} is missing, or does not have the SHA-256 {expected}."
        for name, expected in metadata["data"].items()
        if sha256(HERE / Path(name).expanduser()) != expected
    ]
    if problems:
        print(*problems, "The archive holds no data. Put these files in place.", sep="\n")
        return 2
    paths = os.pathsep.join(str(HERE / "archived" / name) for name in ("source", "modules"))
    command = [sys.executable, "-P", "-m", "palmrun", *metadata["arguments"]]
    code = subprocess.run(command, cwd=HERE, env=os.environ | {"PYTHONPATH": paths}).returncode
    if code not in (0, 1):  # 1 means that a job failed, as it may have before
        return code
    archived = job_folders(HERE / "archived/results")
    repeated = job_folders(HERE / "repeated")
    if len(archived) != len(repeated):
        print(f"The archive has {len(archived)} jobs, and the command made {len(repeated)}.")
        return 1
    compared = 0
    matching = 0
    for old, new in zip(archived, repeated, strict=True):
        if not (old / "result.json").exists():
            continue
        compared += 1
        if difference := describe_difference(old, new):
            print(f"Job {old.name}: {difference}.")
        else:
            matching += 1
    print(f"{matching} of {compared} jobs have the archived counts and objectives.")
    return int(matching < compared)


if __name__ == "__main__":
    sys.exit(main())
