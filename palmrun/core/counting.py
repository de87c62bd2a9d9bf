"""Counting a method's calls, through a view of the problem that reports to its meter."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.bregman import BregmanKernel
from palmrun.core.capabilities import has_batches
from palmrun.core.iteration import Iteration
from palmrun.core.meter import COUNTS, Meter, is_charging, off_clock
from palmrun.core.problem import Partial, Problem
from palmrun.core.views import live_view, make_view
from palmrun.errors import InputError

MethodFunction = TypeVar("MethodFunction", bound=Callable[..., Iteration])
Target = TypeVar("Target")


def metered(
    method: Callable[..., Iteration], problem: Problem, start: Sequence[Any], /, **options: Any
) -> Iteration:
    """Apply a custom method to a problem, counting its calls and timing its set-up.

    The command line and the problems' functions, such as `factorise`, do this automatically. Use it
    when you call `solve` directly.

    Parameters
    ----------
    method : callable
        A function of `(problem, start, **options)` that returns an `Iteration`. It may update its
        blocks in place.
    problem : Problem
        The problem to solve.
    start : sequence of arrays
        The initial value of each block. The method receives copies.
    **options : dict
        Keyword arguments for the method.

    Returns
    -------
    Iteration
        Its trace has the columns `partials`, `gradients`, `evaluations`, `proxes` and `solves`.

    See Also
    --------
    as_iteration : Build an `Iteration` from a generator of points.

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
    problem_view = counting_view(problem, meter, isolate=True)
    blocks = [np.array(x) for x in start]
    return build_metered(meter, lambda: method(problem_view, blocks, **options))


def counts_calls(method: MethodFunction) -> MethodFunction:
    """Decorate a built-in method so that it is metered, unless a metered method calls it."""

    @functools.wraps(method)
    def build(problem: Problem, *args: Any, **kwargs: Any) -> Iteration:
        if is_charging():
            return method(problem, *args, **kwargs)
        meter = Meter()
        problem_view = counting_view(problem, meter)
        return build_metered(meter, lambda: method(problem_view, *args, **kwargs))

    return cast(MethodFunction, build)


def build_metered(meter: Meter, build: Callable[[], Iteration]) -> Iteration:
    """Return `build()` with the meter attached. Work before the first iteration is charged too."""
    iteration = meter.charge(build)
    if not isinstance(iteration, Iteration):
        raise InputError("A method must return a palmrun.Iteration; see as_iteration.")
    return dataclasses.replace(iteration, meter=meter)


def counting_view(problem: Target, meter: Meter, *, isolate: bool = False) -> Target:
    """Return a view of `problem` whose calls are counted while `meter` runs.

    With `isolate`, the problem sees private copies of the blocks. A method can then update its own
    in place, although problems keep references to blocks and cache products by their identity.
    """
    meter.counts = dict.fromkeys(COUNTS, 0)
    counter = _CallCounter(meter, _Snapshots() if isolate else None)
    wrappers: dict[str, Callable[[Any], Any]] = {
        "partial": counter.partial,
        "penalties": counter.penalties,
    }
    if has_batches(problem):
        wrappers["batch_partial"] = functools.partial(counter.batch_partial, problem)
    return live_view(problem, wrappers)


