"""Blind estimation: its steps against plain versions, whole estimates, and the verdict on them."""

import numpy as np
import pytest
from scipy import ndimage, optimize, signal
from skimage import data

import palmrun
from palmrun.imaging.fourier import FourierGrid
from palmrun.problems.deblur import edge_fit, edge_image, haze, lights, psf_update, verdict
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.spectral_evidence import GradientSpectrum
from palmrun.problems.deblur.verdict import Verdict
from palmrun.problems.rstls import blur
from palmrun.warning_codes import Code, codes_of

CAMERA = data.camera() / 255
SCENE = CAMERA[60:240, 150:330]


def draw_shake(length):
    """Return a hook of this length, which is centred on its mass and lingers at one end."""
    t = np.linspace(0, 1, 2000) ** 1.3
    path = (length - 1) * np.array([t, 0.7 * np.sin(4 * t) * t])
    path -= path.mean(axis=1, keepdims=True)
    radius = int(np.abs(path).max()) + 2
    psf = np.histogram2d(*path, 2 * radius + 1, [[-radius - 0.5, radius + 0.5]] * 2)[0]
    psf = ndimage.gaussian_filter(psf, 0.5, truncate=2)
    return psf / psf.sum()


SHAKE = draw_shake(11)


def observe(scene, psf, noise=0.004):
    margin = len(psf) // 2
    blurred = signal.fftconvolve(np.pad(scene, margin, "symmetric"), psf, "valid")
    return blurred + noise * np.random.default_rng(0).standard_normal(scene.shape)


def psnr(z, scene, shift=(0, 0)):
    error = np.roll(z.clip(0, 1), shift, (0, 1)) - scene.clip(0, 1)
    return -10 * np.log10(np.mean(error[12:-12, 12:-12] ** 2))


def best_shift(z, scene):
    shifts = [(down, across) for down in range(-4, 5) for across in range(-4, 5)]
    return max(shifts, key=lambda shift: psnr(z, scene, shift))


def gain(z, blurred, scene):
    return psnr(z, scene, best_shift(z, scene)) - psnr(blurred, scene, best_shift(blurred, scene))


def region_of(image):
    return Observation(image[np.newaxis], None).select_region(21)


def judge(image, psf):
    region = region_of(image)
    return verdict.judge_estimate(region, region.grey, psf)


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_shrinking_equals_its_plain_version(sign):
    x = np.random.default_rng(0).normal(0, 1, (7, 9)).astype(np.float32)
    gradients = np.array([np.roll(x, -1, axis) - x for axis in (0, 1)])
    gradients *= np.sum(gradients**2, axis=0) > 1.5
    expected = sum(np.roll(each, 1, axis) - each for axis, each in enumerate(gradients))
    expected += 0.3 * np.where(sign * (x - 0.2) > 1.5**0.5, x, 0.2)
    actual = np.empty_like(x)
    edge_image.shrink_image(x, 1.5, 0.3, 0.2, sign, actual)
    np.testing.assert_allclose(actual, expected, atol=1e-5)


def test_the_image_step_solves_its_normal_equations():
    rng = np.random.default_rng(0)
    grid = FourierGrid((8, 6), 0)
    b, prior = rng.random((2, 8, 6), np.float32)
    psf = rng.dirichlet([1] * 9).reshape(3, 3)
    spectrum = grid.fft(prior)
    edge_image._solve_quadratic(
        spectrum, grid.fft(b), grid.blur_symbol(psf), grid.laplacian_symbol(), 0.1, 0.5
    )
    x = grid.inverse_fft(spectrum)
    misfit = ndimage.correlate(ndimage.convolve(x, psf, mode="wrap") - b, psf, mode="wrap")
    penalty = 0.5 * x - ndimage.laplace(x, mode="wrap") - prior
    np.testing.assert_allclose(misfit + 0.1 * penalty, 0, atol=1e-5)


