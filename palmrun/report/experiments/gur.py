"""Gur, Sabach and Shtern: Figures 1 to 5."""

import numpy as np
import pandas as pd

from palmrun.problems.rstls import figures as deblurring
from palmrun.report.content import Content
from palmrun.report.curves import Lines, pictures, traces
from palmrun.report.sweep import Job, MissingError, Sweep, tabulate

ALMOST_STILL = 0.1  # the share by which F may fall and count as not falling


def _name(job: Job) -> str:
    return f"nam_ag, s = {job['algo.s']}" if job["algo"] == "nam_ag" else job["algo"]


def _snapshots(job: Job) -> dict[int, np.ndarray]:
    return dict(zip(job.array("snapshot_iterations").tolist(), job.array("snapshots"), strict=True))


def figures(sweep: Sweep, content: Content) -> None:
    with content.attempt("Figures 1 to 5"):
        table = tabulate(
            sweep.done,
            algo="algo",
            s="algo.s",
            trials="trials",
            F="objective",
            psnr="psnr",
            psnr_fixed_kernel="psnr_fixed_kernel",
            seconds="seconds",
        )
        content.table(
            "final_values",
            "The means at the last iteration. The paper gives no such numbers.",
            table,
        )
        views = {
            "original": sweep.done[0].array("clean"),
            "blurred and noisy": sweep.done[0].array("b"),
        }
        source = tabulate(sweep.done[:1], image="dataset", psnr_input="psnr_input")
        content.plot(
            "fig1",
            "Figure 1: the image, and one trial's blur.",
            source,
            lambda _: pictures(views, 1),
        )
        for number, (column, (label, scale)) in enumerate(deblurring.MEASURES.items(), 2):
            data = traces(sweep.done, ["iteration", column], method=_name).query("iteration > 0")
            lines = Lines(
                "iteration",
                column,
                "iteration $j$, inner steps included",
                label,
                "method",
                log_y=scale == "log",
            )
            content.plot(
                f"fig{number}",
                f"Figure {number}: the {label.split(' $')[0]} over the trials.",
                data,
                lines,
            )
        rows = {_name(job): _snapshots(job) for job in sweep.done}
        scores = pd.DataFrame(
            {"method": _name(job), "iteration": k, "psnr": _psnr(job, z)}
            for job in sweep.done
            for k, z in rows[_name(job)].items()
        )
        content.plot(
            "fig5",
            "Figure 5: the first trial's images.",
            scores,
            lambda _: deblurring.snapshots(rows),
        )
    _claims(sweep, content)


def _psnr(job: Job, z: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((z - job.array("clean")) ** 2)))


def _claims(sweep: Sweep, content: Content) -> None:
    def groups() -> tuple[list[Job], list[Job]]:
        """Return SPA with s = 1, and the runs with s ≥ 10."""
        nested = [job for job in sweep.select(algo="nam_ag") if job["algo.s"] >= 10]
        if not nested:
            raise MissingError("there is no job with algo.s of 10 or more")
        return [sweep.select(algo="spa")[0], sweep.select({"algo.s": 1})[0]], nested

    def late_fall(job: Job) -> float:
        curve = job.trace["objective"]
        return 1 - curve.iloc[-1] / curve[(len(curve) - 1) // 5]

    @content.claim("NAM-AG with s ≥ 10 ends lower than SPA and than s = 1.")
    def _() -> tuple[bool, str]:
        single, nested = ([job["objective"] for job in jobs] for jobs in groups())
        evidence = f"F is at most {max(nested):.3g}, against at least {min(single):.3g}."
        return max(nested) < min(single), evidence

    @content.claim(
        "After a fifth of the run, SPA and s = 1 almost stop falling, while the others go on."
    )
    def _() -> tuple[bool, str]:
        single, nested = ([late_fall(job) for job in jobs] for jobs in groups())
        evidence = f"F then falls by at most {max(single):.1%}, against at least {min(nested):.1%}"
        holds = max(single) < ALMOST_STILL < min(nested)
        return holds, f"{evidence}; almost means under {ALMOST_STILL:.0%}."

    @content.claim("With s ≥ 10, F gets close to its final value in far fewer iterations.")
    def _() -> tuple[bool, str]:
        level = min(job.trace["deviation"].iloc[-1] for job in groups()[0])
        reached = [
            job.trace["iteration"][job.trace["deviation"] <= level].min() for job in groups()[1]
        ]
        steps = groups()[0][0]["iterations"]
        slowest = float(np.max(reached))
        evidence = f"SPA and s = 1 end at a deviation of {level:.2g} or more, "
        evidence += f"after {steps} iterations. The others "
        evidence += (
            "do not all get there" if np.isnan(slowest) else f"get there within {slowest:.0f}"
        )
        return slowest <= steps / 2, f"{evidence}; far fewer means half."

    @content.claim("SPA and s ≥ 10 approach their point of convergence more rapidly than s = 1.")
    def _() -> tuple[bool, str]:
        (spa, one), nested = groups()
        gaps = {_name(job): job.trace["con_gap"].mean() for job in (spa, *nested, one)}
        listed = "; ".join(f"{name}: {gap:.3f}" for name, gap in gaps.items())
        evidence = f"ConGap, averaged over the run, is {listed}."
        return max(gaps, key=gaps.__getitem__) == _name(one), evidence

    @content.claim("By Figure 5's last iteration, s ≥ 10 gives a sharper image than SPA and s = 1.")
    def _() -> tuple[bool, str]:
        single, nested = (
            [_psnr(job, job.array("snapshots")[-1]) for job in jobs] for jobs in groups()
        )
        evidence = f"PSNR is at least {min(nested):.1f} dB, against at most {max(single):.1f}."
        return min(nested) > max(single), evidence
