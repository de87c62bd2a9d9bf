import itertools
import types

import numpy as np
import pytest

import palmrun
from palmrun import Iteration, Partial, State, Stop, solve
from palmrun.core import driver
from palmrun.core.stationarity import stationarity
from palmrun.warning_codes import Code, codes_of

from plain import three_factors


def states_with(objectives, **fields):
    for k, objective in enumerate(objectives):
        yield State((np.array([float(k)]),), objective, float(k > 0), **fields)


def one_block_problem(partial, penalty=palmrun.Zero()):  # noqa: B008
    return types.SimpleNamespace(penalties=[penalty], partial=lambda index, blocks: partial)


@pytest.fixture
def clock(monkeypatch):
    fake = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(driver, "clock", types.SimpleNamespace(now=lambda: fake.now))
    return fake


def one_second_states(clock):
    for state in states_with(itertools.count(0, -1)):
        clock.now += 1
        yield state


@pytest.mark.parametrize("cap", [0, 1, 7])
def test_the_cap_counts_iterations_and_row_zero_is_the_start(cap):
    result = solve(Iteration(states_with(itertools.count(0, -1)), "a theorem"), Stop(max_iter=cap))
    assert (result.status, result.iterations, result.objective) == ("max_iter", cap, -cap)
    assert list(result.trace["iteration"]) == list(range(cap + 1))
    assert result.convergence.path_length == cap


def test_the_clock_is_paused_while_observing(clock):
    def observe(k, state):
        clock.now += 100
        return {"score": 2 * k}

    result = solve(Iteration(one_second_states(clock)), Stop(max_seconds=3.5), observe=observe)
    assert (result.status, result.iterations, result.seconds) == ("max_seconds", 3, 4)
    assert list(result.trace["score"]) == [0, 2, 4, 6]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_divergence_keeps_the_last_finite_iterate(bad):
    result = solve(Iteration(states_with([3.0, 2.0, bad, 1.0])))
    assert (result.status, result.objective, result.blocks[0][0]) == ("diverged", 2.0, 1)


def test_a_bound_that_is_too_small_diverges_and_is_reported():
    with np.errstate(all="ignore"):
        wrong = Partial(lambda x: x @ x / 2, lambda x: x, curvature=0.01)
        result = solve(palmrun.palm(one_block_problem(wrong), [[1.0]]))
    assert result.status == "diverged"
    assert np.isfinite(result.blocks[0]).all()
    assert not result.convergence.monotone
    assert codes_of(result.warnings) == [Code.OBJECTIVE_INCREASED]


def test_ctrl_c_keeps_the_current_iterate():
    def states():
        yield from states_with([3.0, 2.0])
        raise KeyboardInterrupt

    result = solve(Iteration(states()))
    assert (result.status, result.iterations, result.objective) == ("interrupted", 1, 2.0)


def test_an_increase_during_warmup_is_distinguished_from_a_later_one():
    states = [*states_with([5.0, 4.0, 4.5], warmup=True), *states_with([3.0, 2.0])]
    result = solve(Iteration(iter(states), "a theorem"))
    assert list(result.trace["warmup"]) == [0, 1, 1, 0, 0]
    assert not result.convergence.monotone
    assert result.convergence.monotone_after_warmup
    assert not result.warnings


def test_an_infeasible_start_is_not_divergence():
    bowl = Partial(lambda x: x @ x / 2, lambda x: x, 1.0)
    result = solve(palmrun.palm(one_block_problem(bowl, palmrun.Box(1, 2)), [[9.0]]))
    assert (result.status, result.objective) == ("converged", 0.5)
    assert result.convergence.monotone
    assert result.convergence.rate.kind == "finite"


@pytest.mark.parametrize("stop", [Stop(max_iter=13, tol=0), Stop(max_iter=5000, tol=1e-5)])
def test_the_residual_is_measured_at_the_returned_point(stop):
    problem, start = three_factors([palmrun.Ridge(0.1)] * 3)
    result = solve(palmrun.palm(problem, start), stop)
    assert result.stationarity == stationarity(problem, result.blocks, start)
    assert (result.stationarity <= stop.tol) == (result.status == "converged") == (stop.tol > 0)


def test_without_penalties_the_residual_is_the_weighted_gradient():
    problem, blocks = three_factors([palmrun.Zero()] * 3)
    partials = [problem.partial(index, blocks) for index in range(3)]
    terms = [
        (np.sum(each.gradient(x) ** 2) / constant, constant * np.sum(x**2))
        for each, x in zip(partials, blocks, strict=True)
        for constant in [np.linalg.norm(each.curvature, 2)]
    ]
    gradient_norms, sizes = np.sum(terms, axis=0)
    assert stationarity(problem, blocks, blocks) == pytest.approx(np.sqrt(gradient_norms / sizes))
    rescaled = [1e3 * blocks[0], blocks[1], blocks[2] / 1e3]
    assert stationarity(problem, rescaled, rescaled) == pytest.approx(
        np.sqrt(gradient_norms / sizes)
    )


def test_tiny_steps_are_not_mistaken_for_convergence():
    problem, start = three_factors([palmrun.Ridge(0.1)] * 3)
    result = solve(palmrun.palm(problem, start, gamma=1e12), Stop(max_iter=20))
    assert result.status == "max_iter"


def test_a_run_whose_limit_is_the_origin_stops():
    bowl = Partial(lambda x: x @ x / 2, lambda x: x, 1.0)
    result = solve(
        palmrun.palm(one_block_problem(bowl), [[1.0, 2.0]], gamma=2.0), Stop(max_iter=200)
    )
    assert result.status == "converged"


def test_the_residual_is_measured_seldom():
    calls = []
    states = states_with([1.0] * 1001, stationarity=lambda: calls.append(1) or 1.0)
    solve(Iteration(states), Stop(max_iter=1000))
    assert len(calls) == 32


@pytest.mark.parametrize("values", [{"max_iter": -1}, {"tol": np.nan}, {"max_seconds": -1}])
def test_bad_budgets_are_refused(values):
    with pytest.raises(palmrun.InputError, match=next(iter(values))):
        Stop(**values)
