import dataclasses
import io
import itertools
import struct
import tracemalloc

import matplotlib
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from skimage import data

from palmrun import InputError
from palmrun.data.images.image_files import read_image
from palmrun.data.images.stacks import list_image_files, read_stack

GEO = [
    (33550, "d", 3, (30.0, 20.0, 0.0), True),
    (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633), True),
    (34737, "s", 0, "WGS 84|", True),
    (42112, "s", 0, '<GDALMetadata><Item name="SCALE">0.1</Item></GDALMetadata>', True),
]


def values(*shape, dtype=np.uint16):
    return np.random.default_rng(0).integers(1, 120, shape).astype(dtype)


def nodata(text):
    return [(42113, "s", 0, text, True)]


def assert_same(found, expected):
    np.testing.assert_array_equal(found, expected, strict=True)


def encode_to_file(stack, suffix=".tif", change=1.0):
    return io.BytesIO(stack.encode(stack.frames + change)[suffix])


def round_trip(stack, change=1.0):
    return tifffile.TiffFile(encode_to_file(stack, change=change))


def save(path, array):
    with path.open("wb") as file:
        np.save(file, array)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture"


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("bands", [2, 3, 4, 30])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f4", "f8"])
def test_a_geotiff_keeps_its_bands_layout_and_georeferencing(path, dtype, bands, planar, byteorder):
    cube = values(9, 14, bands, dtype=dtype)
    stored = np.moveaxis(cube, 2, 0) if planar else cube
    layout = {"photometric": "minisblack", "planarconfig": "separate" if planar else "contig"}
    tags = GEO + nodata("0")
    tifffile.imwrite(path, stored, byteorder=byteorder, compression="lzw", extratags=tags, **layout)
    stack = read_stack(path)
    assert_same(stack.frames, cube[np.newaxis])
    assert (stack.alpha, stack.missing, stack.notes, stack.is_rgb) == ((), (0,), (), False)
    assert str(stack) == f"14x9 with {bands} bands, {cube.dtype}"
    assert [*stack.encode(stack.frames + 0.0)] == [".tif"]
    with tifffile.TiffFile(path) as before:
        after = round_trip(stack)
        assert_same(after.asarray(), stored + 1)
        for code in (262, 284, 338, *(tag[0] for tag in tags)):
            assert after.pages[0].tags[code].value == before.pages[0].tags[code].value


@pytest.mark.parametrize(
    ("extra", "alpha", "suffixes"),
    [
        (["unassalpha"], (3,), {".tif", ".png"}),
        (["assocalpha"], (3,), {".tif"}),
        (["unspecified"], (), {".tif"}),
        (["unspecified", "unassalpha"], (4,), {".tif"}),
    ],
)
def test_a_band_is_alpha_only_where_the_file_says_so(path, extra, alpha, suffixes):
    layout = {"photometric": "rgb", "planarconfig": "contig"}
    tifffile.imwrite(path, values(9, 14, 3 + len(extra)), extrasamples=extra, **layout)
    stack = read_stack(path)
    assert (stack.alpha, {*stack.encode(stack.frames + 0.0)}) == (alpha, suffixes)
    assert [each.name.lower() for each in round_trip(stack).pages[0].extrasamples] == extra


