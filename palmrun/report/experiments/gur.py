"""Gur, Sabach and Shtern: Figures 1 to 5. A job is one method on one seed's trials."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from palmrun.plots import rstls_study
from palmrun.report.content import Content
from palmrun.report.curves import LinePlot, stack_traces, tile_images
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, MissingResultsError, Sweep, select_first_seed, tabulate
from palmrun.report.verdicts import ConfidenceInterval, Judgement, mean_by_seed, require_all

MAX_FLAT_DECREASE = 0.05  # the fraction of Figure 2's height by which a "flat" curve may fall
CAPTIONS = {
    "objective": "the mean objective. See where each curve ends, and which still fall",
    "deviation": "each objective above its own value after twice as many iterations",
    "con_gap": "each image's distance from its own after twice as many iterations",
}


def _method_name(job: Job) -> str:
    return f"NAM-AG, s = {job['algo.s']}" if job["algo"] == "nam_ag" else display_name(job["algo"])


def _load_snapshots(job: Job) -> dict[int, np.ndarray]:
    return dict(zip(job.array("snapshot_iterations").tolist(), job.array("snapshots"), strict=True))


def _psnr(job: Job, image: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((image - job.array("clean")) ** 2)))


def figures(sweep: Sweep, content: Content) -> None:
    """Analyse SPA against NAM-AG with each number of inner steps."""
    with content.attempt("Figures 1 to 5"):
        _add_final_values(sweep, content)
        first_jobs = select_first_seed(sweep.done)
        _plot_input(first_jobs[0], content)
        _plot_measures(sweep, content)
        _plot_snapshots(first_jobs, content)
    with content.attempt("The kernel's error"):
        _plot_psf_errors(sweep, content)
    _add_objective_claims(sweep, content)
    _add_iterate_claims(sweep, content)
    _add_psf_finding(sweep, content)


def _add_final_values(sweep: Sweep, content: Content) -> None:
    aggregations = {
        "trials": "sum",
        "F": "mean",
        "psnr": "mean",
        "psnr_fixed_kernel": "mean",
        "seconds": "sum",
        "psf_error": "mean",
        "psf_error_observed": "mean",
        "solver_seconds": "mean",
    }
    columns = {name: name for name in aggregations} | {"F": "objective"}
    runs = tabulate(sweep.done, algo="algo", s="algo.s", **columns)
    table = runs.groupby(["algo", "s"], sort=False, dropna=False, as_index=False).agg(aggregations)
    caption = "The means of a trial at its last iteration. The paper gives no such numbers."
    content.add_table("final_values", caption, table, table.drop(columns="seconds"))


def _plot_input(job: Job, content: Content) -> None:
    images = {"original": job.array("clean"), "blurred and noisy": job.array("b")}
    source = tabulate([job], image="dataset", psnr_input="psnr_input")
    caption = "Figure 1: the image, and one trial's blur."
    content.add_plot("fig1", caption, source, lambda _: tile_images(images, 1))


def _plot_measures(sweep: Sweep, content: Content) -> None:
    """Add Figures 2 to 4."""
    for number, (column, (ylabel, scale)) in enumerate(rstls_study.MEASURES.items(), 2):
        data = stack_traces(sweep.done, ["iteration", column], method=_method_name)
        data = data.query("iteration > 0")
        groups = data.groupby(["algo", "method", "iteration"], sort=False, as_index=False)
        means = groups.agg({"job": "first", column: "mean"})
        labels = "iteration $j$, inner steps included", ylabel
        line_plot = LinePlot("iteration", column, *labels, line="method", log_y=scale == "log")
        content.add_plot(f"fig{number}", f"Figure {number}: {CAPTIONS[column]}.", means, line_plot)


def _plot_snapshots(jobs: list[Job], content: Content) -> None:
    snapshots = {_method_name(job): _load_snapshots(job) for job in jobs}
    scores = pd.DataFrame(
        {"method": _method_name(job), "iteration": iteration, "psnr": _psnr(job, image)}
        for job in jobs
        for iteration, image in snapshots[_method_name(job)].items()
    )
    caption = "Figure 5: the first trial's images. Compare the sharpness down the last column."
    content.add_plot("fig5", caption, scores, lambda _: rstls_study.plot_snapshots(snapshots))


def _plot_psf_errors(sweep: Sweep, content: Content) -> None:
    if not sweep.done or any(job["psf_error"] is None for job in sweep.done):
        raise MissingResultsError("its jobs report no psf_error")
    errors = tabulate(sweep.done, refined="psf_error", observed="psf_error_observed")
    errors["method"] = [_method_name(job) for job in sweep.done]
    means = errors.groupby("method", sort=False).mean().reset_index()
    caption = (
        "Section 5.3's second aim, a kernel near the true one: the mean relative error of "
        "PSF(u). Refining helps where a point lies below the line."
    )
    content.add_plot("kernel_error", caption, means, _draw_psf_errors)


def _draw_psf_errors(data: pd.DataFrame) -> Figure:
    refined = dict(zip(data["method"], data["refined"], strict=True))
    return rstls_study.plot_psf_errors(refined, data["observed"].mean())


def _group_methods(sweep: Sweep) -> tuple[list[list[Job]], list[list[Job]]]:
    """Return the jobs of each single-step method (SPA, s = 1) and of each nested one (s ≥ 10)."""
    inner_steps = dict.fromkeys(job["algo.s"] for job in sweep.select(algo="nam_ag"))
    nested = [sweep.select({"algo.s": s}, algo="nam_ag") for s in inner_steps if s >= 10]
    if not nested:
        raise MissingResultsError("there is no job with algo.s of 10 or more")
    single = [sweep.select(algo="spa"), sweep.select({"algo.s": 1}, algo="nam_ag")]
    return single, nested


def _measure_groups(
    sweep: Sweep, measure: str | Callable[[Job], float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of seeds by methods for the single-step group, and one for the nested."""
    single, nested = (
        pd.concat([mean_by_seed(jobs, measure) for jobs in group], axis=1, ignore_index=True)
        for group in _group_methods(sweep)
    )
    return single, nested


