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
from palmrun.settings import imported

BUILT_IN = "palmrun.report.experiments"


def _shipped(sweep: Sweep) -> str | None:
    file = defaults.read(f"experiment/{(sweep.experiment or {}).get('name')}")
    return file.get("experiment", {}).get("analysis")


def _target(sweep: Sweep) -> str | None:
    """Return the analysis that the sweep names. An earlier release saved only the experiment."""
    return (sweep.experiment or {}).get("analysis", _shipped(sweep))


def _module_folders(sweep: Sweep) -> list[str]:
    return [str(user_path(each).resolve()) for each in sweep.module_folders]


def _is_built_in(sweep: Sweep, target: str) -> bool:
    """A user's module wins over one of ours with its name, except in a shipped experiment."""
    module = target.partition(":")[0]
    if target == _shipped(sweep):
        return True
    if any(user_path(each).joinpath(f"{module}.py").is_file() for each in sweep.module_folders):
        return False
    return module.isidentifier() and importlib.util.find_spec(f"{BUILT_IN}.{module}") is not None


def add_built_in(sweep: Sweep, content: Content) -> None:
    """Add the figures, tables and verdicts of an analysis that palmrun ships."""
    if (target := _target(sweep)) and _is_built_in(sweep, str(target)):
        with content.attempt("The experiment's analysis"):
            imported(f"{BUILT_IN}.{target}", "experiment.analysis")(sweep, content)


def add_users(sweep: Sweep, content: Content, *, is_trusted: bool) -> None:
    """Call a user's function with what `load` returns, and add any tables and figures from it.

    A result folder may come from anyone, so the code that it names runs only if `is_trusted`.
    """
    if not (target := _target(sweep)) or _is_built_in(sweep, target := str(target)):
        return
    if not is_trusted:
        content.faults.append(
            f"The analysis {target} was not called, since `palmrun report` runs no code that a "
            "folder names. The sweep's own command calls it, and repeats no finished job."
        )
        return
    sys.path[:0] = [each for each in _module_folders(sweep) if each not in sys.path]
    sys.dont_write_bytecode = True  # Python's cache misses an edit within the same second
    try:
        made = imported(target, "experiment.analysis")(Results(sweep))
        for name, item in made.items() if isinstance(made, Mapping) else ():
            _add(content, str(name), item, f"{name}, from {target}.")
    except InputError as error:
        content.errors.append(str(error))
    except (Exception, SystemExit) as error:
        module = target.partition(":")[0]
        lines = [
            f" (line {number})"
            for frame, number in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") == module
        ]
        content.errors.append(f"The analysis {target} raised {error!r}{''.join(lines[-1:])}.")


def _add(content: Content, name: str, item: Any, caption: str) -> None:
    if not re.fullmatch(r"\w[\w.-]*", name) or not isinstance(item, pd.DataFrame | Figure):
        raise InputError(
            f"The analysis returned '{name}', but may return only DataFrames and Matplotlib "
            "figures, under names that suit a file."
        )
    is_figure = isinstance(item, Figure)
    alike = (each for each in content.items if isinstance(each, Plot) == is_figure)
    if name.casefold() in {each.name.casefold() for each in alike}:
        raise InputError(f"The analysis returned '{name}', a name that the report already uses.")
    if isinstance(item, Figure):
        content.plot(name, caption, _points_of(item), lambda _: item)
    else:
        content.table(name, caption, item.reset_index(drop=item.index.names == [None]))


def _points_of(figure: Figure) -> pd.DataFrame:
    rows = [
        (panel, line.get_label(), x, y)
        for panel, axes in enumerate(figure.axes)
        for line in axes.get_lines()
        for x, y in zip(*map(list, line.get_data(orig=False)), strict=True)  # type: ignore[arg-type]
    ]
    return pd.DataFrame(rows, columns=["panel", "line", "x", "y"])
