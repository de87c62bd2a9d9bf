"""Bolte et al. and Attouch et al. Neither paper has numbers, so the claims are their theorems'."""

import json

import numpy as np

from palmrun.report.content import Content
from palmrun.report.curves import LinePlot, stack_traces
from palmrun.report.experiments.limits import is_cycling, judge_criticality
from palmrun.report.names import display_name
from palmrun.report.sweep import Job, Sweep, select_first_seed, tabulate
from palmrun.report.verdicts import ConfidenceInterval, Judgement, decide_verdict, mean_by_seed

STEP_LABEL = r"step $\|z^k - z^{k-1}\|$"
GAP_LABEL = r"gap $\|x_k - y_k\|$"
MAX_GAP_DIFFERENCE = 0.05  # relative to the first gap; two methods this close nearly coincide


def sparse_nmf(sweep: Sweep, content: Content) -> None:
    """Analyse the descent and the convergence of PALM on sparse NMF."""
    _plot_sparse_nmf(sweep, content)

    def select_paper_jobs() -> list[Job]:
        return sweep.select({"algo.lipschitz": "frobenius"}, algo="palm")

    @content.claim("Bolte et al., Lemma 3.3", "PALM never raises the objective.", "relative_error")
    def judge_descent() -> Judgement:
        jobs = select_paper_jobs()
        monotone = sum(job["convergence"]["monotone"] for job in jobs)
        steps = sum(job["iterations"] for job in jobs)
        evidence = (
            f"That is so, to rounding, in {monotone} of {len(jobs)} runs of {steps} steps in all."
        )
        holds = monotone == len(jobs)
        return decide_verdict(holds, fails=not holds), evidence

    text = "On sparse NMF it converges to a critical point."

    @content.claim("Bolte et al., Theorem 4.1", text, "step_norm")
    def judge_convergence() -> Judgement:
        jobs = select_paper_jobs()
        longest = max(job["stop.max_iter"] for job in jobs)
        long_jobs = [job for job in jobs if job["stop.max_iter"] == longest]
        short_jobs = [job for job in jobs if job["stop.max_iter"] != longest]
        verdict, evidence = judge_criticality(long_jobs)
        dataset = display_name(long_jobs[0]["dataset"])
        evidence += f" Those are on {dataset}, for up to {longest} iterations."
        if short_jobs:
            residual = max(job["stationarity"] or np.nan for job in short_jobs)
            evidence += f" The figure's shorter runs are cut off at up to {residual:.2g}."
        return verdict, evidence


def _plot_sparse_nmf(sweep: Sweep, content: Content) -> None:
    def method_name(job: Job) -> str:
        return job.label or f"{display_name(job['algo'])}, {job['algo.lipschitz'].title()} bound"

    def panel_title(job: Job) -> str:
        return f"{display_name(job['dataset'])}, X {job['problem.density_x']:.0%} dense"

    for column, ylabel, expectation in (
        ("relative_error", r"$\|A - XY\|_F / \|A\|_F$", "No curve should rise."),
        ("step_norm", STEP_LABEL, "The steps of a run that converges go to zero."),
    ):
        with content.attempt("A figure"):
            data = stack_traces(
                sweep.done, ["iteration", column], method=method_name, density=panel_title
            )
            labels = "iteration $k$", ylabel
            line_plot = LinePlot(
                "iteration", column, *labels, line="method", panel="density", log_x=True, log_y=True
            )
            caption = (
                "The sparse NMF of section 4. PALM with the Frobenius bound is the paper's method, "
                f"and the others are not in it. {expectation}"
            )
            content.add_plot(column, caption, data, line_plot)


def _summarise_rates(jobs: list[Job]) -> tuple[set[str], str]:
    """Return the kinds of convergence rate that the jobs show, and a sentence on them."""
    rates = [job["convergence"]["rate"] for job in jobs]
    kinds = dict.fromkeys(rate["kind"] for rate in rates)
    evidence = f"In {len(jobs)} run(s) the rate is {' or '.join(kinds)}"
    for key in ("factor", "exponent"):
        if values := [rate[key] for rate in rates if rate[key] is not None]:
            evidence += f", with {key} {_format_range(values, '.2f')}"
    return set(kinds), f"{evidence}."


