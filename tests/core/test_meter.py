"""What a method is charged for. Time is a counter here, which the problem's functions advance."""

import collections
import copy
import dataclasses
import doctest
import pickle
import types
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import palmrun
from palmrun import Stop, solve
from palmrun.core import clock, counting, external, points, stop
from palmrun.core.meter import COUNTS
from palmrun.warning_codes import Code, codes_of

from plain import three_factors, users_palm

COSTS = {"partials": 1, "gradients": 100, "evaluations": 10_000, "proxes": 10**6, "solves": 10**8}


class TimedProblem:
    """½‖x − a‖² + ½‖x − y‖² on a box, where every call advances the time by its own amount."""

    def __init__(self, time):
        self.time = time
        self.calls = collections.Counter()
        box = palmrun.Box(-1, 1)
        prox = self.with_cost("proxes", box.prox)
        self.penalties = [types.SimpleNamespace(convex=True, value=box.value, prox=prox)] * 2

    def with_cost(self, name, function):
        def call(*arguments):
            self.calls[name] += 1
            self.time.now += COSTS[name]
            return function(*arguments)

        return call

    def partial(self, index, blocks):
        self.with_cost("partials", tuple)()
        other = blocks[1 - index]
        a = np.array([0.3, 2.0])
        weight = 1.0 - index

        def value(v):
            x = other if index else v
            return np.sum((x - a) ** 2 + (v - other) ** 2) / 2

        def minimise(centre, w):
            return np.clip((weight * a + other + w * centre) / (weight + 1 + w), -1, 1)

        return palmrun.Partial(
            self.with_cost("evaluations", value),
            self.with_cost("gradients", lambda v: weight * (v - a) + v - other),
            curvature=5.0,
            minimise=self.with_cost("solves", minimise),
        )


START = [np.array([-1.0, 0.5]), np.array([1.0, -0.5])]


@pytest.fixture
def problem(monkeypatch):
    time = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(perf_counter=lambda: time.now))
    monkeypatch.setattr(clock, "_lost", 0.0)
    return TimedProblem(time)


def last_counts(result):
    return {name: result.trace[name][-1] for name in COUNTS if result.trace[name][-1]}


def nested(problem, start):
    update = palmrun.Nested(palmrun.Schedule(3, 100, 3))
    return palmrun.hybrid(problem, start, [update, palmrun.Exact()])


METHODS = {  # each with the calls of one iteration
    "palm": (palmrun.palm, {"partials": 2, "gradients": 2, "proxes": 2}),
    "user's palm": (
        lambda p, s: palmrun.metered(users_palm, p, s),
        {"partials": 2, "gradients": 2, "proxes": 2},
    ),
    "palm, called by a user's method": (
        lambda p, s: palmrun.metered(palmrun.palm, p, s),
        {"partials": 2, "gradients": 2, "proxes": 2},
    ),
    "apg without extrapolation": (
        lambda p, s: palmrun.apg(p, s, extrapolation=False),
        {"partials": 2, "gradients": 2, "proxes": 2},
    ),
    "ipalm, whose restart uses the objective": (
        lambda p, s: palmrun.ipalm(p, s, inertia=0.01),
        {"partials": 2, "gradients": 2, "proxes": 2, "evaluations": 1},
    ),
    "pam": (lambda p, s: palmrun.pam(p, s, weight=1), {"partials": 2, "solves": 2}),
    "nested": (nested, {"partials": 2, "gradients": 3, "proxes": 3, "evaluations": 2, "solves": 1}),
}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("is_recorded", [False, True])
def test_a_method_is_charged_for_its_own_calls_and_no_others(problem, name, is_recorded):
    build, calls = METHODS[name]

    def observe(k, state):
        problem.time.now += 0.5

    budget = Stop(4, 1e-12, record_stationarity=is_recorded)
    result = solve(build(problem, START), budget, observe=observe)
    assert last_counts(result) == {key: 4 * count for key, count in calls.items()}
    cost = sum(COSTS[key] * count for key, count in calls.items())
    assert list(result.trace["seconds"]) == [k * cost for k in range(5)]
    assert result.seconds == 4 * cost < problem.time.now
    assert np.isfinite(result.trace["stationarity"]).all() == is_recorded


def test_a_generator_is_timed_fairly_without_counts_too(problem):
    result = solve(users_palm(problem, START), Stop(3, max_gradients=1))
    assert (result.status, result.seconds) == ("max_iter", 3 * 2 * (1 + 100 + 10**6))
    assert "gradients" not in result.trace
    assert codes_of(result.warnings) == [Code.NO_GRADIENT_COUNTS]


def test_work_before_the_first_point_is_charged(problem):
    def prepared(problem, start):
        problem.partial(0, start).gradient(start[0])
        return palmrun.as_iteration(problem, [start])

    result = solve(palmrun.metered(prepared, problem, START))
    assert (result.trace["seconds"][0], result.trace["gradients"][0]) == (101, 1)


