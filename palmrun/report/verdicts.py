"""The four verdicts on a claim, and the confidence intervals over seeds that decide them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from palmrun.report.sweep import Job, MissingResultsError

CONFIDENCE = 0.95


class Verdict(StrEnum):
    FAILS = "does not hold"
    HOLDS = "holds"
    INCONCLUSIVE = "inconclusive"
    UNTESTED = "not tested"


FAILS, HOLDS, INCONCLUSIVE, UNTESTED = Verdict

Judgement = tuple[Verdict, str]
"""A verdict and the sentence that gives its evidence."""


def decide_verdict(holds: bool, fails: bool) -> Verdict:
    """Return the verdict of a test that may be inconclusive. `holds` takes precedence."""
    if holds:
        return HOLDS
    return FAILS if fails else INCONCLUSIVE


def require_all(*parts: Verdict) -> Verdict:
    """Judge a conjunction: it holds if all parts hold, and fails if any part fails."""
    return decide_verdict(set(parts) == {HOLDS}, FAILS in parts)


def require_agreement(*interpretations: Verdict) -> Verdict:
    """Judge a claim with an ambiguous protocol: inconclusive unless all interpretations agree."""
    verdicts = set(interpretations)
    return decide_verdict(verdicts == {HOLDS}, verdicts == {FAILS})


def require_any(*cases: Verdict) -> Verdict:
    """Judge an existence claim: one case confirms it, and no number of cases refutes it."""
    return decide_verdict(HOLDS in cases, False)


@dataclass(frozen=True)
class ConfidenceInterval:
    """A mean over seeds with its 95 % Student's t interval, which is unbounded for one seed."""

    mean: float
    low: float
    high: float

    @classmethod
    def from_sample(cls, values: Iterable[float]) -> "ConfidenceInterval":
        """Return the arithmetic mean and its interval."""
        sample = np.array(list(values), float)
        count = len(sample)
        if not count or np.isnan(sample).any():
            raise MissingResultsError("its methods were not run on the same seeds")
        mean = float(sample.mean())
        if count == 1:
            return cls(mean, -math.inf, math.inf)
        quantile = stdtrit(count - 1, (1 + CONFIDENCE) / 2)
        half_width = quantile * sample.std(ddof=1) / math.sqrt(count)
        return cls(mean, mean - half_width, mean + half_width)

    @classmethod
    def from_ratios(cls, ratios: Iterable[float]) -> "ConfidenceInterval":
        """Return the geometric mean and its interval."""
        logs = cls.from_sample(np.log(list(ratios)))
        return cls(*np.exp([logs.mean, logs.low, logs.high]))

    def above(self, threshold: float) -> Verdict:
        """Judge whether the true mean exceeds `threshold`."""
        return decide_verdict(self.low > threshold, self.high < threshold)

    def below(self, threshold: float) -> Verdict:
        """Judge whether the true mean is less than `threshold`."""
        return decide_verdict(self.high < threshold, self.low > threshold)

    def within(self, margin: float) -> Verdict:
        """Judge whether the true mean is within `margin` of zero."""
        return require_all(self.above(-margin), self.below(margin))

    def __format__(self, spec: str) -> str:
        if self.high == math.inf:
            return f"{self.mean:{spec}} (one seed)"
        return f"{self.mean:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"


def mean_by_seed(jobs: Iterable[Job], measure: str | Callable[[Job], float]) -> pd.Series:
    """Return the mean of a metric, or of a function of the job, indexed by seed.

    The difference of two such series is therefore paired by seed.
    """
    pairs = [(job["seed"], measure(job) if callable(measure) else job[measure]) for job in jobs]
    if any(value is None for _, value in pairs):
        raise MissingResultsError(f"its jobs report no {measure}")
    return pd.DataFrame(pairs, columns=["seed", "value"]).groupby("seed")["value"].mean()
