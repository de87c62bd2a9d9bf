"""`palmrun paper`: runs the experiments of the five sources, and writes an index page."""

from collections.abc import Sequence
from pathlib import Path

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.runner import reporting, terminal
from palmrun.runner.launch import launch
from palmrun.runner.usage import list_paper_experiments


def run_all_experiments(arguments: Sequence[str]) -> int:
    """Run the experiments in turn, and return the highest exit code."""
    is_quick = "--quick" in arguments
    root = Path("outputs/quick" if is_quick else "outputs")
    shared = []
    for argument in arguments:
        if argument.startswith(("hydra.sweep.dir=", "hydra.run.dir=")):
            root = user_path(argument.partition("=")[2])
        elif argument != "--quick":
            shared.append(argument)
    has_launcher = any(argument.startswith("hydra/launcher=") for argument in shared)

    code = 0
    errors = {}
    for name in list_paper_experiments():
        print(f"\n{name}", flush=True)
        overrides = [f"experiment={name}"]
        is_timed = defaults.read(f"experiment/{name}")["experiment"].get("timed")
        if is_quick:
            overrides.append("experiment.quick=true")
        elif not (is_timed or has_launcher):
            overrides.append("hydra/launcher=joblib")  # much of a job is serial, so run several
        try:
            code = max(code, launch([*overrides, *shared, f"hydra.sweep.dir={root / name}"]))
        except InputError as error:
            terminal.print_error(str(error))
            code = max(code, 2)
            errors[name] = str(error)
        if code == 130:
            break
    reporting.write_index(root, errors)
    return code
