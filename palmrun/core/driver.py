"""The one driver: it advances a method, meters it, and applies the budgets and the stop test."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array, Block
from palmrun.core.convergence import Convergence, assess
from palmrun.core.iteration import Iteration, RowListener, State
from palmrun.core.meter import Meter
from palmrun.core.stop import Status, Stop
from palmrun.core.trace import Trace
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning, with_prefix

QUICK = 0.05  # seconds; an iteration that takes longer is run so that a signal can end it

# The same for a method that is counted, and so takes many short calls or even steps. A new thread
# can cost it 10 to 20 ms, by sharing a core with BLAS's workers, and a user's method gets none.
QUICK_IF_COUNTED = 1.0
UNCOUNTED = CodedWarning(
    Code.NO_GRADIENT_COUNTS,
    "stop.max_gradients was ignored, because this run reports no gradient counts; a compiled "
    "method needs fused=false, and a function passed to solve needs palmrun.metered",
)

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
        The solver time, which is the trace's last. It covers the method's own work alone, and
        not the measurements for the trace, the stop test, the observer or the compiler.
    trace : dict of arrays
        One for each column, with a row for each iteration. Row 0 is the start; NaN is unmeasured.
    convergence : Convergence or None
        None for a method that promises neither convergence nor descent.
    warnings : tuple of str
    error : str or None
        Why the run failed, if its status is "failed".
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
    error: str | None = None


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
    run = _Run(iteration, stop, observe)
    try:
        with iteration.context() as listener, interrupts.unwrapped():
            run.listener = listener
            run.begin()
            interrupts.allow()
            status = run.advance()
            interrupts.defer()
    except KeyboardInterrupt:
        if not run.trace.rows:
            raise
        status = Status.INTERRUPTED
    return run.result(status)


class _Run:
    def __init__(self, iteration: Iteration, stop: Stop, observe: Observer | None) -> None:
        self.iteration = iteration
        self.stop = stop
        self.observe = observe
        self.listener: RowListener | None = None
        self.meter = iteration.meter or Meter(clock.now)
        self.meter.max_iter = stop.max_iter
        self.trace = Trace()
        self.k = -1
        self.warnings: list[str] = []
        self.warmup_steps = 0
        self.residual: float | None = None  # at the current state, once it has been measured
        self.is_quick = False

    def begin(self) -> None:
        """Record the start."""
        began = clock.now()
        state = interrupts.detached(self._next_state)
        if state is None:
            raise InputError("The method yielded nothing. It must yield its start first.")
        self.is_quick = self.meter.counts is not None and clock.now() - began < QUICK
        if self.stop.max_gradients is not None and self.meter.counts is None:
            self.warnings.append(UNCOUNTED)
        self._record(state)

    def advance(self) -> Status:
        """Iterate until the run ends, and return why it did."""
        while not (spent := self._spent_budget()):
            if self._worth_testing() and self._is_stationary():
                return Status.CONVERGED
            began = clock.now()
            state = self._interruptibly(self._next_state)
            if state is None:
                return self._status_at_the_end()
            if not (math.isfinite(state.objective) and math.isfinite(state.step_norm)):
                return Status.DIVERGED
            self.is_quick = self._is_quick(clock.now() - began)
            self._record(state)
        is_stationary = self._is_stationary()
        return Status.CONVERGED if is_stationary and spent != Status.TARGET else spent

    def _next_state(self) -> State | None:
        return self.meter.charge(lambda: next(self.iteration.states, None))

    def _record(self, state: State) -> None:
        self.state = state
        self.residual = None
        self.k = self.trace.append(state, self.meter.seconds, self.meter.counts)
        if state.warmup:
            self.warmup_steps = self.k
        if state.notice:
            self.warnings.append(with_prefix(f"iteration {self.k}: ", state.notice))
        if self.observe:
            self.trace.extend_row(self.observe(self.k, state) or {})
        if self.stop.record_stationarity:
            self._measure_residual()
        if self.listener:
            self.listener(self.trace.last_row())

    def _is_quick(self, seconds: float) -> bool:
        """Whether the next iteration can run on this thread, if the last one took this long."""
        if self.meter.counts is not None:
            return seconds < QUICK_IF_COUNTED
        return self.k > 0 and seconds < QUICK

    def _interruptibly(self, work: Callable[[], Answer]) -> Answer:
        """Do an iteration's worth of work, so that a signal is obeyed even if that is long."""
        return work() if self.is_quick else interrupts.detached(work)

    def _spent_budget(self) -> Status | None:
        stop, counts = self.stop, self.meter.counts
        if stop.target is not None and self.state.objective <= stop.target:
            return Status.TARGET
        if self.k >= stop.max_iter:
            return Status.MAX_ITER
        if stop.max_gradients is not None and counts and counts["gradients"] >= stop.max_gradients:
            return Status.MAX_GRADIENTS
        if stop.max_seconds is not None and self.meter.seconds >= stop.max_seconds:
            return Status.MAX_SECONDS
        return None

    def _status_at_the_end(self) -> Status:
        """Judge a method that has no more states. One without a residual defines its own end."""
        residual = self._measure_residual()
        return Status.CONVERGED if residual is None or residual <= self.stop.tol else Status.ENDED

    def _worth_testing(self) -> bool:
        """A residual costs about one iteration, so K iterations get at most about √K tests.

        They fall on iterations 1, 4, 9, … once the objective has slowed. Its decrease goes as the
        residual squared, so it slows long before the residual passes.
        """
        if self.k == 0 or self.stop.tol == 0:
            return False
        rows = self.trace.rows
        before, now = rows[-2:]
        if now["step_norm"] == 0 and (len(rows) == 2 or before["step_norm"] > 0):
            return True
        scale = max(abs(rows[1]["objective"]), abs(now["objective"]))
        slowed = before["objective"] - now["objective"] <= self.stop.tol * scale
        return slowed and math.isqrt(self.k) ** 2 > before["iteration"]

    def _is_stationary(self) -> bool:
        residual = self._measure_residual()
        return residual is not None and self.stop.tol > 0 and residual <= self.stop.tol

    def _measure_residual(self) -> float | None:
        residual = self.state.stationarity
        if self.residual is None and residual is not None:
            self.residual = self._interruptibly(lambda: self.meter.measure(residual))
            self.trace.rows[-1]["stationarity"] = self.residual
        return self.residual

    def result(self, status: Status) -> Result:
        iteration, state = self.iteration, self.state
        trace = self.trace.columns()
        if self.warmup_steps:
            k = trace["iteration"]
            trace["warmup"] = ((k > 0) & (k <= self.warmup_steps)).astype(int)
        if self.trace.has_left_constraints:
            self.warnings.append(
                CodedWarning(
                    Code.INFEASIBLE_ITERATES,
                    "the iterates left the constraint sets, so they are scored and saved at their "
                    f"projections; the last one's infeasibility is {state.infeasibility:.3g}",
                )
            )
        convergence = None
        if iteration.theorem or iteration.descends:
            convergence = assess(
                iteration.theorem,
                trace,
                self.warmup_steps,
                state,
                self.residual,
                status == Status.DIVERGED,
            )
            if not convergence.monotone_after_warmup:
                self.warnings.append(
                    CodedWarning(
                        Code.OBJECTIVE_INCREASED,
                        "the objective rose at a step where the method rules that out: "
                        "a gradient, Lipschitz bound or exact solve is wrong, or precision ran out",
                    )
                )
        return Result(
            blocks=state.blocks,
            status=status,
            iterations=self.k,
            objective=state.objective,
            stationarity=self.residual,
            seconds=float(trace["seconds"][-1]),
            trace=trace,
            convergence=convergence,
            warnings=(*iteration.caveats, *self.warnings),
        )
