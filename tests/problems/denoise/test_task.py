"""Scientific images through the command line: bands, stacks, folders, missing data and Ctrl-C."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms
from skimage import data

import palmrun
from palmrun.imaging.nonlocal_filter import schedules
from palmrun.problems.denoise.dictionary_stage import DictionaryStage
from palmrun.warning_codes import Code

TWO_ITERATIONS = "stop.max_iter=2"
SCENE = data.camera()[120:184, 200:272].astype(float)


def make_bands(count, sigma=10.0):
    """Return a clean and a noisy image whose bands mix two scenes."""
    weights = np.linspace(0, 1, count)
    clean = 100 + SCENE[..., None] * weights + SCENE[::-1, :, None] * (1 - weights)
    return clean, clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)


def band_rmse(image, clean):
    return np.sqrt(np.mean((image - clean) ** 2, axis=(0, 1)))


def load_saved(name="image"):
    return np.load("out/solution.npz")[name]


@pytest.mark.parametrize("count", [2, 3, 4, 5, 12])
@pytest.mark.parametrize("noise", ["auto", "white"])
@pytest.mark.slow
def test_every_untagged_band_of_a_tiff_is_denoised(palmrun_cli, count, noise):
    clean, noisy = make_bands(count)
    tifffile.imwrite(
        "in.tif", noisy.astype("uint16"), photometric="minisblack", planarconfig="contig"
    )
    call = palmrun_cli(
        "dataset.path=in.tif", f"problem.noise={noise}", TWO_ITERATIONS, "figures=true"
    )
    written = tifffile.imread("out/denoised.tif")
    assert (written.shape, written.dtype) == (noisy.shape, np.uint16)
    assert (band_rmse(written, clean) < 7).all()
    assert not {Code.ALPHA_ASSUMED, Code.FIGURE_FAILED} & {*call.record["warning_codes"]}


@pytest.mark.parametrize("count", [2, 4])
def test_alpha_in_an_array_is_assumed_with_a_warning_and_can_be_overridden(palmrun_cli, count):
    clean, noisy = make_bands(count)
    np.save("in.npy", noisy)
    assumed = palmrun_cli("dataset.path=in.npy", TWO_ITERATIONS)
    assert Code.ALPHA_ASSUMED in assumed.record["warning_codes"]
    assert "problem.alpha=false" in assumed.out
    np.testing.assert_array_equal(load_saved()[..., -1], noisy[..., -1])
    declared = palmrun_cli("dataset.path=in.npy", "problem.alpha=false", TWO_ITERATIONS)
    assert Code.ALPHA_ASSUMED not in declared.record["warning_codes"]
    assert (band_rmse(np.load("out/denoised.npy"), clean) < 7).all()


def test_simulated_noise_and_its_score_cover_every_band(palmrun_cli):
    clean, _ = make_bands(6)
    np.save("in.npy", clean)
    record = palmrun_cli("dataset.path=in.npy", "dataset.degrade=true", "problem.sigma=9").record
    np.testing.assert_allclose(band_rmse(load_saved("noisy"), clean), 9, rtol=0.05)
    expected = 20 * np.log10(clean.max() / np.sqrt(np.mean((load_saved() - clean) ** 2)))
    assert record["metrics"]["psnr"] == pytest.approx(expected)


def test_simulated_runs_keep_the_papers_method_unless_asked(palmrun_cli):
    simulated = "dataset.path=clean.png", "dataset.degrade=true", TWO_ITERATIONS
    papers = palmrun_cli(*simulated).record
    blind = palmrun_cli(*simulated, "problem.noise=auto", "problem.grouping=true").record
    keys = papers["config"]["problem"]
    assert (keys["noise"], keys["grouping"], keys["samples"]) == ("white", False, 40_000)
    assert "found white noise" in blind["headline"]
    assert blind["metrics"]["psnr"] > papers["metrics"]["psnr"] + 0.4


def test_a_stack_keeps_its_calibration_with_each_frame_denoised(palmrun_cli):
    clean, noisy = (np.moveaxis(image, 2, 0) for image in make_bands(3))
    metadata = {"axes": "ZYX", "unit": "um", "spacing": 0.4}
    tifffile.imwrite(
        "in.tif", noisy.astype("uint16"), imagej=True, resolution=(8, 8), metadata=metadata
    )
    call = palmrun_cli("dataset.path=in.tif", TWO_ITERATIONS)
    with tifffile.TiffFile("out/denoised.tif") as file:
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (0.4, (8, 8))
        np.testing.assert_array_equal(file.asarray(), load_saved().round())
    assert (band_rmse(np.moveaxis(load_saved(), 0, 2), np.moveaxis(clean, 0, 2)) < 7.5).all()
    assert list(pd.read_csv("out/pictures.csv")["frame"]) == [0, 1, 2]
    assert "3 of 3 pictures" in call.out


def test_a_colour_map_stays_on_its_one_channel(palmrun_cli):
    ramp = np.outer([0, 257, 0], np.arange(256)).astype(np.uint16)
    tifffile.imwrite("in.tif", np.asarray(Image.open("noisy.png")), colormap=ramp)
    palmrun_cli("dataset.path=in.tif", TWO_ITERATIONS)
    with tifffile.TiffFile("out/denoised.tif") as file:
        np.testing.assert_array_equal(file.pages[0].colormap, ramp)
        assert band_rmse(file.asarray(), np.asarray(Image.open("clean.png"), float)) < 10


def test_a_photo_keeps_its_icc_profile_and_orientation(palmrun_cli):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    scene = data.astronaut()[40:120, 170:280]
    Image.fromarray(scene).save("in.jpg", icc_profile=profile, exif=exif, quality=95)
    palmrun_cli("dataset.path=in.jpg", TWO_ITERATIONS)
    written = Image.open("out/denoised.png")
    assert written.info["icc_profile"] == profile
    assert band_rmse(np.asarray(written, float), np.rot90(scene, -1)).max() < 6


def make_folder():
    Path("photos").mkdir()
    noisy = np.asarray(Image.open("noisy.png"))
    Image.fromarray(noisy).save("photos/a.png")
    tifffile.imwrite("photos/a.tif", noisy[:50].astype("uint16"))
    Image.fromarray(noisy[::-1]).save("photos/b, 2.png")
    Path("photos/notes.txt").write_text("not a picture")


def test_each_file_of_a_folder_comes_out_as_it_would_alone(palmrun_cli):
    make_folder()
    palmrun_cli("dataset.path=photos/b, 2.png", TWO_ITERATIONS)
    alone = Path("out/denoised.png").read_bytes()
    call = palmrun_cli("dataset.path=photos", TWO_ITERATIONS, "figures=true")
    outputs = {name for name in call.record["files"] if name.startswith("denoised")}
    assert outputs == {"denoised-a.png.png", "denoised-a.tif.tif", "denoised-b, 2.png"}
    assert Path("out/denoised-b, 2.png").read_bytes() == alone
    table = pd.read_csv("out/pictures.csv")
    assert list(table["file"]) == ["a.png", "a.tif", "b, 2.png"]
    assert call.record["metrics"]["sigma"] == pytest.approx(table["sigma"].mean())


def test_a_bad_file_in_a_folder_is_named_before_any_work(palmrun_cli, monkeypatch):
    make_folder()
    np.save("photos/z.npy", np.full((20, 20), np.nan))
    monkeypatch.setattr(DictionaryStage, "build_iteration", pytest.fail)
    call = palmrun_cli("dataset.path=photos")
    assert call.code == 2
    assert "z.npy" in call.err
    assert "dataset.missing=nan" in call.err


def interrupt_at(monkeypatch, call_number):
    """Make the call of `refit` with this number raise `KeyboardInterrupt`."""
    original = schedules.refit
    calls = []

    def refit(*arguments, **keys):
        calls.append(None)
        if len(calls) == call_number:
            signal.default_int_handler(0, None)
        return original(*arguments, **keys)

    monkeypatch.setattr(schedules, "refit", refit)


def test_ctrl_c_while_grouping_saves_the_last_complete_pass(palmrun_cli, monkeypatch):
    interrupt_at(monkeypatch, 2)
    call = palmrun_cli("dataset.path=noisy.png", TWO_ITERATIONS)
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert Code.UNFINISHED in call.record["warning_codes"]
    assert (
        band_rmse(np.asarray(Image.open("out/denoised.png"), float), Image.open("clean.png")) < 10
    )


@pytest.mark.parametrize("source", ["photos", "in.npy"])
def test_ctrl_c_keeps_the_finished_frames(palmrun_cli, monkeypatch, source):
    make_folder()
    frames = np.moveaxis(make_bands(3)[1], 2, 0)[..., None]
    np.save("in.npy", frames)
    interrupt_at(monkeypatch, len(schedules.build_stages(1, is_blurred=False)))
    call = palmrun_cli(f"dataset.path={source}", TWO_ITERATIONS)
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert "1 of 3 pictures" in call.out
    if source == "photos":
        assert "denoised-a.png.png" in call.record["files"]
    else:
        assert list((np.load("out/denoised.npy") == frames).all(axis=(1, 2, 3))) == [0, 1, 1]


def make_mask(shape, kind):
    hidden = np.zeros(shape, bool)
    if kind == "block":
        hidden[10:40, :30] = True
    elif kind == "scattered":
        hidden = np.random.default_rng(1).random(shape) < 0.05
    else:
        hidden[..., 0] = True
    return hidden


@pytest.mark.parametrize("noise", ["auto", "white"])
@pytest.mark.parametrize(
    ("count", "kind"), [(1, "block"), (3, "block"), (1, "scattered"), (5, "scattered"), (5, "band")]
)
def test_values_under_a_mask_change_nothing(count, kind, noise):
    clean, noisy = make_bands(count)
    hidden = make_mask(noisy.shape, kind)
    first, second = (
        palmrun.denoise(
            np.ma.masked_array(np.where(hidden, fill, noisy), hidden), "dct", noise=noise
        )
        for fill in (1e4, np.nan)
    )
    np.testing.assert_array_equal(first.image.mask, hidden)
    np.testing.assert_array_equal(first.image.compressed(), second.image.compressed())
    assert (first.image.data[hidden] == 1e4).all()
    assert np.sqrt(np.mean((first.image - clean) ** 2)) < 7.5


@pytest.mark.parametrize(
    ("dtype", "value", "declared"),
    [("uint16", 65535, True), ("int16", -9999, False), ("float32", np.nan, False)],
)
def test_no_data_values_stay_and_do_not_leak(palmrun_cli, dtype, value, declared):
    clean, noisy = (image[..., 0] for image in make_bands(1))
    hidden = make_mask(noisy.shape, "block")
    tags = [(42113, "s", 0, str(value), True)] if declared else []
    tifffile.imwrite("in.tif", np.where(hidden, value, noisy).astype(dtype), extratags=tags)
    keys = [] if declared else [f"dataset.missing={value}"]
    call = palmrun_cli("dataset.path=in.tif", *keys, TWO_ITERATIONS, "figures=true")
    written = tifffile.imread("out/denoised.tif")
    np.testing.assert_array_equal(written[hidden], np.full(hidden.sum(), value, dtype))
    assert np.abs(written - clean)[~hidden].max() < 45
    assert np.isnan(load_saved()[hidden]).all()
    assert Code.MISSING_VALUES in call.record["warning_codes"]
    assert "before_after.png" in call.record["files"]
    assert palmrun_cli("dataset.path=in.tif", *keys, "dataset.degrade=true").code == 2
