"""A single job, from the command line to its result folder."""

import dataclasses
import hashlib
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

from palmrun.data.images.image_files import read_image
from palmrun.plots import figures
from palmrun.problems.denoise import pipeline
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.runner import cli
from palmrun.warning_codes import Code

NOISY = "dataset.path=noisy.png"
BENCHMARK = "dataset.path=clean.png", "dataset.degrade=true"


def test_the_main_job_writes_the_whole_folder(palmrun_cli):
    call = palmrun_cli("problem=denoise", "algo=alg2", "figures=true")
    record, trace = call.record, pd.read_csv("out/trace.csv")
    assert call.code == 0
    assert {path.name for path in Path("out").iterdir()} == {
        *("result.json", "trace.csv", "solution.npz", "denoised.png"),
        *("convergence.png", "before_after.png", "atoms.png"),
    }
    head = [record[key] for key in ("format", "problem", "algo", "dataset", "seed", "status")]
    assert head == [1, "denoise", "alg2", "camera", 0, "max_iter"]
    assert record["metrics"]["sigma"] == 25
    assert record["metrics"]["psnr_input"] == pytest.approx(20 * np.log10(255 / 25), abs=0.05)
    assert record["metrics"]["psnr"] > 29
    assert 0 < record["metrics"]["learn_seconds"] < record["seconds"]
    assert list(trace["iteration"]) == list(range(record["iterations"] + 1)) == list(range(31))
    assert trace["warmup"].sum() == record["convergence"]["warmup_steps"] == 15
    assert trace["objective"].iloc[-1] == pytest.approx(record["objective"])
    assert trace["stationarity"].iloc[-1] == pytest.approx(record["stationarity"])
    assert trace["step_norm"].sum() == pytest.approx(record["convergence"]["path_length"])
    assert "Open before_after.png" in call.out
    assert call.out.endswith("Results: out\n")


def test_the_reported_psnr_is_that_of_the_saved_image(palmrun_cli):
    record = palmrun_cli(*BENCHMARK, "problem.sigma=10").record
    clean, image = np.asarray(Image.open("clean.png")), np.load("out/solution.npz")["image"]
    expected = peak_signal_noise_ratio(clean.astype(np.float32), image, data_range=255)
    assert record["metrics"]["psnr"] == pytest.approx(expected, abs=1e-4)
    np.testing.assert_array_equal(Image.open("out/denoised.png"), image.round())


def test_a_users_photo_gets_an_estimate_and_no_score(palmrun_cli):
    call = palmrun_cli(NOISY, "figures=true")
    assert call.record["metrics"].keys() == {"sigma", "learn_seconds"}
    assert call.record["metrics"]["sigma"] == pytest.approx(15, rel=0.1)
    assert call.record["dataset"] == "file"
    assert call.record["warnings"] == []
    digest = hashlib.sha256(Path("noisy.png").read_bytes()).hexdigest()
    assert call.record["provenance"]["input_sha256"] == digest
    assert "PSNR" not in call.out
    assert "PSNR" in palmrun_cli(*BENCHMARK, "algo=dct").out


@pytest.mark.parametrize("degrade", [False, True])
@pytest.mark.parametrize(
    ("dtype", "white", "answer"), [("uint16", 65535, "png"), ("float32", 1, "tif")]
)
def test_depth_and_alpha_survive(palmrun_cli, dtype, white, answer, degrade):
    grey = np.asarray(Image.open("noisy.png")) / 255
    rgba = (white * np.dstack([grey, grey[::-1], grey[:, ::-1], grey])).astype(dtype)
    tifffile.imwrite("deep.tif", rgba, photometric="rgb")
    call = palmrun_cli(
        "dataset.path=deep.tif", f"dataset.degrade={degrade}", "stop.max_iter=2", "figures=true"
    )
    written = read_image(Path(f"out/denoised.{answer}")).pixels
    assert (written.dtype, written.shape) == (rgba.dtype, rgba.shape)
    np.testing.assert_array_equal(written[..., 3], rgba[..., 3])
    sigma = call.record["metrics"]["sigma"] * 255 / white
    assert sigma == pytest.approx(25 if degrade else 15, rel=0.1)
    assert "before_after.png" in call.record["files"]


def test_an_infinite_psnr_is_null(palmrun_cli):
    call = palmrun_cli(*BENCHMARK, "problem.sigma=0", "figures=true")
    assert call.record["metrics"]["psnr"] is None
    assert len(call.record["warnings"]) == 1
    np.testing.assert_array_equal(Image.open("out/denoised.png"), Image.open("clean.png"))


@pytest.mark.parametrize("algo", ["ksvd", "dct"])
def test_a_method_without_a_theorem_claims_nothing(palmrun_cli, algo):
    call = palmrun_cli(NOISY, f"algo={algo}", "stop.max_iter=2")
    assert call.record["convergence"] is call.record["stationarity"] is None
    assert "rate:" not in call.out
    assert "rate:" in palmrun_cli("problem=powell").out


def test_the_tolerance_and_the_time_limit_end_a_run(palmrun_cli):
    record = palmrun_cli(NOISY, "stop.tol=1e-5", "stop.max_iter=1e4").record
    assert record["status"] == "converged"
    assert record["stationarity"] <= 1e-5
    assert palmrun_cli(NOISY, "stop.max_seconds=0").record["status"] == "max_seconds"


def test_a_saved_dictionary_restarts_a_run_and_the_earlier_result_is_kept(palmrun_cli):
    palmrun_cli(NOISY, "figures=true")
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    call = palmrun_cli(NOISY, "problem.init=out/solution.npz", "stop.max_iter=0")
    assert {path.name: path.read_bytes() for path in Path("out/earlier-1").iterdir()} == before
    assert "earlier-1" in call.record["warnings"][-1]
    np.testing.assert_array_equal(
        np.load("out/solution.npz")["D"], np.load("out/earlier-1/solution.npz")["D"]
    )