@pytest.mark.parametrize("truncate", [False, True])
@pytest.mark.parametrize("byteorder", "<>")
def test_an_imagej_hyperstack(path, byteorder, truncate):
    array = values(2, 3, 2, 9, 14)
    luts = [np.outer(np.eye(3)[k], np.arange(256)).astype(np.uint8) for k in (1, 0)]
    about = {"axes": "TZCYX", "unit": "um", "spacing": 0.4, "finterval": 2.5, "mode": "composite"}
    about |= {"LUTs": luts, "Ranges": (0.0, 90.0, 5.0, 70.0), "Info": "µ scope"}
    layout = {"imagej": True, "byteorder": byteorder, "truncate": truncate}
    tifffile.imwrite(path, array, resolution=(8, 4), metadata=about, **layout)
    stack = read_stack(path)
    assert_same(stack.frames, np.moveaxis(array, 2, -1).reshape(6, 9, 14, 2))
    assert (str(stack), stack.notes) == ("6 frames of 14x9 with 2 bands, uint16", ())
    with tifffile.TiffFile(path) as before:
        after = round_trip(stack)
        assert_same(after.asarray(), array + 1)
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
    assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (8, 4))
    assert after.series[0].dataoffset is not None  # ImageJ reads the pixels in one run

    one = read_stack(path, 7)
    assert_same(one.frames[0], array.reshape(-1, 9, 14)[7])
    assert_same(round_trip(one).asarray(), one.frames[0] + 1)
    assert round_trip(one).imagej_metadata["unit"] == "um"
    with pytest.raises(InputError, match="declares its axes as tzcyx"):
        read_stack(path, axes="ctzyx")


