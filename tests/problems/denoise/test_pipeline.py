import functools
import itertools
import signal

import numpy as np
import pytest
from skimage import data, metrics

import palmrun
from palmrun import InputError, Stop
from palmrun.imaging import metrics as quality
from palmrun.imaging.dct import dct_atoms
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.imaging.patches import sample_patches
from palmrun.problems.denoise import reconstruction
from palmrun.problems.denoise.pipeline import restore
from palmrun.tasks.building import build_task
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code, codes_of

import plain

GREY, COLOUR = data.camera()[100:228, 180:330], data.astronaut()[60:160, 170:280]
ALGORITHMS = "alg2", "alg3", "palm", "pam", "ksvd", "dct"
SHORT = Stop(max_iter=3)
papers = functools.partial(palmrun.denoise, noise="white", grouping=False)


def noisy(clean, sigma=20.0):
    return quality.add_noise(clean, sigma, np.random.default_rng(0))


def score(clean, result):
    return quality.psnr(clean, result.image)


@pytest.mark.parametrize(("channels", "blend"), [(1, 0.0), (3, 1.5)])
def test_reconstruction_equals_plain_averaging_across_regions(channels, blend):
    planes = np.random.default_rng(0).standard_normal((channels, reconstruction.REGION + 6, 11))
    atoms = dct_atoms(3, channels, 14 * channels)
    total, cover = blend * planes, np.full(planes.shape, blend)
    for top, left in itertools.product(range(planes.shape[1] - 2), range(9)):
        place = np.s_[:, top : top + 3, left : left + 3]
        means = planes[place].mean(axis=(1, 2), keepdims=True)
        code = plain.omp((planes[place] - means).reshape(1, -1), atoms, 2.0, 4)
        total[place] += (code @ atoms).reshape(channels, 3, 3) + means
        cover[place] += 1
    noise = reconstruction.estimated_noise(
        planes, 3, atoms, 2.0, 4, blend, lambda done, total: None
    )
    np.testing.assert_allclose(planes - noise, total / cover, atol=1e-10)


def test_sampled_patches_are_distinct_patches_of_the_image():
    planes = np.arange(2 * 9 * 12.0).reshape(2, 9, 12)
    every = np.lib.stride_tricks.sliding_window_view(planes, (2, 4, 4)).reshape(-1, 32)
    rng = np.random.default_rng(0)
    some = sample_patches(planes, 4, 40, rng, centred=False)
    assert len({*map(tuple, some)} & {*map(tuple, every)}) == 40
    np.testing.assert_array_equal(sample_patches(planes, 4, 999, rng, centred=False), every)


def test_the_default_dct_is_the_papers():
    line = np.cos(np.pi * np.outer(np.arange(8), np.arange(16)) / 16)
    line[:, 1:] -= line[:, 1:].mean(axis=0)
    line /= np.linalg.norm(line, axis=0)
    np.testing.assert_allclose(dct_atoms(8, 1, 256).T, np.kron(line, line), atol=1e-14)


@pytest.mark.parametrize(("size", "channels"), [(8, 1), (5, 1), (4, 3)])
def test_a_dct_of_any_count_is_unit_and_of_full_rank(size, channels):
    for count in range(1, 150):
        atoms = dct_atoms(size, channels, count)
        assert atoms.shape == (count, channels * size**2)
        np.testing.assert_allclose(np.linalg.norm(atoms, axis=1), 1)
        assert np.linalg.matrix_rank(atoms) == min(atoms.shape)


@pytest.mark.parametrize(("algo", "gain", "blend"), [("alg2", 1.1, 0), ("ksvd", 1.15, 25.5 / 20)])
def test_the_defaults_are_the_papers(algo, gain, blend):
    """One patch, before any learning: λ = 15σ², the OMP target and K-SVD's blend."""
    image = np.random.default_rng(0).integers(0, 256, (8, 8), np.uint8)
    image[0, :2] = 0, 255
    result = papers(image, algo, sigma=20, dtype="float64", stop=Stop(max_iter=0))
    atoms, patch = result.dictionary.T, image.reshape(1, 64).astype(float)
    fit = plain.omp(patch - patch.mean(), atoms, gain * 160, 64) @ atoms + patch.mean()
    expected = ((fit + blend * patch) / (1 + blend)).clip(0, 255)
    np.testing.assert_allclose(result.image.reshape(1, 64), expected, atol=1e-8)
    trained = patch - patch.mean() * (algo == "ksvd")
    code = plain.omp(trained, atoms, gain * 160, 64)
    objective = np.sum((trained - code @ atoms) ** 2) / 2 + 15 * 20**2 * np.count_nonzero(code)
    assert result.run.objective == pytest.approx(objective)


