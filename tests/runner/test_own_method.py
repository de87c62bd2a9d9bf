"""The tutorial of docs/own-method.md, taken from the page, and what else a user's method may do."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import palmrun
from palmrun.runner.usage import list_options
from palmrun.tasks.registry import PROBLEMS

PAGE = (Path(__file__).parents[2] / "docs/own-method.md").read_text("utf-8")
MINE = "--config-dir", "mine"
SMALL = {
    "denoise": "dataset.path=noisy.png problem.samples=500 problem.grouping=false",
    "rstls": "dataset.path=clean.png dataset.degrade=true problem.refine=true",
    "dictionary": "dataset.columns=200 problem.init=random",
    "completion": "problem.lam=1",
    "sensing": "dataset.rows=30 dataset.columns=60 problem.sparsity=5",
    "classify": "dataset.columns=200",
}


def code_blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def write_method(body, arguments="", keys=""):
    Path("mine/other.py").write_text(
        f"import palmrun\ndef build(problem, start{arguments}):\n    {body}\n"
    )
    Path("mine/algo/other.yaml").write_text(f"build: other:build\n{keys}\n")


@pytest.fixture(autouse=True)
def tutorial_method(workspace, monkeypatch):
    Path("mine/algo").mkdir(parents=True)
    Path("mine/bold.py").write_text(code_blocks("python")[0])
    Path("mine/algo/bold.yaml").write_text(code_blocks("yaml")[0])
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("bold", "other", "helper"):
        sys.modules.pop(name, None)


def test_the_method_is_under_twenty_lines():
    assert len(code_blocks("python")[0].splitlines()) < 20


@pytest.mark.slow
def test_a_users_method_joins_table_2_and_changes_no_verdict(palmrun_cli):
    command = [*shlex.split(code_blocks("sh")[1])[1:], "experiment.quick=true", "stop.max_iter=4"]
    palmrun_cli(*(each for each in command if "experiment.add" not in each))
    verdicts, before = Path("out/verdicts.csv").read_text(), pd.read_csv("out/tables/table2.csv")
    call = palmrun_cli(*command)
    table = pd.read_csv("out/tables/table2.csv")
    assert call.code == 0, call.out
    assert "16 of 18 jobs have finished already" in call.out
    pd.testing.assert_frame_equal(table[:-1], before)
    assert table["algo"].iloc[-1] == "bold"
    assert table["sigma 25"].iloc[-1] > before["sigma 25"].min() - 0.3
    assert Path("out/verdicts.csv").read_text() == verdicts


@pytest.mark.slow
def test_a_users_method_joins_the_suite(palmrun_cli):
    assert palmrun_cli(*shlex.split(code_blocks("sh")[0])[1:], "algo=palm").code == 0
    assert {*pd.read_csv("out/tables/ranking.csv")["algo"]} == {"palm", "bold"}


@pytest.mark.slow
def test_the_other_commands_run(palmrun_cli):
    for line in code_blocks("sh")[2].splitlines():
        assert palmrun_cli(*shlex.split(line)[1:], "stop.max_iter=5").code == 0
    summary = pd.read_csv("out/summary.csv")
    assert list(summary.groupby("algo", sort=False)["objective"].nunique()) == [1, 2]


@pytest.mark.parametrize(
    ("problem", "algo"),
    [*((name, "bold") for name in PROBLEMS), ("denoise", "ipalm"), ("rstls", "apg")],
)
def test_a_users_method_descends(palmrun_cli, problem, algo):
    keys = SMALL.get(problem, "").split()
    call = palmrun_cli(*MINE, f"problem={problem}", f"algo={algo}", "stop.max_iter=6", *keys)
    assert call.code == 0, call.err
    objective = pd.read_csv("out/trace.csv")["objective"]
    assert objective.iloc[-1] < objective[0]
    assert (np.diff(objective) <= 1e-6 * abs(objective[0])).all()
    assert call.record["convergence"]["monotone"]


@pytest.mark.slow
@pytest.mark.parametrize("name", list_options("experiment"))
def test_a_users_method_joins_every_experiment(palmrun_cli, written_reports, name):
    brief = ["stop.max_iter=12"] * (name != "bcd_powell")
    call = palmrun_cli(
        *MINE, f"experiment={name}", "experiment.quick=true", "experiment.add=[bold]", *brief
    )
    [content] = written_reports
    assert call.code == 0, call.out
    assert content.faults == content.errors == []
    own = [
        file
        for file in Path("out").glob("[tf]*/*.csv")
        if not file.stem.startswith(("medians", "objective_by"))
    ]
    assert name == "bcd_powell" or any("bold" in file.read_text("utf-8") for file in own)
    assert "bold" not in Path("out/verdicts.csv").read_text("utf-8")


@pytest.mark.slow
def test_a_users_keys_label_its_rows_and_leave_the_papers_jobs_alone(palmrun_cli):
    call = palmrun_cli(
        *MINE,
        "experiment=pam_projections",
        "experiment.add=bold",
        "algo.reach=1,2",
        "stop.max_iter=9",
    )
    names = {*pd.read_csv("out/figures/gap.csv")["algo"]}
    assert names == {"pam", "bcd", "palm", "bold, reach = 1", "bold, reach = 2"}
    assert "18 jobs" in call.out


@pytest.mark.slow
def test_editing_a_method_or_its_helper_reruns_only_its_jobs(palmrun_cli):
    def rerun():
        out = palmrun_cli(*MINE, "-m", "problem=powell", "algo=palm,other", "stop.max_iter=1").out
        return re.findall(r"^\[\d\].*algo=(\w+)", out, re.MULTILINE), pd.read_csv(
            "out/summary.csv"
        )["objective"][1]

    write_method("import helper; return palmrun.palm(problem, start, gamma=helper.GAMMA)")
    Path("mine/helper.py").write_text("GAMMA = 2")
    names, first = rerun()
    assert names == ["palm", "other"]
    Path("mine/helper.py").write_text("GAMMA = 3")
    names, second = rerun()
    assert (names, second > first) == (["other"], True)
    write_method("return palmrun.palm(problem, start)")
    assert rerun()[0] == ["other"]


@pytest.mark.parametrize(
    ("name", "generator"),
    [("seed", "__import__('numpy').random.default_rng(seed)"), ("rng", "rng")],
)
def test_a_users_method_gets_a_seed_if_it_asks(palmrun_cli, name, generator):
    write_method(
        f"return palmrun.palm(problem, start, gamma=2 + {generator}.random())", f", {name}"
    )
    run = *MINE, "problem=powell", "algo=other", "stop.max_iter=1"
    first, again, other = (palmrun_cli(*run, f"seed={k}").record["objective"] for k in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "body",
    [
        "return problem.partial(0, start).gradient(start[0]) / None",
        "return palmrun.as_iteration(problem, (start[9] for _ in 'a'))",
        "return problem.partial(0, start).gradient(start[0].T)",
        "import no_such_module",
        "return (",
    ],
)
def test_an_error_points_to_its_line(palmrun_cli, body):
    write_method(body)
    call = palmrun_cli(*MINE, "problem=nmf", "algo=other")
    assert call.code == 1
    assert "other.py, line 3" in call.err


@pytest.mark.parametrize(
    ("body", "keys", "message"),
    [
        ("return start", "", "must return a palmrun.Iteration"),
        ("return palmrun.Iteration(iter([start]))", "", "must yield a palmrun.State"),
        ("return palmrun.palm(problem, start, gamma=0)", "", "other.py, line 3"),
        ("pass", "raech: 2", "Did you mean 'algo.reach'"),
        ("pass", "name: palm", "built-in"),
        ("pass", "needs: luck", "gradient, exact, batches"),
        ("pass", "needs: exact", "it needs an exact step on each block"),
    ],
)
def test_a_bad_method_is_refused(palmrun_cli, body, keys, message):
    write_method(body, ", reach=1", keys)
    call = palmrun_cli(*MINE, "problem=sparse_nmf", "algo=other")
    assert (call.code, message in call.err) == (2, True), call.err


@pytest.mark.parametrize("problem", ["nmf", "ntf", "bss", "completion"])
def test_a_method_that_needs_exact_steps_is_block_descent(palmrun_cli, problem):
    write_method("return palmrun.bcd(problem, start)", keys="needs: exact")
    own, built_in = (
        palmrun_cli(*MINE, f"problem={problem}", f"algo={algo}", "stop.max_iter=2").record[
            "objective"
        ]
        for algo in ("other", "bcd")
    )
    assert own == pytest.approx(built_in)


@pytest.mark.parametrize("problem", ["nmf", "denoise"])
def test_a_users_method_may_end_early_and_change_the_precision(problem):
    def once(problem, start):
        return palmrun.as_iteration(problem, [start, [x.astype(float) for x in start]])

    values = np.random.default_rng(0).random((30, 30), np.float32)
    result = (
        palmrun.factorise(values, algo=once) if problem == "nmf" else palmrun.denoise(values, once)
    )
    assert (result.run.status, result.run.iterations) == ("ended", 1)


def test_a_users_method_may_change_its_start_in_place():
    def scribble(problem, start):
        start[0][...] = start[0][::-1].copy()
        return palmrun.palm(problem, start)

    C = np.corrcoef(np.random.default_rng(0).random((6, 9)))
    own, usual = (palmrun.nearest_correlation(C, algo).metrics for algo in (scribble, "palm"))
    assert own["distance_pca"] == usual["distance_pca"]


def test_each_trial_draws_different_random_numbers():
    draws = []

    def drawing(problem, start, rng):
        draws.append(rng.random())
        return palmrun.palm(problem, start)

    samples = np.random.default_rng(0).random((20, 6))
    palmrun.classify(samples, np.arange(20) % 2, drawing, trials=3, stop=palmrun.Stop(1))
    assert len({*draws}) == 3
