"""What was released keeps working. Each fixture was made from its commit, and never changes."""

import dataclasses
import inspect
import json
import operator
import pickle
import warnings
from pathlib import Path

import pytest
from sklearn.exceptions import InconsistentVersionWarning

import palmrun
import palmrun.estimators
from palmrun import defaults
from palmrun.runner import cli
from palmrun.runner.usage import list_options
from palmrun.tasks.registry import algorithms_of

FILES = {"5aa1ad6": "released-interface.json", "67da081": "released-interface-67da081.json"}
PICKLES = Path(__file__).parent / "fixtures" / "pickles-67da081"
RELEASES = {
    commit: json.loads((Path(__file__).parent / "fixtures" / name).read_text())
    for commit, name in FILES.items()
}


def released_items(part):
    return [(commit, name) for commit, released in RELEASES.items() for name in released[part]]


@pytest.mark.parametrize("commit", RELEASES)
def test_names_and_choices(commit):
    assert {*RELEASES[commit]["names"]} <= {*palmrun.__all__}
    for group, names in RELEASES[commit]["groups"].items():
        assert {*names} <= {*list_options(group)}


@pytest.mark.parametrize(("commit", "name"), released_items("arguments"))
def test_arguments_keep_their_order_and_defaults_and_new_ones_are_optional(commit, name):
    now = [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(operator.attrgetter(name)(palmrun)).parameters.values()
    ]
    then = RELEASES[commit]["arguments"][name]
    if then and then[-1][1] == "VAR_KEYWORD":  # it stays last, after any new keywords
        assert now.pop() == then[-1]
        then = then[:-1]
    assert now[: len(then)] == then
    assert all(default is not None for *_, default in now[len(then) :])


@pytest.mark.parametrize(("commit", "pair"), released_items("pairs"))
def test_each_pair_runs_with_the_same_keys_and_defaults(commit, pair):
    released = RELEASES[commit]
    problem, algo = pair.split()
    first = next(each for each in released["pairs"] if each.split()[0] == problem)
    assert algo in algorithms_of(problem)
    assert (algo == algorithms_of(problem)[0]) == (pair == first)
    config = defaults.compose_config(problem, algo)
    expected = released["common"] | released["pairs"][pair]
    if problem == "denoise":
        expected["problem.samples"] = None  # still 40000 wherever the papers' method runs alone
    for key, value in expected.items():
        group, _, name = key.partition(".")
        assert (config[group][name] if name else config[group]) == value, key


@pytest.mark.parametrize(
    ("command", "code", "text"),
    [
        ("--version", 0, "palmrun "),
        ("--help", 0, "palmrun paper"),
        ("problem=powell algo=bcd --cfg job", 0, "max_iter: 12"),
        ("report nowhere", 2, "not a folder"),
        ("data --help", 0, "palmrun data"),
    ],
)
def test_commands(workspace, capsys, command, code, text):
    try:
        exit_code = cli.run(command.split())
    except SystemExit as stop:
        exit_code = stop.code
    assert exit_code == code
    assert text in "".join(capsys.readouterr())


def test_every_public_name_explains_its_parameters():
    for name in palmrun.__all__:
        public = getattr(palmrun, name)
        assert public.__doc__, name
        if name not in ("Status", "InputError", "Penalty", "Problem", "FiniteSum"):
            for parameter in inspect.signature(public).parameters:
                forms = (f"{parameter} :", f"{parameter},", f"**{parameter}")
                assert any(form in public.__doc__ for form in forms), (name, parameter)


def load_pickle(name):
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        return pickle.loads((PICKLES / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["NMF", "DictionaryLearning", "SparseCodeClassifier"])
def test_a_pickled_estimator_gives_the_same_output(name):
    saved = load_pickle("estimators")
    estimator, method, expected = saved[name]
    assert type(estimator) is getattr(palmrun.estimators, name)
    assert getattr(estimator, method)(saved["X"]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["Solution", "Factorised", "Denoised", "Restored"])
def test_a_pickled_result_has_every_field(name):
    result = load_pickle("results")[name]
    assert type(result) is getattr(palmrun, name)
    assert result.run.status in palmrun.Status
    for each in (result, result.run):
        assert all(hasattr(each, field.name) for field in dataclasses.fields(each))
