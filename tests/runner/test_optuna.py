"""A search with Optuna keeps its study, and knows which trials failed."""

from pathlib import Path

import optuna
import pytest
import yaml

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]  # Optuna 2's deprecations
SEARCH = "-m", "hydra/sweeper=optuna", "hydra.sweeper.n_jobs=1", "problem=powell", "algo=palm"
STORAGE = "sqlite:///study.db"
STUDY = f"hydra.sweeper.storage={STORAGE}", "hydra.sweeper.study_name=mine"


def read_results():
    return yaml.safe_load(Path("out/optimization_results.yaml").read_text())


def test_a_stored_study_resumes_and_marks_failed_trials(palmrun_cli):
    keys = "hydra.sweeper.n_trials=4", "hydra.sweeper.sampler.seed=1", "algo.gamma=0.5,1.5"
    for _ in range(2):  # a gamma below 1 is refused
        palmrun_cli(*SEARCH, *STUDY, *keys, "stop.max_iter=3,4")
    trials = optuna.load_study(study_name="mine", storage=STORAGE).trials
    assert len(trials) == 8
    assert {(t.params["algo.gamma"], t.state.name) for t in trials} == {
        (0.5, "FAIL"),
        (1.5, "COMPLETE"),
    }
    assert read_results()["best_params"].keys() == {"algo.gamma", "stop.max_iter"}


def test_two_directions_need_two_merits(palmrun_cli):
    keys = (
        "hydra.sweeper.n_trials=2",
        "hydra.sweeper.direction=[minimize,minimize]",
        "stop.max_iter=3,4",
    )
    call = palmrun_cli(*SEARCH, *keys)
    assert (call.code, "merit must name as many" in call.err) == (2, True)
    assert palmrun_cli(*SEARCH, *keys, "merit=[objective,iterations]").code == 0
    for solution in read_results()["solutions"]:
        assert solution["values"][1] == solution["params"]["stop.max_iter"]


@pytest.mark.parametrize(
    ("key", "code", "cause"),
    [("merit=psnr", 2, "merit=psnr is not available"), ("algo.gamma=0.5", 1, "Every trial failed")],
)
def test_a_blind_search_names_no_best_setting(palmrun_cli, key, code, cause):
    call = palmrun_cli(*SEARCH, "hydra.sweeper.n_trials=2", "stop.max_iter=3,4", key)
    assert (call.code, cause in call.err) == (code, True)
    assert not Path("out/optimization_results.yaml").exists()


def test_a_folder_named_after_the_overrides_has_no_added_prefix(palmrun_cli):
    keys = "problem=powell", "algo.gamma=2", "algo=palm", "stop.max_iter=3,4"
    palmrun_cli("-m", *keys, "hydra.sweep.subdir=${hydra.job.override_dirname}")
    folders = [file.parent.name for file in Path("out").glob("*/result.json")]
    assert len(folders) == 2
    assert all(
        "algo.gamma=2" in name and "+algo" not in name and "+stop" not in name for name in folders
    )
