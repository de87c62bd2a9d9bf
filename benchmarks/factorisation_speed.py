"""Time NMF under KL, PALM and NTF beside scikit-learn, PyProximal and TensorLy.

Both sides get the same start, threads and precision, and are timed to the same error: 1.001 times
what the peer reaches in its iteration limit, but not below 1e-4. Each side runs just the
iterations that it needs for that. Ours is the whole `factorise` call, checks and scoring included.

With the argument `kl`, only the KL loss is timed.
"""

import functools
import math
import os
import statistics
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from pyproximal import Box
from pyproximal.optimization.palm import PALM
from pyproximal.utils.bilinear import LowRankFactorizedMatrix
from scipy import sparse
from sklearn.decomposition import non_negative_factorization
from tensorly.decomposition import non_negative_parafac_hals
from threadpoolctl import threadpool_limits

import palmrun
from palmrun.core.arrays import Array
from palmrun.data.datasets import generators, named_matrices
from palmrun.estimators import NMF
from palmrun.jit.threads import thread_count

from timing import race, row, timed

STARTS = range(3)
Peer = Callable[[Any, Sequence[Array], int], Sequence[Array]]


def multiplicative(data: Any, start: Sequence[Array], iterations: int) -> Sequence[Array]:
    x, y = (each.copy() for each in start)
    keys = {"init": "custom", "solver": "mu", "beta_loss": 1, "max_iter": iterations, "tol": 0}
    return non_negative_factorization(data, x, y, len(y), **keys)[:2]


def tensorly(data: Any, start: Sequence[Array], iterations: int) -> Sequence[Array]:
    rank = start[0].shape[1]
    init = np.ones(rank), [each.copy() for each in start]
    return non_negative_parafac_hals(data, rank, iterations, init=init, tol=0).factors


def load_data(name: str, problem: str) -> tuple[Any, int | None]:
    rng = np.random.default_rng(0)
    if name == "synthetic":
        return generators.low_rank(rng, 500, 1000, 30), 30
    if name == "cells":  # sparse counts that resemble single-cell data rather than text
        mean = rng.gamma(0.1, size=(5000, 15)) @ rng.gamma(0.3, size=(15, 3000))
        return sparse.csr_array(rng.poisson(0.08 * mean / mean.mean()).astype(float)), 15
    if name == "piano":  # a spectrogram, whose entries span many orders of magnitude
        return scipy.io.loadmat(Path(os.environ["PALMRUN_DATA"], "nmf/piano.mat"))["V"].copy("C"), 8
    matrix = named_matrices.load(name)
    values = (
        matrix if problem == "ntf" else named_matrices.unfold_to_matrix(matrix)
    ).values.astype(float)
    return values.tocsr() if name == "classic" else np.ascontiguousarray(values), matrix.rank


def run_palmrun(data: Any, problem: str, iterations: int, **options: Any) -> palmrun.Factorised:
    return palmrun.factorise(data, problem, stop=palmrun.Stop(iterations, tol=0), **options)


