import numpy as np
import pytest

from palmrun import InputError
from palmrun.core import sets

EQUATIONS = np.random.default_rng(0).standard_normal((4, 9))[[0, 1, 2, 3, 3]]


SETS = [
    (sets.Affine(EQUATIONS, np.ones(5)), lambda x: np.allclose(EQUATIONS @ x.ravel(), 1)),
    (sets.Bounds(-0.2, np.arange(3.0)), lambda x: ((x >= -0.2) & (x <= np.arange(3))).all()),
    (sets.Ball(0.5, 1.0), lambda x: np.linalg.norm(x - 1) <= 0.5 + 1e-12),
    (sets.Ball(axis=0), lambda x: (np.linalg.norm(x, axis=0) <= 1 + 1e-12).all()),
    (sets.Sphere(5.0, 1.0), lambda x: np.isclose(np.linalg.norm(x - 1), 5)),
    (sets.Sparse(2), lambda x: np.count_nonzero(x) <= 2),
    (sets.Rank(1), lambda x: np.linalg.matrix_rank(x) <= 1),
    (sets.Semidefinite(), lambda x: np.allclose(x, x.T) and np.linalg.eigvalsh(x)[0] > -1e-12),
]


@pytest.mark.parametrize(("closed", "holds"), SETS)
def test_a_projection_is_the_nearest_point_of_its_set(closed, holds):
    draws = [*np.random.default_rng(1).standard_normal((300, 3, 3)), np.ones((3, 3))]
    members = np.array([closed.project(v) for v in draws])
    for v, x in zip(draws, members, strict=True):
        assert holds(x)
        assert closed.value(x) == 0
        assert (closed.value(v) == 0) == bool(holds(v))
        assert np.linalg.norm(x - v) <= np.linalg.norm(members - v, axis=(1, 2)).min() + 1e-12


def test_equations_with_no_solution_are_refused():
    with pytest.raises(InputError, match="no solution"):
        sets.Affine(EQUATIONS, np.arange(5.0))
