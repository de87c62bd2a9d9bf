"""Validates a job's composed config. Keys are checked here, since Hydra accepts any `+key`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

from pydantic import Field

from palmrun import defaults
from palmrun.core.stop import Stop
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.errors import InputError
from palmrun.limits import Limits
from palmrun.runner.spec import SWEEP_GROUPS
from palmrun.settings import Settings, parse_settings, unknown_name_error
from palmrun.tasks.building import task_class
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.method import Method
from palmrun.tasks.registry import PROBLEMS, algorithms_of, dotted_keys, known_keys, problem_key
from palmrun.warning_codes import Code, CodedWarning

GENERATED = ("generated", "synthetic")
SECTIONS = ("problem", "algo", "dataset", "stop", "limits", "output", "dask", "generated")


class GeneralKeys(Settings):
    seed: int = Field(ge=0)
    data_seed: int | None = Field(ge=0)
    fused: bool
    figures: bool
    theory: bool | None
    merit: str | list[str]


class StopKeys(Settings):
    """The types of `Stop`, which checks the ranges itself."""

    max_iter: int
    tol: float
    max_seconds: float | None
    target: float | None
    max_gradients: int | None
    record_stationarity: bool
    min_gradients: int | None


class OutputKeys(Settings):
    dtype: Literal["float32"] | None = None


class DaskKeys(Settings):
    scheduler: str | None = None


@dataclass(frozen=True)
class JobConfig:
    """One run's validated config."""

    problem: str
    """The problem's name in records, tables and figures."""

    problem_key: str
    """Its name in the registry and in `conf/`."""

    keys: ProblemKeys
    method: Method
    dataset: Dataset
    stop: Stop
    limits: Limits
    output: OutputKeys
    dask: DaskKeys
    general: GeneralKeys
    warnings: tuple[str, ...]

    def as_config(self) -> dict[str, Any]:
        """Return every key with its value."""
        origin: dict[str, Any] = {}
        if self.method.variant:
            origin["base"] = self.method.name
        elif self.method.is_user_defined:
            origin["build"] = self.method.build
        return dict(self.general) | {
            "problem": {"name": self.problem} | dict(self.keys),
            "algo": {"name": self.method.label, **origin, **self.method.options.keywords()},
            "dataset": dict(self.dataset),
            "stop": asdict(self.stop),
            "limits": dict(self.limits),
            "output": dict(self.output),
            "dask": dict(self.dask),
        }


