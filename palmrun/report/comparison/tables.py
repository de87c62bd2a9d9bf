"""The comparison's tables: the ranking, the pairs, the targets and the final quality."""

import itertools
import math

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.report.comparison import statistics
from palmrun.report.comparison.pairing import Pairing, has_failed
from palmrun.report.comparison.race import Metric, Race
from palmrun.report.formats import Bold, Power, text_table
from palmrun.report.names import display_name

TIMING_NOISE = 1.1  # a ratio of times below this is a tie
MAX_PAIRED_METHODS = 20
NO_VALUE = "–"


def _drop_nan(values: Array) -> Array:
    return values[~np.isnan(values)]


def count_failures(pairing: Pairing, method: str) -> int:
    return sum(has_failed(runs[method]) for runs in pairing.runs if method in runs)


def tabulate_ranking(pairing: Pairing, scores: Array, all_runs: Pairing) -> pd.DataFrame:
    """Return a row for each method, best first. Failures are counted on `all_runs`."""
    rows = []
    for name, column in zip(pairing.methods, scores.T, strict=True):
        strata = np.array(pairing.families)[~np.isnan(column)]
        low, high = statistics.bootstrap_interval(_drop_nan(column), strata.tolist())
        score = float(_drop_nan(column).mean())
        rows.append(
            {
                "algo": name,
                "score": score,
                "low": min(low, score),  # they can differ by rounding where all scores are equal
                "high": max(high, score),
                "failed": count_failures(all_runs, name),
                "instances": len(strata),
            }
        )
    table = pd.DataFrame(rows).sort_values(
        ["score", "failed"], ascending=[False, True], kind="stable"
    )
    return table.reset_index(drop=True)


def format_ranking(table: pd.DataFrame) -> pd.DataFrame:
    scores = [f"{score:.3f}" for score in table["score"]]
    return text_table(
        {
            "method": table["algo"].map(display_name),
            "score": [Bold(value) if value == scores[0] else value for value in scores],
            "95 % interval": [f"[{row.low:.3f}, {row.high:.3f}]" for row in table.itertuples()],
            "failed": table["failed"],
            "instances": table["instances"],
        }
    )


def tabulate_pairs(
    pairing: Pairing, scores: Array, order: list[str], is_timed: bool, duplicate_labels: list[int]
) -> pd.DataFrame:
    """Return a row for each pair, with the better ranked first, from their instances in common.

    The test takes the instances that share a label in `duplicate_labels` as one.
    """
    margin = math.log(TIMING_NOISE, statistics.MAX_FACTOR) if is_timed else 1e-12
    by_name = dict(zip(pairing.methods, scores.T, strict=True))
    rows = []
    # Of very many methods, only the leader's pairs are tested. The correction counts them all.
    max_pairs = len(order) - 1 if len(order) > MAX_PAIRED_METHODS else None
    for first, second in itertools.islice(itertools.combinations(order, 2), max_pairs):
        raw = by_name[first] - by_name[second]
        averaged = pd.Series(raw).groupby(np.array(duplicate_labels)).mean().to_numpy()
        differences = _zero_ties(_drop_nan(raw), margin)
        independent = _zero_ties(_drop_nan(averaged), margin)
        rows.append(
            {
                "algo": first,
                "rival": second,
                "wins": int(np.sum(differences > 0)),
                "ties": int(np.sum(differences == 0)),
                "losses": int(np.sum(differences < 0)),
                "difference": float(differences.sum()) / max(len(differences), 1),
                "p": statistics.paired_p_value(independent),
            }
        )
    table = pd.DataFrame(rows)
    table["p_corrected"] = statistics.holm_correction(
        table["p"].to_numpy(), math.comb(len(order), 2)
    )
    table["significant"] = table["p_corrected"] <= statistics.SIGNIFICANCE
    return table


def _zero_ties(differences: Array, margin: float) -> Array:
    return np.where(np.abs(differences) > margin, differences, 0)


def format_pairs(table: pd.DataFrame) -> pd.DataFrame:
    p_values = [f"{value:.2g}" for value in table["p_corrected"]]
    marks = zip(p_values, table["significant"], strict=True)
    return text_table(
        {
            "method": table["algo"].map(display_name),
            "against": table["rival"].map(display_name),
            **{name: table[name] for name in ("wins", "ties", "losses")},
            "p": [Bold(text) if is_significant else text for text, is_significant in marks],
        }
    )


