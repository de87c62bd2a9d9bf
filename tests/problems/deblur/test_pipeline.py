"""The better priors, the unknown kernel, and kernels and photos as they really come."""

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
    blind,
    patches,
    psf_cleanup,
    psf_update,
    total_variation,
)
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.rstls import blur

SCENE = data.camera()[60:240, 150:330] / 255
SPOT = blur.gaussian(21, 1.5, 99)
SHAKE = np.zeros((9, 9))
SHAKE[[1, 1, 2, 3, 4, 5, 6, 7, 7, 7, 6], [1, 2, 3, 4, 4, 4, 4, 5, 6, 7, 8]] = 1 / 11


def blurred(scene, psf, noise=0.004):
    draw = np.random.default_rng(0).standard_normal(scene.shape)
    return ndimage.convolve(scene, psf, axes=(0, 1)) + noise * draw


def psnr(z, scene=SCENE, reach=0):
    shifts = np.ndindex(2 * reach + 1, 2 * reach + 1)
    moved = (np.roll(z.clip(0, 1), np.subtract(each, reach), (0, 1)) for each in shifts)
    return max(-10 * np.log10(np.mean((m - scene.clip(0, 1))[8:-8, 8:-8] ** 2)) for m in moved)


def notes(result):
    return " ".join(result.run.warnings)


def test_total_variation_reaches_a_general_solvers_minimum():
    rng = np.random.default_rng(0)
    b, psf, frame = rng.random((7, 6)), rng.dirichlet([1] * 6).reshape(2, 3), FourierGrid((7, 6), 3)
    A, clipped = blur.matrix(psf, frame.shape), b > 0.8

    def value(z):
        misfit, z = (A @ z).reshape(frame.shape)[frame.inside] - b, z.reshape(frame.shape)
        misfit[clipped] = np.minimum(misfit[clipped], 0)
        squares = sum((np.roll(z, -1, axis) - z) ** 2 for axis in (0, 1))
        return np.sum(misfit**2) / 2 + 0.01 * np.sqrt(squares + 1e-9).sum()

    z, _ = total_variation.minimise(b, b, clipped, psf, frame, 0.01, 2000)
    best = optimize.minimize(value, frame.padded(b).ravel().astype(float), options={"maxiter": 300})
    assert 0.9 * best.fun < value(z.ravel().astype(float)) < 1.001 * best.fun


def test_the_fit_near_a_centre_uses_the_observed_pixels_alone(monkeypatch):
    monkeypatch.setattr(patches, "MARGIN_STEPS", 60)
    rng, frame = np.random.default_rng(0), FourierGrid((12, 10), 9)
    b, centre = rng.random((12, 10)), rng.random(frame.shape).astype(np.float32)
    seen = np.arange(centre.size).reshape(frame.shape)[frame.inside].ravel()
    A = blur.matrix(SHAKE, frame.shape)[seen].toarray()
    z = np.linalg.solve(A.T @ A + 0.05 * np.eye(centre.size), A.T @ b.ravel() + centre.ravel() / 20)
    found = patches.nearest_fit(b, centre, frame.symbol(SHAKE), frame, 0.05)
    np.testing.assert_allclose(found.ravel(), z, atol=1e-3)


def test_the_kernels_step_is_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    x, shape = rng.standard_normal((9, 8)), (3, 4)
    A = np.array([signal.convolve(x, k.reshape(shape)).ravel() for k in np.eye(12)]).T
    y, lags = rng.standard_normal(len(A)), signal.correlate(x, x)[6:11, 4:11].copy()
    found = psf_update.fitted(lags, (y @ A).reshape(shape), 4.0, np.ones(shape), 200)
    expected = optimize.nnls(np.vstack([A, 2 * np.eye(12)]), np.r_[y, np.zeros(12)])[0]
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-9)


@pytest.mark.parametrize("scene", [SCENE, data.astronaut()[40:160, 160:300] / 255], ids=np.ndim)
def test_each_prior_beats_the_one_before(scene):
    b = blurred(scene, SHAKE)
    scores = [psnr(palmrun.deblur(b, SHAKE, prior=k).z, scene) for k in ("gradient", "tv", None)]
    assert scores[0] + 0.5 < scores[1] < scores[2]


def test_a_picture_with_next_to_no_noise_keeps_its_detail():
    b = blurred(SCENE, psf := blur.gaussian(None, None, 99), 1e-4)
    assert psnr(palmrun.deblur(b, psf).z) > psnr(palmrun.deblur(b, psf, prior="gradient").z)


