import itertools

import numpy as np
import pytest

import palmrun
from palmrun import L0, Exact, Nested, Partial, ProxLinear, Ridge, Schedule, State, Stop, Zero
from palmrun.core.iteration import NAM_THEOREM

from plain import three_factors

RIDGES = [Ridge(0.1), Ridge(0.2), Ridge(0.3)]


class Bowl:
    """½xᵀHx, with eigenvalues from 0.01 to 1."""

    penalties = (Zero(),)
    hessian = np.diag(np.geomspace(0.01, 1, 30))

    def partial(self, index, blocks):
        H = self.hessian
        return Partial(lambda x: x @ H @ x / 2, lambda x: H @ x, H)


@pytest.mark.parametrize(
    ("solver", "bound"),
    [
        ("ag", lambda j: 2 / (j + 1) ** 2),
        ("vag", lambda j: 0.9**j * 1.01 / 2),
        ("gradient", lambda j: 1 / (2 * j)),
    ],
)
def test_inner_solvers_meet_the_rates_of_section_4(solver, bound):
    run = palmrun.solve(
        palmrun.nam(Bowl(), [np.ones(30)], [Nested(Schedule(s=500), solver)]), Stop(200, tol=0)
    )
    assert (run.trace["objective"][1:] <= 30 * bound(np.arange(1, 201))).all()


def test_each_solver_is_quicker_than_the_plainer_one():
    ends = [
        palmrun.solve(
            palmrun.nam(Bowl(), [np.ones(30)], [Nested(Schedule(s=500), solver)]), Stop(150, tol=0)
        ).objective
        for solver in ("vag", "ag", "gradient")
    ]
    assert ends[0] < ends[1] / 10 < ends[2] / 100


def test_the_trace_counts_inner_and_outer_iterations():
    problem, start = three_factors(RIDGES)
    updates = [Nested(Schedule(s=2, r=1)), ProxLinear(), Exact()]
    run = palmrun.solve(palmrun.nam(problem, start, updates, budget=13), Stop(13, tol=0))
    assert list(np.flatnonzero(np.diff(run.trace["outer"])) + 1) == [2, 5, 10, 13]
    assert run.convergence.outer_iterations == 4
    assert run.convergence.theorem == NAM_THEOREM
    last = problem.partial(2, run.blocks)  # the cut still ends with the exact step
    np.testing.assert_allclose(last.gradient(run.blocks[2]), -0.3 * run.blocks[2], atol=1e-10)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_any_mix_equals_whole_sweeps_and_descends(order):
    kinds = [Nested(Schedule(3, 2, most=9), "vag"), Nested(Schedule(2, 3, most=9)), ProxLinear()]
    updates = [kinds[i] for i in order]
    problem, start = three_factors(RIDGES)
    states = list(itertools.islice(palmrun.nam(problem, start, updates).states, 80))
    for before, state in itertools.pairwise(states):
        assert state.objective == pytest.approx(problem.objective(state.blocks))
        moved = [x - y for x, y in zip(state.blocks, before.blocks, strict=True)]
        assert state.step_norm == pytest.approx(np.sqrt(sum(np.sum(m**2) for m in moved)))
    ends = [next(group) for _, group in itertools.groupby(states, lambda s: s.extras["outer"])]
    assert len(ends) > 5
    for end, sweep in zip(ends, palmrun.hybrid(problem, start, updates).states, strict=False):
        assert end.objective == sweep.objective
    assert (np.diff([end.objective for end in ends]) < 0).all()


def test_a_huge_schedule_neither_overflows_nor_runs_past_the_budget():
    assert Schedule(1, 1)(10**30) == 2**62
    run = palmrun.solve(palmrun.nam(Bowl(), [np.ones(30)], [Nested(Schedule(10**40))]), Stop(7))
    assert run.iterations == 7


def test_no_theorem_is_claimed_for_a_nonsmooth_nested_block():
    problem, start = three_factors([L0(0.01), *RIDGES[1:]])
    run = palmrun.solve(palmrun.nam(problem, start, [Nested(), Exact(), Exact()]), Stop(60))
    assert run.convergence.theorem is None
    assert run.convergence.monotone


def test_invalid_solvers_and_schedules_are_rejected():
    problem, start = three_factors(RIDGES, known_curvature=False)
    with pytest.raises(palmrun.InputError, match="block 0: V-AG needs"):
        palmrun.solve(palmrun.nam(problem, start, [Nested(solver="vag")] * 3))
    with pytest.raises(palmrun.InputError, match="grows indefinitely"):
        palmrun.solve(palmrun.hybrid(problem, start, [Nested()] * 3))
    with pytest.raises(palmrun.InputError, match="positive integer"):
        Schedule(r=0)


def test_the_driver_takes_iterations_in_batches():
    def states():
        yield State((np.ones(1),), 100.0)
        for k in itertools.count(4, 4):
            passed = {"objective": 100.0 - np.arange(k - 3, k), "step_norm": np.ones(3)}
            yield State((np.ones(1),), 100.0 - k, 1.0, passed=passed)

    observed = []
    run = palmrun.solve(
        palmrun.Iteration(states()), Stop(12), observe=lambda k, _: observed.append(k)
    )
    assert (run.iterations, observed) == (12, [0, 4, 8, 12])
    np.testing.assert_array_equal(run.trace["objective"], 100 - np.arange(13))
    np.testing.assert_array_equal(run.trace["iteration"], np.arange(13), strict=True)
    assert (np.diff(run.trace["seconds"]) > 0).all()
