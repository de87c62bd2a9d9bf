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
from palmrun.report.formats import shown
from palmrun.report.sweep import Job
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS

GROUPS = ("problem", "dataset")
NOT_DEFINING = ("problem.check", "problem.depends_on", "algo.depends_on", "algo.name")


@dataclass(frozen=True)
class Entry:
    """A job's place in a comparison."""

    job: Job
    method: str

    instance: int
    """Numbered in the order of their first jobs."""

    family: str
    """The problem's name."""


def entries_of(jobs: Sequence[Job]) -> list[Entry]:
    """Match jobs by instance, also across folders, and name their methods."""
    hashes = {(job.source, _data_name(job)): _data_hash(job) for job in jobs if _data_hash(job)}
    settings = [_setting(job, hashes) for job in jobs]
    numbers: dict[tuple[str, str], int] = {}
    entries = []
    for job, setting, method in zip(jobs, settings, _method_names(jobs, settings), strict=True):
        seed, data_seed = job.config.get("seed"), job.config.get("data_seed")
        seeds = repr((seed, seed if data_seed is None else data_seed))
        instance = numbers.setdefault((setting, seeds), len(numbers))
        entries.append(Entry(job, method, instance, str(job.setting("problem"))))
    return entries


def _data_name(job: Job) -> str:
    return repr((job.setting("problem"), job.setting("dataset"), job.setting("dataset.path")))


def _data_hash(job: Job) -> str | None:
    is_file = job.setting("dataset.path") is not None
    return ((job.record or {}).get("provenance") or {}).get("input_sha256") if is_file else None


def _flat(config: Mapping[str, Any], groups: Sequence[str]) -> dict[str, Any]:
    sections = {group: config[group] for group in groups if isinstance(config.get(group), Mapping)}
    pairs = ((f"{group}.{k}", v) for group, own in sections.items() for k, v in own.items())
    return {key: value for key, value in pairs if key not in NOT_DEFINING}


@functools.cache
def _usual_problem(problem: str, dataset: str) -> dict[str, Any]:
    """Return the defaults, which are left out so that folders of other releases still match."""
    usual = defaults.of(problem if problem in PROBLEMS else "", "")
    sizes = {"generated": usual["generated"], "synthetic": defaults.read("dataset/synthetic")}
    values = _flat(
        {"problem": usual["problem"], "dataset": usual["dataset"] | sizes.get(dataset, {})}, GROUPS
    )
    return {key: value for key, value in values.items() if not key.endswith(".name")}


def _setting(job: Job, hashes: Mapping[tuple[str, str], str | None]) -> str:
    """Describe a job's instance, apart from its seeds.

    It goes by the values that were given, since those that a run works out can differ by method.
    """
    config = job.asked or job.config
    values = _flat(config, GROUPS) | _flat({"dataset": _generated_sizes(config)}, GROUPS)
    usual = _usual_problem(str(job.setting("problem")), str(job.setting("dataset")))
    if job.asked is None:  # a single run's record holds the values that were used
        given = dict(each.partition("=")[::2] for each in job.overrides)
        open_keys = [k for k, v in usual.items() if v in (None, "auto") and k not in given]
        if given.get("problem", job.setting("problem")) == job.setting("problem"):
            values = {key: value for key, value in values.items() if key not in open_keys}
        values |= {key: "auto" for key, text in given.items() if key in values and text == "auto"}
    if content := _data_hash(job) or hashes.get((job.source, _data_name(job))):
        values["dataset.path"] = content
    changed = {k: _number(v) for k, v in values.items() if v is not None and v != usual.get(k)}
    return json.dumps(changed, sort_keys=True, default=str)


