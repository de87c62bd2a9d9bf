"""Bao, Ji, Quan and Shen: Table 4."""

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, Sweep, tabulate
from palmrun.report.verdicts import Interval, Judged, by_seed, every, possible

CLOSE_POINTS = 0.5  # the paper uses "comparable" for differences of up to 0.4
PAPERS_SETS = "yaleb_random", "ar", "caltech101", "scene15"
SOURCE = "Bao et al., section 4.2.4 and Table 4"


def table_4(sweep: Sweep, content: Content) -> None:
    keys = {"data": "dataset", "train": "problem.train", "case": "problem.case", "algo": "algo"}
    with content.attempt("Table 4"):
        scores = {name: name for name in ("accuracy_start", "accuracy", "support_moved")}
        groups = tabulate(sweep.done, **keys, **scores).groupby([*keys], sort=False, dropna=False)
        ours = groups.mean().assign(splits=groups.size()).reset_index()
        caption = (
            "Table 4: mean accuracy in percent, beside that of the start, and the share of the "
            "codes' nonzeros that training moved."
        )
        if {*ours["data"]} <= {*PAPERS_SETS}:
            ours = content.compare(ours, "bao_table4", "accuracy")
        else:
            caption += (
                " These are not the paper's features, so no published value stands beside them."
            )
        content.table("table4", caption, ours.round(2))
        weights = {name: f"problem.{name}" for name in ("alpha", "tau", "beta", "mu")}
        del keys["algo"]
        caption = "The weights that a quarter of each split's training samples chose."
        chosen = tabulate(sweep.done, **keys, seed="seed", **weights).drop_duplicates()
        content.table("table4_weights", caption, chosen)

    def row_of(job: Job) -> tuple[str, int | None]:
        return job["dataset"], job["problem.train"]

    rows = dict.fromkeys(row_of(job) for job in sweep.done)

    def accuracy(case: str, algo: str, row: tuple[str, int | None] | None = None) -> pd.Series:
        jobs = sweep.select({"problem.case": case}, algo=algo)
        return by_seed([job for job in jobs if row in (None, row_of(job))], "accuracy")

    absent = [title_of(name) for name in PAPERS_SETS if name not in dict(rows.keys())]
    scope = f" Not run, for want of their features: {', '.join(absent)}." * bool(absent)

    @content.claim(SOURCE, "Alg. 2 is at least comparable to K-SVD and PALM.", "table4")
    def _() -> Judged:
        leads = [
            Interval.of(accuracy(case, "alg2", row) - accuracy(case, rival, row))
            for row in rows or [("", None)]
            for case in "bc"
            for rival in ("ksvd", "palm")
        ]
        worst = min(leads, key=lambda each: each.low)
        return every(*(each.above(-CLOSE_POINTS) for each in leads)), (
            f"Its least certain lead is {worst:+.2f} points; comparable means above "
            f"{-CLOSE_POINTS}.{scope}"
        )

    @content.claim(SOURCE, "Overall, case d classifies better than the other models.", "table4")
    def _() -> Judged:
        leads = {}
        for case in "bc":
            theirs = pd.concat([accuracy(case, algo) for algo in ("ksvd", "alg2", "palm")], axis=1)
            leads[case] = Interval.of(accuracy("d", "alg3") - theirs.mean(axis=1))
        verdict = every(*(each.above(0) for each in leads.values()))
        # A miss on some of the data sets does not refute a sentence on all four together.
        return possible(verdict) if absent else verdict, (
            f"It leads case b by {leads['b']:+.2f} points and case c by {leads['c']:+.2f}, each "
            f"as the mean of its three algorithms.{scope}"
        )
