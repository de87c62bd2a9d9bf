"""Bao, Ji, Quan and Shen: Figures 1 to 5 and Tables 1 to 4."""

import numpy as np
import pandas as pd

from palmrun.report import figures
from palmrun.report.content import Content
from palmrun.report.curves import Lines, pictures, traces
from palmrun.report.sweep import Job, MissingError, Sweep, tabulate

MISPRINT = ("peppers", "ksvd", 15)  # published below the fixed DCT
CLOSE_DB, CLOSE_POINTS = 0.2, 0.5  # "comparable", in PSNR and in accuracy
NOTICEABLY = 1.25  # times as long


def _as_published(sweep: Sweep) -> bool:
    return not (sweep.experiment or {}).get("quick")


def _mean(jobs: list[Job], key: str) -> float:
    return float(np.mean([job[key] for job in jobs]))


def figure_1(sweep: Sweep, content: Content) -> None:
    with content.attempt("Figure 1"):
        data = traces(sweep.done, ["iteration", "code_step"], image="dataset").query(
            "iteration > 0"
        )
        lines = Lines(
            "iteration", "code_step", "iteration $k$", r"$\|C^k - C^{k-1}\|_F$", panel="image"
        )
        content.plot("fig1", "Figure 1: the increments of the codes.", data, lines)

    def vanishes(algo: str) -> tuple[bool, str]:
        steps = sweep.select(algo=algo)[0].trace["code_step"][1:]
        tenth = len(steps) // 10 + 1
        before, last = steps[-2 * tenth : -tenth].median(), steps[-tenth:].median()
        size, trend = last / steps.max(), last / before if before else 0.0
        evidence = (
            f"Over the last tenth of the run they are {size:.2g} of their largest, and {trend:.2f} "
            "of the tenth before; vanishing means under 0.01 and still falling, by 1 % or more."
        )
        return size < 0.01 and trend <= 0.99, evidence

    @content.claim("K-SVD's increments do not vanish.")
    def _() -> tuple[bool, str]:
        holds, evidence = vanishes("ksvd")
        return not holds, evidence

    content.claim("Alg. 2's increments vanish.")(lambda: vanishes("alg2"))


def figure_2(sweep: Sweep, content: Content) -> None:
    def jobs_of(algo: str, is_warm: bool) -> list[Job]:
        jobs = [
            j
            for j in sweep.select(algo=algo)
            if algo == "alg3" or (j["algo.warmup"] > 0) == is_warm
        ]
        if not jobs:
            raise MissingError(f"there is no such run of {algo}")
        return jobs

    def fall(algo: str, is_warm: bool) -> float:
        """The objective's fall from its start in percent, as a mean over iterations and images."""
        curves = [job.trace["objective"] for job in jobs_of(algo, is_warm)]
        return 100 * float(np.mean([1 - curve[1:].mean() / curve[0] for curve in curves]))

    regimes = {"with the authors' unit steps": True, "as printed, with no unit step": False}
    for (regime, is_warm), name in zip(regimes.items(), ("fig2", "fig2_as_printed"), strict=True):
        with content.attempt(f"Figure 2 {regime}"):
            jobs = [job for algo in ("palm", "alg2", "alg3") for job in jobs_of(algo, is_warm)]
            data = traces(jobs, ["iteration", "objective"], image="dataset")
            lines = Lines("iteration", "objective", "iteration", "objective", panel="image")
            content.plot(name, f"Figure 2, {regime}.", data, lines)

        for algo, title in (("alg2", "Alg. 2"), ("alg3", "Alg. 3")):

            @content.claim(f"{title} lowers the objective noticeably faster than PALM ({regime}).")
            def faster(algo: str = algo, is_warm: bool = is_warm) -> tuple[bool, str]:
                ours, palm = fall(algo, is_warm), fall("palm", is_warm)
                pairs = list(zip(jobs_of(algo, is_warm), jobs_of("palm", is_warm), strict=True))
                lower = sum(own["objective"] < other["objective"] for own, other in pairs)
                return ours > NOTICEABLY * palm, (
                    f"Its mean fall from the start is {ours:.2f} %, and PALM's {palm:.2f} %; "
                    f"noticeably means {NOTICEABLY} times. It ends lower on {lower} of "
                    f"{len(pairs)} images."
                )

    @content.claim("The difference between Alg. 2 and Alg. 3 is minor.")
    def _() -> tuple[bool, str]:
        two, three = fall("alg2", True), fall("alg3", True)
        evidence = f"With unit steps, their mean falls are {two:.2f} % and {three:.2f} %"
        return max(two, three) <= NOTICEABLY * min(
            two, three
        ), f"{evidence}; minor means within {NOTICEABLY} times."


