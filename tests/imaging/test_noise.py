"""Each kind of noise is simulated, estimated from the image alone, and removed."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import convolve, gaussian_filter
from scipy.stats import poisson
from skimage import data

import palmrun
from palmrun import InputError, Stop
from palmrun.imaging.metrics import add_noise, psnr
from palmrun.imaging.noise.identify import identify
from palmrun.imaging.noise.photons import PhotonNoise
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.warning_codes import Code, codes_of

GREY = data.camera()[60:260, 150:350]
COLOUR = data.astronaut()[30:230, 130:330]
SHORT = Stop(max_iter=3)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values, dtype=float), axis))


def unit_noise(shape, blur=0.0, seed=0):
    noise = np.random.default_rng(seed).standard_normal(shape)
    noise = gaussian_filter(noise, (blur, blur, 0)[: len(shape)])
    return noise / noise.std()


def estimate_model(image, kind="auto"):
    planes = np.moveaxis(np.atleast_3d(image), 2, 0).astype(float)
    model = identify(planes, kind, None)
    return model, model.sigmas(planes)


def compress_as_jpeg(image, quality):
    file = io.BytesIO()
    Image.fromarray(image.round().clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def simulate_camera(scene, photons):
    """Return a noisy JPEG from a Bayer sensor, and the mean of many more, as real data sets do."""
    rows, columns = np.indices(scene.shape[:2]) % 2
    sampled = np.dstack([rows + columns == band for band in range(3)])
    line = np.array([0.5, 1, 0.5])[:, None, None]
    bilinear = line * line.swapaxes(0, 1)
    weights = convolve(1.0 * sampled, bilinear)

    def develop(light):
        return 255 * (convolve(light * sampled, bilinear) / weights).clip(0, 1) ** (1 / 2.2)

    light = photons * (scene / 255) ** 2.2
    rng = np.random.default_rng(0)
    shots = [compress_as_jpeg(develop(rng.poisson(light) / photons), 95) for _ in range(60)]
    return shots[0], np.mean(shots[1:], axis=0)


@pytest.mark.parametrize("clean", [GREY, COLOUR, data.coins(), data.brick(), data.chelsea()])
@pytest.mark.parametrize("sigma", [6, 30])
def test_white_noise_is_identified_as_white(clean, sigma):
    model, sigmas = estimate_model(clean + sigma * unit_noise(clean.shape))
    assert model.describe(sigmas).startswith("white noise")
    np.testing.assert_allclose(sigmas, sigma, rtol=0.12)


@pytest.mark.parametrize("clean", [GREY, COLOUR])
@pytest.mark.parametrize("blur", [0.6, 1.0, 1.5])
@pytest.mark.slow
def test_blurred_noise_is_found_and_removed(clean, blur):
    noisy = clean + 10 * unit_noise(clean.shape, blur)
    auto, white = (palmrun.denoise(noisy, noise=kind, stop=SHORT) for kind in ("auto", "white"))
    assert "correlated between pixels" in auto.noise
    assert auto.sigma == pytest.approx(10, rel=0.3)
    assert psnr(clean, auto.image) > max(psnr(clean, noisy) + 1.5, psnr(clean, white.image) + 1)


@pytest.mark.parametrize("scene", [COLOUR, data.coffee()[100:300, 200:400]])
@pytest.mark.parametrize("grouping", [False, True])
@pytest.mark.slow
def test_a_cameras_noise_is_removed(scene, grouping):
    noisy, clean = simulate_camera(scene, photons=100)
    result = palmrun.denoise(noisy, grouping=grouping, stop=SHORT)
    assert result.noise.startswith("coloured")
    assert rms(result.image - clean) < (0.7 if grouping else 0.8) * rms(noisy - clean)


def test_coarse_colour_blotches_are_removed():
    clean = np.full((200, 200, 3), (150.0, 110, 90)) + np.linspace(0, 40, 200)[:, None]
    blotches = 4 * unit_noise(clean.shape, blur=2.5, seed=1)
    blotches -= blotches.mean(axis=2, keepdims=True)
    noisy = clean + blotches + 6 * unit_noise(clean.shape[:2], blur=0.7)[..., None]
    error = palmrun.denoise(noisy, stop=SHORT).image - clean
    assert rms(error - error.mean(axis=2, keepdims=True)) < 0.45 * rms(blotches)


def test_noise_that_the_channels_share_is_removed():
    noisy = COLOUR + 15 * unit_noise(COLOUR.shape[:2])[..., None]
    result = palmrun.denoise(noisy, stop=SHORT)
    assert "correlated between channels" in result.noise
    assert psnr(COLOUR, result.image) > psnr(COLOUR, noisy) + 6


@pytest.mark.parametrize("blur", [0, 0.8])
def test_the_level_follows_brightness(blur):
    clean = np.tile(np.linspace(20, 235, 400), (200, 1))
    amplitude = 4 + 8 * np.exp(-(((clean - 110) / 50) ** 2))  # a tone curve's hump: no photon law
    model, _ = estimate_model(clean + amplitude * unit_noise(clean.shape, blur))
    estimated = np.sqrt(model.level(clean[np.newaxis]) * model.variances[0])
    assert np.median(np.abs(np.log(estimated / amplitude))) < 0.2


@pytest.mark.parametrize("sigmas", [(2, 5, 30), (25, 3, 10), (0.5, 20, 20), (3, 20, 8, 40, 1.5)])
@pytest.mark.parametrize("related", [False, True])
def test_no_channel_gets_worse_when_their_levels_differ(sigmas, related):
    # At full size, the photo has intrinsic grain that is stronger than the weakest noise here.
    photo = gaussian_filter(data.astronaut().astype(float), (1, 1, 0))[40:296:2, 80:336:2]
    clean = np.dstack(
        [np.rot90(photo[..., i % 3], 0 if related else i) for i in range(len(sigmas))]
    )
    noisy = clean + np.array(sigmas) * unit_noise(clean.shape)
    errors = rms(palmrun.denoise(noisy, stop=SHORT).image - clean, axis=(0, 1))
    assert (errors < sigmas).all()
    assert errors[np.argmax(sigmas)] < 0.45 * max(sigmas)


def make_spots(background, peak):
    field = gaussian_filter(np.random.default_rng(3).standard_normal((160, 160)), 7)
    shading = 0.7 + 0.3 * np.sin(np.arange(160) / 9)
    return background + peak * shading * (field > 0.5 * field.std())


@pytest.mark.parametrize(
    ("light", "gain", "black", "read"),
    [
        (make_spots(3, 150), 1, 0, 0),
        (make_spots(10, 400), 2.5, 100, 4),
        (make_spots(1, 20), 1, 0, 0),
        (2 + GREY / 4, 30, 1000, 20),
        (2 + COLOUR / 3, 0.01, 0, 0),
    ],
)
def test_photon_noise_is_fitted_and_removed_without_bias(light, gain, black, read):
    clean = black + gain * light
    noisy = black + gain * np.random.default_rng(0).poisson(light) + read * unit_noise(light.shape)
    model, _ = estimate_model(noisy)
    assert model.photons
    for band in model.photons:
        assert band.gain == pytest.approx(gain, rel=0.15)
        variance = band.gain * np.median(clean) + band.offset
        assert variance == pytest.approx(gain**2 * np.median(light) + read**2, rel=0.2)
    result = palmrun.denoise(noisy, stop=SHORT)
    assert result.noise.startswith("photon noise")
    for part in (light > light.mean(), light < light.mean()):
        assert rms((result.image - clean)[part]) < 0.6 * rms((noisy - clean)[part])
    assert abs(np.mean(result.image - noisy)) < 0.1 * gain


@pytest.mark.parametrize("mean", [0.5, 1, 3, 10, 200])
def test_the_inverse_undoes_the_transforms_exact_mean(mean):
    photons = PhotonNoise(gain=4.0, offset=-40.0)
    counts = np.arange(1000)
    transformed = poisson.pmf(counts, mean) @ photons.transform(10 + 4 * counts)
    assert photons.inverse_transform(transformed) == pytest.approx(10 + 4 * mean, abs=4 * 0.02)


def test_asking_for_photon_noise_where_there_is_none_does_no_harm():
    noisy = GREY + 15 * unit_noise(GREY.shape)
    white, photon = (
        palmrun.denoise(noisy, noise=kind, stop=SHORT) for kind in ("white", "poisson")
    )
    assert psnr(GREY, photon.image) > psnr(GREY, white.image) - 0.3


@pytest.mark.parametrize("blur", [0, 0.8])
@pytest.mark.parametrize("clean", [GREY, COLOUR])
@pytest.mark.parametrize(
    ("value", "ripple", "height"), [(0, 0, 90), (128, 0.5, 120), (16, 1, 30), (254, 0.7, 60)]
)
@pytest.mark.slow
def test_flat_and_nearly_flat_bars_do_not_bias_the_estimate(clean, blur, value, ripple, height):
    noisy = (clean + 12 * unit_noise(clean.shape, blur)).clip(0, 255)
    bar = (value + ripple * unit_noise((height, *clean.shape[1:]), seed=1)).round().clip(0, 255)
    alone, framed = (
        palmrun.denoise(image, "dct").image for image in (noisy, np.concatenate([bar, noisy, bar]))
    )
    assert psnr(clean, framed[height:-height]) > psnr(clean, alone) - 0.5


def test_clipped_areas_do_not_bias_the_estimate():
    noisy = (2.0 * GREY - 60 + 12 * unit_noise(GREY.shape)).clip(0, 255)
    assert np.isin(noisy, (0, 255)).mean() > 0.5
    model, _ = estimate_model(noisy)
    middle = model.level(np.full((1, 1, 1), 128.0))
    assert np.sqrt(model.variances[0] * (middle or 1)) == pytest.approx(12, rel=0.2)


@pytest.mark.parametrize(
    "name",
    ["astronaut", "camera", "chelsea", "coffee", "rocket", "brick", "grass", "gravel", "page"],
)
@pytest.mark.slow
def test_a_clean_photo_comes_back_within_40_db(name):
    clean = getattr(data, name)()[:320, :400]
    assert psnr(clean, palmrun.denoise(clean, stop=SHORT).image) > 40


def make_ridges(period, bend):
    rows, columns = np.indices((256, 256))
    phase = 2 * np.pi * (0.9 * columns + 0.4 * rows) / period + bend * unit_noise(rows.shape, 20)
    return 128 + 50 * np.sin(phase)


TEXTURES = {
    "soft grass": gaussian_filter(1.0 * data.grass(), 0.7)[:256, :256],
    "far grass": gaussian_filter(1.0 * data.grass(), 0.6)[::2, ::2],
    "soft gravel": gaussian_filter(1.0 * data.gravel(), 1.2)[:256, :256],
    "far gravel": gaussian_filter(1.0 * data.gravel(), 0.6)[::2, ::2],
    "ridges": make_ridges(8, 2),
    "fine ridges": make_ridges(5, 4),
    "wood": 128 + 250 * gaussian_filter(unit_noise((256, 256)), (8, 1)),
}


@pytest.mark.parametrize("name", TEXTURES)
def test_a_texture_that_fills_the_image_is_not_mistaken_for_noise(name):
    clean = TEXTURES[name].round().clip(0, 255).astype(np.uint8)
    assert psnr(clean, palmrun.denoise(clean, stop=SHORT).image) > 40


@pytest.mark.parametrize(
    "image", [data.checkerboard(), np.tile(np.arange(200, dtype=np.uint8), (90, 1))]
)
def test_a_noiseless_image_is_unchanged_with_a_warning(image):
    result = palmrun.denoise(image, stop=SHORT)
    assert (result.sigma, result.noise) == (0, "no noise")
    assert Code.NO_NOISE in codes_of(result.run.warnings)
    np.testing.assert_array_equal(result.image, image)


@pytest.mark.parametrize("blur", [0, 0.8])
def test_a_higher_strength_removes_more(blur):
    noisy = GREY[:128, :128] + 10 * unit_noise((128, 128), blur)
    results = [palmrun.denoise(noisy, strength=factor, stop=SHORT) for factor in (0, 0.5, 1, 2)]
    removed = [rms(result.image - noisy) for result in results]
    assert removed[0] == 0
    assert (np.diff(removed) > 0.5).all()
    assert len({result.sigma for result in results}) == 1


def test_a_given_sigma_sets_the_level_of_coloured_noise_and_not_of_photon_noise():
    noisy = GREY + 10 * unit_noise(GREY.shape, 1)
    assert palmrun.denoise(noisy, "dct", sigma=7).noise == "white noise of sigma 7"
    result = palmrun.denoise(noisy, "dct", sigma=7, noise="coloured")
    assert result.noise.startswith("coloured noise of sigma 7,")
    with pytest.raises(InputError, match=r"Leave out problem\.sigma"):
        palmrun.denoise(noisy, sigma=7, noise="poisson")


@pytest.mark.parametrize("name", ["camera", "brick", "coins"])
@pytest.mark.parametrize("sigma", [5, 25])
def test_sigma_is_estimated_despite_clipping_and_a_constant_border(name, sigma):
    image = add_noise(getattr(data, name)(), sigma, np.random.default_rng(0)).round().clip(0, 255)
    framed = np.pad(image, 150, constant_values=200)
    assert estimate_sigma(framed[np.newaxis]) == pytest.approx(sigma, rel=0.08)
