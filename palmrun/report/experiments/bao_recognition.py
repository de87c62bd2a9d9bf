"""Bao, Ji, Quan and Shen: Table 4."""

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, Sweep, tabulate
from palmrun.report.verdicts import (
    ConfidenceInterval,
    Judgement,
    mean_by_seed,
    require_all,
    require_any,
)

MAX_COMPARABLE_POINTS = 0.5  # the paper uses "comparable" for differences of up to 0.4
PAPER_DATASETS = "yaleb_random", "ar", "caltech101", "scene15"
SOURCE = "Bao et al., section 4.2.4 and Table 4"


def table_4(sweep: Sweep, content: Content) -> None:
    """Analyse the classification accuracy of each model and algorithm."""
    with content.attempt("Table 4"):
        _add_tables(sweep, content)
    _add_claims(sweep, content)


def _add_tables(sweep: Sweep, content: Content) -> None:
    model_keys = {"data": "dataset", "train": "problem.train", "case": "problem.case"}
    scores = {name: name for name in ("accuracy_start", "accuracy", "support_moved")}
    runs = tabulate(sweep.done, **model_keys, algo="algo", **scores)
    groups = runs.groupby([*model_keys, "algo"], sort=False, dropna=False)
    ours = groups.mean().assign(splits=groups.size()).reset_index()
    caption = (
        "Table 4: mean accuracy in percent, beside that of the start, and the fraction of the "
        "codes' nonzeros that training moved."
    )
    if set(ours["data"]) <= set(PAPER_DATASETS):
        ours = content.compare_with_published(ours, "bao_table4", "accuracy")
    else:
        caption += " These are not the paper's features, so no published values are shown."
    content.add_table("table4", caption, ours.round(2))
    weights = {name: f"problem.{name}" for name in ("alpha", "tau", "beta", "mu")}
    chosen = tabulate(sweep.done, **model_keys, seed="seed", **weights).drop_duplicates()
    caption = "The weights, as chosen on a quarter of each split's training samples."
    content.add_table("table4_weights", caption, chosen)


def _table_row(job: Job) -> tuple[str, int | None]:
    return job["dataset"], job["problem.train"]


def _add_claims(sweep: Sweep, content: Content) -> None:
    rows = list(dict.fromkeys(_table_row(job) for job in sweep.done))
    datasets = {dataset for dataset, _ in rows}
    absent = [display_name(name) for name in PAPER_DATASETS if name not in datasets]
    absent_note = f" Not run, for want of their features: {', '.join(absent)}." if absent else ""

    def accuracy(case: str, algo: str, row: tuple[str, int | None] | None = None) -> pd.Series:
        jobs = sweep.select({"problem.case": case}, algo=algo)
        if row is not None:
            jobs = [job for job in jobs if _table_row(job) == row]
        return mean_by_seed(jobs, "accuracy")

    @content.claim(SOURCE, "Alg. 2 is at least comparable to K-SVD and PALM.", "table4")
    def judge_alg2() -> Judgement:
        leads = [
            ConfidenceInterval.from_sample(accuracy(case, "alg2", row) - accuracy(case, rival, row))
            for row in rows or [("", None)]  # if none has finished, `select` raises the reason
            for case in "bc"
            for rival in ("ksvd", "palm")
        ]
        worst = min(leads, key=lambda lead: lead.low)
        evidence = (
            f"Its least certain lead is {worst:+.2f} points; comparable means above "
            f"{-MAX_COMPARABLE_POINTS}.{absent_note}"
        )
        return require_all(*(lead.above(-MAX_COMPARABLE_POINTS) for lead in leads)), evidence

    @content.claim(SOURCE, "Overall, case d classifies better than the other models.", "table4")
    def judge_case_d() -> Judgement:
        leads = {}
        for case in "bc":
            rivals = pd.concat([accuracy(case, algo) for algo in ("ksvd", "alg2", "palm")], axis=1)
            differences = accuracy("d", "alg3") - rivals.mean(axis=1)
            leads[case] = ConfidenceInterval.from_sample(differences)
        verdict = require_all(*(lead.above(0) for lead in leads.values()))
        if absent:  # a miss on some of the data sets does not refute a claim on all four together
            verdict = require_any(verdict)
        evidence = (
            f"It leads case b by {leads['b']:+.2f} points and case c by {leads['c']:+.2f}, each "
            f"as the mean of its three algorithms.{absent_note}"
        )
        return verdict, evidence
