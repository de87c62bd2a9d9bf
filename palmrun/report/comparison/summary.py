"""The sentences with which a report opens: the leader, its margin, significance, failures."""

import collections
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from palmrun.report.comparison import statistics
from palmrun.report.comparison.pairing import (
    Pairing,
    format_count,
    has_failed,
    job_status,
    join_names,
)
from palmrun.report.comparison.race import Metric, Race
from palmrun.report.sweep import Job, Sweep

PARALLEL_LAUNCHER = re.compile(r"hydra/launcher=(joblib|submitit_local)")
MAX_NAMED_RIVALS = 4
COST_BY_LIMIT = {"max_iter": "iterations", "max_seconds": "seconds", "max_gradients": "gradients"}


def describe_leader(ranking: pd.DataFrame, basis: str, instances: int) -> str:
    """Say which method has the highest score."""
    first = ranking.iloc[0]
    second = ranking.iloc[1]
    scope = f"By {basis}, on {format_count(instances, 'instance')},"
    if f"{first.score:.3f}" == f"{second.score:.3f}":
        return (
            f"{scope} {join_names([first.algo, second.algo])} are level, "
            f"at a score of {first.score:.3f}."
        )
    return (
        f"{scope} {first.algo} is ahead, with a score of {first.score:.3f} against "
        f"{second.score:.3f} for {second.algo}."
    )


def describe_cost_margin(race: Race, first: str, second: str) -> str:
    """Say how many targets the two best methods reach, and at what ratio of costs."""
    first_costs = race.costs[:, race.pairing.methods.index(first)]
    second_costs = race.costs[:, race.pairing.methods.index(second)]
    solved = [np.isfinite(costs[~np.isnan(costs)]).mean() for costs in (first_costs, second_costs)]
    text = f"{first} reaches {solved[0]:.0%} of the targets, and {second} {solved[1]:.0%}."
    is_shared = np.isfinite(first_costs) & np.isfinite(second_costs)
    is_shared &= (first_costs > 0) & (second_costs > 0)
    if not is_shared.any():
        return text
    factor = np.exp(np.mean(np.log(second_costs[is_shared] / first_costs[is_shared])))
    cost = "time" if race.cost == "seconds" else race.cost
    return (
        f"{text} Where both do, {second} takes {factor:.3g} times "
        f"the {cost}, in the geometric mean."
    )


def describe_metric_margin(
    pairing: Pairing, metric: Metric, values: np.ndarray, order: list[str]
) -> str:
    """Say by how much the final values of the two best methods differ."""
    first, second = (values[:, pairing.methods.index(name)] for name in order[:2])
    is_shared = np.isfinite(first) & np.isfinite(second)
    if not is_shared.any():
        return ""
    difference = metric.sign * np.median(first[is_shared] - second[is_shared])
    return (
        f"The median difference in {metric.name} between {order[0]} "
        f"and {order[1]} is {difference:+.3g}."
    )


def describe_best_final(quality: pd.DataFrame) -> str:
    """Say which method ends best on a shared metric. It need not be the fastest."""
    first = quality.iloc[0]
    return (
        f"By final {first.metric}, {first.algo} comes first: it is the best or level with it on "
        f"{first.best} of {format_count(first.instances, 'instance')}."
    )


def describe_significance(
    pairs: pd.DataFrame, order: Sequence[str], duplicate_labels: Sequence[int]
) -> str:
    """Say whether the best method's lead is statistically significant."""
    first = order[0]
    top_pair = pairs.iloc[0]
    text = (
        f"Against {top_pair.rival}, {first} wins on {top_pair.wins}, ties on {top_pair.ties} "
        f"and loses on {top_pair.losses}."
    )
    distinct = len(set(duplicate_labels))
    advice = "add seeds"
    if distinct < len(duplicate_labels):
        text += (
            " Some instances repeat others exactly, as when the seed changes nothing, so the test "
            f"counts {distinct}."
        )
        advice = "add other data or random starts"
    needed = statistics.min_instances(len(order))
    if distinct < needed:
        return (
            f"{text} That is too few instances to tell: {len(order)} methods need at least "
            f"{needed}, so {advice}."
        )
    leader_pairs = pairs[pairs["algo"] == first]
    is_significant = leader_pairs["significant"] & (leader_pairs["difference"] > 0)
    if is_significant.all():
        rivals = top_pair.rival if len(leader_pairs) == 1 else "every other method"
        p_value = leader_pairs["p_corrected"].max()
        return f"{text} Its lead over {rivals} is significant (p ≤ {p_value:.2g})."
    close = list(leader_pairs["rival"][~is_significant])
    rivals = join_names(close) if len(close) <= MAX_NAMED_RIVALS else f"{len(close)} of the others"
    return f"{text} These instances cannot tell it apart from {rivals}."


