"""Calls an experiment's analysis: one of palmrun's, or a function of the user's."""

import importlib.util
import re
import sys
import traceback
from collections.abc import Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.report.content import Content, Plot
from palmrun.report.loading import Results
from palmrun.report.sweep import Sweep
from palmrun.settings import import_callable

BUILT_IN_PACKAGE = "palmrun.report.experiments"


def _shipped_target(sweep: Sweep) -> str | None:
    file = defaults.read(f"experiment/{(sweep.experiment or {}).get('name')}")
    return file.get("experiment", {}).get("analysis")


def _analysis_target(sweep: Sweep) -> str | None:
    """Return the analysis that the sweep names. An earlier release saved only the experiment."""
    target = (sweep.experiment or {}).get("analysis", _shipped_target(sweep))
    return str(target) if target else None


def _module_folders(sweep: Sweep) -> list[str]:
    return [str(user_path(folder).resolve()) for folder in sweep.module_folders]


def _is_built_in(sweep: Sweep, target: str) -> bool:
    """A user's module shadows a built-in one of the same name, except in a shipped experiment."""
    module = target.partition(":")[0]
    if target == _shipped_target(sweep):
        return True
    if any((user_path(folder) / f"{module}.py").is_file() for folder in sweep.module_folders):
        return False
    if not module.isidentifier():
        return False
    return importlib.util.find_spec(f"{BUILT_IN_PACKAGE}.{module}") is not None


def add_built_in_analysis(sweep: Sweep, content: Content) -> None:
    """Add the figures, tables and verdicts of an analysis that palmrun ships."""
    target = _analysis_target(sweep)
    if target and _is_built_in(sweep, target):
        with content.attempt("The experiment's analysis"):
            import_callable(f"{BUILT_IN_PACKAGE}.{target}", "experiment.analysis")(sweep, content)


def add_user_analysis(sweep: Sweep, content: Content, *, is_trusted: bool) -> None:
    """Call a user's function with what `load` returns, and add any tables and figures from it.

    A result folder may come from anyone, so the code that it names runs only if `is_trusted`.
    """
    target = _analysis_target(sweep)
    if not target or _is_built_in(sweep, target):
        return
    if not is_trusted:
        content.faults.append(
            f"The analysis {target} was not called, since `palmrun report` runs no code that a "
            "folder names. The sweep's own command calls it, and repeats no finished job."
        )
        return
    sys.path[:0] = [folder for folder in _module_folders(sweep) if folder not in sys.path]
    sys.dont_write_bytecode = True  # the bytecode cache misses an edit within the same second
    try:
        returned = import_callable(target, "experiment.analysis")(Results(sweep))
        if isinstance(returned, Mapping):
            for name, item in returned.items():
                _add_user_item(content, str(name), item, f"{name}, from {target}.")
    except InputError as error:
        content.errors.append(str(error))
    except (Exception, SystemExit) as error:
        location = _locate_error(error, target.partition(":")[0])
        content.errors.append(f"The analysis {target} raised {error!r}{location}.")


def _locate_error(error: BaseException, module: str) -> str:
    """Return " (line N)" for the traceback's last frame in `module`, or an empty string."""
    lines = [
        line
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == module
    ]
    return f" (line {lines[-1]})" if lines else ""


def _add_user_item(content: Content, name: str, item: Any, caption: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name) or not isinstance(item, pd.DataFrame | Figure):
        raise InputError(
            f"The analysis returned '{name}', but may return only DataFrames and Matplotlib "
            "figures, under names that suit a file."
        )
    is_figure = isinstance(item, Figure)
    same_kind = (other for other in content.items if isinstance(other, Plot) == is_figure)
    if name.casefold() in {other.name.casefold() for other in same_kind}:
        raise InputError(f"The analysis returned '{name}', a name that the report already uses.")
    if isinstance(item, Figure):
        content.add_plot(name, caption, _tabulate_points(item), lambda _: item)
    else:
        content.add_table(name, caption, item.reset_index(drop=item.index.names == [None]))


def _tabulate_points(figure: Figure) -> pd.DataFrame:
    rows = [
        (panel, line.get_label(), x, y)
        for panel, axes in enumerate(figure.axes)
        for line in axes.get_lines()
        for x, y in zip(*map(list, line.get_data(orig=False)), strict=True)  # type: ignore[arg-type]
    ]
    return pd.DataFrame(rows, columns=["panel", "line", "x", "y"])
