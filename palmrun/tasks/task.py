"""The contract between a problem and whatever runs it: a job, or the problem's Python function."""

import contextlib
import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Generic, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from palmrun import defaults
from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array
from palmrun.core.driver import Result, solve
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Status, Stop
from palmrun.data.datasets import named_matrices
from palmrun.data.files import read_start
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.reading import AS_IT_IS, MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.errors import InputError
from palmrun.jit.blas import serial_blas
from palmrun.limits import require_numbers
from palmrun.progress import Progress, silent
from palmrun.settings import Settings, imported, parse, unknown
from palmrun.tasks.method import Method
from palmrun.tasks.registry import PROBLEMS, USERS_OWN
from palmrun.tasks.seeds import seed_streams

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Keys = TypeVar("Keys", bound=Settings)
Algo: TypeAlias = str | Callable[..., Iteration] | None
Figures: TypeAlias = dict[str, Callable[[], "Figure"]]


@dataclass(frozen=True)
class Solution:
    """A solved problem.

    Attributes
    ----------
    run : Result
        The iterations, with their trace, their status and any warnings.
    arrays : dict of arrays
        The answer, named as in `solution.npz`. It can be given as another run's `init`.
    metrics : dict
        The scores, named as in `result.json`.
    headline : str
        The key figures, in a line.
    seconds : float
        The time of the start and of the iterations.
    settings : dict
        The problem's keys, with the values that were really used.
    details : tuple of str
        Lines that follow the headline.
    """

    run: Result
    arrays: dict[str, Array]
    metrics: dict[str, Any]
    headline: str = ""
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    details: tuple[str, ...] = ()


class Account(NamedTuple):
    """What a problem adds to the words with which a run ends."""

    work: str = ""
    """What was done, for a run whose point is not that its iterations converge."""

    answers: Sequence[str] = ()
    """The files that hold the answer, if not all of `Task.answers`."""

    figure: str = ""
    """The figure to open, if not the first of `Task.figures`."""

    check: str = ""
    """How to judge the answer, where no score does."""