def describe_failures(pairing: Pairing) -> str:
    """Say which methods diverged or failed, and how often."""
    parts = []
    for name in pairing.methods:
        jobs = [runs[name] for runs in pairing.runs if name in runs]
        counts = collections.Counter(job_status(job) for job in jobs if has_failed(job))
        if counts:
            endings = " and ".join(f"{status} on {count}" for status, count in counts.items())
            parts.append(f"{name} {endings} of {format_count(len(jobs), 'instance')}")
    if not parts:
        return "No run diverged or failed."
    return f"{'; '.join(parts)}. Such runs count as solving nothing."


def warn_of_early_stops(race: Race) -> list[str]:
    """Warn of methods that a limit on another cost stopped before they had an equal budget."""
    best_costs = np.fmin.reduce(race.costs, axis=1)
    counts = collections.Counter[str]()
    for i, (jobs, curves) in enumerate(zip(race.pairing.runs, race.curves, strict=True)):
        for name, job in jobs.items():
            is_missed = np.isinf(race.costs[i, race.pairing.methods.index(name)])
            needed = best_costs[i][is_missed & np.isfinite(best_costs[i])]
            is_capped = COST_BY_LIMIT.get(str(job_status(job)), race.cost) != race.cost
            counts[name] += bool(is_capped and (curves[name].cost.max() < needed).any())
    names = [name for name in race.pairing.methods if 2 * counts[name] >= len(race.curves)]
    if not names:
        return []
    remedy = ""
    for limit, cost in COST_BY_LIMIT.items():
        if cost == race.cost:
            remedy = f" For equal budgets, set stop.{limit} and raise the other limits."
    return [
        f"A limit stopped {join_names(names)} with fewer {race.cost} spent than the best method "
        f"needed for the missed targets, so the ranking partly reflects the budgets.{remedy}"
    ]


def warn_of_unequal_treatment(sweep: Sweep, pairing: Pairing, is_timed: bool) -> Iterator[str]:
    """Yield a caveat for each way in which the methods were not treated alike."""
    if is_timed:
        yield from _warn_of_incomparable_times(sweep, pairing)
    budgets_by_instance = (
        {_serialise_budget(job) for job in runs.values() if job.is_done} for runs in pairing.runs
    )
    if any(len(budgets) > 1 for budgets in budgets_by_instance):
        yield "The methods had different budgets (stop.*), which favours those with larger ones."


def _warn_of_incomparable_times(sweep: Sweep, pairing: Pairing) -> Iterator[str]:
    jobs = [job for job in pairing.jobs if job.record and job.record.get("provenance")]
    provenances = [job["provenance"] for job in jobs]
    advice = "Compare iterations or gradients with report.cost, or run one job at a time here."
    if _ran_concurrently(sweep, provenances):
        yield f"Jobs ran at the same time, so their times are not comparable. {advice}"
    platforms = {(provenance["platform"], provenance["threads"]) for provenance in provenances}
    machines = {provenance["machine"] for provenance in provenances if "machine" in provenance}
    if len(platforms) > 1 or len(machines) > 1:
        yield (
            "Jobs ran on different machines or numbers of threads, so their times are not "
            f"comparable. {advice}"
        )
    if len({"solver_seconds" in (job.record or {}) for job in jobs}) > 1:
        yield (
            "Some times are from an earlier release, whose clock included the measuring, so "
            "they are not comparable with the others."
        )
    has_user_method = any(job.setting("algo.build") for job in jobs)
    compiled = _find_compiled_methods(pairing)
    if has_user_method and compiled:
        yield (
            f"These ran as compiled kernels, and your method did not: {join_names(compiled)}. "
            "fused=false compares the methods alone."
        )


def _find_compiled_methods(pairing: Pairing) -> list[str]:
    compiled = {
        name
        for runs in pairing.runs
        for name, job in runs.items()
        if (job["provenance"] or {}).get("compiled")
    }
    return [name for name in pairing.methods if name in compiled]


def _serialise_budget(job: Job) -> str:
    stop = job.config.get("stop") or {}
    limits = {key: float(value) for key, value in stop.items() if type(value) in (int, float)}
    return json.dumps(limits, sort_keys=True)


def _ran_concurrently(sweep: Sweep, provenances: Sequence[Mapping[str, Any]]) -> bool:
    """Return whether two jobs overlapped in time on one machine."""
    spans = sorted(
        (provenance["machine"], provenance["started"], provenance["finished"])
        for provenance in provenances
        if "started" in provenance
    )
    for (machine, _, finished), (next_machine, next_started, _) in itertools.pairwise(spans):
        if machine == next_machine and next_started < finished:
            return True
    # An older record has no timestamps, so only the sweep's command can tell.
    is_unknown = len(spans) < len(provenances) and not (sweep.experiment or {}).get("timed")
    return is_unknown and bool(PARALLEL_LAUNCHER.search(sweep.command))
