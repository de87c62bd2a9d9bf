"""The slides after Xu and Yin: extrapolation, the update schemes, races, and Powell's example."""

import math

import numpy as np
import pandas as pd

from palmrun.plots import models
from palmrun.report.content import Content
from palmrun.report.curves import LinePlot, stack_traces
from palmrun.report.experiments.limits import judge_criticality
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, MissingResultsError, Sweep, select_first_seed, tabulate
from palmrun.report.verdicts import (
    ConfidenceInterval,
    Judgement,
    Verdict,
    decide_verdict,
    require_agreement,
    require_all,
    require_any,
)

EXACT_FIT_ERROR = 1e-4  # the relative error that counts as an exact fit
MATRIX_ERROR_LABEL = r"relative error $\|M - XY\|_F / \|M\|_F$"
APPLICATIONS = {
    "recovery": "low-rank recovery, Gaussian operator",
    "completion": "low-rank recovery, sampled entries",
    "dictionary": "sparse dictionary learning",
    "bss": "blind source separation",
    "nmf": "nonnegative matrix factorisation",
}


def _rows_at_common_error(jobs: list[Job], rivals: list[Job]) -> list[tuple[pd.Series, pd.Series]]:
    """Return, for each seed, the two traces' first rows at the lowest error that both reach."""
    rivals_by_seed = {job["seed"]: job for job in rivals}
    pairs = []
    for job in jobs:
        if rival := rivals_by_seed.get(job["seed"]):
            error = max(
                1.01 * job["relative_error"], 1.01 * rival["relative_error"], EXACT_FIT_ERROR
            )
            pairs.append((_first_row_at_error(job, error), _first_row_at_error(rival, error)))
    return pairs


def _first_row_at_error(job: Job, error: float) -> pd.Series:
    """Return the first row of the trace that reaches this relative error.

    Its added entry `sweeps` counts the iterations, including those that a restart repeated.
    """
    trace = job.trace
    restarts = trace["restart"].cumsum() if "restart" in trace else 0
    trace = trace.assign(sweeps=trace["iteration"] + restarts)
    ratio = error / (job["relative_error"] or error)
    return trace[trace["objective"] <= job["objective"] * ratio**2].iloc[0]


def _mean_ratio(pairs: list[tuple[pd.Series, pd.Series]], column: str) -> ConfidenceInterval:
    return ConfidenceInterval.from_ratios(row[column] / rival[column] for row, rival in pairs)


def extrapolation(sweep: Sweep, content: Content) -> None:
    """Analyse APG with and without extrapolation."""

    def method_name(job: Job) -> str:
        return job.label or f"APG, {'with' if job['algo.extrapolation'] else 'no'} extrapolation"

    with content.attempt("The figure"):
        data = stack_traces(sweep.done, ["iteration", "relative_error"], method=method_name)
        labels = "iteration $k$", MATRIX_ERROR_LABEL
        line_plot = LinePlot("iteration", "relative_error", *labels, line="method", log_y=True)
        caption = (
            "The slide on extrapolation, with a line for each seed. See how much sooner the "
            "extrapolated runs reach the same error."
        )
        content.add_plot("extrapolation", caption, data, line_plot)

    source = "Xu and Yin's slides, 'Extrapolation accelerates convergence'"

    @content.claim(source, "APG converges sooner with extrapolation.", "extrapolation")
    def judge_speed_up() -> Judgement:
        plain = sweep.select({"algo.extrapolation": False})
        extrapolated = sweep.select({"algo.extrapolation": True})
        pairs = _rows_at_common_error(plain, extrapolated)
        sweeps = _mean_ratio(pairs, "sweeps")
        evidence = (
            f"Without it, the same error takes {sweeps:.1f} times the sweeps, restarts included, "
            f"and here {_mean_ratio(pairs, 'seconds').mean:.1f} times as long."
        )
        return sweeps.above(1), evidence


def race(sweep: Sweep, content: Content, jobs: list[Job] | None = None) -> None:
    """Compare the methods' errors against time, on `jobs` or else on every finished job."""
    if jobs is None:
        jobs = sweep.done
    with content.attempt("The figure"):
        data = stack_traces(jobs, ["seconds", "relative_error"])
        labels = "running time (s)", "relative error"
        line_plot = LinePlot("seconds", "relative_error", *labels, log_x=True, log_y=True, top=1.5)
        caption = (
            "The slides' comparison of error against time, with a line for each seed; further left "
            "and lower is better. The times are those of our kernels. HALS is not in the slides, "
            "and unlike the others it redraws idle components at random."
        )
        if any(job["dataset"] == "jasper" for job in jobs):
            caption += " Jasper Ridge stands in for the slides' cube, which is not available."
        content.add_plot("error_by_time", caption, data, line_plot)
        columns = "relative_error", "iterations", "solver_seconds", "seconds"
        final_values = tabulate(jobs, algo="algo", **{name: name for name in columns})
        medians = final_values.groupby("algo", sort=False, as_index=False).median()
        medians = medians.astype({"iterations": int})
        caption = "The medians over the seeds, where each run stopped. HALS has its random redraws."
        content.add_table("at_the_stop", caption, medians, medians.drop(columns="seconds"))


