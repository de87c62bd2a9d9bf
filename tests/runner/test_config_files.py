"""Users' YAML files: errors are located, and a user's config overrides a newer built-in."""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest

from palmrun.runner.usage import list_options
from palmrun.tasks.registry import OVERRIDABLE_CONFIGS

PROBLEM = "# @package _global_\ndefaults: [/algo: palm, /dataset: generated, _self_]\nproblem:\n"


def write_config(name, text):
    file = Path("mine", f"{name}.yaml")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("algo/bad", "name: palm\n\tgamma: 2\n", "line 2, column 1: replace this tab"),
        ("algo/bad", "name: palm\ngamma:\u00a02\n", "line 2, column 7: replace this no-break"),
        ("algo/bad", "name:\u00a0palm\n", "line 1, column 6: replace this no-break"),
        ("algo/bad", "name: palm\ngamma: 2\u00a0\n", "line 2, column 9: replace this no-break"),
        ("algo/bad", "name: palm\ngamma: 2\u202f# why\n", "line 2, column 9: replace this narrow"),
        ("algo/bad", "defaults:\n  -\u00a0palm\n", "line 2, column 4: replace this no-break"),
        ("problem/bad", PROBLEM + "\u00a0\u00a0name: powell\n", "line 4, column 1: replace this"),
        ("algo/bad", "name: palm\ngamma: [2\n", "line 3, column 1: this is not valid YAML"),
        ("algo/bad", "name: palm\nname: apg\n", "line 2, column 1: this is not valid YAML"),
        ("algo/bad", "name: palm\n\x07", "line 2, column 1: the character U+0007"),
        ("algo/bad", "name: palm\n".encode("utf-16"), "is not UTF-8"),
    ],
)
@pytest.mark.parametrize("is_sweep", [False, True])
def test_an_error_names_the_file_and_the_position(palmrun_cli, name, text, message, is_sweep):
    write_config(name, text)
    choice = name.replace("/", "=")
    keys = ["-m", choice.replace("=", "=palm," if "algo" in name else "=nmf,")] if is_sweep else []
    call = palmrun_cli("--config-dir", "mine", *(keys or [choice]))
    assert (call.code, len(call.err.splitlines())) == (2, 1), call.err
    assert f"{Path('mine', name)}.yaml" in call.err
    assert message in call.err


def test_unicode_spaces_are_allowed_in_comments_quotes_names_and_unused_files(palmrun_cli):
    write_config("algo/unused", "\tbroken")
    write_config("algo/good", "#\u00a0why:\u00a0\nbase: palm\nname: my\u00a0method # a:\u00a0b\n")
    write_config("algo/quoted", "base: palm\nname: '\u00a0mine'\n")
    for file, name in ("good", "my\u00a0method"), ("quoted", "\u00a0mine"):
        call = palmrun_cli("--config-dir", "mine", "problem=powell", f"algo={file}")
        assert call.record["algo"] == name


def test_later_names_lists_every_config_added_since_the_release():
    file = Path(__file__).parents[1] / "fixtures/released-interface-67da081.json"
    released = json.loads(file.read_text())["groups"]
    added = {
        f"{k}/{name}" for k, names in released.items() for name in list_options(k).keys() - {*names}
    }
    assert added == OVERRIDABLE_CONFIGS


@pytest.fixture
def user_sklearn(workspace, monkeypatch):
    Path("mine/algo").mkdir(parents=True)
    Path("mine/algo/sklearn.yaml").write_text(
        "name: sklearn\nbuild: plain:users_palm\ngamma: 3.0\n"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize("text", [None, "defaults: [palm, _self_]\nname: sklearn\ngamma: 3.0\n"])
def test_a_users_config_named_sklearn_wins(palmrun_cli, user_sklearn, text):
    if text:
        Path("mine/algo/sklearn.yaml").write_text(text)
    own = palmrun_cli(
        "--config-dir", "mine", "problem=powell", "algo=sklearn", "stop.max_iter=1"
    ).record
    same = palmrun_cli("problem=powell", "algo=palm", "algo.gamma=3", "stop.max_iter=1").record
    assert (own["algo"], own["objective"]) == ("sklearn", pytest.approx(same["objective"]))
    assert (
        "solver"
        in palmrun_cli("problem=nmf", "algo=sklearn", "stop.max_iter=1").record["config"]["algo"]
    )


@pytest.mark.slow
def test_a_users_sklearn_gets_neither_the_built_in_search_space_nor_its_citation(
    palmrun_cli, user_sklearn
):
    shutil.copy(Path(__file__).parents[1] / "plain.py", "mine")
    keys = (
        "problem=nmf",
        "algo=sklearn,mu",
        "stop.max_iter=3",
        "tune.trials=2",
        "hydra/launcher=joblib",
    )
    call = palmrun_cli("--config-dir", "mine", "-m", *keys)
    assert (call.code, "Not tuned" in call.out, Path("out/tuning").exists()) == (0, True, False)
    assert pd.read_csv("out/0/trace.csv")["proxes"].iloc[-1] == 6
    assert "Pedregosa" not in Path("out/report.html").read_text("utf-8")
