"""Bao, Ji, Quan and Shen: Figures 1 to 5."""

import itertools

import numpy as np
import pandas as pd

from palmrun.plots import figures
from palmrun.report.content import Content
from palmrun.report.curves import Lines, pictures, traces
from palmrun.report.experiments import limits
from palmrun.report.experiments.bao import EQUAL_WARMUPS, NOTICEABLY, variant, warmed
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, Sweep, first_seed, tabulate
from palmrun.report.verdicts import (
    FAILS,
    HOLDS,
    Interval,
    Judged,
    Verdict,
    agreed,
    by_seed,
    decided,
    every,
)


def figure_1(sweep: Sweep, content: Content) -> None:
    with content.attempt("Figure 1"):
        data = traces(
            first_seed(sweep.done), ["iteration", "code_step"], image="dataset", method=variant
        )
        lines = Lines(
            "iteration",
            "code_step",
            "iteration $k$",
            r"$\|C^k - C^{k-1}\|_F$",
            "method",
            "image",
            log_y=True,
        )
        caption = (
            "Figure 1: the increments of the codes, on the first seed. A convergent method's fall "
            "until rounding stops them, and those of one that cycles level off far above that."
        )
        content.plot("fig1", caption, data.query("iteration > 0"), lines)

    def ends(jobs: list[Job]) -> str:
        shares = [limits.last_steps(job, "code_step") for job in jobs]
        return f"{min(shares):.1g} to {max(shares):.1g}"

    @content.claim(
        "Bao et al., section 1 and Figure 1", "K-SVD's iterates do not always converge.", "fig1"
    )
    def _() -> Judged:
        jobs = sweep.select(algo="ksvd")
        seen = [limits.vanishing(job, "code_step") for job in jobs]
        return decided(FAILS in seen, {*seen} == {HOLDS}), (
            f"On {seen.count(FAILS)} of {len(jobs)} seeds it cycles, with level increments and "
            f"an objective that goes up and down. They end at {ends(jobs)} of their largest."
        )

    @content.claim(
        "Bao et al., Theorem 3.10 and Figure 1",
        "Alg. 2's iterates converge, so their increments vanish.",
        "fig1",
    )
    def _() -> Judged:
        warm, printed = warmed(sweep, "alg2"), warmed(sweep, "alg2", 0)
        return every(*(limits.vanishing(job, "code_step") for job in warm + printed)), (
            f"Its increments end at {ends(printed)} of their largest as printed, and at "
            f"{ends(warm)} after the authors' unit steps. Vanishing means under {limits.GONE:g}, "
            f"or shrinking to {limits.SHRINKING} in half the run while the objective falls."
        )