def _format_range(values: list[float], spec: str) -> str:
    """Return "low to high", or one number if the two print the same."""
    low = format(min(values), spec)
    high = format(max(values), spec)
    return low if low == high else f"{low} to {high}"


def projections(sweep: Sweep, content: Content) -> None:
    """Analyse the convergence rate of PAM on two sets, and compare it with von Neumann's method."""

    def panel_title(job: Job) -> str:
        return "tangent sets" if job["dataset"] == "tangent" else "transverse sets"

    def method_name(job: Job) -> str:
        return "von Neumann" if job["algo"] == "bcd" else display_name(job["algo"])

    with content.attempt("The figure"):
        jobs = select_first_seed(sweep.done)
        data = stack_traces(jobs, ["iteration", "gap"], sets=panel_title, method=method_name)
        labels = "iteration $k$", GAP_LABEL
        line_plot = LinePlot("iteration", "gap", *labels, line="method", panel="sets", log_y=True)
        caption = (
            "Section 3.4 on an affine set and a sphere. A straight line is a linear rate, and PAM, "
            "with λ = μ = 100, lies almost on von Neumann's method."
        )
        content.add_plot("gap", caption, data, line_plot)
    _add_projection_claims(sweep, content)


def _add_projection_claims(sweep: Sweep, content: Content) -> None:
    text = "On transverse manifolds the rate is linear."

    @content.claim("Attouch et al., section 4.5 and Theorem 11", text, "gap")
    def judge_transverse() -> Judgement:
        kinds, evidence = _summarise_rates(sweep.select(algo="pam", dataset="generated"))
        return decide_verdict(kinds <= {"linear", "finite"}, "sublinear" in kinds), evidence

    text = "On tangent ones it still converges, at a power rate or better."

    @content.claim("Attouch et al., section 4.6 and Theorem 11", text, "gap")
    def judge_tangent() -> Judgement:
        jobs = sweep.select(algo="pam", dataset="tangent")
        kinds, evidence = _summarise_rates(jobs)
        converges = kinds <= {"sublinear", "linear", "finite"}
        return decide_verdict(converges, any(map(is_cycling, jobs))), evidence

    text = "With long steps λₖ and μₖ, PAM nearly is von Neumann's method."

    @content.claim("Attouch et al., section 3.4", text, "gap")
    def judge_long_steps() -> Judgement:
        exact_jobs = sweep.select(algo="bcd", dataset="generated")
        exact_gaps = {job["seed"]: job.trace["gap"] for job in exact_jobs}

        def max_difference(job: Job) -> float:
            gaps = job.trace["gap"]
            return float((gaps - exact_gaps.get(job["seed"], np.nan)).abs().max() / gaps[0])

        pam_jobs = sweep.select(algo="pam", dataset="generated")
        difference = ConfidenceInterval.from_sample(mean_by_seed(pam_jobs, max_difference))
        evidence = (
            f"At any iteration their gaps differ by at most {difference:.4f} of the first gap; "
            f"nearly means {MAX_GAP_DIFFERENCE}."
        )
        return difference.below(MAX_GAP_DIFFERENCE), evidence


def _describe_step_sizes(job: Job) -> str:
    """Label a job by the ranges of its step sizes λ and μ."""
    if job.label:
        return job.label
    schedules = json.loads(job["algo.schedule"] or "[1]")
    if not isinstance(schedules[0], list):
        return "constant steps"
    steps = [[1 / (job["algo.weight"] * factor) for factor in factors] for factors in schedules]
    return f"λ {_format_range(steps[0], 'g')}, μ {_format_range(steps[-1], 'g')}"


