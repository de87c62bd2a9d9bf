"""An algorithm, built-in or user-defined, together with the values of its options."""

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
from palmrun.core import capabilities
from palmrun.core.counting import build_metered, counting_view
from palmrun.core.iteration import Iteration, RowListener, State, map_states
from palmrun.core.meter import Meter
from palmrun.errors import InputError, MismatchError
from palmrun.jit.blas import threaded_blas
from palmrun.settings import check_call, import_callable, parse_settings, unknown_name_error
from palmrun.tasks import options as option_types
from palmrun.tasks.options import Options, UserOptions
from palmrun.tasks.registry import (
    ALGORITHMS,
    CUSTOM_PROBLEM,
    ENGINE,
    OPTIONAL_NEEDS,
    PROBLEMS,
    Need,
    algorithms_of,
    is_reserved,
)
from palmrun.tasks.seeds import seed_streams
from palmrun.warning_codes import Code, CodedWarning

T = TypeVar("T")

Monitor: TypeAlias = Callable[[bool], AbstractContextManager[RowListener | None]]
"""Returns the context in which a job monitors one run. Its argument is `Method.is_compiled`."""

USER_NEEDS = ("gradient", "exact", "batches", "quadratic", "bregman")  # the values of `algo.needs`
REQUIREMENT_CHECKS = {
    Need.BATCHES: capabilities.require_batches,
    Need.QUADRATIC: capabilities.require_quadratic,
    Need.BREGMAN: capabilities.require_bregman,
}
"""For the needs that a problem may meet with only some values of its keys."""

DIFFERENT_START_WARNING = CodedWarning(
    Code.DIFFERENT_START,
    "the method's first point is not the start that it was given; it should yield the start "
    "first, so that every method's trace begins at the same objective",
)


def _reserved_name_error(name: str) -> InputError:
    return InputError(f"algo.name={name} is the name of a built-in algorithm. Choose another name.")


def _no_monitor(is_compiled: bool) -> AbstractContextManager[None]:
    return contextlib.nullcontext()


