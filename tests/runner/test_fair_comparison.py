"""A user's method and a built-in one get the same iterates, counts, clock and cores."""

import json
import os
import subprocess
import sys
import threading
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import palmrun
from palmrun import Stop
from palmrun.core import clock, interrupts, methods
from palmrun.core.meter import COUNTS, is_charging
from palmrun.problems.dictionary import model as dictionary_model
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.factorisation import divergence, fused, kernels
from palmrun.problems.factorisation.model import Factorisation
from palmrun.runner.job import run_job
from palmrun.runner.spec import JobSpec
from palmrun.tasks.registry import PROBLEMS, algorithms_of
from palmrun.warning_codes import Code, codes_of

MINE = "--config-dir", "mine"
SMALL = {
    "denoise": "dataset.path=noisy.png problem.samples=500 problem.grouping=false problem.patch=4",
    "rstls": "dataset.path=clean.png dataset.degrade=true problem.refine=true",
    "nmf": "problem.rank=4 dataset=synthetic dataset.rows=40 dataset.columns=50",
    "sparse_nmf": "problem.rank=4",
    "ntf": "problem.rank=3",
    "dictionary": "dataset.columns=200 problem.init=random",
    "completion": "problem.lam=1 dataset.rows=40",
    "classify": "dataset.columns=200",
}
WITHOUT_BOUNDS = ("correlation", "sensing", "onmf")
NO_PARTIAL = ("l1", "sklearn")
RNG = np.random.default_rng(0)
MATRIX = RNG.random((30, 4)) @ RNG.random((4, 20))
INCOMPLETE = np.where(RNG.random(MATRIX.shape) < 0.3, np.nan, MATRIX)


@pytest.fixture(autouse=True)
def user_method(workspace, monkeypatch):
    Path("mine/algo").mkdir(parents=True)
    Path("mine/algo/users.yaml").write_text("build: plain:users_palm\n")
    monkeypatch.setattr(sys, "path", list(sys.path))


def run_and_read_trace(palmrun_cli, problem, *keys):
    small = SMALL.get(problem, "").split()
    call = palmrun_cli(*MINE, f"problem={problem}", "stop.max_iter=4", "stop.tol=0", *small, *keys)
    assert call.code == 0, call.err
    trace = pd.read_csv("out/trace.csv")
    assert call.record["solver_seconds"] == pytest.approx(trace["seconds"].iloc[-1])
    return trace


@pytest.mark.slow
@pytest.mark.parametrize("problem", [name for name in PROBLEMS if name not in WITHOUT_BOUNDS])
def test_a_users_palm_and_ours_have_equal_counts_and_iterates(palmrun_cli, problem):
    ours = run_and_read_trace(palmrun_cli, problem, "algo=palm", "fused=false", "algo.gamma=1.1")
    users = run_and_read_trace(palmrun_cli, problem, "algo=users")
    pd.testing.assert_frame_equal(ours[list(COUNTS)], users[list(COUNTS)])
    blocks = 3 if problem in ("ntf", "rpca", "powell") else 2
    assert list(ours.iloc[-1][list(COUNTS)]) == [4 * blocks, 4 * blocks, 0, 4 * blocks, 0]
    assert list(ours["objective"]) == pytest.approx(list(users["objective"]), rel=1e-5)


def run_without_hydra(problem, algo, dataset):
    """Run a job with `fused=false` and return its trace. Hydra would take longer than the job."""
    overrides = [key for key in SMALL.get(problem, "").split() if key.startswith("problem.")]
    overrides += [f"problem.name={problem}", f"algo.name={algo}"]
    overrides += ["stop.max_iter=4", "stop.tol=0", "fused=false", "figures=false"]
    if algo == "hybrid":
        overrides.append("algo.updates=[linear]")
    config = OmegaConf.to_container(OmegaConf.from_dotlist(overrides)) | {"dataset": dataset}
    Path(algo).mkdir()
    record = run_job(JobSpec(config, [], []), Path(algo))
    assert record["status"] in ("converged", "max_iter"), record["error"]
    trace = pd.read_csv(f"{algo}/trace.csv")
    assert record["solver_seconds"] == pytest.approx(trace["seconds"].iloc[-1])
    return trace


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_without_kernels_every_algorithm_is_counted_or_refused(palmrun_cli, problem):
    small = SMALL.get(problem, "").split()
    record = palmrun_cli(f"problem={problem}", "stop.max_iter=0", *small).record
    for algo in algorithms_of(problem):
        if algo in algorithms_of(problem, fused=False):
            trace = run_without_hydra(problem, algo, record["config"]["dataset"])
            assert trace["partials"].iloc[-1] > 0 or algo in NO_PARTIAL
        else:
            keys = [f"problem={problem}", f"algo={algo}", "fused=false"]
            if algo == "hybrid":
                keys.append("algo.updates=[linear]")
            call = palmrun_cli(*keys)
            assert (call.code, "needs fused=true" in call.err) == (2, True)


