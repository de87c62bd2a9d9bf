"""The before-and-after figure, as denoising and deblurring draw it."""

import io
import re

import numpy as np
import pytest
from matplotlib.patches import Rectangle
from PIL import Image

from palmrun.plots import before_after, figures
from palmrun.plots.pixels import Pixels
from palmrun.problems.rstls.figures import comparison

TITLES = "noisy $", "result", "clean"


def plot_denoising(*images, value_range=None):
    crop = before_after.select_informative_crop(*images[:2])
    titled = list(zip(TITLES, images, strict=False))
    return before_after.plot_before_and_after(
        titled, crop, value_range=value_range, show_removed=True
    )


def make_noisy_pair(*shape):
    after = np.random.default_rng(0).integers(20, 230, shape).astype(np.uint8)
    return after + np.random.default_rng(1).integers(-9, 10, shape).astype(np.float32), after


def read_crops(figure):
    """Return each crop as it is in the saved PNG."""
    saved = np.asarray(Image.open(io.BytesIO(figures.as_png(figure))))[..., :3]
    artists = figure.findobj(Pixels)
    boxes = [(*a.corner, *a.size) for a in artists if a.corner[1] == before_after.TEXT_HEIGHT]
    return [saved[::-1][y : y + height, x : x + width][::-1] for x, y, width, height in boxes]


def read_crop_corner(figure):
    """Return where the caption says that the crop starts, and check the outline against that."""
    stated = re.search(r"column (\d+), row (\d+)", read_text(figure))
    if not stated:
        return 0, 0
    left, top = map(int, stated.groups())
    for outline in figure.findobj(Rectangle)[1:2]:
        overview = figure.findobj(Pixels)[0]
        x, y = outline.get_xy()
        shown = np.array([x - overview.corner[0], overview.corner[1] + overview.size[1] - y])
        np.testing.assert_allclose(256 * shown / outline.get_width(), [left, top], atol=1e-6)
    return left, top


def read_text(figure):
    return " ".join(text.get_text() for text in figure.texts)


@pytest.mark.parametrize(
    "shape", [(700, 900, 3), (256, 256, 1), (101, 77, 3), (9, 3001, 1), (1, 1, 1)]
)
def test_the_crops_are_saved_pixel_for_pixel(shape):
    before, after = make_noisy_pair(*shape)
    figure = plot_denoising(before, after, 255 - after, value_range=(0, 255))
    left, top = read_crop_corner(figure)
    gain = int(re.search(r", ×(\d+)", read_text(figure))[1])
    images = before, after, 255 - after, np.clip(127.5 + gain * (before - after), 0, 255)
    for shown, image in zip(read_crops(figure), images, strict=True):
        crop = image[top : top + 256, left : left + 256]
        zoom = len(shown) // len(crop)
        enlarged = np.kron(crop, np.ones((zoom, zoom, 3 // shape[2])))
        np.testing.assert_allclose(shown, enlarged, atol=0.5)


def test_the_crop_holds_both_detail_and_flat_areas_and_avoids_borders():
    rng = np.random.default_rng(0)
    after = np.full((1200, 1600, 1), 100.0)
    after[700:, 1000:] += 40 * rng.standard_normal((500, 600, 1))
    before = after + 5 * rng.standard_normal(after.shape)
    before[:, :300] = after[:, :300] = 255
    before[:200] = after[:200] = np.nan
    figure = plot_denoising(before, after)
    left, top = read_crop_corner(figure)
    assert 0.15 < np.mean(after[top : top + 256, left : left + 256] == 100) < 0.85
    assert "missing" in read_text(figure)


@pytest.mark.parametrize(("bands", "key"), [(2, "band 2 in green"), (30, "1, 16 and 30 of 30")])
def test_other_numbers_of_bands_are_named(bands, key):
    figure = plot_denoising(*make_noisy_pair(40, 50, bands))
    assert key in read_text(figure)
    assert len(read_crops(figure)) == 3
    mosaic = figures.atom_mosaic(np.random.default_rng(0).normal(size=(16 * bands, 5)), 4, "atoms")
    assert key in read_text(mosaic)
    assert figures.as_png(mosaic)


@pytest.mark.parametrize("value", [0, 1e30, np.nan])
def test_a_constant_or_missing_image_gives_uniform_panels(value):
    image = np.full((300, 40, 3), value)
    figure = plot_denoising(image, image)
    assert all(np.ptp(crop, axis=(0, 1)).max() == 0 for crop in read_crops(figure))


@pytest.mark.parametrize(("shape", "rows"), [((128, 128), 1), ((40, 90), 1), ((100, 300), 2)])
def test_only_a_large_deblurred_image_has_a_row_of_detail(shape, rows):
    image = np.zeros(shape)
    figure = comparison({"blurred": image, "deblurred": image}, True)
    artists = figure.findobj(Pixels)
    assert len(artists) == 2 * rows
    assert artists[0].values.shape == (*shape, 1)


@pytest.mark.parametrize("is_8_bit", [True, False])
@pytest.mark.parametrize("bands", [1, 3, 4])
def test_deblurring_shows_the_centre_of_every_image_on_one_scale(bands, is_8_bit):
    stack = np.random.default_rng(0).uniform(0.2, 0.6, (4, 140, 200, bands))
    images = dict(zip(["clean", "blurred", "deblurred", "fixed kernel"], stack, strict=True))
    figure = comparison(images, is_8_bit)
    assert [text.get_text() for text in figure.texts[:-1]] == list(images)
    black, white = (0, 1) if is_8_bit else np.percentile(stack[0, ..., :3], [0.1, 99.9])
    for shown, image in zip(read_crops(figure), stack, strict=True):
        levels = np.clip((image[6:134, 36:164, :3] - black) / (white - black), 0, 1)
        assert np.abs(shown[::4, ::4] - 255 * levels).max() <= 0.5
