"""Counting a method's calls, by giving it a view of the problem that reports to its meter."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.iteration import Iteration
from palmrun.core.meter import COUNTS, Meter, is_charging, off_clock
from palmrun.core.problem import Partial, Problem
from palmrun.core.views import live_view, view
from palmrun.errors import InputError

Method = TypeVar("Method", bound=Callable[..., Iteration])
Target = TypeVar("Target")


def metered(
    method: Callable[..., Iteration], problem: Problem, start: Sequence[Any], /, **options: Any
) -> Iteration:
    """Apply a method of your own to a problem, with its calls counted and its set-up timed.

    The command line and the problems' functions, such as `factorise`, do this themselves. Use it
    when you call `solve` directly.

    Parameters
    ----------
    method : callable
        A function of `(problem, start, **options)` that returns an `Iteration`. It may update its
        blocks in place.
    problem : Problem
    start : sequence of arrays
        One for each block. The method gets copies.
    **options
        The method's keyword arguments.

    Returns
    -------
    Iteration
        Its trace has the columns `partials`, `gradients`, `evaluations`, `proxes` and `solves`.

    Examples
    --------
    >>> import palmrun
    >>> def descend(problem, start):
    ...     def points(x):
    ...         while True:
    ...             yield [x]
    ...             x = x - 0.1 * problem.partial(0, [x]).gradient(x)
    ...
    ...     return palmrun.as_iteration(problem, points(start[0]))
    >>> bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    >>> run = palmrun.solve(palmrun.metered(descend, bowl, [[1.0]]), palmrun.Stop(max_iter=3))
    >>> run.trace["gradients"].tolist()
    [0, 1, 2, 3]
    """
    meter = Meter()
    counting = counted(problem, meter, isolate=True)
    blocks = [np.array(x) for x in start]
    return build_charged(meter, lambda: method(counting, blocks, **options))


def counts_calls(method: Method) -> Method:
    """Decorate a built-in method so that it is metered, unless a metered method calls it."""

    @functools.wraps(method)
    def build(problem: Problem, *args: Any, **kwargs: Any) -> Iteration:
        if is_charging():
            return method(problem, *args, **kwargs)
        meter = Meter()
        counting = counted(problem, meter)
        return build_charged(meter, lambda: method(counting, *args, **kwargs))

    return cast(Method, build)


def build_charged(meter: Meter, build: Callable[[], Iteration]) -> Iteration:
    """Return `build()` with the meter attached. Work before the first iteration is charged too."""
    iteration = meter.charge(build)
    if not isinstance(iteration, Iteration):
        raise InputError("A method must return a palmrun.Iteration; see as_iteration.")
    return dataclasses.replace(iteration, meter=meter)


def counted(problem: Target, meter: Meter, *, isolate: bool = False) -> Target:
    """Return a view of `problem` whose calls are counted while `meter` runs.

    With `isolate`, the problem sees private copies of the blocks. A method can then update its own
    in place, although problems keep references to blocks and cache products by their identity.
    """
    meter.counts = dict.fromkeys(COUNTS, 0)
    counter = _Counter(meter, _Snapshots() if isolate else None)
    return live_view(problem, {"partial": counter.partial, "penalties": counter.penalties})


class _Counter:
    """Wraps the parts of one problem as a method reads them. They may change during a run."""

    def __init__(self, meter: Meter, snapshots: "_Snapshots | None") -> None:
        self.meter = meter
        self.snapshots = snapshots
        self.views: dict[int, tuple[Any, Any]] = {}  # each penalty and its view, by the former's id
        self.on_partial = {
            "value": self._counting("evaluations"),
            "gradient": self._counting("gradients"),
            "minimise": self._counting("solves"),
        }

    def _counting(self, name: str) -> Callable[[Any], Any]:
        def wrap(function: Any) -> Any:
            is_plain = function is not None and not self._counts(function)
            return _Counted(function, name, self.meter) if is_plain else function

        return wrap

    def _counts(self, function: Any) -> bool:
        """Whether a function is wrapped already, as it is if a method has stored it."""
        return isinstance(function, _Counted) and function.meter is self.meter

    def partial(self, function: Callable[..., Partial]) -> Callable[..., Partial]:
        def with_counts(index: int, blocks: Sequence[Array]) -> Partial:
            if self.snapshots:
                with off_clock():
                    blocks = self.snapshots.take(blocks)
            return view(function(index, blocks), self.on_partial, is_brief=True)

        return function if self._counts(function) else _Counted(with_counts, "partials", self.meter)

    def penalties(self, plain: Sequence[Any]) -> Sequence[Any]:
        if any(id(each) not in self.views for each in plain):
            self.views = {
                id(each): self.views.get(id(each)) or self._viewed(each) for each in plain
            }
        views = [self.views[id(each)][1] for each in plain]
        return _ListView(views, plain) if isinstance(plain, list) else tuple(views)

    def _viewed(self, penalty: Any) -> tuple[Any, Any]:
        if self._counts(penalty.prox):
            return penalty, penalty
        return penalty, view(penalty, {"prox": self._counting("proxes")})


class _ListView(list[Any]):
    """A problem's list of penalties, in which a method may replace one."""

    def __init__(self, views: list[Any], source: list[Any]) -> None:
        super().__init__(views)
        self.source = source

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value)
        self.source[index] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class _Counted:
    """A function that adds its calls to one of a meter's counts."""

    def __init__(self, function: Callable[..., Any], name: str, meter: Meter) -> None:
        self.function = function
        self.name = name
        self.meter = meter

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.meter.count(self.name)
        return self.function(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """Show the function's own attributes, by which Numba recognises a compiled one."""
        return getattr(self.function, name)

    def __deepcopy__(self, memo: object) -> "_Counted":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the plain function to another process, where the meter could not follow."""
        return functools.partial, (self.function,)


class _Snapshots:
    """Copies of a method's blocks. A block keeps the same copy for as long as its values do."""

    def __init__(self) -> None:
        self.copies: dict[int, Array] = {}

    def take(self, blocks: Sequence[Any]) -> list[Any]:
        return [self._copy_of(index, x) for index, x in enumerate(blocks)]

    def _copy_of(self, index: int, x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return x
        kept = self.copies.get(index)
        if kept is None or kept.dtype != x.dtype or not np.array_equal(kept, x):
            kept = self.copies[index] = x.copy(order="K")
        return kept
