"""`problem=powell` as a job."""

import functools

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.iteration import State
from palmrun.data.files import read_start
from palmrun.data.tables import Labels
from palmrun.problems import generic
from palmrun.problems.applications import powell
from palmrun.problems.applications.settings import Powell
from palmrun.problems.checks import shaped
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common


def run(job: Job, progress: Progress) -> Outcome:
    """Start from the slides' point or from three numbers in a file, and keep every block step."""
    keys = Powell.model_validate(job.problem)
    common.require_dataset(job, "generated", "file")
    start, sha256 = powell.slides_start(keys.epsilon), None
    if job.dataset.path:
        matrix = common.read_data(job)
        start = shaped("The start", matrix.values, (3,))
        sha256 = matrix.sha256
    if not isinstance(given := read_start(keys.init, ("slides",), ["x"]), str):
        start = shaped("The starting x", given[0], (3,))
    problem, sweeps = powell.PowellFunction(keys.bound), list[Array]()

    def keep(k: int, state: State) -> dict[str, float]:
        sweeps.append(np.concatenate(state.blocks))
        return dict(zip(("x1", "x2", "x3"), sweeps[-1], strict=True))

    notes = [] if keys.bound else ["with no problem.bound, the function is unbounded below"]
    blocks = problem.box.prox(start, 1).reshape(3, 1)
    iteration = generic.iterate(job.algo_name, dict(job.algo), problem, list(blocks))
    result = common.solved(job, iteration, progress, notes, keep)
    x = np.concatenate(result.blocks)
    path = powell.block_path(np.array(sweeps))
    headline = f"x = ({', '.join(f'{each:.6g}' for each in x)})"
    if len(sweeps) > 2 and np.linalg.norm(x - sweeps[-3]) < 0.01 * np.linalg.norm(x - sweeps[-2]):
        headline += "; it cycles, and is back where it was two sweeps ago"
    return Outcome(
        run=result,
        seconds=result.seconds,
        subject=common.subject(job, f"from {', '.join(f'{each:g}' for each in start)}"),
        input_sha256=sha256,
        arrays={"x": x, "path": path},
        metrics={"last_step": float(result.trace["step_norm"][-1])},
        answers=common.as_tables(path=(path, Labels(None, ["x1", "x2", "x3"]))),
        figures={"path": functools.partial(models.coordinates, path)},
        headline=headline,
    )
