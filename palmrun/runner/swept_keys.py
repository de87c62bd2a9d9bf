"""Gives each job of a sweep only those of the swept keys that its algorithm has."""

import dataclasses
import functools
from collections.abc import Callable

from palmrun.runner import signatures
from palmrun.runner.grids import is_custom_key
from palmrun.runner.spec import JobSpec, override_key
from palmrun.settings import unknown_name_error
from palmrun.tasks.registry import ALGORITHMS, algorithms_of, known_keys, problem_key

USER_METHOD_KEYS = ("algo.name", "algo.build", "algo.needs", "algo.depends_on")


def drop_inapplicable_keys(specs: list[JobSpec], seconds: float | None) -> list[JobSpec]:
    """Remove from each job the `algo.*` overrides that are meant for another algorithm.

    A key that no job could have is refused, or a typo would fail once for each job. `seconds`
    limits the time that importing a user's module may take.
    """
    keys = dict.fromkeys(override_key(override) for spec in specs for override in spec.overrides)
    if not any(spec.user_modules for spec in specs):
        for key in filter(is_custom_key, keys):
            raise unknown_name_error("key", key, known_keys())
    builds = {_build_target(spec): tuple(spec.module_folders) for spec in specs}

    @functools.cache
    def parameters(build: str) -> list[str] | None:
        return signatures.read_parameters(build, builds[build], seconds)

    def accepts(build: str, key: str) -> bool:
        """A function that cannot be imported keeps its keys, and its jobs report the cause."""
        if key in USER_METHOD_KEYS:
            return True
        names = parameters(build)
        if names is None:
            return True
        return key.removeprefix("algo.") in names or signatures.ANY_KEY in names

    @functools.cache
    def is_user_method_key(key: str) -> bool:
        return any(accepts(build, key) for build in builds if build)

    def is_foreign(spec: JobSpec, key: str) -> bool:
        if build := _build_target(spec):
            if is_custom_key(key) and len([*filter(None, builds)]) == 1:
                return False  # it is this method's key or a typo, so nothing need be imported
            return not accepts(build, key) and (not is_custom_key(key) or is_user_method_key(key))
        problem, algo = _problem_and_algo(spec)
        if algo not in ALGORITHMS or key == "algo.base" or key in known_keys(problem, algo):
            return False
        return (
            is_custom_key(key)
            or bool(_algorithms_with_key(problem, key))
            or is_user_method_key(key)
        )

    return [_drop_keys(spec, is_foreign) for spec in specs]


def _build_target(spec: JobSpec) -> str:
    algo = spec.config.get("algo")
    return str(algo.get("build") or "") if isinstance(algo, dict) else ""


def _problem_and_algo(spec: JobSpec) -> tuple[str, str]:
    problem = spec.config["problem"]
    algo = spec.config["algo"]
    return problem_key(problem), str(algo.get("base", algo.get("name")))


def _algorithms_with_key(problem: str, key: str) -> list[str]:
    return [name for name in algorithms_of(problem) if key in known_keys(problem, name)]


def _drop_keys(spec: JobSpec, is_foreign: Callable[[JobSpec, str], bool]) -> JobSpec:
    if not all(isinstance(spec.config.get(group), dict) for group in ("problem", "algo")):
        return spec
    keys = [key for key in map(override_key, spec.overrides) if key.startswith("algo.")]
    foreign = [key for key in keys if is_foreign(spec, ".".join(key.split(".")[:2]))]
    if not foreign:
        return spec
    names = {key.split(".")[1] for key in foreign}
    algo = {name: value for name, value in spec.config["algo"].items() if name not in names}
    return dataclasses.replace(
        spec,
        config=spec.config | {"algo": algo},
        overrides=[
            override for override in spec.overrides if override_key(override) not in foreign
        ],
        notes=[
            f"{key} does not apply to algo={algo.get('name')}, and was ignored"
            for key in foreign
            if not is_custom_key(key)
        ],
    )
