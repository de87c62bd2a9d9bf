"""Measures paired runs: their gaps and costs from the traces, or their final values of a metric."""

import collections
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.trace import SHADOWED_PREFIX
from palmrun.report.comparison import statistics
from palmrun.report.comparison.pairing import Pairing, format_count, has_failed, join_names
from palmrun.report.sweep import Job

START_RTOL = 1e-4  # relative; kernels in single precision agree with plain methods to about 1e-6
FINAL_RTOL = 1e-6  # relative; a final objective this close to the best ties with it
COUNT_RTOL = 1e-9  # mini-batches count as fractions, whose sum is rounded
MAXIMISED_NAMES = re.compile(
    r"(?:^|_)(?:psnr|ssim|snr|accuracy|recovered|match|stability|auc|f1|r2|recall|precision)(?:_|$)",
    re.IGNORECASE,
)


class Metric(NamedTuple):
    """The quantity by which methods are compared, and its direction."""

    name: str
    is_maximised: bool

    @classmethod
    def named(cls, name: str, maximise: bool | None = None) -> "Metric":
        """Return the metric, with the direction that its name implies unless one is given."""
        return cls(name, bool(MAXIMISED_NAMES.search(name)) if maximise is None else maximise)

    @property
    def sign(self) -> int:
        """The factor that makes lower better."""
        return -1 if self.is_maximised else 1


class GapCurve(NamedTuple):
    """A run's relative gap to the best value, against its cumulative cost."""

    cost: Array
    gap: Array


@dataclass(frozen=True)
class Race:
    """The progress of methods that start from the same value on each instance."""

    pairing: Pairing
    metric: Metric
    cost: str

    curves: list[dict[str, GapCurve]]
    """For each instance, by method. That of a failed run is empty."""

    costs: Array
    """To reach each target, as (instance, method, tolerance). NaN where a method does not apply."""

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
        for i, curves in enumerate(self.curves):
            for name, curve in curves.items():
                final_gap = curve.gap[-1] if len(curve.gap) else math.inf
                gaps[i, self.pairing.methods.index(name)] = final_gap
        return gaps


def is_traced(pairing: Pairing, metric: Metric, cost: str) -> bool:
    """Return whether every finished run recorded the metric in its trace, from the start."""
    traces = [
        _read_cost_and_metric(job, metric, cost)[1] for job in pairing.jobs if not has_failed(job)
    ]
    return bool(traces) and all(values is not None and not np.isnan(values[0]) for values in traces)


def _read_cost_and_metric(job: Job, metric: Metric, cost: str) -> tuple[Array | None, Array | None]:
    """Return the trace's columns for the cost and the metric, with None for a missing one."""
    name = "iteration" if cost == "iterations" else cost
    columns = job.columns(name, SHADOWED_PREFIX + name, metric.name)
    costs = columns.get(SHADOWED_PREFIX + name, columns.get(name))
    values = columns.get(metric.name)
    if costs is None or values is None or not has_two_budgets(job):
        return costs, values
    # The run went on until it had spent both budgets, so the trace is cut at the one that applies.
    if cost == "gradients":
        is_within = costs <= job.setting("stop.min_gradients") * (1 + COUNT_RTOL)
    else:
        is_within = columns["seconds"] <= job.setting("stop.max_seconds")
    is_within[0] = True
    return costs[is_within], values[is_within]


def has_two_budgets(job: Job) -> bool:
    """Whether the job had a budget of gradients as well as one of seconds."""
    return bool(job.setting("stop.min_gradients"))


def measure_race(pairing: Pairing, metric: Metric, cost: str) -> Race:
    """Return the race of the methods that can take part. The pairing's notes name the others."""
    pairing = _drop_multistart_instances(pairing)
    pairing = _drop_methods_without_cost(pairing, metric, cost)
    pairing = _drop_runs_with_other_start(pairing, metric, cost)
    all_curves = [_gap_curves(runs, metric, cost) for runs in pairing.runs]
    kept = {i: curves for i, curves in enumerate(all_curves) if curves is not None}
    if dropped := len(all_curves) - len(kept):
        pairing.notes.append(
            f"Left out: {format_count(dropped, 'instance')} whose starting {metric.name} is "
            "infinite, or that no run improved."
        )
    pairing = pairing.subset(pairing.methods, list(kept))
    costs = np.full((len(kept), len(pairing.methods), len(statistics.TOLERANCES)), np.nan)
    for i, curves in enumerate(kept.values()):
        for name, curve in curves.items():
            costs[i, pairing.methods.index(name)] = statistics.costs_to_targets(*curve)
    return Race(pairing, metric, cost, list(kept.values()), costs)


def has_several_starts(job: Job) -> bool:
    starts = job.setting("problem.starts")
    return isinstance(starts, int) and starts > 1 and job.setting("problem.build") is None


