"""Rankings within each problem, and of methods that apply to only some of the instances."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from palmrun.report.comparison import statistics, tables
from palmrun.report.comparison.pairing import format_count
from palmrun.report.comparison.race import Race
from palmrun.report.formats import Bold, text_table
from palmrun.report.names import display_name


def tabulate_families(race: Race) -> pd.DataFrame:
    """Return the ranking within each problem. A method that does not apply to one has no row."""
    pairing = race.pairing
    parts = []
    for family in dict.fromkeys(pairing.families):
        rows = [i for i, name in enumerate(pairing.families) if name == family]
        members = pairing.subset(pairing.methods, rows)
        columns = [pairing.methods.index(name) for name in members.methods]
        ranking = tables.tabulate_ranking(members, race.scores[np.ix_(rows, columns)], members)
        ranking.insert(0, "problem", family)
        parts.append(ranking)
    return pd.concat(parts, ignore_index=True)


def format_families(table: pd.DataFrame, order: list[str]) -> pd.DataFrame:
    """Return a row for each method and a column for each problem.

    The best score is bold, and one that covers only some of the instances has an asterisk.
    """
    columns: dict[str, list[str]] = {"method": list(map(display_name, order))}
    for family, rows in table.groupby("problem", sort=False):
        is_complete = rows["instances"] == rows["instances"].max()
        best = f"{rows['score'][is_complete].max():.2f}"
        cells = {}
        for name, score, complete in zip(rows["algo"], rows["score"], is_complete, strict=True):
            text = f"{score:.2f}" + ("" if complete else "*")
            cells[name] = Bold(text) if text == best else text
        columns[str(family)] = [cells.get(name, tables.NO_VALUE) for name in order]
    return text_table(columns)


def tabulate_coverage(race: Race, order: list[str]) -> pd.DataFrame:
    """Compare each method that lacks some instances with those that ran on all of its own.

    Its overall score is a mean over other instances than theirs, which may be easier or harder.
    """
    scores = pd.DataFrame(race.scores, columns=race.pairing.methods)
    rows = []
    for name in order:
        own = scores[scores[name].notna()]
        rivals = own.drop(columns=name).dropna(axis=1).mean()
        if len(own) == len(scores) or rivals.empty:
            continue
        score = float(own[name].mean())
        rows.append(
            {
                "algo": name,
                "instances": len(own),
                "score": score,
                "place": 1 + int((rivals > score).sum()),
                "methods": 1 + len(rivals),
                "best_rival": rivals.idxmax(),
                "rival_score": rivals.max(),
            }
        )
    return pd.DataFrame(rows)


def format_coverage(table: pd.DataFrame) -> pd.DataFrame:
    rows = list(table.itertuples())
    return text_table(
        {
            "method": table["algo"].map(display_name),
            "instances": table["instances"],
            "score": [f"{row.score:.3f}" for row in rows],
            "place there": [f"{row.place} of {row.methods}" for row in rows],
            "best other method": table["best_rival"].map(display_name),
            "its score there": [f"{row.rival_score:.3f}" for row in rows],
        }
    )


def qualify_leader(race: Race, coverage: pd.DataFrame, order: list[str]) -> Iterator[str]:
    """Yield a sentence if the first method's score is not a mean over all the instances."""
    partial = list(coverage["algo"]) if len(coverage) else []
    if order[0] not in partial:
        return
    first = coverage.iloc[0]
    text = (
        f"But {first.algo} applies to only {format_count(first.instances, 'instance')}, on which "
        f"it comes in place {first.place} of {first.methods}."
    )
    complete = (name for name in order if all(name in runs for runs in race.pairing.runs))
    if leader := next(complete, None):
        text += f" Of the methods that apply to all, {leader} is ahead."
    yield text


def pooled_profile_points(race: Race, order: list[str]) -> pd.DataFrame:
    """Return each method's performance profile over all the tolerances. Its area is the score."""
    factors = np.geomspace(1, statistics.MAX_FACTOR, 200)
    ratios = race.ratios
    parts = []
    for name in order:
        shares = statistics.profile(ratios[:, race.pairing.methods.index(name)].ravel(), factors)
        parts.append(
            pd.DataFrame({"algo": name, "cost": race.cost, "factor": factors, "share": shares})
        )
    return pd.concat(parts, ignore_index=True)
