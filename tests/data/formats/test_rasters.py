"""TIFF and ENVI scenes, against GDAL and SPy on files that those libraries write."""

import gzip

import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.enums import ColorInterp
from rasterio.windows import Window
from spectral import envi

from palmrun import InputError
from palmrun.data.formats.sidecar_files import find_sidecar_files
from palmrun.data.images.stacks import read_stack

from reading import read

pytestmark = [
    pytest.mark.usefixtures("workspace"),
    pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning"),
]
CUBE = np.random.default_rng(0).integers(1, 200, (4, 5, 6)).astype(np.int16)
HEADER = (
    "ENVI\nsamples = 5\nlines = 4\nbands = 6\ndata type = 2\ninterleave = bip\nbyte order = 0\n"
)


def create(path, bands, driver="GTiff", **options):
    count, height, width = bands.shape
    return rasterio.open(path, "w", driver, width, height, count, dtype=bands.dtype, **options)


def gdal_values(path):
    with rasterio.open(path) as file:
        values = file.read(masked=True).astype(float).filled(np.nan)
        return np.moveaxis(values, 0, 2) * file.scales + file.offsets


def draw_bands(rng, dtypes):
    dtype = rng.choice(dtypes)
    bands = rng.integers(1, 100, (rng.choice([1, 2, 5, 6]), 32, 32)).astype(dtype)
    no_data = {"u": 0, "i": -9999, "f": rng.choice([np.nan, -9999, -3.4028234663852886e38])}
    no_data = no_data[bands.dtype.kind] if rng.random() < 0.6 else None
    if no_data is not None:
        bands[rng.random(bands.shape) < 0.1] = no_data
    return bands, no_data


def draw_calibration(rng, file):
    if rng.random() < 0.5:
        file.scales = rng.uniform(0.1, 2, file.count).tolist()
        file.offsets = rng.uniform(-1, 1, file.count).tolist()


@pytest.mark.parametrize("seed", range(40))
def test_a_geotiff_has_gdals_values(seed):
    rng = np.random.default_rng(seed)
    bands, no_data = draw_bands(rng, ["uint8", "uint16", "int16", "float32", "float64"])
    options = {
        "compress": rng.choice(["none", "deflate", "lzw", "lerc", "lerc_zstd"]),
        "interleave": rng.choice(["pixel", "band"]),
        "endianness": rng.choice(["little", "big"]),
    }
    is_sparse = no_data is not None and rng.random() < 0.4
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": is_sparse}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(rng.integers(2))),
        create("a.tif", bands, nodata=no_data, **options, **tiles) as file,
    ):
        side = 16 if is_sparse else 32
        file.write(bands[:, :side, :side], window=Window(0, 0, side, side))
        draw_calibration(rng, file)
        if no_data is None and rng.random() < 0.5:
            file.write_mask(rng.random((32, 32)) < 0.8)
    assert_allclose(np.atleast_3d(read("a.tif").values), gdal_values("a.tif"), rtol=1e-12)


@pytest.mark.parametrize("seed", range(20))
def test_an_envi_cube_has_gdals_values(seed):
    rng = np.random.default_rng(seed)
    bands, no_data = draw_bands(rng, ["uint8", "uint16", "int16", "int32", "float32", "float64"])
    name = "a" + rng.choice([".img", ".rfl", ".hyspex", ""])
    interleave = rng.choice(["bsq", "bil", "bip"])
    with create(name, bands, "ENVI", nodata=no_data, interleave=interleave) as file:
        file.write(bands)
        draw_calibration(rng, file)
    for path in name, "a.hdr":
        assert_allclose(read(path).values, gdal_values(name), rtol=1e-12)


def write_envi(workspace, fields="", content=None):
    (workspace / "a.hdr").write_text(HEADER + fields)
    (workspace / "a.img").write_bytes(content or CUBE.astype("<i2").tobytes())


@pytest.mark.parametrize("layout", ["padded", "compressed"])
def test_envi_layouts_that_gdal_reads(workspace, layout):
    if layout == "padded":
        lines = (b"abcd" + line.astype("<i2").tobytes() + b"ef" for line in CUBE)
        write_envi(workspace, "major frame offsets = {4, 2}\n", b"".join(lines))
    else:
        write_envi(workspace, "file compression = 1\n", gzip.compress(CUBE.astype("<i2").tobytes()))
    assert_array_equal(gdal_values("a.img"), CUBE)
    assert_array_equal(read("a.hdr").values, CUBE)


def test_envi_calibrations_are_alternatives():
    metadata = {
        "data reflectance gain values": [0.5] * 6,
        "data reflectance offset values": [-1] * 6,
    }
    envi.save_image("a.hdr", CUBE, metadata=metadata)
    assert_allclose(read("a.hdr").values, CUBE / 2 - 1)
    envi.save_image("b.hdr", CUBE, metadata=metadata | {"data gain values": [3] * 6})
    with pytest.raises(InputError, match=r"dataset\.key, from: gain, reflectance, raw"):
        read("b.hdr")
    for key, expected in ("gain", 3 * CUBE), ("reflectance", CUBE / 2 - 1), ("raw", CUBE):
        assert_allclose(read("b.hdr", key=key).values, expected)
    envi.save_image("c.hdr", CUBE, metadata={"reflectance scale factor": 100})
    assert_allclose(read("c.hdr").values, np.array(envi.open("c.hdr").load()), rtol=1e-6)


