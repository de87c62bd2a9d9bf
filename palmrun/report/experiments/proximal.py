"""Bolte et al. and Attouch et al. Neither paper has numbers, so the claims are their theorems'."""

import numpy as np

from palmrun.report.content import Content
from palmrun.report.curves import Lines, traces
from palmrun.report.sweep import Job, MissingError, Sweep, tabulate

CRITICAL = 1e-4  # the stationarity residual of a point that counts as critical


def _descends(jobs: list[Job]) -> tuple[bool, str]:
    count = sum(job["convergence"]["monotone"] for job in jobs)
    return count == len(jobs), f"It does in {count} of {len(jobs)} runs."


def _is_critical(jobs: list[Job]) -> tuple[bool, str]:
    worst = max(job["stationarity"] for job in jobs)
    if any(job["status"] == "max_iter" and job["stationarity"] >= CRITICAL for job in jobs):
        raise MissingError(f"a run met its cap at a residual of {worst:.2g}, which shows no limit")
    return (
        worst < CRITICAL,
        f"The largest final residual is {worst:.2g}; critical means under {CRITICAL:g}.",
    )


def sparse_nmf(sweep: Sweep, content: Content) -> None:
    for column, label in (
        ("relative_error", "relative error"),
        ("step_norm", r"step $\|z^k - z^{k-1}\|$"),
    ):
        with content.attempt("A figure"):
            data = traces(
                sweep.done,
                ["iteration", column],
                method=lambda job: job.label or f"{job['algo']}, {job['algo.lipschitz']}",
                density=lambda job: f"X {job['problem.density_x']:.0%} dense",
            )
            lines = Lines(
                "iteration", column, "iteration $k$", label, "method", "density", True, True
            )
            caption = (
                "PALM with the Frobenius bound is the paper's method; the others are not in it."
            )
            content.plot(column, caption, data, lines)

    def papers() -> list[Job]:
        return sweep.select({"algo.lipschitz": "frobenius"}, algo="palm")

    content.claim("PALM lowers the objective at every step.")(lambda: _descends(papers()))

    @content.claim("Its answer is nonnegative and within the budget.")
    def _() -> tuple[bool, str]:
        spare = min(
            job["problem.density_x"] * job.array("X").size - job["nnz_x"] for job in papers()
        )
        least = min(job.array(name).min() for job in papers() for name in "XY")
        return (
            spare >= 0 and least >= 0,
            f"The least entry is {least:g}, and at least {int(spare)} of the budget is unused.",
        )

    content.claim("It approaches a critical point.")(lambda: _is_critical(papers()))


def projections(sweep: Sweep, content: Content) -> None:
    def pair(job: Job) -> str:
        return "tangent sets" if job["dataset"] == "tangent" else "transverse sets"

    with content.attempt("The figure"):
        data = traces(sweep.done, ["iteration", "gap"], sets=pair)
        lines = Lines(
            "iteration", "gap", "iteration $k$", r"gap $\|x^k - y^k\|$", panel="sets", log_y=True
        )
        content.plot("gap", "An affine set and a sphere. bcd is von Neumann's method.", data, lines)

    def rate_is(kind: str, dataset: str) -> tuple[bool, str]:
        rate = sweep.select(algo="pam", dataset=dataset)[0]["convergence"]["rate"]
        fitted = "".join(
            f", with {k} {rate[k]:.3g}" for k in ("factor", "exponent") if rate[k] is not None
        )
        return rate["kind"] == kind, f"The observed rate is: {rate['kind']}{fitted}."

    content.claim("On transverse manifolds the rate is linear.")(
        lambda: rate_is("linear", "generated")
    )
    content.claim("On tangent ones it still converges, at a power rate.")(
        lambda: rate_is("sublinear", "tangent")
    )

    @content.claim("With long proximal steps it is very close to von Neumann's method.")
    def _() -> tuple[bool, str]:
        pam, bcd = (sweep.select(algo=algo, dataset="generated")[0] for algo in ("pam", "bcd"))
        share = (
            float(np.linalg.norm(pam.array("x") - bcd.array("x")))
            / bcd["convergence"]["path_length"]
        )
        return (
            share < 0.05,
            f"Their limits are {share:.2g} of the path's length apart; close means 0.05.",
        )


def correlation(sweep: Sweep, content: Content) -> None:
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
        data = traces(
            sweep.done,
            ["iteration", "step_norm"],
            case=lambda j: f"{j['dataset']}, rank {j['problem.rank']}",
        )
        lines = Lines(
            "iteration",
            "step_norm",
            "iteration $k$",
            r"step $\|z^k - z^{k-1}\|$",
            panel="case",
            log_y=True,
        )
        content.plot("steps", "The lengths of the steps.", data, lines)

    content.claim("PAM lowers the relaxed objective at every step.")(
        lambda: _descends(sweep.select(algo="pam"))
    )
    content.claim("It converges to a critical point.")(
        lambda: _is_critical(sweep.select(algo="pam"))
    )

    @content.claim("That point's X has unit rows, so it gives a correlation matrix.")
    def _() -> tuple[bool, str]:
        error = max(
            np.abs(np.linalg.norm(job.array("X"), axis=1) - 1).max()
            for job in sweep.select(algo="pam")
        )
        return error < 1e-12, f"The rows are within {error:.2g} of unit length."


def sensing(sweep: Sweep, content: Content) -> None:
    with content.attempt("The figure"):
        table = tabulate(
            sweep.done,
            algo="algo",
            nonzeros="problem.sparsity",
            recovered="recovered",
            trials="problem.trials",
        )
        lines = Lines(
            "nonzeros",
            "recovered",
            "nonzeros in the signal",
            "signals recovered",
            log_y=False,
            marker="o",
        )
        content.plot(
            "recovery",
            f"Recoveries out of {table['trials'][0] or 1}, on the same signals.",
            table,
            lines,
        )

    content.claim("The proximal method converges to a critical point.")(
        lambda: _is_critical(sweep.select(algo="pam"))
    )

    @content.claim("Its limit's weights are 1/(|x| + ε).")
    def _() -> tuple[bool, str]:
        jobs = sweep.select(algo="pam")
        error = max(
            np.abs(j.array("weights") * (np.abs(j.array("x")) + j["epsilon"]) - 1).max()
            for j in jobs
        )
        return (
            error < 1e-4,
            f"In each job's first trial they are, to {error:.2g}; equal means 0.0001.",
        )

    @content.claim(
        "Reweighting finds sparse signals that plain L1 misses (cited from Candès et al.)."
    )
    def _() -> tuple[bool, str]:
        pam, plain, l1 = (
            sum(j["recovered"] for j in sweep.select(algo=a)) for a in ("pam", "reweighted", "l1")
        )
        evidence = f"In all, PAM recovers {pam}, plain reweighting {plain} and L1 {l1}."
        return min(pam, plain) > l1, evidence
