"""Bolte et al. and Attouch et al. Neither paper has numbers, so the claims are their theorems'."""

import json

import numpy as np

from palmrun.report.content import Content
from palmrun.report.curves import Lines, traces
from palmrun.report.experiments.limits import converge_to_critical_points, cycles
from palmrun.report.names import title_of
from palmrun.report.sweep import Job, Sweep, first_seed, tabulate
from palmrun.report.verdicts import Interval, Judged, by_seed, decided

STEP = r"step $\|z^k - z^{k-1}\|$"
GAP = r"gap $\|x_k - y_k\|$"
VERY_CLOSE = 0.05  # of the first gap


def sparse_nmf(sweep: Sweep, content: Content) -> None:
    def name(job: Job) -> str:
        return job.label or f"{title_of(job['algo'])}, {job['algo.lipschitz'].title()} bound"

    def case(job: Job) -> str:
        return f"{title_of(job['dataset'])}, X {job['problem.density_x']:.0%} dense"

    for column, label, sight in (
        ("relative_error", r"$\|A - XY\|_F / \|A\|_F$", "No curve should rise."),
        ("step_norm", STEP, "The steps of a run that converges go to zero."),
    ):
        with content.attempt("A figure"):
            data = traces(sweep.done, ["iteration", column], method=name, density=case)
            lines = Lines(
                "iteration", column, "iteration $k$", label, "method", "density", True, True
            )
            caption = (
                "The sparse NMF of section 4. PALM with the Frobenius bound is the paper's method, "
                f"and the others are not in it. {sight}"
            )
            content.plot(column, caption, data, lines)

    def papers() -> list[Job]:
        return sweep.select({"algo.lipschitz": "frobenius"}, algo="palm")

    @content.claim("Bolte et al., Lemma 3.3", "PALM never raises the objective.", "relative_error")
    def _() -> Judged:
        count = sum(job["convergence"]["monotone"] for job in papers())
        steps = sum(job["iterations"] for job in papers())
        evidence = (
            f"That is so, to rounding, in {count} of {len(papers())} runs of {steps} steps in all."
        )
        return decided(count == len(papers()), True), evidence

    @content.claim(
        "Bolte et al., Theorem 4.1", "On sparse NMF it converges to a critical point.", "step_norm"
    )
    def _() -> Judged:
        longest = max(job["stop.max_iter"] for job in papers())
        judged = [job for job in papers() if job["stop.max_iter"] == longest]
        verdict, evidence = converge_to_critical_points(judged)
        evidence += (
            f" Those are on {title_of(judged[0]['dataset'])}, for up to {longest} iterations."
        )
        if cut := [job["stationarity"] or np.nan for job in papers() if job not in judged]:
            evidence += f" The figure's shorter runs are cut off at up to {max(cut):.2g}."
        return verdict, evidence


def _rates(jobs: list[Job]) -> tuple[set[str], str]:
    """Return the kinds of rate that were seen, and a sentence on them."""
    rates = [job["convergence"]["rate"] for job in jobs]
    evidence = (
        f"In {len(jobs)} run(s) the rate is {' or '.join(dict.fromkeys(r['kind'] for r in rates))}"
    )
    for key in ("factor", "exponent"):
        if values := sorted({f"{rate[key]:.2f}" for rate in rates if rate[key] is not None}):
            evidence += f", with {key} {' to '.join(dict.fromkeys([values[0], values[-1]]))}"
    return {rate["kind"] for rate in rates}, f"{evidence}."


def projections(sweep: Sweep, content: Content) -> None:
    def pair(job: Job) -> str:
        return "tangent sets" if job["dataset"] == "tangent" else "transverse sets"

    def name(job: Job) -> str:
        return "von Neumann" if job["algo"] == "bcd" else title_of(job["algo"])

    with content.attempt("The figure"):
        data = traces(first_seed(sweep.done), ["iteration", "gap"], sets=pair, method=name)
        lines = Lines("iteration", "gap", "iteration $k$", GAP, "method", "sets", log_y=True)
        caption = (
            "Section 3.4 on an affine set and a sphere. A straight line is a linear rate, and PAM, "
            "with λ = μ = 100, lies almost on von Neumann's method."
        )
        content.plot("gap", caption, data, lines)

    @content.claim(
        "Attouch et al., section 4.5 and Theorem 11",
        "On transverse manifolds the rate is linear.",
        "gap",
    )
    def _() -> Judged:
        kinds, evidence = _rates(sweep.select(algo="pam", dataset="generated"))
        return decided(kinds <= {"linear", "finite"}, "sublinear" in kinds), evidence

    text = "On tangent ones it still converges, at a power rate or better."

    @content.claim("Attouch et al., section 4.6 and Theorem 11", text, "gap")
    def _() -> Judged:
        kinds, evidence = _rates(jobs := sweep.select(algo="pam", dataset="tangent"))
        return decided(kinds <= {"sublinear", "linear", "finite"}, any(map(cycles, jobs))), evidence

    text = "With long steps λₖ and μₖ, PAM nearly is von Neumann's method."

    @content.claim("Attouch et al., section 3.4", text, "gap")
    def _() -> Judged:
        exact = {j["seed"]: j.trace["gap"] for j in sweep.select(algo="bcd", dataset="generated")}

        def distance(job: Job) -> float:
            gaps = job.trace["gap"]
            return float((gaps - exact.get(job["seed"], np.nan)).abs().max() / gaps[0])

        apart = Interval.of(by_seed(sweep.select(algo="pam", dataset="generated"), distance))
        return apart.below(VERY_CLOSE), (
            f"At any iteration their gaps differ by at most {apart:.4f} of the first gap; "
            f"nearly means {VERY_CLOSE}."
        )