def measure_speed_up(name: str, problem: str, peer: Peer, max_iter: int, seed: int) -> float:
    """Print one race and return its ratio, which is 0 if we do not reach the peer's error."""
    data, rank = load_data(name, problem)
    first = run_palmrun(data, problem, 0, rank=rank, seed=seed)
    start = list(first.factors.values())

    def error(iterations: int) -> float:
        factors = peer(data, start, iterations)
        return run_palmrun(data, problem, 0, init=factors).metrics["relative_error"]

    target = max(1.001 * error(max_iter), 1e-4)
    low = 0
    high = max_iter
    while high - low > max(1, high // 16):  # bisect for the iterations that the peer needs
        middle = (low + high) // 2
        if error(middle) <= target:
            high = middle
        else:
            low = middle
    peer_iterations = low + 1  # never more than it needs

    objective = first.run.objective * (target / first.metrics["relative_error"]) ** 2
    task = f"{name}, start {seed}"
    for cap in (100, 500):
        reached = np.flatnonzero(
            run_palmrun(data, problem, cap, init=start).run.trace["objective"] <= objective
        )
        if len(reached):
            break
    else:
        print(f"{task:26} error {target:.4g} not reached in {cap} iterations")
        return 0.0
    (our_seconds, _), (peer_seconds, _) = race(
        3,
        lambda: run_palmrun(data, problem, reached[0], init=start),
        lambda: peer(data, start, peer_iterations),
        warm_ups=[
            lambda: run_palmrun(data, problem, 20, init=start),
            lambda: peer(data, start, 20),
        ],
    )
    row(
        task,
        our_seconds,
        peer.__name__,
        peer_seconds,
        f"error {target:.4g}; {reached[0]} against {peer_iterations} iterations",
    )
    return peer_seconds / our_seconds


def measure_kl_speed_up(name: str, seed: int) -> float:
    """Race the peer's 200 iterations to their divergence. The ratio is 0 if we stay above it."""
    data, rank = load_data(name, "nmf")
    fit = functools.partial(run_palmrun, data, "nmf", loss="kl")
    start = list(fit(0, rank=rank, seed=seed).factors.values())
    peer_seconds, peer_factors = timed(lambda: multiplicative(data, start, 200))
    # The peer zeroes its smallest entries, which can make the model zero at a nonzero count.
    target = fit(0, init=[np.maximum(x, 1e-16) for x in peer_factors]).run.objective
    trace = fit(100, init=start).run.trace["objective"]
    task = f"{name}, KL, start {seed}"
    if trace[-1] > target:
        print(f"{task:26} ends {trace[-1] / target - 1:.2%} above the peer after 100 iterations")
        return 0.0
    count = int(np.argmax(trace <= target))
    ((our_seconds, _),) = race(
        3, lambda: fit(count, init=start), warm_ups=[lambda: fit(2, init=start)]
    )
    note = f"{count} against 200 iterations; after 100, {1 - trace[-1] / target:.2%} lower"
    row(task, our_seconds, "scikit_learn", peer_seconds, note)
    return peer_seconds / our_seconds


def compare_mu(name: str) -> None:
    """Time equal numbers of the same multiplicative updates under KL, by both of our interfaces."""
    data, rank = load_data(name, "nmf")
    iterations = 20 if sparse.issparse(data) else 100
    fit = functools.partial(run_palmrun, data, "nmf", loss="kl", algo="mu")
    x, y = start = list(fit(1, rank=rank).factors.values())
    estimator = NMF(rank, init="custom", solver="mu", beta_loss=1, max_iter=iterations, tol=0)
    (function, result), (fitted, _), (theirs, _) = race(
        3,
        lambda: fit(iterations, init=start),
        lambda: estimator.fit_transform(data, W=x.copy(), H=y.copy()),
        lambda: multiplicative(data, start, iterations),
    )
    note = f"solver time {theirs / result.run.seconds:.2f}, estimator {theirs / fitted:.2f}"
    row(f"{name}, KL, mu", function, "scikit_learn", theirs, note)


def compare(names: Sequence[str], measure_ratio: Callable[..., float], **keys: Any) -> None:
    medians = {
        k: statistics.median(measure_ratio(k, seed=s, **keys) for s in STARTS) for k in names
    }
    mean = math.prod(medians.values()) ** (1 / len(medians))
    summary = ", ".join(f"{name} {ratio:.1f}" for name, ratio in medians.items())
    print(f"median speed-ups: {summary}; geometric mean {mean:.1f}\n")


def compare_palm(iterations: int = 200) -> None:
    data, rank = load_data("cbcl", "nmf")
    x, y = run_palmrun(data, "nmf", 0, rank=rank).factors.values()

    def pyproximal() -> Any:
        coupling = LowRankFactorizedMatrix(x, y, data.ravel())
        return PALM(coupling, Box(0), Box(0), x.ravel(), y.ravel(), 1.1, 1.1, niter=iterations)

    def products() -> None:
        for _ in range(iterations):
            data @ y.T, x.T @ data

    palm = functools.partial(
        palmrun.factorise, data, "nmf", "palm", init=[x, y], stop=palmrun.Stop(iterations)
    )
    (frobenius, result), (peer, peer_factors), (spectral, _), (floor, _) = race(
        7, lambda: palm(lipschitz="frobenius"), pyproximal, palm, products
    )
    gap = max(
        np.abs(a.ravel() - b).max()
        for a, b in zip(result.factors.values(), peer_factors, strict=True)
    )
    row(
        f"palm, {iterations} iterations",
        frobenius,
        "PyProximal",
        peer,
        f"factors differ by {gap:.1e}",
    )
    row(
        "palm, spectral bound",
        spectral,
        "two products each",
        floor,
        f"ours/peer {spectral / floor:.2f}",
    )
    errors = [palmrun.factorise(data, "sparse_nmf", rank=rank, seed=s).metrics for s in STARTS]
    print("sparse_nmf on cbcl, defaults:", *(f"{each['relative_error']:.4f}" for each in errors))


def main() -> None:
    warnings.filterwarnings("ignore", "Maximum number of iterations")
    with threadpool_limits(thread_count()):
        print(f"\n{thread_count()} threads, float64")
        compare(("cbcl", "jasper", "orl", "piano"), measure_kl_speed_up)
        for name in "classic", "cells":
            measure_kl_speed_up(name, 0)  # the peer takes up to a minute
        for name in "cbcl", "jasper", "orl", "piano", "classic":
            compare_mu(name)
        if sys.argv[1:] == ["kl"]:
            return
        compare(("swimmer", "jasper"), measure_speed_up, problem="ntf", peer=tensorly, max_iter=100)
        compare_palm()


if __name__ == "__main__":
    main()
