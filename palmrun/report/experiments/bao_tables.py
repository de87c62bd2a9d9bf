"""Bao, Ji, Quan and Shen: Tables 2 and 3."""

import itertools

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.curves import Lines
from palmrun.report.experiments.bao import CLOSE_DB, EQUAL_WARMUPS, tabled, variant, warmed
from palmrun.report.experiments.bao_costs import ksvd_costs_more
from palmrun.report.formats import wide
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, Sweep, first_seed, tabulate
from palmrun.report.verdicts import Interval, Judged, agreed, by_seed, decided, every

MISPRINT = ("peppers", "ksvd", 15)
MISPRINT_NOTE = (
    " K-SVD on Peppers at σ = 15 is published below the DCT, almost surely by a misprint, and is "
    "left out of the means."
)
IMAGES = {"boat", "fingerprint", "hill", "lena", "man", "peppers"}
TIE = 0.01  # dB: the table's last digit
BETTER, OTHERS = ("ksvd", "alg2", "alg3"), ("dct", "palm")
STARTS = {"patches": "random", "random": "random, less the means"}
"""The paper's RND is `problem.init=patches`."""


def _cells(sweep: Sweep, content: Content) -> None:
    """Add Table 2 from one draw of the noise, as in the paper, or else from the user's seeds."""
    cells, jobs = ["image", "algo", "sigma"], tabled(sweep)
    jobs = jobs if "seed" in sweep.changed_keys else first_seed(jobs)
    ours = tabulate(jobs, image="dataset", algo="algo", sigma="sigma", psnr="psnr")
    ours = ours.groupby(cells, sort=False, as_index=False).mean()
    both = ours if sweep.is_quick else content.compare(ours, "bao_table2", "psnr")
    caption = "Table 2: our PSNR in dB, by the noise level. Alg. 2 has 15 unit steps and PALM one."
    content.table("table2", caption, wide(ours, cells[:2], "sigma", "psnr").round(2))
    if content.comparison is None:
        return
    for table in (both, content.comparison):
        table["misprint"] = [cell == MISPRINT for cell in table[cells].itertuples(index=False)]
    is_added = both["algo"].isin([job["algo"] for job in sweep.added])
    both = both[both["published_psnr"].notna() | is_added]
    methods = both[~both["misprint"]].groupby("algo", sort=False)
    means = methods[["psnr", "published_psnr", "difference"]].mean()
    means["worst_cell"] = methods["difference"].min()
    caption = "Mean PSNR in dB beside the published, and the lowest difference in any cell."
    aside = MISPRINT_NOTE if both["misprint"].any() else ""
    content.table("table2_means", caption + aside, means.round(2).reset_index())
    axes = r"noise level $\sigma$", "ours − published (dB)"
    lines = Lines("sigma", "difference", *axes, panel="image", log_y=False, marker="o")
    caption = f"Each cell of Table 2 against the published one. Zero is a perfect match.{aside}"
    content.plot("table2_differences", caption, content.comparison, lines)
    published = wide(both, cells[:2], "sigma", "published_psnr")
    content.table("table2_published", "The published PSNR in dB.", published)


def table_2(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 2"):
        _cells(sweep, content)
    with content.attempt("The means by warm-up"):
        jobs = sweep.select()
        means = tabulate(jobs, seed="seed", psnr="psnr").assign(method=[*map(variant, jobs)])
        caption = "Mean PSNR in dB over all the cells, for each warm-up and seed."
        content.table("table2_warmups", caption, wide(means, ["method"], "seed", "psnr").round(2))

    def lead(first: str, second: str, warmup: int | None) -> Interval:
        one, other = (by_seed(warmed(sweep, algo, warmup), "psnr") for algo in (first, second))
        return Interval.of(one - other)

    text = (
        "In mean PSNR, K-SVD, Alg. 2 and Alg. 3 are comparable, and better than the DCT and PALM."
    )

    @content.claim("Bao et al., section 4.1.2 and Table 2", text, "table2_warmups")
    def _() -> Judged:
        verdicts, widest, evidence = [], 0.0, "Alg. 2 and Alg. 3 lead PALM by"
        regimes = [(None, "dB with the table's 15 unit steps against one"), *EQUAL_WARMUPS.items()]
        for warmup, regime in regimes:
            gaps = [lead(*pair, warmup) for pair in itertools.combinations(BETTER, 2)]
            leads = [lead(*pair, warmup) for pair in itertools.product(BETTER, OTHERS)]
            parts = [gap.within(CLOSE_DB) for gap in gaps] + [
                decided(each.low > TIE, each.high < -TIE) for each in leads
            ]
            verdicts.append(every(*parts))
            widest = max(widest, *(abs(gap.mean) for gap in gaps))
            two, three = (lead(algo, "palm", warmup) for algo in BETTER[1:])
            evidence += f" {two:.3f} and {three:.3f} {regime} ({verdicts[-1]});"
        least = min((lead(algo, "dct", 0) for algo in BETTER), key=lambda each: each.mean)
        return agreed(*verdicts), (
            f"{evidence[:-1]}. K-SVD leads PALM by {lead('ksvd', 'palm', None):.2f}, and each "
            f"leads the DCT by at least {least:.2f}. The three are within {widest:.2f} dB; "
            f"comparable means {CLOSE_DB}, and a lead under the table's {TIE} is a tie."
        )

    text = "Alg. 2's results are very close to K-SVD's, for significantly less computation."

    @content.claim("Bao et al., section 4.1.2", text, "table2")
    def _() -> Judged:
        gap = lead("ksvd", "alg2", None)
        is_cheaper, costs = ksvd_costs_more(sweep.select(algo="ksvd"), warmed(sweep, "alg2"))
        evidence = f"It is {gap:.2f} dB behind, and close means {CLOSE_DB}. {costs}"
        return every(gap.within(CLOSE_DB), is_cheaper), evidence


def table_3(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 3"):
        jobs = sweep.select() + sweep.added
        ours = tabulate(jobs, algo="algo", init="problem.init", sigma="sigma", mean_psnr="psnr")
        ours["init"] = [STARTS.get(name, name) for name in ours["init"]]
        ours = ours.groupby(["algo", "init", "sigma"], sort=False, as_index=False).mean()
        caption = (
            "Table 3: our PSNR in dB, as a mean over the images and the seeds. The random start is "
            "the paper's RND, a subset of the raw patches."
        )
        content.table(
            "table3", caption, wide(ours, ["algo", "init"], "sigma", "mean_psnr").round(2)
        )
        # A mean over other images than the paper's six is not its number.
        if {job["dataset"] for job in sweep.jobs} == IMAGES:
            both = content.compare(ours, "bao_table3", "mean_psnr")
            content.table("table3_published", "Beside the published values.", both.round(2))

    def psnr(algo: str, start: str) -> pd.Series:
        jobs: list[Job] = sweep.select({"problem.init": start}, algo=algo)
        return by_seed(jobs, "psnr")

    text = "The starting dictionary influences the result, but not significantly."

    @content.claim("Bao et al., section 4.1.2 and Table 3", text, "table3")
    def _() -> Judged:
        gaps = {a: Interval.of(psnr(a, "dct") - psnr(a, "patches")) for a in ("alg2", "alg3")}
        listed = " and ".join(f"{gap:.2f} dB for {title_of(algo)}" for algo, gap in gaps.items())
        return every(*(gap.within(CLOSE_DB) for gap in gaps.values())), (
            f"The DCT leads RND by {listed}; not significant means within {CLOSE_DB}."
        )
