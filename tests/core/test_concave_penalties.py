import numpy as np
import pytest

import palmrun
from palmrun import MCP, InputError, LHalf

GRID = np.linspace(-8, 8, 32001)


def mcp(x, weight, gamma):
    inside = weight * np.abs(x) - x**2 / (2 * gamma)
    return np.where(np.abs(x) <= gamma * weight, inside, gamma * weight**2 / 2)


CASES = [
    (MCP(1.0), lambda x: mcp(x, 1.0, 3.0)),
    (MCP(2.0, gamma=0.5), lambda x: mcp(x, 2.0, 0.5)),
    (MCP(0.0), np.zeros_like),
    (LHalf(1.0), lambda x: np.sqrt(np.abs(x))),
    (LHalf(0.05), lambda x: 0.05 * np.sqrt(np.abs(x))),
    (LHalf(0.0), np.zeros_like),
]


@pytest.mark.parametrize("step", [0.01, 0.5, 1.0, 3.0, 7.0])
@pytest.mark.parametrize(("penalty", "cost"), CASES)
def test_the_proximal_map_is_no_worse_than_brute_force(penalty, cost, step):
    v = np.append(np.random.default_rng(0).uniform(-7, 7, 150), 0)
    x = penalty.prox(v, step)
    least = (cost(GRID) + (GRID - v[:, np.newaxis]) ** 2 / (2 * step)).min(axis=1)
    assert (cost(x) + (x - v) ** 2 / (2 * step) <= least + 1e-12).all()
    assert penalty.value(v) == pytest.approx(cost(v).sum())


@pytest.mark.parametrize("penalty", [MCP(1.0), LHalf(1.0)])
def test_it_keeps_the_type_and_nan_and_its_input(penalty):
    v = np.array([[0.1, -4.0], [np.nan, 0.0]], np.float32)
    copy = v.copy()
    for step in (0.0, 1.0, 5.0):
        x = penalty.prox(v, step)
        assert x.dtype == np.float32
        np.testing.assert_array_equal(np.isnan(x), np.isnan(v))
    np.testing.assert_allclose(penalty.prox(v, 0.0), v, rtol=1e-6)
    np.testing.assert_array_equal(v, copy)


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda: MCP(-1), "weight"),
        (lambda: MCP(1, gamma=0), "gamma"),
        (lambda: LHalf(np.nan), "weight"),
        (lambda: palmrun.SparseNonnegative(budget=0.25), "budget"),
        (lambda: palmrun.SparseNonnegative(l1=-1), "weight"),
        (lambda: palmrun.Sparse(-1), "count"),
        (lambda: palmrun.Rank(1.5), "rank"),
        (lambda: palmrun.Sphere(0), "radius"),
        (lambda: palmrun.Bounds(np.array([0, 2]), 1), "lower <= upper"),
        (lambda: palmrun.Affine(np.eye(2), [1]), "shapes"),
    ],
)
def test_a_public_penalty_refuses_invalid_parameters(build, text):
    with pytest.raises(InputError, match=text):
        build()
