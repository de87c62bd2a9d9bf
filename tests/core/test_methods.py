import dataclasses
import itertools

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import palmrun
from palmrun import L0, L1, Box, Exact, Partial, Proximal, ProxLinear, Ridge, Stop, UnitColumns
from palmrun.core.problem import lipschitz_bound

from plain import check_gradient, descent_gap, three_factors

MIXED = [UnitColumns(), L0(0.05, bound=2.0), Box(lower=0)]
RIDGES = [Ridge(0.1), Ridge(0.2), Ridge(0.3)]


def first_states(iteration, count):
    return list(itertools.islice(iteration.states, count))


def block_steps(states):
    """Yield (index, blocks before, blocks after) for every single block update of a run."""
    for old, new in itertools.pairwise(state.blocks for state in states):
        for index in range(len(old)):
            yield index, [*new[:index], *old[index:]], [*new[: index + 1], *old[index + 1 :]]


class OneBlock:
    def __init__(self, partial, penalty):
        self.only = partial
        self.penalties = [penalty]

    def partial(self, index, blocks):
        return self.only


@pytest.mark.parametrize("index", range(3))
def test_reference_gradients_match_finite_differences(index):
    problem, start = three_factors(MIXED)
    check_gradient(problem.partial(index, start), start[index], np.random.default_rng(1))


@pytest.mark.parametrize("index", range(3))
def test_bounds_satisfy_the_descent_lemma_and_the_spectral_one_is_tight(index):
    problem, start = three_factors(MIXED)
    partial, x = problem.partial(index, start), start[index]
    steepest = np.linalg.eigh(partial.curvature)[1][:, -1].reshape(x.shape)
    steps = [steepest, *np.random.default_rng(1).standard_normal((20, *x.shape))]
    for norm, step in itertools.product(("spectral", "frobenius"), steps):
        assert descent_gap(partial, x, step, lipschitz_bound(partial.curvature, norm)) > -1e-9
    assert descent_gap(partial, x, steepest, 0.99 * lipschitz_bound(partial.curvature)) < 0


@pytest.mark.parametrize(("rule", "order"), [("spectral", 2), ("frobenius", "fro")])
def test_palm_is_the_printed_recursion_with_sufficient_decrease(rule, order):
    """Bolte et al., eq. 3.3 and Lemma 3.2, block by block."""
    problem, start = three_factors(MIXED)
    states = first_states(palmrun.palm(problem, start, gamma=1.3, lipschitz=rule), 40)
    for index, before, after in block_steps(states):
        partial, x = problem.partial(index, before), before[index]
        c = 1.3 * np.linalg.norm(partial.curvature, order)
        expected = MIXED[index].prox(x - partial.gradient(x) / c, 1 / c)
        np.testing.assert_allclose(after[index], expected, atol=1e-12)
        min_decrease = (
            (c - np.linalg.norm(partial.curvature, 2)) / 2 * np.sum((after[index] - x) ** 2)
        )
        assert problem.objective(before) - problem.objective(after) >= min_decrease - 1e-12
    assert states[-1].objective < states[0].objective / 2


def test_states_report_the_objective_and_the_step():
    problem, start = three_factors(MIXED)
    for old, new in itertools.pairwise(first_states(palmrun.palm(problem, start), 10)):
        step = np.concatenate(
            [(b - a).ravel() for a, b in zip(old.blocks, new.blocks, strict=True)]
        )
        assert new.step_norm == pytest.approx(np.linalg.norm(step))
        assert new.objective == pytest.approx(problem.objective(new.blocks))


@pytest.mark.parametrize("known_curvature", [True, False])
def test_backtracking_descends_and_keeps_each_blocks_own_penalty(known_curvature):
    problem, start = three_factors(MIXED, known_curvature=known_curvature)
    rule = "backtracking" if known_curvature else "spectral"
    result = palmrun.solve(palmrun.palm(problem, start, lipschitz=rule), Stop(20_000, 1e-9))
    assert result.status == "converged"
    states = first_states(palmrun.palm(problem, start, lipschitz=rule), 40)
    for index, before, after in block_steps(states):
        assert np.isfinite(problem.objective(after))
        # (γ − 1)/2 of the accepted L, which is at least the curvature along the step.
        step = after[index] - before[index]
        remainder = -descent_gap(problem.partial(index, before), before[index], step, 0)
        assert problem.objective(before) - problem.objective(after) >= 0.1 * remainder - 1e-12


