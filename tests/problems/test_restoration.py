"""`problem=rstls` from the command line: photos, simulations, studies and linear systems."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from PIL import Image
from scipy import ndimage, sparse

from palmrun.problems.rstls import study
from palmrun.problems.rstls.simulation import BlurSimulation
from palmrun.warning_codes import Code

pytestmark = pytest.mark.slow

SIMULATED = (
    *("problem=rstls", "dataset.path=clean.png", "dataset.degrade=true", "problem.refine=true"),
    *("problem.boundary=periodic", "problem.prior=identity", "problem.lam=0.02", "algo.s=10"),
)


def load_solution():
    return dict(np.load("out/solution.npz"))


def test_the_default_run_has_the_papers_settings(palmrun_cli):
    call = palmrun_cli("problem=rstls", "figures=true")
    record = call.record
    arrays = load_solution()
    assert (record["iterations"], record["warnings"]) == (25_000, [])
    assert record["metrics"]["psnr"] > record["metrics"]["psnr_input"] + 5
    assert (record["metrics"]["lam"], record["metrics"]["form"]) == (0.02, "reduced")
    assert (arrays["z"].shape, arrays["u"].shape, arrays["psf"].shape) == ((512, 512), (6,), (5, 5))
    misfit = ndimage.convolve(arrays["z"], arrays["psf"], mode="wrap") - arrays["b"]
    F = 0.02e-8 * np.sum(arrays["z"] ** 2) + np.sum(misfit**2) + 0.01 * np.sum(arrays["u"] ** 2)
    assert record["objective"] == pytest.approx(F, rel=1e-7)
    assert {"deblurred_fixed_kernel.png", "before_after.png", "kernel.png"} < {*record["files"]}
    assert list(pd.read_csv("out/trace.csv")["iteration"]) == list(range(25_001))
    assert "with the kernel fixed" in call.out


@pytest.mark.parametrize("name", ["my kernel (1).csv", "kernel.png", "clear.png", "kernel.npy"])
def test_a_photo_with_a_psf_file(palmrun_cli, name):
    psf = np.array([[0, 0, 60, 200], [10, 80, 90, 0]], np.uint8)
    np.savetxt("my kernel (1).csv", psf, "%d", ",")
    Image.fromarray(psf).save("kernel.png")
    Image.fromarray(np.dstack([np.full_like(psf, 255), psf])).save("clear.png")
    np.save("kernel.npy", psf)
    clean = 257.0 * np.asarray(Image.open("clean.png"))
    blurred = ndimage.convolve(clean, psf / psf.sum())
    blurred += np.random.default_rng(0).normal(0, 100, clean.shape)
    Image.fromarray(blurred.round().astype(np.uint16)).save("blurred.png")
    call = palmrun_cli("problem=rstls", "dataset.path=blurred.png", f"problem.psf={name}")
    answer = np.asarray(Image.open("out/deblurred.png"))
    assert answer.dtype == np.uint16
    assert np.std(answer - clean) < np.std(blurred - clean) / 3
    assert "psnr" not in call.record["metrics"]
    np.testing.assert_allclose(load_solution()["psf"], psf / psf.sum())


def test_a_run_continues_from_its_solution(palmrun_cli):
    first = palmrun_cli(*SIMULATED, "stop.max_iter=200").record
    Path("out/solution.npz").rename("start.npz")
    second = palmrun_cli(*SIMULATED, "stop.max_iter=200", "problem.init=start.npz").record
    assert pd.read_csv("out/trace.csv")["objective"][0] == pytest.approx(first["objective"], 1e-7)
    assert second["objective"] < first["objective"]


def test_a_study_of_one_trial_measures_the_distance_to_the_longer_run(palmrun_cli):
    limit = palmrun_cli(*SIMULATED, "stop.max_iter=240").record
    z_con = load_solution()["z"]
    single = palmrun_cli(*SIMULATED, "stop.max_iter=120").record
    z = load_solution()["z"]
    record = palmrun_cli(*SIMULATED, "stop.max_iter=120", "problem.trials=1", "figures=true").record
    trace = pd.read_csv("out/trace.csv")
    arrays = load_solution()
    assert record["warning_codes"] == [Code.FILES_MOVED]
    assert record["objective"] == pytest.approx(single["objective"])
    assert trace["deviation"][120] == pytest.approx(single["objective"] - limit["objective"])
    assert list(arrays["snapshot_iterations"]) == [2, 10, 100]
    for k, image in {0: arrays["b"], 100: arrays["snapshots"][2], 120: z}.items():
        gap = np.linalg.norm(image - z_con) / np.linalg.norm(z_con)
        assert trace["con_gap"][k] == pytest.approx(gap)


def test_a_study_averages_its_trials_on_any_number_of_threads(palmrun_cli, monkeypatch):
    trials = []
    run_trial = study._run_trial

    def record_trial(*arguments):
        trial = run_trial(*arguments)
        trials.append(trial)
        return trial

    monkeypatch.setattr(study, "_run_trial", record_trial)
    traces = []
    for threads in "12":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        record = palmrun_cli(*SIMULATED, "stop.max_iter=50", "problem.trials=5").record
        traces.append(pd.read_csv("out/trace.csv").drop(columns="seconds"))
    pd.testing.assert_frame_equal(*traces, check_exact=True)
    objectives = [trial.result.run.objective for trial in trials[:5]]
    assert len({*objectives}) == record["metrics"]["trials"] == 5
    assert record["objective"] == pytest.approx(np.mean(objectives))
    assert record["metrics"]["psnr"] == pytest.approx(np.mean([t.scores["psnr"] for t in trials]))


def test_an_interrupted_study_keeps_its_finished_trials(palmrun_cli, monkeypatch):
    draws = iter(range(100))
    draw = BlurSimulation.draw

    def interrupt_the_third(simulation, rng):
        if next(draws) == 2:
            raise KeyboardInterrupt
        return draw(simulation, rng)

    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setattr(BlurSimulation, "draw", interrupt_the_third)
    call = palmrun_cli(*SIMULATED, "stop.max_iter=50", "problem.trials=50")
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert call.record["metrics"]["trials"] == 2
    assert "after 2 whole trials" in call.out


def test_a_system_from_a_file(palmrun_cli):
    rng = np.random.default_rng(0)
    A = rng.random((30, 4))
    parts = rng.random((2, 30, 4)) - 0.5
    z = np.arange(4.0)
    b = (A + 0.01 * parts[1]) @ z
    np.savez("stack.npz", A=A, b=b, structure=parts)
    scipy.io.savemat("stack.mat", {"A": A, "b": b, "structure": np.moveaxis(parts, 0, 2)})
    scipy.io.savemat("each.mat", {"A": A, "b": b, "A1": sparse.csc_array(parts[0]), "A2": parts[1]})
    for file in ("stack.npz", "stack.mat", "each.mat"):
        keys = "problem.sigma=1e-6", "problem.sigma_e=0.01", "problem.lam=0.1", "figures=true"
        call = palmrun_cli("problem=rstls", f"dataset.path={file}", *keys)
        assert "30x4 system" in call.out
        assert "2 structure matrices" in call.out
        assert "solution.png" in call.record["files"]
        np.testing.assert_allclose(np.loadtxt("out/z.csv"), z, atol=1e-6)
        np.testing.assert_allclose(load_solution()["u"], [0, 0.01], atol=1e-6)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("problem.psf=gausian", "neither 'gaussian', 'estimate' nor a file"),
        ("problem.trials=3", "dataset.degrade=true"),
        ("problem.horizon=10", "needs problem.trials"),
        ("problem.lam=-1", "greater than 0, or should be 'auto'"),
    ],
)
def test_bad_input_is_refused(palmrun_cli, argument, message):
    call = palmrun_cli("problem=rstls", "dataset.path=clean.png", argument)
    assert call.code == 2
    assert message in call.err


def test_the_psf_error_is_measured_against_the_true_one(palmrun_cli):
    keys = "problem=rstls dataset=coins problem.sigma_e=0.1 stop.max_iter=400"
    metrics = palmrun_cli(*keys.split()).record["metrics"]
    true = np.exp(-np.add.outer(*[np.arange(-2, 3) ** 2] * 2) / 8)
    true /= true.sum()
    error = np.linalg.norm(np.load("out/solution.npz")["psf"] - true) / np.linalg.norm(true)
    assert metrics["psf_error"] == pytest.approx(error)
    assert 0.01 < metrics["psf_error_observed"] < 0.1


def test_an_estimated_psf_is_saved_as_a_file_that_gives_the_same_image(palmrun_cli):
    clean = np.asarray(Image.open("clean.png"), float)
    Image.fromarray(ndimage.convolve(clean, np.eye(7) / 7).round().astype(np.uint8)).save("b.png")
    photo = "problem=rstls", "dataset.path=b.png"
    call = palmrun_cli(*photo, "problem.psf=estimate", "problem.psf_size=11", "figures=true")
    assert call.code == 0
    psf = np.loadtxt("out/psf.csv", delimiter=",")
    assert np.ptp(np.nonzero(psf), axis=1).max() < 11  # centring may pad it with zeros
    assert f"{len(psf)}x{len(psf)} kernel (estimated)" in call.out
    assert "kernel.png" in call.record["files"]
    first = load_solution()["z"]
    palmrun_cli(*photo, f"problem.psf={Path('out/psf.csv').rename('psf.csv')}")
    np.testing.assert_allclose(load_solution()["z"], first, atol=0.02)


def test_ctrl_c_under_the_patch_prior_keeps_the_image_so_far(palmrun_cli, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("palmrun.problems.deblur.patches.refit", interrupt)
    call = palmrun_cli("problem=rstls", "dataset.path=noisy.png", "problem.psf_width=1")
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert "deblurred.png" in call.record["files"]
