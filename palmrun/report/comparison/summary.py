"""The sentences with which a report opens: who is ahead, by how much, how surely, what failed."""

import collections
import itertools
import json
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from palmrun.report.comparison import statistics
from palmrun.report.comparison.pairing import Pairing, counted, has_failed, listed, status_of
from palmrun.report.comparison.race import Metric, Race
from palmrun.report.sweep import Job, Sweep

PARALLEL_LAUNCHER = re.compile(r"hydra/launcher=(joblib|submitit_local)")
MOST_NAMED = 4
CAPS = {"max_iter": "iterations", "max_seconds": "seconds", "max_gradients": "gradients"}


def leader(ranking: pd.DataFrame, basis: str, instances: int) -> str:
    first, second = ranking.iloc[0], ranking.iloc[1]
    scope = f"By {basis}, on {counted(instances, 'instance')},"
    if f"{first.score:.3f}" == f"{second.score:.3f}":
        return (
            f"{scope} {listed([first.algo, second.algo])} are level, "
            f"at a score of {first.score:.3f}."
        )
    return (
        f"{scope} {first.algo} is ahead, with a score of {first.score:.3f} against "
        f"{second.score:.3f} for {second.algo}."
    )


def margin_in_cost(race: Race, first: str, second: str) -> str:
    own, other = (race.costs[:, race.pairing.methods.index(name)] for name in (first, second))
    solved = [np.isfinite(each[~np.isnan(each)]).mean() for each in (own, other)]
    text = f"{first} reaches {solved[0]:.0%} of the targets, and {second} {solved[1]:.0%}."
    is_shared = np.isfinite(own) & np.isfinite(other) & (own > 0) & (other > 0)
    if not is_shared.any():
        return text
    factor = np.exp(np.mean(np.log(other[is_shared] / own[is_shared])))
    cost = "time" if race.cost == "seconds" else race.cost
    return (
        f"{text} Where both do, {second} takes {factor:.3g} times "
        f"the {cost}, in the geometric mean."
    )


def margin_in_metric(pairing: Pairing, metric: Metric, values: np.ndarray, order: list[str]) -> str:
    own, other = (values[:, pairing.methods.index(name)] for name in order[:2])
    is_shared = np.isfinite(own) & np.isfinite(other)
    if not is_shared.any():
        return ""
    difference = metric.sign * np.median(own[is_shared] - other[is_shared])
    return (
        f"The median difference in {metric.name} between {order[0]} "
        f"and {order[1]} is {difference:+.3g}."
    )


def best_in_metric(quality: pd.DataFrame) -> str:
    """Say who ends best on a shared metric, which need not be who is fastest."""
    first = quality.iloc[0]
    return (
        f"By final {first.metric}, {first.algo} comes first: it is the best or level with it on "
        f"{first.best} of {counted(first.instances, 'instance')}."
    )


def certainty(pairs: pd.DataFrame, order: Sequence[str], repeats: Sequence[int]) -> str:
    first, runner_up = order[0], pairs.iloc[0]
    record = (
        f"Against {runner_up.rival}, {first} wins on {runner_up.wins}, ties on {runner_up.ties} "
        f"and loses on {runner_up.losses}."
    )
    distinct, advice = len({*repeats}), "add seeds"
    if distinct < len(repeats):
        record += (
            " Some instances repeat others exactly, as when the seed changes nothing, so the test "
            f"counts {distinct}."
        )
        advice = "add other data or random starts"
    if distinct < (needed := statistics.fewest_instances(len(order))):
        return (
            f"{record} That is too few instances to tell: {len(order)} methods need at least "
            f"{needed}, so {advice}."
        )
    own = pairs[pairs["algo"] == first]
    is_clear = own["significant"] & (own["difference"] > 0)
    if is_clear.all():
        rivals = runner_up.rival if len(own) == 1 else "every other method"
        return (
            f"{record} Its lead over {rivals} is significant (p ≤ {own['p_corrected'].max():.2g})."
        )
    close = list(own["rival"][~is_clear])
    rivals = listed(close) if len(close) <= MOST_NAMED else f"{len(close)} of the others"
    return f"{record} These instances cannot tell it apart from {rivals}."


