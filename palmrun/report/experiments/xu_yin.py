"""The slides after Xu and Yin: extrapolation, the update schemes, races, and Powell's example."""

import math

import numpy as np
import pandas as pd

from palmrun.plots import models
from palmrun.report.content import Content
from palmrun.report.curves import Lines, traces
from palmrun.report.experiments.limits import converge_to_critical_points
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, MissingError, Sweep, first_seed, tabulate
from palmrun.report.verdicts import Interval, Judged, agreed, decided, every, possible

FLOOR = 1e-4  # the relative error that counts as an exact fit
MATRIX_ERROR = r"relative error $\|M - XY\|_F / \|M\|_F$"
APPLICATIONS = {
    "recovery": "low-rank recovery, Gaussian operator",
    "completion": "low-rank recovery, sampled entries",
    "dictionary": "sparse dictionary learning",
    "bss": "blind source separation",
    "nmf": "nonnegative matrix factorisation",
}


def _race_ends(jobs: list[Job], rivals: list[Job]) -> list[tuple[pd.Series, pd.Series]]:
    """Return, for each seed, the two traces' rows at the lowest error that both reach.

    Their `sweeps` count the iterations, and those that a restart repeated.
    """

    def row_at(job: Job, error: float) -> pd.Series:
        trace, ratio = job.trace, error / (job["relative_error"] or error)
        trace = trace.assign(
            sweeps=trace["iteration"] + trace.get("restart", 0 * trace["iteration"]).cumsum()
        )
        return trace[trace["objective"] <= job["objective"] * ratio**2].iloc[0]

    theirs, ends = {job["seed"]: job for job in rivals}, []
    for job in jobs:
        if rival := theirs.get(job["seed"]):
            goal = max(1.01 * job["relative_error"], 1.01 * rival["relative_error"], FLOOR)
            ends.append((row_at(job, goal), row_at(rival, goal)))
    return ends


def _ratio(ends: list[tuple[pd.Series, pd.Series]], column: str) -> Interval:
    return Interval.of_ratios(own[column] / other[column] for own, other in ends)


def extrapolation(sweep: Sweep, content: Content) -> None:
    def name(job: Job) -> str:
        return job.label or f"APG, {'with' if job['algo.extrapolation'] else 'no'} extrapolation"

    with content.attempt("The figure"):
        data = traces(sweep.done, ["iteration", "relative_error"], method=name)
        lines = Lines(
            "iteration", "relative_error", "iteration $k$", MATRIX_ERROR, "method", log_y=True
        )
        caption = (
            "The slide on extrapolation, with a line for each seed. See how much sooner the "
            "extrapolated runs reach the same error."
        )
        content.plot("extrapolation", caption, data, lines)

    source = "Xu and Yin's slides, 'Extrapolation accelerates convergence'"

    @content.claim(source, "APG converges sooner with extrapolation.", "extrapolation")
    def _() -> Judged:
        ends = _race_ends(*(sweep.select({"algo.extrapolation": flag}) for flag in (False, True)))
        sweeps = _ratio(ends, "sweeps")
        return sweeps.above(1), (
            f"Without it, the same error takes {sweeps:.1f} times the sweeps, restarts included, "
            f"and here {_ratio(ends, 'seconds').mean:.1f} times as long."
        )


def race(sweep: Sweep, content: Content, jobs: list[Job] | None = None) -> None:
    with content.attempt("The figure"):
        jobs = sweep.done if jobs is None else jobs
        data = traces(jobs, ["seconds", "relative_error"])
        axes = "running time (s)", "relative error"
        lines = Lines("seconds", "relative_error", *axes, log_x=True, log_y=True, top=1.5)
        caption = (
            "The slides' comparison of error against time, with a line for each seed; further left "
            "and lower is better. The times are those of our kernels. HALS is not in the slides, "
            "and unlike the others it redraws idle components at random."
        )
        if any(job["dataset"] == "jasper" for job in jobs):
            caption += " Jasper Ridge stands in for the slides' cube, which is not available."
        content.plot("error_by_time", caption, data, lines)
        columns = "relative_error", "iterations", "solver_seconds", "seconds"
        ends = tabulate(jobs, algo="algo", **{name: name for name in columns})
        medians = ends.groupby("algo", sort=False, as_index=False).median()
        caption = "The medians over the seeds, where each run stopped. HALS has its random redraws."
        medians = medians.astype({"iterations": int})
        content.table("at_the_stop", caption, medians, medians.drop(columns="seconds"))


