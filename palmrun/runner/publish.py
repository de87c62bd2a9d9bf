"""Writes a folder's report, and runs all the experiments for the index page."""

import collections
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.report.options import report_options, style_parameters
from palmrun.report.results import MANIFEST, MERGED, PRODUCTS, RECORD
from palmrun.runner import environment, terminal
from palmrun.runner.spec import relative
from palmrun.runner.store import ResultFolder, cannot_write
from palmrun.runner.usage import options

if TYPE_CHECKING:
    from palmrun.report.content import Content
    from palmrun.report.sweep import Sweep

INDEX = "index.html"
ANALYSIS_FAILED = "analysis failed"


def report(folder: Path) -> list[str]:
    """Write the report of the sweep that this command has run, and return the jobs' statuses."""
    from palmrun.report.sweep import Sweep

    return _published(Sweep.read(folder), folder, {}, is_trusted=True)


def write_report(
    sweep: "Sweep", folder: Path, keys: Mapping[str, Any] = {}, *, is_trusted: bool = False
) -> "Content":
    """Write the summary and the report from the results alone. `keys` replace the sweep's own."""
    from palmrun.report import page
    from palmrun.report.comparison.section import REPLACED

    options = report_options({**sweep.report, **keys})
    store = ResultFolder(folder)
    try:
        if not any((folder / name).exists() for name in (MANIFEST, MERGED)):
            for name in PRODUCTS:  # such files need not be ours
                store.keep_aside(name)
        store.replace("summary.csv", sweep.summary_csv())  # first, so no figure can cost it
        content = page.content_of(sweep, options, is_trusted)
        for name in REPLACED:  # those of another cost or metric must not pass for this report's
            for file in folder.glob(f"{name}.*"):
                if file.suffix in (".csv", ".md", ".tex", ".png", ".pdf"):
                    file.unlink()
        for name, data in page.files(sweep, content, options):
            store.replace(name, data)
    except OSError as error:
        raise InputError(cannot_write(folder, error)) from None
    return content


def _published(
    sweep: "Sweep", folder: Path, keys: Mapping[str, Any], *, is_trusted: bool = False
) -> list[str]:
    """Write the report, print its findings, and return the jobs' statuses.

    An error in an experiment's analysis adds `ANALYSIS_FAILED` to those.
    """
    from palmrun.report import page

    content = write_report(sweep, folder, keys, is_trusted=is_trusted)
    statuses = [job.record["status"] for job in sweep.jobs if job.record]
    counts = collections.Counter(statuses) + collections.Counter(
        {"not run": len(sweep.jobs) - len(statuses)}
    )
    claims = [(claim.verdict, claim.text) for claim in content.claims]
    notes = [*(each.text for each in content.findings), *page.cautions(sweep), *content.faults]
    if claims:  # a paper's verdicts come first, and its comparison is on the page
        terminal.report_sweep(counts, [], claims, notes, folder)
    else:
        terminal.report_sweep(counts, content.summary, [], [*content.caveats, *notes], folder)
    for message in content.errors:
        terminal.complain(message)
    return statuses + [ANALYSIS_FAILED] * bool(content.errors and sweep.experiment)


def folders_and_output(arguments: Sequence[str]) -> tuple[list[Path], Path | None, dict[str, Any]]:
    """Split a command's arguments into its folders, its `--output` and its `report.*` keys."""
    folders, output, keys = [], None, {}
    given = iter(arguments)
    for argument in given:
        key, equals, value = argument.partition("=")
        if key == "--output":
            if not (name := value if equals else next(given, "")):
                raise InputError("--output needs a name.")
            output = user_path(name)
        elif equals and key.startswith("report.") and not user_path(argument).exists():
            keys[key.removeprefix("report.")] = None if value == "null" else value
        else:
            folders.append(user_path(argument))
    return folders, output, keys


