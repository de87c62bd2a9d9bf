"""The specification of a job. It imports no NumPy, so a launcher's own processes stay small."""

import os
from dataclasses import dataclass, field
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmrun.runner.inheritance import drop_inherited_values
from palmrun.warning_codes import Code, CodedWarning, codes_of

SWEEP_GROUPS = ("report", "tune")  # groups of keys that no job sees


@dataclass(frozen=True)
class JobSpec:
    """What is to be run, as plain values that can pass between processes."""

    config: dict[str, Any]
    overrides: list[str]

    module_folders: list[str]
    """The folders that are searched for a user's modules, relative to the working folder."""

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
    def user_modules(self) -> list[str]:
        """The modules of the user's own problem and algorithm."""
        groups = (self.config.get(group) for group in ("problem", "algo"))
        builds = (section.get("build") for section in groups if isinstance(section, dict))
        return [str(build).partition(":")[0] for build in builds if build]


def build_spec(config: DictConfig, hydra: Any) -> JobSpec:
    """Return the job that a composed config describes."""
    folders = [
        relative_path(source.path, hydra.runtime.cwd)
        for source in hydra.runtime.config_sources
        if source.schema == "file"
    ]
    overrides = [
        text.lstrip("+") for text in to_container(hydra.overrides.task) if is_job_override(text)
    ]
    job_keys = [str(key) for key in config if key not in ("hydra", *SWEEP_GROUPS)]
    job_config = OmegaConf.masked_copy(config, job_keys)
    error = None
    try:
        values = to_container(job_config, resolve=True)
    except OmegaConfBaseException as failure:
        values = to_container(job_config)
        error = f"{failure.full_key}: {str(failure).splitlines()[0]}"
    drop_inherited_values(values, hydra, {*map(override_key, overrides)})
    return JobSpec(values, overrides, [*folders, "."], error=error, in_sweep="num" in hydra.job)


def relative_path(path: str, start: str) -> str:
    """Return the path relative to `start`, or unchanged if that is impossible."""
    try:
        return os.path.relpath(path, start)
    except ValueError:  # on Windows, it is on another drive
        return path


def to_container(node: Any, *, resolve: bool = False) -> Any:
    """Return a config as dictionaries and lists."""
    return OmegaConf.to_container(node, resolve=resolve)


def override_key(override: str) -> str:
    """Return the key that an override sets."""
    return override.partition("=")[0].lstrip("+~")


def is_job_override(override: str) -> bool:
    """Whether an override applies to the jobs, and not to the sweep as a whole."""
    return override_key(override).partition(".")[0] not in SWEEP_GROUPS


def identity_fields(config: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of result.json that say what was run."""
    groups = {group: config.get(group) for group in ("problem", "algo", "dataset")}
    names = {
        key: section.get("name") if isinstance(section, dict) else section
        for key, section in groups.items()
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
        **identity_fields(spec.config),
    }