def _least_cost(job: Job) -> float:
    """Return the least multiplications of a sweep of exact steps, over those of APG's sweep.

    Both form the products with the data and the Gram matrices, and a gradient. An exact step also
    needs a Cholesky factor for each distinct support of a row, however few its pivots.
    """
    names = ("A1", "A2", "A3") if job["problem"] == "ntf" else ("X", "Y")
    factors = [job.array(name).T if name == "Y" else job.array(name) for name in names]
    sides, rank = [len(x) for x in factors], factors[0].shape[1]
    shared = len(sides) * math.prod(sides) * rank + 2 * sum(sides) * rank**2
    solves = sum(
        np.sum(np.unique(x > 0, axis=0).sum(axis=1) ** 3) / 6 + np.sum((x > 0).sum(axis=1) ** 2)
        for x in factors
    )
    return float(1 + solves / shared)


def schemes(sweep: Sweep, content: Content) -> None:
    with content.attempt("The figure"):
        data = traces(sweep.done, ["iteration", "relative_error"], data="dataset")
        lines = Lines(
            "iteration",
            "relative_error",
            "iteration $k$",
            "relative error",
            panel="data",
            log_x=True,
            log_y=True,
        )
        caption = (
            "Scheme 1 (Blockpivot), scheme 2 (PAM) and scheme 3 (APG) on three kinds of "
            "data, with a line for each seed. APG's curves lie further right."
        )
        content.plot("schemes", caption, data, lines)

    text = "Prox-linear steps need more iterations than schemes 1 and 2, but may save total time."

    @content.claim("Xu and Yin's slides, 'Scheme 3: block proximal linear'", text, "work")
    def _() -> Judged:
        rows, counts, savings = [], [], []
        for data in dict.fromkeys(job["dataset"] for job in sweep.select()):
            for rival in ("bpp", "pam"):
                exact = sweep.select(algo=rival, dataset=data)
                ends = _race_ends(sweep.select(algo="apg", dataset=data), exact)
                cost = float(np.mean([*map(_least_cost, exact)]))
                counts.append(count := _ratio(ends, "iteration"))
                savings.append(_ratio(ends, "sweeps").below(cost))
                rows.append(
                    (
                        data,
                        rival,
                        count.mean,
                        count.low,
                        count.high,
                        cost,
                        _ratio(ends, "seconds").mean,
                    )
                )
        columns = ["data", "algo", "iterations", "low", "high", "least_cost", "our_time"]
        table = pd.DataFrame(rows, columns=columns)
        caption = (
            "APG's iterations to the same error as a multiple of each rival's, with the interval; "
            "the least multiplications of the rival's sweep as a multiple of APG's; and APG's time "
            "here as a multiple of the rival's."
        )
        content.table("work", caption, table.round(2))
        spans = {k: f"{table[k].min():.2f} to {table[k].max():.2f}" for k in columns[2:]}
        return every(agreed(*(count.above(1) for count in counts)), possible(*savings)), (
            "To the same error APG takes {iterations} times the iterations. That is sure to save "
            "work only below the least cost of their sweep, which is {least_cost} times APG's. "
            "With our kernels it takes {our_time} times as long."
        ).format(**spans)