def _min_relative_sweep_cost(job: Job) -> float:
    """Return a lower bound on the multiplications of a sweep of exact steps, relative to APG's.

    Both form the products with the data and the Gram matrices, and a gradient. An exact step also
    needs a Cholesky factor for each distinct support of a row, however few its pivots.
    """
    if job["problem"] == "ntf":
        factors = [job.array(name) for name in ("A1", "A2", "A3")]
    else:
        factors = [job.array("X"), job.array("Y").T]
    shape = [len(factor) for factor in factors]
    rank = factors[0].shape[1]
    shared_cost = len(shape) * math.prod(shape) * rank + 2 * sum(shape) * rank**2
    solve_cost = 0.0
    for factor in factors:
        supports = factor > 0
        cholesky_cost = np.sum(np.unique(supports, axis=0).sum(axis=1) ** 3) / 6
        substitution_cost = np.sum(supports.sum(axis=1) ** 2)
        solve_cost += cholesky_cost + substitution_cost
    return float(1 + solve_cost / shared_cost)


def schemes(sweep: Sweep, content: Content) -> None:
    """Compare the iterations and the work of the three update schemes."""
    with content.attempt("The figure"):
        data = stack_traces(sweep.done, ["iteration", "relative_error"], data="dataset")
        labels = "iteration $k$", "relative error"
        line_plot = LinePlot(
            "iteration", "relative_error", *labels, panel="data", log_x=True, log_y=True
        )
        caption = (
            "Scheme 1 (Blockpivot), scheme 2 (PAM) and scheme 3 (APG) on three kinds of "
            "data, with a line for each seed. APG's curves lie further right."
        )
        content.add_plot("schemes", caption, data, line_plot)

    text = "Prox-linear steps need more iterations than schemes 1 and 2, but may save total time."

    @content.claim("Xu and Yin's slides, 'Scheme 3: block proximal linear'", text, "work")
    def judge_work() -> Judgement:
        table, verdict = _compare_work(sweep)
        caption = (
            "APG's iterations to the same error as a multiple of each rival's, with the interval; "
            "the least multiplications of the rival's sweep as a multiple of APG's; and APG's time "
            "here as a multiple of the rival's."
        )
        content.add_table("work", caption, table.round(2))

        def span(column: str) -> str:
            return f"{table[column].min():.2f} to {table[column].max():.2f}"

        evidence = (
            f"To the same error APG takes {span('iterations')} times the iterations. That is sure "
            "to save work only below the least cost of their sweep, which is "
            f"{span('least_cost')} times APG's. With our kernels it takes {span('our_time')} times "
            "as long."
        )
        return verdict, evidence


def _compare_work(sweep: Sweep) -> tuple[pd.DataFrame, Verdict]:
    """Tabulate APG's work against each exact scheme's, and judge the claim on the two."""
    rows = []
    needs_more_iterations = []
    saves_work = []
    for dataset in dict.fromkeys(job["dataset"] for job in sweep.select()):
        for rival in ("bpp", "pam"):
            exact_jobs = sweep.select(algo=rival, dataset=dataset)
            pairs = _rows_at_common_error(sweep.select(algo="apg", dataset=dataset), exact_jobs)
            cost = float(np.mean([_min_relative_sweep_cost(job) for job in exact_jobs]))
            iterations = _mean_ratio(pairs, "iteration")
            needs_more_iterations.append(iterations.above(1))
            saves_work.append(_mean_ratio(pairs, "sweeps").below(cost))
            rows.append(
                {
                    "data": dataset,
                    "algo": rival,
                    "iterations": iterations.mean,
                    "low": iterations.low,
                    "high": iterations.high,
                    "least_cost": cost,
                    "our_time": _mean_ratio(pairs, "seconds").mean,
                }
            )
    verdict = require_all(require_agreement(*needs_more_iterations), require_any(*saves_work))
    return pd.DataFrame(rows), verdict