def _generated_sizes(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the sizes under `generated` that the data set's own keys leave open."""
    dataset, sizes = config.get("dataset"), config.get("generated")
    if not (isinstance(dataset, Mapping) and isinstance(sizes, Mapping)):
        return {}
    is_generated = dataset.get("name") == "generated"
    return {k: v for k, v in sizes.items() if is_generated and dataset.get(k) is None}


def _number(value: Any) -> Any:
    """Make 1 and 1.0 the same."""
    return float(value) if type(value) is int else value


def _method_keys(job: Job) -> dict[str, Any]:
    """Return a job's method keys, with the defaults that its config may lack."""
    usual = _usual_method(
        str(job.setting("problem")), str(job.setting("algo.base") or job.algo_name)
    )
    keys = {"fused": job.config.get("fused", True)} | _flat(job.config, ("algo", "stop"))
    is_users_own = job.setting("algo.build") is not None
    if is_users_own:
        del keys["fused"]
    return {k: v for k, v in usual.items() if k.startswith("stop.") or not is_users_own} | keys


@functools.cache
def _usual_method(problem: str, algo: str) -> dict[str, Any]:
    pair = problem if problem in PROBLEMS else "", algo if algo in ALGORITHMS else ""
    return _flat(defaults.of(*pair), ("algo", "stop"))


def _method_names(jobs: Sequence[Job], settings: Sequence[str]) -> list[str]:
    """Name each method by its algorithm, and by the keys in which its runs of one setting differ.

    A key that differs only between problems, as a tuned value does, makes no other method.
    """
    keys = [_method_keys(job) for job in jobs]
    seen: dict[tuple[str, str, str], set[str]] = collections.defaultdict(set)
    versions: dict[tuple[str, str], set[tuple[str, str]]] = collections.defaultdict(set)
    for job, setting, own in zip(jobs, settings, keys, strict=True):
        for key, value in own.items():
            seen[job.algo_name, setting, key].add(repr(_number(value)))
        for module, content in _users_modules(job).items():
            versions[job.algo_name, module].add((job.source, content))
    # A user's method whose code differs between two folders is two methods.
    edited = {algo for (algo, _), found in versions.items() if _differs_by_folder(found)}
    varying = {(algo, key) for (algo, _, key), values in seen.items() if len(values) > 1}
    varying -= _implied_by_tuning(jobs, settings, keys, varying)
    names = []
    for job, own in zip(jobs, keys, strict=True):
        differing = [key for key in own if (job.algo_name, key) in varying]
        parts = [f"{key.rpartition('.')[2]} = {shown(own[key]) or 'null'}" for key in differing]
        name = f"{job.algo_name} ({job.source})" if job.algo_name in edited else job.algo_name
        names.append(", ".join([name, *parts]))
    return names


def _implied_by_tuning(
    jobs: Sequence[Job],
    settings: Sequence[str],
    keys: Sequence[Mapping[str, Any]],
    varying: set[tuple[str, str]],
) -> set[tuple[str, str]]:
    """Return the varying keys that tuning set, where the swept ones tell the methods apart."""
    implied = set()
    for algo in {algo for algo, _ in varying}:
        own = [each for each in zip(jobs, settings, keys, strict=True) if each[0].algo_name == algo]
        tuned = {key for job, _, _ in own for key in job.tuned_keys}
        every = [key for name, key in varying if name == algo]
        swept = [key for key in every if key not in tuned]
        with_every, with_swept = (
            {repr((setting, [values.get(key) for key in names])) for _, setting, values in own}
            for names in (every, swept)
        )
        if len(with_every) == len(with_swept):
            implied |= {(algo, key) for key in every if key not in swept}
    return implied


def _users_modules(job: Job) -> dict[str, str]:
    """Return the hash of each module that the job of a user's method imported."""
    read = (job["dependencies"] or {}) if job.setting("algo.build") else {}
    return {each["module"]: str(each["sha256"]) for each in read.values() if each.get("module")}


def _differs_by_folder(found: set[tuple[str, str]]) -> bool:
    folders, hashes = zip(*found, strict=True)
    return len({*folders}) > 1 and len({*hashes}) > 1