@pytest.mark.parametrize(
    "keys", ["problem=nmf problem.loss=kl algo=mu", "problem=dictionary algo=hybrid"]
)
def test_a_pair_whose_keys_need_a_kernel_is_refused_too(palmrun_cli, keys):
    call = palmrun_cli(*keys.split(), "fused=false")
    assert (call.code, "fused=" in call.err) == (2, True)


@pytest.mark.parametrize(
    ("problem", "algo"),
    [("nmf", "palm"), ("ntf", "palm"), ("nmf", "pam"), ("rstls", "nam_ag"), ("rstls", "spa")],
)
def test_a_kernel_has_the_iterates_of_its_plain_form_and_its_counts_or_none(
    palmrun_cli, problem, algo
):
    kernel, plain = (
        run_and_read_trace(palmrun_cli, problem, f"algo={algo}", f"fused={k}") for k in (1, 0)
    )
    assert list(kernel["objective"]) == pytest.approx(list(plain["objective"]), rel=1e-6)
    if algo == "palm":
        pd.testing.assert_frame_equal(kernel[list(COUNTS)], plain[list(COUNTS)])
    elif problem == "rstls":
        assert not {*COUNTS} & {*kernel}


def test_a_warm_up_that_only_the_kernel_has_gives_an_ignored_key_warning():
    result = palmrun.learn_dictionary(MATRIX, "palm", warmup=2, fused=False, stop=Stop(2))
    assert "warmup" not in result.run.trace
    assert Code.IGNORED_KEY in codes_of(result.run.warnings)


@pytest.fixture
def make_slow(monkeypatch):
    """Stop time, and return a function that makes each call of another take one second."""
    time = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(perf_counter=lambda: time.now))
    monkeypatch.setattr(clock, "_lost", 0.0)

    def slow(owner, name):
        function = getattr(owner, name)

        def call(*arguments, **keys):
            time.now += 1
            return function(*arguments, **keys)

        monkeypatch.setattr(owner, name, call)

    slow.time = time
    return slow


@pytest.mark.parametrize(
    ("algo", "loss", "is_charged"),
    [
        *((algo, "frobenius", False) for algo in ("palm", "pam", "bcd", "bpp", "adm", "als", "mu")),
        *((algo, "frobenius", True) for algo in ("hals", "apg", "ipalm")),
        ("mu", "kl", False),
        ("hals", "kl", True),
    ],
)
def test_a_factorisation_is_timed_for_its_objective_only_if_it_uses_it(
    make_slow, algo, loss, is_charged
):
    make_slow(Factorisation, "coupling")
    make_slow(divergence, "total_loss")
    make_slow(methods, "squared_norm")
    make_slow(fused, "stationarity")
    if algo == "palm":
        make_slow(kernels, "measure")
    run = palmrun.factorise(MATRIX, algo=algo, rank=3, loss=loss, stop=Stop(6)).run
    assert make_slow.time.now > 6
    assert (run.seconds > 0) == is_charged


@pytest.mark.parametrize("algo", ["palm", "pam", "alg2", "alg3", "apg", "ksvd"])
def test_dictionary_learning_is_timed_for_neither_its_first_codes_nor_its_trace(make_slow, algo):
    make_slow(Omp, "__call__")
    make_slow(dictionary_model, "code_distance")
    make_slow(dictionary_model.DictionaryModel, "point")
    solution = palmrun.learn_dictionary(MATRIX, algo, init="random", stop=Stop(3, 0))
    assert list(solution.run.trace["seconds"]) == ([0, 0, 1, 2] if algo == "ksvd" else [0] * 4)
    assert solution.seconds >= solution.run.seconds + 1