class Task(Generic[Keys]):
    """One run of one problem: data in, a `Solution` out.

    A problem gives its `settings`, and overrides the steps from `generate` to `figures`, which are
    called in that order. One that takes several solves, as denoising does, overrides `solve`.
    """

    settings: ClassVar[type[Settings]]
    """The types and ranges of its keys."""

    datasets: ClassVar[tuple[str, ...]] = ()
    """The data sets that it takes, if not every one that `read` knows."""

    reading_keys: ClassVar[tuple[str, ...]] = ()
    """Which of the `MEASUREMENT_KEYS` it obeys. Without them, a file's every number is data."""

    unfolds: ClassVar[bool] = False
    """Whether it takes a cube or a stack of pictures as a matrix."""

    threads_blas: ClassVar[bool] = False
    """Whether BLAS keeps its threads for the start and the scores. A method's steps always do."""

    def __init__(
        self,
        keys: Keys,
        method: Method,
        stop: Stop,
        progress: Progress = silent,
        data_seed: int | None = None,
    ) -> None:
        self.keys, self.method, self.stop, self.progress = keys, method, stop, progress
        self.data_rng, self.start_rng, self.solver_rng = seed_streams(method.seed, data_seed)
        self.data_seed = data_seed
        self.init: Mapping[str, Any] | None = None  # a start given as arrays
        self.notes: list[str] = []  # warnings for the user
        self.used: dict[str, Any] = {}  # the values of keys that were worked out from the data
        self.about = ""  # the data, in a few words
        self.sha256: str | None = None
        self.is_users = False  # whether the data is a file of the user's own
        self.labels: Labels | None = None  # if the data is a table

    @classmethod
    def settled(cls, keys: Any, dataset: Dataset) -> Any:
        """Return the keys, with any default that follows from the data set's keys alone."""
        return keys

    def generate(self, dataset: Dataset) -> Any:
        """Return the problem's own test case, drawn from `data_rng`."""
        return self.read(dataset)

    def read(self, dataset: Dataset) -> Any:
        """Return the user's data, or a named data set. By default that is a `Matrix`."""
        fixed = {k: getattr(AS_IT_IS, k) for k in MEASUREMENT_KEYS if k not in self.reading_keys}
        rng = seed_streams(self.method.seed, self.data_seed)[0].spawn(1)[0]
        return named_matrices.read(dataset.model_copy(update=fixed), rng, unfold=self.unfolds)

    def accept(self, data: Any) -> None:
        """Check the data and keep what the later steps need. This is not timed."""
        raise NotImplementedError

    def prepare(self) -> Iteration:
        """Settle the open keys, choose the start, and return `method(problem, start)`."""
        raise NotImplementedError

    def observe(self, state: State) -> Mapping[str, float] | None:
        """Return more columns for the trace."""
        return None

    def score(self, run: Result) -> Solution:
        """Return the arrays, the metrics and the headline."""
        raise NotImplementedError

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        """Return the labels of the arrays that are saved as tables, given those of the data."""
        return {}

    def answers(self, solution: Solution) -> dict[str, bytes]:
        """Return the answer as users want it, by file name. A table's is tables."""
        layouts = self.layouts(self.labels) if self.labels else {}
        return as_tables(**{k: (v, layouts[k]) for k, v in solution.arrays.items() if k in layouts})

    def figures(self, solution: Solution) -> Figures:
        """Return a function for each figure. Matplotlib is slow to load, so import it here."""
        return {}

    def account(self, solution: Solution) -> Account:
        """Return what the user is told besides the headline and the notes."""
        return Account()

    def run(self, dataset: Dataset) -> Solution:
        """Solve a data set."""
        if self.datasets and dataset.name not in self.datasets:
            choices = ", ".join(self.datasets)
            raise InputError(f"dataset={dataset.name} does not apply here. Choose from: {choices}.")
        self.is_users = bool(dataset.path)
        if dataset.rows:  # no generator makes an array that is larger than two of these
            given = (getattr(self.keys, key, None) for key in ("rank", "atoms"))
            sizes = [each if isinstance(each, int) else 1 for each in given]
            second, largest = sorted([*sizes, dataset.rows, dataset.columns or dataset.rows])[-2:]
            require_numbers(6 * largest * second, "The generated data", "its size")
        return self.run_on(
            self.generate(dataset) if dataset.name == "generated" else self.read(dataset)
        )

    def run_on(self, data: Any) -> Solution:
        """Solve what `generate` or `read` would return."""
        with contextlib.nullcontext() if self.threads_blas else serial_blas:
            self.labels = data.labels if isinstance(data, Matrix) else self.labels
            self.accept(data)
            self.about, self.sha256 = self.about or str(data), getattr(data, "sha256", self.sha256)
            solution = self.solve()
        run = dataclasses.replace(solution.run, warnings=(*self.notes, *solution.run.warnings))
        return dataclasses.replace(solution, run=run, settings=dict(self.keys) | self.used)

    def solve(self) -> Solution:
        """Prepare, iterate and score."""
        run, seconds = self.iterate()
        return dataclasses.replace(self.score(run), seconds=seconds)

    def iterate(self, stage: str = "solving") -> tuple[Result, float]:
        """Prepare and iterate. Return the run, and the time of both."""

        def observe(k: int, state: State) -> Mapping[str, float] | None:
            self.progress(stage, k, self.stop.max_iter)
            return self.observe(state)

        began = clock.now()
        iteration = interrupts.detached(self.prepare)
        # The run's time includes the method's own share of `prepare`.
        setup = clock.now() - began - (iteration.meter.seconds if iteration.meter else 0.0)
        run = solve(iteration, self.stop, observe=observe)
        return run, setup + run.seconds

    def start(
        self, rules: Sequence[str], names: Sequence[str], optional: Sequence[str] = ()
    ) -> Any:
        """Return the rule that `problem.init` names, or else the given start's arrays."""
        return read_start(self.init or dict(self.keys)["init"], rules, names, optional)

    def repeated(self, count: int, trial: Callable[[Self], Solution]) -> Solution:
        """Run trials with seeds of their own. Return the first, with the time of all and the mean
        of each metric, and with the largest residual."""
        parents = seed_streams(self.method.seed, self.data_seed)

        def trials() -> Iterator[Solution]:
            for number in range(count):
                task = copy.copy(self) if number else self
                task.data_rng, task.start_rng, task.solver_rng = (p.spawn(1)[0] for p in parents)
                task.method = dataclasses.replace(self.method, rng=task.solver_rng)
                yield trial(task)
                self.progress("trials", number + 1, count)

        whole, residuals, status = list[Solution](), list[float](), Status.INTERRUPTED
        for each in interrupts.until_interrupted(trials()):
            if (is_cut := each.run.status in (Status.INTERRUPTED, Status.DIVERGED)) and whole:
                status = each.run.status
                break
            residuals += [] if each.run.stationarity is None else [each.run.stationarity]
            whole.append(dataclasses.replace(each, run=whole[0].run, arrays={}) if whole else each)
            if is_cut or len(whole) == count:
                status = whole[0].run.status
                break
        if count == 1:
            return whole[0]
        means = {k: float(np.mean([each.metrics[k] for each in whole])) for k in whole[0].metrics}
        if residuals:
            means["worst_stationarity"] = max(residuals)
        return dataclasses.replace(
            whole[0],
            run=dataclasses.replace(whole[0].run, status=status),
            seconds=sum(each.seconds for each in whole),
            metrics=means | {"trials": len(whole)},
        )


def task_of(problem: str) -> type[Task[Any]]:
    """Return a problem's class."""
    return imported(f"palmrun.problems.{PROBLEMS.get(problem, USERS_OWN).task}", "problem")


def configured(
    problem: str, algo: Algo = None, stop: Stop | None = None, seed: int = 0, /, **settings: Any
) -> Any:
    """Return the task that a Python function's arguments describe.

    `settings` holds the `problem.*` and `algo.*` keys together, and perhaps `fused`. `init` may be
    arrays by name.
    """
    algo = algo or defaults.algorithm_of(problem)
    usual = defaults.of(problem, algo if isinstance(algo, str) else "")
    own = {k: settings.pop(k) for k in [*settings] if k in task_of(problem).settings.model_fields}
    named = (
        {"name": getattr(algo, "__name__", "own"), "build": algo}
        if callable(algo)
        else {"name": algo}
    )
    has_own_key = callable(algo) and "fused" in inspect.signature(algo).parameters
    fused = True if has_own_key else settings.pop("fused", True)
    method = Method.on(problem, settings | named, seed, fused)
    if method.is_users_own:
        method.check()
    elif strays := settings.keys() - usual["algo"].keys():
        raise unknown(
            "key", min(strays), [k for k in [*usual["problem"], *usual["algo"]] if k != "name"]
        )
    init = own.pop("init") if isinstance(own.get("init"), Mapping) else None
    own = {k: v for k, v in usual["problem"].items() if k != "name"} | own
    keys = parse(task_of(problem).settings, own | ({"init": "arrays"} if init else {}))
    task = task_of(problem)(keys, method, stop or Stop(**usual["stop"]))
    task.init = init
    return task
