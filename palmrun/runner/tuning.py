"""Equal tuning: the same number of trials for every method, on separate tuning seeds."""

import contextlib
import itertools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import yaml
from pydantic import Field

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.report.options import ReportOptions
from palmrun.runner import config_files, search_spaces
from palmrun.runner.config import validate_config
from palmrun.runner.plan import Line, Plan
from palmrun.runner.spec import JobSpec, override_key
from palmrun.runner.store import ResultFolder
from palmrun.settings import Settings, parse_settings, unknown_name_error

if TYPE_CHECKING:
    from palmrun.report.sweep import Job

SUBFOLDER = "tuning"
CRITERION = "criterion.json"
FIRST_SEED = 1_000_000
PER_RUN_KEYS = ("seed", "data_seed", "figures")

RunTrials: TypeAlias = Callable[[list[Line]], Mapping[Line, str]]
"""Runs these lines in `SUBFOLDER`, and returns each line's job."""


class TuneOptions(Settings):
    trials: int = Field(ge=0)
    seeds: int = Field(ge=1)
    seed: int = Field(ge=0)
    cost: str | None
    metric: str | None
    chosen: str | None

    @property
    def is_on(self) -> bool:
        return bool(self.trials or self.chosen)


def parse_tune_options(given: Mapping[str, Any]) -> TuneOptions:
    """Return the validated `tune.*` keys."""
    default_values = defaults.read("config")["tune"]
    for name in given.keys() - default_values.keys():
        raise unknown_name_error("key", f"tune.{name}", (f"tune.{key}" for key in default_values))
    options = parse_settings(TuneOptions, default_values | dict(given), "tune.")
    if options.trials and options.chosen:
        raise InputError("Give tune.trials or tune.chosen, and not both.")
    return options


@dataclass
class _TunedMethod:
    """One method on one problem, for which one set of values is chosen."""

    spec: JobSpec
    problem: str
    lines: list[Line] = field(default_factory=list)
    trials: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class TuningResult:
    lines: dict[Line, Line]
    """Each line of the sweep, with its method's chosen values."""

    chosen: dict[str, dict[str, Any]]

    metadata: dict[str, Any]
    """For the report: the trials and their scores, or the values' file, and the tuned keys."""

    def as_yaml(self) -> bytes:
        heading = (
            "# The values that tuning chose. tune.chosen=tuned.yaml uses them without trials.\n"
        )
        return (heading + yaml.safe_dump(self.chosen, sort_keys=False, allow_unicode=True)).encode()


def tune(
    plan: Plan, options: TuneOptions, report: ReportOptions, folder: Path, run: RunTrials
) -> TuningResult:
    """Choose each method's values, by trials or from the file `tune.chosen`."""
    methods = _group_by_method(plan)
    if options.chosen:
        chosen = _read_chosen(user_path(options.chosen), methods)
        untuned = [name for name in methods if name not in chosen]
        metadata: dict[str, Any] = {"file": options.chosen, "untuned": untuned}
    else:
        criterion = _choose_criterion(options, report, folder)
        metadata = _run_trials(methods, options, criterion, folder, run)
        chosen = {
            name: result["trials"][result["chosen"]]["values"]
            for name, result in metadata["methods"].items()
        }
    lines = {line: line for line in plan.lines.values()}
    for name, values in chosen.items():
        lines |= {line: _with_values(line, values) for line in methods[name].lines}
    keys = sorted({f"algo.{key}" for values in chosen.values() for key in values})
    return TuningResult(lines, chosen, metadata | {"keys": keys})