def make_method(in_place, sweeps, inner, is_jacobi):
    def method(problem, start):
        def points(x):
            while True:
                yield x
                for _ in range(sweeps):
                    early = [problem.partial(i, x) for i in range(len(x))] if is_jacobi else None
                    for i, penalty in enumerate(problem.penalties):
                        H = early[i] if early else problem.partial(i, list(x))
                        step = 0.3 / H.lipschitz(x[i])
                        for _ in range(inner):
                            new = penalty.prox(x[i] - step * H.gradient(x[i]), step)
                            if in_place:
                                x[i][...] = new
                            else:
                                x[i] = new

        return palmrun.as_iteration(problem, points(list(start)))

    return method


RUNS = {
    "ntf": lambda **k: palmrun.factorise(MATRIX.reshape(5, 6, 20), "ntf", rank=3, **k),
    "ntf of order 4": lambda **k: palmrun.factorise(MATRIX.reshape(5, 6, 4, 5), "ntf", rank=3, **k),
    "missing entries": lambda **k: palmrun.factorise(INCOMPLETE, rank=3, **k),
    "kl": lambda **k: palmrun.factorise(MATRIX, rank=3, loss="kl", **k),
    "completion": lambda **k: palmrun.complete(INCOMPLETE, rank=3, lam=0.1, **k),
    "dictionary": lambda **k: palmrun.learn_dictionary(MATRIX, init="random", **k),
    "bss": lambda **k: palmrun.separate(MATRIX[:3], **k),
    "correlation": lambda **k: palmrun.nearest_correlation(np.corrcoef(MATRIX), **k),
    "powell": palmrun.powell,
}


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("style", [(5, 1, False), (1, 5, False), (2, 2, True)])
def test_updates_in_place_give_the_iterates_of_rebinding(name, style):
    rebound, in_place = (
        RUNS[name](algo=make_method(flag, *style), stop=Stop(4, 0)).run for flag in (False, True)
    )
    assert in_place.trace["objective"] == pytest.approx(rebound.trace["objective"], rel=1e-9)
    assert rebound.trace["objective"][-1] != rebound.trace["objective"][0]


def admm(problem, start):
    """A linearised ADMM, which yields its unconstrained copy."""

    def points(x):
        z, u = [each.copy() for each in x], [np.zeros_like(each) for each in x]
        while True:
            yield x
            for i, penalty in enumerate(problem.penalties):
                H = problem.partial(i, z)
                L = H.lipschitz(x[i])
                x[i] = (L * x[i] - H.gradient(x[i]) + L * (z[i] - u[i])) / (2 * L)
                z[i] = penalty.prox(x[i] + u[i], 1 / L)
                u[i] += x[i] - z[i]

    return palmrun.as_iteration(problem, points(list(start)))


def test_admm_runs_and_its_answer_is_feasible():
    sparse = MATRIX * (np.random.default_rng(1).random(MATRIX.shape) < 0.5)
    result = palmrun.factorise(sparse, algo=admm, rank=4, stop=Stop(400))
    gaps = result.run.trace["infeasibility"]
    assert result.run.iterations == 400
    assert 0 < gaps[-1] < 0.1 * gaps.max()
    X, Y = result.factors.values()
    assert min(X.min(), Y.min()) == 0
    assert result.run.objective == pytest.approx(np.sum((X @ Y - sparse) ** 2) / 2)


def test_a_method_that_skips_its_start_gets_a_warning():
    def skip_start(problem, start):
        return palmrun.as_iteration(problem, [[x / 2 for x in start]])

    assert Code.DIFFERENT_START in codes_of(palmrun.powell(algo=skip_start).run.warnings)


@pytest.mark.parametrize(
    ("keys", "status", "words"),
    [
        ("algo=palm stop.target=1e9", "target", "Reached the target"),
        ("algo=palm stop.max_gradients=5", "max_gradients", "gradient evaluations after 3"),
        ("algo=brief", "ended", "does not pass the stop test"),
    ],
)
def test_target_max_gradients_and_ended_exit_with_0(palmrun_cli, keys, status, words):
    Path("mine/algo/brief.yaml").write_text("build: brief:build\n")
    Path("mine/brief.py").write_text(
        "import palmrun\ndef build(p, x): return palmrun.as_iteration(p, [x] * 5)"
    )
    call = palmrun_cli(*MINE, "problem=nmf", *keys.split())
    assert (call.code, call.record["status"], words in call.out) == (0, status, True)


def test_a_batched_kernel_meets_a_target_at_once_and_records_every_residual(palmrun_cli):
    goal = run_and_read_trace(palmrun_cli, "rstls", "stop.max_iter=30")["objective"][7] * (1 + 1e-9)
    keys = "stop.max_iter=30", f"stop.target={goal}", "stop.record_stationarity=true"
    trace = run_and_read_trace(palmrun_cli, "rstls", *keys)
    assert (len(trace), trace["stationarity"].notna().all()) == (8, True)