def test_the_slack_ends_a_warm_up_that_has_turned_unstable():
    guarded, free = (papers(noisy(GREY, 5), sigma=5, slack=s).run for s in (0.01, None))
    lift = [
        (run.trace["objective"] / np.minimum.accumulate(run.trace["objective"])).max()
        for run in (guarded, free)
    ]
    assert lift[0] <= 1.01 < lift[1]
    assert guarded.objective < free.objective


@pytest.mark.slow
def test_weak_noise_on_sharp_detail_is_not_made_worse():
    y, x = np.indices((96, 96))
    clean = (60_000 * ((x + y // 3) % 40 > 20) + 2000).astype(np.uint16)
    image = noisy(clean)
    assert score(clean, palmrun.denoise(image, sigma=20)) > quality.psnr(clean, image) + 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
@pytest.mark.parametrize("algo", ["alg2", "ksvd"])
def test_ctrl_c_at_any_moment_keeps_the_dictionary(algo):
    """Numba turns a Ctrl-C that lands as a kernel returns into a SystemError."""
    image, endless = noisy(GREY), Stop(max_iter=10**9, tol=0, max_seconds=5)
    task = build_task("denoise", algo, endless, sigma=20)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for delay in np.linspace(0.001, 0.02, 25):

            def arm(stage, done, total, delay=delay):
                if (stage, done) == ("learning", 1):
                    signal.setitimer(signal.ITIMER_REAL, delay)

            result = restore(image, task, "dct", Stages(arm))
            assert (result.run.status, result.image) == ("interrupted", None)
            np.testing.assert_allclose(np.linalg.norm(result.dictionary, axis=0), 1, rtol=1e-5)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@pytest.mark.parametrize("name", ["camera", "brick", "coins"])
@pytest.mark.parametrize("sigma", [5, 25])
def test_sigma_is_estimated_despite_clipping_and_a_frame(name, sigma):
    image = noisy(getattr(data, name)(), sigma).round().clip(0, 255)
    framed = np.pad(image, 150, constant_values=200)
    assert estimate_sigma(framed[np.newaxis]) == pytest.approx(sigma, rel=0.08)


@pytest.mark.parametrize("init", ["dct", "random"])
@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_algorithm_denoises_without_being_told_sigma(algo, init):
    image = noisy(GREY)
    image.flags.writeable = False
    result = palmrun.denoise(image, algo, init=init)
    assert score(GREY, result) > quality.psnr(GREY, image) + 6
    assert result.dictionary.shape == (64, 256)
    assert result.dictionary.dtype == result.image.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(result.dictionary, axis=0), 1, rtol=1e-5)
    seen = result.run.convergence
    assert seen is None if algo in ("ksvd", "dct") else seen.monotone_after_warmup


def test_learning_and_the_warm_up_each_help():
    clean = data.brick()[:256, :256]
    fixed, printed, default = (
        score(clean, papers(noisy(clean), sigma=20, **options))
        for options in ({"algo": "dct"}, {"warmup": 0}, {})
    )
    assert fixed < printed < default


def test_colour_beats_three_greys():
    image = noisy(COLOUR)
    greys = np.dstack([palmrun.denoise(image[..., c], sigma=20).image for c in range(3)])
    assert score(COLOUR, palmrun.denoise(image, sigma=20)) > quality.psnr(COLOUR, greys) + 0.5


@pytest.mark.parametrize("clean", [GREY, COLOUR])
def test_alpha_is_untouched_and_has_no_effect(clean):
    alpha = np.random.default_rng(1).integers(0, 256, clean.shape[:2])
    image = noisy(clean).clip(0, 255).astype(np.uint8)
    result = palmrun.denoise(np.dstack([image, alpha.astype(np.uint8)]), stop=SHORT).image
    np.testing.assert_array_equal(result[..., -1], alpha)
    np.testing.assert_array_equal(
        result[..., :-1].squeeze(), palmrun.denoise(image, stop=SHORT).image
    )
    assert 0 <= result.min() <= result.max() <= 255


def test_grey_saved_as_rgb_is_denoised_as_grey():
    image = noisy(GREY)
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
def test_any_size_down_to_one_patch(shape, patch, atoms, algo):
    image = noisy(GREY[: shape[0], : shape[1]])
    result = palmrun.denoise(image, algo, patch=patch, atoms=atoms, stop=SHORT)
    assert result.image.shape == shape
    assert np.abs(result.image - image).max() < 120
    assert result.dictionary.shape == (patch**2, atoms or 4 * patch**2)


@pytest.mark.parametrize("algo", ["alg2", "pam", "ksvd"])
@pytest.mark.parametrize("scale", [1e-20, 1 / 255, 257, 1e20])
def test_the_images_units_do_not_matter(scale, algo):
    image = noisy(GREY)
    expected = score(GREY, palmrun.denoise(image, algo, stop=SHORT))
    scaled = palmrun.denoise(image * np.float32(scale), algo, stop=SHORT)
    assert quality.psnr(GREY, scaled.image / scale) == pytest.approx(expected, abs=0.03)


def test_weak_noise_on_a_large_offset_is_removed():
    result = palmrun.denoise(noisy(GREY).astype(float) + 1e10)
    assert quality.psnr(GREY, result.image - 1e10) > 28
    assert Code.PRECISION_RAISED in codes_of(result.run.warnings)


def test_float64_on_request_agrees_with_float32():
    single, double = (palmrun.denoise(noisy(GREY), dtype=each) for each in ("float32", "float64"))
    assert double.dictionary.dtype == double.image.dtype == np.float64
    assert score(GREY, single) == pytest.approx(score(GREY, double), abs=0.03)


@pytest.mark.parametrize("algo", ["alg2", "alg3", "palm", "pam"])
def test_the_bound_holds(algo):
    run = palmrun.denoise(noisy(GREY), algo, bound=600, stop=SHORT).run
    assert np.abs(run.blocks[0].data).max() == 600


@pytest.mark.parametrize("algo", ["alg2", "alg3", "ksvd"])
def test_the_seed_decides_the_result_and_the_thread_count_does_not(algo, monkeypatch):
    def run(seed, threads):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        return palmrun.denoise(noisy(GREY), algo, seed=seed, samples=10_000, stop=SHORT).image

    np.testing.assert_array_equal(run(0, "1"), run(0, "3"))
    assert not np.array_equal(run(0, "1"), run(1, "1"))


def test_a_given_dictionary_is_used_as_given():
    learned = palmrun.denoise(noisy(GREY), atoms=100, stop=SHORT)
    reused = palmrun.denoise(noisy(GREY), "dct", init=learned.dictionary)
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
def test_bad_input_is_named(image, options, message):
    with pytest.raises(InputError, match=message):
        palmrun.denoise(image, **options)


@pytest.mark.parametrize("clean", [data.camera(), data.astronaut()])
def test_scores_equal_scikit_images(clean):
    image, axis = noisy(clean).astype(float), 2 if clean.ndim == 3 else None
    psnr = metrics.peak_signal_noise_ratio(clean.astype(float), image, data_range=255)
    ssim = metrics.structural_similarity(
        clean.astype(float), image, data_range=255, channel_axis=axis
    )
    assert quality.psnr(clean, image) == pytest.approx(psnr)
    assert quality.ssim(clean, image) == pytest.approx(ssim)


def test_the_papers_random_start_is_raw_patches():
    image = 100 + 10 * np.random.default_rng(0).standard_normal((20, 20))
    keys = {"sigma": 10, "patch": 3, "grouping": False, "stop": palmrun.Stop(0)}
    D = palmrun.denoise(image, init="patches", **keys).dictionary
    patches = np.lib.stride_tricks.sliding_window_view(image, (3, 3)).reshape(-1, 9)
    cosines = patches @ D / np.linalg.norm(patches, axis=1, keepdims=True)
    np.testing.assert_allclose(cosines.max(axis=0), 1, atol=1e-6)
    assert len({*cosines.argmax(axis=0)}) == 36
