"""Gives each job of a sweep only those of the swept keys that its algorithm has."""

import dataclasses
import functools
from collections.abc import Callable

from palmrun.runner import signatures
from palmrun.runner.grids import is_new
from palmrun.runner.spec import JobSpec, key_of
from palmrun.settings import unknown
from palmrun.tasks.registry import ALGORITHMS, algorithms_of, known_keys

OF_ANY_OWN_METHOD = ("algo.name", "algo.build", "algo.needs", "algo.depends_on")


def without_foreign_keys(specs: list[JobSpec], seconds: float | None) -> list[JobSpec]:
    """Remove from each job the `algo.*` overrides that are meant for another algorithm.

    A key that no job could have is refused, or a typo would fail once for each job. `seconds`
    limits the time that importing a user's module may take.
    """
    keys = dict.fromkeys(key_of(each) for spec in specs for each in spec.overrides)
    if not any(spec.own_modules for spec in specs):
        for key in filter(is_new, keys):
            raise unknown("key", key, known_keys())
    builds = {_build_of(spec): tuple(spec.module_folders) for spec in specs}
    parameters = functools.cache(lambda b: signatures.parameters_of(b, builds[b], seconds))

    def takes(build: str, key: str) -> bool:
        """A function that cannot be imported keeps its keys, and its jobs report the cause."""
        if key in OF_ANY_OWN_METHOD or (names := parameters(build)) is None:
            return True
        return key.removeprefix("algo.") in names or signatures.ANY_KEY in names

    @functools.cache
    def is_users_key(key: str) -> bool:
        return any(takes(build, key) for build in builds if build)

    def is_foreign(spec: JobSpec, key: str) -> bool:
        if build := _build_of(spec):
            if is_new(key) and len([*filter(None, builds)]) == 1:
                return False  # it is this method's key or a typo, so nothing need be imported
            return not takes(build, key) and (not is_new(key) or is_users_key(key))
        problem, algo = _pair_of(spec)
        if algo not in ALGORITHMS or key == "algo.base" or key in known_keys(problem, algo):
            return False
        return is_new(key) or bool(_owners(problem, key)) or is_users_key(key)

    return [_without(spec, is_foreign) for spec in specs]


def _build_of(spec: JobSpec) -> str:
    algo = spec.config.get("algo")
    return str(algo.get("build") or "") if isinstance(algo, dict) else ""


def _pair_of(spec: JobSpec) -> tuple[str, str]:
    problem, algo = spec.config["problem"], spec.config["algo"]
    return str(problem.get("name")), str(algo.get("base", algo.get("name")))


def _owners(problem: str, key: str) -> list[str]:
    return [name for name in algorithms_of(problem) if key in known_keys(problem, name)]


def _without(spec: JobSpec, is_foreign: Callable[[JobSpec, str], bool]) -> JobSpec:
    if not all(isinstance(spec.config.get(group), dict) for group in ("problem", "algo")):
        return spec
    keys = [key for key in map(key_of, spec.overrides) if key.startswith("algo.")]
    foreign = [key for key in keys if is_foreign(spec, ".".join(key.split(".")[:2]))]
    if not foreign:
        return spec
    names = {key.split(".")[1] for key in foreign}
    algo = {name: value for name, value in spec.config["algo"].items() if name not in names}
    return dataclasses.replace(
        spec,
        config=spec.config | {"algo": algo},
        overrides=[each for each in spec.overrides if key_of(each) not in foreign],
        notes=[
            f"{key} does not apply to algo={algo.get('name')}, and was ignored"
            for key in foreign
            if not is_new(key)
        ],
    )
