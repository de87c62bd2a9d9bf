"""Gur, Sabach and Shtern: Figures 1 to 5. A job is one method on one seed's trials."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from palmrun.plots import rstls_study
from palmrun.report.content import Content
from palmrun.report.curves import Lines, pictures, traces
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, MissingError, Sweep, first_seed, tabulate
from palmrun.report.verdicts import Interval, Judged, by_seed, every

ALMOST_STILL = 0.05  # the share of Figure 2's height by which a curve may fall and look flat
CAPTIONS = {
    "objective": "the mean objective. See where each curve ends, and which still fall",
    "deviation": "each objective above its own value after twice as many iterations",
    "con_gap": "each image's distance from its own after twice as many iterations",
}


def _name(job: Job) -> str:
    return f"NAM-AG, s = {job['algo.s']}" if job["algo"] == "nam_ag" else title_of(job["algo"])


def _snapshots(job: Job) -> dict[int, np.ndarray]:
    return dict(zip(job.array("snapshot_iterations").tolist(), job.array("snapshots"), strict=True))


def _psnr(job: Job, z: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((z - job.array("clean")) ** 2)))


def figures(sweep: Sweep, content: Content) -> None:
    with content.attempt("Figures 1 to 5"):
        same = ["trials", "psnr", "psnr_fixed_kernel", "seconds", "psf_error", "psf_error_observed"]
        same.append("solver_seconds")
        table = tabulate(sweep.done, algo="algo", s="algo.s", F="objective", **{k: k for k in same})
        rules = {
            k: "sum" if k in ("trials", "seconds") else "mean" for k in ("trials", "F", *same[1:])
        }
        table = table.groupby(["algo", "s"], sort=False, dropna=False, as_index=False).agg(rules)
        caption = "The means of a trial at its last iteration. The paper gives no such numbers."
        content.table("final_values", caption, table, table.drop(columns="seconds"))
        first = first_seed(sweep.done)
        views = {"original": first[0].array("clean"), "blurred and noisy": first[0].array("b")}
        source = tabulate(first[:1], image="dataset", psnr_input="psnr_input")
        caption = "Figure 1: the image, and one trial's blur."
        content.plot("fig1", caption, source, lambda _: pictures(views, 1))
        for number, (column, (label, scale)) in enumerate(rstls_study.MEASURES.items(), 2):
            data = traces(sweep.done, ["iteration", column], method=_name).query("iteration > 0")
            groups = data.groupby(["algo", "method", "iteration"], sort=False, as_index=False)
            axes = "iteration $j$, inner steps included", label
            lines = Lines("iteration", column, *axes, "method", log_y=scale == "log")
            data = groups.agg({"job": "first", column: "mean"})
            content.plot(f"fig{number}", f"Figure {number}: {CAPTIONS[column]}.", data, lines)
        rows = {_name(job): _snapshots(job) for job in first}
        scores = pd.DataFrame(
            {"method": _name(job), "iteration": k, "psnr": _psnr(job, z)}
            for job in first
            for k, z in rows[_name(job)].items()
        )
        caption = "Figure 5: the first trial's images. Compare the sharpness down the last column."
        content.plot("fig5", caption, scores, lambda _: rstls_study.snapshots(rows))
    with content.attempt("The kernel's error"):
        if not sweep.done or any(job["psf_error"] is None for job in sweep.done):
            raise MissingError("its jobs report no psf_error")
        errors = tabulate(sweep.done, refined="psf_error", observed="psf_error_observed")
        errors = (
            errors.assign(method=[*map(_name, sweep.done)]).groupby("method", sort=False).mean()
        )
        caption = (
            "Section 5.3's second aim, a kernel near the true one: the mean relative error of "
            "PSF(u). Refining helps where a point lies below the line."
        )
        content.plot("kernel_error", caption, errors.reset_index(), _kernel_errors)
    _claims(sweep, content)
    _findings(sweep, content)


def _kernel_errors(data: pd.DataFrame) -> Figure:
    return rstls_study.kernel_errors(
        dict(zip(data["method"], data["refined"], strict=True)), data["observed"].mean()
    )


def _groups(sweep: Sweep) -> tuple[list[list[Job]], list[list[Job]]]:
    """Return the jobs of SPA and of s = 1, and those of each s ≥ 10."""
    lengths = dict.fromkeys(job["algo.s"] for job in sweep.select(algo="nam_ag"))
    if not (nested := [sweep.select({"algo.s": s}, algo="nam_ag") for s in lengths if s >= 10]):
        raise MissingError("there is no job with algo.s of 10 or more")
    return [sweep.select(algo="spa"), sweep.select({"algo.s": 1}, algo="nam_ag")], nested


def _claims(sweep: Sweep, content: Content) -> None:
    def claim(number: int, text: str) -> Callable[[Callable[[], Judged]], None]:
        return content.claim(f"Gur et al., section 5.5 and Figure {number}", text, f"fig{number}")

    def measured(measure: str | Callable[[Job], float]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return a row for each seed and a column for each method, in each of the two groups."""
        single, nested = (
            pd.concat([by_seed(jobs, measure) for jobs in group], axis=1, ignore_index=True)
            for group in _groups(sweep)
        )
        return single, nested

    @claim(2, "SPA and NAM-AG with s = 1 converge to a higher objective than s ≥ 10 does.")
    def _() -> Judged:
        single, nested = measured("objective")
        ratio = Interval.of_ratios(single.min(axis=1) / nested.max(axis=1))
        return ratio.above(
            1
        ), f"The lower of the two ends at {ratio:.0f} times the highest of the others."

    @claim(2, "After a fifth of the run those two almost stop falling, while the others go on.")
    def _() -> Judged:
        def decades(share: float) -> Callable[[Job], float]:
            return lambda job: np.log10(
                job.trace["objective"][int(share * job["iterations"])] / job["objective"]
            )

        height = pd.concat(measured(decades(0)), axis=1).max(axis=1)
        single, nested = measured(decades(0.2))
        most, least = Interval.of(single.max(axis=1)), Interval.of(nested.min(axis=1))
        more = Interval.of(nested.min(axis=1) - single.max(axis=1))
        return every(most.below(ALMOST_STILL * height.mean()), more.above(0)), (
            f"On the figure's scale of {height.mean():.1f} decades, they then fall by at most "
            f"{most:.2f}, and the others by at least {least:.2f}; almost means a "
            "twentieth of the scale."
        )

    @claim(3, "With s ≥ 10, the objective nears its final value in far fewer iterations.")
    def _() -> Judged:
        level = measured(lambda job: job.column("deviation").iloc[-1])[0].min(axis=1)

        def share(job: Job) -> float:
            above = np.flatnonzero(job.column("deviation") > level.get(job["seed"], np.nan))
            return min((above.max(initial=0) + 1) / job["iterations"], 1)

        slowest = Interval.of(measured(share)[1].max(axis=1))
        return slowest.below(0.5), (
            f"They stay under the deviation at which SPA and s = 1 end after at most {slowest:.3f} "
            "of the run; far fewer means half."
        )

    @claim(4, "SPA and s ≥ 10 approach their point of convergence more rapidly than s = 1.")
    def _() -> Judged:
        single, nested = measured(lambda job: job.column("con_gap").mean())
        ratio = Interval.of_ratios(single[1] / pd.concat([single[0], nested], axis=1).max(axis=1))
        return ratio.above(
            1
        ), f"Over the run, the ConGap of s = 1 is {ratio:.2f} times the largest of theirs."

    @claim(5, "Within 3,000 iterations s ≥ 10 gives a sharper image, and SPA and s = 1 do not.")
    def _() -> Judged:
        single, nested = measured(lambda job: _psnr(job, job.array("snapshots")[-1]))
        lead = Interval.of(nested.min(axis=1) - single.max(axis=1))
        return lead.above(
            0
        ), f"The worst of the former leads the better of the latter by {lead:.1f} dB."


def _findings(sweep: Sweep, content: Content) -> None:
    @content.finding("kernel_error")
    def _() -> str:
        methods = [jobs for group in _groups(sweep) for jobs in group]
        errors = [by_seed(jobs, "psf_error").mean() for jobs in methods]
        gains = [(by_seed(j, "psnr") - by_seed(j, "psnr_fixed_kernel")).mean() for j in methods]
        return (
            f"In Gur et al.'s setting the observed kernel's error is "
            f"{by_seed(methods[0], 'psf_error_observed').mean():.2g}, and the refined ones' "
            f"{min(errors):.2g} to {max(errors):.2g}. Against a fixed kernel, refining "
            f"changes the PSNR by {min(gains):+.1f} to {max(gains):+.1f} dB."
        )
