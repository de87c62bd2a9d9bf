"""The four verdicts, and the intervals over seeds that they rest on."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from palmrun.report.sweep import Job, MissingError

CONFIDENCE = 0.95


class Verdict(StrEnum):
    FAILS = "does not hold"
    HOLDS = "holds"
    INCONCLUSIVE = "inconclusive"
    UNTESTED = "not tested"


FAILS, HOLDS, INCONCLUSIVE, UNTESTED = Verdict

Judged = tuple[Verdict, str]
"""A verdict, and the figures that show it."""


def decided(holds: bool, fails: bool) -> Verdict:
    """Return the verdict of a test whose outcome may also be neither."""
    return HOLDS if holds else FAILS if fails else INCONCLUSIVE


def every(*parts: Verdict) -> Verdict:
    """Judge a sentence that needs all of its parts."""
    return decided({*parts} == {HOLDS}, FAILS in parts)


def agreed(*readings: Verdict) -> Verdict:
    """Judge a sentence whose protocol can be read in several ways, which must all agree."""
    return decided({*readings} == {HOLDS}, {*readings} == {FAILS})


def possible(*cases: Verdict) -> Verdict:
    """Judge a "may": one case shows it, and no number of cases refutes it."""
    return decided(HOLDS in cases, False)


@dataclass(frozen=True)
class Interval:
    """A mean over seeds, with Student's 95 % interval. One seed bounds nothing."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Interval":
        sample = np.array([*values], float)
        if not len(sample) or np.isnan(sample).any():
            raise MissingError("its methods were not run on the same seeds")
        mean, count = float(sample.mean()), len(sample)
        if count == 1:
            return cls(mean, -math.inf, math.inf)
        reach = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * sample.std(ddof=1) / math.sqrt(count)
        return cls(mean, mean - reach, mean + reach)

    @classmethod
    def of_ratios(cls, ratios: Iterable[float]) -> "Interval":
        """Return the geometric mean and its interval."""
        logs = cls.of(np.log([*ratios]))
        return cls(*np.exp([logs.mean, logs.low, logs.high]))

    def above(self, level: float) -> Verdict:
        return decided(self.low > level, self.high < level)

    def below(self, level: float) -> Verdict:
        return decided(self.high < level, self.low > level)

    def within(self, margin: float) -> Verdict:
        return every(self.above(-margin), self.below(margin))

    def __format__(self, spec: str) -> str:
        if self.high == math.inf:
            return f"{self.mean:{spec}} (one seed)"
        return f"{self.mean:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def by_seed(jobs: Iterable[Job], measure: str | Callable[[Job], float]) -> pd.Series:
    """Return each seed's mean of a metric or a function. Two of these subtract seed by seed."""
    pairs = [(job["seed"], measure(job) if callable(measure) else job[measure]) for job in jobs]
    if any(value is None for _, value in pairs):
        raise MissingError(f"its jobs report no {measure}")
    return pd.DataFrame(pairs, columns=["seed", "value"]).groupby("seed")["value"].mean()
