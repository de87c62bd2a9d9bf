"""Bao, Ji, Quan and Shen: Tables 1 to 4."""

import numpy as np
import pandas as pd

from palmrun.report.content import Content
from palmrun.report.curves import Lines
from palmrun.report.experiments.bao_figures import CLOSE_DB, NOTICEABLY
from palmrun.report.sweep import Job, Sweep, tabulate

MISPRINT = ("peppers", "ksvd", 15)
MISPRINT_NOTE = (
    " K-SVD on peppers at σ = 15 is published below the DCT, almost surely by a misprint, and is "
    "left out of the means."
)
CLOSE_POINTS = 0.5  # "comparable", in accuracy
IMAGES = {"boat", "fingerprint", "hill", "lena", "man", "peppers"}


def _as_published(sweep: Sweep) -> bool:
    return not (sweep.experiment or {}).get("quick")


def _mean(jobs: list[Job], key: str) -> float:
    return float(np.mean([job[key] for job in jobs]))


def table_1(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 1"):
        ours = tabulate(sweep.done, algo="algo", patch="problem.patch", seconds="learn_seconds")
        ours = ours.groupby(["algo", "patch"], sort=False, as_index=False).median()
        content.table(
            "table1",
            "Table 1: seconds to learn, by the side of a patch.",
            _wide(ours, ["algo"], "patch", "seconds"),
        )
        if _as_published(sweep):
            both = content.compare(ours, "bao_table1", "seconds")
            caption = (
                "The published seconds, from MATLAB on the authors' machine. One is illegible."
            )
            content.table(
                "table1_published", caption, _wide(both, ["algo"], "patch", "published_seconds")
            )
        lines = Lines(
            "patch", "seconds", "side of a patch", "time to learn (s)", log_y=True, marker="o"
        )
        content.plot("table1", "Our times.", ours, lines)

    def ratio(slow: str, quick: str) -> float:
        times = [
            [np.log(job["learn_seconds"]) for job in sweep.select(algo=a)] for a in (slow, quick)
        ]
        return float(np.exp(np.mean(times[0]) - np.mean(times[1])))

    evidence = "Here it takes {:.2f} times as long, in geometric mean; noticeably means {}."
    for slow, title in (("ksvd", "K-SVD"), ("alg3", "Alg. 3")):

        @content.claim(f"{title} is noticeably slower than Alg. 2.")
        def slower(slow: str = slow) -> tuple[bool, str]:
            holds = ratio(slow, "alg2") > NOTICEABLY
            return holds, evidence.format(ratio(slow, "alg2"), NOTICEABLY)

    @content.claim("Alg. 2 is not noticeably slower than PALM.")
    def _() -> tuple[bool, str]:
        holds = ratio("alg2", "palm") <= NOTICEABLY
        return holds, evidence.format(ratio("alg2", "palm"), NOTICEABLY)


def _wide(data: pd.DataFrame, rows: list[str], column: str, value: str) -> pd.DataFrame:
    table = data.pivot_table(value, rows, column, sort=False).sort_index(axis=1)
    return table.rename(columns=lambda each: f"{column} {each:g}").reset_index()


def table_2(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 2"):
        cells = ["image", "algo", "sigma"]
        ours = tabulate(sweep.done, image="dataset", algo="algo", sigma="sigma", psnr="psnr")
        ours = ours.groupby(cells, sort=False, as_index=False).mean()
        both = content.compare(ours, "bao_table2", "psnr") if _as_published(sweep) else ours
        if content.comparison is not None:
            for table in (both, content.comparison):
                table["misprint"] = [
                    cell == MISPRINT for cell in table[cells].itertuples(index=False)
                ]
            is_added = both["algo"].isin([job["algo"] for job in sweep.added])
            both = both[both["published_psnr"].notna() | is_added]
            methods = both[~both["misprint"]].groupby("algo", sort=False)
            means = methods[["psnr", "published_psnr", "difference"]].mean()
            means["worst_cell"] = methods["difference"].min()
            caption = "Mean PSNR in dB, beside the published. worst_cell is the lowest difference."
            aside = MISPRINT_NOTE if both["misprint"].any() else ""
            content.table("table2_means", caption + aside, means.round(2).reset_index())
            axes = r"noise level $\sigma$", "ours − published (dB)"
            lines = Lines("sigma", "difference", *axes, panel="image", log_y=False, marker="o")
            caption = f"Each cell against the published one.{aside}"
            content.plot("table2_differences", caption, content.comparison, lines)
            published = _wide(both, cells[:2], "sigma", "published_psnr")
            content.table("table2_published", "The published PSNR in dB.", published)
        wide = _wide(ours, cells[:2], "sigma", "psnr").round(2)
        content.table("table2", "Table 2: our PSNR in dB.", wide)

    def means_of(*algos: str) -> tuple[list[float], str]:
        values = [_mean(sweep.select(algo=algo), "psnr") for algo in algos]
        return values, ", ".join(f"{a} {v:.2f}" for a, v in zip(algos, values, strict=True))

    @content.claim("In mean PSNR, K-SVD, Alg. 2 and Alg. 3 are comparable.")
    def _() -> tuple[bool, str]:
        values, listed = means_of("ksvd", "alg2", "alg3")
        return np.ptp(values) <= CLOSE_DB, f"{listed} dB; comparable means within {CLOSE_DB}."

    @content.claim("All three are better than the DCT and PALM.")
    def _() -> tuple[bool, str]:
        values, listed = means_of("ksvd", "alg2", "alg3", "dct", "palm")
        return min(values[:3]) > max(values[3:]), f"{listed} dB."


def table_3(sweep: Sweep, content: Content) -> None:
    def means(jobs: list[Job]) -> pd.DataFrame:
        ours = tabulate(jobs, algo="algo", init="problem.init", sigma="sigma", mean_psnr="psnr")
        return ours.groupby(["algo", "init", "sigma"], sort=False, as_index=False).mean()

    with content.attempt("Table 3"):
        ours = means(sweep.select() + sweep.added)
        content.table(
            "table3",
            "Table 3: our mean PSNR in dB.",
            _wide(ours, ["algo", "init"], "sigma", "mean_psnr").round(2),
        )
        # A mean over other images than the paper's six is not its number.
        if {job["dataset"] for job in sweep.jobs} == IMAGES:
            both = content.compare(ours, "bao_table3", "mean_psnr")
            content.table("table3_published", "Beside the published values.", both.round(2))

    @content.claim("The start influences the result, but not significantly.")
    def _() -> tuple[bool, str]:
        dct, random = (
            means(sweep.select({"problem.init": init}))["mean_psnr"] for init in ("dct", "random")
        )
        gaps = dct - random
        evidence = (
            f"The DCT start leads the random one by {gaps.min():+.2f} to {gaps.max():+.2f} dB"
        )
        return (
            gaps.abs().max() <= 0.25,
            f"{evidence}; the paper's largest gap is 0.22, and ours may be 0.25.",
        )


def table_4(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 4"):
        ours = tabulate(
            sweep.done,
            data="dataset",
            case="problem.case",
            algo="algo",
            accuracy_start="accuracy_start",
            accuracy="accuracy",
        )
        groups = ours.groupby(["data", "case", "algo"], sort=False)
        ours = groups.mean().assign(splits=groups.size()).reset_index()
        caption = "Table 4: mean accuracy in percent, beside that of the start."
        if {*ours["data"]} == {"yaleb_random"}:
            ours = content.compare(ours, "bao_table4_yaleb", "accuracy")
        else:
            caption += (
                " These are not the paper's features, so no published value stands beside them."
            )
        content.table("table4", caption, ours.round(2))

    def accuracy(case: str, algo: str) -> float:
        return _mean(sweep.select({"problem.case": case}, algo=algo), "accuracy")

    @content.claim("Alg. 2 is at least comparable to K-SVD and PALM.")
    def _() -> tuple[bool, str]:
        behind = max(accuracy(c, a) - accuracy(c, "alg2") for c in "bc" for a in ("ksvd", "palm"))
        return (
            behind <= CLOSE_POINTS,
            f"It is at most {behind:.2f} points behind; comparable means {CLOSE_POINTS}.",
        )

    @content.claim("Case d classifies better than the other models.")
    def _() -> tuple[bool, str]:
        best = max(accuracy(c, a) for c in "bc" for a in ("ksvd", "alg2", "palm"))
        own = accuracy("d", "alg3")
        scatter = np.ptp([job["accuracy"] for job in sweep.select(algo="alg3")])
        return (
            own > best,
            f"{own:.2f} % against at most {best:.2f} %; its own splits differ by {scatter:.2f}.",
        )

    content.untested(
        "The same holds on AR, Caltech-101 and Scene-15.", "their features are not available"
    )
