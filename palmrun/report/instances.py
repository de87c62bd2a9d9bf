"""Which instance each job solved, and with which method.

An instance is one problem, with one data set, one start and one value of every `problem.*` key.
A method is an algorithm with one value of each of its keys.
"""

import collections
import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from palmrun import defaults
from palmrun.report.formats import format_parameter
from palmrun.report.sweep import Job
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS, problem_key

INSTANCE_GROUPS = ("problem", "dataset")
IGNORED_KEYS = ("problem.check", "problem.depends_on", "algo.depends_on", "algo.name")


@dataclass(frozen=True)
class MatchedJob:
    """A job with the method and the instance under which it is compared."""

    job: Job
    method: str

    instance: int
    """Numbered in the order of their first jobs."""

    family: str
    """The problem's name."""


def match_instances(jobs: Sequence[Job]) -> list[MatchedJob]:
    """Match jobs by instance, also across folders, and name their methods."""
    hashes = {(job.source, _data_name(job)): _data_hash(job) for job in jobs if _data_hash(job)}
    settings = [_serialise_setting(job, hashes) for job in jobs]
    methods = _name_methods(jobs, settings)
    numbers: dict[tuple[str, str], int] = {}
    matched = []
    for job, setting, method in zip(jobs, settings, methods, strict=True):
        seed = job.config.get("seed")
        data_seed = job.config.get("data_seed")
        seeds = repr((seed, seed if data_seed is None else data_seed))
        instance = numbers.setdefault((setting, seeds), len(numbers))
        matched.append(MatchedJob(job, method, instance, str(job.setting("problem"))))
    return matched


def _problem_key(job: Job) -> str:
    section = job.config.get("problem")
    return problem_key(section) if isinstance(section, Mapping) else ""


def _data_name(job: Job) -> str:
    return repr((job.setting("problem"), job.setting("dataset"), job.setting("dataset.path")))


def _data_hash(job: Job) -> str | None:
    if job.setting("dataset.path") is None or not job.record:
        return None
    return (job.record.get("provenance") or {}).get("input_sha256")


def _flatten_groups(config: Mapping[str, Any], groups: Sequence[str]) -> dict[str, Any]:
    """Return the values in these config groups by dotted key, without the `IGNORED_KEYS`."""
    values = {}
    for group in groups:
        if isinstance(config.get(group), Mapping):
            values.update({f"{group}.{key}": value for key, value in config[group].items()})
    return {key: value for key, value in values.items() if key not in IGNORED_KEYS}


@functools.cache
def _instance_defaults(problem: str, dataset: str) -> dict[str, Any]:
    """Return the defaults, which are left out so that folders of other releases still match."""
    config = defaults.compose_config(problem if problem in PROBLEMS else "", "")
    sizes = {"generated": config["generated"], "synthetic": defaults.read("dataset/synthetic")}
    groups = {"problem": config["problem"], "dataset": config["dataset"] | sizes.get(dataset, {})}
    values = _flatten_groups(groups, INSTANCE_GROUPS)
    return {key: value for key, value in values.items() if not key.endswith(".name")}


def _serialise_setting(job: Job, hashes: Mapping[tuple[str, str], str | None]) -> str:
    """Return a string that identifies a job's instance, apart from its seeds.

    It uses the requested values, since those that a run resolves can differ between methods.
    """
    config = job.requested_config or job.config
    values = _flatten_groups(config, INSTANCE_GROUPS)
    values |= _flatten_groups({"dataset": _generated_sizes(config)}, INSTANCE_GROUPS)
    default_values = _instance_defaults(_problem_key(job), str(job.setting("dataset")))
    if job.requested_config is None:
        values = _remove_resolved_values(job, values, default_values)
    if data_hash := _data_hash(job) or hashes.get((job.source, _data_name(job))):
        values["dataset.path"] = data_hash
    changed = {
        key: _int_to_float(value)
        for key, value in values.items()
        if value is not None and value != default_values.get(key)
    }
    return json.dumps(changed, sort_keys=True, default=str)


def _remove_resolved_values(
    job: Job, values: dict[str, Any], default_values: Mapping[str, Any]
) -> dict[str, Any]:
    """Recover the requested values of a single run, whose record holds only the resolved ones."""
    overrides = job.override_values
    if overrides.get("problem", job.setting("problem")) == job.setting("problem"):
        resolved = [
            key
            for key, default in default_values.items()
            if default in (None, "auto") and key not in overrides
        ]
        values = {key: value for key, value in values.items() if key not in resolved}
    automatic = [key for key, text in overrides.items() if key in values and text == "auto"]
    return values | dict.fromkeys(automatic, "auto")


