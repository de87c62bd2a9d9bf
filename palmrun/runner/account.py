"""The plain words with which a run ends: what was done, and which file to open."""

from collections.abc import Sequence
from pathlib import Path

from palmrun import defaults
from palmrun.core.driver import Result
from palmrun.core.stop import Status
from palmrun.runner import terminal
from palmrun.runner.config import JobConfig
from palmrun.tasks.results import Presentation, Solution

FALLING = 1e-4  # of the objective, over the last tenth of a run
NEGLIGIBLE = 1e-10  # of the objective at the start
FAR = 0.1  # a stationarity residual
MOST_NAMED = 3
ENDINGS = {
    Status.MAX_ITER: "Stopped at the cap of",
    Status.MAX_SECONDS: "Out of time after",
    Status.MAX_GRADIENTS: "Used its budget of gradients in",
}


def outcome(job: JobConfig, solution: Solution, presentation: Presentation) -> str:
    """Say how the run ended. More iterations are advised only if they would change the answer."""
    run, usual = solution.run, defaults.of(job.problem, job.method.name)["stop"]["max_iter"]
    count = f"{run.iterations} iteration" + "s" * (run.iterations != 1)
    if run.status == Status.INTERRUPTED and dict(job.keys).get("trials"):
        return f"Interrupted after {solution.metrics.get('trials', 0)} whole trials"
    if run.status == Status.INTERRUPTED:
        return f"Interrupted after {count}"
    if run.status == Status.DIVERGED:
        return f"Diverged after {count}, so do not use the last iterate, which is saved"
    if run.status == Status.FAILED:
        return "Failed"
    if run.status == Status.TARGET:
        return f"Reached the target after {count}"
    if run.status == Status.ENDED:
        return f"The method ended after {count}, at a point that does not pass the stop test"
    if presentation.summary and (run.status == Status.CONVERGED or run.iterations >= usual):
        return presentation.summary
    if run.status == Status.CONVERGED:
        return f"Converged after {count}" if run.iterations else "Nothing to iterate"
    return f"{ENDINGS[run.status]} {count}, {_prospect(run)}"


def _prospect(run: Result) -> str:
    values = run.trace["objective"]
    last = max(len(values) // 10, 1)
    fall = values[-1 - last] - values[-1] if len(values) > 1 else None
    least = max(FALLING * abs(values[-1]), NEGLIGIBLE * abs(values[0]))
    if fall is None or fall > least:
        return f"while still improving; raise stop.{run.status}"
    if -fall > least:
        return "with the objective rising"
    if (run.stationarity or 0) > FAR:
        return "where the objective has stalled far from a stationary point"
    return "by when the objective had all but settled"


def guidance(presentation: Presentation, answers: Sequence[str], figures: Sequence[str]) -> str:
    """Name the answer among the files that were written, and the figure that shows it.

    The first of the `figures` is that of the convergence, which is the last choice.
    """
    names = [name for name in presentation.main_files or answers if name in answers] or [
        "solution.npz"
    ]
    if len(names) > MOST_NAMED:
        names = [names[0], f"{len(names) - 1} more files"]
    listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    shown = [
        name
        for name in [f"{presentation.main_figure}.png", *figures[1:], *figures]
        if name in figures
    ]
    look = (
        f" Open {shown[0]}{': ' * bool(presentation.check)}{presentation.check}." if shown else ""
    )
    return f"The answer is in {listed}.{look}"


def continuation(job: JobConfig, folder: Path) -> str | None:
    """Say how to continue an interrupted run, if it can be continued."""
    overrides = job.keys.continuation()
    if overrides is None:
        return None
    return f"{terminal.continuation_keys(folder / 'solution.npz', overrides)} continues from here."
