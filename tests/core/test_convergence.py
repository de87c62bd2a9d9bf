import types

import numpy as np
import pytest

import palmrun
from palmrun.core.convergence import find_increases
from palmrun.core.rates import estimate_rate

K = np.arange(1.0, 301)
JITTER = np.exp(0.01 * np.random.default_rng(0).standard_normal(len(K)))


def descend(value, gradient, constant, start, iterations):
    partial = palmrun.Partial(value, gradient, constant)
    problem = types.SimpleNamespace(penalties=[palmrun.Zero()], partial=lambda *_: partial)
    iteration = palmrun.palm(problem, [start], gamma=1.0)
    return palmrun.solve(iteration, palmrun.Stop(iterations, tol=0)).convergence


@pytest.mark.parametrize("iterations", [60, 2000])  # the longer run ends in rounding error
def test_a_quadratic_converges_linearly_by_its_condition_number(iterations):
    h = np.array([1.0, 10.0])
    convergence = descend(
        lambda x: h @ (x - 1) ** 2 / 2, lambda x: h * (x - 1), 10, [3, 1], iterations
    )
    assert convergence.rate.kind == "linear"
    assert convergence.rate.factor == pytest.approx(0.9, abs=1e-3)
    assert convergence.path_length == pytest.approx(2 * (1 - 0.9**iterations))
    assert convergence.monotone


@pytest.mark.parametrize(("power", "exponent"), [(4, 0.5), (6, 0.25)])
def test_a_flat_minimum_has_the_exponent_of_remark_3_4(power, exponent):
    """xᵖ has θ = 1 − 1/p, so (1 − θ)/(2θ − 1) = 1/(p − 2)."""
    convergence = descend(
        lambda x: x[0] ** power, lambda x: power * x ** (power - 1), 30, [1], 2000
    )
    assert convergence.rate.kind == "sublinear"
    assert convergence.rate.exponent == pytest.approx(exponent, abs=0.01)


SHORT = "too few iterations to tell"
TRANSIT = "still in transit"


@pytest.mark.parametrize(
    ("steps", "kind"),
    [
        ([1.0, 0.7, 0.9, 0.0], "finite"),
        ([0.0], "finite"),
        ([*0.9 ** K[:50], 0.0, 0.0], "finite"),
        ([1.0, 9e-16, 4e-16, 9e-16], "finite"),
        ([35, 0.35, 0.0035, 3.4e-5], "linear"),
        (0.01 ** K[:12], "linear"),
        (0.99**K, "linear"),
        (np.minimum(1, 0.9 ** (K - 200)) * JITTER, "linear"),
        ([], SHORT),
        (0.9 ** K[:10], SHORT),
        (K**-0.5, TRANSIT),  # not summable, so not the limiting behaviour
        (np.ones(300), TRANSIT),
        (JITTER, TRANSIT),
        (1.05**K, TRANSIT),
        (np.maximum(0.9**K, 1e-4), TRANSIT),  # a rate that has ended is not the run's
        (np.maximum(0.97**K, 0.97**230), TRANSIT),
        (JITTER**150, "irregular"),
    ],
)
def test_each_kind_of_rate_is_recognised(steps, kind):
    assert estimate_rate(np.array(steps), rounding=1e-15, critical=kind == "finite").kind == kind


def assess_steps(steps, theorem=None):
    """Run a fake method with these steps, whose blocks have length one."""
    states = (palmrun.State((np.ones(1),), -k, step) for k, step in enumerate([0, *steps]))
    return palmrun.solve(palmrun.Iteration(states, theorem, True), palmrun.Stop(10**4)).convergence


def add_noise_and_restarts(steps, noise, period, seed):
    """After a restart the steps are ten times shorter, and they grow back until the next."""
    rng = np.random.default_rng(seed)
    k = np.arange(len(steps))
    recovery = 0.1 + 0.9 * (k % period) / period if period else 1
    floor = 1e-14 * rng.random(len(steps))
    return steps * recovery * np.exp(noise * rng.standard_normal(len(steps))) + floor


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("noise", "period"), [(0.3, 0), (0, 7), (0, 25), (0.3, 15)])
def test_a_rate_is_named_through_noise_and_restarts_and_down_to_rounding(noise, period, seed):
    k = np.arange(1.0, 601)
    for factor in (0.98, 0.95, 0.8):  # the last spends three quarters of its run on the floor
        rate = assess_steps(add_noise_and_restarts(factor**k, noise, period, seed)).rate
        assert rate.kind == "linear"
        assert np.log(rate.factor) == pytest.approx(np.log(factor), rel=0.15)
    for power in (1.5, 2, 3):
        rate = assess_steps(add_noise_and_restarts(k**-power, noise, period, seed)).rate
        assert (rate.kind, rate.exponent) == ("sublinear", pytest.approx(power - 1, abs=0.25))
    for not_summable in (k**0, k**-0.5):
        rate = assess_steps(add_noise_and_restarts(not_summable, noise, period, seed)).rate
        assert rate.kind in (TRANSIT, "irregular")


def test_a_long_run_is_never_too_short():
    for steps in ([1, 0.5, *[1e-17] * 150], [1e-17] * 150, np.ones(101)):
        assert assess_steps(steps).rate.kind != SHORT


def test_no_theorem_is_claimed_for_unbounded_iterates():
    assert assess_steps(0.9**K, "a theorem").theorem == "a theorem"
    assert assess_steps(1.05**K, "a theorem").theorem is None


def test_rounding_error_is_not_an_increase_but_a_small_real_one_is():
    objectives = np.array([2.0, 1.0, 1.0 + 2e-16, 1.0 + 2e-14])
    assert list(find_increases(objectives, eps=2.2e-16, magnitude=0)) == [False, False, True]


def test_cancellation_in_a_gram_form_value_is_not_an_increase():
    rng = np.random.default_rng(0)
    a = rng.standard_normal((50, 5))
    b = a @ rng.standard_normal(5)
    gram = a.T @ a
    cross = a.T @ b
    value = lambda x: b @ b / 2 - cross @ x + x @ gram @ x / 2  # noqa: E731
    near = np.linalg.solve(gram, cross) + 1e-7
    assert descend(value, lambda x: gram @ x - cross, gram, near, 100).monotone


def test_a_stall_is_not_finite_convergence():
    assert estimate_rate(np.array([1.0, 0.0]), 1e-15, critical=False).kind != "finite"