class _CallCounter:
    """Wraps a problem's attributes each time they are read, since they may change during a run."""

    def __init__(self, meter: Meter, snapshots: "_Snapshots | None") -> None:
        self.meter = meter
        self.snapshots = snapshots
        self.views: dict[int, tuple[Any, Any]] = {}  # id(penalty) -> (penalty, its view)
        self.partial_wrappers = {
            "value": self._make_wrapper("evaluations"),
            "gradient": self._make_wrapper("gradients"),
            "minimise": self._make_wrapper("solves"),
            "bregman": self._view_kernel,
        }

    def _view_kernel(self, kernel: Any) -> Any:
        """A Bregman step counts as a proximal map."""
        if not isinstance(kernel, BregmanKernel):
            return kernel
        return make_view(kernel, {"step": self._make_wrapper("proxes")}, is_short_lived=True)

    def _make_wrapper(self, name: str, share: float = 1) -> Callable[[Any], Any]:
        def wrap(function: Any) -> Any:
            if function is None or self._is_counted(function):
                return function
            return _CountedFunction(function, name, self.meter, share)

        return wrap

    def _is_counted(self, function: Any) -> bool:
        """Whether a function is already wrapped, which happens if a method has stored it."""
        return isinstance(function, _CountedFunction) and function.meter is self.meter

    def partial(self, function: Callable[..., Partial]) -> Callable[..., Partial]:
        def with_counts(index: int, blocks: Sequence[Array]) -> Partial:
            partial = function(index, self._isolate(blocks))
            return make_view(partial, self.partial_wrappers, is_short_lived=True)

        if self._is_counted(function):
            return function
        return _CountedFunction(with_counts, "partials", self.meter)

    def batch_partial(
        self, problem: Any, function: Callable[..., Partial]
    ) -> Callable[..., Partial]:
        """Count each call on a mini-batch as that batch's share of the samples."""

        def with_counts(index: int, blocks: Sequence[Array], batch: Array) -> Partial:
            share = len(batch) / problem.n_samples(index)
            self.meter.count("partials", share)
            wrappers = {
                "value": self._make_wrapper("evaluations", share),
                "gradient": self._make_wrapper("gradients", share),
            }
            partial = function(index, self._isolate(blocks), batch)
            return make_view(partial, wrappers, is_short_lived=True)

        return with_counts

    def _isolate(self, blocks: Sequence[Array]) -> Sequence[Array]:
        if not self.snapshots:
            return blocks
        with off_clock():
            return self.snapshots.take(blocks)

    def penalties(self, originals: Sequence[Any]) -> Sequence[Any]:
        if any(id(penalty) not in self.views for penalty in originals):
            self.views = {
                id(penalty): self.views.get(id(penalty)) or self._pair_with_view(penalty)
                for penalty in originals
            }
        views = [self.views[id(penalty)][1] for penalty in originals]
        return _ListView(views, originals) if isinstance(originals, list) else tuple(views)

    def _pair_with_view(self, penalty: Any) -> tuple[Any, Any]:
        if self._is_counted(penalty.prox):
            return penalty, penalty
        return penalty, make_view(penalty, {"prox": self._make_wrapper("proxes")})


class _ListView(list[Any]):
    """A list of penalty views that writes assignments through to the problem's own list."""

    def __init__(self, views: list[Any], source: list[Any]) -> None:
        super().__init__(views)
        self.source = source

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value)
        self.source[index] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


class _CountedFunction:
    """A function that adds its calls to one of a meter's counts."""

    def __init__(
        self, function: Callable[..., Any], name: str, meter: Meter, share: float = 1
    ) -> None:
        self.function = function
        self.name = name
        self.meter = meter
        self.share = share

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.meter.count(self.name, self.share)
        return self.function(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """Forward attributes, by which Numba recognises a compiled function."""
        return getattr(self.function, name)

    def __deepcopy__(self, memo: object) -> "_CountedFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the function without its meter, which cannot count in another process."""
        return functools.partial, (self.function,)


class _Snapshots:
    """Copies of a method's blocks. A copy is reused until the block's values change."""

    def __init__(self) -> None:
        self.copies: dict[int, Array] = {}

    def take(self, blocks: Sequence[Any]) -> list[Any]:
        return [self._copy_of(index, x) for index, x in enumerate(blocks)]

    def _copy_of(self, index: int, x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return x
        snapshot = self.copies.get(index)
        if snapshot is None or snapshot.dtype != x.dtype or not np.array_equal(snapshot, x):
            snapshot = x.copy(order="K")
            self.copies[index] = snapshot
        return snapshot
