"""`experiment=suite`: its instances, its two budgets, and what a user's method may ask for."""

import hashlib
import json
import math
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import palmrun
from palmrun import InputError, Stop, defaults
from palmrun.runner.usage import list_paper_experiments
from palmrun.tasks.registry import ALGORITHMS, ENGINE, OPTIONAL_NEEDS

SUITE = defaults.read("experiment/suite")["experiment"]
VERSIONS = {1: "ab084e6b4b91"}


def parse(text):
    return dict(override.split("=") for override in text.split())


def families(grids):
    return {parse(grid)["problem"] for grid in grids}


def test_its_instances_and_budgets_change_only_with_its_version():
    fixed = [parse(SUITE["common"]) | {"algo": None}, *map(parse, SUITE["grids"])]
    digest = hashlib.sha256(json.dumps(fixed, sort_keys=True).encode()).hexdigest()[:12]
    assert digest == VERSIONS[SUITE["version"]]


def test_its_size_and_its_methods():
    counts = (math.prod(v.count(",") + 1 for v in parse(grid).values()) for grid in SUITE["grids"])
    assert (4 * sum(counts), len(families(SUITE["grids"]))) == (112, 10)
    assert families(SUITE["quick_grids"]) == families(SUITE["grids"])
    generic = {
        name for name, entry in ALGORITHMS.items() if entry.need in (*ENGINE, *OPTIONAL_NEEDS)
    }
    assert {*parse(SUITE["common"])["algo"].split(",")} == {*generic, "mue"}
    assert "suite" not in list_paper_experiments()


@pytest.mark.parametrize(("algo", "iterations"), [("palm", 10), ("ao_admm", 1)])
def test_the_time_limit_waits_for_the_gradients_of_a_method_that_uses_them(algo, iterations):
    stop = Stop(100, 0, max_seconds=0, min_gradients=20)
    run = palmrun.factorise(np.eye(5) + 1, algo=algo, rank=2, stop=stop, fused=False).run
    assert run.status == "max_seconds"
    assert run.iterations == iterations


def test_a_gradient_budget_needs_a_time_limit():
    with pytest.raises(InputError, match="max_seconds"):
        Stop(min_gradients=5)


@pytest.mark.parametrize(
    ("needs", "keys", "text"),
    [
        ("batches", "problem=nmf", None),
        ("quadratic", "problem=rpca", None),
        ("bregman", "problem=onmf", None),
        ("batches", "problem=powell", "mini-batch gradients"),
        ("batches", "problem=nmf problem.loss=kl", "mini-batch gradients"),
        ("quadratic", "problem=completion", "Gram matrix"),
        ("quadratic", "problem=dictionary problem.mu=1 problem.init=random", "Gram matrix"),
        ("bregman", "problem=nmf", "Bregman kernel"),
        ("hessian", "problem=nmf", "choose from gradient, exact, batches"),
    ],
)
def test_a_users_method_declares_its_needs(palmrun_cli, monkeypatch, needs, keys, text):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine/algo").mkdir(parents=True)
    Path("mine/algo/own.yaml").write_text(f"build: plain:users_palm\nneeds: {needs}\n")
    call = palmrun_cli("--config-dir", "mine", "algo=own", "stop.max_iter=1", *keys.split())
    assert call.code == (2 if text else 0)
    assert (text or "") in call.err


@pytest.mark.parametrize(
    "keys", ["problem=completion problem.lam=1", "problem=nmf dataset=synthetic"]
)
def test_the_condition_of_generated_data(palmrun_cli, keys):
    spreads = []
    for condition in (1, 100):
        sizes = "dataset.rows=60 dataset.columns=50 problem.rank=5 stop.max_iter=30"
        palmrun_cli(*keys.split(), *sizes.split(), f"dataset.condition={condition}")
        with np.load("out/solution.npz") as arrays:
            values = np.linalg.svdvals(arrays["X"] @ arrays["Y"])
        spreads.append(values[1] / values[4])
        shutil.rmtree("out")
    assert spreads[1] > 1.2 * spreads[0]
    assert "does not apply" in palmrun_cli("problem=bss", "dataset.condition=2").err


@pytest.mark.slow
def test_the_quick_form_ranks_every_family_and_takes_a_users_method(palmrun_cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine/algo").mkdir(parents=True)
    Path("mine/algo/own.yaml").write_text("build: plain:users_palm\n")
    shutil.copy(Path(__file__).parents[1] / "plain.py", "mine")
    command = "--config-dir", "mine", "experiment=suite", "experiment.quick=true"
    assert palmrun_cli(*command).code == 0
    call = palmrun_cli(*command, "experiment.add=[own]")
    assert call.code == 0
    skipped = (pd.read_csv("out/summary.csv")["status"] == "skipped").sum()
    assert f"{150 - skipped} of 160 jobs have finished already" in call.out
    assert {*pd.read_csv("out/summary.csv")["problem"]} == families(SUITE["grids"])
    ranking = pd.read_csv("out/tables/ranking.csv", index_col="algo")
    assert not ranking["failed"].any()
    assert list(ranking["instances"][["own", "palm", "mue"]]) == [10, 10, 2]
    by_problem = pd.read_csv("out/tables/ranking_by_problem.csv")
    assert {*by_problem["problem"]} == families(SUITE["grids"])
    by_gradients = pd.read_csv("out/tables/ranking_gradients.csv", index_col="algo")
    assert {*ranking.index} - {*by_gradients.index} == {"pam", "bcd", "ao_admm"}
    assert Path("out/figures/overall_profile.pdf").is_file()


@pytest.mark.slow
def test_the_quick_form_can_be_tuned(palmrun_cli):
    keys = "experiment.quick=true algo=ibpg,ao_admm,spring,hybrid tune.trials=2 tune.seeds=1"
    call = palmrun_cli("experiment=suite", *keys.split())
    assert call.code == 0, call.err
    chosen = Path("out/tuned.yaml").read_text()
    assert "ibpg on onmf" in chosen
    assert "ao_admm on rpca" in chosen
    assert "ao_admm on onmf" not in chosen