def test_backtracking_handles_a_gradient_with_no_global_constant():
    quartic = Partial(lambda x: np.sum(x**4) / 4 - 8 * np.sum(x), lambda x: x**3 - 8)
    result = palmrun.solve(palmrun.palm(OneBlock(quartic, palmrun.Zero()), [[100, 0, -30]]))
    np.testing.assert_allclose(result.blocks[0], 2, rtol=1e-5)
    assert result.convergence.monotone


def test_pam_satisfies_its_sufficient_decrease():
    """Bao et al., eq. 27."""
    problem, start = three_factors(RIDGES)
    for index, before, after in block_steps(
        first_states(palmrun.pam(problem, start, weight=2.0), 30)
    ):
        min_decrease = np.sum((after[index] - before[index]) ** 2)
        assert problem.objective(before) - problem.objective(after) >= min_decrease - 1e-12


def test_bcd_leaves_each_block_optimal_and_claims_no_theorem():
    problem, start = three_factors(RIDGES)
    for index, _, after in block_steps(first_states(palmrun.bcd(problem, start), 5)):
        slope = problem.partial(index, after).gradient(after[index])
        np.testing.assert_allclose(slope, -RIDGES[index].weight * after[index], atol=1e-10)
    assert palmrun.solve(palmrun.bcd(problem, start)).convergence.theorem is None


def test_hybrid_satisfies_the_summed_inequality():
    """Bao et al., condition P1, with a different update and penalty on each block."""
    problem, start = three_factors([L0(0.05), Ridge(0.2), L1(0.1)])
    updates = [ProxLinear(1.5), Proximal(0.7), ProxLinear(1.2)]
    iteration = palmrun.hybrid(problem, start, updates)
    assert "Theorem 3.7" in iteration.theorem
    for index, before, after in block_steps(first_states(iteration, 40)):
        constant = np.linalg.norm(problem.partial(index, before).curvature, 2)
        margin = (0.5 * constant, 0.7, 0.2 * constant)[index]
        min_decrease = margin / 2 * np.sum((after[index] - before[index]) ** 2)
        assert problem.objective(before) - problem.objective(after) >= min_decrease - 1e-12


def test_one_block_is_forward_backward_and_solves_the_lasso():
    rng = np.random.default_rng(0)
    a = rng.standard_normal((30, 8))
    b = rng.standard_normal(30)
    fit = Partial(lambda x: np.sum((a @ x - b) ** 2) / 2, lambda x: a.T @ (a @ x - b), a.T @ a)
    iteration = palmrun.palm(OneBlock(fit, L1(3.0)), [np.zeros(8)], gamma=1.0)
    result = palmrun.solve(iteration, Stop(tol=1e-11))
    peer = Lasso(alpha=3.0 / 30, fit_intercept=False, tol=1e-14).fit(a, b)
    np.testing.assert_allclose(result.blocks[0], peer.coef_, atol=1e-9)
    assert result.convergence.rate.kind == "linear"


def test_the_floor_keeps_a_step_defined_when_the_bound_is_zero():
    problem, start = three_factors([palmrun.Zero()] * 3)
    start[1] *= 0
    result = palmrun.solve(palmrun.palm(problem, start), Stop(max_iter=50))
    assert result.objective < result.trace["objective"][0] / 2


def test_the_default_floor_follows_the_first_bound():
    step = ProxLinear(gamma=2.0).bind(Ridge(0))
    slope = Partial(np.sum, np.ones_like, curvature=1e6)
    step(slope, np.zeros(1))
    assert step(dataclasses.replace(slope, curvature=1e-30), np.zeros(1)) == pytest.approx([-5e3])