def figure_2(sweep: Sweep, content: Content) -> None:
    def plot(name: str, caption: str, jobs: list[Job]) -> None:
        data = traces(first_seed(jobs), ["iteration", "objective"], image="dataset", method=variant)
        lines = Lines(
            "iteration", "objective", "iteration $k$", "objective $H(C^k, D^k)$", "method", "image"
        )
        content.plot(name, caption, data.query("iteration > 0"), lines)

    with content.attempt("Figure 2"):
        jobs = [job for job in sweep.done if job["algo.warmup"] != 0 or job.label]
        caption = (
            "Figure 2, with the authors' unit steps: the journal's code takes one, and the "
            "conference's 15. Lower is better. It starts at iteration 1, after the drop that all "
            "share."
        )
        plot("fig2", caption, jobs)
    with content.attempt("Figure 2 as printed"):
        caption = (
            "Figure 2 for PALM and Alg. 2 as printed, with no unit step. Alg. 3 takes none anyway, "
            "and lies far below this scale."
        )
        plot("fig2_as_printed", caption, warmed(sweep, "palm", 0) + warmed(sweep, "alg2", 0))

    def ends(algo: str, warmup: int) -> dict[tuple[str, int], float]:
        return {(j["dataset"], j["seed"]): j["objective"] for j in warmed(sweep, algo, warmup)}

    def share_to_reach_palm(algo: str, warmup: int) -> Interval:
        """Return the iterations in which it gets to PALM's last value, as a share of PALM's."""
        goals = ends("palm", warmup)

        def share(job: Job) -> float:
            is_there = job.trace["objective"] <= goals.get((job["dataset"], job["seed"]), np.nan)
            return float(is_there.idxmax() / job["iterations"]) if is_there.any() else 1.0

        return Interval.of(by_seed(warmed(sweep, algo, warmup), share))

    text = "Alg. 2 and Alg. 3 lower the objective noticeably faster than PALM."

    @content.claim("Bao et al., section 4.1.1 and Figure 2", text, "fig2")
    def _() -> Judged:
        verdicts, evidence = (
            [],
            "The share of PALM's iterations in which they reach its last value:",
        )
        for warmup, regime in EQUAL_WARMUPS.items():
            two, three = (share_to_reach_palm(algo, warmup) for algo in ("alg2", "alg3"))
            verdicts.append(every(two.below(1 / NOTICEABLY), three.below(1 / NOTICEABLY)))
            evidence += f" {two:.2f} and {three:.2f} {regime};"
        return agreed(*verdicts), f"{evidence} noticeably means under {1 / NOTICEABLY:g}."

    text = "Alg. 2 and Alg. 3 differ only a little in how they lower the objective."

    @content.claim("Bao et al., section 4.1.1 and Figure 2", text, "fig2")
    def _() -> Judged:
        def verdict(image: str, warmup: int) -> Verdict:
            jobs = (
                warmed(sweep, "alg2", warmup),
                warmed(sweep, "alg3"),
                warmed(sweep, "palm", min(warmup, 1)),
            )
            two, three, palm = (
                by_seed([j for j in own if j["dataset"] == image], "objective") for own in jobs
            )
            return Interval.of((two - three).abs() - (two - palm).abs()).below(0)

        images = dict.fromkeys(job["dataset"] for job in sweep.select())
        seen = {count: [verdict(image, count) for image in images] for count in (15, 1, 0)}
        counts = [own.count(HOLDS) for own in seen.values()]
        gaps = [by_seed(warmed(sweep, "alg2", count), "objective").mean() for count in seen]
        gaps = [gap / by_seed(warmed(sweep, "alg3"), "objective").mean() - 1 for gap in gaps]
        return agreed(*itertools.chain(*seen.values())), (
            "Alg. 2 ends {:+.1%} from Alg. 3 with the conference code's 15 unit steps, {:+.1%} "
            "with the journal's one, and {:+.1%} as printed. A little means nearer to Alg. 3 than "
            "to PALM, which is shown on {}, {} and {} of {} images. The paper names no image."
        ).format(*gaps, *counts, len(images))

    @content.finding("fig2")
    def _() -> str | None:
        rises, above, palm = {}, [], ends("palm", 1)
        for job in first_seed(warmed(sweep, "alg2")):
            curve = job.trace["objective"][1 : job["convergence"]["warmup_steps"] + 1]
            rises[name := title_of(job["dataset"])] = (curve / curve.cummin()).max() - 1
            above += [name] * bool(
                job["objective"] > palm.get((job["dataset"], job["seed"]), np.inf)
            )
        listed = ", ".join(f"{rise:.1%} on {name}" for name, rise in rises.items() if rise > 1e-3)
        return listed and (
            "During the 15 unit steps of Bao et al.'s conference code, Alg. 2's objective climbs "
            f"by {listed}{', and it ends above PALM on ' * bool(above)}{', '.join(above)}. Their "
            "theorem covers only the steps that the paper prints."
        )


def figures_3_to_5(sweep: Sweep, content: Content) -> None:
    def sources(jobs: list[Job]) -> pd.DataFrame:
        return tabulate(
            jobs, image="dataset", algo="algo", sigma="sigma", psnr_input="psnr_input", psnr="psnr"
        )

    with content.attempt("Figure 3"):
        each = sweep.select(algo="alg2")
        clean = {title_of(job["dataset"]): job.array("clean") for job in each}
        caption = "Figure 3: the test images of Tables 2 and 3."
        content.plot("fig3", caption, sources(each), lambda _: pictures(clean, 255))
    with content.attempt("Figures 4 and 5"):
        ksvd = sweep.select(algo="ksvd")[0]
        alg2 = sweep.select(algo="alg2", dataset=ksvd["dataset"])[0]
        jobs = [ksvd, alg2, *(job for job in sweep.added if job["dataset"] == ksvd["dataset"])]
        atoms = {
            title_of(j["algo"]): figures.mosaic(j.array("D"), j["problem.patch"]) for j in jobs
        }
        caption = (
            f"Figure 4: the dictionaries learned from {title_of(alg2['dataset'])} at σ = "
            f"{alg2['sigma']:g}. Both start from the DCT, and the atoms that "
            "change take on the image's edges and textures."
        )
        content.plot("fig4", caption, sources(jobs), lambda _: pictures(atoms, 1))
        views = {f"noisy, {alg2['psnr_input']:.2f} dB": alg2.array("noisy")}
        views |= {f"{title_of(j['algo'])}, {j['psnr']:.2f} dB": j.array("image") for j in jobs[1:]}
        caption = (
            f"Figure 5: a noisy image, and Alg. 2's answer. K-SVD's has {ksvd['psnr']:.2f} dB."
        )
        content.plot("fig5", caption, sources(jobs[1:]), lambda _: pictures(views, 255))
