"""The comparison's tables: the ranking, the pairs, the targets and the final quality."""

import itertools
import math

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.report.comparison import statistics
from palmrun.report.comparison.pairing import Pairing, has_failed
from palmrun.report.comparison.race import Metric, Race
from palmrun.report.formats import Bold, Power, of_text
from palmrun.report.names import title_of

TIMING_NOISE = 1.1  # a ratio of times below this is a tie
MOST_PAIRED = 20
NONE = "–"


def _known(values: Array) -> Array:
    return values[~np.isnan(values)]


def failures(pairing: Pairing, method: str) -> int:
    return sum(has_failed(own[method]) for own in pairing.runs if method in own)


def ranking(pairing: Pairing, scores: Array, everything: Pairing) -> pd.DataFrame:
    """Return a row for each method, best first. Failures are counted on `everything`."""
    rows = []
    for name, own in zip(pairing.methods, scores.T, strict=True):
        strata = np.array(pairing.families)[~np.isnan(own)]
        low, high = statistics.bootstrap_interval(_known(own), strata.tolist())
        score = float(_known(own).mean())
        rows.append(
            {
                "algo": name,
                "score": score,
                "low": min(low, score),  # they can differ by rounding where all scores are equal
                "high": max(high, score),
                "failed": failures(everything, name),
                "instances": len(strata),
            }
        )
    table = pd.DataFrame(rows).sort_values(
        ["score", "failed"], ascending=[False, True], kind="stable"
    )
    return table.reset_index(drop=True)


def ranking_shown(table: pd.DataFrame) -> pd.DataFrame:
    scores = [f"{score:.3f}" for score in table["score"]]
    return of_text(
        {
            "method": table["algo"].map(title_of),
            "score": [Bold(each) if each == scores[0] else each for each in scores],
            "95 % interval": [f"[{row.low:.3f}, {row.high:.3f}]" for row in table.itertuples()],
            "failed": table["failed"],
            "instances": table["instances"],
        }
    )


def pairs(
    pairing: Pairing, scores: Array, order: list[str], is_timed: bool, repeats: list[int]
) -> pd.DataFrame:
    """Return a row for each pair, with the better ranked first, from their instances in common.

    The test takes the instances that share a number in `repeats` as one.
    """
    margin = math.log(TIMING_NOISE, statistics.LARGEST_FACTOR) if is_timed else 1e-12
    by_name = dict(zip(pairing.methods, scores.T, strict=True))
    rows = []
    every = itertools.combinations(order, 2)
    # Of very many methods, only the leader's pairs are tested. The correction counts them all.
    for first, second in itertools.islice(
        every, len(order) - 1 if len(order) > MOST_PAIRED else None
    ):
        raw = by_name[first] - by_name[second]
        averaged = pd.Series(raw).groupby(np.array(repeats)).mean().to_numpy()
        differences, independent = (
            np.where(np.abs(each) > margin, each, 0) for each in map(_known, (raw, averaged))
        )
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
    table["p_corrected"] = statistics.holm(table["p"].to_numpy(), math.comb(len(order), 2))
    table["significant"] = table["p_corrected"] <= statistics.LEVEL
    return table


def pairs_shown(table: pd.DataFrame) -> pd.DataFrame:
    p_values = [f"{each:.2g}" for each in table["p_corrected"]]
    marks = zip(p_values, table["significant"], strict=True)
    return of_text(
        {
            "method": table["algo"].map(title_of),
            "against": table["rival"].map(title_of),
            **{name: table[name] for name in ("wins", "ties", "losses")},
            "p": [Bold(text) if is_significant else text for text, is_significant in marks],
        }
    )


def targets(race: Race, order: list[str]) -> pd.DataFrame:
    """Return a row for each method and tolerance, with the quartiles of the cost."""
    rows = []
    for name, (place, tau) in itertools.product(order, enumerate(statistics.TOLERANCES)):
        costs = _known(race.costs[:, race.pairing.methods.index(name), place])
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


def targets_shown(table: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each method. The best solves the most, at the least median cost."""
    columns: dict[str, list[str]] = {"method": [*map(title_of, table["algo"].unique())]}
    for tau, rows in table.groupby("tau", sort=False):
        merits = [(-row.solved, row.median) for row in rows.itertuples()]
        cells = [f"{_cost(row.median)} ({row.solved})" for row in rows.itertuples()]
        columns[Power(f"τ = 1e{round(math.log10(tau))}")] = [
            Bold(cell) if merit == min(merits) and merit[0] else cell
            for cell, merit in zip(cells, merits, strict=True)
        ]
    return of_text(columns)


def _cost(value: float) -> str:
    """Return a count as it is, and any other cost with three significant digits."""
    if not math.isfinite(value):
        return NONE
    if value >= 100 or value == round(value):
        return f"{value:.0f}"
    return f"{value:.{2 - math.floor(math.log10(abs(value)))}f}"


def quality(pairing: Pairing, metric: Metric, values: Array, is_gap: bool) -> pd.DataFrame:
    """Return a row for each method, best first, on how far it ends from each instance's best.

    `values` are relative gaps if `is_gap`, and otherwise the metric, signed so that less is better.
    """
    shortfalls = values if is_gap else behind_best(values)
    least = np.fmin.reduce(shortfalls, axis=1)
    rows = []
    for name, own, behind in zip(pairing.methods, values.T, shortfalls.T, strict=True):
        if not len(known := _known(behind)):
            continue
        low, median, high = statistics.quartiles(known)
        tie = statistics.TOLERANCES[-1] if is_gap else 0.0
        row = {
            "algo": name,
            "metric": metric.name,
            "median_gap": median,
            "lower_quartile": low,
            "upper_quartile": high,
            "best": int(np.sum(np.isfinite(behind) & (behind <= least + tie))),
            "failed": failures(pairing, name),
            "instances": len(known),
        }
        if not (is_gap or metric.name == "objective"):
            finite = own[np.isfinite(own)]
            row["mean"] = metric.sign * float(finite.mean()) if len(finite) else math.nan
        rows.append(row)
    table = pd.DataFrame(rows).sort_values(["median_gap", "failed"], kind="stable")
    return table.reset_index(drop=True)


def behind_best(values: Array) -> Array:
    """Return each value less its instance's least. A failure stays infinite."""
    with np.errstate(invalid="ignore"):
        behind = values - np.fmin.reduce(values, axis=1, keepdims=True)
    return np.where(np.isposinf(values), math.inf, behind)


def quality_shown(table: pd.DataFrame, is_gap: bool) -> pd.DataFrame:
    def number(value: float) -> str:
        return f"{value:.2g}" if math.isfinite(value) else NONE

    level = table["median_gap"].min() + (statistics.TOLERANCES[-1] if is_gap else 0.0)
    columns = {"method": [*map(title_of, table["algo"])]}
    if "mean" in table:
        columns[f"mean {table['metric'][0]}"] = [
            f"{each:.4g}" if math.isfinite(each) else NONE for each in table["mean"]
        ]
    columns["median gap" if is_gap else "median behind the best"] = [
        Bold(number(each)) if each <= level < math.inf else number(each)
        for each in table["median_gap"]
    ]
    columns["quartiles"] = [
        f"[{number(row.lower_quartile)}, {number(row.upper_quartile)}]"
        for row in table.itertuples()
    ]
    return of_text({**columns, "best on": table["best"], "failed": table["failed"]})