def _group_by_method(plan: Plan) -> dict[str, _TunedMethod]:
    """Group a sweep's lines by method and problem, under the names that tuned.yaml uses."""
    groups: dict[tuple[str, tuple[str, ...], str], _TunedMethod] = {}
    for name, spec in plan.jobs.items():
        with contextlib.suppress(InputError):  # the job itself will be skipped, or fail
            job = validate_config(spec.config, in_sweep=True)
            file = _algo_file(spec) or job.method.label
            algo_overrides = tuple(
                override
                for override in spec.overrides
                if override_key(override).startswith(("algo.", "fused"))
            )
            method = groups.setdefault(
                (file, algo_overrides, job.problem), _TunedMethod(spec, job.problem)
            )
            method.lines.append(plan.lines[name])
    methods = {}
    has_several_problems = len({problem for _, _, problem in groups}) > 1
    for (file, algo_overrides, problem), method in groups.items():
        variants = [overrides for other_file, overrides, _ in groups if other_file == file]
        swept = [
            override
            for override in algo_overrides
            if any(override not in variant for variant in variants)
        ]
        label = " ".join([file, *(override.removeprefix("algo.") for override in swept)])
        methods[f"{label} on {problem}" if has_several_problems else label] = method
    return methods


def _algo_file(spec: JobSpec) -> str | None:
    return dict(override.partition("=")[::2] for override in spec.overrides).get("algo")


def _choose_criterion(options: TuneOptions, report: ReportOptions, folder: Path) -> dict[str, Any]:
    """Return the cost and the metric that score the trials.

    They are the report's, unless earlier trials have saved their own. Changing a `report.*` key
    therefore reruns no job.
    """
    criterion = {"cost": report.cost, "metric": report.metric, "maximise": report.maximise}
    with contextlib.suppress(OSError, ValueError, TypeError):
        criterion |= json.loads((folder / SUBFOLDER / CRITERION).read_bytes())
    if options.metric:
        criterion |= {"metric": options.metric, "maximise": report.maximise}
    if options.cost:
        criterion["cost"] = options.cost
    return criterion


def _run_trials(
    methods: Mapping[str, _TunedMethod],
    options: TuneOptions,
    criterion: Mapping[str, Any],
    folder: Path,
    run: RunTrials,
) -> dict[str, Any]:
    from palmrun.report.comparison.pairing import has_failed
    from palmrun.report.comparison.race import Metric
    from palmrun.report.comparison.tuning import score_trials
    from palmrun.report.sweep import Sweep

    seeds = _choose_unused_seeds(methods, options.seeds)
    trial_lines = {}
    for name, method in methods.items():
        method.trials = _draw_trials(method.spec, options)
        if len(method.trials) > 1:
            trial_lines[name] = [
                _build_trial_lines(method, values, seeds) for values in method.trials
            ]
    untuned = [name for name in methods if name not in trial_lines]
    metadata = {"trials": options.trials, "seeds": seeds, **criterion, "untuned": untuned}
    lines = [line for trials in trial_lines.values() for trial in trials for line in trial]
    if not lines:
        return metadata | {"methods": {}}
    names = run(lines)
    jobs = {job.name: job for job in Sweep.read(folder / SUBFOLDER).jobs}
    _require_recorded(criterion, [job for job in jobs.values() if job.is_done])
    ResultFolder(folder / SUBFOLDER).replace(CRITERION, json.dumps(criterion).encode())
    metric = Metric.named(criterion["metric"], criterion["maximise"])
    results = {}
    for name, method_lines in trial_lines.items():
        trials = [[jobs[names[line]] for line in trial] for trial in method_lines]
        _require_successful_trial(name, trials)
        scores, cost = score_trials(trials, metric, criterion["cost"])
        rows = [
            {"values": values, "score": score, "failed": sum(map(has_failed, trial))}
            for values, score, trial in zip(methods[name].trials, scores, trials, strict=True)
        ]
        results[name] = {"trials": rows, "chosen": scores.index(max(scores)), "cost": cost}
    return metadata | {"methods": results}


def _require_successful_trial(name: str, trials: list[list["Job"]]) -> None:
    """Refuse a search space in which every trial fails, although the default values work."""
    default_jobs, *other_trials = trials
    other_jobs = [job for trial in other_trials for job in trial]
    if any(job.is_done for job in default_jobs) and not any(job.is_done for job in other_jobs):
        cause = next((job["error"] for job in other_jobs if job["error"]), "")
        raise InputError(f"Every trial of {name} failed, except with its default values. {cause}")


