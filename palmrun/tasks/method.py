"""An algorithm with the values of its keys: a built-in one, or a researcher's own."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from palmrun import defaults
from palmrun.core.counting import build_charged, counted
from palmrun.core.iteration import Iteration, RowListener, State, map_states
from palmrun.core.meter import Meter
from palmrun.errors import InputError, MismatchError
from palmrun.jit.blas import threaded_blas
from palmrun.settings import check_call, imported, parse, unknown
from palmrun.tasks import options as option_types
from palmrun.tasks.options import Options, UserOptions
from palmrun.tasks.registry import (
    ALGORITHMS,
    ENGINE,
    PROBLEMS,
    USERS_OWN,
    Need,
    algorithms_of,
    is_reserved,
)
from palmrun.tasks.seeds import seed_streams
from palmrun.warning_codes import Code, CodedWarning

T = TypeVar("T")

Monitor: TypeAlias = Callable[[bool], AbstractContextManager[RowListener | None]]
"""Gives the context in which a job watches one run, which is told if it is a kernel's."""

OTHER_START = CodedWarning(
    Code.DIFFERENT_START,
    "the method's first point is not the start that it was given; it should yield the start "
    "first, so that every method's trace begins at the same objective",
)


def _unwatched(is_compiled: bool) -> AbstractContextManager[None]:
    return contextlib.nullcontext()