def test_a_solve_within_a_method_is_its_own_work_with_all_that_it_measures(problem):
    def outer(problem_view, start):
        def stream():
            yield start
            before = problem.time.now, problem.calls.copy()
            inner = solve(palmrun.pam(problem_view, start, weight=1), Stop(3))
            spent.extend([problem.time.now - before[0], problem.calls - before[1]])
            yield inner.blocks

        return palmrun.as_iteration(problem_view, stream())

    spent = []
    result = solve(palmrun.metered(outer, problem, START))
    assert [result.seconds, last_counts(result)] == spent


def test_calls_on_a_methods_own_threads_are_counted(problem):
    def threaded(problem, start):
        with ThreadPoolExecutor(1) as pool:
            list(pool.map(lambda i: problem.partial(i, start).gradient(start[i]), range(2)))
        return palmrun.as_iteration(problem, [start])

    assert last_counts(solve(palmrun.metered(threaded, problem, START)))["gradients"] == 2


def test_the_time_limit_is_on_the_same_clock(problem):
    result = solve(palmrun.palm(problem, START), Stop(max_seconds=5e6))
    assert (result.status, result.iterations) == ("max_seconds", 3)


@pytest.mark.parametrize(("budget", "iterations"), [(0, 0), (6, 3), (7, 4)])
def test_a_budget_of_gradients(problem, budget, iterations):
    result = solve(palmrun.palm(problem, START), Stop(max_gradients=budget))
    assert (result.status, result.iterations) == ("max_gradients", iterations)


@pytest.mark.parametrize("k", [0, 5])
def test_a_target_ends_the_run_at_the_first_iterate_that_meets_it(problem, k):
    goal = solve(palmrun.palm(problem, START), Stop(9)).trace["objective"][k]
    result = solve(palmrun.palm(problem, START), Stop(target=goal))
    assert (result.status, result.iterations) == ("target", k)


def test_recording_the_residual_does_not_change_where_a_run_stops():
    problem, start = three_factors([palmrun.Ridge(0.1)] * 3)
    plain, recorded = (
        solve(palmrun.palm(problem, start), Stop(5000, 1e-4, record_stationarity=flag))
        for flag in (False, True)
    )
    assert (recorded.status, recorded.iterations) == ("converged", plain.iterations)
    known = np.isfinite(plain.trace["stationarity"])
    assert not known.all()
    assert recorded.trace["stationarity"][known] == pytest.approx(
        plain.trace["stationarity"][known]
    )


@pytest.mark.parametrize(
    ("count", "tol", "status"), [(5, 1e-6, "ended"), (5, 0, "ended"), (999, 1e-6, "converged")]
)
def test_a_method_that_finishes_has_converged_only_if_its_point_has(problem, count, tol, status):
    last = solve(palmrun.palm(problem, START), Stop(count, 0)).blocks
    assert solve(palmrun.as_iteration(problem, [START, last]), Stop(tol=tol)).status == status


def test_a_method_without_a_residual_defines_its_own_end():
    states = iter([palmrun.State((np.zeros(1),), 1.0)])
    assert solve(palmrun.Iteration(states)).status == "converged"


BOWL = palmrun.Composite(lambda x: np.sum((x + 1) ** 2) / 2, [lambda x: x + 1], [palmrun.Box(0)])


@pytest.mark.parametrize(
    ("penalty", "point", "nearest"),
    [
        (palmrun.Box(0), [-3.0, 2.0, -4.0], [0, 2, 0]),
        (palmrun.UnitColumns(), [0.0, 3.0, 4.0], [0, 0.6, 0.8]),
        (palmrun.L0(0.5, bound=1), [0.01, 4.0, -1.0], [0.01, 1, -1]),
    ],
)
def test_a_point_outside_the_constraints_is_scored_at_its_projection(penalty, point, nearest):
    problem = dataclasses.replace(BOWL, penalties=[penalty])
    result = solve(palmrun.as_iteration(problem, [[[1.0, 0, 0]], [point]]))
    nearest = np.array(nearest, float)
    assert result.blocks[0] == pytest.approx(nearest)
    assert result.objective == pytest.approx(BOWL.coupling(nearest) + penalty.value(nearest))
    assert result.trace["infeasibility"] == pytest.approx([0, np.linalg.norm(point - nearest)])
    assert codes_of(result.warnings) == [Code.INFEASIBLE_ITERATES, Code.WORSE_THAN_START]


@pytest.mark.parametrize("bad", [-np.inf, np.nan])
def test_a_projection_does_not_hide_divergence(bad):
    assert solve(palmrun.as_iteration(BOWL, [[[1.0]], [[bad]]])).status == "diverged"


def test_feasible_iterates_have_no_infeasibility_column():
    assert "infeasibility" not in solve(palmrun.as_iteration(BOWL, [[[-1.0]], [[1.0]]])).trace