def rebuild(arguments: Sequence[str]) -> int:
    """`palmrun report DIR...`, for runs and sweeps, or the folder that `palmrun paper` filled."""
    from palmrun.report.sweep import Sweep

    folders, output, keys = folders_and_output(arguments)
    style_parameters(report_options(keys).style)
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"'{folder}' is not a folder.")
    if not folders or (len(folders) > 1 and output is None):
        raise InputError("Give one folder, or several and --output DIR to merge them.")
    folder = folders[0]
    if output and [output.resolve()] != [each.resolve() for each in folders]:
        folder = _merge(folders, output, keys)
    experiments = [name for name in options("experiment") if (folder / name / MANIFEST).exists()]
    is_paper = experiments and not any((folder / name).exists() for name in (MANIFEST, MERGED))
    with environment.lend_to_matplotlib(folder):
        places = [folder / name for name in experiments] if is_paper else [folder]
        statuses = [each for at in places for each in _published(Sweep.read(at), at, keys)]
        if is_paper:
            _index(folder, {})
    return int(ANALYSIS_FAILED in statuses)


def _merge(folders: Sequence[Path], output: Path, keys: Mapping[str, Any]) -> Path:
    """Make `output` a folder that stands for the others, from which their report can be built."""
    from palmrun.report.sweep import Sweep

    sweep = Sweep.of(folders)
    is_input = output.resolve() in [each.resolve() for each in folders]
    if is_input or (output / MANIFEST).exists() or (output / RECORD).exists():
        raise InputError(f"'{output}' holds results of its own. Choose another --output.")
    names = [relative(str(each.resolve()), str(output.resolve())) for each in folders]
    listing = json.dumps({"folders": names, "report": {**sweep.report, **keys}}, indent=1).encode()
    try:
        output.mkdir(parents=True, exist_ok=True)
        store = ResultFolder(output)
        if not (output / MERGED).exists() or (output / MERGED).read_bytes() != listing:
            for name in (MERGED, *PRODUCTS):
                store.keep_aside(name)
        store.replace(MERGED, listing)
    except OSError as error:
        raise InputError(cannot_write(output, error)) from None
    return output


def paper(arguments: Sequence[str], launch: Callable[[Sequence[str]], int]) -> int:
    """`palmrun paper`: every experiment in a folder of its own, and one page over them all."""
    is_quick, folders = "--quick" in arguments, ("hydra.sweep.dir=", "hydra.run.dir=")
    root = Path("outputs/quick" if is_quick else "outputs")
    for each in arguments:
        root = user_path(each.partition("=")[2]) if each.startswith(folders) else root
    shared = [each for each in arguments if each != "--quick" and not each.startswith(folders)]
    has_launcher = any(each.startswith("hydra/launcher=") for each in shared)
    code, refused = 0, {}
    for name in options("experiment"):
        print(f"\n{name}", flush=True)
        chosen = [f"experiment={name}", *["experiment.quick=true"] * is_quick]
        is_timed = defaults.read(f"experiment/{name}")["experiment"].get("timed")
        if not (is_quick or is_timed or has_launcher):
            chosen.append("hydra/launcher=joblib")  # much of a job is serial, so run several
        try:
            code = max(code, launch([*chosen, *shared, f"hydra.sweep.dir={root / name}"]))
        except InputError as error:
            terminal.complain(str(error))
            code, refused[name] = max(code, 2), str(error)
        if code == 130:
            break
    _index(root, refused)
    return code


def _index(root: Path, refused: dict[str, str]) -> None:
    from palmrun.report import page

    try:
        root.mkdir(parents=True, exist_ok=True)
        store = ResultFolder(root)
        if (root / INDEX).exists() and page.SIGNATURE not in (root / INDEX).read_bytes():
            store.keep_aside(INDEX)
        store.replace(INDEX, page.index(root, options("experiment"), refused))
    except OSError as error:
        raise InputError(cannot_write(root, error)) from None
    print(f"\nAll experiments: {root / INDEX}")
