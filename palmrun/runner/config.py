"""From a composed config to a checked job. Keys are checked here, since Hydra lets `+key` pass."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from pydantic import Field

from palmrun import defaults
from palmrun.core.stop import Stop
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.errors import InputError
from palmrun.limits import Limits
from palmrun.runner.spec import OF_THE_SWEEP
from palmrun.settings import Settings, parse, unknown
from palmrun.tasks.building import task_class
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.method import Method
from palmrun.tasks.registry import PROBLEMS, algorithms_of, dotted, known_keys
from palmrun.warning_codes import Code, CodedWarning

GENERATED = ("generated", "synthetic")
SECTIONS = ("problem", "algo", "dataset", "stop", "limits", "generated")


class General(Settings):
    seed: int = Field(ge=0)
    data_seed: int | None = Field(ge=0)
    fused: bool
    figures: bool
    theory: bool | None
    merit: str


class Budgets(Settings):
    """The types of `Stop`, which checks the ranges itself."""

    max_iter: int
    tol: float
    max_seconds: float | None
    target: float | None
    max_gradients: int | None
    record_stationarity: bool


@dataclass(frozen=True)
class JobConfig:
    """One run's checked config."""

    problem: str
    keys: ProblemKeys
    method: Method
    dataset: Dataset
    stop: Stop
    limits: Limits
    general: General
    warnings: tuple[str, ...]

    def as_config(self) -> dict[str, Any]:
        """Return every key with its value."""
        own = {"build": self.method.build} if self.method.is_users_own else {}
        if self.method.variant:
            own = {"base": self.method.name}
        return dict(self.general) | {
            "problem": {"name": self.problem} | dict(self.keys),
            "algo": {"name": self.method.label, **own, **self.method.options.keywords()},
            "dataset": dict(self.dataset),
            "stop": asdict(self.stop),
            "limits": dict(self.limits),
        }


def check(config: Mapping[str, Any], *, in_sweep: bool = False) -> JobConfig:
    """Check every key and value. Those that the config lacks take their defaults.

    A sweep over algorithms may set a key that only some of them have; the others ignore it.
    """
    general = {key: value for key, value in config.items() if key not in OF_THE_SWEEP}
    problem, algo, dataset, stop, limits, generated = (_section(general, name) for name in SECTIONS)
    name = str(problem.pop("name", None))
    if name not in PROBLEMS and "build" not in problem:
        raise unknown("problem", name, PROBLEMS)
    identifying = {k: v for k, v in algo.items() if k in ("name", "base", "build", "needs")}
    method = Method.on(name, identifying)
    algo_name = "" if method.is_users_own else method.name  # theirs may have a built-in's name

    # The signature of a user's function settles the keys of its group.
    free = ("problem.",) * (name not in PROBLEMS) + ("algo.",) * ("build" in algo)
    known, warnings = [*known_keys(name, algo_name), "dataset.name", "algo.base"], []
    for key in [key for key in dotted(config) if key not in known and not key.startswith(free)]:
        owners = [other for other in algorithms_of(name) if key in known_keys(name, other)]
        if not owners:
            raise unknown("key", key, known)
        complaint = f"{key} applies to {', '.join(owners)}, not to algo={algo_name}"
        if not in_sweep:
            raise InputError(f"{complaint}. Leave it out.")
        warnings.append(CodedWarning(Code.IGNORED_KEY, f"{complaint}, and was ignored"))
        del algo[key.removeprefix("algo.")]

    usual, task = defaults.of(name, algo_name), task_class(name)
    if dataset.get("name") in GENERATED and not dataset.get("path"):
        sizes = usual["generated"] | generated if dataset["name"] == "generated" else {}
        sizes = defaults.read(f"dataset/{dataset['name']}") | sizes
        dataset = sizes | {key: value for key, value in dataset.items() if value is not None}
    data = _settled(parse(Dataset, dataset, "dataset."), name, task.reading_keys)
    del usual["problem"]["name"]
    common = parse(General, {key: usual[key] for key in General.model_fields} | general)
    return JobConfig(
        name,
        parse(task.settings, usual["problem"] | problem, "problem.").for_dataset(data),
        Method.on(name, algo, common.seed, common.fused),
        data,
        Stop(**dict(parse(Budgets, usual["stop"] | stop, "stop."))),
        parse(Limits, usual["limits"] | limits, "limits."),
        common,
        tuple(warnings),
    )


def _section(config: dict[str, Any], name: str) -> dict[str, Any]:
    section = config.pop(name, {})
    if not isinstance(section, dict):
        raise InputError(f"'{name}' is a group of keys. Set one of them, as in {name}.KEY=VALUE.")
    return dict(section)


def _settled(dataset: Dataset, problem: str, reading_keys: tuple[str, ...]) -> Dataset:
    is_file = dataset.path is not None
    if not dataset.path and (is_file or dataset.name == "file"):
        raise InputError("dataset=file needs a file. Give it as dataset.path=FILE.")
    for key in ("rows", "columns", "noise", "observed"):
        if getattr(dataset, key) is not None and (is_file or dataset.name not in GENERATED):
            raise InputError(f"dataset.{key} applies only to dataset={' and '.join(GENERATED)}.")
    for key in MEASUREMENT_KEYS:
        if getattr(dataset, key) not in (None, ()) and key not in reading_keys:
            raise InputError(f"dataset.{key} does not apply to problem={problem}. Leave it out.")
    degrade = not is_file if dataset.degrade is None else dataset.degrade
    name = "file" if is_file else dataset.name
    return dataset.model_copy(update={"name": name, "degrade": degrade})
