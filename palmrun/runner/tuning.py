"""Equal tuning: the same number of trials for every method, on seeds of their own."""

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
from palmrun.runner.config import check
from palmrun.runner.plan import Line, Plan
from palmrun.runner.spec import JobSpec, key_of
from palmrun.runner.store import ResultFolder
from palmrun.settings import Settings, parse, unknown

if TYPE_CHECKING:
    from palmrun.report.sweep import Job

SUBFOLDER = "tuning"
CRITERION = "criterion.json"
FIRST_SEED = 1_000_000
PER_RUN = ("seed", "data_seed", "figures")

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


def tune_options(given: Mapping[str, Any]) -> TuneOptions:
    """Return the checked `tune.*` keys."""
    usual = defaults.read("config")["tune"]
    for name in given.keys() - usual.keys():
        raise unknown("key", f"tune.{name}", (f"tune.{key}" for key in usual))
    options = parse(TuneOptions, usual | dict(given), "tune.")
    if options.trials and options.chosen:
        raise InputError("Give tune.trials or tune.chosen, and not both.")
    return options


@dataclass
class _Method:
    """One method on one problem, which gets one setting."""

    spec: JobSpec
    problem: str
    lines: list[Line] = field(default_factory=list)
    trials: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Tuned:
    lines: dict[Line, Line]
    """Each line of the sweep, with its method's chosen values."""

    chosen: dict[str, dict[str, Any]]

    about: dict[str, Any]
    """For the report: the trials and their scores, or the values' file, and the tuned keys."""

    def as_yaml(self) -> bytes:
        heading = (
            "# The values that tuning chose. tune.chosen=tuned.yaml uses them without trials.\n"
        )
        return (heading + yaml.safe_dump(self.chosen, sort_keys=False, allow_unicode=True)).encode()


def tune(
    plan: Plan, options: TuneOptions, report: ReportOptions, folder: Path, run: RunTrials
) -> Tuned:
    """Choose each method's values, by trials or from the file `tune.chosen`."""
    methods = _methods_of(plan)
    if options.chosen:
        chosen = _read_chosen(user_path(options.chosen), methods)
        untuned = [name for name in methods if name not in chosen]
        about: dict[str, Any] = {"file": options.chosen, "untuned": untuned}
    else:
        about = _run_trials(methods, options, _criterion(options, report, folder), folder, run)
        chosen = {k: own["trials"][own["chosen"]]["values"] for k, own in about["methods"].items()}
    lines = {line: line for line in plan.lines.values()}
    for name, values in chosen.items():
        lines |= {line: _with_values(line, values) for line in methods[name].lines}
    keys = sorted({f"algo.{key}" for values in chosen.values() for key in values})
    return Tuned(lines, chosen, about | {"keys": keys})


def _methods_of(plan: Plan) -> dict[str, _Method]:
    """Group a sweep's lines by method and problem, under the names that tuned.yaml uses."""
    groups: dict[tuple[str, tuple[str, ...], str], _Method] = {}
    for name, spec in plan.jobs.items():
        with contextlib.suppress(InputError):  # the job itself will be skipped, or fail
            job = check(spec.config, in_sweep=True)
            file = _algo_file(spec) or job.method.label
            own = tuple(
                each for each in spec.overrides if key_of(each).startswith(("algo.", "fused"))
            )
            method = groups.setdefault((file, own, job.problem), _Method(spec, job.problem))
            method.lines.append(plan.lines[name])
    methods = {}
    for (file, own, problem), method in groups.items():
        swept = [each for each in own if any(k[0] == file and each not in k[1] for k in groups)]
        has_problems = len({key[2] for key in groups}) > 1
        label = " ".join([file, *(each.removeprefix("algo.") for each in swept)])
        methods[f"{label} on {problem}" if has_problems else label] = method
    return methods


def _algo_file(spec: JobSpec) -> str | None:
    return dict(each.partition("=")[::2] for each in spec.overrides).get("algo")


def _criterion(options: TuneOptions, report: ReportOptions, folder: Path) -> dict[str, Any]:
    """Return what the trials are scored by. It is the report's, unless they have run before.

    Changing a `report.*` key then runs no job again.
    """
    criterion = {"cost": report.cost, "metric": report.metric, "maximise": report.maximise}
    with contextlib.suppress(OSError, ValueError, TypeError):
        criterion |= json.loads((folder / SUBFOLDER / CRITERION).read_bytes())
    if options.metric:
        criterion |= {"metric": options.metric, "maximise": report.maximise}
    return criterion | ({"cost": options.cost} if options.cost else {})


