"""From a composed config to a checked job. Keys are checked here, since Hydra lets `+key` pass."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from pydantic import Field, field_validator

from palmrun.core.stop import Stop
from palmrun.data.reading import Reading
from palmrun.errors import InputError, MismatchError
from palmrun.limits import Limits
from palmrun.problems.denoise.settings import Denoise
from palmrun.runner.registry import PROBLEMS, USERS_OWN, Entry
from palmrun.settings import Settings, parse, unknown

GENERATED = ("generated", "synthetic")
DENOISE_ONLY = ("axes", "missing")


class General(Settings):
    seed: int = Field(default=0, ge=0)
    figures: bool = True


class Dataset(Reading):
    name: str
    path: str | None = None

    degrade: bool | None = None
    """Whether the data is ground truth. None: yes for a named data set, no for a file."""

    transpose: bool = False

    axes: str | None = None
    """A letter for each axis of an array, or of a TIFF that does not name its own."""

    missing: tuple[Annotated[float, Field(allow_inf_nan=True)], ...] = ()
    """The values that mean "no data"."""

    rows: int | None = Field(default=None, ge=1)
    """The size of generated data, with `columns`. None: the problem's own."""

    columns: int | None = Field(default=None, ge=1)

    noise: float | None = Field(default=None, ge=0, le=1e6)
    """On generated data, as a share of its root mean square."""

    observed: float | None = Field(default=None, gt=0, le=1)
    """The share of a generated matrix that `completion` sees."""

    @field_validator("missing", mode="before")
    @classmethod
    def _as_several(cls, value: object) -> object:
        if value is None or str(value).lower() == "none":
            return ()
        values = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(each, bool) for each in values):
            raise ValueError("cannot be true or false")
        return values


class Budgets(Settings):
    """The types of `Stop`, which checks the ranges itself."""

    max_iter: int
    tol: float
    max_seconds: float | None


@dataclass(frozen=True)
class Job:
    """One run's checked config."""

    problem_name: str
    problem: Settings
    algo_name: str
    algo: Settings
    dataset: Dataset
    stop: Stop
    limits: Limits
    general: General
    warnings: tuple[str, ...]

    def as_config(self) -> dict[str, Any]:
        """Return every key with its value."""
        return dict(self.general) | {
            "problem": {"name": self.problem_name} | dict(self.problem),
            "algo": {"name": self.algo_name} | dict(self.algo),
            "dataset": dict(self.dataset),
            "stop": asdict(self.stop),
            "limits": dict(self.limits),
        }


def defaults(entry: Entry, algo: str) -> dict[str, Any]:
    """Return the config of a problem and an algorithm that no key has changed, names aside."""
    sections = {
        "problem": dict(entry.settings()),
        "algo": dict(entry.algorithms[algo]()),
        "dataset": Dataset(name="").model_dump(exclude={"name"}),
        "stop": asdict(entry.stop),
        "limits": dict(Limits()),
    }
    for key, value in entry.tuned.get(algo, {}).items():
        section, name = key.split(".")
        sections[section][name] = value
    return dict(General()) | sections


def dotted(config: Mapping[str, Any]) -> Iterator[str]:
    """Yield a config's keys as they are written on the command line."""
    for key, value in config.items():
        yield from (f"{key}.{inner}" for inner in value) if isinstance(value, dict) else [key]


def check(config: Mapping[str, Any], *, in_sweep: bool = False) -> Job:
    """Check every key and value.

    A sweep over algorithms may set a key that only some of them have; the others ignore it.
    """
    general = dict(config)
    problem, algo, dataset, stop, limits = (
        _section(general, name) for name in ("problem", "algo", "dataset", "stop", "limits")
    )
    problem_name, algo_name = str(problem.pop("name", None)), str(algo.pop("name", None))
    if problem_name not in PROBLEMS and "build" not in problem:
        raise unknown("problem", problem_name, PROBLEMS)
    entry = PROBLEMS.get(problem_name, USERS_OWN)
    if algo_name not in entry.algorithms:
        raise MismatchError(
            f"algo={algo_name} does not apply to problem={problem_name}. "
            f"Choose from: {', '.join(entry.algorithms)}."
        )

    usual = defaults(entry, algo_name)
    known, warnings = [*dotted(usual)], []
    for key in dotted(config):
        if key in known or key in ("problem.name", "algo.name", "dataset.name"):
            continue
        if entry is USERS_OWN and key.startswith("problem."):
            continue  # its function's signature settles these
        owners = [other for other in entry.algorithms if key in dotted(defaults(entry, other))]
        if not owners:
            raise unknown("key", key, known)
        complaint = f"{key} applies to {', '.join(owners)}, not to algo={algo_name}"
        if not in_sweep:
            raise InputError(f"{complaint}. Leave it out.")
        warnings.append(f"{complaint}, and was ignored")
        del algo[key.removeprefix("algo.")]

    settings = parse(entry.settings, usual["problem"] | problem, "problem.")
    options = parse(entry.algorithms[algo_name], algo, "algo.")
    data = _settled(parse(Dataset, dataset, "dataset."), problem_name)
    if isinstance(settings, Denoise):
        settings = settings.settled(simulated=bool(data.degrade))
    return Job(
        problem_name,
        settings,
        algo_name,
        options,
        data,
        Stop(**dict(parse(Budgets, usual["stop"] | stop, "stop."))),
        parse(Limits, limits, "limits."),
        parse(General, general),
        tuple(warnings),
    )


def _section(config: dict[str, Any], name: str) -> dict[str, Any]:
    section = config.pop(name, {})
    if not isinstance(section, dict):
        raise InputError(f"'{name}' is a group of keys. Set one of them, as in {name}.KEY=VALUE.")
    return dict(section)


def _settled(dataset: Dataset, problem: str) -> Dataset:
    is_file = dataset.path is not None
    if not dataset.path and (is_file or dataset.name == "file"):
        raise InputError("dataset=file needs a file. Give it as dataset.path=FILE.")
    for key in ("rows", "columns", "noise", "observed"):
        if getattr(dataset, key) is not None and (is_file or dataset.name not in GENERATED):
            raise InputError(f"dataset.{key} applies only to dataset={' and '.join(GENERATED)}.")
    for key in DENOISE_ONLY:
        if getattr(dataset, key) not in (None, ()) and problem != "denoise":
            raise InputError(
                f"dataset.{key} applies only to problem=denoise, not to problem={problem}. "
                "Leave it out."
            )
    degrade = not is_file if dataset.degrade is None else dataset.degrade
    name = "file" if is_file else dataset.name
    return dataset.model_copy(update={"name": name, "degrade": degrade})
