"""PAM with weights that vary, and a mix of schemes with extrapolation."""

import itertools

import numpy as np
import pytest

import palmrun
from palmrun import Stop
from palmrun.core.accelerated import fista_weights
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.tasks.registry import PROBLEMS, algorithms_of

RNG = np.random.default_rng(0)


def test_varying_weights_give_the_projections_of_section_3_4():
    A = RNG.standard_normal((2, 5))
    b = np.array([0.3, -0.2])
    x0 = RNG.standard_normal(5)

    def onto_plane(v):
        return v - np.linalg.pinv(A) @ (A @ v - b)

    x = onto_plane(x0)
    y = x0 / np.linalg.norm(x0)
    lams = [0.5, 10, 2]
    mus = [4, 0.1]
    for lam, mu in itertools.islice(zip(*map(itertools.cycle, (lams, mus)), strict=True), 7):
        x = onto_plane((x / lam + y) / (1 / lam + 1))
        y = (y / mu + x) / np.linalg.norm(y / mu + x)
    schedule = [[1 / step for step in steps] for steps in (lams, mus)]
    solution = palmrun.intersect(
        {"A": A, "b": b, "x0": x0}, stop=Stop(7), weight=1, schedule=schedule
    )
    np.testing.assert_allclose([solution.arrays["x"], solution.arrays["y"]], [x, y])


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [name for name in PROBLEMS if name != "classify" and "pam" in algorithms_of(name)]
)
def test_every_problems_pam_takes_the_schedule(palmrun_cli, problem):
    small = {"denoise": "dataset.path=noisy.png problem.grouping=false", "ntf": "problem.rank=5"}
    small |= {"rstls": "dataset.path=noisy.png", "completion": "problem.lam=0.1"}
    small |= {"powell": "problem.bound=9"}

    def objectives(*keys):
        common = f"problem={problem} algo=pam stop.max_iter=2 {small.get(problem, '')}".split()
        call = palmrun_cli(*common, *keys)
        assert call.code == 0, call.err
        return np.loadtxt("out/trace.csv", delimiter=",", skiprows=1, usecols=2)

    plain = objectives("algo.weight=2")
    varied = objectives("algo.weight=1", "algo.schedule=[2,1e5]")
    assert varied[1] == pytest.approx(plain[1])
    assert varied[1] - varied[2] < 0.9 * (plain[1] - plain[2])


@pytest.mark.parametrize("schedule", ["[]", "[0]", "[[1],[1],[1]]", "3", "[[1],2]"])
def test_a_bad_schedule_is_refused(palmrun_cli, schedule):
    call = palmrun_cli("problem=feasibility", f"algo.schedule={schedule}")
    assert call.code == 2
    assert "algo.schedule" in call.err


def test_the_slides_example_extrapolates_the_codes_and_solves_for_the_dictionary():
    Y = RNG.standard_normal((40, 6))
    D = RNG.standard_normal((6, 4)) / 10
    C = np.zeros((40, 4))
    model = DictionaryModel(Y, Sparsity(l1=0.02), "frobenius")
    updates = [palmrun.ProxLinear(1.0), palmrun.Exact()]
    states = list(itertools.islice(palmrun.apg(model, [C, D], updates=updates).states, 6))
    before = C
    bound = 0
    for state, weight in zip(states[1:], fista_weights(), strict=False):
        L = np.linalg.norm(D, 2) ** 2
        extrapolated = C + min(weight, 0.9999 * np.sqrt(bound / L)) * (C - before)
        v = extrapolated - (extrapolated @ D.T - Y) @ D / L
        before = C
        bound = L
        C, D = state.blocks
        np.testing.assert_allclose(C, np.sign(v) * np.maximum(abs(v) - 0.02 / L, 0), atol=1e-12)
        descent = (Y - C @ D.T).T @ C  # at the minimiser on the ball, it points along D
        np.testing.assert_allclose(descent / np.linalg.norm(descent), D, atol=1e-8)


def test_a_mix_with_no_exact_step_is_refused(palmrun_cli):
    call = palmrun_cli("problem=dictionary", "algo=hybrid", "algo.extrapolation=true")
    assert call.code == 2
    assert "problem.constraint=frobenius" in call.err
