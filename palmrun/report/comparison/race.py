"""Measures paired runs: their gaps and costs from the traces, or their final values of a metric."""

import collections
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.trace import SHADOWED
from palmrun.report.comparison import statistics
from palmrun.report.comparison.pairing import Pairing, counted, has_failed, listed
from palmrun.report.sweep import Job

SAME_START = 1e-4  # relative; kernels in single precision agree with plain methods to about 1e-6
SAME_END = 1e-6  # relative; a final objective this close to the best is level with it
MAXIMISED = re.compile(
    r"(?:^|_)(?:psnr|ssim|snr|accuracy|recovered|match|stability|auc|f1|r2|recall|precision)(?:_|$)",
    re.IGNORECASE,
)


class Metric(NamedTuple):
    name: str
    is_maximised: bool

    @classmethod
    def named(cls, name: str, maximise: bool | None = None) -> "Metric":
        """Return the metric, with the direction that its name implies unless one is given."""
        return cls(name, bool(MAXIMISED.search(name)) if maximise is None else maximise)

    @property
    def sign(self) -> int:
        """The factor that makes lower better."""
        return -1 if self.is_maximised else 1


class Curve(NamedTuple):
    cost: Array
    gap: Array


@dataclass(frozen=True)
class Race:
    """The progress of methods that start from the same value on each instance."""

    pairing: Pairing
    metric: Metric
    cost: str

    curves: list[dict[str, Curve]]
    """For each instance, by method. That of a failed run is empty."""

    costs: Array
    """To each target, as (instance, method, tolerance). NaN where a method does not apply."""

    @property
    def ratios(self) -> Array:
        return statistics.performance_ratios(self.costs)

    @property
    def scores(self) -> Array:
        """The area under the performance profile, as (instance, method)."""
        return statistics.profile_areas(self.ratios).mean(axis=2)

    @property
    def final_gaps(self) -> Array:
        """The gap at each run's last iterate, as (instance, method). A failed run's is infinite."""
        gaps = np.full(self.costs.shape[:2], np.nan)
        for i, own in enumerate(self.curves):
            for name, curve in own.items():
                gaps[i, self.pairing.methods.index(name)] = [math.inf, *curve.gap[-1:]][-1]
        return gaps


def is_traced(pairing: Pairing, metric: Metric, cost: str) -> bool:
    """Whether every finished run recorded the metric at its start and at later iterations."""
    values = [_columns(job, metric, cost)[1] for job in pairing.jobs if not has_failed(job)]
    return bool(values) and all(each is not None and not np.isnan(each[0]) for each in values)


def _columns(job: Job, metric: Metric, cost: str) -> tuple[Array | None, Array | None]:
    name = "iteration" if cost == "iterations" else cost
    columns = job.columns(name, SHADOWED + name, metric.name)
    return columns.get(SHADOWED + name, columns.get(name)), columns.get(metric.name)


def measured(pairing: Pairing, metric: Metric, cost: str) -> Race:
    """Return the race of the methods that can take part. The pairing's notes name the others."""
    pairing = _with_cost(_with_one_start(pairing), metric, cost)
    pairing = _with_common_start(pairing, metric, cost)
    curves = {i: _curves(own, metric, cost) for i, own in enumerate(pairing.runs)}
    kept = {i: own for i, own in curves.items() if own is not None}
    if flat := len(curves) - len(kept):
        pairing.notes.append(
            f"Left out: {counted(flat, 'instance')} whose starting {metric.name} is infinite, or "
            "that no run improved."
        )
    pairing = pairing.restricted(pairing.methods, list(kept))
    costs = np.full((len(kept), len(pairing.methods), len(statistics.TOLERANCES)), np.nan)
    for i, own in enumerate(kept.values()):
        for name, curve in own.items():
            costs[i, pairing.methods.index(name)] = statistics.costs_to_targets(*curve)
    return Race(pairing, metric, cost, list(kept.values()), costs)


def has_several_starts(job: Job) -> bool:
    starts = job.setting("problem.starts")
    return isinstance(starts, int) and starts > 1 and job.setting("problem.build") is None


def _with_one_start(pairing: Pairing) -> Pairing:
    """Leave out the instances with several starts, whose traces omit all but the best start."""
    kept = [
        i for i, own in enumerate(pairing.runs) if not any(map(has_several_starts, own.values()))
    ]
    if several := len(pairing.runs) - len(kept):
        pairing.notes.append(
            f"Not ranked by cost: {counted(several, 'instance')} with several starts, since a "
            "trace holds the best start alone. Sweep the seed in place of problem.starts."
        )
    return pairing.restricted(pairing.methods, kept)


