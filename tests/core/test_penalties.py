import itertools

import numpy as np
import pytest

from palmrun import L0, L1, Box, InputError, Ridge, UnitColumns, Zero
from palmrun.core.penalties import SparseNonnegative

GRID = np.union1d(np.linspace(-6, 6, 24_001), [0.0])

# Each penalty beside its definition on one number, written without the code under test.
SEPARABLE = [
    (Zero(), lambda x: 0 * x),
    (Box(lower=0), lambda x: np.where(x >= 0, 0, np.inf)),
    (Box(-1, 0.5), lambda x: np.where((x >= -1) & (x <= 0.5), 0, np.inf)),
    (L1(0.7), lambda x: 0.7 * np.abs(x)),
    (Ridge(0.7), lambda x: 0.35 * x**2),
    (L0(0.7), lambda x: 0.7 * (x != 0)),
    (L0(0.7, bound=3), lambda x: np.where(np.abs(x) <= 3, 0.7 * (x != 0), np.inf)),
    # A bound below the threshold, where clipping a hard threshold would be wrong.
    (L0(0.7, bound=0.5), lambda x: np.where(np.abs(x) <= 0.5, 0.7 * (x != 0), np.inf)),
]
ALL_PENALTIES = [penalty for penalty, _ in SEPARABLE] + [UnitColumns()]


@pytest.mark.parametrize("step", [0.1, 1.0, 3.0])
@pytest.mark.parametrize(("penalty", "definition"), SEPARABLE)
def test_prox_is_as_good_as_brute_force(penalty, definition, step):
    points = np.linspace(-5, 5, 201)
    results = penalty.prox(points, step)
    cost = definition(results) + (results - points) ** 2 / (2 * step)
    best = (definition(GRID) + (GRID - points[:, None]) ** 2 / (2 * step)).min(axis=1)
    assert np.all(cost <= best + 1e-12)


@pytest.mark.parametrize(("penalty", "definition"), SEPARABLE)
def test_value_is_the_definition(penalty, definition):
    for x in (np.array([0.0, 0.25, 0.5]), np.array([[-2.0, 0.0], [4.0, 0.1]])):
        assert penalty.value(x) == pytest.approx(definition(x).sum())


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    "penalty",
    [
        SparseNonnegative(),
        SparseNonnegative(budget=3),
        SparseNonnegative(line_budget=1, axis=0),
        SparseNonnegative(budget=3, line_budget=2, axis=1),
        SparseNonnegative(l0=0.3),
        SparseNonnegative(budget=4, l1=0.4),
    ],
)
def test_sparse_nonnegative_prox_is_as_good_as_every_support(penalty, ties):
    supports = np.reshape([*itertools.product([0, 1], repeat=8)], (-1, 2, 4))
    allowed = supports.sum(axis=(1, 2)) <= (penalty.budget or 8)
    allowed &= supports.sum(axis=1 + penalty.axis).max(axis=1) <= (penalty.line_budget or 8)
    for v in 0.5 + np.random.default_rng(0).standard_normal((20, 2, 4)):
        v = v.round() if ties else v
        grid = GRID[GRID > 0]
        kept = (penalty.l0 + penalty.l1 * grid + (grid - v[..., None]) ** 2 / 1.4).min(axis=-1)
        best = np.where(supports[allowed], kept, v**2 / 1.4).sum(axis=(1, 2)).min()
        x = penalty.prox(v, 0.7)
        assert ((x > 0) == supports[allowed]).all(axis=(1, 2)).any()
        assert penalty.value(x) == pytest.approx(penalty.l0 * np.sum(x > 0) + penalty.l1 * x.sum())
        assert penalty.value(x) + np.sum((x - v) ** 2) / 1.4 <= best + 1e-12
    assert np.isinf(penalty.value(np.ones((2, 4)))) == (not allowed[-1])


def test_unit_columns_prox_is_as_good_as_brute_force():
    points = np.column_stack([np.random.default_rng(0).standard_normal((2, 30)), [0, 0]])
    angles = np.linspace(0, 2 * np.pi, 10_000)
    circle = np.array([np.cos(angles), np.sin(angles)])
    results = UnitColumns().prox(points, 1.0)
    best = np.linalg.norm(circle[:, None] - points[..., None], axis=0).min(axis=1)
    assert np.all(np.linalg.norm(results - points, axis=0) <= best + 1e-12)
    np.testing.assert_allclose(np.linalg.norm(results, axis=0), 1)
    assert UnitColumns().value(points) == np.inf


@pytest.mark.parametrize(
    ("penalty", "dtype"), [*itertools.product(ALL_PENALTIES, ["float32", "float64"])]
)
def test_prox_is_feasible_keeps_the_type_and_leaves_its_input(penalty, dtype):
    point = np.random.default_rng(0).standard_normal((500, 3)).astype(dtype)
    point.flags.writeable = False
    result = penalty.prox(point, 0.3)
    assert result.dtype == dtype
    assert np.isfinite(penalty.value(result))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_unit_columns_survives_the_ends_of_float32(scale):
    result = UnitColumns().prox(np.float32([3, 4]) * np.float32(scale), 1.0)
    np.testing.assert_allclose(result, [0.6, 0.8], rtol=1e-6)


@pytest.mark.parametrize(
    "build", [lambda: L0(-1), lambda: L0(1, 0), lambda: L1(np.nan), lambda: Box(1, 0)]
)
def test_bad_parameters_are_refused(build):
    with pytest.raises(InputError):
        build()
