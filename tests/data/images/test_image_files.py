import io

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

from palmrun import InputError
from palmrun.data.datasets import catalog
from palmrun.data.files import read_start
from palmrun.data.images.decoded_image import DecodedImage
from palmrun.data.images.image_files import encode_image, read_image


def pixels(dtype=np.uint8, channels=0):
    values = np.random.default_rng(0).random((9, 14, channels) if channels else (9, 14))
    return (values * (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max)).astype(dtype)


def check_reads_as(path, expected, page=None):
    np.testing.assert_array_equal(read_image(path, page).pixels, expected, strict=True)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "picture"  # no suffix: the content must tell the format


@pytest.mark.parametrize(
    ("kind", "channels"),
    [(kind, channels) for kind in ("PNG", "TIFF") for channels in (0, 2, 3, 4)]
    + [(kind, channels) for kind in ("BMP", "PPM") for channels in (0, 3)],
)
def test_eight_bit_files(path, kind, channels):
    Image.fromarray(pixels(channels=channels)).save(path, kind)
    check_reads_as(path, pixels(channels=channels))


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "PPM"])
def test_sixteen_bit_grey(path, kind):
    Image.fromarray(pixels(np.uint16)).save(path, kind)
    check_reads_as(path, pixels(np.uint16))


def test_sixteen_bit_colour_keeps_its_low_byte(path):
    expected = pixels(np.uint16, 3)
    path.write_bytes(imagecodecs.spng_encode(expected))
    check_reads_as(path, expected)
    path.write_bytes(b"P6\n# a comment\n14 9\n65535\n" + expected.astype(">u2").tobytes())
    check_reads_as(path, expected)


def test_sixteen_bit_colour_as_text(path):
    expected = pixels(np.uint16, 3)
    path.write_text("P3\n14 9\n65535\n" + " ".join(map(str, expected.ravel())) + "\n")
    check_reads_as(path, expected)


@pytest.mark.parametrize(
    ("values", "tags"),
    [
        (pixels(channels=4), {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        (pixels(channels=4), {"photometric": "rgb", "extrasamples": ["unspecified"]}),
        (pixels(np.float32), {"photometric": "miniswhite"}),
    ],
)
def test_what_png_cannot_represent_is_written_back_as_tiff(path, values, tags):
    tifffile.imwrite(path, values, **tags)
    picture = read_image(path)
    written = io.BytesIO(encode_image(picture.pixels, picture)[1])
    with tifffile.TiffFile(path) as before, tifffile.TiffFile(written) as after:
        np.testing.assert_array_equal(after.asarray(), values)
        assert after.pages[0].photometric == before.pages[0].photometric
        assert after.pages[0].extrasamples == before.pages[0].extrasamples


def test_a_stack_with_one_header_is_not_taken_for_its_first_frame(path):
    tifffile.imwrite(path, np.stack([pixels()] * 5), imagej=True, truncate=True)
    with pytest.raises(InputError, match="stack"):
        read_image(path)


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32, np.float64])
def test_tiff_layouts(path, dtype):
    expected = pixels(dtype, 3)
    tifffile.imwrite(path, expected, photometric="rgb", compression="lzw", byteorder=">")
    check_reads_as(path, expected)
    tifffile.imwrite(path, np.moveaxis(expected, 2, 0), photometric="rgb", planarconfig="separate")
    check_reads_as(path, expected)


def test_white_is_zero_tiff(path):
    tifffile.imwrite(path, pixels(), photometric="miniswhite")
    check_reads_as(path, 255 - pixels())


@pytest.mark.parametrize("kind", ["PNG", "GIF", "TIFF", "BMP"])
@pytest.mark.parametrize("grey", [True, False])
def test_a_palette_gives_its_colours_not_its_indices(path, kind, grey):
    palette = np.random.default_rng(1).integers(0, 256, (256, 1 if grey else 3), np.uint8)
    image = Image.fromarray(pixels())
    image.putpalette(np.broadcast_to(palette, (256, 3)).tobytes())
    image.save(path, kind)
    check_reads_as(path, palette[pixels()].squeeze())


def test_a_transparent_colour_becomes_alpha(path):
    Image.fromarray(pixels()).save(path, "PNG", transparency=int(pixels()[0, 0]))
    alpha = np.uint8(255) * (pixels() != pixels()[0, 0])
    check_reads_as(path, np.dstack([pixels(), alpha]))


@pytest.mark.parametrize("kind", ["JPEG", "TIFF"])
def test_cmyk_is_not_taken_for_rgba(path, kind):
    Image.new("RGB", (14, 9), (200, 100, 50)).convert("CMYK").save(path, kind)
    np.testing.assert_allclose(read_image(path).pixels, np.full((9, 14, 3), (200, 100, 50)), atol=2)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("kind", "mode"), [("PNG", "L"), ("PNG", "I;16"), ("TIFF", "RGB"), ("TIFF", "P"), ("JPEG", "L")]
)
def test_exif_rotation_matches_pillows(path, kind, mode, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(pixels(channels=3)).convert(mode).save(path, kind, exif=exif)
    upright = ImageOps.exif_transpose(Image.open(io.BytesIO(path.read_bytes())))
    check_reads_as(path, np.asarray(upright.convert("RGB") if mode == "P" else upright))


def test_a_stack_needs_a_page(path):
    tifffile.imwrite(path, np.stack([pixels(), 255 - pixels()]), photometric="minisblack")
    with pytest.raises(InputError, match=r"dataset\.key=0 to 1"):
        read_image(path)
    check_reads_as(path, 255 - pixels(), page=1)


@pytest.mark.parametrize("channels", [0, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.float32, np.float64])
def test_what_is_written_reads_back(path, dtype, channels):
    expected = pixels(dtype, channels)
    suffix, content = encode_image(expected.astype(float), DecodedImage(expected, ""))
    assert suffix == (".png" if np.dtype(dtype).kind == "u" else ".tif")
    path.write_bytes(content)
    check_reads_as(path, expected)


def test_values_are_rounded_and_clipped_before_the_cast():
    _, content = encode_image(np.array([[-3, 0.6, 254.4, 300]]), DecodedImage(pixels(), ""))
    assert np.asarray(Image.open(io.BytesIO(content))).tolist() == [[0, 1, 254, 255]]


def test_the_colour_profile_is_kept(path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(pixels(channels=3)).save(path, "JPEG", icc_profile=profile)
    picture = read_image(path)
    written = Image.open(io.BytesIO(encode_image(picture.pixels, picture)[1]))
    assert written.info["icc_profile"] == profile
    np.testing.assert_array_equal(written, picture.pixels)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "TIFF", "BMP", "PPM"])
@pytest.mark.parametrize("share", [0, 0.02, 0.7])
def test_a_truncated_file_is_refused(path, kind, share):
    Image.fromarray(np.tile(pixels(), (9, 9))).save(path, kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="picture"):
        read_image(path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", D=np.array([{}]))
    with pytest.raises(InputError, match="pickle"):
        read_image(tmp_path / "a.npy")
    with pytest.raises(InputError, match="pickle"):
        read_start(str(tmp_path / "a.npz"), [], ["D"])


@pytest.mark.parametrize("name", catalog.BUNDLED_IMAGES)
def test_built_in_images_are_on_disk(name):
    assert read_image(catalog.image_path(name)).pixels.dtype == np.uint8
