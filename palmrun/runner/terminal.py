"""What the user sees. Results go to stdout; errors, notices and the progress bar go to stderr."""

import contextlib
import functools
import logging
import os
import re
import shlex
import shutil
import sys
import sysconfig
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import palmrun
from palmrun.paths import user_path
from palmrun.progress import Progress, silent
from palmrun.warning_codes import Code

BAR_DELAY = 0.5  # seconds; quicker work shows no bar
INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]")
THEORY_CODES = (Code.NO_THEOREM, Code.WARMUP_ENDED)  # shown only with the convergence report


def complain(message: str) -> None:
    """Print an error."""
    print(f"palmrun: {message}", file=sys.stderr)


def show_notices() -> None:
    """Print what palmrun logs, such as the one-off compilation, and what the user's own code warns
    of. The warnings of libraries are nothing that a user can act on; PYTHONWARNINGS shows them."""
    logger = logging.getLogger("palmrun")
    logger.handlers, logger.propagate = [logging.StreamHandler()], False
    logger.setLevel(logging.INFO)
    if not sys.warnoptions:
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        if logging.lastResort:
            logging.lastResort.filters = [lambda record: is_users_code(record.pathname)]


def _show_warning(message: Any, category: Any, filename: str, lineno: int, *_: object) -> None:
    if is_users_code(filename):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


def is_users_code(file: str) -> bool:
    """Whether a source file lies outside palmrun and the installed libraries."""
    return not (file.startswith(("<", *_library_folders())) or INSTALLED.search(file))


@functools.cache
def _library_folders() -> list[str]:
    folders = *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), *palmrun.__path__
    return [folder + os.sep for folder in folders]


@contextlib.contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """Give a function of (stage, done, total) that draws a bar, on a terminal only."""
    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield silent
        return
    from tqdm import tqdm

    bars: dict[str, Any] = {}

    def close() -> None:
        for bar in bars.values():
            bar.close()

    def update(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            close()
            bars[stage] = tqdm(desc=stage, total=total, delay=BAR_DELAY, leave=False)
        bars[stage].update(done - bars[stage].n)

    try:
        yield update
    finally:
        close()


def report_run(record: Mapping[str, Any], folder: Path) -> None:
    """Print what a single run did, whether to trust it, and which file to open."""
    if record["error"]:
        complain(f"The run failed. {record['error']}")
        if (folder / "error.txt").exists():
            complain(f"The details are in {short(folder / 'error.txt')}")
        if record["iterations"] is not None:
            complain(f"What it made is in {short(folder)}")
        return
    config = record["config"]
    is_theory = config["dataset"]["path"] is None if config["theory"] is None else config["theory"]
    lines = [f"{record['outcome']} ({record['seconds']:.2f} s)", record["headline"]]
    lines += [f"  {line}" for line in record["details"]]
    if is_theory and record["convergence"] and record["iterations"]:
        lines += _convergence(record)
    for warning, code in zip(record["warnings"], record["warning_codes"], strict=True):
        if is_theory or code not in THEORY_CODES:
            lines.append(f"Note: {warning}")
    lines += filter(None, [record["guidance"]])
    print(f"{record['problem']} with {record['algo']} on {record['subject']}")
    print(*map(_indented, lines), f"Results: {short(folder)}", sep="\n")


def continuation_keys(start: Path, overrides: Sequence[str]) -> str:
    """Return the command-line keys that continue a run from a saved file."""
    return shlex.join([f"problem.init={short(start)}", *overrides])


def _indented(line: str) -> str:
    """Indent a line, and on a terminal break it between words."""
    if not sys.stdout.isatty():
        return f"  {line}"
    width = shutil.get_terminal_size().columns
    return textwrap.fill(
        f"  {line}", width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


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
    detail = record["error"] or f"{record['headline']}; {record['solver_seconds']:.2f} s"
    print(f"[{name}] {' '.join(record['overrides'])}: {record['status']}; {detail}", flush=True)


def report_sweep(
    statuses: Mapping[str, int],
    summary: Sequence[str],
    claims: Sequence[tuple[str, str]],
    notes: Sequence[str],
    folder: Path,
) -> None:
    """Print how a sweep's jobs ended, its comparison, and the verdict on each claim."""
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    total = sum(statuses.values())
    print(f"{total} job{'s' * (total != 1)}: {counts}")
    for line in [
        *filter(None, summary),
        *(f"{verdict + ':':15}{text}" for verdict, text in claims),
        *(f"Note: {n}" for n in notes),
    ]:
        print(_indented(line))
    print(f"Summary: {short(folder / 'summary.csv')}\nReport: {short(folder / 'report.html')}")


def short(path: Path) -> str:
    """Return a path from the working folder, if it lies within it."""
    base = user_path(".").absolute()
    return str(path.relative_to(base) if path.is_relative_to(base) else path)