def _require_recorded(criterion: Mapping[str, Any], jobs: list["Job"]) -> None:
    """Refuse a mistyped cost or metric, which would otherwise silently fall back to another."""
    from palmrun.core.meter import COUNTS

    if not jobs:
        return
    known = {
        "cost": ["seconds", "iterations", *COUNTS],
        "metric": ["objective", *dict.fromkeys(name for job in jobs for name in job["metrics"])],
    }
    for key, names in known.items():
        name = criterion[key]
        is_recorded = (name in job.columns(name) or name in (job.record or ()) for job in jobs)
        if name not in names and not any(is_recorded):
            raise InputError(
                f"No trial recorded {name}, so it cannot be the {key} to tune by. Set report.{key} "
                f"or tune.{key} to one of {', '.join(names)}. The trials need not run again."
            )


def _choose_unused_seeds(methods: Mapping[str, _TunedMethod], count: int) -> list[int]:
    used = {str(method.spec.config.get(key)) for method in methods.values() for key in PER_RUN_KEYS}
    for line in (line for method in methods.values() for line in method.lines):
        used |= {
            override.partition("=")[2]
            for override in line
            if override_key(override) in PER_RUN_KEYS
        }
    free = (seed for seed in itertools.count(FIRST_SEED) if str(seed) not in used)
    return list(itertools.islice(free, count))


def _draw_trials(spec: JobSpec, options: TuneOptions) -> list[dict[str, Any]]:
    """Return the values of each trial. A key that the command line sets is not tuned."""
    method = validate_config(spec.config, in_sweep=True).method
    names = [_algo_file(spec) or method.label, method.label, method.name]
    base = None if method.is_user_defined else method.name
    values = method.options.keywords()
    space = search_spaces.load_space(names, base, spec.module_folders, values)
    fixed = {override_key(axis) for axis in spec.overrides}
    space = {key: axis for key, axis in space.items() if f"algo.{key}" not in fixed}
    if not space:
        return []
    return list(search_spaces.draw_trial_values(space, values, options.trials, options.seed))


def _build_trial_lines(
    method: _TunedMethod, values: Mapping[str, Any], seeds: list[int]
) -> list[Line]:
    """Return a trial's jobs: each of the method's settings of the problem, on each tuning seed."""
    settings = dict.fromkeys(
        tuple(override for override in line if override_key(override) not in PER_RUN_KEYS)
        for line in method.lines
    )
    return [
        _with_values((*setting, f"seed={seed}", "data_seed=null", "figures=false"), values)
        for setting in settings
        for seed in seeds
    ]


def _with_values(line: Line, values: Mapping[str, Any]) -> Line:
    encoded = {key: json.dumps(value, ensure_ascii=False) for key, value in values.items()}
    return (*line, *(f"++algo.{key}={text}" for key, text in encoded.items()))


def _read_chosen(file: Path, methods: Mapping[str, _TunedMethod]) -> dict[str, dict[str, Any]]:
    if not file.is_file():
        raise InputError(f"tune.chosen={file} is not a file.")
    chosen = config_files.read_yaml(file)
    if not isinstance(chosen, dict) or not all(isinstance(v, dict) for v in chosen.values()):
        raise InputError(f"'{file}' must give each method's keys and values, as tuned.yaml does.")
    matched = {}
    for name, method in methods.items():
        # The file may be from a sweep of more problems, or of fewer.
        label = name.removesuffix(f" on {method.problem}")
        for key in (label, f"{label} on {method.problem}"):
            if key in chosen:
                matched[name] = chosen[key]
    if chosen and not matched:
        raise InputError(f"'{file}' names none of this sweep's methods: {', '.join(methods)}.")
    return matched
