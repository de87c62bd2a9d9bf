"""Planning and running a sweep."""

from pathlib import Path

import pandas as pd
import pytest

from palmrun import InputError
from palmrun.runner import composition, plan, sweep

pytestmark = pytest.mark.slow

SMALL = "dataset.path=clean.png", "dataset.degrade=true", "stop.max_iter=2"


def test_a_sweep_has_a_row_per_job_and_shares_data_and_start(palmrun_cli):
    call = palmrun_cli(*SMALL, "algo=palm,alg3", "-m", "seed=0,1", "problem.init=random")
    table = pd.read_csv("out/summary.csv")
    assert call.code == 0
    assert table[["algo", "seed"]].to_numpy().tolist() == [
        [algo, seed] for algo in ("palm", "alg3") for seed in (0, 1)
    ]
    assert {"status", "objective", "seconds", "psnr", "ssim"} <= {*table}
    starts = [pd.read_csv(f"out/{job}/trace.csv")["objective"][0] for job in table["job"]]
    assert starts[0] == starts[2] != starts[1] == starts[3]


def test_a_bad_value_fails_only_its_own_job(palmrun_cli):
    call = palmrun_cli("-m", *SMALL, "problem.sigma=-1,ten,10")
    table = pd.read_csv("out/summary.csv")
    assert call.code == 1
    assert list(table["status"]) == ["failed", "failed", "max_iter"]
    assert "problem.sigma=ten" in table["error"][1]


def test_an_earlier_sweep_in_the_folder_is_kept_but_not_counted(palmrun_cli):
    palmrun_cli("-m", *SMALL, "problem.sigma=-1,-2")
    assert palmrun_cli("-m", *SMALL, "problem.sigma=10").code == 0
    assert list(pd.read_csv("out/summary.csv")["status"]) == ["max_iter"]
    assert len(pd.read_csv("out/earlier-1/summary.csv")) == 2


def test_an_incompatible_pair_is_skipped(palmrun_cli):
    Path("mine/algo").mkdir(parents=True)
    Path("mine/algo/other.yaml").write_text("name: dct\n")
    call = palmrun_cli("--config-dir", "mine", "-m", *SMALL, "algo=hals,other")
    assert call.code == 0
    assert list(pd.read_csv("out/summary.csv")["status"]) == ["skipped", "converged"]


def test_a_key_that_one_algorithm_lacks_does_not_stop_the_sweep(palmrun_cli):
    assert palmrun_cli("-m", *SMALL, "algo=alg2,ksvd", "algo.warmup=0,1").code == 0
    assert "was ignored" in Path("out/report.html").read_text("utf-8")
    assert list(pd.read_csv("out/tables/medians.csv")["algo"]) == ["alg2", "alg2", "ksvd"]
    assert "seeds" not in pd.read_csv("out/tables/medians.csv")


def test_files_can_be_swept_and_their_names_stay_text(palmrun_cli):
    Path("noisy.png").rename("=1+1")
    assert palmrun_cli("-m", "algo=dct", "dataset.path=clean.png,=1+1").code == 0
    assert list(pd.read_csv("out/summary.csv")["dataset.path"]) == ["clean.png", "'=1+1"]


def test_jobs_that_share_a_composition_get_the_configs_that_hydra_would_give(
    palmrun_cli, monkeypatch
):
    plans, make = [], plan.plan_sweep

    def make_both(*arguments):
        plans.append(make(*arguments))
        monkeypatch.setattr(composition, "_only_sets_values", lambda *_: False)
        plans.append(make(*arguments))
        raise InputError("planned")

    monkeypatch.setattr(sweep, "plan_sweep", make_both)
    swept = "algo=palm,hals problem.rank=2,auto,3 problem.holdout=0,0.25 stop.max_iter=${seed}"
    palmrun_cli("-m", "problem=nmf", "seed=0,7", *swept.split())
    assert len(plans[0].jobs) == 24
    assert repr(plans[0]) == repr(plans[1])
