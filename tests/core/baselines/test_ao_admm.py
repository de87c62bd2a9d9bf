import numpy as np
from scipy.optimize import nnls

import palmrun
from palmrun import Stop

RNG = np.random.default_rng(0)
A = RNG.random((12, 15))
X0, Y0 = RNG.random((12, 3)), RNG.random((3, 15))


def fit(iterations, inner):
    stop = Stop(iterations, 0)
    return palmrun.factorise(A, algo="ao_admm", init=[X0, Y0], inner=inner, stop=stop)


def test_many_inner_steps_give_the_exact_block_minimisers():
    X = np.array([nnls(Y0.T, row)[0] for row in A])
    Y = np.array([nnls(X, column)[0] for column in A.T]).T
    assert (X == 0).any()
    result = fit(1, inner=3000)
    np.testing.assert_allclose(result.factors["X"], X, atol=1e-9)
    np.testing.assert_allclose(result.factors["Y"], Y, atol=1e-9)
    assert result.run.trace["gradients"][-1] == 0


def test_it_follows_the_recursion_and_keeps_its_dual_variables():
    blocks = [X0, Y0.T]
    duals = [0, 0]
    for _ in range(6):
        for i, data in enumerate([A, A.T]):
            G = blocks[1 - i].T @ blocks[1 - i]
            rho = np.trace(G) / 3
            for _ in range(2):
                right = data @ blocks[1 - i] + rho * (blocks[i] + duals[i])
                Z = np.linalg.solve(G + rho * np.eye(3), right.T).T
                blocks[i] = np.maximum(Z - duals[i], 0)
                duals[i] = duals[i] + blocks[i] - Z
    factors = fit(6, inner=2).factors
    np.testing.assert_allclose(factors["X"], blocks[0], atol=1e-12)
    np.testing.assert_allclose(factors["Y"], blocks[1].T, atol=1e-12)
