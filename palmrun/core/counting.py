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
    view = counted(problem, meter, isolate=True)
    blocks = [np.array(x) for x in start]
    return build_charged(meter, lambda: method(view, blocks, **options))


def counts_calls(method: Method) -> Method:
    """Decorate a built-in method so that it is metered, unless a metered method calls it."""

    @functools.wraps(method)
    def build(problem: Problem, *args: Any, **kwargs: Any) -> Iteration:
        if is_charging():
            return method(problem, *args, **kwargs)
        meter = Meter()
        view = counted(problem, meter)
        return build_charged(meter, lambda: method(view, *args, **kwargs))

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
    source: Any = problem
    meter.counts = dict.fromkeys(COUNTS, 0)
    penalties = [
        _overridden(penalty, {"prox": _Counted(penalty.prox, "proxes", meter)})
        for penalty in source.penalties
    ]
    attributes = {
        "partial": _CountedPartial(source.partial, meter, _Snapshots() if isolate else None),
        "penalties": tuple(penalties) if isinstance(source.penalties, tuple) else penalties,
    }
    return _overridden(problem, attributes)


class _Counted:
    """A function that adds its calls to one of a meter's counts."""

    def __init__(self, function: Callable[..., Any], name: str, meter: Meter) -> None:
        self.function = function
        self.name = name
        self.meter = meter

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.meter.count(self.name)
        return self.function(*args, **kwargs)

    def __deepcopy__(self, memo: object) -> "_Counted":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Send the plain function to another process, where the meter could not follow."""
        return functools.partial, (self.function,)


class _CountedPartial(_Counted):
    """`Problem.partial`, whose results count their own calls too."""

    def __init__(
        self, function: Callable[..., Partial], meter: Meter, snapshots: "_Snapshots | None"
    ) -> None:
        super().__init__(function, "partials", meter)
        self.snapshots = snapshots

    def __call__(self, index: int, blocks: Sequence[Array]) -> Partial:
        if self.snapshots:
            with off_clock():
                blocks = self.snapshots.take(blocks)
        self.meter.count(self.name)
        plain = self.function(index, blocks)
        functions = {
            "value": _Counted(plain.value, "evaluations", self.meter),
            "gradient": _Counted(plain.gradient, "gradients", self.meter),
        }
        if getattr(plain, "minimise", None) is not None:
            functions["minimise"] = _Counted(plain.minimise, "solves", self.meter)
        return _overridden(plain, functions)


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


def _overridden(target: Target, attributes: dict[str, Any]) -> Target:
    """Return an object that behaves as `target` does, but for these attributes.

    Methods test the types of penalties and read their fields, so those must be preserved.
    """
    kind: Any = type(target)
    if not _can_copy(kind, tuple(attributes)):
        proxy: Any = _Proxy(target, attributes)
        return proxy
    twin = object.__new__(kind)
    vars(twin).update(vars(target), **attributes)
    return twin


@functools.lru_cache(maxsize=256)
def _can_copy(kind: type, names: tuple[str, ...]) -> bool:
    """Whether a copy can stand in for an instance: it is immutable, and can shadow `names`."""
    parameters = getattr(kind, "__dataclass_params__", None)
    is_frozen = parameters is not None and parameters.frozen
    has_descriptor = any(hasattr(getattr(kind, name, None), "__set__") for name in names)
    return is_frozen and not has_descriptor and not getattr(kind, "__slots__", ())


class _Proxy:
    """Forwards every attribute to its target, except those that it overrides."""

    def __init__(self, target: object, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes, _target=target)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)

    def __setattr__(self, name: str, value: object) -> None:
        vars(self).pop(name, None)
        setattr(self._target, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._target)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._target(*args, **kwargs)

    def __eq__(self, other: object) -> bool:
        return self._target == getattr(other, "_target", other)

    def __hash__(self) -> int:
        return hash(self._target)

    def __repr__(self) -> str:
        return repr(self._target)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._target.__reduce_ex__(protocol)
