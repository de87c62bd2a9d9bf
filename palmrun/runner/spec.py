"""What a job is asked to do. This imports no NumPy, so a launcher's own processes stay small."""

import itertools
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmrun import defaults
from palmrun.tasks.registry import ALGORITHMS, dotted, is_reserved
from palmrun.warning_codes import Code, CodedWarning, codes_of

GROUPS = ("problem", "algo", "stop")
OF_THE_SWEEP = ("report", "tune")  # groups of keys that no job sees


@dataclass(frozen=True)
class JobSpec:
    """What is to be run, as plain values that can pass between processes."""

    config: dict[str, Any]
    overrides: list[str]

    module_folders: list[str]
    """Where a user's own module is looked for, from the working folder."""

    fingerprint: str | None = None
    """Set for the job of a sweep."""

    error: str | None = None
    """Why the config could not be resolved."""

    in_sweep: bool = False

    notes: list[str] = field(default_factory=list)
    """A message for each key of its sweep that this job ignores."""

    # The parts of the fingerprint: the config, the files that it names, and the numerical code.
    settings_hash: str | None = None
    input_hashes: list[str | None] = field(default_factory=list)
    code_hash: str | None = None

    @property
    def warnings(self) -> list[str]:
        """The `notes` with their code, which is lost when the spec is sent to a worker."""
        return [CodedWarning(Code.IGNORED_KEY, note) for note in self.notes]

    @property
    def time_limit(self) -> float | None:
        """The key `limits.seconds`, if it is valid. The job itself refuses a value that is not."""
        limits = self.config.get("limits")
        seconds = limits.get("seconds") if isinstance(limits, dict) else None
        return seconds if type(seconds) in (int, float) and seconds > 0 else None  # type: ignore[operator]

    @property
    def own_modules(self) -> list[str]:
        """The modules of the user's own problem and algorithm."""
        groups = (self.config.get(group) for group in ("problem", "algo"))
        builds = (each.get("build") for each in groups if isinstance(each, dict))
        return [str(build).partition(":")[0] for build in builds if build]


def spec_of(config: DictConfig, hydra: Any) -> JobSpec:
    """Return the job that a composed config describes."""
    sources, error = hydra.runtime.config_sources, None
    folders = [relative(each.path, hydra.runtime.cwd) for each in sources if each.schema == "file"]
    overrides = [each.lstrip("+") for each in plain(hydra.overrides.task) if is_for_jobs(each)]
    kept = [str(key) for key in config if key not in ("hydra", *OF_THE_SWEEP)]
    own = OmegaConf.masked_copy(config, kept)
    try:
        values = plain(own, resolve=True)
    except OmegaConfBaseException as failure:
        values = plain(own)
        error = f"{failure.full_key}: {str(failure).splitlines()[0]}"
    if all(isinstance(values.get(group), dict) for group in GROUPS):
        _drop_inherited(values, hydra, {*map(key_of, overrides)})
    return JobSpec(values, overrides, [*folders, "."], error=error, in_sweep="num" in hydra.job)


def relative(path: str, start: str) -> str:
    """Return a path from `start`, if there is one."""
    try:
        return os.path.relpath(path, start)
    except ValueError:  # on Windows, it is on another drive
        return path


def _drop_inherited(config: dict[str, Any], hydra: Any, given: set[str]) -> None:
    """Leave out the values that palmrun's files gave, where they may not be this pair's defaults.

    Hydra goes by the names of files. A user's file that only gives a built-in problem or algorithm
    other values has another name, so it would miss their tuned values and their budgets.
    """
    files = str(hydra.runtime.choices.get("problem")), str(hydra.runtime.choices.get("algo"))
    algo = config["algo"]
    algo.setdefault("name", files[1])
    folders = [each.path for each in hydra.runtime.config_sources if each.schema == "file"]
    lineage = _lineage(files[1], folders)
    parents = [name for name in lineage[1:] if name in ALGORITHMS]
    if parents and "build" not in algo and not is_reserved(str(algo["name"])):
        algo.setdefault("base", parents[0])  # a built-in algorithm under a name of the user's
    base = algo["name"] if "build" in algo else algo.get("base", algo["name"])
    names = str(config["problem"].get("name")), str(base)
    if names == files:
        return
    for name in (hydra.job.config_name, f"problem/{files[0]}"):
        given |= {key for own in _users_files(name, folders) for key in dotted(own)}
    for name in lineage:
        for own in _users_files(f"algo/{name}", folders):
            given |= {*dotted(own), *dotted({"algo": own})}
    inherited = (
        defaults.of(*files),
        defaults.of(names[0], "") | {"algo": defaults.read(f"algo/{names[1]}")},
    )
    for group, usual in itertools.product(GROUPS, inherited):
        for key in usual[group].keys() & config[group].keys() - {"name"}:
            if config[group][key] == usual[group][key] and f"{group}.{key}" not in given:
                del config[group][key]


def _users_files(name: str, folders: list[str]) -> list[dict[str, Any]]:
    """Return the content of each of the user's config files that has this name."""
    paths = (Path(folder, f"{name.removesuffix('.yaml')}.yaml") for folder in folders)
    return [plain(OmegaConf.load(path)) for path in paths if path.is_file()]


def _lineage(algo: str, folders: list[str]) -> list[str]:
    """Return an algorithm's file, and those that it inherits from through its `defaults`."""
    names = [algo]
    for name in names:
        files = [] if is_reserved(name) else _users_files(f"algo/{name}", folders)
        for entry in (entry for own in files for entry in own.get("defaults") or ()):
            written = next(iter(entry.values())) if isinstance(entry, dict) else entry
            parent = str(written).partition("@")[0].rpartition("/")[2].removesuffix(".yaml")
            if parent not in names:
                names.append(parent)
    return names


def plain(node: Any, *, resolve: bool = False) -> Any:
    """Return a config as dictionaries and lists."""
    return OmegaConf.to_container(node, resolve=resolve)


def key_of(override: str) -> str:
    """Return the key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def is_for_jobs(override: str) -> bool:
    """Whether an override is not one of the sweep's own."""
    return key_of(override).partition(".")[0] not in OF_THE_SWEEP


def identity(config: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of result.json that say what was run."""
    groups = {group: config.get(group) for group in ("problem", "algo", "dataset")}
    names = {
        key: each.get("name") if isinstance(each, dict) else each for key, each in groups.items()
    }
    return names | {"seed": config.get("seed"), "config": config}


def blank_record(spec: JobSpec) -> dict[str, Any]:
    """Return result.json's fields in their order, so that a failed job has them all too."""
    return {
        **dict.fromkeys(("problem", "algo", "dataset", "seed", "status")),
        **dict.fromkeys(("iterations", "objective", "stationarity", "seconds", "solver_seconds")),
        "metrics": {},
        "convergence": None,
        "warnings": spec.warnings,
        "warning_codes": codes_of(spec.warnings),
        "error": None,
        "subject": None,
        "outcome": None,
        "headline": None,
        "details": [],
        "guidance": None,
        "overrides": spec.overrides,
        "module_folders": spec.module_folders,
        "fingerprint": spec.fingerprint,
        "settings_hash": spec.settings_hash,
        "dependencies": {},
        "provenance": None,
        **identity(spec.config),
    }
