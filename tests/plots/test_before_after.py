import io
import re

import numpy as np
import pytest
from matplotlib.patches import Rectangle
from PIL import Image

from palmrun.plots import figures
from palmrun.plots.pixels import Pixels
from palmrun.problems.denoise import figures as denoising

TITLES = {"before": "noisy $", "after": "result", "clean": "clean"}


def pair(*shape):
    after = np.random.default_rng(0).integers(20, 230, shape).astype(np.uint8)
    return after + np.random.default_rng(1).integers(-9, 10, shape).astype(np.float32), after


def crops(figure):
    """Return each crop as the saved PNG has it."""
    saved = np.asarray(Image.open(io.BytesIO(figures.as_png(figure))))[..., :3]
    lowest = (each for each in figure.findobj(Pixels) if each.corner[1] == denoising.TITLE)
    boxes = ((*each.corner, *each.size) for each in lowest)
    return [saved[::-1][y : y + down, x : x + across][::-1] for x, y, across, down in boxes]


def corner(figure):
    """Return where the caption says that the crop starts, and check the outline against that."""
    if not (stated := re.search(r"column (\d+), row (\d+)", texts(figure))):
        return 0, 0
    left, top = map(int, stated.groups())
    for outline in figure.findobj(Rectangle)[1:2]:
        whole, (x, y) = figure.findobj(Pixels)[0], outline.get_xy()
        shown = np.array([x - whole.corner[0], whole.corner[1] + whole.size[1] - y])
        np.testing.assert_allclose(256 * shown / outline.get_width(), [left, top], atol=1e-6)
    return left, top


def texts(figure):
    return " ".join(text.get_text() for text in figure.texts)


@pytest.mark.parametrize(
    "shape", [(700, 900, 3), (256, 256, 1), (101, 77, 3), (9, 3001, 1), (1, 1, 1)]
)
def test_the_crops_are_saved_pixel_for_pixel(shape):
    before, after = pair(*shape)
    figure = denoising.comparison(before, after, clean=255 - after, titles=TITLES, white=(0, 255))
    left, top = corner(figure)
    gain = int(re.search(r", ×(\d+)", texts(figure))[1])
    images = before, after, 255 - after, np.clip(127.5 + gain * (before - after), 0, 255)
    for shown, image in zip(crops(figure), images, strict=True):
        crop = image[top : top + 256, left : left + 256]
        zoom = len(shown) // len(crop)
        enlarged = np.kron(crop, np.ones((zoom, zoom, 3 // shape[2])))
        np.testing.assert_allclose(shown, enlarged, atol=0.5)


def test_the_crop_holds_both_detail_and_flat_ground_and_avoids_borders():
    rng = np.random.default_rng(0)
    after = np.full((1200, 1600, 1), 100.0)
    after[700:, 1000:] += 40 * rng.standard_normal((500, 600, 1))
    before = after + 5 * rng.standard_normal(after.shape)
    before[:, :300] = after[:, :300] = 255
    before[:200] = after[:200] = np.nan
    figure = denoising.comparison(before, after, clean=None, titles=TITLES, white=None)
    left, top = corner(figure)
    assert 0.15 < np.mean(after[top : top + 256, left : left + 256] == 100) < 0.85
    assert "missing" in texts(figure)


@pytest.mark.parametrize(("bands", "key"), [(2, "band 2 in green"), (30, "1, 16 and 30 of 30")])
def test_other_numbers_of_bands_are_named(bands, key):
    figure = denoising.comparison(*pair(40, 50, bands), clean=None, titles=TITLES, white=None)
    assert key in texts(figure)
    assert len(crops(figure)) == 3
    mosaic = figures.atom_mosaic(np.random.default_rng(0).normal(size=(16 * bands, 5)), 4, "atoms")
    assert key in texts(mosaic)
    assert figures.as_png(mosaic)


@pytest.mark.parametrize("value", [0, 1e30, np.nan])
def test_a_picture_with_nothing_in_it(value):
    image = np.full((300, 40, 3), value)
    figure = denoising.comparison(image, image, clean=None, titles=TITLES, white=None)
    assert all(np.ptp(crop, axis=(0, 1)).max() == 0 for crop in crops(figure))
