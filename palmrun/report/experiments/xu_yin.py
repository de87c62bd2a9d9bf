"""The slides after Xu and Yin: extrapolation, three races, and Powell's example."""

import math
import statistics

import numpy as np
import pandas as pd

from palmrun.plots import models
from palmrun.report.content import Content
from palmrun.report.curves import Lines, traces
from palmrun.report.sweep import Job, MissingError, Sweep, median

EXACT = ("bpp", "active_set")  # scheme 1
FLOOR = 1e-4  # the relative error that counts as an exact fit


def extrapolation(sweep: Sweep, content: Content) -> None:
    with content.attempt("The figure"):
        data = traces(
            sweep.done,
            ["iteration", "relative_error"],
            method=lambda job: (
                job.label or f"apg, {'with' if job['algo.extrapolation'] else 'no'} extrapolation"
            ),
        )
        lines = Lines(
            "iteration", "relative_error", "iteration", "relative error", "method", log_y=True
        )
        content.plot(
            "extrapolation",
            "APG with and without extrapolation, a line for each seed.",
            data,
            lines,
        )

    @content.claim("Extrapolation accelerates convergence.")
    def _() -> tuple[bool, str]:
        on, off = (sweep.select({"algo.extrapolation": flag}) for flag in (True, False))
        errors = [median(jobs, "relative_error") for jobs in (on, off)]
        evidence = (
            "The median error is {:.2g} with it, after {:.0f} iterations, "
            "and {:.2g} without, after {:.0f}."
        )
        steps = [median(jobs, "iterations") for jobs in (on, off)]
        holds = errors[0] < errors[1] and steps[0] <= steps[1]
        return holds, evidence.format(errors[0], steps[0], errors[1], steps[1])


def _time_to(job: Job, error: float) -> float:
    goal = job["objective"] * (error / job["relative_error"]) ** 2 if job["relative_error"] else 0
    return min(job.trace["seconds"][job.trace["objective"] <= goal], default=math.inf)


def _exact_rivals(sweep: Sweep) -> dict[str, list[Job]]:
    return {
        algo: sweep.select(algo=algo)
        for algo in dict.fromkeys(j["algo"] for j in sweep.select(algo=EXACT))
    }


def race(sweep: Sweep, content: Content) -> None:
    with content.attempt("The figure"):
        data = traces(sweep.done, ["seconds", "relative_error"])
        lines = Lines(
            "seconds",
            "relative_error",
            "solver time (s)",
            "relative error",
            log_x=True,
            log_y=True,
            top=1.5,
        )
        caption = "Error against time, a line for each seed. hals is not in the slides."
        if any(job["dataset"] == "jasper" for job in sweep.jobs):
            caption += " jasper stands in for the slides' cube, which is not available."
        content.plot("error_by_time", caption, data, lines)

    @content.claim("Prox-linear steps (APG) can take less time in all than exact ones.")
    def _() -> tuple[bool, str]:
        sides = {"apg": sweep.select(algo="apg")} | _exact_rivals(sweep)
        # More than half of a side's seeds must reach the goal, or its median time is infinite.
        reached = [
            statistics.median_high(job["relative_error"] for job in jobs) for jobs in sides.values()
        ]
        goal = max(1.01 * max(reached), FLOOR)
        times = {
            algo: float(np.median([_time_to(job, goal) for job in jobs]))
            for algo, jobs in sides.items()
        }
        listed = ", ".join(f"{algo} {seconds:.3g} s" for algo, seconds in times.items())
        evidence = f"The median time to {goal:.3g}, an error that each mostly reaches: {listed}."
        return times["apg"] == min(times.values()), evidence


def swimmer(sweep: Sweep, content: Content) -> None:
    race(sweep, content)

    @content.claim("Prox-linear steps tend to avoid shallow local minima better than exact ones.")
    def _() -> tuple[bool, str]:
        sides = {"apg": sweep.select(algo="apg")} | _exact_rivals(sweep)
        errors = {algo: max(median(jobs, "relative_error"), FLOOR) for algo, jobs in sides.items()}
        listed = ", ".join(f"{algo} {error:.3g}" for algo, error in errors.items())
        holds = all(errors["apg"] < error for algo, error in errors.items() if algo != "apg")
        return holds, f"The median final error, counted down to {FLOOR:g}: {listed}."

    content.untested(
        "NTF resolves all the swimmer's parts, where NMF leaves ghosts.",
        "the slides quote this from Shashua and Hazan, and give no measure for it",
    )


def powell(sweep: Sweep, content: Content) -> None:
    for job in sweep.done:
        path = (
            pd.DataFrame(job.array("path"), columns=["x1", "x2", "x3"])
            .rename_axis("step")
            .reset_index()
        )
        bound = job["problem.bound"]
        caption = f"{job['algo']}, " + (
            f"in the box of half-width {bound:g}." if bound else "with no box."
        )
        content.plot(
            f"path_{job.name}",
            caption,
            path,
            lambda data: models.coordinates(data.to_numpy()[:, 1:]),
        )

    @content.claim("Exact block minimisation takes the six steps on the slide, and cycles.")
    def _() -> tuple[bool, str]:
        job = sweep.select(algo="bcd")[0]
        path, epsilon = job.array("path"), job["problem.epsilon"]
        if len(path) < 13:
            raise MissingError("it needs four sweeps")
        slides = [(-1) ** k * (1 + epsilon / 2 ** (k + 3)) for k in range(6)]
        error = np.abs(path[np.arange(1, 7), np.arange(6) % 3] - slides).max()
        back, step = (float(np.linalg.norm(path[-1] - path[-1 - lag])) for lag in (6, 3))
        evidence = (
            f"The six differ from the slide's by {error:.2g}. "
            f"The last sweep moves by {step:.3g}, and the last two together by {back:.2g}."
        )
        return error < 1e-14 and back < 0.01 * step, evidence

    @content.claim("A proximal term stabilises the iterates.")
    def _() -> tuple[bool, str]:
        job = sweep.select(algo="pam")[0]
        evidence = f"In a box, PAM ends as {job['status']} after {job['iterations']} sweeps."
        return job["status"] == "converged", evidence