def weights(sweep: Sweep, content: Content) -> None:
    def name(job: Job) -> str:
        if job.label or not isinstance(
            (lists := json.loads(job["algo.schedule"] or "[1]"))[0], list
        ):
            return job.label or "constant steps"
        steps = [[1 / (job["algo.weight"] * factor) for factor in each] for each in lists]
        lam, mu = (
            " to ".join(dict.fromkeys(f"{f(each):g}" for f in (min, max)))
            for each in (steps[0], steps[-1])
        )
        return f"λ {lam}, μ {mu}"

    with content.attempt("The figure"):
        data = traces(first_seed(sweep.done), ["iteration", "gap"], steps=name)
        lines = Lines("iteration", "gap", "iteration $k$", GAP, "steps", log_y=True)
        caption = (
            "Eq. 5 and 6 with steps λₖ and μₖ that jump about within bounds, on an affine set and "
            "a sphere. They change the pace, and each run still closes the gap."
        )
        content.plot("gap", caption, data, lines)

    text = "PAM converges to a critical point for any steps λₖ and μₖ that stay within bounds."
    content.claim("Attouch et al., Theorem 9", text, "gap")(
        lambda: converge_to_critical_points(sweep.select(algo="pam"))
    )


def correlation(sweep: Sweep, content: Content) -> None:
    def case(job: Job) -> str:
        return f"{title_of(job['dataset'])}, rank {job['problem.rank']}"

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
        content.table("distances", "The distance to the given matrix, beside the start's.", table)
        data = traces(sweep.done, ["iteration", "step_norm"], case=case)
        lines = Lines("iteration", "step_norm", "iteration $k$", STEP, panel="case", log_y=True)
        caption = "Example 1: the lengths of the steps, which go to zero. PALM is not in the paper."
        content.plot("steps", caption, data, lines)

    text = "On the relaxed correlation problem, PAM converges to a critical point."

    @content.claim("Attouch et al., Example 1", text, "steps")
    def _() -> Judged:
        verdict, evidence = converge_to_critical_points(sweep.select(algo="pam"))
        return verdict, f"{evidence} Our step on Y is inexact, where the paper's is exact."


def sensing(sweep: Sweep, content: Content) -> None:
    with content.attempt("The figure"):
        keys = {
            "nonzeros": "problem.sparsity",
            "recovered": "recovered",
            "trials": "problem.trials",
        }
        table = tabulate(sweep.done, algo="algo", **keys)
        axes = r"nonzeros $\|x\|_0$", "signals recovered"
        lines = Lines("nonzeros", "recovered", *axes, log_y=False, marker="o")
        caption = (
            f"Example 2: recoveries out of {table['trials'][0] or 1}, on the same signals. See how "
            "much later the two reweighted methods give out."
        )
        content.plot("recovery", caption, table, lines)
        ends = tabulate(sweep.select(algo="pam"), **keys, worst_residual="worst_stationarity")
        content.table("residuals", "PAM's largest last residual over each set of trials.", ends)

    text = "The proximal form of reweighted L1 converges to a critical point."
    content.claim("Attouch et al., Example 2", text, "residuals")(
        lambda: converge_to_critical_points(sweep.select(algo="pam"))
    )

    @content.finding("recovery")
    def _() -> str:
        pam, plain, l1 = (sweep.select(algo=algo) for algo in ("pam", "reweighted", "l1"))
        counts = [sum(job["recovered"] for job in jobs) for jobs in (pam, plain, l1)]
        return (
            "Of {} sparse signals, Attouch et al.'s proximal reweighting recovers {}, Candès et "
            "al.'s plain one {}, and L1 alone {}."
        ).format(sum(job["trials"] or 1 for job in pam), *counts)