@dataclass(frozen=True)
class Method:
    """Call it with a problem and a start to get the metered `Iteration`."""

    name: str
    """The built-in algorithm that it runs, or the name of a user's own."""

    build: str | Callable[..., Any]
    options: Options
    need: Need
    seed: int = 0
    is_users_own: bool = False

    is_fused: bool = False
    """Whether `build` is a problem's kernel, in place of the algorithm's own function."""

    rng: np.random.Generator | None = None
    """A trial's own stream, in place of the seed's."""

    variant: str | None = None
    """The name that a user has given to a built-in algorithm with other values."""

    may_fuse: bool = True
    """The key `fused`."""

    has_every_core: bool = True
    """False where several trials run side by side, with one thread each."""

    monitor: Monitor = _unwatched

    @classmethod
    def on(cls, problem: str, keys: Mapping[str, Any], seed: int = 0, fused: bool = True) -> Self:
        """Return the method that the `algo.*` keys describe, if it applies to the problem."""
        options = dict(keys)
        name = str(options.pop("name", None))
        build = options.pop("build", None)
        if build is None:
            method = cls._built_in(problem, name, options)
        elif is_reserved(name) and not callable(build):
            raise InputError(f"algo.name={name} is a built-in algorithm's. Give yours another.")
        elif (needs := options.pop("needs", "gradient")) in ("gradient", "exact"):
            own = UserOptions(values=options)
            method = cls(name, build, own, Need[needs.upper()], is_users_own=True)
        else:
            raise InputError(f"algo.needs={needs} is not valid: it should be gradient or exact.")
        if method.need not in PROBLEMS.get(problem, USERS_OWN).offers:
            raise MismatchError(
                f"algo={name} does not apply to problem={problem}: it needs {method.need}. "
                f"Choose from: {', '.join(algorithms_of(problem))}."
            )
        plain = algorithms_of(problem, fused=False)
        if not (fused or method.is_users_own or method.name in plain):
            raise MismatchError(
                f"algo={name} runs on problem={problem} only as a compiled kernel, so it needs "
                f"fused=true. With fused=false, choose from: {', '.join(plain)}."
            )
        return dataclasses.replace(method, seed=seed, may_fuse=fused)

    @classmethod
    def _built_in(cls, problem: str, name: str, options: dict[str, Any]) -> Self:
        base = str(options.pop("base", name))
        if base not in ALGORITHMS:
            raise unknown("algo", base, ALGORITHMS)
        if name != base and is_reserved(name):
            raise InputError(f"algo.name={name} is a built-in algorithm's. Give yours another.")
        values = defaults.of(problem, base)["algo"] | options
        del values["name"]
        return cls(
            base,
            f"palmrun.{ALGORITHMS[base].build}",
            parse(getattr(option_types, ALGORITHMS[base].options), values, "algo."),
            ALGORITHMS[base].need,
            variant=None if name == base else name,
        )

    @property
    def label(self) -> str:
        """Its name in records, tables and figures."""
        return self.variant or self.name

    @property
    def function(self) -> Callable[..., Any]:
        return self.build if callable(self.build) else imported(str(self.build), "algo.build")

    @property
    def is_generic(self) -> bool:
        """Whether it works through `Problem.partial`, and not on one family's own objects."""
        return self.need in ENGINE and not self.is_fused

    @property
    def is_compiled(self) -> bool:
        """Whether it is a kernel, which spreads its own work over the cores."""
        if self.is_fused or self.is_users_own:
            return self.is_fused
        return ALGORITHMS[self.name].is_compiled

    @property
    def needs_exact_steps(self) -> bool:
        """Whether it minimises over some block exactly, with or without a proximal term."""
        return self.need in (Need.PROXIMAL, Need.EXACT) or self.options.uses("proximal", "exact")

    def select(self, table: Mapping[str, T]) -> T | None:
        """Return this built-in algorithm's entry in a problem's table, if it has one."""
        return None if self.is_users_own else table.get(self.name)

    def with_options(self, options: Options) -> Self:
        """Return the same method with other options."""
        return dataclasses.replace(self, options=options)

    def implemented_by(self, function: Callable[..., Iteration], *, is_fused: bool) -> Self:
        """Return the same method, run by a `function(problem, start)` that has its options."""
        return dataclasses.replace(self, build=function, options=Options(), is_fused=is_fused)

    def fused(self, kernels: Mapping[str, Callable[..., Any]]) -> Self:
        """Return the problem's kernel in this method's place, if it has one that may be used."""
        kernel = self.select(kernels)
        if kernel is None or not self.may_fuse:
            return self
        return dataclasses.replace(self, build=kernel, is_fused=True)

    def takes(self, key: str) -> bool:
        """Whether its function has a parameter of this name, or takes any."""
        parameters = inspect.signature(self.function).parameters.values()
        return any(each.name == key or each.kind == each.VAR_KEYWORD for each in parameters)

    def check(self) -> None:
        """Refuse a user's function that cannot be called with these keys."""
        check_call(self.function, "(problem, start)", self._arguments(), "algo")

    def __call__(self, problem: Any, start: Any) -> Iteration:
        """Build the iteration. Every algorithm is called as `function(problem, start, **keys)`."""
        function = functools.partial(self.function, **self._arguments())
        meter = Meter()
        if self.is_compiled:
            iteration = build_charged(meter, lambda: function(problem, start))
            return dataclasses.replace(iteration, context=lambda: self.monitor(True))
        view = counted(problem, meter, isolate=self.is_users_own)
        blocks = [np.array(x) for x in start] if self.is_users_own else start
        with self._threads():
            iteration = build_charged(meter, lambda: function(view, blocks))
        if self.is_users_own:
            iteration = self._checked(iteration, start)
        return dataclasses.replace(iteration, context=self._context)

    def _threads(self) -> AbstractContextManager[None]:
        return threaded_blas() if self.has_every_core else contextlib.nullcontext()

    @contextlib.contextmanager
    def _context(self) -> Iterator[RowListener | None]:
        with self.monitor(False) as listener, self._threads():
            yield listener

    def _checked(self, iteration: Iteration, start: Sequence[Any]) -> Iteration:
        """Refuse a user's stream of anything but states, and note one that skips the start."""
        is_first = True

        def check(state: State) -> State:
            nonlocal is_first
            if not isinstance(state, State):
                raise InputError(f"algo={self.name} must yield a palmrun.State; see as_iteration.")
            if is_first and not _is_same_point(state.blocks, start):
                state = dataclasses.replace(state, notice=state.notice or OTHER_START)
            is_first = False
            return state

        return map_states(iteration, check)

    def _arguments(self) -> dict[str, Any]:
        """A random method asks for the run's `seed`, or for the solver's stream as `rng`."""
        wanted = inspect.signature(self.function).parameters
        offered: dict[str, Any] = {"seed": self.seed} if "seed" in wanted else {}
        if "rng" in wanted:
            offered["rng"] = self.rng or seed_streams(self.seed).solver
        # `depends_on` is for the fingerprint of a sweep's job.
        keys = self.options.keywords()
        return offered | {k: v for k, v in keys.items() if k != "depends_on" or k in wanted}


def _is_same_point(blocks: Sequence[Any], start: Sequence[Any]) -> bool:
    """Compare to single precision, since a method may change the type of its blocks."""
    return len(blocks) == len(start) and all(
        np.shape(x) == np.shape(y) and np.allclose(x, y, rtol=1e-6, atol=0)
        for x, y in zip(blocks, start, strict=True)
    )