def _generated_sizes(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sizes under `generated` that the `dataset.*` keys do not override."""
    dataset = config.get("dataset")
    sizes = config.get("generated")
    if not (isinstance(dataset, Mapping) and isinstance(sizes, Mapping)):
        return {}
    if dataset.get("name") != "generated":
        return {}
    return {key: size for key, size in sizes.items() if dataset.get(key) is None}


def _int_to_float(value: Any) -> Any:
    """Convert an integer, so that 1 and 1.0 serialise identically."""
    return float(value) if type(value) is int else value


def _method_parameters(job: Job) -> dict[str, Any]:
    """Return a job's method parameters, with the defaults that its config may lack."""
    algo = str(job.setting("algo.base") or job.algo_name)
    default_values = _method_defaults(_problem_key(job), algo)
    parameters = _flatten_groups(job.config, ("algo", "stop"))
    if job.setting("algo.build") is None:
        return default_values | {"fused": job.config.get("fused", True)} | parameters
    stop_defaults = {key: value for key, value in default_values.items() if key.startswith("stop.")}
    return stop_defaults | parameters


@functools.cache
def _method_defaults(problem: str, algo: str) -> dict[str, Any]:
    config = defaults.compose_config(
        problem if problem in PROBLEMS else "", algo if algo in ALGORITHMS else ""
    )
    return _flatten_groups(config, ("algo", "stop"))


def _name_methods(jobs: Sequence[Job], settings: Sequence[str]) -> list[str]:
    """Name each method by its algorithm, and by the keys in which its runs of one setting differ.

    A key that differs only between problems, as a tuned value does, does not define a new method.
    """
    parameters = [_method_parameters(job) for job in jobs]
    distinct_values: dict[tuple[str, str, str], set[str]] = collections.defaultdict(set)
    for job, setting, values in zip(jobs, settings, parameters, strict=True):
        for key, value in values.items():
            distinct_values[job.algo_name, setting, key].add(repr(_int_to_float(value)))
    varying = {(algo, key) for (algo, _, key), texts in distinct_values.items() if len(texts) > 1}
    varying -= _find_redundant_tuned_keys(jobs, settings, parameters, varying)
    edited = _find_edited_algorithms(jobs)
    names = []
    for job, values in zip(jobs, parameters, strict=True):
        parts = [f"{job.algo_name} ({job.source})" if job.algo_name in edited else job.algo_name]
        for key, value in values.items():
            if (job.algo_name, key) in varying:
                parts.append(format_parameter(key, value))
        names.append(", ".join(parts))
    return names


def _find_redundant_tuned_keys(
    jobs: Sequence[Job],
    settings: Sequence[str],
    parameters: Sequence[Mapping[str, Any]],
    varying: set[tuple[str, str]],
) -> set[tuple[str, str]]:
    """Return the varying keys that tuning set, where the swept keys alone identify the methods."""

    def count_variants(algo: str, keys: list[str]) -> int:
        variants = {
            repr((setting, [values.get(key) for key in keys]))
            for job, setting, values in zip(jobs, settings, parameters, strict=True)
            if job.algo_name == algo
        }
        return len(variants)

    redundant = set()
    for algo in {algo for algo, _ in varying}:
        tuned = {key for job in jobs if job.algo_name == algo for key in job.tuned_keys}
        keys = [key for name, key in varying if name == algo]
        swept = [key for key in keys if key not in tuned]
        if count_variants(algo, keys) == count_variants(algo, swept):
            redundant |= {(algo, key) for key in keys if key in tuned}
    return redundant


def _find_edited_algorithms(jobs: Sequence[Job]) -> set[str]:
    """Return the user's algorithms whose code differs by folder. Each version is a method."""
    versions: dict[tuple[str, str], set[tuple[str, str]]] = collections.defaultdict(set)
    for job in jobs:
        for module, code_hash in _user_module_hashes(job).items():
            versions[job.algo_name, module].add((job.source, code_hash))
    edited = set()
    for (algo, _), pairs in versions.items():
        folders, hashes = zip(*pairs, strict=True)
        if len(set(folders)) > 1 and len(set(hashes)) > 1:
            edited.add(algo)
    return edited


def _user_module_hashes(job: Job) -> dict[str, str]:
    """Return the hash of each module that the job of a user's method imported."""
    if not job.setting("algo.build"):
        return {}
    dependencies = (job["dependencies"] or {}).values()
    return {file["module"]: str(file["sha256"]) for file in dependencies if file.get("module")}
