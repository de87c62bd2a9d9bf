"""Bao, Ji, Quan and Shen: Tables 2 and 3."""

import itertools

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.curves import LinePlot
from palmrun.report.experiments.bao import (
    EQUAL_WARMUPS,
    MAX_COMPARABLE_DB,
    select_by_warmup,
    select_table_jobs,
    variant_name,
)
from palmrun.report.experiments.bao_costs import judge_ksvd_cost
from palmrun.report.formats import pivot_wide
from palmrun.report.names import display_name
from palmrun.report.sweep import Sweep, select_first_seed, tabulate
from palmrun.report.verdicts import (
    ConfidenceInterval,
    Judgement,
    decide_verdict,
    mean_by_seed,
    require_agreement,
    require_all,
)

MISPRINT = ("peppers", "ksvd", 15)
MISPRINT_NOTE = (
    " K-SVD on Peppers at σ = 15 is published below the DCT, almost surely by a misprint, and is "
    "left out of the means."
)
PAPER_IMAGES = {"boat", "fingerprint", "hill", "lena", "man", "peppers"}
TIE_DB = 0.01  # the table's last digit
CLAIMED_BETTER = ("ksvd", "alg2", "alg3")
CLAIMED_WORSE = ("dct", "palm")
INIT_NAMES = {"patches": "random", "random": "random, less the means"}
"""The paper's RND is `problem.init=patches`."""


def table_2(sweep: Sweep, content: Content) -> None:
    """Analyse the denoising PSNR of each method, image and noise level."""
    with content.attempt("Table 2"):
        _add_table_2(sweep, content)
    with content.attempt("The means by warm-up"):
        jobs = sweep.select()
        scores = tabulate(jobs, seed="seed", psnr="psnr")
        scores["method"] = [variant_name(job) for job in jobs]
        means = pivot_wide(scores, ["method"], "seed", "psnr")
        caption = "Mean PSNR in dB over all the cells, for each warm-up and seed."
        content.add_table("table2_warmups", caption, means.round(2))

    text = (
        "In mean PSNR, K-SVD, Alg. 2 and Alg. 3 are comparable, and better than the DCT and PALM."
    )

    @content.claim("Bao et al., section 4.1.2 and Table 2", text, "table2_warmups")
    def judge_ranking() -> Judgement:
        return _judge_psnr_ranking(sweep)

    text = "Alg. 2's results are very close to K-SVD's, for significantly less computation."

    @content.claim("Bao et al., section 4.1.2", text, "table2")
    def judge_alg2_against_ksvd() -> Judgement:
        gap = _psnr_lead(sweep, "ksvd", "alg2", None)
        is_cheaper, cost_evidence = judge_ksvd_cost(
            sweep.select(algo="ksvd"), select_by_warmup(sweep, "alg2")
        )
        evidence = f"It is {gap:.2f} dB behind, and close means {MAX_COMPARABLE_DB}."
        return require_all(gap.within(MAX_COMPARABLE_DB), is_cheaper), f"{evidence} {cost_evidence}"


def _add_table_2(sweep: Sweep, content: Content) -> None:
    """Add Table 2 from one draw of the noise, as in the paper, or else from the user's seeds."""
    jobs = select_table_jobs(sweep)
    if "seed" not in sweep.changed_keys:
        jobs = select_first_seed(jobs)
    cell_keys = ["image", "algo", "sigma"]
    ours = tabulate(jobs, image="dataset", algo="algo", sigma="sigma", psnr="psnr")
    ours = ours.groupby(cell_keys, sort=False, as_index=False).mean()
    joined = ours if sweep.is_quick else content.compare_with_published(ours, "bao_table2", "psnr")
    caption = "Table 2: our PSNR in dB, by the noise level. Alg. 2 has 15 unit steps and PALM one."
    table = pivot_wide(ours, ["image", "algo"], "sigma", "psnr")
    content.add_table("table2", caption, table.round(2))
    if content.comparison is None:
        return

    for table in (joined, content.comparison):
        table["misprint"] = [cell == MISPRINT for cell in table[cell_keys].itertuples(index=False)]
    is_added = joined["algo"].isin([job["algo"] for job in sweep.added])
    joined = joined[joined["published_psnr"].notna() | is_added]
    note = MISPRINT_NOTE if joined["misprint"].any() else ""
    methods = joined[~joined["misprint"]].groupby("algo", sort=False)
    means = methods[["psnr", "published_psnr", "difference"]].mean()
    means["worst_cell"] = methods["difference"].min()
    caption = f"Mean PSNR in dB beside the published, and the lowest difference in any cell.{note}"
    content.add_table("table2_means", caption, means.round(2).reset_index())

    labels = r"noise level $\sigma$", "ours − published (dB)"
    line_plot = LinePlot("sigma", "difference", *labels, panel="image", log_y=False, marker="o")
    caption = f"Each cell of Table 2 against the published one. Zero is a perfect match.{note}"
    content.add_plot("table2_differences", caption, content.comparison, line_plot)
    published = pivot_wide(joined, ["image", "algo"], "sigma", "published_psnr")
    content.add_table("table2_published", "The published PSNR in dB.", published)


