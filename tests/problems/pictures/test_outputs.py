"""What denoising and deblurring share: `output.dtype`, the units of sigma, and odd pictures."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import palmrun
from palmrun import InputError
from palmrun.data.images.stacks import read_stack
from palmrun.problems.pictures.consistency import Treatment, point_out_exceptions
from palmrun.warning_codes import Code, codes_of

SCENE = data.camera()[120:184, 200:272].astype(float)
NOISE = np.random.default_rng(0).standard_normal(SCENE.shape)
FLOATS = "output.dtype=float32"
DENOISE = ("algo=dct",)
DEBLUR = "problem=rstls", "problem.prior=tv", "problem.psf_width=1.5"


def test_rounding_a_few_photons_is_reported_and_can_be_avoided(palmrun_cli):
    clean = 6 * ndimage.gaussian_filter(SCENE, 3) / 255
    tifffile.imwrite("in.tif", np.random.default_rng(0).poisson(clean).astype(np.uint16))
    rounded = palmrun_cli(*DENOISE, "dataset.path=in.tif")
    rounded_error = np.std(tifffile.imread("out/denoised.tif") - clean)
    assert Code.OUTPUT_ROUNDED in rounded.record["warning_codes"]
    assert FLOATS in rounded.out
    exact = palmrun_cli(*DENOISE, "dataset.path=in.tif", FLOATS)
    assert Code.OUTPUT_ROUNDED not in exact.record["warning_codes"]
    assert np.std(tifffile.imread("out/denoised.tif") - clean) < 0.9 * rounded_error


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_clipping_bright_beads_is_reported_and_can_be_avoided(palmrun_cli, dtype):
    top = np.iinfo(dtype).max
    beads = np.full((64, 64), 0.01 * top)
    beads[10::20, 10::20] = top * np.linspace(6, 11, 9).reshape(3, 3)
    blurred = ndimage.gaussian_filter(beads, 1.5) + 0.001 * top * NOISE[:, :64]
    tifffile.imwrite("in.tif", blurred.round().astype(dtype))
    clipped = palmrun_cli(*DEBLUR, "dataset.path=in.tif")
    assert Code.OUTPUT_CLIPPED in clipped.record["warning_codes"]
    assert tifffile.imread("out/deblurred.tif").sum() < 0.95 * beads.sum()
    kept = palmrun_cli(*DEBLUR, "dataset.path=in.tif", FLOATS)
    assert Code.OUTPUT_CLIPPED not in kept.record["warning_codes"]
    assert tifffile.imread("out/deblurred.tif").sum() == pytest.approx(beads.sum(), rel=0.02)


def test_an_ordinary_photo_gets_no_note_on_its_type(palmrun_cli):
    assert palmrun_cli(*DENOISE, "dataset.path=noisy.png").record["warnings"] == []


GREY_LUT = np.tile(257 * np.arange(256, dtype=np.uint16), (3, 1))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((8, 9), {"resolution": (7, 7), "resolutionunit": "centimeter"}),
        ((8, 9), {"photometric": "miniswhite"}),
        ((8, 9), {"colormap": GREY_LUT}),
        ((8, 9, 3), {"photometric": "rgb"}),
        ((2, 8, 9), {"imagej": True, "resolution": (7, 7), "metadata": {"axes": "ZYX"}}),
        ((2, 8, 9), {"ome": True, "metadata": {"axes": "TYX", "SignificantBits": 8}}),
    ],
)
def test_a_float_tiff_keeps_the_values_the_axes_and_the_calibration(workspace, shape, options):
    tifffile.imwrite(
        "in.tif", np.random.default_rng(0).integers(256, size=shape, dtype="B"), **options
    )
    stack = read_stack(Path("in.tif"))
    values = 2.0 * stack.frames - 100.25
    files = stack.encode(values, "float32")
    assert list(files) == [".tif"]
    Path("out.tif").write_bytes(files[".tif"])
    np.testing.assert_array_equal(read_stack(Path("out.tif")).frames, values)
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert (after.series[0].axes, after.series[0].dtype) == (before.series[0].axes, np.float32)
        assert after.pages[0].resolution == before.pages[0].resolution
        assert after.pages[0].photometric.name in ("MINISBLACK", "RGB")
        assert not after.is_ome or 'Type="float"' in after.ome_metadata


def test_a_png_becomes_a_float_tiff_with_its_resolution(palmrun_cli):
    Image.open("noisy.png").save("in.png", dpi=(254, 254))
    record = palmrun_cli(*DENOISE, "dataset.path=in.png", FLOATS).record
    assert "denoised.png" not in record["files"]
    with tifffile.TiffFile("out/denoised.tif") as file:
        np.testing.assert_array_equal(file.asarray(), np.load("out/solution.npz")["image"])
        assert file.pages[0].get_resolution("inch") == pytest.approx((254, 254))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("problem=nmf", FLOATS), "applies to images"), (("output.dtype=uint8",), "float32")],
)
def test_an_output_type_that_does_not_apply_is_refused(palmrun_cli, arguments, message):
    call = palmrun_cli(*arguments)
    assert call.code == 2
    assert message in call.err


@pytest.mark.parametrize("keys", [DENOISE, (*DENOISE, "dataset.degrade=true"), DEBLUR], ids=str)
def test_a_sigma_on_another_scale_is_refused(palmrun_cli, keys):
    tifffile.imwrite("in.tif", np.float32(SCENE + 25 * NOISE) / 255)
    call = palmrun_cli(*keys, "dataset.path=in.tif", "problem.sigma=25")
    assert call.code == 2
    assert "image's own units" in call.err
    assert "0.098" in call.err


@pytest.mark.parametrize("function", [palmrun.denoise, palmrun.deblur])
def test_the_functions_refuse_a_sigma_on_another_scale(function):
    with pytest.raises(InputError, match="own units"):
        function(SCENE / 255, sigma=5)


@pytest.mark.parametrize(
    ("scale", "sigma", "is_implausible"),
    [(1, 0.1, True), (257, 25, True), (0.1, 25, True), (1, 25, False), (1, 5, False)],
)
def test_a_sigma_far_from_the_noise_gets_a_warning(scale, sigma, is_implausible):
    result = palmrun.denoise(scale * (SCENE + 25 * NOISE), "dct", sigma=sigma, grouping=False)
    assert (Code.IMPLAUSIBLE_SIGMA in codes_of(result.run.warnings)) == is_implausible


@pytest.mark.parametrize(("odd_sigma", "detail"), [(0, "no noise"), (30, "higher"), (6, None)])
def test_an_odd_picture_in_a_folder_is_pointed_out(palmrun_cli, odd_sigma, detail):
    Path("in").mkdir()
    ramp = np.add.outer(np.arange(64), np.arange(72)) + 70
    for name, sigma in zip("abcd", [5, 5, odd_sigma, 5], strict=True):
        Image.fromarray((ramp + sigma * NOISE).clip(0, 255).astype("B")).save(f"in/{name}.png")
    record = palmrun_cli(*DENOISE, "dataset.path=in", "problem.grouping=false").record
    pairs = zip(record["warning_codes"], record["warnings"], strict=True)
    notes = [warning for code, warning in pairs if code == Code.ODD_PICTURE]
    assert len(notes) == (detail is not None)
    assert all(note.startswith("c.png: ") and detail in note for note in notes)


def test_many_odd_pictures_are_counted():
    treatments = [Treatment(str(k), "odd" if k < 8 else "usual", 1) for k in range(20)]
    assert point_out_exceptions(treatments) == [
        "0; 1; 2; 3; 4 and 3 more: odd, unlike 12 other pictures (usual)"
    ]


@pytest.mark.parametrize("problem", [("dataset.path=noisy.png",), ("problem=nmf",)], ids=str)
def test_reusing_a_result_with_no_iterations_gives_no_advice_to_iterate(palmrun_cli, problem):
    palmrun_cli(*problem, "stop.max_iter=1")
    Path("out/solution.npz").rename("learned.npz")
    call = palmrun_cli(*problem, "problem.init=learned.npz", "stop.max_iter=0")
    assert call.record["outcome"].startswith("Kept the ")
    assert "raise" not in call.out