def test_an_imagej_stack_that_is_truncated_gets_a_note(path):
    tifffile.imwrite(path, values(5, 9, 14), imagej=True, truncate=True, metadata={"axes": "ZYX"})
    path.write_bytes(path.read_bytes()[:-300])
    assert "lists 5 images but holds 1" in read_stack(path).notes[0]


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX", "CTYX"])
def test_an_ome_stack(path, axes):
    array, names = values(2, 2, 9, 14), ["DAPI", "GFP µ"]
    about = {"axes": axes, "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "Channel": {"Name": names}}
    tifffile.imwrite(path, array, ome=True, metadata=about)
    stack = read_stack(path)
    assert_same(stack.frames, np.moveaxis(array, axes.index("C"), -1))
    after = round_trip(stack)
    assert_same(after.asarray(), array + 1)
    pixels = tifffile.xml2dict(after.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (after.series[0].axes, pixels["PhysicalSizeY"]) == (axes, 0.2)
    assert [each["Name"] for each in pixels["Channel"]] == names

    one = round_trip(read_stack(path, 1))
    assert_same(one.asarray(), array[0, 1] + 1)
    pixels = tifffile.xml2dict(one.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (one.series[0].kind, pixels["PhysicalSizeX"]) == ("ome", 0.1)
    assert pixels["Channel"]["Name"] == names[axes[1] == "C"]


def ome(planes):
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
        'UUID="urn:uuid:0"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
        'Type="uint16" SizeX="14" SizeY="9" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="0.5">'
        '<Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
        + "".join(
            f'<TiffData FirstZ="{z}" IFD="{page}" PlaneCount="1">'
            f'<UUID FileName="z{file}.ome.tif">urn:uuid:{file}</UUID></TiffData>'
            for z, (file, page) in enumerate(planes)
        )
        + "</Pixels></Image></OME>"
    )


@pytest.mark.parametrize("planes", [[(0, 2), (0, 0), (0, 1)], [(0, 0), (1, 0), (2, 0)]])
def test_ome_planes_in_another_order_or_in_other_files(path, planes):
    own = [page for file, page in planes if file == 0]
    array = values(len(own), 9, 14)
    tifffile.imwrite(path, array, description=ome(planes), metadata=None, photometric="minisblack")
    stack = read_stack(path)
    assert_same(stack.frames, array[own])
    after = round_trip(stack)
    assert_same(after.asarray(), array[own].squeeze() + 1)
    assert after.series[0].kind == "ome"
    assert 'PhysicalSizeX="0.5"' in after.ome_metadata
    assert "FileName" not in after.ome_metadata


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("shape", [(5, 9, 14), (5, 9, 14, 3), (2, 5, 9, 14)])
def test_pages_are_frames(path, shape, metadata):
    tifffile.imwrite(path, values(*shape), metadata=metadata)
    stack = read_stack(path)
    assert_same(stack.frames, values(*shape).reshape(-1, *shape[shape.index(9) :]))
    assert "dataset.axes" in stack.notes[0]
    assert_same(round_trip(stack).asarray(), tifffile.imread(path) + 1)
    assert_same(round_trip(read_stack(path, "4")).asarray(), stack.frames[4] + 1)


def test_mismatched_pages_need_a_key_and_previews_are_skipped(path):
    for kind in (0, 1):
        tifffile.imwrite(path, values(9, 14))
        tifffile.imwrite(path, values(5, 7), append=True, subfiletype=kind)
        if kind == 0:
            with pytest.raises(InputError, match=r"dataset\.key=0 to 1"):
                read_stack(path)
        assert_same(read_stack(path, None if kind else 0).frames, values(1, 9, 14))


@pytest.mark.parametrize("suffix", [".npy", ".tif"])
@pytest.mark.parametrize(
    "axes", ["".join(p) for k in ("cyx", "zyx") for p in itertools.permutations(k)]
)
@pytest.mark.parametrize("shape", [(5, 6, 7), (3, 6, 7), (6, 7, 4)])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # tifffile takes 3 or 4 planes for RGB
def test_named_axes_come_back_in_the_inputs_order(path, shape, axes, suffix):
    array = values(*shape)
    (save if suffix == ".npy" else tifffile.imwrite)(path, array)
    stack = read_stack(path, axes=axes.upper())
    expected = np.einsum(f"{axes}->{'yxc' if 'c' in axes else 'zyx'}", array)
    assert_same(stack.frames, expected[np.newaxis] if "c" in axes else expected)
    assert stack.notes == ()
    assert_same(
        (np.load if suffix == ".npy" else tifffile.imread)(encode_to_file(stack, suffix)), array + 1
    )


@pytest.mark.parametrize(
    ("axes", "cause"),
    [
        ("yx", r"shape \(5, 6, 7\)"),
        ("qyx", "only y, x"),
        ("yyx", "no repeated letter"),
        ("czx", "needs y and x"),
    ],
)
def test_wrong_axes(path, axes, cause):
    save(path, values(5, 6, 7))
    with pytest.raises(InputError, match=rf"dataset\.axes={axes}.*{cause}"):
        read_stack(path, axes=axes)


@pytest.mark.parametrize(
    ("shape", "dtype", "suffixes"),
    [
        ((9, 14), "u1", {".png"}),
        ((9, 14, 1), ">u2", {".png"}),
        ((9, 14, 3), "f4", {".tif"}),
        ((9, 14, 2), "u2", {".png", ".npy"}),
        ((9, 14, 4), "i8", {".tif", ".npy"}),
        ((9, 14, 5), "u1", {".npy"}),
        ((2, 9, 14, 3), "u1", {".npy"}),
    ],
)
def test_the_output_format_of_an_array(path, shape, dtype, suffixes):
    save(path, values(*shape, dtype=dtype))
    stack = read_stack(path)
    assert (stack.alpha, {*stack.encode(stack.frames + 0.0)}) == (None, suffixes)
    assert any("dataset.axes" in note for note in stack.notes) == (suffixes == {".npy"})
    for suffix in suffixes:
        path.write_bytes(encode_to_file(stack, suffix).read())
        np.testing.assert_array_equal(
            read_stack(path).frames.squeeze(), values(*shape).squeeze() + 1
        )


@pytest.mark.parametrize("array", [np.ones(4), np.ones((0, 3)), np.eye(3) > 0, 1j * np.eye(3)])
def test_an_array_that_is_not_an_image_is_refused(path, array):
    save(path, array)
    with pytest.raises(InputError, match="an image"):
        read_stack(path)


@pytest.mark.parametrize("name", ["Greens", "gray", "gray_r", "hot", "viridis", "jet", "hsv"])
def test_a_lut_is_one_channel(path, name):
    colours = matplotlib.colormaps[name](np.arange(256), bytes=True)[:, :3].T * np.uint16(257)
    array = values(9, 14, dtype="u1")
    tifffile.imwrite(path, array, colormap=colours)
    stack = read_stack(path)
    assert_same(stack.frames[0], array)
    after = round_trip(stack)
    assert_same(after.asarray(), array + 1)
    assert_same(after.pages[0].colormap, colours)
    assert after.pages[0].photometric == tifffile.PHOTOMETRIC.PALETTE
    shown = colours[0, array + 1] >> 8 if "gray" in name else array + 1
    np.testing.assert_array_equal(Image.open(encode_to_file(stack, ".png")), shown)


def test_a_lut_on_sixteen_bits(path):
    colours = np.outer([0, 1, 0], np.arange(256)).astype(np.uint16) * 256
    tifffile.imwrite(path, values(9, 14), imagej=True, colormap=colours)
    assert_same(round_trip(read_stack(path)).pages[0].colormap, colours)


@pytest.mark.parametrize("colours", [2, 16, 256, "web"])
@pytest.mark.parametrize("photo", [data.astronaut, data.coffee])
def test_indexed_colour_is_rgb(path, photo, colours):
    image = Image.fromarray(photo()[::4, ::4])
    image = image.convert("P") if colours == "web" else image.quantize(colours)
    image.save(path, "TIFF", dpi=(300, 300))
    stack = read_stack(path)
    assert_same(stack.frames[0], np.asarray(image.convert("RGB")))
    assert_same(round_trip(stack, 0.0).asarray(), stack.frames[0])
    assert round_trip(stack).pages[0].resolution == (300, 300)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_white_is_zero(path, dtype):
    array = values(9, 14, dtype=dtype)
    tifffile.imwrite(path, array, photometric="miniswhite", extratags=nodata(str(array[0, 0])))
    stack = read_stack(path)
    assert stack.missing == (stack.frames[0, 0, 0],)
    assert_same(round_trip(stack, 0.0).asarray(), array)
    assert round_trip(stack).pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE


def test_a_lossy_tiff_comes_back_lossless(path):
    tifffile.imwrite(path, values(32, 32, 3, dtype="u1"), compression="jpeg")
    stack = read_stack(path)
    assert_same(round_trip(stack).asarray(), stack.frames[0] + 1)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF"])
def test_a_photo_keeps_its_orientation_pixel_size_and_profile(path, kind, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    image = Image.fromarray(values(9, 14, 3, dtype="u1"))
    image.save(path, kind, exif=exif, dpi=(300, 150), icc_profile=profile)
    shown = ImageOps.exif_transpose(Image.open(io.BytesIO(path.read_bytes())))
    stack = read_stack(path)
    files = stack.encode(stack.frames + 0.0)
    assert {*files} == ({".png", ".tif"} if kind == "TIFF" else {".png"})
    for content in files.values():
        after = Image.open(io.BytesIO(content))
        assert (after.getexif().get(274), after.info["icc_profile"]) == (None, profile)
        dpi = (150, 300) if orientation > 4 else (300, 150)
        assert tuple(map(float, after.info["dpi"])) == pytest.approx(dpi, abs=0.02)
        np.testing.assert_array_equal(after, shown)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_map_keeps_its_stored_order_so_that_its_georeferencing_stays_valid(path, orientation):
    tifffile.imwrite(path, values(9, 14), extratags=[*GEO, (274, "H", 1, orientation, True)])
    after = round_trip(read_stack(path))
    assert_same(after.asarray(), values(9, 14) + 1)
    assert after.pages[0].tags[274].value == orientation


def test_a_png_keeps_its_colour_space(path):
    info, chunks = PngImagePlugin.PngInfo(), {b"gAMA": struct.pack(">I", 45455), b"sRGB": b"\0"}
    for name, content in (chunks | {b"cICP": b"\x09\x10\0\1"}).items():
        info.add(name, content)
    Image.fromarray(values(9, 14, 4, dtype="u1")).save(path, "PNG", pnginfo=info)
    stack = read_stack(path)
    assert (stack.alpha, str(stack)) == ((3,), "14x9 RGB with alpha, uint8")
    after = Image.open(encode_to_file(stack, ".png"))
    assert (after.info["gamma"], after.info["srgb"]) == (0.45455, 0)
    assert b"cICP\x09\x10\0\1" in encode_to_file(stack, ".png").read()


@pytest.mark.parametrize("kind", ["GIF", "PNG", "WEBP"])
def test_an_animation_needs_a_key(path, kind):
    first, second = map(Image.fromarray, values(2, 9, 14, dtype="u1"))
    first.save(path, kind, save_all=True, append_images=[second])
    with pytest.raises(InputError, match=r"dataset\.key=0 to 1"):
        read_stack(path)


@pytest.mark.parametrize("count", [1, 2])
def test_a_mask_is_read_and_encode_to_file(path, count):
    array, shown = values(count, 9, 14), values(9, 14) > 30
    with tifffile.TiffWriter(path) as writer:
        for page in array:
            writer.write(page, metadata=None)
            writer.write(shown, photometric="mask", subfiletype=4, metadata=None)
    stack = read_stack(path)
    assert_same(stack.frames, array)
    assert_same(stack.mask, ~shown)
    after = round_trip(stack)
    assert [page.is_mask for page in after.pages] == [False, True] * count
    assert_same(after.pages[-1].asarray(), shown)
    assert_same(after.pages[-2].asarray(), array[-1] + 1)
    with pytest.raises(InputError, match=r"mask|dataset\.key"):
        read_image(path)
    tifffile.imwrite(path, array[0], append=True, metadata=None)
    with pytest.raises(InputError, match="differ in their masks"):
        read_stack(path)


@pytest.mark.parametrize("text", ["nan", "-9999", "-3.4028235e+38", "0.1"])
def test_a_declared_value_matches_the_pixels(path, text):
    tifffile.imwrite(path, np.full((2, 3), float(text), "f4"), extratags=nodata(text))
    stack = read_stack(path)
    np.testing.assert_array_equal(stack.missing, stack.frames[0, 0, :1].astype(float))


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_no_data_pixels_are_kept_and_none_is_created(path, dtype):
    tifffile.imwrite(path, np.array([[0, 0, 5, 5]], dtype), extratags=nodata("0"))
    stack = dataclasses.replace(read_stack(path), missing=(1.0, 0.0))
    after = tifffile.imread(io.BytesIO(stack.encode(np.array([[[np.nan, 0, 0, 1]]]))[".tif"]))
    assert np.isin(after[0], [0, 1]).tolist() == [True, True, False, False]


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "u4", "i8", "u8"])
def test_nothing_wraps_around(path, dtype):
    save(path, values(1, 1, 5, dtype=dtype))
    frames = np.array([[[[-1e30, 0.4, 0.6, 1e30, np.inf]]]], np.float32)
    after = np.load(io.BytesIO(read_stack(path).encode(frames)[".npy"]))
    bounds = np.iinfo(dtype)
    np.testing.assert_allclose(after[0, 0], [bounds.min, 0, 1, bounds.max, bounds.max], rtol=1e-15)


def test_encoding_makes_no_float_copy(path):
    tifffile.imwrite(path, np.zeros((1000, 1000, 3), np.uint8))
    stack = read_stack(path)
    frames = np.ones(stack.frames.shape)
    tracemalloc.start()
    stack.encode(frames)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * frames.nbytes


def test_listing_the_images_of_a_folder(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "a2.tif.aux.xml").write_text("<PAMDataset/>")
    for name in ("inner/a.tif", ".a1.tif", "a2.tif.ovr", "a2.tif.msk"):
        tifffile.imwrite(tmp_path / name, values(3, 5))
    with pytest.raises(InputError, match="holds no images"):
        list_image_files(tmp_path)
    for name in ("a10.tif", "a2.tif", "b"):
        tifffile.imwrite(tmp_path / name, values(3, 5))
    assert list_image_files(tmp_path) == [tmp_path / name for name in ("a2.tif", "a10.tif", "b")]