def _psnr_lead(sweep: Sweep, algo: str, rival: str, warmup: int | None) -> ConfidenceInterval:
    """Return the mean PSNR of `algo` minus that of `rival`. None selects the table's warm-ups."""
    psnr = mean_by_seed(select_by_warmup(sweep, algo, warmup), "psnr")
    rival_psnr = mean_by_seed(select_by_warmup(sweep, rival, warmup), "psnr")
    return ConfidenceInterval.from_sample(psnr - rival_psnr)


def _judge_psnr_ranking(sweep: Sweep) -> Judgement:
    """Judge Table 2's ranking under each choice of warm-ups. The verdicts must agree."""
    regimes = [(None, "dB with the table's 15 unit steps against one"), *EQUAL_WARMUPS.items()]
    verdicts = []
    details = []
    widest_gap = 0.0
    for warmup, regime in regimes:
        comparable_pairs = itertools.combinations(CLAIMED_BETTER, 2)
        ordered_pairs = itertools.product(CLAIMED_BETTER, CLAIMED_WORSE)
        gaps = [_psnr_lead(sweep, *pair, warmup) for pair in comparable_pairs]
        leads = [_psnr_lead(sweep, *pair, warmup) for pair in ordered_pairs]
        verdict = require_all(
            *(gap.within(MAX_COMPARABLE_DB) for gap in gaps),
            *(decide_verdict(lead.low > TIE_DB, lead.high < -TIE_DB) for lead in leads),
        )
        verdicts.append(verdict)
        widest_gap = max(widest_gap, *(abs(gap.mean) for gap in gaps))
        alg2_lead = _psnr_lead(sweep, "alg2", "palm", warmup)
        alg3_lead = _psnr_lead(sweep, "alg3", "palm", warmup)
        details.append(f"{alg2_lead:.3f} and {alg3_lead:.3f} {regime} ({verdict})")
    leads_over_dct = [_psnr_lead(sweep, algo, "dct", 0) for algo in CLAIMED_BETTER]
    min_lead_over_dct = min(leads_over_dct, key=lambda lead: lead.mean)
    ksvd_lead = _psnr_lead(sweep, "ksvd", "palm", None)
    evidence = (
        f"Alg. 2 and Alg. 3 lead PALM by {'; '.join(details)}. K-SVD leads PALM by "
        f"{ksvd_lead:.2f}, and each leads the DCT by at least {min_lead_over_dct:.2f}. The three "
        f"are within {widest_gap:.2f} dB; comparable means {MAX_COMPARABLE_DB}, and a lead under "
        f"the table's {TIE_DB} is a tie."
    )
    return require_agreement(*verdicts), evidence


def table_3(sweep: Sweep, content: Content) -> None:
    """Analyse the effect of the initial dictionary on the PSNR."""
    with content.attempt("Table 3"):
        jobs = sweep.select() + sweep.added
        ours = tabulate(jobs, algo="algo", init="problem.init", sigma="sigma", mean_psnr="psnr")
        ours["init"] = [INIT_NAMES.get(name, name) for name in ours["init"]]
        ours = ours.groupby(["algo", "init", "sigma"], sort=False, as_index=False).mean()
        caption = (
            "Table 3: our PSNR in dB, as a mean over the images and the seeds. The random start is "
            "the paper's RND, a subset of the raw patches."
        )
        table = pivot_wide(ours, ["algo", "init"], "sigma", "mean_psnr")
        content.add_table("table3", caption, table.round(2))
        # The published means are over the paper's six images, so no other set is comparable.
        if {job["dataset"] for job in sweep.jobs} == PAPER_IMAGES:
            joined = content.compare_with_published(ours, "bao_table3", "mean_psnr")
            content.add_table("table3_published", "Beside the published values.", joined.round(2))

    def psnr(algo: str, init: str) -> pd.Series:
        return mean_by_seed(sweep.select({"problem.init": init}, algo=algo), "psnr")

    text = "The starting dictionary influences the result, but not significantly."

    @content.claim("Bao et al., section 4.1.2 and Table 3", text, "table3")
    def judge_initialisation() -> Judgement:
        gaps = {
            algo: ConfidenceInterval.from_sample(psnr(algo, "dct") - psnr(algo, "patches"))
            for algo in ("alg2", "alg3")
        }
        leads = " and ".join(f"{gap:.2f} dB for {display_name(algo)}" for algo, gap in gaps.items())
        evidence = (
            f"The DCT leads RND by {leads}; not significant means within {MAX_COMPARABLE_DB}."
        )
        return require_all(*(gap.within(MAX_COMPARABLE_DB) for gap in gaps.values())), evidence
