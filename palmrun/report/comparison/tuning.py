"""Scores the trials of equal tuning, and reports the chosen values and their sensitivity."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from palmrun.report.comparison import race, statistics
from palmrun.report.comparison.figures import Canvas
from palmrun.report.comparison.pairing import Pairing, counted, listed, status_of
from palmrun.report.comparison.race import Metric
from palmrun.report.content import Content
from palmrun.report.sweep import Job


def trial_scores(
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
        {name: job for name, job in zip(names, jobs, strict=True) if status_of(job) != "skipped"}
        for jobs in zip(*trials, strict=True)
    ]
    runs = [{name: job for name, job in own.items() if job.record} for own in runs]
    pairing = Pairing(names, runs, [""] * len(runs)).restricted(names)
    scores, used = np.empty((0, 0)), None
    if race.is_traced(pairing, metric, cost):
        measured = race.measured(pairing, metric, cost)
        if len(measured.pairing.methods) < 2 and cost != "seconds":  # it reports no such count
            measured = race.measured(pairing, metric, "seconds")
        if measured.costs.size:
            pairing, scores, used = measured.pairing, measured.scores, measured.cost
    if not scores.size:
        scores = statistics.win_shares(race.final_values(pairing, metric))
    means = pd.DataFrame(scores, columns=pairing.methods).fillna(0).mean()
    return means.reindex(names).fillna(0).tolist(), used


def add_tuning(tuning: Mapping[str, Any], content: Content, canvas: Canvas) -> None:
    """Add what a sweep's manifest holds about its tuning."""
    untuned = tuning["untuned"]
    if file := tuning.get("file"):
        content.summary.append(f"The methods' parameters are the tuned values in {file}.")
        if untuned:
            content.caveats.append(f"Not tuned, as {file} has no values for it: {listed(untuned)}.")
        return
    if untuned:
        content.caveats.append(
            f"Not tuned, for lack of a search space or of free parameters: {listed(untuned)}. "
            "A method's space is search/NAME.yaml in its config folder."
        )
    if not (methods := tuning["methods"]):
        return
    bases = {name: _basis(tuning["metric"], own["cost"]) for name, own in methods.items()}
    basis = _basis(tuning["metric"], tuning["cost"])
    if len({*bases.values()}) == 1:
        (basis,) = {*bases.values()}
    content.caveats += [
        f"{name} could not be tuned by {basis}, and was tuned by {own}."
        for name, own in bases.items()
        if own != basis
    ]
    protocol = (
        f"up to {counted(tuning['trials'], 'trial')} each, the default among them, on "
        f"{counted(len(tuning['seeds']), 'seed')} that the comparison does not use"
    )
    content.summary.append(f"The methods were tuned by {basis}, with {protocol}.")
    rows, points = [], []
    for name, own in methods.items():
        scores = [trial["score"] for trial in own["trials"]]
        chosen = own["trials"][own["chosen"]]["values"]
        rows.append(
            {
                "algo": name,
                "chosen": ", ".join(f"{key} = {_text(value)}" for key, value in chosen.items()),
                "trials": len(scores),
                "failed": sum(bool(trial["failed"]) for trial in own["trials"]),
                "best": max(scores),
                "default": scores[0],
                "median": float(np.median(scores)),
                "worst": min(scores),
            }
        )
        points += [
            {
                "algo": name,
                "trial": number,
                "key": key,
                "value": _text(value),
                "score": trial["score"],
                "chosen": number == own["chosen"],
            }
            for number, trial in enumerate(own["trials"])
            for key, value in trial["values"].items()
        ]
    table = pd.DataFrame(rows)
    content.table(
        "tuning",
        f"The values that tuning chose, from {protocol}. A trial is scored against its own "
        "method's other trials, so a method whose best, median and worst scores are close is "
        "insensitive.",
        table,
        display=table.round(2).rename(columns={"algo": "method"}),
    )
    if points:
        content.plot(
            "sensitivity",
            "Each trial's score against each parameter, with the chosen trial ringed. A method's "
            "parameters vary together, so look for a trend and not for a smooth curve.",
            pd.DataFrame(points),
            canvas.sensitivity,
        )


def add_merged(tunings: Mapping[str, Mapping[str, Any] | None], content: Content) -> None:
    """Say how the methods of merged folders were tuned, and warn if not alike."""
    efforts = {source: _effort(tuning) for source, tuning in tunings.items()}
    if len({*efforts.values()}) > 1:
        parts = "; ".join(f"{source} had {effort}" for source, effort in efforts.items())
        content.caveats.append(f"The folders' methods were not tuned alike: {parts}.")
    elif any(tunings.values()):
        effort = next(iter(efforts.values()))
        content.summary.append(f"Each folder had {effort}. Its own report has the details.")


def _effort(tuning: Mapping[str, Any] | None) -> str:
    if not tuning:
        return "no tuning"
    if tuning.get("file"):
        return "tuned values from a file"
    return f"{counted(tuning['trials'], 'trial')} for each method"


def _basis(metric: str, cost: str | None) -> str:
    if cost is None:
        return f"final {metric}"
    spent = "solver time" if cost == "seconds" else cost
    return spent if metric == "objective" else f"{metric} and {spent}"


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