def tabulate_targets(race: Race, order: list[str]) -> pd.DataFrame:
    """Return a row for each method and tolerance, with the quartiles of the cost."""
    rows = []
    for name, (position, tau) in itertools.product(order, enumerate(statistics.TOLERANCES)):
        costs = _drop_nan(race.costs[:, race.pairing.methods.index(name), position])
        low, median, high = statistics.quartiles(costs)
        rows.append(
            {
                "algo": name,
                "tau": tau,
                "solved": int(np.isfinite(costs).sum()),
                "instances": len(costs),
                "median": median,
                "lower_quartile": low,
                "upper_quartile": high,
            }
        )
    return pd.DataFrame(rows)


def format_targets(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each method. The best solves the most, at the least median cost."""
    columns: dict[str, list[str]] = {"method": list(map(display_name, table["algo"].unique()))}
    for tau, rows in table.groupby("tau", sort=False):
        ranks = [(-row.solved, row.median) for row in rows.itertuples()]
        best = min(ranks) if rows["solved"].any() else None
        cells = [f"{_format_cost(row.median)} ({row.solved})" for row in rows.itertuples()]
        columns[Power(f"τ = 1e{round(math.log10(tau))}")] = [
            Bold(cell) if rank == best else cell for cell, rank in zip(cells, ranks, strict=True)
        ]
    return text_table(columns)


def _format_cost(value: float) -> str:
    """Return a count as it is, and any other cost with three significant digits."""
    if not math.isfinite(value):
        return NO_VALUE
    if value >= 100 or value == round(value):
        return f"{value:.0f}"
    return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}"


def tabulate_quality(pairing: Pairing, metric: Metric, values: Array, is_gap: bool) -> pd.DataFrame:
    """Return a row for each method, best first, on how far it ends from each instance's best.

    `values` are relative gaps if `is_gap`, and otherwise the metric, signed so that less is better.
    """
    shortfalls = values if is_gap else subtract_best(values)
    best_shortfalls = np.fmin.reduce(shortfalls, axis=1)
    rows = []
    for name, column, shortfall in zip(pairing.methods, values.T, shortfalls.T, strict=True):
        known = _drop_nan(shortfall)
        if not len(known):
            continue
        low, median, high = statistics.quartiles(known)
        tie = statistics.TOLERANCES[-1] if is_gap else 0.0
        row = {
            "algo": name,
            "metric": metric.name,
            "median_gap": median,
            "lower_quartile": low,
            "upper_quartile": high,
            "best": int(np.sum(np.isfinite(shortfall) & (shortfall <= best_shortfalls + tie))),
            "failed": count_failures(pairing, name),
            "instances": len(known),
        }
        if not (is_gap or metric.name == "objective"):
            finite = column[np.isfinite(column)]
            row["mean"] = metric.sign * float(finite.mean()) if len(finite) else math.nan
        rows.append(row)
    table = pd.DataFrame(rows).sort_values(["median_gap", "failed"], kind="stable")
    return table.reset_index(drop=True)


def subtract_best(values: Array) -> Array:
    """Subtract each instance's lowest value from its values. A failure stays infinite."""
    with np.errstate(invalid="ignore"):
        shortfall = values - np.fmin.reduce(values, axis=1, keepdims=True)
    return np.where(np.isposinf(values), math.inf, shortfall)


def format_quality(table: pd.DataFrame, is_gap: bool) -> pd.DataFrame:
    def format_number(value: float) -> str:
        return f"{value:.2g}" if math.isfinite(value) else NO_VALUE

    best_gap = table["median_gap"].min() + (statistics.TOLERANCES[-1] if is_gap else 0.0)
    columns = {"method": list(map(display_name, table["algo"]))}
    if "mean" in table:
        columns[f"mean {table['metric'][0]}"] = [
            f"{value:.4g}" if math.isfinite(value) else NO_VALUE for value in table["mean"]
        ]
    columns["median gap" if is_gap else "median behind the best"] = [
        Bold(format_number(value)) if value <= best_gap < math.inf else format_number(value)
        for value in table["median_gap"]
    ]
    columns["quartiles"] = [
        f"[{format_number(row.lower_quartile)}, {format_number(row.upper_quartile)}]"
        for row in table.itertuples()
    ]
    return text_table({**columns, "best on": table["best"], "failed": table["failed"]})