def applications(sweep: Sweep, content: Content) -> None:
    with content.attempt("The figure"):
        data = traces(
            sweep.done,
            ["iteration", "step_norm"],
            model=lambda job: APPLICATIONS.get(job["problem"], job["problem"]),
        )
        axes = "iteration $k$", r"step $\|x^k - x^{k-1}\|$"
        lines = Lines("iteration", "step_norm", *axes, panel="model", log_x=True, log_y=True)
        caption = (
            "The slides' examples of global convergence, from random starts, with a line for each "
            "seed. The steps should go to zero. PALM is APG without its extrapolation."
        )
        content.plot("steps", caption, data, lines)
        scores = (
            "iterations",
            "stationarity",
            "relative_error",
            "recovery_error",
            "recovered",
            "source_match",
        )
        table = tabulate(sweep.done, problem="problem", algo="algo", **{k: k for k in scores})
        table = table.astype(dict.fromkeys(scores, float)).groupby(["problem", "algo"], sort=False)
        caption = (
            "Medians over the seeds. The last three score the planted answer: the matrix's error, "
            "the share of the atoms found, and the worst cosine with a source."
        )
        content.table("answers", caption, table.median().reset_index())

    source = "Xu and Yin's slides, 'Examples of global convergence by BCD'"
    text = "BCD converges in low-rank recovery, dictionary learning, source separation and NMF."
    content.claim(source, text, "steps")(
        lambda: converge_to_critical_points(sweep.select(algo="apg"))
    )


def mixed(sweep: Sweep, content: Content) -> None:
    def name(job: Job) -> str:
        on_atoms = "scheme 1" if "exact" in (job["algo.updates"] or "") else "scheme 3"
        return job.label or f"{on_atoms} on D" + ", extrapolated" * bool(job["algo.extrapolation"])

    with content.attempt("The figure"):
        data = traces(sweep.done, ["iteration", "objective"], method=name).query("iteration >= 10")
        lines = Lines(
            "iteration", "objective", "iteration $k$", "objective $F$", "method", log_x=True
        )
        caption = (
            "The slides' example of different schemes: an L1 dictionary with ‖D‖ ≤ 1, and scheme 3 "
            "on the codes, from iteration 10. Both the exact step on D and extrapolation, which "
            "applies to every block of scheme 3, bring the fall forward."
        )
        content.plot("mixed", caption, data, lines)


def powell(sweep: Sweep, content: Content) -> None:
    for job in first_seed(sweep.done):
        path = pd.DataFrame(job.array("path"), columns=["x1", "x2", "x3"]).rename_axis("step")
        bound = job["problem.bound"]
        place = f"in the box of half-width {bound:g}" if bound else "with no box"
        caption = (
            f"Powell's example: {title_of(job['algo'])} {place}. Each coordinate after every step; "
            "a cycle swings between −1 and 1, and a limit is level."
        )
        content.plot(
            f"path_{job.name}",
            caption,
            path.reset_index(),
            lambda data: models.coordinates(data.to_numpy()[:, 1:]),
        )

    text = "Exact block minimisation takes the slide's six steps on Powell's function, and cycles."

    @content.claim("Xu and Yin's slides, 'Scheme 1: block minimization'", text, "path_0")
    def _() -> Judged:
        job = sweep.select(algo="bcd")[0]
        path, epsilon = job.array("path"), job["problem.epsilon"]
        if len(path) < 13:
            raise MissingError("it needs four sweeps")
        slides = [(-1) ** k * (1 + epsilon / 2 ** (k + 3)) for k in range(6)]
        error = np.abs(path[np.arange(1, 7), np.arange(6) % 3] - slides).max()
        back, step = (float(np.linalg.norm(path[-1] - path[-1 - lag])) for lag in (6, 3))
        return decided(error < 1e-14 and back < 0.01 * step, True), (
            f"The six differ from the slide's by {error:.2g}. "
            f"The last sweep moves by {step:.3g}, and the last two together by {back:.2g}."
        )

    text = "A proximal term steadies the iterates."

    @content.claim("Xu and Yin's slides, 'Scheme 2: block proximal descent'", text, "path_1")
    def _() -> Judged:
        pam = sweep.select(algo="pam")[0]
        bcd = sweep.select({"problem.bound": pam["problem.bound"]}, algo="bcd")[0]
        own, exact = (job["last_step"] for job in (pam, bcd))
        return decided(own < 1e-3 * exact, own > exact), (
            f"In the same box, PAM moves by {own:.2g} in its sweep {pam['iterations']}, and exact "
            f"steps by {exact:.3g} in their sweep {bcd['iterations']}."
        )
