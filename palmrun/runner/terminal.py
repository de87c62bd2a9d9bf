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
from palmrun.progress import Progress, ignore_progress
from palmrun.warning_codes import Code

BAR_DELAY = 0.5  # seconds; quicker work shows no bar
INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]")
THEORY_CODES = (Code.NO_THEOREM, Code.WARMUP_ENDED)  # shown only with the convergence report


def print_error(message: str) -> None:
    """Print an error."""
    print(f"palmrun: {message}", file=sys.stderr)


def show_notices() -> None:
    """Print palmrun's log messages, such as that of compilation, and the warnings of user code.

    Warnings from libraries are hidden, since a user cannot act on them. PYTHONWARNINGS shows them.
    """
    logger = logging.getLogger("palmrun")
    logger.handlers = [logging.StreamHandler()]
    logger.propagate = False
    logger.setLevel(logging.INFO)
    if not sys.warnoptions:
        warnings.showwarning = _show_warning  # type: ignore[assignment]
        if logging.lastResort:
            logging.lastResort.filters = [lambda record: is_user_code(record.pathname)]


def _show_warning(message: Any, category: Any, filename: str, lineno: int, *_: object) -> None:
    if is_user_code(filename):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


def is_user_code(file: str) -> bool:
    """Whether a source file lies outside palmrun and the installed libraries."""
    return not (file.startswith(("<", *_library_folders())) or INSTALLED.search(file))


@functools.cache
def _library_folders() -> list[str]:
    folders = *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), *palmrun.__path__
    return [folder + os.sep for folder in folders]


@contextlib.contextmanager
def progress_bar(shown: bool = True) -> Iterator[Progress]:
    """Yield a function of (stage, done, total) that draws a bar, on a terminal only."""
    if not (shown and sys.stderr and sys.stderr.isatty()):
        yield ignore_progress
        return
    from tqdm import tqdm

    bars: dict[str, Any] = {}

    def close() -> None:
        for bar in bars.values():
            bar.close()

    def update(stage: str, done: int, total: int) -> None:
        if stage not in bars:
            close()
            bars.clear()  # a stage may come back after another
            bars[stage] = tqdm(desc=stage, total=total, delay=BAR_DELAY, leave=False)
        bars[stage].update(done - bars[stage].n)

    try:
        yield update
    finally:
        close()


def print_run(record: Mapping[str, Any], folder: Path) -> None:
    """Print what a single run did, whether to trust it, and which file to open."""
    if record["error"]:
        print_error(f"The run failed. {record['error']}")
        if (folder / "error.txt").exists():
            print_error(f"The details are in {short_path(folder / 'error.txt')}")
        if record["iterations"] is not None:
            print_error(f"Its partial results are in {short_path(folder)}")
        return
    config = record["config"]
    show_theory = config["theory"]
    if show_theory is None:  # by default, show it only for named data sets
        show_theory = config["dataset"]["path"] is None
    lines = [f"{record['outcome']} ({record['seconds']:.2f} s)", record["headline"]]
    lines += [f"  {line}" for line in record["details"]]
    if show_theory and record["convergence"] and record["iterations"]:
        lines += _describe_convergence(record)
    for warning, code in zip(record["warnings"], record["warning_codes"], strict=True):
        if show_theory or code not in THEORY_CODES:
            lines.append(f"Note: {warning}")
    if record["guidance"]:
        lines.append(record["guidance"])
    print(f"{record['problem']} with {record['algo']} on {record['subject']}")
    print(*map(_indent, lines), f"Results: {short_path(folder)}", sep="\n")


def format_continuation_keys(start: Path, overrides: Sequence[str]) -> str:
    """Return the command-line keys that continue a run from a saved file."""
    return shlex.join([f"problem.init={short_path(start)}", *overrides])


def _indent(line: str) -> str:
    """Indent a line, and on a terminal break it between words."""
    if not sys.stdout.isatty():
        return f"  {line}"
    width = shutil.get_terminal_size().columns
    return textwrap.fill(
        f"  {line}", width, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _describe_convergence(record: Mapping[str, Any]) -> list[str]:
    convergence = record["convergence"]
    step = "step" if convergence["outer_iterations"] is None else "outer step"
    if convergence["monotone"]:
        descent = f"fell at every {step}"
    elif convergence["monotone_after_warmup"]:
        descent = f"fell at every step after the warm-up of {convergence['warmup_steps']} steps"
    else:
        descent = f"rose at some {step}s"
    measures = f"Path length {convergence['path_length']:.3g}"
    if record["stationarity"] is not None:
        measures += f", stationarity {record['stationarity']:.2g}"
    rate = convergence["rate"]
    rate_text = rate["kind"]
    for name in ("factor", "exponent"):
        if rate[name] is not None:
            rate_text += f", {name} {rate[name]:.4g}"
    return [f"Objective {record['objective']:.6g}; it {descent}", f"{measures}; rate: {rate_text}"]


def print_job(name: str, record: Mapping[str, Any]) -> None:
    """Print one line for a sweep's job, as soon as it ends."""
    detail = record["error"] or f"{record['headline']}; {record['solver_seconds']:.2f} s"
    print(f"[{name}] {' '.join(record['overrides'])}: {record['status']}; {detail}", flush=True)


def print_sweep(
    statuses: Mapping[str, int],
    summary: Sequence[str],
    claims: Sequence[tuple[str, str]],
    notes: Sequence[str],
    folder: Path,
) -> None:
    """Print how a sweep's jobs ended, its comparison, and the verdict on each claim."""
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    total = sum(statuses.values())
    print(f"{format_count(total, 'job')}: {counts}")
    for line in [
        *filter(None, summary),
        *(f"{verdict + ':':15}{text}" for verdict, text in claims),
        *(f"Note: {note}" for note in notes),
    ]:
        print(_indent(line))
    print(
        f"Summary: {short_path(folder / 'summary.csv')}",
        f"Report: {short_path(folder / 'report.html')}",
        sep="\n",
    )


def format_count(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 job" or "2 jobs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def short_path(path: Path) -> str:
    """Return the path relative to the working folder, if it is inside it."""
    base = user_path(".").absolute()
    return str(path.relative_to(base) if path.is_relative_to(base) else path)
