"""The contract between a problem and its callers: a job, and the problem's Python function."""

import contextlib
import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.core.stop import Stop
from palmrun.data.files import read_start
from palmrun.data.reading import Dataset
from palmrun.jit.blas import serial_blas
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.method import Method
from palmrun.tasks.results import (
    Data,
    Instance,
    Loaded,
    Presentation,
    Solution,
    Solved,
    add_warnings,
)
from palmrun.tasks.seeds import RandomStreams, seed_streams
from palmrun.tasks.stages import Observer, Stages

Keys = TypeVar("Keys", bound=ProblemKeys)


@dataclass(frozen=True)
class Task(ABC, Generic[Keys, Data, Instance]):
    """One run of one problem, in three steps: `load`, `solve` and `present`.

    A task is immutable. Each step returns a value, which the next one receives. A problem that
    needs only one solve subclasses `SingleSolveTask`.

    Attributes
    ----------
    keys : ProblemKeys
        The `problem.*` keys.
    method : Method
    stop : Stop
    rng : RandomStreams
    data_seed : int or None
    init : mapping of arrays or None
        A start that the Python function was given, in place of `problem.init`.
    output_dtype : str or None
        The key `output.dtype`.
    scheduler : str, dask.distributed.Client or None
        The key `dask.scheduler`.
    """

    settings: ClassVar[type[ProblemKeys]]
    """The types and ranges of the `problem.*` keys."""

    reading_keys: ClassVar[tuple[str, ...]] = ()
    """Those of `MEASUREMENT_KEYS` that it accepts. Without them, every number in a file is data."""

    uses_threaded_blas: ClassVar[bool] = False
    """Whether BLAS is threaded outside the method's steps. Leave it off beside compiled code."""

    writes_images: ClassVar[bool] = False
    """Whether it accepts `output.dtype`."""

    can_stream: ClassVar[bool] = False
    """Whether it accepts `dataset.stream` and `dask.scheduler`."""

    keys: Keys
    method: Method
    stop: Stop
    rng: RandomStreams
    data_seed: int | None = None
    init: Mapping[str, Any] | None = None
    output_dtype: str | None = None
    scheduler: Any = None

    @abstractmethod
    def load(self, dataset: Dataset) -> Loaded[Data]:
        """Read or generate the data, and validate it. This step is not timed."""

    @abstractmethod
    def solve(self, data: Data, stages: Stages) -> Solved[Instance]:
        """Solve the problem. All long work goes through `stages`."""

    @abstractmethod
    def present(self, instance: Instance, solution: Solution) -> Presentation:
        """Return the output files, the figures and the final message. Only a job calls it."""

    def run(self, loaded: Loaded[Data], stages: Stages | None = None) -> Solved[Instance]:
        """Call `solve`, and complete the solution's status, warnings and settings."""
        stages = stages or Stages()
        with contextlib.nullcontext() if self.uses_threaded_blas else serial_blas:
            solved = self.solve(loaded.data, stages)
        run = add_warnings(stages.with_status(solved.solution.run), before=loaded.warnings)
        settings = dict(self.keys) | solved.solution.settings
        solution = dataclasses.replace(solved.solution, run=run, settings=settings)
        return Solved(solution, solved.instance)

    def read_init(
        self, rules: Sequence[str], names: Sequence[str], optional: Sequence[str] = ()
    ) -> Any:
        """Return `problem.init` if it is one of the `rules`, and otherwise the start's arrays.

        The arrays come as a list: those in `names`, then those in `optional` that exist.
        """
        return read_start(self.init or self.keys.init, rules, names, optional)

    def fresh_rng(self) -> RandomStreams:
        """Return the random streams as they were before anything was drawn from them."""
        return seed_streams(self.method.seed, self.data_seed)


@dataclass(frozen=True)
class Setup(Generic[Instance]):
    """What `SingleSolveTask.prepare` returns."""

    iteration: Iteration
    """The result of `task.method(problem, start)`."""

    instance: Instance
    """What `to_arrays`, `score` and `present` need."""

    warnings: Sequence[str] = ()

    observe: Observer | None = None
    """Returns more trace columns for each state."""


class SingleSolveTask(Task[Keys, Data, Instance]):
    """A task whose `solve` is one run of the method: prepare, iterate and score."""

    @abstractmethod
    def prepare(self, data: Data) -> Setup[Instance]:
        """Choose the start and any parameter that depends on the data, and build the iteration."""

    @abstractmethod
    def to_arrays(self, instance: Instance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        """Return an iterate as the arrays of solution.npz. Checkpoints hold the same arrays."""

    @abstractmethod
    def score(self, instance: Instance, run: Result) -> Solution:
        """Return the arrays, the metrics and the headline of a finished run."""

    def solve(self, data: Data, stages: Stages) -> Solved[Instance]:
        instance, run, seconds = prepare_and_iterate(
            lambda: self.prepare(data), self.to_arrays, self.stop, stages
        )
        return Solved(dataclasses.replace(self.score(instance, run), seconds=seconds), instance)


def prepare_and_iterate(
    prepare: Callable[[], Setup[Instance]],
    to_arrays: Callable[[Instance, tuple[Block, ...]], Mapping[str, Array]],
    stop: Stop,
    stages: Stages,
) -> tuple[Instance, Result, float]:
    """Call `prepare` and run its iteration. Return the instance, the run and the total time."""
    stopwatch = stages.stopwatch()
    setup = stages.compute(prepare)
    instance = setup.instance
    meter = setup.iteration.meter
    # The run's own time already includes the method's share of `prepare`.
    setup_seconds = stopwatch.seconds - (meter.seconds if meter else 0.0)
    run = stages.iterate(
        "solving",
        setup.iteration,
        stop,
        observe=setup.observe,
        to_arrays=lambda blocks: to_arrays(instance, blocks),
    )
    return instance, add_warnings(run, before=setup.warnings), setup_seconds + run.seconds
