"""A result folder of format 1, kept as it was written. Every later version must open it."""

import io
import json
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

from palmrun.report.sweep import Sweep
from palmrun.runner import cli

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.fixture(autouse=True)
def copy_fixture(workspace):
    shutil.copytree(FIXTURE, workspace, dirs_exist_ok=True)


@pytest.mark.parametrize(("folder", "algos"), [("sweep", ["hals", "palm"]), ("sweep/1", ["palm"])])
def test_the_report_reads_format_1(folder, algos, written_reports):
    assert cli.run(["report", folder]) == 0
    [content] = written_reports
    assert content.faults == content.errors == []
    assert list(pd.read_csv(f"{folder}/summary.csv")["algo"]) == algos
    assert Path(folder, "figures/objective_by_iteration.png").exists()


def test_solver_time_is_taken_from_the_last_row_of_the_trace():
    summary = pd.read_csv(io.BytesIO(Sweep.read(Path("sweep")).summary_csv()))
    last = [pd.read_csv(f"sweep/{job}/trace.csv")["seconds"].iloc[-1] for job in (0, 1)]
    assert list(summary["solver_seconds"]) == pytest.approx(last)


@pytest.mark.slow
def test_a_format_1_sweep_runs_again_and_keeps_the_old_results():
    old = [Path(f"sweep/{job}/result.json").read_bytes() for job in (0, 1)]
    command = shlex.split(json.loads(Path("sweep/sweep.json").read_bytes())["command"])
    assert cli.run(command[1:]) == 0
    assert [Path(f"sweep/{job}/earlier-1/result.json").read_bytes() for job in (0, 1)] == old
    assert cli.run(["report", "sweep/0/earlier-1"]) == 0


def test_a_run_continues_from_a_format_1_solution(palmrun_cli):
    palmrun_cli(
        "problem=nmf", "algo=palm", "dataset.path=counts.csv", "problem.init=sweep/1/solution.npz"
    )
    ended = pd.read_csv("sweep/1/trace.csv")["objective"].iloc[-1]
    assert pd.read_csv("out/trace.csv")["objective"][0] == pytest.approx(ended)


def test_a_format_1_classifier_still_labels_samples(palmrun_cli):
    labelling = "problem=classify", "problem.init=classifier/solution.npz", "problem.learn=false"
    assert palmrun_cli(*labelling, "dataset.path=samples.csv").record["metrics"]["accuracy"] == 100


def test_a_later_format_is_refused(capsys):
    record = Path("sweep/0/result.json")
    record.write_text(record.read_text().replace('"format": 1', '"format": 99'))
    assert cli.run(["report", "sweep"]) == 2
    assert "newer palmrun" in capsys.readouterr().err
