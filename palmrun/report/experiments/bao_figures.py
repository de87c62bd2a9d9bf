"""Bao, Ji, Quan and Shen: Figures 1 to 5."""

import itertools

import numpy as np
import pandas as pd

from palmrun.plots import figures
from palmrun.report.content import Content
from palmrun.report.curves import LinePlot, stack_traces, tile_images
from palmrun.report.experiments import limits
from palmrun.report.experiments.bao import (
    EQUAL_WARMUPS,
    NOTICEABLE_RATIO,
    select_by_warmup,
    variant_name,
)
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, Sweep, select_first_seed, tabulate
from palmrun.report.verdicts import (
    FAILS,
    HOLDS,
    ConfidenceInterval,
    Judgement,
    Verdict,
    decide_verdict,
    mean_by_seed,
    require_agreement,
    require_all,
)


def figure_1(sweep: Sweep, content: Content) -> None:
    """Analyse the increments of the codes under K-SVD and Alg. 2."""
    with content.attempt("Figure 1"):
        caption = (
            "Figure 1: the increments of the codes, on the first seed. Those of a convergent "
            "method fall to the level of rounding errors, and those of one that cycles level off "
            "far above it."
        )
        ylabel = r"$\|C^k - C^{k-1}\|_F$"
        _plot_by_image(content, "fig1", caption, sweep.done, "code_step", ylabel, log_y=True)

    text = "K-SVD's iterates do not always converge."

    @content.claim("Bao et al., section 1 and Figure 1", text, "fig1")
    def judge_ksvd() -> Judgement:
        jobs = sweep.select(algo="ksvd")
        converges = [limits.judge_vanishing_steps(job, "code_step") for job in jobs]
        evidence = (
            f"On {converges.count(FAILS)} of {len(jobs)} seeds it cycles, with level increments "
            f"and an objective that goes up and down. They end at {_describe_final_steps(jobs)} of "
            "their largest."
        )
        return decide_verdict(FAILS in converges, set(converges) == {HOLDS}), evidence

    text = "Alg. 2's iterates converge, so their increments vanish."

    @content.claim("Bao et al., Theorem 3.10 and Figure 1", text, "fig1")
    def judge_alg2() -> Judgement:
        with_warmup = select_by_warmup(sweep, "alg2")
        as_printed = select_by_warmup(sweep, "alg2", 0)
        jobs = with_warmup + as_printed
        verdict = require_all(*(limits.judge_vanishing_steps(job, "code_step") for job in jobs))
        evidence = (
            f"Its increments end at {_describe_final_steps(as_printed)} of their largest as "
            f"printed, and at {_describe_final_steps(with_warmup)} after the authors' unit steps. "
            f"Vanishing means under {limits.VANISHED_STEP:g}, or shrinking to "
            f"{limits.MAX_SHRINKING_RATIO} in half the run while the objective falls."
        )
        return verdict, evidence


def _plot_by_image(
    content: Content,
    name: str,
    caption: str,
    jobs: list[Job],
    column: str,
    ylabel: str,
    log_y: bool | None = None,
) -> None:
    """Plot a trace column on the first seed, from iteration 1, with a panel for each image."""
    jobs = select_first_seed(jobs)
    data = stack_traces(jobs, ["iteration", column], image="dataset", method=variant_name)
    line_plot = LinePlot(
        "iteration", column, "iteration $k$", ylabel, line="method", panel="image", log_y=log_y
    )
    content.add_plot(name, caption, data.query("iteration > 0"), line_plot)


def _describe_final_steps(jobs: list[Job]) -> str:
    steps = [limits.final_relative_step(job, "code_step") for job in jobs]
    return f"{min(steps):.1g} to {max(steps):.1g}"