@pytest.mark.parametrize("sweep", [[], ["-m"]])
@pytest.mark.parametrize(
    "name", ["my photo (1), [v=2].png", "it's #~ß写真.png", "${home}\\${x}\\'.png", "12", '"a"']
)
@pytest.mark.slow
def test_any_file_name_works(palmrun_cli, name, sweep):
    shutil.copy("noisy.png", name)
    assert palmrun_cli(f"dataset.path={name}", *sweep, "algo=dct").code == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("algo.gama=2", "Did you mean 'algo.gamma'"),
        ("+algo.gama=2", "Did you mean 'algo.gamma'"),
        ("-m problem.sigm=1,2", "Did you mean 'problem.sigma'"),
        ("-m --cfg job", "Only one of"),
        ("sigma=25", "Did you mean 'problem.sigma'"),
        ("+sed=1", "Did you mean 'seed'"),
        ("stpo.tol=1", "Did you mean 'stop.tol'"),
        ("algo=ksdv", "Did you mean 'ksvd'"),
        ("problem=xyz", "Choose from: bss, classify"),
        ("algo=ksvd algo.warmup=3", "applies to alg2, palm"),
        ("algo=hals", "Choose from: alg2, alg3"),
        ("algo.gamma=1", "algo.gamma=1 is not valid: it should be greater than 1"),
        ("problem.sigma=nan", "finite"),
        ("problem.sigma=-1", "problem.sigma"),
        ("problem.patch=7.5", "integer"),
        ("problem.patch=true", "true or false"),
        ("problem.patch=513", "does not fit"),
        ("problem.sparsity=257", "above the number of atoms"),
        ("problem.init=svd", "neither a rule"),
        ("problem.init=noisy.png", "not an .npz"),
        ("problem.sigma=${nothing}", "problem.sigma"),
        ("stop.max_iter=-1", "stop.max_iter"),
        ("stop=3", "group of keys"),
        ("seed=-1", "seed"),
        ("problem.sigma=10,25", "Add -m"),
        ("problem.sigma=(", "Cannot read 'problem.sigma=('"),
        ("dataset=file", "dataset.path"),
        ("dataset=boat", "PALMRUN_DATA"),
        ("dataset.path=absent.png", "No such file"),
        ("dataset.path=. dataset.key=3", "clean.png"),
        ("noisy.png", "dataset.path=noisy.png"),
        ("hydra.run.dir=noisy.png/out", "Cannot write"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(palmrun_cli, arguments, message):
    call = palmrun_cli(*arguments.split())
    assert call.code == 2
    assert message in call.err
    assert call.err.count("\n") == 1
    assert not list(Path("out").glob("*"))


def test_a_refused_run_leaves_no_folder_under_outputs(palmrun_cli):
    assert cli.run(["problem.sigma=-1"]) == 2
    assert not list(Path("outputs").iterdir())


@pytest.mark.parametrize("sweep", [[], ["-m"]])
@pytest.mark.parametrize("key", ["hydra.run.dir", "hydra.sweep.dir"])
@pytest.mark.slow
def test_either_folder_key_works_in_either_mode_and_expands_a_tilde(
    palmrun_cli, monkeypatch, key, sweep
):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    assert cli.run([*sweep, NOISY, "algo=dct", "figures=false", f"{key}=~/my (1)"]) == 0
    assert len(list(Path("home/my (1)").rglob("result.json"))) == 1


def test_a_path_wins_over_a_named_image_and_says_so(palmrun_cli):
    call = palmrun_cli(
        NOISY, "dataset=coins", "algo=dct", "problem.bound=None", "hydra.job.chdir=true"
    )
    assert call.record["dataset"] == "file"
    assert "dataset=coins is ignored" in call.err


def test_ctrl_c_while_drawing_keeps_the_result(palmrun_cli, monkeypatch):
    monkeypatch.setattr(figures, "atom_mosaic", lambda *_: signal.default_int_handler(0, None))
    call = palmrun_cli(NOISY, "algo=dct", "figures=true")
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert {"solution.npz", "denoised.png"} < {*call.record["files"]}


def test_a_crash_exits_with_1_and_is_recorded(palmrun_cli, monkeypatch):
    monkeypatch.setattr(pipeline, "identify", lambda *_: 1 / 0)
    call = palmrun_cli(NOISY)
    assert (call.code, call.record["status"]) == (1, "failed")
    assert "ZeroDivisionError" in call.err
    assert "Traceback" in Path("out/error.txt").read_text()


def test_divergence_exits_with_1_and_saves_the_last_iterate(palmrun_cli, monkeypatch):
    original = DictionaryModel.state

    def diverge(model, point, previous):
        state = original(model, point, previous)
        return dataclasses.replace(state, objective=np.nan) if state.step_norm else state

    monkeypatch.setattr(DictionaryModel, "state", diverge)
    call = palmrun_cli(NOISY)
    assert (call.code, call.record["status"]) == (1, "diverged")
    assert np.isfinite(np.load("out/solution.npz")["D"]).all()


def test_a_failed_figure_does_not_cost_the_solution(palmrun_cli, monkeypatch):
    monkeypatch.setattr(figures, "atom_mosaic", lambda *arguments: 1 / 0)
    call = palmrun_cli(NOISY, "figures=true")
    assert call.code == 0
    assert call.record["warning_codes"] == [Code.FIGURE_FAILED]
    assert "atoms.png" in call.record["warnings"][0]
    assert {"denoised.png", "before_after.png"} <= {*call.record["files"]}
