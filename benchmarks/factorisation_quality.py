"""How often `rank=auto` finds a planted rank, and how rank 2 separates Golub's leukaemia types."""

import os
from pathlib import Path

import numpy as np

import palmrun
from palmrun.core.arrays import Array
from palmrun.data.matrices import read_matrix

DRAWS = 10


def draw_counts(kind: str, rank: int, rng: np.random.Generator) -> Array:
    """Draw a catalogue of mutations, or a sparse table with a mean of one count."""
    if kind == "catalogue":
        signatures = rng.dirichlet([0.3] * 96, rank)
        exposures = rng.dirichlet([0.5] * rank, 60)
        return rng.poisson(2000 * signatures.T @ exposures.T)
    mean = rng.gamma(0.5, size=(300, rank)) @ rng.gamma(0.5, size=(rank, 150))
    return rng.poisson(mean / mean.mean())


def measure_rank_selection() -> None:
    for kind in ("catalogue", "low counts"):
        for loss in ("kl", "frobenius"):
            hits = []
            for rank in range(3, 9):
                draws = (
                    draw_counts(kind, rank, np.random.default_rng([rank, k])) for k in range(DRAWS)
                )
                fits = (palmrun.factorise(counts, loss=loss, rank="auto") for counts in draws)
                hits.append(sum(fit.metrics["rank"] == rank for fit in fits))
            print(f"{kind}, {loss}: ranks 3 to 8 are found in {hits} of {DRAWS}", flush=True)


def measure_golub_clustering() -> None:
    data = read_matrix(Path(os.environ["PALMRUN_DATA"], "counts/golub/ALL_AML_data.txt"))
    is_myeloid = np.char.startswith(data.names(1) or [], "AML")
    for loss in ("kl", "frobenius"):
        fits = (palmrun.factorise(data.values, loss=loss, rank=2, seed=k) for k in range(DRAWS))
        differing = [int(np.sum(fit.factors["Y"].argmax(axis=0) != is_myeloid)) for fit in fits]
        print(f"Golub, {loss}: of 38 samples, {[min(n, 38 - n) for n in differing]} are misplaced")


if __name__ == "__main__":
    measure_golub_clustering()
    measure_rank_selection()
