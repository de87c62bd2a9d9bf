"""An algorithm with the values of its keys: a built-in one, or a researcher's own."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import Field

from palmrun import defaults
from palmrun.core.iteration import Iteration, State
from palmrun.errors import InputError, MismatchError
from palmrun.problems.registry import ALGORITHMS, ENGINE, PROBLEMS, USERS_OWN, Need, algorithms_of
from palmrun.problems.seeds import seed_streams
from palmrun.settings import Settings, check_call, imported, parse, unknown

Factors = Annotated[list[Annotated[float, Field(ge=1e-12, le=1e12)]], Field(min_length=1)]


class Options(Settings):
    """The ranges of the keys that built-in algorithms share.

    `conf/` says which algorithm has which, and with what value. The values here are never used.
    """

    model_config = pydantic.ConfigDict(extra="allow")

    gamma: float = Field(1, ge=1, le=1e6)
    lipschitz: Literal["spectral", "frobenius", "backtracking"] = "spectral"
    weight: float = Field(1, gt=0, le=1e6)
    schedule: Factors | Annotated[list[Factors], Field(min_length=1)] = Field([1.0])
    inertia: float | None = Field(None, ge=0, lt=1)
    extrapolation: bool = True
    s: int = Field(1, ge=1, le=10**15)
    r: int = Field(1, ge=1, le=10**15)
    inner: int | None = Field(None, ge=1, le=10**15)
    solver: Literal["ag", "vag", "gradient"] = "ag"
    updates: list[Literal["linear", "proximal", "exact", "nested"]] = Field([], min_length=1)
    warmup: int = Field(0, ge=0)
    slack: float | None = Field(None, ge=0)
    update: Literal["approximate", "svd"] = "svd"
    sweeps: int | None = Field(None, ge=1)


@dataclass(frozen=True)
class Method:
    """Call it with a problem and a start to get the `Iteration`."""

    name: str
    build: str | Callable[..., Any]
    options: Mapping[str, Any]
    need: Need
    seed: int = 0
    is_users_own: bool = False
    is_fused: bool = False

    rng: np.random.Generator | None = None
    """A trial's own stream, in place of the seed's."""

    @classmethod
    def on(cls, problem: str, keys: Mapping[str, Any], seed: int = 0) -> Self:
        """Return the method that the `algo.*` keys describe, if the problem meets its need."""
        options = dict(keys)
        name, build = str(options.pop("name", None)), options.pop("build", None)
        if build is None and name not in ALGORITHMS:
            raise unknown("algo", name, ALGORITHMS)
        if build is None:
            build, need, *_ = ALGORITHMS[name]
            checked = parse(Options, defaults.of(problem, name)["algo"] | options, "algo.")
            options = checked.model_dump(exclude_unset=True, exclude={"name"})
            method = cls(name, f"palmrun.{build}", options, need, seed)
        elif name in ALGORITHMS and not callable(build):
            raise InputError(f"algo.name={name} is a built-in algorithm's. Give yours another.")
        elif (needs := options.pop("needs", "gradient")) in ("gradient", "exact"):
            method = cls(name, build, options, Need[needs.upper()], seed, is_users_own=True)
        else:
            raise InputError(f"algo.needs={needs} is not valid: it should be gradient or exact.")
        if method.need not in PROBLEMS.get(problem, USERS_OWN).offers:
            raise MismatchError(
                f"algo={name} does not apply to problem={problem}: it needs {method.need}. "
                f"Choose from: {', '.join(algorithms_of(problem))}."
            )
        return method

    @property
    def function(self) -> Callable[..., Any]:
        return self.build if callable(self.build) else imported(str(self.build), "algo.build")

    @property
    def is_generic(self) -> bool:
        """Whether it works through `Problem.partial`, and not on one family's own objects."""
        return self.need in ENGINE and not self.is_fused

    def fused(self, kernels: Mapping[str, Callable[..., Any]]) -> Self:
        """Return the problem's kernel in this method's place, if it has one of this name."""
        if self.is_users_own or self.name not in kernels:
            return self
        return dataclasses.replace(self, build=kernels[self.name], is_fused=True)

    def takes(self, key: str) -> bool:
        """Whether its function has a parameter of this name, or takes any."""
        parameters = inspect.signature(self.function).parameters.values()
        return any(each.name == key or each.kind == each.VAR_KEYWORD for each in parameters)

    def check(self) -> None:
        """Refuse a user's function that cannot be called with these keys."""
        check_call(self.function, "(problem, start)", self._arguments(), "algo")

    def __call__(self, *arguments: Any) -> Any:
        if not self.is_users_own:
            return self.function(*arguments, **self._arguments())
        problem, start = arguments  # it gets a copy, which it may change
        made = self.function(problem, [np.array(x) for x in start], **self._arguments())
        if not isinstance(made, Iteration):
            raise InputError(f"algo={self.name} must return a palmrun.Iteration; see as_iteration.")
        return dataclasses.replace(made, states=map(self._checked, made.states))

    def _checked(self, state: object) -> State:
        if not isinstance(state, State):
            raise InputError(f"algo={self.name} must yield a palmrun.State; see as_iteration.")
        return state

    def _arguments(self) -> dict[str, Any]:
        """A random method asks for the run's `seed`, or for the solver's stream as `rng`."""
        wanted = inspect.signature(self.function).parameters
        offered = {"seed": self.seed, "rng": self.rng or seed_streams(self.seed)[2]}
        return {key: value for key, value in offered.items() if key in wanted} | dict(self.options)