@pytest.mark.parametrize(
    "field",
    [
        "minor frame offsets = {2, 0}",
        "radiance scale factor = 10",
        "read procedures = {a, b}",
        "data gain values = {1, 2}",
        "bbl = {1, 0}",
        "file type = ENVI Meta File",
    ],
)
def test_an_envi_field_that_is_not_applied_is_refused_by_name(workspace, field):
    write_envi(workspace, field)
    with pytest.raises(InputError, match=field.partition(" =")[0]):
        read("a.hdr")


def test_envi_comments_and_a_cameras_own_fields_change_nothing(workspace):
    fields = "gain = 2\nfps = 30\nminor frame offsets = {0, 0}\n"
    write_envi(workspace, fields + "wavelength = {\n; VNIR\n1, 2, 3,\n ; SWIR\n4, 5, 6}\n")
    (workspace / "a.csv").write_text("1,2\n3,4\n")
    assert_array_equal(read("a.hdr").values, CUBE)
    assert read("a.hdr").names(2) == list("123456")
    assert read("a.csv").values.shape == (2, 2)


def test_a_palettes_no_data_value_is_an_index(workspace):
    indices = np.random.default_rng(0).integers(0, 4, (1, 8, 8)).astype(np.uint8)
    with create("a.tif", indices, nodata=0, photometric="palette") as file:
        file.write(indices)
        file.write_colormap(1, {0: (9, 9, 9), 1: (255, 0, 0), 2: (0, 90, 0), 3: (0, 0, 30)})
    assert_array_equal(read("a.tif").values, np.array([np.nan, 85, 30, 10])[indices[0]])
    stack = read_stack(workspace / "a.tif")
    (workspace / "b.tif").write_bytes(stack.encode(stack.frames.astype(float))[".tif"])
    assert_array_equal(np.isnan(gdal_values("b.tif")).any(axis=2), indices[0] == 0)


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_transparent_pixels_are_missing(name):
    pixels = CUBE[..., :4].astype(np.uint8)
    pixels[1, :, 3] = 0
    Image.fromarray(pixels).save(name)
    with rasterio.open(name) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    assert_allclose(read(name).values, gdal_values(name)[..., :3].mean(axis=2))
    assert np.isnan(read(name).values).sum() == 5
    assert_allclose(read(name, missing=[]).values, pixels[..., :3].mean(axis=2))


def test_gdals_files_beside_an_image_are_read_and_hashed(workspace):
    bands = np.moveaxis(CUBE, 2, 0)[:1]
    (workspace / "scenes").mkdir()
    path = workspace / "scenes/a.tif"
    with create(path, bands, profile="BASELINE") as file:
        file.write(bands)
        file.scales = [0.5]
    assert_array_equal(read(path).values, bands[0] / 2)
    assert_array_equal(read("scenes").values[..., 0], bands[0] / 2)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(path, "r+") as file:
        file.write_mask(bands[0] > 50)
    assert_array_equal(read_stack(path).mask, bands[0] <= 50)
    assert {file.name for file in find_sidecar_files(path)} == {"a.tif.msk", "a.tif.aux.xml"}


def test_band_names_are_gdals():
    bands = np.moveaxis(CUBE, 2, 0)[:2]
    with create("a.tif", bands) as file:
        file.write(bands)
        file.descriptions = "e&f", "<né>"
    assert read("a.tif").names(2) == ["e&f", "<né>"]


def test_imagej_calibration():
    stored = (CUBE[..., 0].astype(int) + 32700).astype(np.uint16)

    def write(**metadata):
        tifffile.imwrite("a.tif", stored, imagej=True, metadata=metadata)
        return "a.tif"

    assert_array_equal(read(write(cf=0, c0=-32768.0, c1=1.0)).values, CUBE[..., 0] - 68)
    assert_allclose(read(write(cf=1, c0=1, c1=0, c2=2)).values, 1 + 2 * stored.astype(float) ** 2)
    with pytest.raises(InputError, match="cf=4"):
        read(write(cf=4, c0=1, c1=1))


def test_a_stack_of_slices_and_channels_says_how_it_was_read():
    stack = np.moveaxis(CUBE, 2, 0).reshape(2, 3, 4, 5)
    tifffile.imwrite("a.ome.tif", stack, photometric="minisblack", metadata={"axes": "ZCYX"})
    assert_array_equal(read("a.ome.tif").values, CUBE)
    assert "2 frames as 6 bands" in str(read("a.ome.tif"))


def test_each_ome_image_is_its_own_scene():
    channels = np.moveaxis(CUBE, 2, 0)
    with tifffile.TiffWriter("a.ome.tif") as file:
        for position in channels[:3], channels[3:]:
            file.write(position, photometric="minisblack", metadata={"axes": "CYX"})
    with pytest.raises(InputError, match="2 separate OME images"):
        read("a.ome.tif")
    assert_array_equal(read("a.ome.tif", key="image_2").values, CUBE[..., 3:])
