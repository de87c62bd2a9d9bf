"""`palmrun.denoise` from end to end, on arrays."""

import functools
import gc
import itertools
import signal

import numpy as np
import pytest
from skimage import data

import palmrun
from palmrun import InputError, Stop
from palmrun.imaging import metrics
from palmrun.imaging.dct import dct_atoms
from palmrun.problems.denoise import reconstruction
from palmrun.problems.denoise.pipeline import denoise_image
from palmrun.tasks.building import build_task
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code, codes_of

import plain

GREY = data.camera()[100:228, 180:330]
COLOUR = data.astronaut()[60:160, 170:280]
ALGORITHMS = "alg2", "alg3", "palm", "pam", "ksvd", "dct"
SHORT = Stop(max_iter=3)
denoise_as_in_paper = functools.partial(palmrun.denoise, noise="white", grouping=False)


def add_noise(clean, sigma=20.0):
    return metrics.add_noise(clean, sigma, np.random.default_rng(0))


def result_psnr(clean, result):
    return metrics.psnr(clean, result.image)


@pytest.mark.parametrize(("channels", "blend"), [(1, 0.0), (3, 1.5)])
def test_reconstruction_equals_plain_averaging_across_tiles(channels, blend):
    planes = np.random.default_rng(0).standard_normal((channels, reconstruction.TILE + 6, 11))
    atoms = dct_atoms(3, channels, 14 * channels)
    total = blend * planes
    cover = np.full(planes.shape, blend)
    for top, left in itertools.product(range(planes.shape[1] - 2), range(9)):
        region = np.s_[:, top : top + 3, left : left + 3]
        means = planes[region].mean(axis=(1, 2), keepdims=True)
        code = plain.omp((planes[region] - means).reshape(1, -1), atoms, 2.0, 4)
        total[region] += (code @ atoms).reshape(channels, 3, 3) + means
        cover[region] += 1
    noise = reconstruction.average_residuals(
        planes, 3, atoms, 2.0, 4, blend, lambda done, total: None
    )
    np.testing.assert_allclose(planes - noise, total / cover, atol=1e-10)


@pytest.mark.parametrize(("algo", "gain", "blend"), [("alg2", 1.1, 0), ("ksvd", 1.15, 25.5 / 20)])
def test_the_defaults_are_the_papers(algo, gain, blend):
    """One patch, before any learning: λ = 15σ², the OMP target and K-SVD's blend."""
    image = np.random.default_rng(0).integers(0, 256, (8, 8), np.uint8)
    image[0, :2] = 0, 255
    result = denoise_as_in_paper(image, algo, sigma=20, dtype="float64", stop=Stop(max_iter=0))
    atoms = result.dictionary.T
    patch = image.reshape(1, 64).astype(float)
    fit = plain.omp(patch - patch.mean(), atoms, gain * 160, 64) @ atoms + patch.mean()
    expected = ((fit + blend * patch) / (1 + blend)).clip(0, 255)
    np.testing.assert_allclose(result.image.reshape(1, 64), expected, atol=1e-8)
    trained = patch - patch.mean() if algo == "ksvd" else patch
    code = plain.omp(trained, atoms, gain * 160, 64)
    objective = np.sum((trained - code @ atoms) ** 2) / 2 + 15 * 20**2 * np.count_nonzero(code)
    assert result.run.objective == pytest.approx(objective)


def test_the_slack_ends_a_warm_up_that_has_turned_unstable():
    with_slack, without_slack = (
        denoise_as_in_paper(add_noise(GREY, 5), sigma=5, slack=s).run for s in (0.01, None)
    )
    rises = [
        (run.trace["objective"] / np.minimum.accumulate(run.trace["objective"])).max()
        for run in (with_slack, without_slack)
    ]
    assert rises[0] <= 1.01 < rises[1]
    assert with_slack.objective < without_slack.objective