def _with_cost(pairing: Pairing, metric: Metric, cost: str) -> Pairing:
    """Leave out the methods that do not report the cost, or that progress without spending any."""
    lacking, spent = set(), collections.Counter[str]()
    for own in pairing.runs:
        for name, job in own.items():
            if has_failed(job):
                continue
            if (costs := _columns(job, metric, cost)[0]) is None:
                lacking.add(name)
            elif len(costs) > 1:
                spent[name] += bool(np.nan_to_num(costs).any())
    lacking |= {name for name, count in spent.items() if not count}
    if lacking:
        names = listed([name for name in pairing.methods if name in lacking])
        pairing.notes.append(f"Left out of the ranking, for reporting no {cost}: {names}.")
    return pairing.restricted([name for name in pairing.methods if name not in lacking])


def _with_common_start(pairing: Pairing, metric: Metric, cost: str) -> Pairing:
    """Leave out each run whose trace starts at another value than most of its instance's do."""
    left_out, finished = collections.Counter[str](), collections.Counter[str]()
    runs = []
    for own in pairing.runs:
        traces = {name: _columns(job, metric, cost)[1] for name, job in own.items()}
        starts = {k: v[0] for k, v in traces.items() if v is not None and not has_failed(own[k])}
        odd = starts.keys() - _largest_group(starts)
        left_out.update(odd)
        finished.update(starts.keys())
        runs.append({name: job for name, job in own.items() if name not in odd})
    never = [name for name in pairing.methods if 0 < left_out[name] == finished[name]]
    if left_out:
        names = [
            name if name in never else f"{name} (on {counted(left_out[name], 'instance')})"
            for name in pairing.methods
            if name in left_out
        ]
        pairing.notes.append(
            f"The {metric.name} of {listed(names)} is not comparable with the others': it starts "
            "at another value, so the objective or the start differs. Those runs are left out. "
            "Only a shared metric can compare them, which report.metric names."
        )
    methods = [name for name in pairing.methods if name not in never]
    return Pairing(pairing.methods, runs, pairing.families, pairing.notes).restricted(methods)


def _largest_group(starts: dict[str, float]) -> set[str]:
    """Return the most methods that share a starting value."""
    groups = (
        {name for name, value in starts.items() if math.isclose(value, each, rel_tol=SAME_START)}
        for each in starts.values()
    )
    return max(groups, key=len, default=set())


def _curves(runs: dict[str, Job], metric: Metric, cost: str) -> dict[str, Curve] | None:
    """Return one instance's relative gaps, or None if it has no scale for them."""
    curves = dict.fromkeys(runs, Curve(np.empty(0), np.empty(0)))
    traces = {}
    for name, job in runs.items():
        costs, values = (None, None) if has_failed(job) else _columns(job, metric, cost)
        if costs is not None and values is not None:
            is_known = ~(np.isnan(costs) | np.isnan(values))
            traces[name] = costs[is_known].astype(float), metric.sign * values[is_known]
    if not traces:
        return curves
    start = min(values[0] for _, values in traces.values())
    best = min(values.min() for _, values in traces.values())
    if not (math.isfinite(start) and math.isfinite(best)) or best >= start:
        return None
    with np.errstate(over="ignore"):
        return curves | {k: Curve(c, (v - best) / (start - best)) for k, (c, v) in traces.items()}


def final_values(pairing: Pairing, metric: Metric) -> Array:
    """Return the metric as (instance, method), signed so that lower is better.

    It is infinite for a failed run, and NaN where a method does not apply or has no such metric.
    """
    values = np.full((len(pairing.runs), len(pairing.methods)), np.nan)
    for i, own in enumerate(pairing.runs):
        for name, job in own.items():
            value = math.inf if has_failed(job) else _final_value(job, metric)
            values[i, pairing.methods.index(name)] = value
    if metric.name == "objective":
        least = np.fmin.reduce(values, axis=1, keepdims=True, initial=math.inf)
        values = np.where(np.isclose(values, least, rtol=SAME_END, atol=0), least, values)
    return values


def repeats(pairing: Pairing, metric: Metric) -> list[int]:
    """Number the instances so that those with identical results share a number.

    A seed changes nothing if the data, the start and the methods are all deterministic.
    """
    numbers: dict[str, int] = {}
    labels: list[int] = []
    for own, values in zip(pairing.runs, final_values(pairing, metric), strict=True):
        objectives = {name: job.columns().get("objective") for name, job in sorted(own.items())}
        ends = {k: (v[0], v[-1]) for k, v in objectives.items() if v is not None}
        outcome = repr((ends, values.tolist())) if ends else str(len(labels))
        labels.append(numbers.setdefault(outcome, len(numbers)))
    return labels


def _final_value(job: Job, metric: Metric) -> float:
    value = job[metric.name]
    if not isinstance(value, int | float):
        value = job.columns(metric.name).get(metric.name, [math.nan])[-1]
    return metric.sign * float(value)
