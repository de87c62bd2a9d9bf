"""The values that tuning tries for a method, from `search/NAME.yaml`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep
from hydra.errors import HydraException

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.runner import config_files, terminal

SIGNIFICANT_DIGITS = 4
MAX_DRAWS_PER_TRIAL = 50  # a space with too few distinct points gives fewer trials
MAX_CHOICES = 10_000
VALID_FORMS = "a list of choices, or {low: …, high: …} with an optional log: true"


@dataclass(frozen=True)
class ChoiceAxis:
    values: Sequence[Any]

    def value_at(self, fraction: float) -> Any:
        return self.values[int(fraction * len(self.values))]


@dataclass(frozen=True)
class IntervalAxis:
    low: float
    high: float
    log: bool
    integer: bool

    def value_at(self, fraction: float) -> float:
        """Return the value at a fraction in [0, 1) of the interval. Both ends are included."""
        high = self.high + 1 if self.integer else self.high
        value = self.low + fraction * (high - self.low)
        if self.log:
            value = self.low * (high / self.low) ** fraction
        if self.integer:
            return min(math.floor(value), int(self.high))
        rounded = float(f"{value:.{SIGNIFICANT_DIGITS}g}")
        return float(min(max(rounded, self.low), self.high))


SearchSpace: TypeAlias = dict[str, ChoiceAxis | IntervalAxis]


def load_space(
    names: Sequence[str], base: str | None, folders: Sequence[str], current: Mapping[str, Any]
) -> SearchSpace:
    """Return a method's space: the user's file of one of its `names`, or else that of its `base`.

    `base` is None for a user's own function, to which no built-in space applies. `current` holds
    the method's values. A built-in space keeps only the keys that the method has on this problem.
    """
    files = (user_path(folder) / "search" / f"{name}.yaml" for name in names for folder in folders)
    if file := next(filter(Path.is_file, files), None):
        entry = config_files.read_yaml(file)
        if not isinstance(entry, Mapping):
            raise InputError(f"{terminal.short_path(file)} must give each key {VALID_FORMS}.")
        keys = {str(key).removeprefix("algo."): value for key, value in entry.items()}
        return {
            key: _parse_axis(value, current.get(key), f"{terminal.short_path(file)}: {key}")
            for key, value in keys.items()
        }
    built_in = defaults.read(f"search/{base}") if base else {}
    return {
        key: _parse_axis(value, current[key], key)
        for key, value in built_in.items()
        if key in current
    }


def _parse_axis(entry: Any, current: Any, location: str) -> ChoiceAxis | IntervalAxis:
    if isinstance(entry, str):
        return _parse_hydra_sweep(entry, location)
    if isinstance(entry, list) and entry:
        return ChoiceAxis(entry)
    if not isinstance(entry, Mapping) or entry.keys() - {"log"} != {"low", "high"}:
        raise InputError(f"{location} must be {VALID_FORMS}.")
    low, high = entry["low"], entry["high"]
    is_integer = type(low) is type(high) is int and not isinstance(current, float)
    return _validate_interval(low, high, bool(entry.get("log")), is_integer, location)


def _parse_hydra_sweep(text: str, location: str) -> ChoiceAxis | IntervalAxis:
    """Read one of Hydra's sweeps, such as `tag(log, interval(1, 10))` or `choice(a, b)`."""
    try:
        (override,) = OverridesParser.create().parse_overrides([f"key={text}"])
    except HydraException:
        raise InputError(f"{location} must be {VALID_FORMS}.") from None
    sweep = override.value()
    if isinstance(sweep, IntervalSweep):
        is_integer = isinstance(sweep.start, int)
        return _validate_interval(sweep.start, sweep.end, "log" in sweep.tags, is_integer, location)
    if not override.is_discrete_sweep():
        raise InputError(f"{location} must be {VALID_FORMS}.")
    values = zip(range(MAX_CHOICES), override.sweep_iterator(), strict=False)
    return _parse_axis([getattr(value, "text", value) for _, value in values], None, location)


def _validate_interval(
    low: Any, high: Any, log: bool, integer: bool, location: str
) -> IntervalAxis:
    are_numbers = all(type(bound) in (int, float) and math.isfinite(bound) for bound in (low, high))
    if not are_numbers or low >= high or (log and low <= 0):
        raise InputError(f"{location} needs numbers with low < high, and with log also 0 < low.")
    return IntervalAxis(low, high, log, integer)


def draw_trial_values(
    space: SearchSpace, current: Mapping[str, Any], count: int, seed: int
) -> Iterator[dict[str, Any]]:
    """Yield the default, and then distinct points of a scrambled Halton sequence, `count` in all.

    A larger count continues the same sequence, so raising it reuses the finished trials.
    """
    from scipy.stats import qmc

    trials = [{key: current[key] for key in space if key in current}]
    yield trials[0]
    points = qmc.Halton(len(space), rng=seed).random(MAX_DRAWS_PER_TRIAL * count)
    for point in points.tolist():
        if len(trials) == count:
            return
        values = {
            key: axis.value_at(fraction)
            for (key, axis), fraction in zip(space.items(), point, strict=True)
        }
        if values not in trials:
            trials.append(values)
            yield values
