"""Deblurring from the command line: folders, stacks, calibration and PSF files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import data

import palmrun
from palmrun import InputError
from palmrun.data.images.pixel_size import PixelSize
from palmrun.data.psf_files import GivenPsf, read_psf_file
from palmrun.problems.deblur.psf_resampling import match_pixel_size
from palmrun.problems.rstls import blur
from palmrun.warning_codes import Code

SCENE = 300 + 10.0 * data.camera()[120:184, 200:272]
DEBLUR = "problem=rstls", "problem.prior=tv"
GAUSSIAN = *DEBLUR, "problem.psf_width=1.5"


def observe(scene):
    noise = np.random.default_rng(0).normal(0, 5, scene.shape)
    return (ndimage.gaussian_filter(scene, 1.5, axes=(-2, -1)) + noise).round().astype(np.uint16)


def is_sharper(result, scene):
    return np.std(result - scene) < 0.75 * np.std(observe(scene) - scene)


def write_imagej(name, pixels, size, unit="um", **metadata):
    resolution = 1 / size, 1 / size
    metadata |= {"unit": unit}
    tifffile.imwrite(name, pixels, imagej=True, resolution=resolution, metadata=metadata)


def write_ome(name, pixels, size, unit="µm"):
    metadata = {f"PhysicalSize{axis}": size for axis in "XY"}
    metadata |= {f"PhysicalSize{axis}Unit": unit for axis in "XY"}
    tifffile.imwrite(name, pixels, ome=True, metadata=metadata)


def gaussian(width):
    return blur.gaussian_psf(2 * round(4 * width) + 1, width, 99).astype(np.float32)


def test_a_calibrated_tiff_comes_back_calibrated(palmrun_cli):
    write_imagej("in.tif", observe(SCENE), 0.1)
    call = palmrun_cli(*GAUSSIAN, "dataset.path=in.tif")
    with tifffile.TiffFile("out/deblurred.tif") as file:
        assert (file.imagej_metadata["unit"], file.pages[0].resolution) == ("um", (10, 10))
        result = file.asarray()
    assert result.dtype == np.uint16
    assert is_sharper(result, SCENE)
    np.testing.assert_array_equal(Image.open("out/deblurred.png"), result)
    assert call.record["warnings"] == []


@pytest.mark.parametrize("axes", ["ZYX", "TYX", "CYX"])
def test_every_plane_of_a_stack_is_deblurred(palmrun_cli, axes):
    scenes = np.array([SCENE, SCENE[::-1]])
    write_imagej("in.tif", observe(scenes), 0.1, axes=axes)
    call = palmrun_cli(*GAUSSIAN, "dataset.path=in.tif")
    with tifffile.TiffFile("out/deblurred.tif") as file:
        assert file.series[0].axes == axes
        assert all(map(is_sharper, file.asarray(), scenes))
    assert (Code.PLANES_SEPARATE in call.record["warning_codes"]) == (axes == "ZYX")
    assert len(pd.read_csv("out/pictures.csv")) == 2


def test_each_file_of_a_folder_comes_back_as_it_would_alone(palmrun_cli):
    Path("in").mkdir()
    write_ome("in/a.tif", observe(SCENE), 0.1)
    Image.fromarray(observe(SCENE.T)).save("in/b.png")
    call = palmrun_cli(*GAUSSIAN, "dataset.path=in")
    assert "Deblurred 2 of 2 pictures" in call.out
    assert list(pd.read_csv("out/pictures.csv")["file"]) == ["a.tif", "b.png"]
    assert 'PhysicalSizeX="0.1"' in tifffile.tiffcomment("out/deblurred-a.tif")
    from_folder = np.asarray(Image.open("out/deblurred-b.png"))
    assert is_sharper(from_folder, SCENE.T)
    palmrun_cli(*GAUSSIAN, "dataset.path=in/b.png")
    np.testing.assert_array_equal(Image.open("out/deblurred.png"), from_folder)


def test_a_file_that_the_psf_does_not_fit_is_named_before_any_work(palmrun_cli):
    Path("in").mkdir()
    tifffile.imwrite("in/a.tif", observe(SCENE))
    tifffile.imwrite("in/b.tif", observe(SCENE)[:5])
    call = palmrun_cli(*GAUSSIAN, "dataset.path=in")
    assert call.code == 2
    assert "b.tif" in call.err
    assert not list(Path().glob("out/deblurred*"))


@pytest.mark.slow
def test_a_folder_fails_if_one_photo_does_and_keeps_every_file(palmrun_cli):
    Path("in").mkdir()
    scene = data.camera()[60:240, 150:330]
    for name in "ab":
        Image.fromarray(ndimage.convolve(scene, np.eye(9) / 9)).save(f"in/{name}.png")
    Image.fromarray(0 * scene).save("in/c.png")
    keys = "problem.psf=estimate", "problem.psf_size=15", "figures=true"
    record = palmrun_cli(*DEBLUR, "dataset.path=in", *keys).record
    assert record["status"] == "failed"
    assert "1 of 3 pictures could not be deblurred: c.png" in record["error"]
    assert list(pd.read_csv("out/pictures.csv")["status"]) == ["converged", "converged", "failed"]
    assert {"deblurred-a.png", "deblurred-c.png", "psf-b.csv", "kernel.png"} < {*record["files"]}
    assert Code.ODD_PICTURE in record["warning_codes"]


@pytest.mark.parametrize(
    ("write", "size", "unit", "width"),
    [
        (write_imagej, 0.065, "um", 1.5 / 0.65),
        (write_imagej, 50, "nm", 3),
        (write_imagej, 0.125, "\\u00B5m", 1.2),
        (write_ome, 65, "nm", 1.5 / 0.65),
    ],
)
def test_a_psf_with_another_pixel_size_is_resampled(palmrun_cli, write, size, unit, width):
    write_imagej("in.tif", observe(SCENE), 0.1, "micron")
    write("psf.tif", gaussian(width), size, unit)
    call = palmrun_cli(*DEBLUR, "dataset.path=in.tif", "problem.psf=psf.tif")
    assert call.record["warning_codes"] == [Code.PSF_RESAMPLED]
    assert is_sharper(tifffile.imread("out/deblurred.tif"), SCENE)
    psf = np.load("out/solution.npz")["psf"]
    expected = blur.gaussian_psf(len(psf), 1.5, 99)
    assert np.linalg.norm(psf - expected) < 0.06 * np.linalg.norm(expected)


@pytest.mark.parametrize("unit", ["inch", "centimeter", "none"])
def test_a_print_resolution_is_not_a_pixel_size(workspace, unit):
    tifffile.imwrite("psf.tif", gaussian(1), resolution=(300, 300), resolutionunit=unit)
    assert read_psf_file("psf.tif").pixel_size is None


def test_each_axis_of_a_psf_is_resampled_by_its_own_factor():
    psf, _ = match_pixel_size(GivenPsf(gaussian(3), PixelSize(1, 1)), PixelSize(2, 1))
    variances = [
        np.average((np.arange(side) - side // 2) ** 2, weights=psf.sum(axis=1 - axis))
        for axis, side in enumerate(psf.shape)
    ]
    np.testing.assert_allclose(np.sqrt(variances), [1.5, 3], rtol=0.03)
    assert psf.sum() == pytest.approx(1)
    with pytest.raises(InputError, match="cannot both be right"):
        match_pixel_size(GivenPsf(psf, PixelSize(1, 1)), PixelSize(1000, 1000))


@pytest.mark.parametrize("name", ["psf.tif", "psf.npy", "psf.mat"])
def test_a_3d_psf_is_refused_until_a_plane_is_chosen(workspace, name):
    planes = np.array([blur.gaussian_psf(15, width, 99) for width in (3, 2, 1.5, 2, 3)], "f")
    write_imagej("psf.tif", planes, 0.1, axes="ZYX")
    np.save("psf.npy", planes)
    scipy.io.savemat("psf.mat", {"psf": np.moveaxis(planes, 0, 2)})
    with pytest.raises(InputError, match=r"3-D deconvolution is not offered.*psf_plane=0 to 4"):
        read_psf_file(name)
    np.testing.assert_allclose(read_psf_file(name, 2).values, planes[2])
    with pytest.raises(InputError, match="has 5 plane"):
        read_psf_file(name, 5)
    with pytest.raises(InputError, match="3-D deconvolution is not offered"):
        palmrun.deblur(SCENE, planes)


@pytest.mark.parametrize(
    ("problem", "message"),
    [("inpainting", "Inpainting"), ("deconvolve3d", "3-D deconv"), ("video", "across frames")],
)
def test_a_problem_outside_the_project_is_explained(palmrun_cli, problem, message):
    call = palmrun_cli(f"problem={problem}")
    assert call.code == 2
    assert message in call.err