def _figure_claim(
    content: Content, number: int, text: str
) -> Callable[[Callable[[], Judgement]], None]:
    return content.claim(f"Gur et al., section 5.5 and Figure {number}", text, f"fig{number}")


def _decades_after(fraction: float) -> Callable[[Job], float]:
    """Return a measure: the decades by which the objective falls after this fraction of the run."""

    def measure(job: Job) -> float:
        iteration = int(fraction * job["iterations"])
        return np.log10(job.trace["objective"][iteration] / job["objective"])

    return measure


def _add_objective_claims(sweep: Sweep, content: Content) -> None:
    text = "SPA and NAM-AG with s = 1 converge to a higher objective than s ≥ 10 does."

    @_figure_claim(content, 2, text)
    def judge_final_objective() -> Judgement:
        single, nested = _measure_groups(sweep, "objective")
        ratio = ConfidenceInterval.from_ratios(single.min(axis=1) / nested.max(axis=1))
        evidence = f"The lower of the two ends at {ratio:.0f} times the highest of the others."
        return ratio.above(1), evidence

    text = "After a fifth of the run those two almost stop falling, while the others go on."

    @_figure_claim(content, 2, text)
    def judge_stagnation() -> Judgement:
        height = pd.concat(_measure_groups(sweep, _decades_after(0)), axis=1).max(axis=1).mean()
        single, nested = _measure_groups(sweep, _decades_after(0.2))
        single_fall = ConfidenceInterval.from_sample(single.max(axis=1))
        nested_fall = ConfidenceInterval.from_sample(nested.min(axis=1))
        difference = ConfidenceInterval.from_sample(nested.min(axis=1) - single.max(axis=1))
        verdict = require_all(single_fall.below(MAX_FLAT_DECREASE * height), difference.above(0))
        evidence = (
            f"On the figure's scale of {height:.1f} decades, they then fall by at most "
            f"{single_fall:.2f}, and the others by at least {nested_fall:.2f}; almost means a "
            "twentieth of the scale."
        )
        return verdict, evidence

    text = "With s ≥ 10, the objective nears its final value in far fewer iterations."

    @_figure_claim(content, 3, text)
    def judge_deviation() -> Judgement:
        single, _ = _measure_groups(sweep, lambda job: job.column("deviation").iloc[-1])
        thresholds = single.min(axis=1)

        def fraction_of_run_needed(job: Job) -> float:
            above = np.flatnonzero(job.column("deviation") > thresholds.get(job["seed"], np.nan))
            return min((above.max(initial=0) + 1) / job["iterations"], 1)

        _, nested = _measure_groups(sweep, fraction_of_run_needed)
        slowest = ConfidenceInterval.from_sample(nested.max(axis=1))
        evidence = (
            f"They stay under the deviation at which SPA and s = 1 end after at most {slowest:.3f} "
            "of the run; far fewer means half."
        )
        return slowest.below(0.5), evidence


def _add_iterate_claims(sweep: Sweep, content: Content) -> None:
    text = "SPA and s ≥ 10 approach their point of convergence more rapidly than s = 1."

    @_figure_claim(content, 4, text)
    def judge_con_gap() -> Judgement:
        single, nested = _measure_groups(sweep, lambda job: job.column("con_gap").mean())
        spa = single[0]
        one_inner_step = single[1]
        largest_other = pd.concat([spa, nested], axis=1).max(axis=1)
        ratio = ConfidenceInterval.from_ratios(one_inner_step / largest_other)
        evidence = f"Over the run, the ConGap of s = 1 is {ratio:.2f} times the largest of theirs."
        return ratio.above(1), evidence

    text = "Within 3,000 iterations s ≥ 10 gives a sharper image, and SPA and s = 1 do not."

    @_figure_claim(content, 5, text)
    def judge_sharpness() -> Judgement:
        single, nested = _measure_groups(sweep, lambda job: _psnr(job, job.array("snapshots")[-1]))
        lead = ConfidenceInterval.from_sample(nested.min(axis=1) - single.max(axis=1))
        evidence = f"The worst of the former leads the better of the latter by {lead:.1f} dB."
        return lead.above(0), evidence


def _add_psf_finding(sweep: Sweep, content: Content) -> None:
    @content.finding("kernel_error")
    def describe_refinement() -> str:
        single, nested = _group_methods(sweep)
        methods = single + nested
        errors = [mean_by_seed(jobs, "psf_error").mean() for jobs in methods]
        gains = [
            (mean_by_seed(jobs, "psnr") - mean_by_seed(jobs, "psnr_fixed_kernel")).mean()
            for jobs in methods
        ]
        observed_error = mean_by_seed(methods[0], "psf_error_observed").mean()
        return (
            f"In Gur et al.'s setting the observed kernel's error is {observed_error:.2g}, and the "
            f"refined ones' {min(errors):.2g} to {max(errors):.2g}. Against a fixed kernel, "
            f"refining changes the PSNR by {min(gains):+.1f} to {max(gains):+.1f} dB."
        )
