"""`deblur` on photos: open borders, the choice of λ, PSFs of any shape, and bad input."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from skimage import data, restoration

import palmrun
from palmrun import InputError, Stop
from palmrun.imaging import margins
from palmrun.problems.rstls import blur

GAUSSIAN = blur.gaussian_psf(None, 1.5, 99)
STREAK = np.zeros((6, 9))
STREAK[[0, 1, 1, 2, 3, 3, 4, 5, 5], range(9)] = np.arange(1, 10) / 45
PSFS = {"gaussian": GAUSSIAN, "streak": STREAK, "even box": np.ones((4, 4)) / 16}
CROP = slice(70, 230), slice(150, 340)


def psnr(clean, image):
    return -10 * np.log10(np.mean((clean - image) ** 2))


def blur_and_crop(scene, psf, noise=0.005):
    """Blur a scene, and return the same crop of the sharp and the blurred image."""
    blurred = ndimage.convolve(scene, psf, axes=(0, 1))[CROP]
    return scene[CROP], blurred + noise * np.random.default_rng(0).standard_normal(blurred.shape)


@pytest.mark.parametrize("scene", [data.camera, data.brick])
@pytest.mark.parametrize("psf", PSFS.values(), ids=PSFS)
def test_a_crop_beats_the_input_and_wiener_up_to_its_borders(scene, psf):
    clean, blurred = blur_and_crop(scene() / 255, psf)
    result = palmrun.deblur(blurred, psf)
    wiener = restoration.unsupervised_wiener(blurred, psf, rng=0)[0]
    assert psnr(clean, result.image) > max(psnr(clean, blurred), psnr(clean, wiener)) + 2
    border = np.pad(np.zeros((144, 174), bool), 8, constant_values=True)
    assert psnr(clean[border], result.image[border]) > psnr(clean[border], blurred[border])
    assert result.sigma == pytest.approx(0.005, rel=0.1)
    assert result.run.status == "converged"
    assert not result.u.any()
    shifts = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1)]
    assert max(shifts, key=lambda s: psnr(clean, np.roll(result.image, s, (0, 1)))) == (0, 0)


@pytest.mark.parametrize("entries", [margins.MAX_INVERSE_ENTRIES, 5000], ids=["exact", "in bands"])
def test_the_margin_gives_the_fit_to_the_observed_pixels_alone(monkeypatch, entries):
    monkeypatch.setattr(margins, "MAX_INVERSE_ENTRIES", entries)
    monkeypatch.setattr(margins, "TOLERANCE", 1e-18)
    b = np.random.default_rng(0).random((14, 17))
    ridge = 1e-3
    shape = margins.add_margin(b[np.newaxis], STREAK.shape).shape[1:]
    observed = np.arange(shape[0] * shape[1]).reshape(shape)[:14, :17].ravel()
    A = blur.convolution_matrix(STREAK, shape)[observed]
    D = sparse.vstack(
        [blur.convolution_matrix(np.array(k), shape) for k in ([[1, -1]], [[1], [-1]])]
    )
    expected = spsolve(sparse.csc_array(A.T @ A + ridge * D.T @ D), A.T @ b.ravel())[observed]
    result = palmrun.deblur(b, STREAK, lam=ridge, sigma=1.0, stop=Stop(25000, 1e-13))
    np.testing.assert_allclose(result.z.ravel(), expected, atol=1e-7)


@pytest.mark.parametrize("fault", ["jpeg", "coloured noise", "wrong kernel"])
def test_an_artefact_that_misleads_cross_validation_does_not_ruin_the_photo(fault):
    clean, blurred = blur_and_crop(data.camera() / 255, GAUSSIAN, 0.005 if fault == "jpeg" else 0)
    psf = GAUSSIAN
    if fault == "jpeg":
        pixels = (255 * blurred).round().clip(0, 255).astype(np.uint8)
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=85)
        blurred = np.asarray(Image.open(file)) / 255
    elif fault == "coloured noise":
        white_noise = np.random.default_rng(1).normal(0, 0.01, clean.shape)
        blurred += ndimage.gaussian_filter(white_noise, 0.7)
    else:
        blurred = ndimage.uniform_filter(data.camera() / 255, 5)[CROP]
    for prior, gain in ("gradient", 1), ("patches", 0.5):
        image = palmrun.deblur(blurred, psf, prior=prior).image
        assert psnr(clean, image) > psnr(clean, blurred) + gain


def test_bit_depth_and_alpha_change_only_the_units():
    clean, blurred = (image[:80, :96] for image in blur_and_crop(data.astronaut() / 255, STREAK))
    pixels = (65535 * blurred).round().clip(0, 65535).astype(np.uint16)
    with_alpha = np.dstack([pixels, np.full(pixels.shape[:2], 1234, np.uint16)])
    result = palmrun.deblur(with_alpha, STREAK)
    floats = palmrun.deblur(pixels / 65535, STREAK)
    np.testing.assert_allclose(result.z, floats.z, atol=1e-8)
    assert result.sigma == pytest.approx(65535 * floats.sigma)
    assert (result.image[..., 3] == 1234).all()
    assert psnr(clean, result.image[..., :3] / 65535) > psnr(clean, blurred) + 4


def test_a_refined_run_includes_the_fixed_psf_result():
    _, blurred = blur_and_crop(data.camera() / 255, STREAK)
    refined, fixed = (
        palmrun.deblur(blurred, 7 * STREAK, refine=r, prior="gradient") for r in (True, False)
    )
    np.testing.assert_allclose(refined.fixed.z, fixed.z, atol=1e-3)
    np.testing.assert_allclose(fixed.psf, STREAK)
    assert fixed.fixed is None
    assert refined.u.any()
    assert refined.psf.sum() == pytest.approx(1)
    assert refined.run.objective < fixed.run.objective


def test_a_measured_psf_is_binned():
    rng = np.random.default_rng(0)
    psf = blur.gaussian_psf(31, 3.0, 31) + 1e-5 * rng.standard_normal((31, 31))
    groups = blur.group_values(psf, 16)
    structure = blur.split_psf(psf, groups)
    assert len(structure) == 16
    np.testing.assert_array_equal(structure.sum(axis=0), psf)
    assert (np.diff(groups.ravel()[np.argsort(psf.ravel())]) >= 0).all()
    assert len(blur.split_psf(GAUSSIAN[3:8, 3:8], blur.group_values(GAUSSIAN[3:8, 3:8], 16))) == 6


@pytest.mark.parametrize("value", [0, 200])
@pytest.mark.parametrize("refine", [False, True])
def test_a_flat_image_stays_flat(value, refine):
    result = palmrun.deblur(np.full((9, 6), value, np.uint8), refine=refine)
    np.testing.assert_allclose(result.image, value, atol=1e-3)


@pytest.mark.parametrize(
    ("psf", "keys", "message"),
    [
        (np.ones((30, 3)), {}, "does not fit"),
        (np.array([[1.0, -1]]), {}, "sum above 0"),
        (np.array([[1.0, np.nan]]), {}, "row 0, column 1"),
        (np.ones((2, 2, 2)), {}, "must be a matrix"),
        (None, {"psf_width": 1e5}, "does not fit"),
        (STREAK, {"psf_width": 2}, "only to a Gaussian"),
        (STREAK, {"form": "reduced"}, "rotation by 180 degrees"),
    ],
)
def test_a_bad_psf_is_refused(psf, keys, message):
    with pytest.raises(InputError, match=message):
        palmrun.deblur(np.ones((20, 20)), psf, **keys)


def test_text_is_not_mistaken_for_coloured_noise():
    clean = data.page() / 255
    psf = np.ones((1, 15)) / 15
    noise = np.random.default_rng(0).normal(0, 0.003, clean.shape)
    blurred = ndimage.convolve(clean, psf) + noise
    assert psnr(clean, palmrun.deblur(blurred, psf).image) > psnr(clean, blurred) + 5


def test_wide_integers_take_their_scale_from_the_image():
    blurred = (255 * blur_and_crop(data.camera() / 255, STREAK)[1][:64, :64]).round().clip(0, 255)
    narrow, wide = (palmrun.deblur(blurred.astype(t), STREAK) for t in (np.uint8, np.int64))
    assert (wide.sigma, wide.lam) == (narrow.sigma, narrow.lam)


def test_a_vanishing_weight_still_gives_a_finite_image():
    _, blurred = blur_and_crop(data.camera() / 255, PSFS["even box"])
    assert np.isfinite(palmrun.deblur(blurred, np.ones((4, 4)), lam=1e-30, stop=Stop(50)).z).all()