def test_the_psf_step_converges_to_nonnegative_least_squares(monkeypatch):
    monkeypatch.setattr(edge_fit, "PSF_STEPS", 300)
    x, y = np.random.default_rng(0).standard_normal((2, 16, 16))
    units = np.eye(25).reshape(25, 5, 5)
    A = np.array([ndimage.convolve(x, unit, mode="wrap").ravel() for unit in units]).T
    ridge = np.sqrt(0.1 * np.sum(x**2)) * np.eye(25)
    expected = optimize.nnls(np.vstack([A, ridge]), np.r_[y.ravel(), np.zeros(25)])[0]
    auto, cross = (np.fft.ifft2(np.fft.fft2(x).conj() * np.fft.fft2(each)).real for each in (x, y))
    actual = edge_fit.solve_psf(auto, cross, 0.1, np.ones((5, 5)) / 25)
    np.testing.assert_allclose(actual.ravel(), expected, atol=1e-4)


@pytest.mark.parametrize("scene", [SCENE, data.text() / 255], ids=["man", "text"])
def test_the_spectrum_favours_the_true_path_over_others(scene):
    spectrum = GradientSpectrum(region_of(observe(scene, SHAKE, 0.001)).grey)
    wrong = np.ones((1, 1)), SHAKE[::-1], SHAKE.T, draw_shake(15)
    assert spectrum.evidence(SHAKE) > max(map(spectrum.evidence, wrong))
    assert spectrum.evidence(np.ones((1, 1))) == pytest.approx(0, abs=1e-4)


def test_integrating_an_images_gradients_restores_it():
    image = SCENE[:40, :31]
    restored = lights.integrate_gradients(np.diff(image, axis=0), np.diff(image, axis=1))
    np.testing.assert_allclose(restored, image - image.mean(), atol=1e-10)


def test_white_paper_is_not_removed_as_a_light():
    region = region_of(observe(1.3 * data.page() / 255, SHAKE).clip(0, 1))
    assert region.clipped.mean() > 0.1
    result, has_lights = lights.remove_lights(region)
    np.testing.assert_array_equal(result.grey, region.grey)
    assert not has_lights


@pytest.mark.parametrize("side", [None, 12, 15, 31])
def test_centring_keeps_the_psf_and_puts_its_mass_in_the_middle(side):
    centred = psf_update.centre_on_mass(np.pad(SHAKE, [(9, 0), (2, 7)]), side)
    assert np.abs(psf_update.centroid_offset(centred)).max() <= 0.6
    assert centred.max() == pytest.approx(SHAKE.max(), rel=0.025)
    assert side != 31 or centred.shape == (31, 31)


@pytest.mark.slow
@pytest.mark.parametrize(("psf", "noise"), [(SHAKE, 0), (SHAKE, 0.002), (SHAKE.T, 0.008)])
def test_a_shake_is_estimated_from_the_image_alone(psf, noise):
    blurred = observe(SCENE, psf, noise)
    result = palmrun.deblur(blurred, "estimate", psf_size=21)
    assert result.run.status == "converged"
    assert gain(result.z, blurred, SCENE) > 4
    assert (result.psf.shape, result.psf.min()) == ((21, 21), 0)
    assert result.psf.sum() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("length", [15, 70])
def test_the_size_of_a_shake_is_found(length):
    blurred = observe(CAMERA, draw_shake(length), 0.01)
    result = palmrun.deblur(blurred, "estimate", prior="tv")
    assert result.run.status == "converged"
    assert gain(result.z, blurred, CAMERA) > 3
    true_radius = psf_update.rms_radius(draw_shake(length))
    assert psf_update.rms_radius(result.psf) == pytest.approx(true_radius, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("size", [11, 13, 25, None])
def test_the_result_is_aligned_however_tight_the_size(size):
    result = palmrun.deblur(observe(SCENE, SHAKE), "estimate", psf_size=size, prior="tv")
    assert np.abs(best_shift(result.z, SCENE)).max() <= 1
    assert np.abs(psf_update.centroid_offset(result.psf)).max() <= 0.6
    assert psf_update.support_size(result.psf) <= (size or 101)


@pytest.mark.slow
def test_clipped_lamps_do_not_hide_the_shake():
    scene = 0.35 * CAMERA[40:400, 80:440]
    for row, column in np.random.default_rng(0).integers(20, 340, (6, 2)):
        scene[row : row + 5, column : column + 6] = 15
    psf = draw_shake(17)
    result = palmrun.deblur(observe(scene, psf, 0.002).clip(0, 1), "estimate", prior="tv")
    assert result.run.status == "converged"
    match = signal.correlate(result.psf, psf).max()
    assert match > 0.8 * np.linalg.norm(result.psf) * np.linalg.norm(psf)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "status", "code"),
    [
        (SCENE, "converged", Code.NO_BLUR),
        (data.page() / 255, "converged", Code.NO_BLUR),
        (np.random.default_rng(0).random((90, 90)), "failed", Code.PSF_UNRELIABLE),
        (0 * SCENE, "failed", Code.PSF_UNRELIABLE),
    ],
    ids=["sharp", "text", "noise", "black"],
)
def test_an_image_with_no_detectable_blur_is_returned_unchanged(image, status, code):
    result = palmrun.deblur(image, "estimate", psf_size=15)
    np.testing.assert_allclose(result.image, image)
    assert result.run.status == status
    assert codes_of(result.run.warnings) == [code]