@pytest.mark.parametrize("slope", [1e-9, 1e9])
def test_a_linear_coupling_is_solved_at_any_scale(slope):
    line = Partial(lambda x: slope * x.sum(), lambda x: np.full_like(x, slope), curvature=0.0)
    result = palmrun.solve(palmrun.palm(OneBlock(line, Box(0.25, 1)), [[1.0]]))
    assert (result.status, result.iterations, result.blocks[0][0]) == ("converged", 2, 0.25)


def test_backtracking_follows_curvature_that_falls_a_long_way():
    valley = Partial(lambda x: np.cosh(x - 1).sum(), lambda x: np.sinh(x - 1))
    result = palmrun.solve(palmrun.palm(OneBlock(valley, Ridge(0)), [[40.0]]), Stop(200))
    assert result.blocks[0] == pytest.approx([1], rel=1e-5)


def test_backtracking_starts_on_the_edge_of_the_couplings_domain():
    edge = Partial(lambda x: np.sum(x**2.5) + x[0] - x[1], lambda x: 2.5 * x**1.5 + [1, -1])
    result = palmrun.solve(palmrun.palm(OneBlock(edge, Box(lower=0)), [[0.0, 3.0]]))
    assert result.blocks[0] == pytest.approx([0, 0.4 ** (2 / 3)], rel=1e-5)


def test_backtracking_does_not_jump_a_ridge_that_the_gradients_miss():
    waves = Partial(
        lambda x: np.sum(np.sin(x) + np.sin(7 * x) / 3), lambda x: np.cos(x) + 7 * np.cos(7 * x) / 3
    )
    for start in np.linspace(1, 7, 60):
        states = first_states(palmrun.palm(OneBlock(waves, Ridge(0)), [[start]]), 5)
        assert np.diff([state.objective for state in states]).max() < 1e-12


def test_a_given_floor_shortens_the_step():
    bowl = Partial(lambda x: x @ x / 2, lambda x: x, 1.0)
    iteration = palmrun.hybrid(OneBlock(bowl, Ridge(0)), [[1.0]], [ProxLinear(2.0, floor=5.0)])
    assert first_states(iteration, 2)[1].blocks[0] == pytest.approx([0.9])


@pytest.mark.parametrize("rule", ["spectral", "backtracking"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scaling_the_data_changes_neither_the_residual_nor_the_stop(scale, rule):
    def run(scale):
        problem, start = three_factors([Box(lower=0)] * 3, scale=scale)
        return palmrun.solve(palmrun.palm(problem, start, lipschitz=rule), Stop(5000, 1e-4))

    plain, scaled = run(1.0), run(scale)
    assert plain.status == "converged"
    assert scaled.iterations == plain.iterations
    assert scaled.stationarity == pytest.approx(plain.stationarity, rel=1e-4)


def test_the_start_is_not_touched_and_float32_is_kept():
    bowl = Partial(lambda x: float(x @ x) / 2, lambda x: x, 1.0)
    start = np.ones(3, np.float32)
    result = palmrun.solve(palmrun.palm(OneBlock(bowl, L1(0.1)), [start]))
    assert result.blocks[0].dtype == np.float32
    assert np.all(start == 1)


BOWL = Partial(lambda x: np.sum(x**2) / 2, lambda x: x, 1.0)


@pytest.mark.parametrize(
    ("partial", "start", "update", "message"),
    [
        (BOWL, [[1.0]], ProxLinear(gamma=1.0), "above 1 for the nonconvex"),
        (BOWL, [[1.0], [2.0]], ProxLinear(), "1 blocks"),
        (BOWL, [[np.nan]], ProxLinear(), "finite"),
        (BOWL, [[1.0]], Exact(), "block 0: it has no exact solve"),
        (
            dataclasses.replace(BOWL, gradient=lambda x: np.ones((2, 2))),
            [[1.0]],
            ProxLinear(),
            "shape",
        ),
    ],
)
def test_invalid_input_is_explained(partial, start, update, message):
    with pytest.raises(palmrun.InputError, match=message):
        palmrun.solve(palmrun.hybrid(OneBlock(partial, L0(0.1)), start, [update]))
