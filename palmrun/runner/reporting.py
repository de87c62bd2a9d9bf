"""Writes a folder's report and the index of all experiments, and implements `palmrun report`."""

import collections
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.report.options import report_options, style_parameters
from palmrun.report.results import MANIFEST, MERGED, RECORD, REPORT_OUTPUTS
from palmrun.runner import environment, terminal
from palmrun.runner.spec import relative_path
from palmrun.runner.store import ResultFolder, describe_write_error
from palmrun.runner.usage import list_paper_experiments

if TYPE_CHECKING:
    from palmrun.report.content import Content
    from palmrun.report.sweep import Sweep

INDEX = "index.html"
ANALYSIS_FAILED = "analysis failed"


def report_sweep(folder: Path) -> list[str]:
    """Write the report of the sweep that this command has run, and return the jobs' statuses."""
    from palmrun.report.sweep import Sweep

    return _write_and_print_report(Sweep.read(folder), folder, {}, is_trusted=True)


def write_report(
    sweep: "Sweep", folder: Path, keys: Mapping[str, Any] = {}, *, is_trusted: bool = False
) -> "Content":
    """Write the summary and the report from the results. `keys` override its `report.*` keys."""
    from palmrun.report import page
    from palmrun.report.comparison.section import CRITERION_DEPENDENT_FILES

    settings = report_options({**sweep.report, **keys})
    store = ResultFolder(folder)
    try:
        if not any((folder / name).exists() for name in (MANIFEST, MERGED)):
            for name in REPORT_OUTPUTS:  # palmrun may not have written these
                store.move_aside(name)
        store.replace("summary.csv", sweep.summary_csv())  # first, in case a figure fails
        content = page.build_content(sweep, settings, is_trusted)
        for name in (
            CRITERION_DEPENDENT_FILES
        ):  # remove stale files, which may be for another cost or metric
            for file in folder.glob(f"{name}.*"):
                if file.suffix in (".csv", ".md", ".tex", ".png", ".pdf"):
                    file.unlink()
        for name, data in page.render_files(sweep, content, settings):
            store.replace(name, data)
    except OSError as error:
        raise InputError(describe_write_error(folder, error)) from None
    return content


def _write_and_print_report(
    sweep: "Sweep", folder: Path, keys: Mapping[str, Any], *, is_trusted: bool = False
) -> list[str]:
    """Write the report, print its findings, and return the jobs' statuses.

    An error in an experiment's analysis adds `ANALYSIS_FAILED` to the statuses.
    """
    from palmrun.report import page

    content = write_report(sweep, folder, keys, is_trusted=is_trusted)
    statuses = [job.record["status"] for job in sweep.jobs if job.record]
    counts = collections.Counter(statuses)
    if len(statuses) < len(sweep.jobs):
        counts["not run"] = len(sweep.jobs) - len(statuses)
    claims = [(claim.verdict, claim.text) for claim in content.claims]
    notes = [
        *(finding.text for finding in content.findings),
        *page.collect_cautions(sweep),
        *content.faults,
    ]
    if claims:  # a paper's verdicts come first, and its comparison is on the page
        terminal.print_sweep(counts, [], claims, notes, folder)
    else:
        terminal.print_sweep(counts, content.summary, [], [*content.caveats, *notes], folder)
    for message in content.errors:
        terminal.print_error(message)
    if content.errors and sweep.experiment:
        statuses.append(ANALYSIS_FAILED)
    return statuses


def parse_arguments(arguments: Sequence[str]) -> tuple[list[Path], Path | None, dict[str, Any]]:
    """Split a command's arguments into its folders, its `--output` and its `report.*` keys."""
    folders = []
    output = None
    keys = {}
    remaining = iter(arguments)
    for argument in remaining:
        key, equals, value = argument.partition("=")
        if key == "--output":
            name = value if equals else next(remaining, "")
            if not name:
                raise InputError("--output needs a name.")
            output = user_path(name)
        elif equals and key.startswith("report.") and not user_path(argument).exists():
            keys[key.removeprefix("report.")] = None if value == "null" else value
        else:
            folders.append(user_path(argument))
    return folders, output, keys


def rebuild_report(arguments: Sequence[str]) -> int:
    """Run `palmrun report DIR...` on runs, sweeps, or the output folder of `palmrun paper`."""
    from palmrun.report.sweep import Sweep

    folders, output, keys = parse_arguments(arguments)
    style_parameters(report_options(keys).style)
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"'{folder}' is not a folder.")
    if not folders or (len(folders) > 1 and output is None):
        raise InputError("Give one folder, or several and --output DIR to merge them.")
    folder = folders[0]
    if output and [output.resolve()] != [path.resolve() for path in folders]:
        folder = _merge_folders(folders, output, keys)
    experiments = [name for name in list_paper_experiments() if (folder / name / MANIFEST).exists()]
    is_paper = experiments and not any((folder / name).exists() for name in (MANIFEST, MERGED))
    with environment.matplotlib_fallback_folder(folder):
        sweep_folders = [folder / name for name in experiments] if is_paper else [folder]
        statuses = []
        for path in sweep_folders:
            statuses += _write_and_print_report(Sweep.read(path), path, keys)
        if is_paper:
            write_index(folder, {})
    return int(ANALYSIS_FAILED in statuses)


def _merge_folders(folders: Sequence[Path], output: Path, keys: Mapping[str, Any]) -> Path:
    """Make `output` a folder that refers to the others, from which their joint report is built."""
    from palmrun.report.sweep import Sweep

    sweep = Sweep.of(folders)
    is_input = output.resolve() in [path.resolve() for path in folders]
    if is_input or (output / MANIFEST).exists() or (output / RECORD).exists():
        raise InputError(f"'{output}' holds results of its own. Choose another --output.")
    names = [relative_path(str(path.resolve()), str(output.resolve())) for path in folders]
    listing = json.dumps({"folders": names, "report": {**sweep.report, **keys}}, indent=1).encode()
    try:
        output.mkdir(parents=True, exist_ok=True)
        store = ResultFolder(output)
        if not (output / MERGED).exists() or (output / MERGED).read_bytes() != listing:
            for name in (MERGED, *REPORT_OUTPUTS):
                store.move_aside(name)
        store.replace(MERGED, listing)
    except OSError as error:
        raise InputError(describe_write_error(output, error)) from None
    return output


def write_index(root: Path, errors: dict[str, str]) -> None:
    """Write the page that links every experiment. `errors` has those that could not start."""
    from palmrun.report import page

    try:
        root.mkdir(parents=True, exist_ok=True)
        store = ResultFolder(root)
        if (root / INDEX).exists() and page.SIGNATURE not in (root / INDEX).read_bytes():
            store.move_aside(INDEX)
        store.replace(INDEX, page.render_index(root, list_paper_experiments(), errors))
    except OSError as error:
        raise InputError(describe_write_error(root, error)) from None
    print(f"\nAll experiments: {root / INDEX}")