def figures_3_to_5(sweep: Sweep, content: Content) -> None:
    def sources(jobs: list[Job]) -> pd.DataFrame:
        return tabulate(
            jobs, image="dataset", algo="algo", sigma="sigma", psnr_input="psnr_input", psnr="psnr"
        )

    def pair() -> list[Job]:
        ksvd = sweep.select(algo="ksvd")[0]
        return [ksvd, sweep.select(algo="alg2", dataset=ksvd["dataset"])[0]]

    with content.attempt("Figure 3"):
        every = sweep.select(algo="alg2")
        clean = {job["dataset"]: job.array("clean") for job in every}
        content.plot(
            "fig3", "Figure 3: the test images.", sources(every), lambda _: pictures(clean, 255)
        )
    with content.attempt("Figures 4 and 5"):
        jobs = pair()
        alg2 = jobs[1]
        atoms = {job["algo"]: figures.mosaic(job.array("D"), job["problem.patch"]) for job in jobs}
        caption = (
            f"Figure 4: the dictionaries learned from {alg2['dataset']} at σ = {alg2['sigma']:g}."
        )
        content.plot("fig4", caption, sources(jobs), lambda _: pictures(atoms, 1))
        views = {
            f"noisy, {alg2['psnr_input']:.2f} dB": alg2.array("noisy"),
            f"alg2, {alg2['psnr']:.2f} dB": alg2.array("image"),
        }
        caption = "Figure 5: a noisy image, and Alg. 2's answer."
        content.plot("fig5", caption, sources([alg2]), lambda _: pictures(views, 255))

    @content.claim("Alg. 2's result is very close to K-SVD's.")
    def _() -> tuple[bool, str]:
        ksvd, alg2 = (job["psnr"] for job in pair())
        return abs(
            ksvd - alg2
        ) <= CLOSE_DB, f"{alg2:.2f} dB against {ksvd:.2f}; close means {CLOSE_DB} dB."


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
            return ratio(slow, "alg2") > NOTICEABLY, evidence.format(
                ratio(slow, "alg2"), NOTICEABLY
            )

    @content.claim("Alg. 2 is not noticeably slower than PALM.")
    def _() -> tuple[bool, str]:
        return ratio("alg2", "palm") <= NOTICEABLY, evidence.format(
            ratio("alg2", "palm"), NOTICEABLY
        )


def _wide(data: pd.DataFrame, rows: list[str], column: str, value: str) -> pd.DataFrame:
    table = data.pivot_table(value, rows, column, sort=False).sort_index(axis=1)
    return table.rename(columns=lambda each: f"{column} {each:g}").reset_index()


def table_2(sweep: Sweep, content: Content) -> None:
    with content.attempt("Table 2"):
        cells = ["image", "algo", "sigma"]
        ours = tabulate(sweep.done, image="dataset", algo="algo", sigma="sigma", psnr="psnr")
        ours = ours.groupby(cells, sort=False, as_index=False).mean()
        if _as_published(sweep) and len(both := content.compare(ours, "bao_table2", "psnr")):
            both["misprint"] = [cell == MISPRINT for cell in both[cells].itertuples(index=False)]
            methods = both[~both["misprint"]].groupby("algo", sort=False)
            means = methods[["psnr", "published_psnr", "difference"]].mean()
            means["worst_cell"] = methods["difference"].min()
            caption = (
                "Mean PSNR in dB, beside the published. K-SVD on peppers at σ = 15 is published "
                "below the DCT, almost surely by a misprint, and is left out here."
            )
            content.table("table2_means", caption, means.round(2).reset_index())
            lines = Lines(
                "sigma",
                "difference",
                r"noise level $\sigma$",
                "ours − published (dB)",
                panel="image",
                log_y=False,
                marker="o",
            )
            content.plot(
                "table2_differences",
                "Each cell against the published one. The peak is the misprint.",
                both,
                lines,
            )
        content.table(
            "table2", "Table 2: our PSNR in dB.", _wide(ours, cells[:2], "sigma", "psnr").round(2)
        )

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
        ours = means(sweep.select())
        content.table(
            "table3",
            "Table 3: our mean PSNR in dB.",
            _wide(ours, ["algo", "init"], "sigma", "mean_psnr").round(2),
        )
        # A mean over other images than the paper's six is not its number.
        if {job["dataset"] for job in sweep.jobs} == {
            "boat",
            "fingerprint",
            "hill",
            "lena",
            "man",
            "peppers",
        }:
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
        best, own = (
            max(accuracy(c, a) for c in "bc" for a in ("ksvd", "alg2", "palm")),
            accuracy("d", "alg3"),
        )
        scatter = np.ptp([job["accuracy"] for job in sweep.select(algo="alg3")])
        return (
            own > best,
            f"{own:.2f} % against at most {best:.2f} %; its own splits differ by {scatter:.2f}.",
        )

    content.untested(
        "The same holds on AR, Caltech-101 and Scene-15.", "their features are not available"
    )