@dataclass(frozen=True)
class Method:
    """An algorithm and its options. Call it with a problem and a start to get an `Iteration`."""

    name: str
    """The name of the built-in algorithm that it runs, or of the user-defined method."""

    build: str | Callable[..., Any]
    """The function that returns the `Iteration`, or its import path as module:function."""
    options: Options
    need: Need
    seed: int = 0
    is_user_defined: bool = False

    is_fused: bool = False
    """Whether `build` is a problem's kernel, in place of the algorithm's own function."""

    rng: np.random.Generator | None = None
    """A trial's generator, which replaces the one derived from `seed`."""

    variant: str | None = None
    """The name that a user has given to a built-in algorithm with modified options."""

    may_fuse: bool = True
    """The config key `fused`: whether a compiled kernel may replace the algorithm's function."""

    uses_all_cores: bool = True
    """False if several trials run in parallel, with one thread each."""

    monitor: Monitor = _no_monitor

    @classmethod
    def for_problem(
        cls, problem: str, keys: Mapping[str, Any], seed: int = 0, fused: bool = True
    ) -> Self:
        """Return the method that the `algo.*` keys describe.

        Raises `MismatchError` if it does not apply to the problem.
        """
        options = dict(keys)
        name = str(options.pop("name", None))
        build = options.pop("build", None)
        if build is None:
            method = cls._built_in(problem, name, options)
        else:
            method = cls._user_defined(name, build, options)

        if method.need not in PROBLEMS.get(problem, CUSTOM_PROBLEM).offers:
            raise MismatchError(
                f"algo={name} does not apply to problem={problem}: it needs {method.need}. "
                f"Choose from: {', '.join(algorithms_of(problem))}."
            )
        if not fused and not method.is_user_defined:
            unfused = algorithms_of(problem, fused=False)
            if method.name not in unfused:
                raise MismatchError(
                    f"algo={name} runs on problem={problem} only as a compiled kernel, so it needs "
                    f"fused=true. With fused=false, choose from: {', '.join(unfused)}."
                )
        return dataclasses.replace(method, seed=seed, may_fuse=fused)

    @classmethod
    def _user_defined(
        cls, name: str, build: str | Callable[..., Any], options: dict[str, Any]
    ) -> Self:
        if is_reserved(name) and not callable(build):
            raise _reserved_name_error(name)
        needs = options.pop("needs", "gradient")
        if needs not in USER_NEEDS:
            raise InputError(
                f"algo.needs={needs} is not valid: choose from {', '.join(USER_NEEDS)}."
            )
        return cls(
            name, build, UserOptions(values=options), Need[needs.upper()], is_user_defined=True
        )

    @classmethod
    def _built_in(cls, problem: str, name: str, options: dict[str, Any]) -> Self:
        base = str(options.pop("base", name))
        if base not in ALGORITHMS:
            raise unknown_name_error("algo", base, ALGORITHMS)
        if name != base and is_reserved(name):
            raise _reserved_name_error(name)
        values = defaults.compose_config(problem, base)["algo"] | options
        del values["name"]
        algorithm = ALGORITHMS[base]
        return cls(
            base,
            f"palmrun.{algorithm.build}",
            parse_settings(getattr(option_types, algorithm.options), values, "algo."),
            algorithm.need,
            variant=None if name == base else name,
        )

    @property
    def label(self) -> str:
        """Its name in records, tables and figures."""
        return self.variant or self.name

    @property
    def function(self) -> Callable[..., Any]:
        """The function that returns the `Iteration`, imported if necessary."""
        return (
            self.build if callable(self.build) else import_callable(str(self.build), "algo.build")
        )

    @property
    def is_generic(self) -> bool:
        """Whether it works through `Problem.partial`, and not on one model's specific objects."""
        return self.need in (*ENGINE, *OPTIONAL_NEEDS) and not self.is_fused

    @property
    def is_compiled(self) -> bool:
        """Whether it is a compiled kernel, which parallelises its own work."""
        if self.is_fused:
            return True
        return not self.is_user_defined and ALGORITHMS[self.name].is_compiled

    @property
    def needs_exact_steps(self) -> bool:
        """Whether it minimises over some block exactly, with or without a proximal term."""
        return self.need in (Need.PROXIMAL, Need.EXACT) or self.options.uses("proximal", "exact")

    def select(self, table: Mapping[str, T]) -> T | None:
        """Return this built-in algorithm's entry in a problem's table, if it has one."""
        return None if self.is_user_defined else table.get(self.name)

    def with_options(self, options: Options) -> Self:
        """Return the same method with other options."""
        return dataclasses.replace(self, options=options)

    def without_monitor(self) -> Self:
        """Return the same method, for a run beside the one that the job monitors."""
        return dataclasses.replace(self, monitor=_no_monitor)

    def implemented_by(self, function: Callable[..., Iteration], *, is_fused: bool) -> Self:
        """Return the same method, run by a `function(problem, start)` with options bound."""
        return dataclasses.replace(self, build=function, options=Options(), is_fused=is_fused)

    def with_kernel(self, kernels: Mapping[str, Callable[..., Any]]) -> Self:
        """Return this method run by its entry in `kernels`, if it has one and `may_fuse`."""
        kernel = self.select(kernels)
        if kernel is None or not self.may_fuse:
            return self
        return dataclasses.replace(self, build=kernel, is_fused=True)

    def accepts_key(self, key: str) -> bool:
        """Whether its function has a parameter of this name, or accepts arbitrary keywords."""
        parameters = inspect.signature(self.function).parameters.values()
        return any(
            parameter.name == key or parameter.kind == parameter.VAR_KEYWORD
            for parameter in parameters
        )

    def check(self) -> None:
        """Raise `InputError` if a user's function cannot be called with these options."""
        check_call(self.function, "(problem, start)", self._arguments(), "algo")

    def __call__(self, problem: Any, start: Any) -> Iteration:
        """Build the iteration. Every algorithm is called as `function(problem, start, **keys)`."""
        function = functools.partial(self.function, **self._arguments())
        meter = Meter()
        if self.is_compiled:
            iteration = build_metered(meter, lambda: function(problem, start))
            return dataclasses.replace(iteration, context=lambda: self.monitor(True))
        if self.is_user_defined and self.need in REQUIREMENT_CHECKS:
            REQUIREMENT_CHECKS[self.need](f"algo={self.name}", problem, start)
        view = counting_view(problem, meter, isolate=self.is_user_defined)
        blocks = [np.array(x) for x in start] if self.is_user_defined else start
        with self._blas_context():
            iteration = build_metered(meter, lambda: function(view, blocks))
        if self.is_user_defined:
            iteration = self._validate_states(iteration, start)
        return dataclasses.replace(iteration, context=self._context)

    def _blas_context(self) -> AbstractContextManager[None]:
        return threaded_blas() if self.uses_all_cores else contextlib.nullcontext()

    @contextlib.contextmanager
    def _context(self) -> Iterator[RowListener | None]:
        with self.monitor(False) as listener, self._blas_context():
            yield listener

    def _validate_states(self, iteration: Iteration, start: Sequence[Any]) -> Iteration:
        """Check that a user's method yields states, and warn if the first is not the start."""
        is_first = True

        def check(state: State) -> State:
            nonlocal is_first
            if not isinstance(state, State):
                raise InputError(f"algo={self.name} must yield a palmrun.State; see as_iteration.")
            if is_first and not _is_same_point(state.blocks, start):
                state = dataclasses.replace(state, notice=state.notice or DIFFERENT_START_WARNING)
            is_first = False
            return state

        return map_states(iteration, check)

    def _arguments(self) -> dict[str, Any]:
        """Return the function's keyword arguments, with `seed` and `rng` if it declares them."""
        parameters = inspect.signature(self.function).parameters
        arguments: dict[str, Any] = {}
        if "seed" in parameters:
            arguments["seed"] = self.seed
        if "rng" in parameters:
            arguments["rng"] = self.rng or seed_streams(self.seed).solver
        arguments |= self.options.keywords()
        if "depends_on" not in parameters:
            arguments.pop("depends_on", None)  # it only contributes to a sweep job's fingerprint
        return arguments


def _is_same_point(blocks: Sequence[Any], start: Sequence[Any]) -> bool:
    """Compare to single precision, since a method may change the type of its blocks."""
    return len(blocks) == len(start) and all(
        np.shape(x) == np.shape(y) and np.allclose(x, y, rtol=1e-6, atol=0)
        for x, y in zip(blocks, start, strict=True)
    )