@pytest.mark.slow
def test_a_size_that_is_far_too_small_fails():
    result = palmrun.deblur(observe(CAMERA[:300], draw_shake(45)), "estimate", psf_size=13)
    assert result.run.status == "failed"
    assert "problem.psf_size" in result.run.error


@pytest.mark.parametrize(
    "psf", [SHAKE, draw_shake(25), blur.gaussian_psf(None, 2.5, 99)], ids=["short", "long", "round"]
)
def test_the_true_psf_is_judged_reliable(psf):
    assert judge(observe(SCENE, psf), psf) is Verdict.RELIABLE


@pytest.mark.parametrize("wrong", [np.rot90, np.transpose, np.flip])
def test_a_wrong_psf_is_not_judged_reliable(wrong):
    psf = draw_shake(25)
    assert judge(observe(SCENE, psf), wrong(psf)) in (Verdict.DOUBTFUL, Verdict.NOT_FOUND)


def test_a_blurred_photo_is_not_called_sharp_when_the_estimate_is_a_spike():
    spike = np.pad([[1.0]], 2)
    assert judge(observe(SCENE, SHAKE), spike) is Verdict.NOT_FOUND
    assert judge(SCENE, spike) is Verdict.SHARP


def test_a_curtain_of_haze_is_told_from_a_faint_part_of_the_blur():
    shake = np.pad(SHAKE, 20)
    curtain = np.zeros_like(shake)
    curtain[len(shake) // 2 :, len(shake) // 2 - 4 : len(shake) // 2 + 4] = 1
    hazy = 0.6 * shake + 0.4 * curtain / curtain.sum()
    core = haze.extract_core(hazy)
    assert psf_update.support_size(core) < 20
    scene = data.brick() / 255
    assert haze.is_rest_haze(region_of(observe(scene, SHAKE)), core, hazy)
    assert not haze.is_rest_haze(region_of(observe(scene, hazy)), core, hazy)


@pytest.mark.slow
def test_the_faint_tail_of_a_shake_that_lingers_is_kept():
    t = np.linspace(0, 1, 4000) ** 4
    path = 22 * np.array([t, 0.5 * np.sin(3 * t)]) - [[11], [5]]
    psf = ndimage.gaussian_filter(np.histogram2d(*path, 29, [[-14.5, 14.5]] * 2)[0], 0.6)
    psf /= psf.sum()
    blurred = observe(data.astronaut()[100:420, 100:420].mean(axis=2) / 255, psf)
    found = palmrun.deblur(blurred, "estimate").psf
    assert psf_update.rms_radius(found) == pytest.approx(psf_update.rms_radius(psf), rel=0.3)


@pytest.mark.parametrize(
    ("psf", "expected"),
    [(np.eye(11) / 11, Verdict.RELIABLE), (blur.gaussian_psf(None, 2, 100), Verdict.DOUBTFUL)],
)
def test_a_suspect_symmetric_psf_is_trusted_only_as_a_thin_path(psf, expected):
    region = region_of(observe(CAMERA, psf))
    assert verdict.judge_estimate(region, region.grey, psf, is_suspect=True) is expected


@pytest.mark.slow
def test_the_lines_of_a_brick_wall_do_not_stay_in_the_kernel():
    scene = data.brick()[:300, :300] / 255
    blurred = observe(scene, SHAKE)
    assert gain(palmrun.deblur(blurred, "estimate").z, blurred, scene) > 3
