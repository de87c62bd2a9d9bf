"""Scores the trials of equal-effort tuning, and reports the chosen values and their sensitivity."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from palmrun.report.comparison import race, statistics
from palmrun.report.comparison.figures import Canvas
from palmrun.report.comparison.pairing import Pairing, format_count, job_status, join_names
from palmrun.report.comparison.race import Metric
from palmrun.report.content import Content
from palmrun.report.sweep import Job


def score_trials(
    trials: Sequence[Sequence[Job]], metric: Metric, cost: str
) -> tuple[list[float], str | None]:
    """Score one method's trials against each other, as the comparison scores methods.

    Also return the cost that was used: `seconds` for a method that does not report `cost`, and
    None if the traces allow no race, so that the final values decided.

    Each trial has a job for each tuning instance, in the same order. Other methods play no part,
    so adding one to a sweep changes no earlier choice.
    """
    names = [str(number) for number in range(len(trials))]
    runs = [
        {
            name: job
            for name, job in zip(names, jobs, strict=True)
            if job.record and job_status(job) != "skipped"
        }
        for jobs in zip(*trials, strict=True)
    ]
    pairing = Pairing(names, runs, [""] * len(runs)).subset(names)
    scores = np.empty((0, 0))
    used_cost = None
    if race.is_traced(pairing, metric, cost):
        measured = race.measure_race(pairing, metric, cost)
        if len(measured.pairing.methods) < 2 and cost != "seconds":  # it reports no such count
            measured = race.measure_race(pairing, metric, "seconds")
        if measured.costs.size:
            pairing = measured.pairing
            scores = measured.scores
            used_cost = measured.cost
    if not scores.size:
        scores = statistics.win_shares(race.final_values(pairing, metric))
    means = pd.DataFrame(scores, columns=pairing.methods).fillna(0).mean()
    return means.reindex(names).fillna(0).tolist(), used_cost


def add_tuning(tuning: Mapping[str, Any], content: Content, canvas: Canvas) -> None:
    """Add the summary, the table and the figure of the tuning that a sweep's manifest records."""
    untuned = join_names(tuning["untuned"])
    if file := tuning.get("file"):
        content.summary.append(f"The methods' parameters are the tuned values in {file}.")
        if untuned:
            content.caveats.append(f"Not tuned, as {file} has no values for it: {untuned}.")
        return
    if untuned:
        content.caveats.append(
            f"Not tuned, for lack of a search space or of free parameters: {untuned}. "
            "A method's space is search/NAME.yaml in its config folder."
        )
    methods = tuning["methods"]
    if not methods:
        return
    protocol = (
        f"up to {format_count(tuning['trials'], 'trial')} each, the default among them, on "
        f"{format_count(len(tuning['seeds']), 'seed')} that the comparison does not use"
    )
    _add_criterion(tuning, protocol, content)
    table = pd.DataFrame([_summarise_trials(name, method) for name, method in methods.items()])
    content.add_table(
        "tuning",
        f"The values that tuning chose, from {protocol}. A trial is scored against its own "
        "method's other trials, so a method whose best, median and worst scores are close is "
        "insensitive.",
        table,
        display=table.round(2).rename(columns={"algo": "method"}),
    )
    points = _tabulate_trials(methods)
    if not points.empty:
        content.add_plot(
            "sensitivity",
            "Each trial's score against each parameter, with the chosen trial ringed. A method's "
            "parameters vary together, so look for a trend and not for a smooth curve.",
            points,
            canvas.draw_sensitivity,
        )


def _add_criterion(tuning: Mapping[str, Any], protocol: str, content: Content) -> None:
    """State the tuning criterion, with a caveat for each method that needed another."""
    criteria = {
        name: _describe_criterion(tuning["metric"], method["cost"])
        for name, method in tuning["methods"].items()
    }
    distinct = set(criteria.values())
    if len(distinct) == 1:
        criterion = distinct.pop()
    else:
        criterion = _describe_criterion(tuning["metric"], tuning["cost"])
    content.caveats += [
        f"{name} could not be tuned by {criterion}, and was tuned by {used}."
        for name, used in criteria.items()
        if used != criterion
    ]
    content.summary.append(f"The methods were tuned by {criterion}, with {protocol}.")


def _summarise_trials(name: str, method: Mapping[str, Any]) -> dict[str, Any]:
    trials = method["trials"]
    scores = [trial["score"] for trial in trials]
    chosen = trials[method["chosen"]]["values"]
    return {
        "algo": name,
        "chosen": ", ".join(f"{key} = {_format_value(value)}" for key, value in chosen.items()),
        "trials": len(scores),
        "failed": sum(bool(trial["failed"]) for trial in trials),
        "best": max(scores),
        "default": scores[0],
        "median": float(np.median(scores)),
        "worst": min(scores),
    }


def _tabulate_trials(methods: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Return a row for each method, trial and parameter."""
    rows = [
        {
            "algo": name,
            "trial": number,
            "key": key,
            "value": _format_value(value),
            "score": trial["score"],
            "chosen": number == method["chosen"],
        }
        for name, method in methods.items()
        for number, trial in enumerate(method["trials"])
        for key, value in trial["values"].items()
    ]
    return pd.DataFrame(rows)


def add_merged_tuning(tunings: Mapping[str, Mapping[str, Any] | None], content: Content) -> None:
    """Say how the methods of merged folders were tuned, and warn if the efforts differ."""
    efforts = {source: _describe_effort(tuning) for source, tuning in tunings.items()}
    if len(set(efforts.values())) > 1:
        parts = "; ".join(f"{source} had {effort}" for source, effort in efforts.items())
        content.caveats.append(f"The folders' methods were not tuned alike: {parts}.")
    elif any(tunings.values()):
        effort = next(iter(efforts.values()))
        content.summary.append(f"Each folder had {effort}. Its own report has the details.")


def _describe_effort(tuning: Mapping[str, Any] | None) -> str:
    if not tuning:
        return "no tuning"
    if tuning.get("file"):
        return "tuned values from a file"
    return f"{format_count(tuning['trials'], 'trial')} for each method"


def _describe_criterion(metric: str, cost: str | None) -> str:
    if cost is None:
        return f"final {metric}"
    spent = "solver time" if cost == "seconds" else cost
    return spent if metric == "objective" else f"{metric} and {spent}"


def _format_value(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