def _drop_multistart_instances(pairing: Pairing) -> Pairing:
    """Drop the instances with several starts, whose traces omit all but the best start."""
    kept = [
        i for i, runs in enumerate(pairing.runs) if not any(map(has_several_starts, runs.values()))
    ]
    if dropped := len(pairing.runs) - len(kept):
        pairing.notes.append(
            f"Not ranked by cost: {format_count(dropped, 'instance')} with several starts, since a "
            "trace holds the best start alone. Sweep the seed in place of problem.starts."
        )
    return pairing.subset(pairing.methods, kept)


def _drop_methods_without_cost(pairing: Pairing, metric: Metric, cost: str) -> Pairing:
    """Drop the methods that do not report the cost, or that always report it as zero."""
    lacking = set()
    runs_with_cost = collections.Counter[str]()
    for runs in pairing.runs:
        for name, job in runs.items():
            if has_failed(job):
                continue
            costs, _ = _read_cost_and_metric(job, metric, cost)
            if costs is None:
                lacking.add(name)
            elif len(costs) > 1:
                runs_with_cost[name] += bool(np.nan_to_num(costs).any())
    lacking |= {name for name, count in runs_with_cost.items() if not count}
    if lacking:
        names = join_names([name for name in pairing.methods if name in lacking])
        pairing.notes.append(f"Left out of the ranking, for reporting no {cost}: {names}.")
    return pairing.subset([name for name in pairing.methods if name not in lacking])


def _drop_runs_with_other_start(pairing: Pairing, metric: Metric, cost: str) -> Pairing:
    """Drop each run whose starting value differs from that of most runs on its instance."""
    dropped = collections.Counter[str]()
    finished = collections.Counter[str]()
    kept_runs = []
    for runs in pairing.runs:
        starts = {}
        for name, job in runs.items():
            _, values = _read_cost_and_metric(job, metric, cost)
            if values is not None and not has_failed(job):
                starts[name] = values[0]
        outliers = starts.keys() - _largest_group(starts)
        dropped.update(outliers)
        finished.update(starts.keys())
        kept_runs.append({name: job for name, job in runs.items() if name not in outliers})
    always_dropped = [name for name in pairing.methods if 0 < dropped[name] == finished[name]]
    names = []
    for name in pairing.methods:
        if name in always_dropped:
            names.append(name)
        elif name in dropped:
            names.append(f"{name} (on {format_count(dropped[name], 'instance')})")
    if names:
        pairing.notes.append(
            f"The {metric.name} of {join_names(names)} is not comparable with the others': it "
            "starts at another value, so the objective or the start differs. Those runs are left "
            "out. Only a shared metric can compare them, which report.metric names."
        )
    methods = [name for name in pairing.methods if name not in always_dropped]
    return Pairing(pairing.methods, kept_runs, pairing.families, pairing.notes).subset(methods)


def _largest_group(starts: dict[str, float]) -> set[str]:
    """Return the largest set of methods that share a starting value."""
    groups = (
        {name for name, value in starts.items() if math.isclose(value, start, rel_tol=START_RTOL)}
        for start in starts.values()
    )
    return max(groups, key=len, default=set())


def _gap_curves(runs: dict[str, Job], metric: Metric, cost: str) -> dict[str, GapCurve] | None:
    """Return one instance's relative gaps, or None if it has no scale for them."""
    curves = dict.fromkeys(runs, GapCurve(np.empty(0), np.empty(0)))
    traces = {}
    for name, job in runs.items():
        if has_failed(job):
            continue
        costs, values = _read_cost_and_metric(job, metric, cost)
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
        for name, (costs, values) in traces.items():
            curves[name] = GapCurve(costs, (values - best) / (start - best))
    return curves


def final_values(pairing: Pairing, metric: Metric) -> Array:
    """Return the metric as (instance, method), signed so that lower is better.

    It is infinite for a failed run, and NaN where a method does not apply or has no such metric.
    """
    values = np.full((len(pairing.runs), len(pairing.methods)), np.nan)
    for i, runs in enumerate(pairing.runs):
        for name, job in runs.items():
            value = math.inf if has_failed(job) else _final_value(job, metric)
            values[i, pairing.methods.index(name)] = value
    if metric.name == "objective":
        best = np.fmin.reduce(values, axis=1, keepdims=True, initial=math.inf)
        values = np.where(np.isclose(values, best, rtol=FINAL_RTOL, atol=0), best, values)
    return values


def label_duplicates(pairing: Pairing, metric: Metric) -> list[int]:
    """Number the instances so that those with identical results share a number.

    A seed changes nothing if the data, the start and the methods are all deterministic.
    """
    numbers: dict[str, int] = {}
    labels: list[int] = []
    for runs, values in zip(pairing.runs, final_values(pairing, metric), strict=True):
        endpoints = {}
        for name, job in sorted(runs.items()):
            objective = job.columns().get("objective")
            if objective is not None:
                endpoints[name] = objective[0], objective[-1]
        outcome = repr((endpoints, values.tolist())) if endpoints else str(len(labels))
        labels.append(numbers.setdefault(outcome, len(numbers)))
    return labels


def _final_value(job: Job, metric: Metric) -> float:
    value = job[metric.name]
    if not isinstance(value, int | float):
        value = job.columns(metric.name).get(metric.name, [math.nan])[-1]
    return metric.sign * float(value)
