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


def trial_scores(trials: Sequence[Sequence[Job]], metric: Metric, cost: str) -> list[float]:
    """Score one method's trials against each other, as the comparison scores methods.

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
    scores = np.empty((0, 0))
    if race.is_traced(pairing, metric, cost):
        measured = race.measured(pairing, metric, cost)
        if len(measured.pairing.methods) < 2 and cost != "seconds":  # it reports no such count
            measured = race.measured(pairing, metric, "seconds")
        if measured.costs.size:
            pairing, scores = measured.pairing, measured.scores
    if not scores.size:
        scores = statistics.win_shares(race.final_values(pairing, metric))
    means = pd.DataFrame(scores, columns=pairing.methods).fillna(0).mean()
    return means.reindex(names).fillna(0).tolist()


def add_tuning(tuning: Mapping[str, Any], content: Content, canvas: Canvas) -> None:
    """Add what a sweep's manifest holds about its tuning."""
    if untuned := tuning["untuned"]:
        content.caveats.append(
            f"Not tuned, for lack of a search space or of free parameters: {listed(untuned)}. "
            "A method's space is search/NAME.yaml in its config folder."
        )
    if not (methods := tuning["methods"]):
        return
    by = "solver time" if tuning["cost"] == "seconds" else tuning["cost"]
    basis = by if tuning["metric"] == "objective" else f"{tuning['metric']} and {by}"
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
        f"The values that tuning chose, from {protocol}. A trial is "
        "scored against its own method's "
        "other trials, so a method whose best, median and worst scores are close is insensitive.",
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


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
