"""The one driver: budgets, the stop test, the clock and the trace."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array, Block
from palmrun.core.convergence import Convergence, assess
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Status, Stop

QUICK = 0.05  # seconds

Answer = TypeVar("Answer")
Observer = Callable[[int, State], Mapping[str, float] | None]


@dataclass(frozen=True)
class Result:
    """The last finite iterate of a run, why the run ended, and how it got there.

    Attributes
    ----------
    blocks : tuple of arrays
    status : Status
    iterations : int
    objective : float
    stationarity : float or None
        The residual at `blocks`. None if the method has none, or the run diverged or was cut off.
    seconds : float
        Solver time, with the stop test, and without the observer or the compiler.
    trace : dict of arrays
        One for each column, with a row for each iteration. Row 0 is the start; NaN is unmeasured.
    convergence : Convergence or None
        None for a method that promises neither convergence nor descent.
    warnings : tuple of str
    """

    blocks: tuple[Block, ...]
    status: Status
    iterations: int
    objective: float
    stationarity: float | None
    seconds: float
    trace: dict[str, Array]
    convergence: Convergence | None
    warnings: tuple[str, ...]


def solve(iteration: Iteration, stop: Stop = Stop(), *, observe: Observer | None = None) -> Result:
    """Run an iteration until a budget ends it, or Ctrl-C does, which keeps the last iterate.

    Parameters
    ----------
    iteration : Iteration
        It can be run once.
    stop : Stop
    observe : callable, optional
        `observe(k, state)` sees every state with the clock paused. A dictionary that it returns is
        added to the trace.

    Returns
    -------
    Result
    """
    run = _Run(stop, observe)
    run.record(interrupts.detached(iteration.states.__next__))
    try:
        interrupts.allow()
        with interrupts.unwrapped():
            status = run.advance(iteration)
        interrupts.defer()
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    return run.result(status, iteration)


class _Run:
    def __init__(self, stop: Stop, observe: Observer | None) -> None:
        self.stop, self.observe = stop, observe
        self.origin = clock.now()
        self.k = -1
        self.rows: list[dict[str, float]] = []  # one per state
        self.passed: list[dict[str, Array]] = []
        self.warnings: list[str] = []
        self.warmup_steps = 0

    def seconds(self) -> float:
        return clock.now() - self.origin

    def record(self, state: State) -> None:
        now, k = self.seconds(), self.k + 1
        if state.passed:
            count = len(state.passed["objective"])
            times = np.linspace(self.rows[-1]["seconds"], now, count + 2)[1:-1]
            self.passed.append(
                {"iteration": k + np.arange(count), "seconds": times, **state.passed}
            )
            k += count
        row = {
            "iteration": k,
            "seconds": now,
            "objective": state.objective,
            "step_norm": state.step_norm,
            **state.extras,
        }
        if state.warmup:
            self.warmup_steps = k
        if state.notice:
            self.warnings.append(f"iteration {k}: {state.notice}")
        self.k, self.state = k, state
        self.rows.append(row)
        if self.observe:
            paused = clock.now()
            row.update(self.observe(k, state) or {})
            self.origin += clock.now() - paused

    def advance(self, iteration: Iteration) -> Status:
        while not (spent := self._spent_budget()):
            if self._worth_testing() and self._is_stationary():
                return Status.CONVERGED
            state = self._interruptibly(lambda: next(iteration.states, None))
            if state is None:
                self._is_stationary()
                return Status.CONVERGED
            if not (math.isfinite(state.objective) and math.isfinite(state.step_norm)):
                return Status.DIVERGED
            self.record(state)
        return Status.CONVERGED if self._is_stationary() else spent

    def _interruptibly(self, work: Callable[[], Answer]) -> Answer:
        """Do an iteration's worth of work, so that a signal is obeyed even if that is long."""
        is_quick = (
            len(self.rows) > 2 and self.rows[-1]["seconds"] - self.rows[-2]["seconds"] < QUICK
        )
        return work() if is_quick else interrupts.detached(work)

    def _spent_budget(self) -> Status | None:
        if self.k >= self.stop.max_iter:
            return Status.MAX_ITER
        if self.stop.max_seconds is not None and self.seconds() >= self.stop.max_seconds:
            return Status.MAX_SECONDS
        return None

    def _worth_testing(self) -> bool:
        """A residual costs about one iteration, so K iterations get at most about √K tests.

        They fall on iterations 1, 4, 9, … once the objective has slowed. Its decrease goes as the
        residual squared, so it slows long before the residual passes.
        """
        if self.k == 0 or self.stop.tol == 0:
            return False
        before, now = self.rows[-2], self.rows[-1]
        if now["step_norm"] == 0 and (len(self.rows) == 2 or before["step_norm"] > 0):
            return True
        scale = max(abs(self.rows[1]["objective"]), abs(now["objective"]))
        slowed = before["objective"] - now["objective"] <= self.stop.tol * scale
        return slowed and math.isqrt(self.k) ** 2 > before["iteration"]

    def _is_stationary(self) -> bool:
        if self.state.stationarity is None:
            return False
        residual = self.rows[-1]["stationarity"] = self._interruptibly(self.state.stationarity)
        return self.stop.tol > 0 and residual <= self.stop.tol

    def _trace(self) -> dict[str, Array]:
        columns = dict.fromkeys(name for row in self.rows for name in row)
        trace = {name: np.array([row.get(name, np.nan) for row in self.rows]) for name in columns}
        if not self.passed:
            return trace
        for name, column in trace.items():
            runs = [run.get(name, np.full(len(run["iteration"]), np.nan)) for run in self.passed]
            trace[name] = np.concatenate([column, *runs])
        order = np.argsort(trace["iteration"], kind="stable")
        return {name: column[order] for name, column in trace.items()}

    def result(self, status: Status, iteration: Iteration) -> Result:
        seconds, state, trace = self.seconds(), self.state, self._trace()
        if self.warmup_steps:
            k = trace["iteration"]
            trace["warmup"] = ((k > 0) & (k <= self.warmup_steps)).astype(int)
        convergence, residual = None, self.rows[-1].get("stationarity")
        if iteration.theorem or iteration.descends:
            convergence = assess(
                iteration.theorem,
                trace,
                self.warmup_steps,
                state,
                residual,
                status == Status.DIVERGED,
            )
            if not convergence.monotone_after_warmup:
                self.warnings.append(
                    "the objective rose at a step where the method rules that out: "
                    "a gradient, Lipschitz bound or exact solve is wrong, or precision ran out"
                )
        return Result(
            blocks=state.blocks,
            status=status,
            iterations=self.k,
            objective=state.objective,
            stationarity=residual,
            seconds=seconds,
            trace=trace,
            convergence=convergence,
            warnings=(*iteration.caveats, *self.warnings),
        )
