"""Bao, Ji, Quan and Shen: Figures 1 to 5."""

import numpy as np
import pandas as pd

from palmrun.plots import figures
from palmrun.report.content import Content
from palmrun.report.curves import Lines, pictures, traces
from palmrun.report.sweep import Job, MissingError, Sweep, tabulate

CLOSE_DB = 0.2  # "comparable", in PSNR
NOTICEABLY = 1.25  # times as much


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
        before = steps[-2 * tenth : -tenth].median()
        last = steps[-tenth:].median()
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
            data = traces(jobs + sweep.added, ["iteration", "objective"], image="dataset")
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
        holds = max(two, three) <= NOTICEABLY * min(two, three)
        return holds, f"{evidence}; minor means within {NOTICEABLY} times."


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
        jobs += [job for job in sweep.added if job["dataset"] == alg2["dataset"]]
        atoms = {job["algo"]: figures.mosaic(job.array("D"), job["problem.patch"]) for job in jobs}
        caption = (
            f"Figure 4: the dictionaries learned from {alg2['dataset']} at σ = {alg2['sigma']:g}."
        )
        content.plot("fig4", caption, sources(jobs), lambda _: pictures(atoms, 1))
        views = {f"noisy, {alg2['psnr_input']:.2f} dB": alg2.array("noisy")}
        views |= {f"{job['algo']}, {job['psnr']:.2f} dB": job.array("image") for job in jobs[1:]}
        caption = "Figure 5: a noisy image, and Alg. 2's answer."
        content.plot("fig5", caption, sources(jobs[1:]), lambda _: pictures(views, 255))

    @content.claim("Alg. 2's result is very close to K-SVD's.")
    def _() -> tuple[bool, str]:
        ksvd, alg2 = (job["psnr"] for job in pair())
        evidence = f"{alg2:.2f} dB against {ksvd:.2f}; close means {CLOSE_DB} dB."
        return abs(ksvd - alg2) <= CLOSE_DB, evidence