def _run_trials(
    methods: Mapping[str, _Method],
    options: TuneOptions,
    criterion: Mapping[str, Any],
    folder: Path,
    run: RunTrials,
) -> dict[str, Any]:
    from palmrun.report.comparison.pairing import has_failed
    from palmrun.report.comparison.race import Metric
    from palmrun.report.comparison.tuning import trial_scores
    from palmrun.report.sweep import Sweep

    seeds = _unused_seeds(methods, options.seeds)
    trial_lines = {}
    for name, method in methods.items():
        method.trials = _trials_of(method.spec, options)
        if len(method.trials) > 1:
            trial_lines[name] = [_lines_of(method, values, seeds) for values in method.trials]
    untuned = [name for name in methods if name not in trial_lines]
    about = {"trials": options.trials, "seeds": seeds, **criterion, "untuned": untuned}
    lines = [line for own in trial_lines.values() for trial in own for line in trial]
    if not lines:
        return about | {"methods": {}}
    names = run(lines)
    jobs = {job.name: job for job in Sweep.read(folder / SUBFOLDER).jobs}
    _require_recorded(criterion, [job for job in jobs.values() if job.is_done])
    ResultFolder(folder / SUBFOLDER).replace(CRITERION, json.dumps(criterion).encode())
    metric = Metric.named(criterion["metric"], criterion["maximise"])
    results = {}
    for name, own in trial_lines.items():
        trials = [[jobs[names[line]] for line in trial] for trial in own]
        if not any(job.is_done for trial in trials[1:] for job in trial):
            cause = next(
                (job["error"] for trial in trials[1:] for job in trial if job["error"]), ""
            )
            if any(job.is_done for job in trials[0]):
                raise InputError(f"Every trial of {name} failed, but for its default. {cause}")
        scores, cost = trial_scores(trials, metric, criterion["cost"])
        rows = [
            {"values": values, "score": score, "failed": sum(map(has_failed, trial))}
            for values, score, trial in zip(methods[name].trials, scores, trials, strict=True)
        ]
        results[name] = {"trials": rows, "chosen": scores.index(max(scores)), "cost": cost}
    return about | {"methods": results}


def _require_recorded(criterion: Mapping[str, Any], jobs: list["Job"]) -> None:
    """Refuse a mistyped cost or metric, which would otherwise choose by something else."""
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


def _unused_seeds(methods: Mapping[str, _Method], count: int) -> list[int]:
    used = {str(method.spec.config.get(key)) for method in methods.values() for key in PER_RUN}
    for line in (line for method in methods.values() for line in method.lines):
        used |= {each.partition("=")[2] for each in line if key_of(each) in PER_RUN}
    free = (seed for seed in itertools.count(FIRST_SEED) if str(seed) not in used)
    return list(itertools.islice(free, count))


def _trials_of(spec: JobSpec, options: TuneOptions) -> list[dict[str, Any]]:
    """Return the values of each trial. A key that the command line sets is not tuned."""
    method = check(spec.config, in_sweep=True).method
    names = [_algo_file(spec) or method.label, method.label, method.name]
    base = None if method.is_users_own else method.name
    values = method.options.keywords()
    space = search_spaces.space_of(names, base, spec.module_folders, values)
    fixed = {key_of(each) for each in spec.overrides}
    space = {key: each for key, each in space.items() if f"algo.{key}" not in fixed}
    if not space:
        return []
    return list(search_spaces.trial_values(space, values, options.trials, options.seed))


def _lines_of(method: _Method, values: Mapping[str, Any], seeds: list[int]) -> list[Line]:
    """Return a trial's jobs: each of the method's settings of the problem, on each tuning seed."""
    settings = dict.fromkeys(
        tuple(each for each in line if key_of(each) not in PER_RUN) for line in method.lines
    )
    return [
        _with_values((*setting, f"seed={seed}", "data_seed=null", "figures=false"), values)
        for setting in settings
        for seed in seeds
    ]


def _with_values(line: Line, values: Mapping[str, Any]) -> Line:
    written = {key: json.dumps(value, ensure_ascii=False) for key, value in values.items()}
    return (*line, *(f"++algo.{key}={text}" for key, text in written.items()))


def _read_chosen(file: Path, methods: Mapping[str, _Method]) -> dict[str, dict[str, Any]]:
    if not file.is_file():
        raise InputError(f"tune.chosen={file} is not a file.")
    chosen = config_files.read(file)
    if not isinstance(chosen, dict) or not all(isinstance(v, dict) for v in chosen.values()):
        raise InputError(f"'{file}' must give each method's keys and values, as tuned.yaml does.")
    found = {}
    for name, method in methods.items():
        # The file may be from a sweep of more problems, or of fewer.
        label = name.removesuffix(f" on {method.problem}")
        for key in (label, f"{label} on {method.problem}"):
            if key in chosen:
                found[name] = chosen[key]
    if chosen and not found:
        raise InputError(f"'{file}' names none of this sweep's methods: {', '.join(methods)}.")
    return found