@pytest.mark.parametrize("prior", ["tv", "patches"])
@pytest.mark.parametrize("psf", [np.eye(9) / 9, np.ones((1, 7)) / 7, SHAKE], ids=np.shape)
@pytest.mark.parametrize("scene", ["camera", "grass", "page"])
def test_a_streak_with_no_noise_is_undone(scene, psf, prior):
    """Such a blur can be inverted exactly, so the fit finds no noise to weigh the prior by."""
    b = blurred(scene := getattr(data, scene)()[60:188, 150:278] / 255, psf, 0)
    assert psnr(palmrun.deblur(b, psf, prior=prior).z, scene) > psnr(b, scene) + 7


def test_strength_smooths():
    b = blurred(SCENE[:90, :90], SHAKE)
    gentle, firm = (np.diff(palmrun.deblur(b, SHAKE, strength=s).z).std() for s in (0.5, 4))
    assert firm < 0.95 * gentle


def test_the_true_kernel_is_likelier_than_a_spike_a_wider_one_or_another():
    view = Observation(blurred(SCENE, SHAKE, 0.001)[np.newaxis], None).view(9)
    wrong = np.pad([[1.0]], 4), ndimage.gaussian_filter(SHAKE, 1), SHAKE.T
    assert blind.objective(view, SHAKE) < min(blind.objective(view, each) for each in wrong)


@pytest.mark.slow
@pytest.mark.parametrize(("psf", "noise"), [(SHAKE, 0.002), (SHAKE.T, 0.008)])
def test_a_shake_is_found_from_the_picture_alone(psf, noise):
    result = palmrun.deblur(b := blurred(SCENE, psf, noise), "estimate", psf_size=15)
    assert psnr(result.z, reach=3) > psnr(b, reach=3) + 4
    assert (result.psf.shape, result.psf.min()) == ((15, 15), 0)
    assert result.psf.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "status"),
    [(SCENE, "converged"), (np.random.default_rng(0).random((90, 90)), None), (0 * SCENE, None)],
)
def test_a_picture_with_no_blur_to_find_is_left_alone(image, status):
    result = palmrun.deblur(image, "estimate", psf_size=15)
    np.testing.assert_allclose(result.image, image)
    assert "returned as it is" in notes(result)
    assert status in (None, result.run.status)


@pytest.mark.slow
def test_refining_mends_a_rough_kernel():
    rough = ndimage.gaussian_filter(SHAKE * np.random.default_rng(0).uniform(0.3, 1.7, (9, 9)), 0.6)
    result = palmrun.deblur(blurred(SCENE, SHAKE), rough, refine=True)
    assert psnr(result.z) > psnr(result.fixed.z) + 1
    assert np.linalg.norm(result.psf - SHAKE) < 0.9 * np.linalg.norm(result.fixed.psf - SHAKE)


def bead(offset, noise):
    draw = np.random.default_rng(0).standard_normal(SPOT.shape)
    return SPOT / SPOT.max() + offset + noise * draw


@pytest.mark.parametrize(
    ("psf", "note"),
    [
        (bead(0.05, 0), "background"),
        (bead(0.5, 0.01), "background"),
        (3 - bead(0, 0.003), "dark on light"),
        (np.fft.ifftshift(SPOT), "corner"),
        (np.roll(SPOT, (4, -3), (0, 1)), "-3 across and 4 down"),
    ],
)
def test_a_measured_kernel_is_mended_and_the_run_says_so(psf, note):
    scene = SCENE[:100, :100]
    result, right = (palmrun.deblur(blurred(scene, SPOT), each) for each in (psf, SPOT))
    assert psnr(result.z, scene) > psnr(right.z, scene) - 0.7
    assert note in notes(result)


@pytest.mark.parametrize("scene", [SCENE, data.coins()[60:220, :200] / 255], ids=["man", "coins"])
def test_a_kernel_that_was_saved_for_correlation_is_turned(scene):
    hook = np.zeros((9, 9))
    hook[1:8, 2] = np.linspace(3, 1, 7)
    hook[7, 3:8] = 1
    b = blurred(scene, hook / hook.sum())
    right, turned = (palmrun.deblur(b, each, prior="tv") for each in (hook, hook[::-1, ::-1]))
    np.testing.assert_allclose(turned.z, right.z, atol=1e-4)
    assert ("half turn" in notes(turned), "half turn" in notes(right)) == (True, False)
    assert "so try that" in notes(palmrun.deblur(b, hook[::-1, ::-1], prior="gradient"))


