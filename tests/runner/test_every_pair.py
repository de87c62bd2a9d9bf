"""Every problem with every algorithm that it accepts."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from skimage import data

from palmrun.data.datasets import generators
from palmrun.tasks.registry import PROBLEMS, algorithms_of
from palmrun.warning_codes import Code

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
LOW_RANK, SENSED = generators.low_rank(RNG, 15, 40, 3), RNG.standard_normal((12, 30))
IMAGE = data.camera()[100:140, 200:244] + RNG.normal(0, 5, (40, 44))
NO_DESCENT = {"ksvd", "dct", "als", "adm", "l1", "sklearn"}
NO_DESCENT |= {"ipalm_plain", "ibpg", "titan", "bmme", "mue", "ao_admm", "spring", "spring_saga"}


def has_unit_norms(matrix, axis):
    return np.allclose(np.linalg.norm(matrix, axis=axis), 1, atol=1e-5)


def nonnegative(arrays):
    return all((each >= 0).all() for each in arrays.values())


CASES = {  # the data, more keys, and what makes a solution feasible
    "denoise": (IMAGE, "problem.patch=4", lambda s: has_unit_norms(s["D"], 0)),
    "rstls": (IMAGE, "problem.refine=true", lambda s: np.isclose(s["psf"].sum(), 1)),
    "nmf": (LOW_RANK, "problem.rank=3", nonnegative),
    "sparse_nmf": (
        LOW_RANK,
        "problem.rank=3 problem.alpha=20",
        lambda s: nonnegative(s) and np.count_nonzero(s["X"]) <= 20,
    ),
    "ntf": (LOW_RANK.reshape(15, 5, 8), "problem.rank=3", nonnegative),
    "onmf": (LOW_RANK, "problem.rank=3", nonnegative),
    "rpca": (LOW_RANK, "problem.rank=3", lambda s: np.allclose(s["L"], s["X"] @ s["Y"])),
    "dictionary": (
        SENSED,
        "problem.sparsity=2",
        lambda s: has_unit_norms(s["D"], 0) and np.count_nonzero(s["C"], axis=1).max() <= 2,
    ),
    "classify": (
        {"features": SENSED, "labels": np.arange(30) % 2},
        "",
        lambda s: has_unit_norms(s["D"], 0),
    ),
    "completion": (
        np.where(RNG.random((15, 40)) < 0.7, LOW_RANK, np.nan),
        "problem.rank=3",
        lambda s: (s["X"].shape, s["Y"].shape) == ((15, 3), (3, 40)),
    ),
    "recovery": (
        {"A": SENSED.reshape(12, 5, 6), "b": np.ones(12)},
        "problem.rank=1",
        lambda s: np.linalg.matrix_rank(s["M"]) == 1,
    ),
    "bss": (SENSED[:3], "", lambda s: np.linalg.norm(s["A"], axis=0).max() <= 1 + 1e-12),
    "feasibility": (
        {"A": SENSED, "b": np.ones(12)},
        "",
        lambda s: np.allclose(SENSED @ s["x"], 1) and has_unit_norms(s["y"], 0),
    ),
    "correlation": (np.corrcoef(SENSED), "", lambda s: has_unit_norms(s["X"], 1)),
    "sensing": ({"A": SENSED, "b": np.ones(12)}, "", lambda s: np.allclose(SENSED @ s["x"], 1)),
    "powell": (np.array([0.3, -1.2, 1.1]), "problem.bound=3", lambda s: np.abs(s["x"]).max() <= 3),
}


@pytest.mark.parametrize(
    ("problem", "algo"), [(name, algo) for name in PROBLEMS for algo in algorithms_of(name)]
)
def test_a_run_is_feasible_finite_monotone_repeatable_and_keeps_its_input(
    palmrun_cli, monkeypatch, problem, algo
):
    values, keys, is_feasible = CASES[problem]
    file = Path("in.npz" if isinstance(values, dict) else "in.npy")
    if isinstance(values, dict):
        np.savez(file, **values)
    else:
        np.save(file, values)
    content = file.read_bytes()
    loaded = []
    read_array = np.lib.format.read_array

    def spy(*arguments, **options):
        array = read_array(*arguments, **options)
        loaded.append((array, array.copy()))
        return array

    def run(*more):
        shutil.rmtree("out", ignore_errors=True)
        chosen = f"problem={problem}", f"algo={algo}", f"dataset.path={file}", "stop.max_iter=25"
        call = palmrun_cli(*chosen, "seed=3", *keys.split(), *more)
        assert call.code == 0, call.err
        return call.record, dict(np.load("out/solution.npz")), pd.read_csv("out/trace.csv")

    monkeypatch.setattr(np.lib.format, "read_array", spy)
    is_default = algo == algorithms_of(problem)[0]
    record, arrays, trace = run(f"figures={is_default}")
    assert record["status"] in ("converged", "max_iter")
    assert not {Code.FIGURE_FAILED, Code.OBJECTIVE_INCREASED} & {*record["warning_codes"]}
    assert Code.OTHER not in record["warning_codes"]
    assert len(record["warning_codes"]) == len(record["warnings"])
    figures = {name for name in record["files"] if name.endswith(".png")} - {"convergence.png"}
    assert figures or not is_default, "a problem must draw a figure of its solution"
    assert "convergence.png" in record["files"] or not is_default
    assert is_feasible(arrays)
    assert all(np.isfinite(each).all() for each in arrays.values() if each.dtype.kind == "f")
    assert np.isfinite(trace["objective"]).all()
    if algo not in NO_DESCENT:
        assert record["convergence"]["monotone_after_warmup"]
        promised = trace.drop_duplicates("outer") if "outer" in trace else trace
        objectives = promised["objective"].to_numpy()[record["convergence"]["warmup_steps"] :]
        assert (np.diff(objectives) <= 1e-6 * np.abs(objectives[0])).all()

    _, again, second_trace = run()
    np.testing.assert_equal(again, arrays)
    np.testing.assert_array_equal(second_trace["objective"], trace["objective"])
    assert file.read_bytes() == content
    assert len(loaded) > 2 * len(arrays)  # the inputs too, not only the solutions
    for array, copy in loaded:
        np.testing.assert_array_equal(array, copy)
