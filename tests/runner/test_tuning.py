"""Equal tuning, and the search spaces that it draws from."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

import palmrun
from palmrun import defaults
from palmrun.runner import cli, search_spaces
from palmrun.tasks.method import Method
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS, algorithms_of

SWEEP = (
    *("--config-dir", "mine", "-m", "problem=nmf", "dataset=synthetic", "dataset.rows=20"),
    *("dataset.columns=30", "problem.rank=3", "stop.max_iter=60", "seed=0,1000000", "tune.seeds=2"),
)
TUNED = *SWEEP, "report.cost=iterations", "tune.trials=4"
METHOD = """
import palmrun

def build(problem, start, caution, fails=False):
    if fails:
        raise RuntimeError("no good")
    return palmrun.palm(problem, start, gamma=caution)
"""


@pytest.fixture(autouse=True)
def user_method(workspace):
    for folder in ("algo", "search"):
        Path("mine", folder).mkdir(parents=True)
    Path("mine/timid.py").write_text(METHOD)
    Path("mine/algo/timid.yaml").write_text("build: timid:build\ncaution: 50.0\n")
    Path("mine/search/timid.yaml").write_text("caution: [8.0, 1.0, 20.0]\n")


def write_and_load_space(text, **default_values):
    Path("mine/search/a.yaml").write_text(text)
    return search_spaces.load_space(["a"], None, ["mine"], default_values)


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_method_with_parameters_has_a_space_of_valid_values(algo):
    for problem in (name for name in PROBLEMS if algo in algorithms_of(name)):
        default_values = Method.for_problem(problem, {"name": algo}).options.keywords()
        own = search_spaces.load_space([algo], algo, [], default_values)
        assert bool(own) == bool(default_values)
        for values in search_spaces.draw_trial_values(own, default_values, 12, 0) if own else ():
            assert (
                Method.for_problem(problem, {"name": algo} | values).options.keywords().items()
                >= values.items()
            )
    keys = {k for name in PROBLEMS for k in defaults.compose_config(name, algo)["algo"]}
    assert defaults.read(f"search/{algo}").keys() <= keys


@pytest.mark.parametrize(
    ("text", "default_value", "kind", "low", "high"),
    [
        ("{low: 1, high: 4}", 2, int, 1, 4),
        ("{low: 1, high: 4}", 2.0, float, 1, 4),
        ("{low: 1e-4, high: 1, log: true}", 0.1, float, 1e-4, 1),
        ("tag(log, interval(1, 100))", 2, float, 1, 100),
        ("int(interval(1, 4))", 2, int, 1, 4),
        ("range(1, 5)", 2, int, 1, 4),
        ("choice(1, 4)", 1, int, 1, 4),
    ],
)
def test_trials_are_seeded_distinct_and_cover_their_range(text, default_value, kind, low, high):
    def trials(count, seed=0):
        own = write_and_load_space(f"algo.x: {text}", x=default_value)
        return [
            each["x"]
            for each in search_spaces.draw_trial_values(own, {"x": default_value}, count, seed)
        ]

    default, *others = values = trials(40)
    assert (default, {*map(type, others)}, len({*values})) == (default_value, {kind}, len(values))
    assert low <= min(values) < 1.5 * low
    assert 0.7 * high < max(values) <= high
    assert trials(3) == values[:3]
    assert kind is int or trials(3, seed=1) != values[:3]


@pytest.mark.parametrize(
    "text",
    ["x: 3", "x: []", "x: {low: 2, high: 1}", "x: {low: 0, high: 1, log: true}", "[1]", "x: a("],
)
def test_a_bad_space_names_its_file(text):
    with pytest.raises(palmrun.InputError, match=r"a\.yaml"):
        write_and_load_space(text)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("tune.trials=2", "add -m"),
        ("-m tune.trails=2", "Did you mean 'tune.trials'"),
        ("-m tune.trials=2,3", "one value"),
        ("-m tune.trials=-1", "not valid"),
        ("-m tune.chosen=none.yaml", "not a file"),
        ("-m hydra/sweeper=optuna seed=0,1,2", "tune.trials"),
        ("-m hydra/sweeper=optuna data_seed=range(3)", "tune.trials"),
        ("-m report.style=nice", "report.style"),
    ],
)
def test_mistakes_are_refused_before_any_job(palmrun_cli, keys, message):
    call = palmrun_cli("problem=powell", *keys.split())
    assert (call.code, message in call.err) == (2, True), call.err
    assert not list(Path().glob("out/**/result.json"))


@pytest.mark.slow
def test_every_method_gets_equal_trials_on_other_seeds_and_runs_with_its_best(palmrun_cli):
    call = palmrun_cli(*TUNED, "algo=timid,ipalm,bcd")
    assert call.code == 0, call.err
    trials, runs = palmrun.load("out/tuning").runs, palmrun.load("out").runs
    assert trials.groupby("algo").size().to_dict() == {"timid": 8, "ipalm": 8}
    assert {*trials["seed"]} == {1000001, 1000002}
    assert {*trials["algo.caution"].dropna()} == {50, 8, 1, 20}
    assert trials.query("algo == 'ipalm'")["algo.inertia"].isna().sum() == 2  # its default
    chosen = yaml.safe_load(Path("out/tuned.yaml").read_text())
    assert (chosen["timid"], list(chosen)) == ({"caution": 1}, ["timid", "ipalm"])
    assert list(runs.query("algo == 'timid'")["algo.caution"]) == [1, 1]
    assert {*runs.query("algo == 'ipalm'")["algo.gamma"]} == {chosen["ipalm"]["gamma"]}
    assert {*pd.read_csv("out/tables/ranking.csv")["algo"]} == {"timid", "ipalm", "bcd"}
    row = pd.read_csv("out/tables/tuning.csv").iloc[0]
    assert (row["chosen"], row["best"] > row["default"]) == ("caution = 1.0", True)
    assert Path("out/figures/sensitivity.pdf").exists()
    assert re.search("Not tuned.*: bcd", call.out)

    again = palmrun_cli(*TUNED, "algo=timid,ipalm,bcd", "report.cost=gradients", "report.width=4")
    assert ("[0]" not in again.out, "[tuning/" not in again.out) == (True, True)
    assert Path("out/figures/gap_by_gradients.csv").exists()
    shutil.copy("out/tuned.yaml", "values.yaml")
    reused = palmrun_cli(*SWEEP, "algo=timid,ipalm,bcd", "tune.chosen=values.yaml")
    assert "6 of 6 jobs have finished" in reused.out
    more = palmrun_cli(*TUNED, "algo=timid,ipalm", "tune.trials=5")
    assert "16 of 18 tuning jobs have finished" in more.out


@pytest.mark.slow
def test_every_launcher_chooses_the_same_values(palmrun_cli):
    chosen = []
    for name in ("basic", "joblib", "submitit_local"):
        keys = "algo=timid,apg", "tune.trials=2", "tune.seeds=1", "seed=0", f"hydra/launcher={name}"
        assert palmrun_cli(*TUNED, *keys).code == 0
        chosen.append(yaml.safe_load(Path("out/tuned.yaml").read_text()))
        shutil.rmtree("out")
    assert chosen[0] == chosen[1] == chosen[2]
    assert chosen[0]["timid"]["caution"] < 50


@pytest.mark.slow
def test_failed_trials_lose_and_a_space_that_only_fails_is_an_error(palmrun_cli):
    Path("mine/search/timid.yaml").write_text("caution: [1.0]\nfails: [true, false]\n")
    assert palmrun_cli(*TUNED, "algo=timid").code == 0
    assert json.loads(Path("out/0/result.json").read_text())["config"]["algo"]["fails"] is False
    Path("mine/search/timid.yaml").write_text("catuion: [1.0]\n")
    call = palmrun_cli(*TUNED, "algo=timid")
    assert (call.code, "Did you mean 'algo.caution'" in call.err) == (2, True)


@pytest.mark.slow
def test_each_problem_is_tuned_separately_and_a_given_key_is_left_alone(palmrun_cli):
    keys = "problem=nmf,sparse_nmf", "algo=ipalm,apg", "algo.gamma=1.5", "tune.trials=2"
    assert palmrun_cli(*TUNED, *keys).code == 0
    chosen = yaml.safe_load(Path("out/tuned.yaml").read_text())
    assert {k: list(v) for k, v in chosen.items()} == {
        "ipalm on nmf": ["inertia"],
        "ipalm on sparse_nmf": ["inertia"],
    }
    assert list(pd.read_csv("out/tables/ranking.csv")["instances"]) == [4, 4]

    shutil.copy("out/tuned.yaml", "values.yaml")
    call = palmrun_cli(*SWEEP, "algo=ipalm,apg", "algo.gamma=1.5", "tune.chosen=values.yaml")
    assert yaml.safe_load(Path("out/tuned.yaml").read_text()) == {"ipalm": chosen["ipalm on nmf"]}
    assert "values.yaml has no values for it: apg" in call.out


@pytest.mark.slow
def test_a_swept_key_names_the_methods_and_the_tuned_ones_do_not(palmrun_cli):
    Path("mine/search/ipalm.yaml").write_text("inertia: [0.0, 0.3, 0.6, 0.9]\n")
    assert palmrun_cli(*TUNED, "algo=ipalm", "algo.gamma=1.1,9").code == 0
    Path("values.yaml").write_text(
        "ipalm gamma=1.1: {inertia: 0.1}\nipalm gamma=9: {inertia: 0.7}\n"
    )
    for _ in ("tuned", "chosen"):
        names = {*pd.read_csv("out/tables/ranking.csv")["algo"]}
        assert names == {"ipalm, gamma = 1.1", "ipalm, gamma = 9"}
        call = palmrun_cli(*SWEEP, "algo=ipalm", "algo.gamma=1.1,9", "tune.chosen=values.yaml")
        assert call.code == 0


@pytest.mark.slow
@pytest.mark.parametrize("key", ["report.cost=gradiants", "tune.metric=objectiv"])
def test_a_mistyped_criterion_chooses_nothing_and_can_be_corrected(palmrun_cli, key):
    call = palmrun_cli(*SWEEP, "algo=timid,hals", "tune.trials=2", key)
    assert (call.code, "No trial recorded" in call.err) == (2, True)
    assert not Path("out/tuned.yaml").exists()
    call = palmrun_cli(*SWEEP, "algo=timid,hals", "tune.trials=2", "report.cost=gradients")
    assert (call.code, "[tuning/" in call.out) == (0, False)
    assert "hals could not be tuned by gradients, and was tuned by solver time" in call.out


@pytest.mark.slow
def test_merging_warns_of_unequal_tuning(palmrun_cli, capsys):
    assert palmrun_cli(*TUNED, "algo=timid").code == 0
    Path("out").rename("tuned")
    assert palmrun_cli(*SWEEP, "algo=apg").code == 0
    assert cli.run(["report", "tuned", "out", "--output", "both"]) == 0
    assert "tuned had 4 trials for each method; out had no tuning" in capsys.readouterr().out
