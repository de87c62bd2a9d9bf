"""The driver: it advances a method, meters it, and applies the stopping criteria."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array, Block
from palmrun.core.convergence import Convergence, assess_convergence
from palmrun.core.iteration import Iteration, RowListener, State
from palmrun.core.meter import Meter
from palmrun.core.stop import Status, Stop
from palmrun.core.trace import Trace
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning, with_prefix

# After a longer iteration than this, the next one runs on a thread that a signal can abandon.
MAX_INLINE_SECONDS = 0.05

# The same limit for a method whose calls are counted, which takes many short calls or even steps.
# A new thread can cost it 10 to 20 ms by sharing a core with BLAS's workers, and a user's method
# gets no such thread.
MAX_INLINE_SECONDS_COUNTED = 1.0
NO_COUNTS_WARNING = CodedWarning(
    Code.NO_GRADIENT_COUNTS,
    "stop.max_gradients was ignored, because this run reports no gradient counts; a compiled "
    "method needs fused=false, and a function passed to solve needs palmrun.metered",
)
INCREASE_WARNING = CodedWarning(
    Code.OBJECTIVE_INCREASED,
    "the objective increased although the method guarantees descent: a gradient, Lipschitz bound "
    "or exact solve is wrong, or the limit of floating-point precision was reached",
)
WORSE_THAN_START_WARNING = CodedWarning(
    Code.WORSE_THAN_START,
    "the run ended at a higher objective than it started from; use shorter steps, or a method that "
    "guarantees descent",
)
MIN_RELATIVE_RISE = 1e-3  # a smaller rise from a converged start can be rounding error

T = TypeVar("T")
Observer: TypeAlias = Callable[[int, State], Mapping[str, float] | None]
"""Sees each iteration's number and state off the clock, and may return more trace columns."""