def figure_2(sweep: Sweep, content: Content) -> None:
    """Analyse how fast Alg. 2, Alg. 3 and PALM decrease the objective."""
    ylabel = "objective $H(C^k, D^k)$"
    with content.attempt("Figure 2"):
        jobs = [job for job in sweep.done if job["algo.warmup"] != 0 or job.label]
        caption = (
            "Figure 2, with the authors' unit steps: the journal's code takes one, and the "
            "conference's 15. Lower is better. It starts at iteration 1, after the drop that all "
            "share."
        )
        _plot_by_image(content, "fig2", caption, jobs, "objective", ylabel)
    with content.attempt("Figure 2 as printed"):
        jobs = select_by_warmup(sweep, "palm", 0) + select_by_warmup(sweep, "alg2", 0)
        caption = (
            "Figure 2 for PALM and Alg. 2 as printed, with no unit step. Alg. 3 takes none anyway, "
            "and lies far below this scale."
        )
        _plot_by_image(content, "fig2_as_printed", caption, jobs, "objective", ylabel)

    source = "Bao et al., section 4.1.1 and Figure 2"
    text = "Alg. 2 and Alg. 3 lower the objective noticeably faster than PALM."

    @content.claim(source, text, "fig2")
    def judge_speed() -> Judgement:
        threshold = 1 / NOTICEABLE_RATIO
        verdicts = []
        evidence = "The share of PALM's iterations in which they reach its last value:"
        for warmup, regime in EQUAL_WARMUPS.items():
            alg2 = _fraction_to_reach_palm(sweep, "alg2", warmup)
            alg3 = _fraction_to_reach_palm(sweep, "alg3", warmup)
            verdicts.append(require_all(alg2.below(threshold), alg3.below(threshold)))
            evidence += f" {alg2:.2f} and {alg3:.2f} {regime};"
        evidence += f" noticeably means under {threshold:g}."
        return require_agreement(*verdicts), evidence

    text = "Alg. 2 and Alg. 3 differ only a little in how they lower the objective."

    @content.claim(source, text, "fig2")
    def judge_similarity() -> Judgement:
        images = dict.fromkeys(job["dataset"] for job in sweep.select())
        warmups = (15, 1, 0)
        verdicts = [
            [_judge_nearer_to_alg3(sweep, image, warmup) for image in images] for warmup in warmups
        ]
        counts = [by_image.count(HOLDS) for by_image in verdicts]
        alg3 = _mean_final_objective(sweep, "alg3")
        gaps = [_mean_final_objective(sweep, "alg2", warmup) / alg3 - 1 for warmup in warmups]
        evidence = (
            "Alg. 2 ends {:+.1%} from Alg. 3 with the conference code's 15 unit steps, {:+.1%} "
            "with the journal's one, and {:+.1%} as printed. A little means nearer to Alg. 3 than "
            "to PALM, which is shown on {}, {} and {} of {} images. The paper names no image."
        ).format(*gaps, *counts, len(images))
        return require_agreement(*itertools.chain(*verdicts)), evidence

    @content.finding("fig2")
    def describe_warmup() -> str | None:
        return _describe_warmup_increase(sweep)


def _mean_final_objective(sweep: Sweep, algo: str, warmup: int | None = None) -> float:
    return mean_by_seed(select_by_warmup(sweep, algo, warmup), "objective").mean()


def _final_palm_objectives(sweep: Sweep, warmup: int) -> dict[tuple[str, int], float]:
    """Return PALM's final objective by image and seed."""
    jobs = select_by_warmup(sweep, "palm", warmup)
    return {(job["dataset"], job["seed"]): job["objective"] for job in jobs}


def _fraction_to_reach_palm(sweep: Sweep, algo: str, warmup: int) -> ConfidenceInterval:
    """Return the fraction of the iterations in which `algo` reaches PALM's final objective."""
    targets = _final_palm_objectives(sweep, warmup)

    def fraction(job: Job) -> float:
        has_reached = job.trace["objective"] <= targets.get((job["dataset"], job["seed"]), np.nan)
        return float(has_reached.idxmax() / job["iterations"]) if has_reached.any() else 1.0

    fractions = mean_by_seed(select_by_warmup(sweep, algo, warmup), fraction)
    return ConfidenceInterval.from_sample(fractions)


