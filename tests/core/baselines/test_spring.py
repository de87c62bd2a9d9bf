import copy

import numpy as np
import pytest

import palmrun
from palmrun import Stop
from palmrun.core.baselines.estimators import Saga, Sarah
from palmrun.problems.factorisation.data import DenseData
from palmrun.problems.factorisation.model import Factorisation

RNG = np.random.default_rng(0)
A = RNG.random((20, 3)) @ RNG.random((3, 23))
PROBLEM = Factorisation(DenseData(A, [np.empty(0, int)]), [palmrun.SparseNonnegative()] * 2)
POINTS = [(RNG.random((20, 3)), RNG.random((23, 3))) for _ in range(3)]
ESTIMATORS = {
    "sarah": lambda rng: Sarah(PROBLEM, 0, 5, rng, period=1e9),
    "saga": lambda rng: Saga(PROBLEM, 0, 5, rng),
}


def full_gradient(blocks):
    X, Yt = blocks
    return (X @ Yt.T - A) @ Yt


def run(iterations, **keys):
    return palmrun.solve(palmrun.spring(PROBLEM, POINTS[0], **keys), Stop(iterations, 0))


@pytest.mark.parametrize("keys", [{}, {"period": 7}, {"estimator": "saga"}])
def test_with_the_whole_data_as_the_batch_it_is_palm(keys):
    expected = palmrun.solve(palmrun.palm(PROBLEM, POINTS[0]), Stop(30, 0))
    for x, y in zip(run(30, batch=1, **keys).blocks, expected.blocks, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-11)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimate_is_the_full_gradient_at_first_and_then_on_average(name):
    first = ESTIMATORS[name](np.random.default_rng(0))
    np.testing.assert_allclose(first(POINTS[0]), full_gradient(POINTS[0]), atol=1e-12)
    rng = np.random.default_rng(1)
    estimates = []
    for _ in range(400):
        estimator = copy.deepcopy(first, {id(PROBLEM): PROBLEM, id(first.rng): rng})
        estimator(POINTS[1])
        estimates.append(estimator(POINTS[2]))
    errors = np.array(estimates) - full_gradient(POINTS[2])
    standard_errors = errors.std(axis=0) / np.sqrt(len(errors))
    assert standard_errors.min() > 1e-3
    assert (np.abs(errors.mean(axis=0)) < 4.5 * standard_errors).all()


def test_saga_becomes_exact_at_a_fixed_point():
    estimator = ESTIMATORS["saga"](np.random.default_rng(0))
    estimator(POINTS[0])
    estimates = [estimator(POINTS[1]) for _ in range(60)]
    assert np.abs(estimates[0] - full_gradient(POINTS[1])).max() > 0.1
    np.testing.assert_allclose(estimates[-1], full_gradient(POINTS[1]), atol=1e-12)


def test_sarah_takes_the_full_gradient_with_the_given_probability():
    estimator = Sarah(PROBLEM, 0, 5, np.random.default_rng(0), period=4)
    points = [(RNG.random((20, 3)), RNG.random((23, 3))) for _ in range(600)]
    is_exact = [np.allclose(estimator(point), full_gradient(point)) for point in points]
    assert np.mean(is_exact) == pytest.approx(0.25, abs=0.06)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_it_converges_and_depends_only_on_its_seed(estimator):
    result = run(150, estimator=estimator)
    assert result.objective < 1e-4 * result.trace["objective"][0]
    objectives = [run(2, estimator=estimator, rng=seed).objective for seed in (1, 1, 2)]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-12)
    assert objectives[0] != pytest.approx(objectives[2], rel=1e-6)


def test_a_mini_batch_counts_as_its_share_of_a_gradient():
    def method(problem, start):
        def points():
            while True:
                yield start
                problem.batch_partial(1, start, np.arange(5)).gradient(start[1])

        return palmrun.as_iteration(problem, points())

    trace = palmrun.solve(palmrun.metered(method, PROBLEM, POINTS[0]), Stop(3, 0)).trace
    assert trace["gradients"] == pytest.approx([0, 0.25, 0.5, 0.75])
    assert trace["partials"] == pytest.approx(trace["gradients"])