@dataclass(frozen=True)
class Result:
    """The outcome of `solve`: the last finite iterate, the reason for stopping, and the trace.

    Attributes
    ----------
    blocks : tuple of arrays
        The last finite iterate.
    status : Status
        Why the run ended.
    iterations : int
        The number of iterations that were completed.
    objective : float
        The objective at `blocks`.
    stationarity : float or None
        The stationarity residual at `blocks`. None if the method has none, or if the run diverged
        or was interrupted before it was measured.
    seconds : float
        The solver time, as in the last row of the trace. It covers only the method's own work, and
        excludes measurements for the trace, the stopping test, the observer and compilation.
    trace : dict of arrays
        An array for each column, with a row for each iteration. Row 0 is the start, and NaN marks
        a value that was not measured.
    convergence : Convergence or None
        The convergence diagnostics. None if the method guarantees neither convergence nor descent.
    warnings : tuple of str
        The method's caveats, and warnings from the run.
    error : str or None
        Why the run failed, if its status is "failed".

    Examples
    --------
    >>> import palmrun
    >>> bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    >>> result = palmrun.solve(palmrun.palm(bowl, [[2.0]]), palmrun.Stop(max_iter=3))
    >>> print(result.status, result.iterations, result.trace["objective"][0])
    max_iter 3 2.0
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
    """Run an iteration until a stopping criterion is met.

    Ctrl-C also ends the run, and returns the last iterate with the status "interrupted".

    Parameters
    ----------
    iteration : Iteration
        A method applied to a problem, such as `palm(problem, start)`. It can be run only once.
    stop : Stop, default=Stop()
        The stopping criteria.
    observe : callable, default=None
        Called as `observe(k, state)` for every state, with the clock paused. If it returns a
        dictionary, its items are added to the trace.

    Returns
    -------
    Result
        The last finite iterate, the status and the trace.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> result = palmrun.solve(
    ...     palmrun.palm(problem, [[0.0], [3.0]]),
    ...     palmrun.Stop(max_iter=100),
    ...     observe=lambda k, state: {"x": state.blocks[0][0]},
    ... )
    >>> print(result.status, result.trace["x"][-1])
    converged 1.0
    """
    run = _Run(iteration, stop, observe)
    try:
        with iteration.context() as listener, interrupts.unwrap_interrupts():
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
    """The mutable state of one call of `solve`."""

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
        self.runs_inline = False

    def begin(self) -> None:
        """Record the start."""
        began = clock.now()
        state = interrupts.run_interruptibly(self._next_state)
        if state is None:
            raise InputError("The method yielded nothing. It must yield its start first.")
        self.runs_inline = (
            self.meter.counts is not None and clock.now() - began < MAX_INLINE_SECONDS
        )
        if self.stop.max_gradients is not None and self.meter.counts is None:
            self.warnings.append(NO_COUNTS_WARNING)
        self._record(state)

    def advance(self) -> Status:
        """Iterate until the run ends, and return why it did."""
        while True:
            limit = self._reached_limit()
            if limit:
                break
            if self._is_test_due() and self._is_stationary():
                return Status.CONVERGED
            began = clock.now()
            state = self._run_interruptibly(self._next_state)
            if state is None:
                return self._status_when_exhausted()
            if not (math.isfinite(state.objective) and math.isfinite(state.step_norm)):
                return Status.DIVERGED
            self.runs_inline = self._can_run_inline(clock.now() - began)
            self._record(state)
        if self._is_stationary() and limit != Status.TARGET:
            return Status.CONVERGED
        return limit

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

    def _can_run_inline(self, seconds: float) -> bool:
        """Whether the next iteration can run on this thread, given the last one's duration."""
        if self.meter.counts is not None:
            return seconds < MAX_INLINE_SECONDS_COUNTED
        return self.k > 0 and seconds < MAX_INLINE_SECONDS

    def _run_interruptibly(self, work: Callable[[], T]) -> T:
        """Return `work()`, which costs about one iteration, without delaying a signal."""
        return work() if self.runs_inline else interrupts.run_interruptibly(work)

    def _reached_limit(self) -> Status | None:
        stop = self.stop
        counts = self.meter.counts
        if stop.target is not None and self.state.objective <= stop.target:
            return Status.TARGET
        if self.k >= stop.max_iter:
            return Status.MAX_ITER
        if stop.max_gradients is not None and counts and counts["gradients"] >= stop.max_gradients:
            return Status.MAX_GRADIENTS
        is_late = stop.max_seconds is not None and self.meter.seconds >= stop.max_seconds
        return Status.MAX_SECONDS if is_late and not self._has_gradients_left() else None

    def _has_gradients_left(self) -> bool:
        """Whether `Stop.min_gradients` extends the time limit.

        Only after an iteration is it known whether the method evaluates gradients.
        """
        counts = self.meter.counts
        if not (self.stop.min_gradients and counts):
            return False
        return self.k == 0 or 0 < counts["gradients"] < self.stop.min_gradients

    def _status_when_exhausted(self) -> Status:
        """Return the status of a method with no more states. With no residual, it converged."""
        residual = self._measure_residual()
        return Status.CONVERGED if residual is None or residual <= self.stop.tol else Status.ENDED

    def _is_test_due(self) -> bool:
        """Whether to test for stationarity at this iteration.

        A residual costs about one iteration, so K iterations get at most about √K tests. They fall
        on iterations 1, 4, 9, … once the objective has slowed. Its decrease is proportional to the
        squared residual, so it slows long before the residual reaches the tolerance.
        """
        if self.k == 0 or self.stop.tol == 0:
            return False
        rows = self.trace.rows
        previous, current = rows[-2:]
        if current["step_norm"] == 0 and (len(rows) == 2 or previous["step_norm"] > 0):
            return True
        scale = max(abs(rows[1]["objective"]), abs(current["objective"]))
        has_slowed = previous["objective"] - current["objective"] <= self.stop.tol * scale
        return has_slowed and math.isqrt(self.k) ** 2 > previous["iteration"]

    def _is_stationary(self) -> bool:
        residual = self._measure_residual()
        return residual is not None and self.stop.tol > 0 and residual <= self.stop.tol

    def _measure_residual(self) -> float | None:
        residual = self.state.stationarity
        if self.residual is None and residual is not None:
            self.residual = self._run_interruptibly(lambda: self.meter.measure(residual))
            self.trace.rows[-1]["stationarity"] = self.residual
        return self.residual

    def result(self, status: Status) -> Result:
        trace = self.trace.columns()
        if self.warmup_steps:
            k = trace["iteration"]
            trace["warmup"] = ((k > 0) & (k <= self.warmup_steps)).astype(int)
        if self.trace.has_left_constraints:
            message = (
                "the iterates left the constraint sets, so they are scored and saved at their "
                f"projections; the last one's infeasibility is {self.state.infeasibility:.3g}"
            )
            self.warnings.append(CodedWarning(Code.INFEASIBLE_ITERATES, message))
        convergence = self._assess(trace, status)
        if convergence and not convergence.monotone_after_warmup:
            self.warnings.append(INCREASE_WARNING)
        elif not convergence and self._is_worse_than_start():
            self.warnings.append(WORSE_THAN_START_WARNING)
        return Result(
            blocks=self.state.blocks,
            status=status,
            iterations=self.k,
            objective=self.state.objective,
            stationarity=self.residual,
            seconds=float(trace["seconds"][-1]),
            trace=trace,
            convergence=convergence,
            warnings=(*self.iteration.caveats, *self.warnings),
        )

    def _is_worse_than_start(self) -> bool:
        """Whether a method that minimises the objective has ended clearly above its start."""
        start = self.trace.rows[0]["objective"]
        is_minimiser = self.state.stationarity is not None
        return is_minimiser and self.state.objective > start + MIN_RELATIVE_RISE * abs(start)

    def _assess(self, trace: Mapping[str, Array], status: Status) -> Convergence | None:
        if not (self.iteration.theorem or self.iteration.descends):
            return None
        return assess_convergence(
            self.iteration.theorem,
            trace,
            self.warmup_steps,
            self.state,
            self.residual,
            has_diverged=status == Status.DIVERGED,
        )
