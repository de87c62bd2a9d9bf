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

DIGITS = 4
MOST_DRAWS = 50  # for each trial; a space with fewer distinct points gives fewer trials
MOST_CHOICES = 10_000
FORMS = "a list of choices, or {low: …, high: …} with an optional log: true"


@dataclass(frozen=True)
class Choices:
    values: Sequence[Any]

    def at(self, share: float) -> Any:
        return self.values[int(share * len(self.values))]


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    log: bool
    integer: bool

    def at(self, share: float) -> float:
        """Return the value at a share in [0, 1) of the way. Both ends are included."""
        high = self.high + 1 if self.integer else self.high
        value = self.low + share * (high - self.low)
        if self.log:
            value = self.low * (high / self.low) ** share
        if self.integer:
            return min(math.floor(value), int(self.high))
        return float(min(max(float(f"{value:.{DIGITS}g}"), self.low), self.high))


Space: TypeAlias = dict[str, Choices | Interval]


def space_of(
    names: Sequence[str], base: str | None, folders: Sequence[str], usual: Mapping[str, Any]
) -> Space:
    """Return a method's space: the user's file of one of its `names`, or else that of its `base`.

    `base` is None for a user's own function, to which no built-in space applies. `usual` holds the
    method's values. A built-in space keeps only the keys that the method has on this problem.
    """
    files = (user_path(folder) / "search" / f"{name}.yaml" for name in names for folder in folders)
    if file := next(filter(Path.is_file, files), None):
        written = config_files.read(file)
        if not isinstance(written, Mapping):
            raise InputError(f"{terminal.short(file)} must give each key {FORMS}.")
        keys = {str(key).removeprefix("algo."): value for key, value in written.items()}
        return {
            k: _parsed(v, usual.get(k), f"{terminal.short(file)}: {k}") for k, v in keys.items()
        }
    shipped = defaults.read(f"search/{base}") if base else {}
    return {key: _parsed(value, usual[key], key) for key, value in shipped.items() if key in usual}


def _parsed(written: Any, usual: Any, place: str) -> Choices | Interval:
    if isinstance(written, str):
        return _from_hydra(written, place)
    if isinstance(written, list) and written:
        return Choices(written)
    if not isinstance(written, Mapping) or written.keys() - {"log"} != {"low", "high"}:
        raise InputError(f"{place} must be {FORMS}.")
    low, high = written["low"], written["high"]
    is_integer = type(low) is type(high) is int and not isinstance(usual, float)
    return _interval(low, high, bool(written.get("log")), is_integer, place)


def _from_hydra(text: str, place: str) -> Choices | Interval:
    """Read one of Hydra's sweeps, such as `tag(log, interval(1, 10))` or `choice(a, b)`."""
    try:
        (override,) = OverridesParser.create().parse_overrides([f"key={text}"])
    except HydraException:
        raise InputError(f"{place} must be {FORMS}.") from None
    if isinstance(sweep := override.value(), IntervalSweep):
        is_integer = isinstance(sweep.start, int)
        return _interval(sweep.start, sweep.end, "log" in sweep.tags, is_integer, place)
    if not override.is_discrete_sweep():
        raise InputError(f"{place} must be {FORMS}.")
    values = zip(range(MOST_CHOICES), override.sweep_iterator(), strict=False)
    return _parsed([getattr(value, "text", value) for _, value in values], None, place)


def _interval(low: Any, high: Any, log: bool, integer: bool, place: str) -> Interval:
    are_numbers = all(type(each) in (int, float) and math.isfinite(each) for each in (low, high))
    if not are_numbers or low >= high or (log and low <= 0):
        raise InputError(f"{place} needs numbers with low < high, and with log also 0 < low.")
    return Interval(low, high, log, integer)


def trial_values(
    space: Space, usual: Mapping[str, Any], count: int, seed: int
) -> Iterator[dict[str, Any]]:
    """Yield the default, and then distinct points of a scrambled Halton sequence, `count` in all.

    A larger count continues the same sequence, so a sweep that is given more trials keeps its own.
    """
    from scipy.stats import qmc

    seen = [{key: usual[key] for key in space if key in usual}]
    yield seen[0]
    for shares in qmc.Halton(len(space), rng=seed).random(MOST_DRAWS * count).tolist():
        values = {
            key: each.at(share) for (key, each), share in zip(space.items(), shares, strict=True)
        }
        if len(seen) == count:
            return
        if values not in seen:
            seen.append(values)
            yield values
