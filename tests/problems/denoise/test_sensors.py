"""Raw sensor data: colour mosaics, and photon noise on sparse structures."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import palmrun
from palmrun import InputError
from palmrun.imaging import mosaic
from palmrun.imaging.noise.identify import identify
from palmrun.warning_codes import Code, codes_of

COLOURS = data.astronaut()[40:136, 170:270].astype(float)


def make_mosaic(layout="RGGB", colours=COLOURS):
    clean = np.empty(colours.shape[:2])
    for (row, column), letter in zip(np.ndindex(2, 2), layout, strict=True):
        clean[row::2, column::2] = colours[row::2, column::2, "RGB".index(letter)]
    return clean, clean + np.random.default_rng(0).normal(0, 6, clean.shape)


@pytest.mark.parametrize("layout", ["RGGB", "GRBG", "GBRG", "BGGR"])
@pytest.mark.parametrize("scene", [data.astronaut, data.coffee, data.chelsea])
def test_every_bayer_layout_is_detected(layout, scene):
    assert mosaic.is_mosaic(make_mosaic(layout, scene()[50:250, 100:301])[1])


@pytest.mark.parametrize("name", ["camera", "brick", "grass", "text", "page", "checkerboard"])
@pytest.mark.parametrize("sigma", [0, 20])
def test_an_ordinary_image_is_not_a_mosaic(name, sigma):
    image = getattr(data, name)().astype(float)
    image += np.random.default_rng(0).normal(0, sigma, image.shape)
    assert not mosaic.is_mosaic(image)
    image[::2] += 10  # interlacing
    assert not mosaic.is_mosaic(image)


@pytest.mark.parametrize("shape", [(6, 8), (7, 8), (7, 5, 1)])
def test_splitting_separates_the_colours_and_merging_undoes_it(shape):
    image = np.ma.masked_greater(np.random.default_rng(0).random(shape), 0.8)
    bands = mosaic.split_mosaic(image)
    np.testing.assert_array_equal(bands[:3, :2, 2], image.reshape(shape[:2])[1:6:2, 0:4:2])
    merged = mosaic.merge_mosaic(bands, shape)
    np.testing.assert_array_equal(merged.filled(-1), image.filled(-1))


@pytest.mark.parametrize("keys", [{}, {"sigma": 6}], ids=str)
def test_a_mosaic_is_denoised_as_well_as_its_planes_are_separately(keys):
    clean, noisy = make_mosaic(colours=data.coffee()[50:241, 100:292])
    separate = np.empty_like(noisy)
    for row, column in np.ndindex(2, 2):
        plane = noisy[row::2, column::2]
        separate[row::2, column::2] = palmrun.denoise(plane, "dct", **keys).image
    result = palmrun.denoise(noisy, "dct", **keys)
    assert Code.COLOUR_MOSAIC in codes_of(result.run.warnings)
    assert np.std(result.image - clean) < 1.02 * np.std(separate - clean) < np.std(noisy - clean)


def test_detecting_a_mosaic_can_be_overridden():
    result = palmrun.denoise(make_mosaic()[1], "dct", mosaic=False, grouping=False)
    assert Code.COLOUR_MOSAIC not in codes_of(result.run.warnings)
    with pytest.raises(InputError, match="one band"):
        palmrun.denoise(COLOURS, "dct", mosaic=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("is_photon_noise", [True, False])
def test_photon_noise_is_recognised_where_the_bright_parts_are_textured(seed, is_photon_noise):
    """As in a confocal image, few blocks are bright, and their texture adds to their variance."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.standard_normal((400, 400)), 12)
    brightness = 0.3 + 2 * np.maximum(field / field.std(), 0) ** 1.5
    texture = 0.3 * rng.standard_normal(field.shape) * (brightness > 6)
    counts = np.maximum(brightness * (1 + texture), 0)
    noisy = rng.poisson(counts) if is_photon_noise else rng.normal(counts, 1)
    assert bool(identify(4.0 * noisy[np.newaxis], "auto", None).photons) == is_photon_noise
