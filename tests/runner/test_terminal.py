"""A run ends in plain words: what was done, whether to trust it, and which file to open."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from palmrun.tasks.registry import PROBLEMS
from palmrun.warning_codes import Code

TABLE = "problem=nmf", "dataset.path=counts.csv", "problem.rank=3"


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_files_that_a_run_names_exist(palmrun_cli, problem):
    call = palmrun_cli(f"problem={problem}", "figures=true", "stop.max_iter=3")
    named = re.findall(r"\w+\.(?:png|csv|npz)", call.record["guidance"])
    assert len(named) >= 2
    assert all(Path("out", name).exists() for name in named)
    assert call.record["guidance"] in call.out


def test_no_figure_is_named_when_none_is_drawn(users_files, palmrun_cli):
    assert palmrun_cli(*TABLE).record["guidance"] == "The answer is in X.csv, Y.csv and parts.csv."


def test_theory_is_for_named_data_or_on_request(users_files, palmrun_cli):
    sparse = "problem=sparse_nmf", *TABLE[1:]
    assert not re.search("rate:|theorem", palmrun_cli(*sparse).out)
    assert re.search("rate:.*theorem", palmrun_cli(*sparse, "theory=true").out, re.DOTALL)
    assert "rate:" in palmrun_cli("problem=powell").out
    assert "rate:" not in palmrun_cli("problem=powell", "theory=false").out


@pytest.mark.parametrize(
    ("arguments", "words", "is_advised"),
    [
        ((*TABLE, "algo=mu", "stop.max_iter=5"), "still improving", True),
        ((*TABLE, "stop.tol=0"), "nearly converged", False),
        (("problem=powell", "algo=bcd"), "stalled", False),
        (("dataset.path=noisy.png", "problem.grouping=false"), "Learned a dictionary", False),
        (("dataset.path=noisy.png", "stop.max_iter=1"), "1 iteration;", True),
        (("dataset.path=noisy.png", "problem.sigma=0"), "as it is", False),
    ],
)
def test_more_iterations_are_advised_only_if_they_would_help(
    users_files, palmrun_cli, arguments, words, is_advised
):
    out = palmrun_cli(*arguments).out
    assert words in out
    assert ("stop.max_iter" in out) == is_advised


def test_a_result_that_is_worse_than_its_input_gets_a_warning(palmrun_cli):
    scored = "dataset.path=clean.png", "dataset.degrade=true", "problem.sigma=2", "algo=dct"
    worse = palmrun_cli(*scored, "problem.strength=20")
    assert Code.PSNR_DECREASED in worse.record["warning_codes"]
    assert "further from the clean image" in worse.out
    assert Code.PSNR_DECREASED not in palmrun_cli(*scored).record["warning_codes"]


def test_only_the_users_own_code_may_warn(workspace):
    Path("mine.py").write_text(
        "import logging, warnings, numpy, matplotlib.font_manager\n"
        "from palmrun.runner import terminal\n"
        "terminal.show_notices()\n"
        "numpy.mean([])\n"
        "matplotlib.font_manager.findfont('no such font')\n"
        "warnings.warn('mine')\n"
        "logging.getLogger('mine').warning('logged')\n"
    )
    quiet, loud = (
        subprocess.run([sys.executable, *flags, "mine.py"], capture_output=True, text=True).stderr
        for flags in ([], ["-W", "default"])
    )
    assert all(word in quiet for word in ("UserWarning: mine", "logged"))
    for word in "invalid value", "findfont":
        assert (word in quiet, word in loud) == (False, True), (quiet, loud)