@pytest.mark.parametrize(
    "keys",
    [
        "problem=nmf dataset=synthetic dataset.rows=20 dataset.columns=30",
        "problem=completion problem.lam=1 problem.init=random dataset.rows=30",
        "problem=denoise dataset.path=clean.png dataset.degrade=true problem.samples=300",
    ],
)
def test_data_seed_fixes_the_data_and_leaves_the_start_to_seed(palmrun_cli, keys):
    def start_and_data(*seeds):
        record = palmrun_cli(*keys.split(), "stop.max_iter=0", *seeds).record
        arrays, error = np.load("out/solution.npz"), record["metrics"].get("relative_error")
        if "noisy" in arrays:
            return record["objective"], arrays["noisy"].sum()
        if "filled" in arrays:  # the entries that are not the model's are the data's
            is_seen = ~np.isclose(arrays["filled"], arrays["X"] @ arrays["Y"], rtol=1e-12, atol=0)
            return record["objective"], arrays["filled"][is_seen].sum()
        return record["objective"], round(2 * record["objective"] / error**2, 4)

    first, other_start = start_and_data("seed=3"), start_and_data("seed=4", "data_seed=3")
    assert start_and_data("seed=3", "data_seed=3") == first
    assert (other_start[0] != first[0], other_start[1] == first[1]) == (True, True)
    assert start_and_data("seed=3", "data_seed=4")[1] != first[1]


THREADS = """
import json, palmrun, threadpoolctl

def build(problem, start):
    def count():
        return [each["num_threads"] for each in threadpoolctl.threadpool_info()
                if each["user_api"] == "blas"]

    def points():
        yield start
        problem.partial(0, start)
        with open("threads.json", "w") as file:
            json.dump(early + count(), file)

    early = count()
    return palmrun.as_iteration(problem, points())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "variables"),
    [
        *((name, {}) for name in ("nmf", "denoise", "rstls", "correlation", "bss")),
        ("nmf", {"NUMBA_NUM_THREADS": "1"}),
        ("nmf", {"OPENBLAS_NUM_THREADS": "1"}),
        ("nmf", {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "1"}),
    ],
)
def test_a_users_method_has_the_threads_that_the_record_gives(problem, variables):
    Path("mine/threads.py").write_text(THREADS)
    Path("mine/algo/threads.yaml").write_text("build: threads:build\n")
    keys = [f"problem={problem}", "algo=threads", "figures=false", "hydra.run.dir=out"]
    command = [sys.executable, "-m", "palmrun", *MINE, *keys, *SMALL.get(problem, "").split()]
    subprocess.run(command, env=os.environ | variables, check=True)
    recorded = json.loads(Path("out/result.json").read_text())["provenance"]["threads"]
    assert {*json.loads(Path("threads.json").read_text())} == {recorded}


@pytest.mark.slow
def test_tables_and_curves_use_the_same_time(palmrun_cli):
    palmrun_cli("-m", "problem=dictionary", "algo=palm,alg3", "stop.max_iter=3")
    curves = pd.read_csv("out/figures/objective_by_seconds.csv")
    last = list(curves.groupby("job")["seconds"].last())
    for file in ("summary.csv", "tables/medians.csv"):
        assert list(pd.read_csv(f"out/{file}")["solver_seconds"]) == pytest.approx(last)
    assert Path("out/tables/medians.md").read_text().count("seconds") == 1


@pytest.mark.parametrize(("seconds", "is_on_main"), [(0.5, True), (2.0, False)])
def test_a_generic_method_runs_on_the_main_thread_as_a_users_does_unless_it_is_slow(
    monkeypatch, seconds, is_on_main
):
    now, threads = [0.0], []
    monkeypatch.setattr(clock, "now", lambda: now[0])

    def gradient(x):
        if is_charging():
            now[0] += seconds
            threads.append(threading.current_thread())
        return x

    half_square = palmrun.Partial(lambda x: 0.5 * float(x @ x), gradient, curvature=1.0)
    problem = types.SimpleNamespace(penalties=[palmrun.Zero()], partial=lambda *_: half_square)
    with interrupts.handle_signals(may_detach=True):
        palmrun.solve(palmrun.palm(problem, [np.ones(2)]), Stop(3, tol=0))
    assert [each is threading.main_thread() for each in threads] == [True, is_on_main, is_on_main]
