"""The worked example of docs/own-problem.md, taken from the page."""

import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

PAGE = (Path(__file__).parents[2] / "docs/own-problem.md").read_text("utf-8")
MINE = "--config-dir", "mine", "problem=robust"


def code_blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def tutorial_problem(workspace, monkeypatch):
    Path("mine/problem").mkdir(parents=True)
    Path("mine/robust.py").write_text(code_blocks("python")[0])
    Path("mine/problem/robust.yaml").write_text(code_blocks("yaml")[0])
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("robust", None)


def test_the_example_runs_from_python():
    sys.path.insert(0, str(Path("mine").resolve()))
    exec(code_blocks("python")[1], namespace := {})
    assert namespace["score"](*namespace["result"].blocks)["outliers"] == pytest.approx(
        0.05, abs=0.02
    )


@pytest.mark.slow
def test_the_example_runs_alone_and_in_a_sweep(palmrun_cli):
    run, sweep = (shlex.split(line)[1:] for line in code_blocks("sh")[0].splitlines())
    record = palmrun_cli(*run, "figures=true").record
    assert (record["problem"], record["warnings"]) == ("robust", [])
    assert np.load("out/solution.npz")["X"].shape == (40, 3)
    assert palmrun_cli(*sweep, "stop.max_iter=50").code == 0
    summary = pd.read_csv("out/summary.csv")
    assert summary["objective"].nunique() == 6
    assert {"problem.lam", "outliers"} < {*summary}


def test_hooks_add_a_trace_column_and_a_figure(palmrun_cli):
    Path("mine/hooked.py").write_text(code_blocks("python")[2])
    plain = palmrun_cli(*MINE, "stop.max_iter=20").record
    call = palmrun_cli(*MINE, "problem.build=hooked:build", "stop.max_iter=20", "figures=true")
    del sys.modules["hooked"]
    outliers = pd.read_csv("out/trace.csv")["outliers"]
    assert (outliers[0], outliers.notna().sum()) == (0, 21)
    assert outliers[20] == pytest.approx(plain["metrics"]["outliers"])
    assert call.record["metrics"] == plain["metrics"]
    assert ("Open figure.png" in call.out, Path("out/figure.png").exists()) == (True, True)


@pytest.mark.parametrize(
    ("hooks", "code", "message"),
    [
        ("{'tarce': score}", 2, "Did you mean 'trace'"),
        ("{'trace': 3}", 2, "must be a function"),
        ("{'trace': lambda *x: 3.0}", 2, "must give a dictionary"),
        ("{'trace': lambda X, Y, S: {'r': 1 / int(not S.any())}}", 1, "ZeroDivisionError"),
        ("{'figure': lambda *x: None}", 0, "must return a Matplotlib Figure"),
    ],
)
def test_a_bad_hook_is_reported(palmrun_cli, hooks, code, message):
    text = code_blocks("python")[2].replace('{"trace": score, "figure": draw}', hooks)
    Path("mine/hooked.py").write_text(text)
    call = palmrun_cli(*MINE, "problem.build=hooked:build", "stop.max_iter=3", "figures=true")
    del sys.modules["hooked"]
    assert (call.code, message in call.out + call.err) == (code, True)


def test_the_start_can_vary_on_fixed_data(palmrun_cli):
    text = code_blocks("python")[0].replace("rank=2,", "start_rng, rank=2,")
    Path("mine/robust.py").write_text(text.replace("X, Y = rng.", "X, Y = start_rng."))
    starts = []
    for seed in (1, 2):
        palmrun_cli(*MINE, "data_seed=5", f"seed={seed}", "stop.max_iter=0")
        starts.append(dict(np.load("out/solution.npz")))
    assert (starts[0]["X"] != starts[1]["X"]).all()
    assert (starts[0]["Y"] == starts[1]["Y"]).all()  # it is still drawn with the data


def test_the_example_reads_a_file_and_continues_from_a_saved_start(palmrun_cli):
    np.savetxt("a.csv", np.arange(20.0).reshape(4, 5), delimiter=",")
    first = palmrun_cli(*MINE, "dataset.path=a.csv", "stop.max_iter=5").record
    Path("out/solution.npz").rename("start.npz")
    palmrun_cli(
        *MINE, "dataset.path=a.csv", "problem.init=start.npz", "algo=nam_ag", "stop.max_iter=2"
    )
    assert pd.read_csv("out/trace.csv")["objective"][0] == pytest.approx(first["objective"])


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("problem.rnak=3", "Did you mean 'problem.rank'"),
        ("problem.build=robust:biuld", "Did you mean 'build'"),
        ("problem.build=missing:build", "No module named 'missing'"),
        ("problem.build=robust.build", "module:function"),
        ("algo=pam", "block 0: it has no exact solve"),
        ("algo=hals", "Choose from: palm"),
    ],
)
def test_a_bad_problem_config_is_refused(palmrun_cli, argument, message):
    call = palmrun_cli(*MINE, argument)
    assert call.code == 2
    assert message in call.err


def test_a_config_without_its_package_line_is_explained(palmrun_cli):
    Path("mine/problem/robust.yaml").write_text(code_blocks("yaml")[0].partition("\n")[2])
    assert "@package" in palmrun_cli(*MINE).err