def test_a_method_adds_columns_and_keeps_those_named_like_ours(problem):
    def method(view, start):
        late = problem.with_cost("solves", lambda: np.float32(0.5))
        return palmrun.as_iteration(view, [(start, {"gradients": 7, "late": late})] * 2)

    trace = solve(palmrun.metered(method, problem, START)).trace
    assert [list(trace[k]) for k in ("gradients", "palmrun_gradients", "late", "seconds")] == [
        [7, 7],
        [0, 0],
        [0.5, 0.5],
        [0, 0],
    ]


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        ([], "yielded nothing"),
        ([[[1.0], [2.0]]], "yielded 2 arrays"),
        ([[[1.0]], None], "yielded 0 arrays"),
        ([[[1.0]], [[1.0, 2.0]]], "shape .2,. for block 0"),
        ([([[1.0]], {"seconds": 0})], "is reserved"),
        ([([[1.0]], {"x": [1, 2]})], "one number"),
        ([([[1.0]], {"x": "text"})], "one number"),
    ],
)
def test_mistakes_in_a_stream_are_named(stream, message):
    with pytest.raises(palmrun.InputError, match=message):
        solve(palmrun.as_iteration(BOWL, stream))


class Adjustable:
    convex = True
    weight = 1.0

    def value(self, x):
        return 0.0

    def prox(self, v, step):
        return v * self.weight


def test_counted_penalties_and_problems_behave_as_the_originals():
    problem, start = three_factors([palmrun.L1(0.5), Adjustable(), palmrun.Zero()])

    def method(view, start):
        fixed, adjustable, _ = view.penalties
        assert isinstance(view, type(problem))
        assert (type(fixed), fixed, fixed.weight) == (palmrun.L1, palmrun.L1(0.5), 0.5)
        assert dataclasses.replace(fixed, weight=2.0).prox(np.array([3.0]), 1) == 1
        assert isinstance(adjustable, Adjustable)
        adjustable.weight = 4.0
        assert adjustable.prox(1.0, 1) == problem.penalties[1].weight == 4
        assert pickle.loads(pickle.dumps(adjustable)).weight == copy.copy(adjustable).weight == 4
        assert pickle.loads(pickle.dumps(fixed)).prox(np.array([3.0]), 2) == 2
        return palmrun.as_iteration(view, [start])

    assert solve(palmrun.metered(method, problem, start)).iterations == 0


@dataclasses.dataclass
class AdjustableLasso:
    """½‖x − 3‖² + λ‖x‖₁, whose λ a method may change."""

    penalties: list

    def __len__(self):
        return 1

    def set_weight(self, weight):
        self.penalties = [palmrun.L1(weight)]

    def partial(self, index, blocks):
        return palmrun.Partial(lambda x: np.sum((x - 3) ** 2) / 2, lambda x: x - 3, 1.0)


def replace_penalty(problem):
    problem.penalties[0] = palmrun.L1(0.5)


def replace_penalty_in_deep_copy(problem):
    duplicate = copy.deepcopy(problem)
    replace_penalty(duplicate)
    return duplicate


def set_weight_in_copy(problem):
    duplicate = copy.copy(problem)
    duplicate.set_weight(0.5)
    return duplicate


@pytest.mark.parametrize(
    "change",
    [
        lambda problem: problem.set_weight(0.5),
        lambda problem: setattr(problem, "penalties", [palmrun.L1(0.5)]),
        lambda problem: vars(problem).update(penalties=[palmrun.L1(0.5)]),
        replace_penalty,
        lambda problem: dataclasses.replace(problem, penalties=[palmrun.L1(0.5)]),
        replace_penalty_in_deep_copy,
        set_weight_in_copy,
    ],
)
def test_a_method_may_change_or_copy_its_problem_and_is_still_counted(change):
    def method(problem, start):
        assert (len(problem), {AdjustableLasso: "found"}[type(problem)]) == (1, "found")
        problem.penalties[0].prox(start[0], 1)
        problem.penalties = problem.penalties
        return users_palm(change(problem) or problem, start, gamma=1)

    result = solve(palmrun.metered(method, AdjustableLasso([palmrun.L1(2.0)]), [[0.0]]), Stop(2, 0))
    assert result.blocks[0] == pytest.approx([2.5])
    assert last_counts(result) == {"partials": 2, "gradients": 2, "proxes": 3}


def test_a_compiled_prox_can_be_passed_to_a_users_kernel():
    halve = numba.njit(lambda v, step: v / 2)
    apply = numba.njit(lambda prox, v: prox(v, 1.0))
    penalty = types.SimpleNamespace(convex=True, value=lambda x: 0.0, prox=halve)

    def method(problem, start):
        return palmrun.as_iteration(problem, [start, [apply(problem.penalties[0].prox, start[0])]])

    problem = dataclasses.replace(BOWL, penalties=[penalty])
    assert solve(palmrun.metered(method, problem, [[4.0]])).blocks[0] == [2]


@pytest.mark.parametrize("module", [counting, external, points, stop])
def test_the_docstrings_examples(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)
