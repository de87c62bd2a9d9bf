import types

import numpy as np
import pytest

import palmrun
from palmrun.core.convergence import observed_rate, rises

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
    seen = descend(lambda x: h @ (x - 1) ** 2 / 2, lambda x: h * (x - 1), 10, [3, 1], iterations)
    assert seen.rate.kind == "linear"
    assert seen.rate.factor == pytest.approx(0.9, abs=1e-3)
    assert seen.path_length == pytest.approx(2 * (1 - 0.9**iterations))
    assert seen.monotone


@pytest.mark.parametrize(("power", "exponent"), [(4, 0.5), (6, 0.25)])
def test_a_flat_minimum_has_the_exponent_of_remark_3_4(power, exponent):
    """xᵖ has θ = 1 − 1/p, so (1 − θ)/(2θ − 1) = 1/(p − 2)."""
    seen = descend(lambda x: x[0] ** power, lambda x: power * x ** (power - 1), 30, [1], 2000)
    assert seen.rate.kind == "sublinear"
    assert seen.rate.exponent == pytest.approx(exponent, abs=0.01)


@pytest.mark.parametrize(
    ("steps", "kind"),
    [
        ([1.0, 0.7, 0.9, 0.0], "finite"),
        ([0.0], "finite"),
        (0.95**K * JITTER, "linear"),
        (0.01 ** K[:12], "linear"),
        (np.minimum(1, 0.9 ** (K - 200)) * JITTER, "linear"),
        (K**-2 * JITTER, "sublinear"),
        ([], "too few iterations to tell"),
        (0.9 ** K[:10], "too few iterations to tell"),
        (K**-0.5, "too few iterations to tell"),  # not summable, so not the limiting behaviour
        (np.ones(300), "too few iterations to tell"),
        (JITTER, "too few iterations to tell"),
        (1.05**K, "too few iterations to tell"),
    ],
)
def test_kinds(steps, kind):
    assert observed_rate(np.array(steps), rounding=1e-15, critical=kind == "finite").kind == kind


def test_rounding_is_no_rise_but_a_small_real_one_is():
    objectives = np.array([2.0, 1.0, 1.0 + 2e-16, 1.0 + 2e-14])
    assert list(rises(objectives, eps=2.2e-16, magnitude=0)) == [False, False, True]


def test_cancellation_in_a_gram_form_value_is_no_rise():
    rng = np.random.default_rng(0)
    a = rng.standard_normal((50, 5))
    b = a @ rng.standard_normal(5)
    gram, cross = a.T @ a, a.T @ b
    value = lambda x: b @ b / 2 - cross @ x + x @ gram @ x / 2  # noqa: E731
    near = np.linalg.solve(gram, cross) + 1e-7
    assert descend(value, lambda x: gram @ x - cross, gram, near, 100).monotone


def test_a_stall_is_not_finite_convergence():
    assert observed_rate(np.array([1.0, 0.0]), 1e-15, critical=False).kind != "finite"
    assert observed_rate(np.array([1.0, 9e-16, 9e-16]), 1e-15, critical=True).kind != "finite"
