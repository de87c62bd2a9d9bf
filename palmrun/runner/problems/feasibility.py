"""`problem=feasibility` as a job."""

import functools
import math
from typing import Any

import numpy as np

from palmrun.core.arrays import squared_norm
from palmrun.core.iteration import State
from palmrun.data.files import read_bytes, read_start
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.tables import Labels
from palmrun.problems import generic
from palmrun.problems.applications import feasibility
from palmrun.problems.applications.settings import Feasibility
from palmrun.problems.checks import shaped
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common


def run(job: Job, progress: Progress) -> Outcome:
    """Bring a point of each set as near to the other as it will go."""
    keys = Feasibility.model_validate(job.problem)
    dataset = job.dataset
    path = common.path_of(job)
    common.require_dataset(job, "generated", "tangent", "file")
    arrays: dict[str, Any]
    sha256 = labels = None
    if path and holds_variables(read_bytes(path)):
        arrays, sha256 = read_variables(path)
    elif path:
        matrix = common.read_data(job)
        arrays, sha256, labels = {"x0": matrix.values}, matrix.sha256, matrix.labels
    elif dataset.name == "tangent":
        arrays = feasibility.tangent_pair(keys)
    else:
        rng = seed_streams(job.general.seed)[0]
        arrays = feasibility.crossing_pair(keys, dataset.rows, dataset.columns, rng)
    problem, x0 = feasibility.described(keys, arrays)
    given = read_start(keys.init, ("given",), ["x", "y"])
    if isinstance(given, str):
        start = [each.project(x0) for each in problem.penalties]
    else:
        start = [shaped(f"The starting {k}", v, x0.shape) for k, v in zip("xy", given, strict=True)]

    def gap(k: int, state: State) -> dict[str, float]:
        return {"gap": math.sqrt(squared_norm(state.blocks[0] - state.blocks[1]))}

    iteration = generic.iterate(job.algo_name, dict(job.algo), problem, start)
    result = common.solved(job, iteration, progress, observe=gap)
    x, y = map(np.asarray, result.blocks)
    last = float(result.trace["gap"][-1])
    headline = f"Gap {last:.3g}"
    has_stalled = last > 0.9 * result.trace["gap"][(result.iterations + 1) // 2]
    is_rounding = last < 1e-12 * math.sqrt(squared_norm(x) + squared_norm(x0))
    if result.status == "converged" and has_stalled and last and not is_rounding:
        is_convex = all(each.convex for each in problem.penalties)
        headline += ": the sets do not meet" if is_convex else ": the sets do not meet near here"
    layout = labels if labels and x.ndim == 2 else Labels()
    return Outcome(
        run=result,
        seconds=result.seconds,
        subject=common.subject(
            job, f"{keys.first} and {keys.second}, {'x'.join(map(str, x.shape))} unknowns"
        ),
        input_sha256=sha256,
        arrays={"x": x, "y": y},
        metrics={"gap": last},
        answers=common.as_tables(x=(x, layout), y=(y, layout)) if labels else {},
        figures={"gap": functools.partial(models.gaps, result.trace["gap"])},
        headline=headline,
    )
