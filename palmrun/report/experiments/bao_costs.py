"""Bao, Ji, Quan and Shen: Table 1, and the operation counts of section 4.1.1."""

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.curves import LinePlot
from palmrun.report.experiments.bao import NOTICEABLE_RATIO, select_by_warmup, variant_name
from palmrun.report.formats import pivot_wide
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, MissingResultsError, Sweep, tabulate
from palmrun.report.verdicts import ConfidenceInterval, Judgement, mean_by_seed, require_agreement

SETTING_KEYS = ("dataset", "sigma", "problem.patch")


def _mean_nonzeros(job: Job) -> float:
    if not (job["problem.samples"] and job["problem.atoms"]):
        raise MissingResultsError("its jobs do not record their sizes")
    return float(job.column("nonzeros").mean() / job["problem.samples"])


def count_operations(job: Job) -> float:
    """Return the leading terms that the paper compares: 2pnm for Alg. 2, and pK²m more for K-SVD.

    Its full count for Alg. 2 has lower-order terms that its count for K-SVD omits.
    """
    K = _mean_nonzeros(job)
    per_sample_and_atom = 2 * job["problem.patch"] ** 2
    if job["algo"] == "ksvd":
        per_sample_and_atom += K * K
    return float(job["problem.samples"] * job["problem.atoms"] * per_sample_and_atom)


def _group_by_setting(jobs: list[Job]) -> dict[tuple[object, ...], list[Job]]:
    groups: dict[tuple[object, ...], list[Job]] = {}
    for job in jobs:
        groups.setdefault(tuple(job[key] for key in SETTING_KEYS), []).append(job)
    return groups


def judge_ksvd_cost(ksvd: list[Job], alg2: list[Job]) -> Judgement:
    """Judge whether K-SVD needs noticeably more operations than Alg. 2.

    Every setting is judged, since the paper does not say which one it timed.
    """
    alg2_by_setting = _group_by_setting(alg2)
    ratios = {
        setting: ConfidenceInterval.from_ratios(
            mean_by_seed(jobs, count_operations)
            / mean_by_seed(alg2_by_setting.get(setting, []), count_operations)
        )
        for setting, jobs in _group_by_setting(ksvd).items()
    }

    def describe(setting: tuple[object, ...]) -> str:
        image, sigma, _ = setting
        return f"{ratios[setting].mean:.2f} on {display_name(image)} at σ = {sigma:g}"

    lowest = describe(min(ratios, key=lambda setting: ratios[setting].mean))
    highest = describe(max(ratios, key=lambda setting: ratios[setting].mean))
    evidence = (
        "By the paper's own counts, with the K that we measure, K-SVD's operations over Alg. 2's "
        f"range from {lowest} to {highest}; noticeably more means {NOTICEABLE_RATIO}."
    )
    verdict = require_agreement(*(ratio.above(NOTICEABLE_RATIO) for ratio in ratios.values()))
    return verdict, evidence


def table_1(sweep: Sweep, content: Content) -> None:
    """Analyse the learning times and operation counts of the dictionary learning methods."""
    with content.attempt("Table 1"):
        _add_times(sweep, content)
    with content.attempt("The operation counts"):
        _add_operation_counts(sweep, content)

    text = "K-SVD and Alg. 3 take noticeably longer than Alg. 2 and PALM."

    @content.claim("Bao et al., section 4.1.1 and Table 1", text, "operations")
    def judge_times() -> Judgement:
        alg2 = select_by_warmup(sweep, "alg2", 1)
        verdict, evidence = judge_ksvd_cost(sweep.select(algo="ksvd"), alg2)
        times = ", ".join(
            _describe_time_ratios(sweep, algo, alg2) for algo in ("palm", "ksvd", "alg3")
        )
        evidence += (
            " The paper names neither its image nor σ, and counts no other method. "
            f"Our own times over Alg. 2's, with equal warm-ups: {times}."
        )
        return verdict, evidence


def _add_times(sweep: Sweep, content: Content) -> None:
    jobs = [job for job in sweep.done if job["dataset"] == sweep.jobs[0]["dataset"]]
    times = tabulate(jobs, algo="algo", patch="problem.patch", seconds="learn_seconds")
    times["method"] = [variant_name(job) for job in jobs]
    times = times.groupby(["algo", "method", "patch"], sort=False, as_index=False).median()
    default_times = times[times["method"] == times.groupby("algo")["method"].transform("first")]
    caption = "Table 1: our learning time in seconds, by patch size, with the default warm-ups."
    content.add_table("table1", caption, pivot_wide(default_times, ["algo"], "patch", "seconds"))
    if not sweep.is_quick:
        joined = content.compare_with_published(
            default_times.drop(columns="method"), "bao_table1", "seconds"
        )
        published = pivot_wide(joined, ["algo"], "patch", "published_seconds")
        caption = "The published seconds, from MATLAB on the authors' machine. One is illegible."
        content.add_table("table1_published", caption, published)
    labels = "side of a patch", "time to learn (s)"
    line_plot = LinePlot("patch", "seconds", *labels, line="method", log_y=True, marker="o")
    caption = "Table 1's times as curves. They compare our kernels, and not the authors' code."
    content.add_plot("table1", caption, times, line_plot)


def _add_operation_counts(sweep: Sweep, content: Content) -> None:
    jobs = sweep.select(algo="ksvd") + select_by_warmup(sweep, "alg2", 1)
    keys = {"image": "dataset", "sigma": "sigma", "patch": "problem.patch", "algo": "algo"}
    counts = tabulate(jobs, **keys)
    counts["K"] = [_mean_nonzeros(job) for job in jobs]
    counts["millions_of_operations"] = [count_operations(job) / 1e6 for job in jobs]
    counts["our_seconds"] = [job["learn_seconds"] for job in jobs]
    caption = (
        "The paper's counts for one iteration, about 2pnm for Alg. 2 and "
        "2pnm + pK²m for K-SVD. They differ only where a patch needs many atoms, K."
    )
    content.add_table("operations", caption, counts.groupby(list(keys), as_index=False).mean())


def _describe_time_ratios(sweep: Sweep, algo: str, alg2: list[Job]) -> str:
    """Return the range, over the settings, of an algorithm's learning time divided by Alg. 2's."""
    jobs_by_setting = _group_by_setting(select_by_warmup(sweep, algo, 1))
    ratios = pd.Series(
        mean_by_seed(jobs_by_setting.get(setting, []), "learn_seconds").median()
        / mean_by_seed(alg2_jobs, "learn_seconds").median()
        for setting, alg2_jobs in _group_by_setting(alg2).items()
    )
    return f"{display_name(algo)} {ratios.min():.1f} to {ratios.max():.1f}"
