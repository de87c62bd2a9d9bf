"""Bao, Ji, Quan and Shen: Table 1, and the operation counts of section 4.1.1."""

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.curves import Lines
from palmrun.report.experiments.bao import NOTICEABLY, variant, warmed
from palmrun.report.formats import wide
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, MissingError, Sweep, tabulate
from palmrun.report.verdicts import Interval, Judged, agreed, by_seed

SETTING = ("dataset", "sigma", "problem.patch")


def _mean_nonzeros(job: Job) -> float:
    if not (job["problem.samples"] and job["problem.atoms"]):
        raise MissingError("its jobs do not record their sizes")
    return float(job.column("nonzeros").mean() / job["problem.samples"])


def operations(job: Job) -> float:
    """Return the leading terms that the paper compares: 2pnm for Alg. 2, and pK²m more for K-SVD.

    Its full count for Alg. 2 has lower terms that its count for K-SVD leaves out.
    """
    K, n = _mean_nonzeros(job), job["problem.patch"] ** 2
    return float(
        job["problem.samples"] * job["problem.atoms"] * (2 * n + K * K * (job["algo"] == "ksvd"))
    )


def _by_setting(jobs: list[Job]) -> dict[tuple[object, ...], list[Job]]:
    groups = dict[tuple[object, ...], list[Job]]()
    for job in jobs:
        groups.setdefault(tuple(job[key] for key in SETTING), []).append(job)
    return groups


def ksvd_costs_more(ksvd: list[Job], alg2: list[Job]) -> Judged:
    """Judge by operations, in each setting. The paper does not say which one it timed."""
    ours = _by_setting(alg2)
    ratios = {
        setting: Interval.of_ratios(
            by_seed(jobs, operations) / by_seed(ours.get(setting, []), operations)
        )
        for setting, jobs in _by_setting(ksvd).items()
    }
    least, most = (f(ratios, key=lambda each: ratios[each].mean) for f in (min, max))
    places = [
        f"{ratios[each].mean:.2f} on {title_of(each[0])} at σ = {each[1]:g}"
        for each in (least, most)
    ]
    return agreed(*(each.above(NOTICEABLY) for each in ratios.values())), (
        f"By the paper's own counts, with the K that we measure, K-SVD's operations over Alg. 2's "
        f"range from {places[0]} to {places[1]}; noticeably more means {NOTICEABLY}."
    )


def table_1(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 1"):
        shown = [job for job in sweep.done if job["dataset"] == sweep.jobs[0]["dataset"]]
        ours = tabulate(shown, algo="algo", patch="problem.patch", seconds="learn_seconds")
        ours["method"] = [*map(variant, shown)]
        ours = ours.groupby(["algo", "method", "patch"], sort=False, as_index=False).median()
        usual = ours[ours["method"] == ours.groupby("algo")["method"].transform("first")]
        caption = (
            "Table 1: our seconds to learn, by the side of a patch, with the default warm-ups."
        )
        content.table("table1", caption, wide(usual, ["algo"], "patch", "seconds"))
        if not sweep.is_quick:
            both = content.compare(usual.drop(columns="method"), "bao_table1", "seconds")
            caption = (
                "The published seconds, from MATLAB on the authors' machine. One is illegible."
            )
            content.table(
                "table1_published", caption, wide(both, ["algo"], "patch", "published_seconds")
            )
        lines = Lines(
            "patch",
            "seconds",
            "side of a patch",
            "time to learn (s)",
            "method",
            log_y=True,
            marker="o",
        )
        caption = "Table 1's times as curves. They compare our kernels, and not the authors' code."
        content.plot("table1", caption, ours, lines)
    with content.attempt("The operation counts"):
        jobs = sweep.select(algo="ksvd") + warmed(sweep, "alg2", 1)
        counts = tabulate(jobs, image="dataset", sigma="sigma", patch="problem.patch", algo="algo")
        counts["K"] = [*map(_mean_nonzeros, jobs)]
        counts["millions_of_operations"] = [operations(job) / 1e6 for job in jobs]
        counts["our_seconds"] = [job["learn_seconds"] for job in jobs]
        caption = (
            "The paper's counts for one iteration, about 2pnm for Alg. 2 and "
            "2pnm + pK²m for K-SVD. They part only where a patch needs many atoms, K."
        )
        content.table("operations", caption, counts.groupby([*counts][:4], as_index=False).mean())

    text = "K-SVD and Alg. 3 take noticeably longer than Alg. 2 and PALM."

    @content.claim("Bao et al., section 4.1.1 and Table 1", text, "operations")
    def _() -> Judged:
        alg2 = warmed(sweep, "alg2", 1)
        verdict, evidence = ksvd_costs_more(sweep.select(algo="ksvd"), alg2)

        def times(algo: str) -> str:
            own = _by_setting(warmed(sweep, algo, 1))
            ratios = pd.Series(
                by_seed(own.get(setting, []), "learn_seconds").median()
                / by_seed(jobs, "learn_seconds").median()
                for setting, jobs in _by_setting(alg2).items()
            )
            return f"{title_of(algo)} {ratios.min():.1f} to {ratios.max():.1f}"

        listed = ", ".join(map(times, ("palm", "ksvd", "alg3")))
        return verdict, (
            f"{evidence} The paper names neither its image nor σ, and counts no other method. "
            f"Our own times over Alg. 2's, with equal warm-ups: {listed}."
        )
