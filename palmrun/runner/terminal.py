"""What the user sees. Results go to stdout; errors, notices and the progress bar go to stderr."""

import contextlib
import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from palmrun.paths import user_path
from palmrun.progress import Progress

BAR_DELAY = 0.5  # seconds; quicker work shows no bar

ENDINGS = {
    "converged": "Converged after {iterations} iterations",
    "max_iter": "Stopped at the cap of {iterations} iterations (raise stop.max_iter for more)",
    "max_seconds": "Out of time after {iterations} iterations (raise stop.max_seconds for more)",
    "interrupted": "Interrupted after {iterations} iterations (problem.init=FOLDER/solution.npz "
    "continues from here)",
    "diverged": "Diverged after {iterations} iterations; the last finite iterate is saved",
}


def complain(message: str) -> None:
    """Print an error."""
    print(f"palmrun: {message}", file=sys.stderr)


def show_notices() -> None:
    """Print what the library logs, such as the one-off compilation."""
    logger = logging.getLogger("palmrun")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # it warns about sound PNGs


@contextlib.contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """Give a function of (stage, done, total) that draws a bar, on a terminal only."""
    from tqdm import tqdm

    bars: dict[str, Any] = {}

    def close() -> None:
        for bar in bars.values():
            bar.close()

    def update(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            close()
            off = None if shown else True
            bars[stage] = tqdm(desc=stage, total=total, delay=BAR_DELAY, leave=False, disable=off)
        bars[stage].update(done - bars[stage].n)

    try:
        yield update
    finally:
        close()


def report_run(record: Mapping[str, Any], folder: Path) -> None:
    """Print a single run's outcome, key figures and folder."""
    if record["error"]:
        complain(f"The run failed. {record['error']}")
        if (folder / "error.txt").exists():
            complain(f"The details are in {short(folder / 'error.txt')}")
        return
    ending = ENDINGS[record["status"]].format(**record).replace("FOLDER", short(folder))
    if record["status"] == "interrupted" and record["config"]["problem"].get("trials"):
        ending = f"Interrupted after {record['metrics'].get('trials', 0)} whole trials"
    if record["status"] == "converged" and record["iterations"] == 0:
        ending = "Nothing to iterate"
    print(f"{record['problem']} with {record['algo']} on {record['subject']}")
    print(f"  {ending}; {record['seconds']:.2f} s")
    print(f"  {record['headline']}")
    for line in record["details"]:
        print(f"    {line}")
    if record["convergence"] and record["iterations"]:
        print(*(f"  {line}" for line in _convergence(record)), sep="\n")
    for warning in record["warnings"]:
        print(f"  Note: {warning}")
    print(f"Results: {short(folder)}")


def _convergence(record: Mapping[str, Any]) -> list[str]:
    seen, rate = record["convergence"], record["convergence"]["rate"]
    step = "step" if seen["outer_iterations"] is None else "outer step"
    descent = f"rose at some {step}s"
    if seen["monotone"]:
        descent = f"fell at every {step}"
    elif seen["monotone_after_warmup"]:
        descent = f"fell at every step after the {seen['warmup_steps']} of the warm-up"
    measures = f"Path length {seen['path_length']:.3g}"
    if record["stationarity"] is not None:
        measures += f", stationarity {record['stationarity']:.2g}"
    speed = rate["kind"] + "".join(
        f", {name} {rate[name]:.4g}" for name in ("factor", "exponent") if rate[name] is not None
    )
    return [f"Objective {record['objective']:.6g}; it {descent}", f"{measures}; rate: {speed}"]


def report_job(name: str, record: Mapping[str, Any]) -> None:
    """Print one line for a sweep's job, as soon as it ends."""
    detail = record["error"] or f"{record['headline']}; {record['seconds']:.2f} s"
    print(f"[{name}] {' '.join(record['overrides'])}: {record['status']}; {detail}", flush=True)


def report_sweep(
    statuses: Mapping[str, int],
    claims: Sequence[tuple[str, str]],
    notes: Sequence[str],
    folder: Path,
) -> None:
    """Print how a sweep's jobs ended, and the verdict on each claim."""
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    print(f"{sum(statuses.values())} jobs: {counts}")
    for line in [
        *(f"{verdict + ':':15}{text}" for verdict, text in claims),
        *(f"Note: {n}" for n in notes),
    ]:
        print(f"  {line}")
    print(f"Summary: {short(folder / 'summary.csv')}\nReport: {short(folder / 'report.html')}")


def short(path: Path) -> str:
    """Return a path from the working folder, if it lies within it."""
    base = user_path(".").absolute()
    return str(path.relative_to(base) if path.is_relative_to(base) else path)