def weights(sweep: Sweep, content: Content) -> None:
    """Analyse the convergence of PAM with step sizes that vary within bounds."""
    with content.attempt("The figure"):
        jobs = select_first_seed(sweep.done)
        data = stack_traces(jobs, ["iteration", "gap"], steps=_describe_step_sizes)
        labels = "iteration $k$", GAP_LABEL
        line_plot = LinePlot("iteration", "gap", *labels, line="steps", log_y=True)
        caption = (
            "Eq. 5 and 6 with steps λₖ and μₖ that vary within bounds, on an affine set and "
            "a sphere. They change the rate, and each run still closes the gap."
        )
        content.add_plot("gap", caption, data, line_plot)

    text = "PAM converges to a critical point for any steps λₖ and μₖ that stay within bounds."

    @content.claim("Attouch et al., Theorem 9", text, "gap")
    def judge_convergence() -> Judgement:
        return judge_criticality(sweep.select(algo="pam"))


def correlation(sweep: Sweep, content: Content) -> None:
    """Analyse the convergence of PAM on the low-rank correlation matrix problem."""

    def panel_title(job: Job) -> str:
        return f"{display_name(job['dataset'])}, rank {job['problem.rank']}"

    with content.attempt("The table and the figure"):
        table = tabulate(
            sweep.done,
            data="dataset",
            rank="problem.rank",
            algo="algo",
            distance="distance",
            principal_components="distance_pca",
            iterations="iterations",
        )
        caption = "The distance to the given matrix, beside the start's."
        content.add_table("distances", caption, table)
        data = stack_traces(sweep.done, ["iteration", "step_norm"], case=panel_title)
        labels = "iteration $k$", STEP_LABEL
        line_plot = LinePlot("iteration", "step_norm", *labels, panel="case", log_y=True)
        caption = "Example 1: the lengths of the steps, which go to zero. PALM is not in the paper."
        content.add_plot("steps", caption, data, line_plot)

    text = "On the relaxed correlation problem, PAM converges to a critical point."

    @content.claim("Attouch et al., Example 1", text, "steps")
    def judge_convergence() -> Judgement:
        verdict, evidence = judge_criticality(sweep.select(algo="pam"))
        return verdict, f"{evidence} Our step on Y is inexact, where the paper's is exact."


def sensing(sweep: Sweep, content: Content) -> None:
    """Analyse the recovery of sparse signals by L1 and by the two reweighted methods."""
    with content.attempt("The figure"):
        keys = {
            "nonzeros": "problem.sparsity",
            "recovered": "recovered",
            "trials": "problem.trials",
        }
        table = tabulate(sweep.done, algo="algo", **keys)
        labels = r"nonzeros $\|x\|_0$", "signals recovered"
        line_plot = LinePlot("nonzeros", "recovered", *labels, log_y=False, marker="o")
        caption = (
            f"Example 2: recoveries out of {table['trials'][0] or 1}, on the same signals. See how "
            "many more nonzeros the two reweighted methods tolerate."
        )
        content.add_plot("recovery", caption, table, line_plot)
        residuals = tabulate(sweep.select(algo="pam"), **keys, worst_residual="worst_stationarity")
        caption = "PAM's largest last residual over each set of trials."
        content.add_table("residuals", caption, residuals)

    text = "The proximal form of reweighted L1 converges to a critical point."

    @content.claim("Attouch et al., Example 2", text, "residuals")
    def judge_convergence() -> Judgement:
        return judge_criticality(sweep.select(algo="pam"))

    def count_recovered(algo: str) -> int:
        return sum(job["recovered"] for job in sweep.select(algo=algo))

    @content.finding("recovery")
    def describe_recoveries() -> str:
        signals = sum(job["trials"] or 1 for job in sweep.select(algo="pam"))
        return (
            f"Of {signals} sparse signals, Attouch et al.'s proximal reweighting recovers "
            f"{count_recovered('pam')}, Candès et al.'s plain one {count_recovered('reweighted')}, "
            f"and L1 alone {count_recovered('l1')}."
        )