def _judge_nearer_to_alg3(sweep: Sweep, image: str, warmup: int) -> Verdict:
    """Judge whether Alg. 2's final objective on an image is nearer to Alg. 3's than to PALM's."""

    def objectives(algo: str, algo_warmup: int | None) -> pd.Series:
        jobs = select_by_warmup(sweep, algo, algo_warmup)
        return mean_by_seed([job for job in jobs if job["dataset"] == image], "objective")

    alg2 = objectives("alg2", warmup)
    alg3 = objectives("alg3", None)
    palm = objectives("palm", min(warmup, 1))
    return ConfidenceInterval.from_sample((alg2 - alg3).abs() - (alg2 - palm).abs()).below(0)


def _describe_warmup_increase(sweep: Sweep) -> str | None:
    """Describe how Alg. 2's objective increases during its warm-up, if it does."""
    palm_objectives = _final_palm_objectives(sweep, 1)
    increases = {}
    above_palm = []
    for job in select_first_seed(select_by_warmup(sweep, "alg2")):
        image = display_name(job["dataset"])
        curve = job.trace["objective"][1 : job["convergence"]["warmup_steps"] + 1]
        increases[image] = (curve / curve.cummin()).max() - 1
        if job["objective"] > palm_objectives.get((job["dataset"], job["seed"]), np.inf):
            above_palm.append(image)
    details = ", ".join(
        f"{increase:.1%} on {image}" for image, increase in increases.items() if increase > 1e-3
    )
    if not details:
        return None
    if above_palm:
        details += f", and it ends above PALM on {', '.join(above_palm)}"
    return (
        "During the 15 unit steps of Bao et al.'s conference code, Alg. 2's objective climbs "
        f"by {details}. Their theorem covers only the steps that the paper prints."
    )


def figures_3_to_5(sweep: Sweep, content: Content) -> None:
    """Show the test images, the learned dictionaries and a denoised image."""
    with content.attempt("Figure 3"):
        jobs = sweep.select(algo="alg2")
        clean = {display_name(job["dataset"]): job.array("clean") for job in jobs}
        caption = "Figure 3: the test images of Tables 2 and 3."
        content.add_plot("fig3", caption, _tabulate_psnr(jobs), lambda _: tile_images(clean, 255))
    with content.attempt("Figures 4 and 5"):
        _plot_dictionaries_and_results(sweep, content)


def _plot_dictionaries_and_results(sweep: Sweep, content: Content) -> None:
    ksvd = sweep.select(algo="ksvd")[0]
    alg2 = sweep.select(algo="alg2", dataset=ksvd["dataset"])[0]
    added = [job for job in sweep.added if job["dataset"] == ksvd["dataset"]]
    jobs = [ksvd, alg2, *added]
    mosaics = {
        display_name(job["algo"]): figures.tile_atoms(job.array("D"), job["problem.patch"])
        for job in jobs
    }
    caption = (
        f"Figure 4: the dictionaries learned from {display_name(alg2['dataset'])} at σ = "
        f"{alg2['sigma']:g}. Both start from the DCT, and the atoms that "
        "change take on the image's edges and textures."
    )
    content.add_plot("fig4", caption, _tabulate_psnr(jobs), lambda _: tile_images(mosaics, 1))

    jobs = [alg2, *added]
    images = {f"noisy, {alg2['psnr_input']:.2f} dB": alg2.array("noisy")}
    for job in jobs:
        images[f"{display_name(job['algo'])}, {job['psnr']:.2f} dB"] = job.array("image")
    caption = f"Figure 5: a noisy image, and Alg. 2's result. K-SVD's has {ksvd['psnr']:.2f} dB."
    content.add_plot("fig5", caption, _tabulate_psnr(jobs), lambda _: tile_images(images, 255))


def _tabulate_psnr(jobs: list[Job]) -> pd.DataFrame:
    return tabulate(
        jobs, image="dataset", algo="algo", sigma="sigma", psnr_input="psnr_input", psnr="psnr"
    )
