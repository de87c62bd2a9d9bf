import dataclasses

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import palmrun
from palmrun import L1, Composite, InputError, Stop, Zero

RNG = np.random.default_rng(0)
A = RNG.standard_normal((8, 6))
POINT = [RNG.standard_normal((8, 2)), RNG.standard_normal((2, 6))]
FACTORS = Composite(
    lambda X, Y: np.sum((X @ Y - A) ** 2) / 2,
    [lambda X, Y: (X @ Y - A) @ Y.T, lambda X, Y: X.T @ (X @ Y - A)],
    [Zero(), Zero()],
    [lambda X, Y: Y @ Y.T, None],
)


@pytest.mark.parametrize("method", [palmrun.palm, palmrun.ipalm, palmrun.apg])
def test_plain_functions_reach_the_truncated_svd(method):
    result = palmrun.solve(method(FACTORS, POINT), Stop(5000, 1e-8))
    assert result.objective == pytest.approx(np.sum(np.linalg.svdvals(A)[2:] ** 2) / 2)
    assert result.convergence.monotone


def test_one_block_is_forward_backward():
    b = np.arange(8.0)
    lasso = Composite(
        lambda x: np.sum((A @ x - b) ** 2) / 2, [lambda x: A.T @ (A @ x - b)], [L1(2)]
    )
    result = palmrun.solve(palmrun.palm(lasso, [np.zeros(6)]), Stop(5000, 1e-10))
    expected = Lasso(2 / 8, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    np.testing.assert_allclose(result.blocks[0], expected, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_right_gradients_pass_at_any_scale(scale):
    assert palmrun.check_gradients(FACTORS, [scale * x for x in POINT]) is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, Y: 1.001 * X.T @ (X @ Y - A), "block 1: its gradient gives the slope"),
        (lambda X, Y: X.T @ (X @ Y - A) * [[1], [0]], "block 1: its gradient gives the slope"),
        (lambda X, Y: np.zeros_like(Y), "block 1: its gradient gives the slope"),
        (lambda X, Y: (X @ Y - A).T @ X, r"gradient has shape \(6, 2\)"),
        (lambda X, Y: Y * np.nan, "not finite"),
    ],
)
def test_a_wrong_gradient_is_named(change, message):
    with pytest.raises(InputError, match=message):
        palmrun.check_gradients(
            dataclasses.replace(FACTORS, gradients=[FACTORS.gradients[0], change]), POINT
        )


def test_a_low_bound_and_a_missing_gradient_are_named():
    low = dataclasses.replace(FACTORS, lipschitz=[lambda X, Y: 0.9 * Y @ Y.T, None])
    with pytest.raises(InputError, match="block 0: its Lipschitz bound"):
        palmrun.check_gradients(low, POINT)
    with pytest.raises(InputError, match="for each block"):
        dataclasses.replace(FACTORS, gradients=FACTORS.gradients[:1])
