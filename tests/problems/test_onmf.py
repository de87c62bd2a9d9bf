from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import palmrun
from palmrun import InputError, Stop

RNG = np.random.default_rng(0)
TRUE = RNG.permutation(np.arange(45) % 3)
A = RNG.random((20, 3))[:, TRUE] * RNG.uniform(0.5, 2, 45) + 0.05 * RNG.random((20, 45))


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.float32, lambda A: 1e-9 * A])
def test_it_finds_the_clusters_and_its_objective_is_the_stated_one(form):
    data = form(A)
    solution = palmrun.orthogonal_nmf(data, rank=3)
    assert len({*zip(TRUE, solution.arrays["clusters"], strict=True)}) == 3
    assert {*solution.arrays["clusters"]} == {1, 2, 3}
    X, Y = solution.arrays["X"], solution.arrays["Y"]
    penalty = solution.metrics["lam"] * np.sum((Y @ Y.T - np.eye(3)) ** 2)
    expected = (np.sum(np.square(data - X @ Y)) + penalty) / 2
    assert solution.run.objective == pytest.approx(expected, rel=1e-8, abs=0)


def test_bmme_and_backtracking_reach_the_same_minimum():
    bmme, apg = (
        palmrun.orthogonal_nmf(A, algo, rank=3, stop=Stop(3000)) for algo in ("bmme", "apg")
    )
    assert bmme.run.status == apg.run.status == "converged"
    assert bmme.run.objective == pytest.approx(apg.run.objective, rel=1e-6)


def test_a_table_gets_its_clusters_by_name(palmrun_cli):
    names = [f"=s{k}" for k in range(45)]
    pd.DataFrame(A, [f"g{k}" for k in range(20)], names).to_csv("in.csv")
    assert palmrun_cli("problem=onmf", "dataset.path=in.csv", "problem.rank=3").code == 0
    table = pd.read_csv("out/clusters.csv")
    assert list(table["column"]) == [f"'{name}" for name in names]
    assert len({*zip(TRUE, table["cluster"], strict=True)}) == 3
    assert Path("out/X.csv").is_file()


@pytest.mark.parametrize(
    ("data", "keys", "text"),
    [
        (np.zeros((3, 4)), {}, "all zero"),
        (-A, {}, "negative"),
        (A, {"rank": 46}, "45 columns"),
        (A[0], {}, "needs a matrix"),
        (A, {"algo": "ao_admm"}, "Gram matrix"),
        (A, {"algo": "spring"}, "mini-batch"),
    ],
)
def test_refusals(data, keys, text):
    with pytest.raises(InputError, match=text):
        palmrun.orthogonal_nmf(data, **keys)
