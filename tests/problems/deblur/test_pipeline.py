"""The TV and patch priors, refinement, and the defects of real PSFs and photos."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, optimize, signal
from skimage import data

import palmrun
from palmrun import InputError
from palmrun.imaging.fourier import FourierGrid
from palmrun.problems.deblur import (
    artefacts,
    patches,
    psf_cleanup,
    psf_update,
    total_variation,
)
from palmrun.problems.rstls import blur
from palmrun.warning_codes import Code, code_of, codes_of

SCENE = data.camera()[60:240, 150:330] / 255
SPOT = blur.gaussian_psf(21, 1.5, 99)
SHAKE = np.zeros((9, 9))
SHAKE[[1, 1, 2, 3, 4, 5, 6, 7, 7, 7, 6], [1, 2, 3, 4, 4, 4, 4, 5, 6, 7, 8]] = 1 / 11


def observe(scene, psf, noise=0.004):
    normals = np.random.default_rng(0).standard_normal(scene.shape)
    return ndimage.convolve(scene, psf, axes=(0, 1)) + noise * normals


def psnr(z, scene=SCENE, max_shift=0):
    """Return the PSNR at the best shift, without a border of 8 pixels."""
    scores = []
    for index in np.ndindex(2 * max_shift + 1, 2 * max_shift + 1):
        shifted = np.roll(z.clip(0, 1), np.subtract(index, max_shift), (0, 1))
        scores.append(-10 * np.log10(np.mean((shifted - scene.clip(0, 1))[8:-8, 8:-8] ** 2)))
    return max(scores)


def warning_codes(result):
    return codes_of(result.run.warnings)


def warning_with(code, result):
    """Return the run's only warning with this code."""
    (warning,) = (warning for warning in result.run.warnings if code_of(warning) == code)
    return warning


def test_total_variation_reaches_a_general_solvers_minimum():
    rng = np.random.default_rng(0)
    b = rng.random((7, 6))
    psf = rng.dirichlet([1] * 6).reshape(2, 3)
    grid = FourierGrid((7, 6), 3)
    A = blur.convolution_matrix(psf, grid.shape)
    clipped = b > 0.8

    def value_and_gradient(z):
        misfit = (A @ z).reshape(grid.shape)[grid.inside] - b
        z = z.reshape(grid.shape)
        misfit[clipped] = np.minimum(misfit[clipped], 0)
        differences = [np.roll(z, -1, axis) - z for axis in (0, 1)]
        norms = np.sqrt(differences[0] ** 2 + differences[1] ** 2 + 1e-9)
        gradient = A.T @ np.pad(misfit, grid.padding).ravel()
        for axis, difference in enumerate(differences):
            direction = difference / norms
            gradient += 0.01 * (np.roll(direction, 1, axis) - direction).ravel()
        return np.sum(misfit**2) / 2 + 0.01 * norms.sum(), gradient

    z, _ = total_variation.minimise_tv(b, b, clipped, psf, grid, 0.01, 2000)
    start = grid.pad(b).ravel().astype(float)
    best = optimize.minimize(value_and_gradient, start, jac=True, options={"maxiter": 300})
    value, _ = value_and_gradient(z.ravel().astype(float))
    assert 0.9 * best.fun < value < 1.001 * best.fun


def test_the_data_step_uses_only_the_observed_pixels(monkeypatch):
    monkeypatch.setattr(patches, "MARGIN_CG_STEPS", 60)
    rng = np.random.default_rng(0)
    grid = FourierGrid((12, 10), 9)
    b = rng.random((12, 10))
    centre = rng.random(grid.shape).astype(np.float32)
    observed = np.arange(centre.size).reshape(grid.shape)[grid.inside].ravel()
    A = blur.convolution_matrix(SHAKE, grid.shape)[observed].toarray()
    z = np.linalg.solve(A.T @ A + 0.05 * np.eye(centre.size), A.T @ b.ravel() + centre.ravel() / 20)
    actual = patches.solve_data_step(b, centre, grid.blur_symbol(SHAKE), grid, 0.05)
    np.testing.assert_allclose(actual.ravel(), z, atol=1e-3)


