"""The smaller models' parts, against finite differences and general solvers."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import palmrun
from palmrun import Stop
from palmrun.data.datasets import generators
from palmrun.problems.bss import model as bss
from palmrun.problems.completion import model as completion
from palmrun.problems.correlation import model as correlation
from palmrun.problems.powell.model import PowellFunction
from palmrun.problems.sensing import model as sensing

RNG = np.random.default_rng(0)
X = RNG.standard_normal((3, 12))
OBSERVED = np.nonzero(RNG.random((9, 7)) < 0.6)
ENTRIES = completion.MatrixEntries(*OBSERVED, RNG.standard_normal(len(OBSERVED[0])), (9, 7))
FEASIBLE_SET = sensing.FeasibleSet(X, np.ones(3))
MODELS = {
    "completion": (completion.CompletionModel(ENTRIES, 0.3), [(9, 2), (7, 2)]),
    "bss": (bss.SeparationModel(X, 0.2), [(3, 2), (2, 12)]),
    "bss with a basis": (
        bss.SeparationModel(X, 0.2, RNG.standard_normal((15, 12))),
        [(3, 2), (2, 15)],
    ),
    "bss by source": (bss.SeparationBySource(X, 0.2, 2), [(3,), (3,), (12,), (12,)]),
    "powell": (PowellFunction(1.5), [(1,)] * 3),
    "correlation": (
        correlation.CorrelationModel(generators.decaying_correlations(6), 9),
        [(6, 2)] * 2,
    ),
    "sensing": (sensing.SensingModel(FEASIBLE_SET, 0.1), [(12,), (2, 12)]),
}


def feasible_point(name, seed):
    problem, shapes = MODELS[name]
    rng = np.random.default_rng(seed)
    pairs = zip(problem.penalties, shapes, strict=True)
    return [penalty.prox(2 * rng.standard_normal(shape), 1e-9) for penalty, shape in pairs]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_gradients_and_bounds_are_right_and_all_blocks_agree_on_the_value(name, seed):
    problem, blocks = MODELS[name][0], feasible_point(name, seed)
    palmrun.check_gradients(problem, blocks)
    values = [problem.partial(i, blocks).value(x) for i, x in enumerate(blocks)]
    np.testing.assert_allclose(values, values[0])


@pytest.mark.parametrize("name", ["completion", "bss by source", "powell", "sensing"])
@pytest.mark.parametrize("weight", [0, 0.7])
@pytest.mark.parametrize("seed", range(3))
def test_exact_steps_are_fixed_points_of_the_prox_gradient_map(name, weight, seed):
    problem, blocks = MODELS[name][0], feasible_point(name, seed)
    for index, (centre, penalty) in enumerate(zip(blocks, problem.penalties, strict=True)):
        partial = problem.partial(index, blocks)
        x = partial.minimise(centre, weight)
        gradient = partial.gradient(x) + weight * (x - centre)
        np.testing.assert_allclose(penalty.prox(x - 0.1 * gradient, 0.1), x, atol=1e-6)


def test_completion_scores_only_observed_entries_in_any_number_of_tasks(monkeypatch):
    problem, blocks = MODELS["completion"][0], feasible_point("completion", 0)
    in_one_task = problem.partial(1, blocks).minimise(blocks[1], 0.1)
    monkeypatch.setattr(completion, "ENTRIES_PER_TASK", 5)
    misfit = np.sum(((blocks[0] @ blocks[1].T)[OBSERVED] - ENTRIES.values) ** 2)
    start = next(palmrun.bcd(problem, blocks).states)
    assert start.objective == pytest.approx(misfit + 0.3 * sum(np.sum(x**2) for x in blocks))
    np.testing.assert_array_equal(problem.partial(1, blocks).minimise(blocks[1], 0.1), in_one_task)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("nonzeros", [5, 30])
def test_the_interior_point_method_matches_highs(scale, nonzeros):
    rng = np.random.default_rng(nonzeros)
    A, weights = rng.standard_normal((40, 90)), rng.uniform(0.3, 10, 90)
    b = A @ generators.sparse_rows(rng, 1, 90, nonzeros)[0]
    expected = linprog(np.tile(weights, 2), A_eq=np.hstack([A, -A]), b_eq=b).x
    ours = sensing.FeasibleSet(A, scale * b).minimise(np.tile(weights, (2, 1)), 0.0)
    np.testing.assert_allclose(ours.ravel() / scale, expected, atol=1e-8)


def test_the_relaxed_correlation_problem_has_the_same_answer_for_any_rho():
    rng = np.random.default_rng(0)
    C = np.corrcoef(rng.standard_normal((12, 30)) + rng.standard_normal(30))
    start = correlation.principal_start(C, 3, rng)
    direct = minimize(
        lambda x: correlation.distance(C, correlation.UNIT_ROWS.project(x.reshape(12, 3))),
        start.ravel(),
    )
    for rho in (0.1, 10):
        iteration = palmrun.pam(correlation.CorrelationModel(C, rho), [start] * 2, weight=0.01)
        Y, X = palmrun.solve(iteration, Stop(3000, 1e-7)).blocks
        assert correlation.distance(C, X) == pytest.approx(direct.fun, rel=1e-6)
        np.testing.assert_allclose(X, Y, atol=1e-4)