@pytest.mark.parametrize(
    "psf",
    [np.ones((9, 9)), blur.gaussian(9, 4.0, 99), blur.gaussian(7, 1.5, 99), SPOT, SHAKE, np.eye(9)],
)
def test_a_sound_kernel_is_left_as_it_is(psf):
    assert psf_cleanup.without_background(psf)[1] == psf_cleanup.centred(psf)[1] == []
    assert psf_cleanup.from_corner(psf) is None


@pytest.mark.parametrize("brightness", [3, 12])
@pytest.mark.parametrize("psf", [SHAKE, SPOT])
def test_clipped_lamps_do_not_ring(psf, brightness):
    dim = 0.6 * SCENE[:120, :120]
    lit = dim.copy()
    lit[30:35, 80:85] = lit[90:95, 30:35] = brightness
    result, unlit = (palmrun.deblur(blurred(each, psf).clip(0, 1), psf) for each in (lit, dim))
    is_far = ~ndimage.maximum_filter(lit > 1, 17)
    assert np.std((result.z - dim)[is_far]) < 1.5 * np.std((unlit.z - dim)[is_far])
    assert "clipped" in notes(result)


@pytest.mark.parametrize("prior", ["tv", "patches"])
@pytest.mark.parametrize("brightness", [5, 20])
@pytest.mark.parametrize("psf", [np.eye(9) / 9, np.ones((1, 7)) / 7, SHAKE], ids=np.shape)
def test_clipped_lamps_leave_the_noise_as_low_as_without_them(psf, brightness, prior):
    dim = 0.6 * SCENE[:128, :128]
    lit = dim.copy()
    lit[30:33, 30:33] = lit[64:67, 100:103] = lit[100:103, 50:53] = brightness
    shots = (
        (255 * blurred(each, psf)).clip(0, 255).round().astype(np.uint8) for each in (lit, dim)
    )
    with_lamps, without = (palmrun.deblur(b, psf, prior=prior).z for b in shots)
    assert psnr(with_lamps, lit) > psnr(without, dim) - 2


@pytest.mark.parametrize("psf", [SPOT, blur.gaussian(None, 2.5, 99)], ids=["narrow", "wide"])
def test_a_lamp_in_a_picture_with_no_noise_is_not_set_in_ripples(psf):
    lit = 0.6 * SCENE[:100, :100]
    lit[48:51, 48:51] = 20
    assert palmrun.deblur(blurred(lit, psf, 0).clip(0, 1), psf).z.min() > -0.5


@pytest.mark.parametrize("quality", [60, 85, 95])
def test_a_mildly_blurred_jpeg_gains(quality):
    psf = blur.gaussian(None, 0.7, 99)
    pixels = (255 * blurred(SCENE, psf)).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    b = np.asarray(Image.open(file)) / 255
    assert psnr(palmrun.deblur(b, psf).z) > psnr(b) + 0.3
    assert artefacts.jpeg_noise(pixels[np.newaxis] / 255) == 0
    assert quality > 90 or artefacts.jpeg_noise(b[np.newaxis, 3:, 5:]) > 0


def test_a_faint_picture_is_not_taken_for_a_jpeg():
    for scene in data.brick(), data.moon(), data.camera() / 20:
        assert artefacts.jpeg_noise(blurred(scene / 255, SPOT)[np.newaxis]) == 0


def test_a_kernel_that_is_too_large_is_pointed_out():
    b = blurred(SCENE, narrow := blur.gaussian(None, 1.0, 99))
    assert "too large" in notes(palmrun.deblur(b, blur.gaussian(None, 3.0, 99)))
    assert "too large" not in notes(palmrun.deblur(b, narrow))


def test_a_result_that_rings_is_a_failure():
    result = palmrun.deblur(SCENE, np.ones((1, 21)))
    assert (result.run.status, "rings" in notes(result)) == ("failed", True)


@pytest.mark.parametrize(
    ("psf", "keys", "message"),
    [("guess", {}, "must be an array"), ("estimate", {"psf_size": 99}, "three times")],
)
def test_what_cannot_be_estimated_is_refused(psf, keys, message):
    with pytest.raises(InputError, match=message):
        palmrun.deblur(SCENE, psf, **keys)