def test_the_psf_update_is_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((9, 8))
    shape = (3, 4)
    A = np.array([signal.convolve(x, k.reshape(shape)).ravel() for k in np.eye(12)]).T
    y = rng.standard_normal(len(A))
    lags = signal.correlate(x, x)[6:11, 4:11].copy()
    actual = psf_update.solve_nonnegative_psf(
        lags, (y @ A).reshape(shape), 4.0, np.ones(shape), 200
    )
    expected = optimize.nnls(np.vstack([A, 2 * np.eye(12)]), np.r_[y, np.zeros(12)])[0]
    np.testing.assert_allclose(actual.ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("scene", [SCENE, data.astronaut()[40:160, 160:300] / 255], ids=np.ndim)
def test_each_prior_beats_the_one_before(scene):
    b = observe(scene, SHAKE)
    scores = [psnr(palmrun.deblur(b, SHAKE, prior=k).z, scene) for k in ("gradient", "tv", None)]
    assert scores[0] + 0.5 < scores[1] < scores[2]


def test_an_almost_noiseless_image_keeps_its_detail():
    psf = blur.gaussian_psf(None, None, 99)
    b = observe(SCENE, psf, 1e-4)
    assert psnr(palmrun.deblur(b, psf).z) > psnr(palmrun.deblur(b, psf, prior="gradient").z)


@pytest.mark.parametrize("prior", ["tv", "patches"])
@pytest.mark.parametrize("psf", [np.eye(9) / 9, np.ones((1, 7)) / 7, SHAKE], ids=np.shape)
@pytest.mark.parametrize("scene", ["camera", "grass", "page"])
def test_a_streak_with_no_noise_is_removed(scene, psf, prior):
    """Such a blur can be inverted exactly, so the fit finds no noise to weight the prior."""
    scene = getattr(data, scene)()[60:188, 150:278] / 255
    b = observe(scene, psf, 0)
    assert psnr(palmrun.deblur(b, psf, prior=prior).z, scene) > psnr(b, scene) + 7


def test_a_higher_strength_gives_a_smoother_result():
    b = observe(SCENE[:90, :90], SHAKE)
    weak, strong = (np.diff(palmrun.deblur(b, SHAKE, strength=s).z).std() for s in (0.5, 4))
    assert strong < 0.95 * weak


@pytest.mark.slow
def test_refining_improves_a_rough_psf():
    rough = ndimage.gaussian_filter(SHAKE * np.random.default_rng(0).uniform(0.3, 1.7, (9, 9)), 0.6)
    result = palmrun.deblur(observe(SCENE, SHAKE), rough, refine=True)
    assert psnr(result.z) > psnr(result.fixed.z) + 1
    assert np.linalg.norm(result.psf - SHAKE) < 0.9 * np.linalg.norm(result.fixed.psf - SHAKE)


def measured_spot(offset, noise):
    normals = np.random.default_rng(0).standard_normal(SPOT.shape)
    return SPOT / SPOT.max() + offset + noise * normals


@pytest.mark.parametrize(
    ("psf", "code", "detail"),
    [
        (measured_spot(0.05, 0), Code.PSF_BACKGROUND, "5.0%"),
        (measured_spot(0.5, 0.01), Code.PSF_BACKGROUND, "% of its peak"),
        (3 - measured_spot(0, 0.003), Code.PSF_BACKGROUND, "dark on light"),
        (np.fft.ifftshift(SPOT), Code.PSF_AT_CORNER, "corner"),
        (np.roll(SPOT, (4, -3), (0, 1)), Code.PSF_OFF_CENTRE, "-3 across and 4 down"),
    ],
)
def test_a_measured_psf_is_cleaned_up_with_a_warning(psf, code, detail):
    scene = SCENE[:100, :100]
    result, correct = (palmrun.deblur(observe(scene, SPOT), each) for each in (psf, SPOT))
    assert psnr(result.z, scene) > psnr(correct.z, scene) - 0.7
    assert detail in warning_with(code, result)


@pytest.mark.parametrize("scene", [SCENE, data.coins()[60:220, :200] / 255], ids=["man", "coins"])
def test_a_psf_that_was_saved_for_correlation_is_rotated(scene):
    hook = np.zeros((9, 9))
    hook[1:8, 2] = np.linspace(3, 1, 7)
    hook[7, 3:8] = 1
    b = observe(scene, hook / hook.sum())
    correct, rotated = (palmrun.deblur(b, each, prior="tv") for each in (hook, hook[::-1, ::-1]))
    np.testing.assert_allclose(rotated.z, correct.z, atol=1e-4)
    assert Code.PSF_ROTATED in warning_codes(rotated)
    assert Code.PSF_ROTATED not in warning_codes(correct)
    only_warned = palmrun.deblur(b, hook[::-1, ::-1], prior="gradient")
    assert "try rotating" in warning_with(Code.PSF_ROTATED, only_warned)
    np.testing.assert_allclose(only_warned.psf, hook[::-1, ::-1] / hook.sum())


@pytest.mark.parametrize(
    "psf",
    [
        np.ones((9, 9)),
        blur.gaussian_psf(9, 4.0, 99),
        blur.gaussian_psf(7, 1.5, 99),
        SPOT,
        SHAKE,
        np.eye(9),
    ],
)
def test_a_psf_without_defects_is_unchanged(psf):
    assert psf_cleanup.subtract_background(psf)[1] == psf_cleanup.recentre_psf(psf)[1] == []
    assert psf_cleanup.shift_from_corner(psf) is None


@pytest.mark.parametrize("brightness", [3, 12])
@pytest.mark.parametrize("psf", [SHAKE, SPOT])
def test_clipped_lamps_do_not_ring(psf, brightness):
    dim = 0.6 * SCENE[:120, :120]
    lit = dim.copy()
    lit[30:35, 80:85] = lit[90:95, 30:35] = brightness
    result, unlit = (palmrun.deblur(observe(each, psf).clip(0, 1), psf) for each in (lit, dim))
    is_far = ~ndimage.maximum_filter(lit > 1, 17)
    assert np.std((result.z - dim)[is_far]) < 1.5 * np.std((unlit.z - dim)[is_far])
    assert Code.CLIPPED_VALUES in warning_codes(result)


@pytest.mark.parametrize("prior", ["tv", "patches"])
@pytest.mark.parametrize("brightness", [5, 20])
@pytest.mark.parametrize("psf", [np.eye(9) / 9, np.ones((1, 7)) / 7, SHAKE], ids=np.shape)
def test_clipped_lamps_leave_the_noise_as_low_as_without_them(psf, brightness, prior):
    dim = 0.6 * SCENE[:128, :128]
    lit = dim.copy()
    lit[30:33, 30:33] = lit[64:67, 100:103] = lit[100:103, 50:53] = brightness
    photos = (
        (255 * observe(each, psf)).clip(0, 255).round().astype(np.uint8) for each in (lit, dim)
    )
    with_lamps, without = (palmrun.deblur(b, psf, prior=prior).z for b in photos)
    assert psnr(with_lamps, lit) > psnr(without, dim) - 2


@pytest.mark.parametrize("psf", [SPOT, blur.gaussian_psf(None, 2.5, 99)], ids=["narrow", "wide"])
def test_a_lamp_in_a_noiseless_image_does_not_ring(psf):
    lit = 0.6 * SCENE[:100, :100]
    lit[48:51, 48:51] = 20
    assert palmrun.deblur(observe(lit, psf, 0).clip(0, 1), psf).z.min() > -0.5


@pytest.mark.parametrize("quality", [60, 85, 95])
def test_a_mildly_blurred_jpeg_is_improved(quality):
    psf = blur.gaussian_psf(None, 0.7, 99)
    pixels = (255 * observe(SCENE, psf)).round().clip(0, 255).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    b = np.asarray(Image.open(file)) / 255
    assert psnr(palmrun.deblur(b, psf).z) > psnr(b) + 0.3
    assert artefacts.estimate_jpeg_noise(pixels[np.newaxis] / 255) == 0
    if quality <= 90:
        assert artefacts.estimate_jpeg_noise(b[np.newaxis, 3:, 5:]) > 0


def test_a_low_contrast_image_is_not_mistaken_for_a_jpeg():
    for scene in data.brick(), data.moon(), data.camera() / 20:
        assert artefacts.estimate_jpeg_noise(observe(scene / 255, SPOT)[np.newaxis]) == 0


def test_a_psf_that_is_too_large_gives_a_warning():
    narrow = blur.gaussian_psf(None, 1.0, 99)
    b = observe(SCENE, narrow)
    assert Code.PSF_TOO_LARGE in warning_codes(
        palmrun.deblur(b, blur.gaussian_psf(None, 3.0, 99), prior="tv")
    )
    assert Code.PSF_TOO_LARGE not in warning_codes(palmrun.deblur(b, narrow, prior="tv"))


def test_a_result_that_rings_is_a_failure():
    result = palmrun.deblur(SCENE, np.ones((1, 21)))
    assert result.run.status == "failed"
    assert Code.RINGING in warning_codes(result)


@pytest.mark.parametrize(
    ("psf", "keys", "message"),
    [("guess", {}, "must be an array"), ("estimate", {"psf_size": 99}, "3 times")],
)
def test_an_invalid_request_for_an_estimate_is_refused(psf, keys, message):
    with pytest.raises(InputError, match=message):
        palmrun.deblur(SCENE, psf, **keys)