def validate_config(config: Mapping[str, Any], *, in_sweep: bool = False) -> JobConfig:
    """Validate every key and value, and fill in the defaults of missing keys.

    A sweep over algorithms may set a key that only some of them have; the others ignore it.
    """
    general = {key: value for key, value in config.items() if key not in SWEEP_GROUPS}
    problem, algo, dataset, stop, limits, output, dask, generated = (
        _pop_section(general, name) for name in SECTIONS
    )
    name = problem_key(problem)
    label = str(problem.pop("name", None))
    if name not in PROBLEMS and "build" not in problem:
        raise unknown_name_error("problem", name, PROBLEMS)
    identifying = {k: v for k, v in algo.items() if k in ("name", "base", "build", "needs")}
    method = Method.for_problem(name, identifying)
    algo_name = "" if method.is_user_defined else method.name  # it may have a built-in's name

    # The signature of a user's function determines the keys of its group.
    unchecked_groups = []
    if name not in PROBLEMS:
        unchecked_groups.append("problem.")
    if "build" in algo:
        unchecked_groups.append("algo.")
    keys = [key for key in dotted_keys(config) if not key.startswith(tuple(unchecked_groups))]
    ignored = _check_keys(keys, name, algo_name, in_sweep=in_sweep)
    for key in ignored:
        del algo[key.removeprefix("algo.")]

    default_config = defaults.compose_config(name, algo_name)
    task = task_class(name)
    if dataset.get("name") in GENERATED and not dataset.get("path"):
        sizes = default_config["generated"] | generated if dataset["name"] == "generated" else {}
        sizes = defaults.read(f"dataset/{dataset['name']}") | sizes
        if dataset.get("condition") is not None and "condition" not in sizes:
            raise InputError(f"dataset.condition does not apply to problem={name}. Leave it out.")
        dataset = sizes | {key: value for key, value in dataset.items() if value is not None}
    data = _resolve_dataset(parse_settings(Dataset, dataset, "dataset."), name, task.reading_keys)
    del default_config["problem"]["name"]
    general_defaults = {key: default_config[key] for key in GeneralKeys.model_fields}
    common = parse_settings(GeneralKeys, general_defaults | general)
    output_keys = parse_settings(OutputKeys, output, "output.")
    if output_keys.dtype and not task.writes_images:
        raise InputError(f"output.dtype applies to images, not to problem={name}. Leave it out.")
    dask_keys = parse_settings(DaskKeys, dask, "dask.")
    if (data.stream or dask_keys.scheduler) and not task.can_stream:
        key = "dataset.stream" if data.stream else "dask.scheduler"
        raise InputError(
            f"{key} applies to nmf and sparse_nmf, not to problem={name}. Leave it out."
        )
    return JobConfig(
        label,
        name,
        parse_settings(task.settings, default_config["problem"] | problem, "problem.").for_dataset(
            data
        ),
        Method.for_problem(name, algo, common.seed, common.fused),
        data,
        Stop(**dict(parse_settings(StopKeys, default_config["stop"] | stop, "stop."))),
        parse_settings(Limits, default_config["limits"] | limits, "limits."),
        output_keys,
        dask_keys,
        common,
        tuple(ignored.values()),
    )


def _check_keys(keys: list[str], problem: str, algo: str, *, in_sweep: bool) -> dict[str, str]:
    """Refuse unknown keys. In a sweep, return a warning for each key of another algorithm."""
    known = [*known_keys(problem, algo), "dataset.name", "algo.base"]
    ignored: dict[str, str] = {}
    for key in keys:
        if key in known:
            continue
        owners = [other for other in algorithms_of(problem) if key in known_keys(problem, other)]
        if not owners:
            raise unknown_name_error("key", key, known)
        message = f"{key} applies to {', '.join(owners)}, not to algo={algo}"
        if not in_sweep:
            raise InputError(f"{message}. Leave it out.")
        ignored[key] = CodedWarning(Code.IGNORED_KEY, f"{message}, and was ignored")
    return ignored


def _pop_section(config: dict[str, Any], name: str) -> dict[str, Any]:
    section = config.pop(name, {})
    if not isinstance(section, dict):
        raise InputError(f"'{name}' is a group of keys. Set one of them, as in {name}.KEY=VALUE.")
    return dict(section)


def _resolve_dataset(dataset: Dataset, problem: str, reading_keys: tuple[str, ...]) -> Dataset:
    """Refuse `dataset.*` keys that do not apply, and fill in `name` and `degrade`."""
    is_file = dataset.path is not None
    if not dataset.path and (is_file or dataset.name == "file"):
        raise InputError("dataset=file needs a file. Give it as dataset.path=FILE.")
    for key in ("rows", "columns", "noise", "observed", "condition"):
        if getattr(dataset, key) is not None and (is_file or dataset.name not in GENERATED):
            raise InputError(f"dataset.{key} applies only to dataset={' and '.join(GENERATED)}.")
    for key in MEASUREMENT_KEYS:
        if getattr(dataset, key) not in (None, ()) and key not in reading_keys:
            raise InputError(f"dataset.{key} does not apply to problem={problem}. Leave it out.")
    degrade = not is_file if dataset.degrade is None else dataset.degrade
    name = "file" if is_file else dataset.name
    return dataset.model_copy(update={"name": name, "degrade": degrade})