def applications(sweep: Sweep, content: Content) -> None:
    """Analyse the convergence of BCD on the slides' applications."""
    with content.attempt("The figure"):
        data = stack_traces(
            sweep.done,
            ["iteration", "step_norm"],
            model=lambda job: APPLICATIONS.get(job["problem"], job["problem"]),
        )
        labels = "iteration $k$", r"step $\|x^k - x^{k-1}\|$"
        line_plot = LinePlot(
            "iteration", "step_norm", *labels, panel="model", log_x=True, log_y=True
        )
        caption = (
            "The slides' examples of global convergence, from random starts, with a line for each "
            "seed. The steps should go to zero. PALM is APG without its extrapolation."
        )
        content.add_plot("steps", caption, data, line_plot)
        scores = (
            "iterations",
            "stationarity",
            "relative_error",
            "recovery_error",
            "recovered",
            "source_match",
        )
        table = tabulate(sweep.done, problem="problem", algo="algo", **{key: key for key in scores})
        groups = table.astype(dict.fromkeys(scores, float)).groupby(["problem", "algo"], sort=False)
        caption = (
            "Medians over the seeds. The last three compare with the ground truth: the matrix's "
            "error, the fraction of the atoms recovered, and the worst cosine with a source."
        )
        content.add_table("answers", caption, groups.median().reset_index())

    source = "Xu and Yin's slides, 'Examples of global convergence by BCD'"
    text = "BCD converges in low-rank recovery, dictionary learning, source separation and NMF."

    @content.claim(source, text, "steps")
    def judge_convergence() -> Judgement:
        return judge_criticality(sweep.select(algo="apg"))


def mixed(sweep: Sweep, content: Content) -> None:
    """Plot dictionary learning with a different update scheme for each block."""

    def method_name(job: Job) -> str:
        if job.label:
            return job.label
        name = "scheme 1 on D" if "exact" in (job["algo.updates"] or "") else "scheme 3 on D"
        return f"{name}, extrapolated" if job["algo.extrapolation"] else name

    with content.attempt("The figure"):
        data = stack_traces(sweep.done, ["iteration", "objective"], method=method_name)
        labels = "iteration $k$", "objective $F$"
        line_plot = LinePlot("iteration", "objective", *labels, line="method", log_x=True)
        caption = (
            "The slides' example of different schemes: an L1 dictionary with ‖D‖ ≤ 1, and scheme 3 "
            "on the codes, from iteration 10. Both the exact step on D and extrapolation, which "
            "applies to every block of scheme 3, make the objective decrease sooner."
        )
        content.add_plot("mixed", caption, data.query("iteration >= 10"), line_plot)


def powell(sweep: Sweep, content: Content) -> None:
    """Analyse the cycle of exact block minimisation on Powell's function."""
    for job in select_first_seed(sweep.done):
        _plot_powell_path(job, content)

    text = "Exact block minimisation takes the slide's six steps on Powell's function, and cycles."

    @content.claim("Xu and Yin's slides, 'Scheme 1: block minimization'", text, "path_0")
    def judge_cycle() -> Judgement:
        job = sweep.select(algo="bcd")[0]
        path = job.array("path")  # the start, and then three rows for each sweep
        if len(path) < 13:
            raise MissingResultsError("it needs four sweeps")
        epsilon = job["problem.epsilon"]
        expected = [(-1) ** k * (1 + epsilon / 2 ** (k + 3)) for k in range(6)]
        error = np.abs(path[np.arange(1, 7), np.arange(6) % 3] - expected).max()
        one_sweep = float(np.linalg.norm(path[-1] - path[-4]))
        two_sweeps = float(np.linalg.norm(path[-1] - path[-7]))
        evidence = (
            f"The six differ from the slide's by {error:.2g}. The last sweep moves by "
            f"{one_sweep:.3g}, and the last two together by {two_sweeps:.2g}."
        )
        holds = error < 1e-14 and two_sweeps < 0.01 * one_sweep
        return decide_verdict(holds, fails=not holds), evidence

    text = "A proximal term steadies the iterates."

    @content.claim("Xu and Yin's slides, 'Scheme 2: block proximal descent'", text, "path_1")
    def judge_proximal_term() -> Judgement:
        pam = sweep.select(algo="pam")[0]
        bcd = sweep.select({"problem.bound": pam["problem.bound"]}, algo="bcd")[0]
        pam_step = pam["last_step"]
        exact_step = bcd["last_step"]
        evidence = (
            f"In the same box, PAM moves by {pam_step:.2g} in its sweep {pam['iterations']}, and "
            f"exact steps by {exact_step:.3g} in their sweep {bcd['iterations']}."
        )
        return decide_verdict(pam_step < 1e-3 * exact_step, pam_step > exact_step), evidence


def _plot_powell_path(job: Job, content: Content) -> None:
    path = pd.DataFrame(job.array("path"), columns=["x1", "x2", "x3"]).rename_axis("step")
    bound = job["problem.bound"]
    constraint = f"in the box of half-width {bound:g}" if bound else "with no box"
    caption = (
        f"Powell's example: {display_name(job['algo'])} {constraint}. Each coordinate after every "
        "step; a cycle oscillates between −1 and 1, and a convergent run levels off."
    )
    content.add_plot(
        f"path_{job.name}",
        caption,
        path.reset_index(),
        lambda data: models.plot_coordinates(data.to_numpy()[:, 1:]),
    )
