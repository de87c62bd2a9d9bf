"""The messages that end a run: how it ended, and which file to open."""

from collections.abc import Sequence
from pathlib import Path

from palmrun import defaults
from palmrun.core.driver import Result
from palmrun.core.stop import Status
from palmrun.runner import terminal
from palmrun.runner.config import JobConfig
from palmrun.tasks.results import Presentation, Solution

MIN_RELATIVE_CHANGE = 1e-4  # of the objective over the last tenth of a run, to count as a trend
NEGLIGIBLE_CHANGE = 1e-10  # relative to the initial objective
MAX_STATIONARITY = 0.1  # a larger residual means that the iterate is far from a stationary point
MAX_LISTED_FILES = 3
BUDGET_MESSAGES = {
    Status.MAX_ITER: "Stopped at the limit of",
    Status.MAX_SECONDS: "Reached the time limit after",
    Status.MAX_GRADIENTS: "Reached the limit on gradient evaluations after",
}


def describe_outcome(job: JobConfig, solution: Solution, presentation: Presentation) -> str:
    """Say how the run ended. A larger budget is advised only if it would change the answer."""
    run = solution.run
    default_max_iter = defaults.compose_config(job.problem_key, job.method.name)["stop"]["max_iter"]
    iterations = terminal.format_count(run.iterations, "iteration")
    if run.status == Status.INTERRUPTED and dict(job.keys).get("trials"):
        return f"Interrupted after {solution.metrics.get('trials', 0)} whole trials"
    if run.status == Status.INTERRUPTED:
        return f"Interrupted after {iterations}"
    if run.status == Status.DIVERGED:
        return f"Diverged after {iterations}; the last iterate is saved, but do not use it"
    if run.status == Status.FAILED:
        return "Failed"
    if run.status == Status.TARGET:
        return f"Reached the target after {iterations}"
    if run.status == Status.ENDED:
        return f"The method ended after {iterations}, at a point that does not pass the stop test"
    has_converged = run.status == Status.CONVERGED
    keeps_start = job.stop.max_iter == 0
    if presentation.summary and (
        has_converged or keeps_start or run.iterations >= default_max_iter
    ):
        return presentation.summary
    if has_converged:
        return f"Converged after {iterations}" if run.iterations else "No iterations were needed"
    if keeps_start:
        return "Kept the start, since stop.max_iter=0"
    return f"{BUDGET_MESSAGES[run.status]} {iterations}; {_describe_trend(run)}"


def _describe_trend(run: Result) -> str:
    """Say what the objective was doing when the budget ran out."""
    objectives = run.trace["objective"]
    still_improving = f"the objective was still improving, so raise stop.{run.status}"
    if len(objectives) <= 1:
        return still_improving
    window = max(len(objectives) // 10, 1)
    decrease = objectives[-1 - window] - objectives[-1]
    threshold = max(
        MIN_RELATIVE_CHANGE * abs(objectives[-1]), NEGLIGIBLE_CHANGE * abs(objectives[0])
    )
    if decrease > threshold:
        return still_improving
    if -decrease > threshold:
        return "the objective was increasing"
    if run.stationarity is not None and run.stationarity > MAX_STATIONARITY:
        return "the objective had stalled far from a stationary point"
    return "the objective had nearly converged"


def describe_outputs(
    presentation: Presentation, saved_files: Sequence[str], figures: Sequence[str]
) -> str:
    """Name the saved files that hold the answer, and the figure that shows it.

    The first of `figures` is the convergence plot, which is named only if there is no other.
    """
    candidates = presentation.main_files or saved_files
    names = [name for name in candidates if name in saved_files]
    if not names:
        names = ["solution.npz"]
    if len(names) > MAX_LISTED_FILES:
        names = [names[0], f"{len(names) - 1} more files"]
    listed = names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
    message = f"The answer is in {listed}."
    if not figures:
        return message

    preferred = [f"{presentation.main_figure}.png", *figures[1:], figures[0]]
    figure = next(name for name in preferred if name in figures)
    if presentation.check:
        return f"{message} Open {figure}: {presentation.check}."
    return f"{message} Open {figure}."


def describe_continuation(job: JobConfig, folder: Path) -> str | None:
    """Say how to continue an interrupted run. Return None if it cannot be continued."""
    overrides = job.keys.continuation()
    if overrides is None:
        return None
    keys = terminal.format_continuation_keys(folder / "solution.npz", overrides)
    return f"Repeat the command with {keys} to continue from here."