def failures(pairing: Pairing) -> str:
    """Say which methods diverged or failed, and how often."""
    parts = []
    for name in pairing.methods:
        jobs = [own[name] for own in pairing.runs if name in own]
        counts = collections.Counter(status_of(job) for job in jobs if has_failed(job))
        if counts:
            endings = " and ".join(f"{status} on {count}" for status, count in counts.items())
            parts.append(f"{name} {endings} of {counted(len(jobs), 'instance')}")
    if not parts:
        return "No run diverged or failed."
    return f"{'; '.join(parts)}. Such runs count as solving nothing."


def cut_short(race: Race) -> list[str]:
    """Warn of methods that another limit stopped before they had spent as much as others."""
    least = np.fmin.reduce(race.costs, axis=1)
    counts = collections.Counter[str]()
    for i, (jobs, curves) in enumerate(zip(race.pairing.runs, race.curves, strict=True)):
        for name, job in jobs.items():
            is_missed = np.isinf(race.costs[i, race.pairing.methods.index(name)])
            needed = least[i][is_missed & np.isfinite(least[i])]
            is_capped = CAPS.get(str(status_of(job)), race.cost) != race.cost
            counts[name] += bool(is_capped and (curves[name].cost.max() < needed).any())
    names = [name for name in race.pairing.methods if 2 * counts[name] >= len(race.curves)]
    if not names:
        return []
    key = next((f"stop.{status}" for status, cost in CAPS.items() if cost == race.cost), None)
    remedy = f" For equal budgets, set {key} and raise the other limits." if key else ""
    return [
        f"A limit stopped {listed(names)} with fewer {race.cost} spent than the best method needed "
        f"for the missed targets, so the ranking partly reflects the budgets.{remedy}"
    ]


def cautions(sweep: Sweep, pairing: Pairing, is_timed: bool) -> Iterator[str]:
    """Yield the ways in which the methods were not treated alike."""
    jobs = [job for job in pairing.jobs if job.record and job.record.get("provenance")]
    origins = [job["provenance"] for job in jobs]
    if is_timed:
        advice = "Compare iterations or gradients with report.cost, or run one job at a time here."
        if _ran_together(sweep, jobs):
            yield f"Jobs ran at the same time, so their times are not comparable. {advice}"
        kinds = {(each["platform"], each["threads"]) for each in origins}
        if len(kinds) > 1 or len({each["machine"] for each in origins if "machine" in each}) > 1:
            yield (
                "Jobs ran on different machines or numbers of threads, so their times are not "
                f"comparable. {advice}"
            )
        if len({"solver_seconds" in (job.record or {}) for job in jobs}) > 1:
            yield (
                "Some times are from an earlier release, whose clock included the measuring, so "
                "they are not comparable with the others."
            )
        if any(job.setting("algo.build") for job in jobs) and (compiled := _compiled(pairing)):
            yield (
                f"These ran as compiled kernels, and your method did not: {listed(compiled)}. "
                "fused=false compares the methods alone."
            )
    budgets = ({_budget(job) for job in own.values() if job.is_done} for own in pairing.runs)
    if any(len(each) > 1 for each in budgets):
        yield "The methods had different budgets (stop.*), which favours those with larger ones."


def _compiled(pairing: Pairing) -> list[str]:
    found = {
        name
        for own in pairing.runs
        for name, job in own.items()
        if (job["provenance"] or {}).get("compiled")
    }
    return [name for name in pairing.methods if name in found]


def _budget(job: Job) -> str:
    stop = job.config.get("stop") or {}
    limits = {k: float(v) for k, v in stop.items() if type(v) in (int, float)}
    return json.dumps(limits, sort_keys=True)


def _ran_together(sweep: Sweep, jobs: Sequence[Job]) -> bool:
    """Whether two jobs overlapped on one machine. An older record has only its sweep's command."""
    spans = sorted(
        (own["machine"], own["started"], own["finished"])
        for job in jobs
        if "started" in (own := job["provenance"])
    )
    overlaps = (a[0] == b[0] and b[1] < a[2] for a, b in itertools.pairwise(spans))
    is_unknown = len(spans) < len(jobs) and not (sweep.experiment or {}).get("timed")
    return any(overlaps) or (is_unknown and bool(PARALLEL_LAUNCHER.search(sweep.command)))