@pytest.mark.slow
def test_weak_noise_on_sharp_detail_is_not_made_worse():
    y, x = np.indices((96, 96))
    clean = (60_000 * ((x + y // 3) % 40 > 20) + 2000).astype(np.uint16)
    image = add_noise(clean)
    assert result_psnr(clean, palmrun.denoise(image, sigma=20)) > metrics.psnr(clean, image) + 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
@pytest.mark.parametrize("algo", ["alg2", "ksvd"])
def test_ctrl_c_at_any_moment_keeps_the_dictionary(algo):
    """Numba turns a Ctrl-C that lands as a compiled function returns into a SystemError."""
    image = add_noise(GREY)
    endless = Stop(max_iter=10**9, tol=0, max_seconds=5)
    task = build_task("denoise", algo, endless, sigma=20)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    gc.disable()  # Python discards an interrupt that lands in Hypothesis's gc callback
    try:
        for delay in np.linspace(0.001, 0.02, 25):

            def arm(stage, done, total, delay=delay):
                if (stage, done) == ("learning", 1):
                    signal.setitimer(signal.ITIMER_REAL, delay)

            result = denoise_image(image, task, "dct", Stages(arm))
            assert (result.run.status, result.image) == ("interrupted", None)
            np.testing.assert_allclose(np.linalg.norm(result.dictionary, axis=0), 1, rtol=1e-5)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        gc.enable()


@pytest.mark.parametrize("init", ["dct", "random"])
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_algorithm_denoises_with_an_estimated_sigma(algo, init):
    image = add_noise(GREY)
    image.flags.writeable = False
    result = palmrun.denoise(image, algo, init=init)
    assert result_psnr(GREY, result) > metrics.psnr(GREY, image) + 6
    assert result.dictionary.shape == (64, 256)
    assert result.dictionary.dtype == result.image.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(result.dictionary, axis=0), 1, rtol=1e-5)
    if algo in ("ksvd", "dct"):
        assert result.run.convergence is None
    else:
        assert result.run.convergence.monotone_after_warmup


def test_learning_and_the_warm_up_each_help():
    clean = data.brick()[:256, :256]
    fixed, printed, default = (
        result_psnr(clean, denoise_as_in_paper(add_noise(clean), sigma=20, **options))
        for options in ({"algo": "dct"}, {"warmup": 0}, {})
    )
    assert fixed < printed < default


def test_joint_colour_beats_separate_channels():
    image = add_noise(COLOUR)
    greys = np.dstack([palmrun.denoise(image[..., c], sigma=20).image for c in range(3)])
    assert result_psnr(COLOUR, palmrun.denoise(image, sigma=20)) > metrics.psnr(COLOUR, greys) + 0.5


@pytest.mark.parametrize("clean", [GREY, COLOUR])
def test_alpha_is_untouched_and_has_no_effect(clean):
    alpha = np.random.default_rng(1).integers(0, 256, clean.shape[:2])
    image = add_noise(clean).clip(0, 255).astype(np.uint8)
    result = palmrun.denoise(np.dstack([image, alpha.astype(np.uint8)]), stop=SHORT).image
    np.testing.assert_array_equal(result[..., -1], alpha)
    np.testing.assert_array_equal(
        result[..., :-1].squeeze(), palmrun.denoise(image, stop=SHORT).image
    )
    assert 0 <= result.min() <= result.max() <= 255


def test_grey_saved_as_rgb_is_denoised_as_grey():
    image = add_noise(GREY)
    expected = np.dstack([palmrun.denoise(image, stop=SHORT).image] * 3)
    np.testing.assert_array_equal(
        palmrun.denoise(np.dstack([image] * 3), stop=SHORT).image, expected
    )


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("sigma", [None, 10.0])
@pytest.mark.parametrize(
    "image",
    [
        np.zeros((9, 12), np.uint8),
        np.full((20, 20), 65535, np.uint16),
        np.full((20, 20), 0.1),
        np.full((10, 10, 3), (0.3, 0.7, 1e-3), np.float32),
    ],
)
def test_a_constant_image_comes_back_unchanged(image, sigma, algo):
    result = palmrun.denoise(image, algo, sigma=sigma, init="random", stop=SHORT)
    np.testing.assert_array_equal(result.image, image)
    assert result.run.status in ("converged", "max_iter")


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize(
    ("shape", "patch", "atoms"),
    [((8, 8), 8, None), ((8, 70), 8, None), ((2, 2), 2, None), ((33, 9), 5, 7), ((30, 30), 3, 1)],
)
def test_any_size_down_to_one_patch_is_denoised(shape, patch, atoms, algo):
    image = add_noise(GREY[: shape[0], : shape[1]])
    result = palmrun.denoise(image, algo, patch=patch, atoms=atoms, stop=SHORT)
    assert result.image.shape == shape
    assert np.abs(result.image - image).max() < 120
    assert result.dictionary.shape == (patch**2, atoms or 4 * patch**2)


@functools.cache
def unscaled_psnr(algo):
    return result_psnr(GREY, palmrun.denoise(add_noise(GREY), algo, stop=SHORT))


@pytest.mark.parametrize("algo", ["alg2", "pam", "ksvd"])
@pytest.mark.parametrize("scale", [1e-20, 1 / 255, 257, 1e20])
def test_the_images_units_do_not_matter(scale, algo):
    image = add_noise(GREY)
    expected = unscaled_psnr(algo)
    scaled = palmrun.denoise(image * np.float32(scale), algo, stop=SHORT)
    assert metrics.psnr(GREY, scaled.image / scale) == pytest.approx(expected, abs=0.03)


def test_weak_noise_on_a_large_offset_is_removed():
    result = palmrun.denoise(add_noise(GREY).astype(float) + 1e10)
    assert metrics.psnr(GREY, result.image - 1e10) > 28
    assert Code.PRECISION_RAISED in codes_of(result.run.warnings)


def test_float64_on_request_agrees_with_float32():
    single, double = (
        palmrun.denoise(add_noise(GREY), dtype=dtype) for dtype in ("float32", "float64")
    )
    assert double.dictionary.dtype == double.image.dtype == np.float64
    assert result_psnr(GREY, single) == pytest.approx(result_psnr(GREY, double), abs=0.03)


@pytest.mark.parametrize("algo", ["alg2", "alg3", "palm", "pam"])
def test_coefficients_respect_the_bound(algo):
    run = palmrun.denoise(add_noise(GREY), algo, bound=600, stop=SHORT).run
    assert np.abs(run.blocks[0].data).max() == 600


@pytest.mark.parametrize("algo", ["alg2", "alg3", "ksvd"])
def test_the_seed_decides_the_result_and_the_thread_count_does_not(algo, monkeypatch):
    def run(seed, threads):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        return palmrun.denoise(add_noise(GREY), algo, seed=seed, samples=10_000, stop=SHORT).image

    np.testing.assert_array_equal(run(0, "1"), run(0, "3"))
    assert not np.array_equal(run(0, "1"), run(1, "1"))


def test_a_given_dictionary_is_used_as_given():
    learned = palmrun.denoise(add_noise(GREY), atoms=100, stop=SHORT)
    reused = palmrun.denoise(add_noise(GREY), "dct", init=learned.dictionary)
    np.testing.assert_array_equal(reused.dictionary, learned.dictionary)
    np.testing.assert_array_equal(reused.image, learned.image)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (GREY[:7], {}, "problem.patch=8 does not fit"),
        (GREY[0], {}, "shape"),
        (np.where(np.eye(9, k=7), np.nan, 1), {}, "nan at row 0, column 7"),
        (GREY * 1e80, {}, "Rescale"),
        (GREY, {"atoms": 9, "sparsity": 10}, "above the number of atoms"),
        (GREY, {"init": np.ones((36, 5))}, r"needs \(64, atoms\)"),
        (GREY, {"init": np.zeros((64, 5))}, "Column 0"),
        (GREY, {"sigma": np.nan}, "finite"),
        (GREY, {"sigm": 3}, "Did you mean 'sigma'"),
        (GREY, {"gama": 3}, "Did you mean 'gamma'"),
        (GREY, {"algo": "alg4"}, "no algo 'alg4'"),
    ],
)
def test_bad_input_raises_an_error_that_names_it(image, options, message):
    with pytest.raises(InputError, match=message):
        palmrun.denoise(image, **options)


def test_the_papers_random_start_is_raw_patches():
    image = 100 + 10 * np.random.default_rng(0).standard_normal((20, 20))
    keys = {"sigma": 10, "patch": 3, "grouping": False, "stop": palmrun.Stop(0)}
    D = palmrun.denoise(image, init="patches", **keys).dictionary
    patches = np.lib.stride_tricks.sliding_window_view(image, (3, 3)).reshape(-1, 9)
    cosines = patches @ D / np.linalg.norm(patches, axis=1, keepdims=True)
    np.testing.assert_allclose(cosines.max(axis=0), 1, atol=1e-6)
    assert len({*cosines.argmax(axis=0)}) == 36
