"""The compiled non-local filter against plain NumPy, and the PSNR that it gains."""

import itertools

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage import data

import palmrun
from palmrun.imaging import metrics
from palmrun.imaging.noise.spectrum import NoiseSpectrum
from palmrun.imaging.nonlocal_filter import groups, schedules
from palmrun.imaging.nonlocal_filter.group_fit import fit_groups
from palmrun.imaging.nonlocal_filter.matching import WINDOW, nearest_patches
from palmrun.imaging.patches import grid_positions, patch_grid
from palmrun.jit.simd import WIDTH

import plain

GREY = data.camera()[100:228, 180:330]
COLOUR = data.astronaut()[60:160, 170:280]


def silent(done, total):
    pass


def find_nearest(guide, tops, lefts, size, count):
    padded = np.pad(guide, ((0, 0), (0, 0), (0, WINDOW))).astype(np.float32)
    return nearest_patches(padded, patch_grid(guide, size), tops, lefts, size, count)


@pytest.mark.parametrize(
    ("shape", "size", "count"),
    [((1, 60, 50), 6, 64), ((3, 41, 45), 4, 100), ((1, 9, 70), 5, 30), ((3, 8, 6), 5, 8)],
)
def test_the_search_finds_what_brute_force_does(shape, size, count):
    guide = np.random.default_rng(0).standard_normal(shape)
    tops, lefts = (grid_positions(length, 13) for length in patch_grid(guide, size))
    matches = find_nearest(guide, tops, lefts, size, count)
    for (top, left), group in zip(itertools.product(tops, lefts), matches, strict=True):
        distances = plain.patch_distances(guide, top, left, size, WINDOW)
        members = {*map(tuple, group)}
        assert len(members) == count
        actual = sorted(distances[corner] for corner in members)
        np.testing.assert_allclose(actual, sorted(distances.values())[:count], rtol=3e-4)


def test_among_equal_patches_the_reference_is_always_chosen():
    positions = np.arange(0, 47, 5)
    matches = find_nearest(np.zeros((1, 50, 50)), positions, positions, 4, 3)
    for reference, group in zip(itertools.product(positions, positions), matches, strict=True):
        assert reference in {*map(tuple, group)}


@pytest.mark.parametrize("across_patches", [False, True])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-3), ("float64", 1e-10)])
@pytest.mark.parametrize(
    ("bands", "size", "count"), [(1, 6, 64), (1, 8, 20), (3, 4, 50), (3, 6, 7), (1, 2, 1)]
)
def test_the_fit_equals_the_plain_formulas(bands, size, count, dtype, tolerance, across_patches):
    rng = np.random.default_rng(0)
    n = bands * size**2
    noisy, pilot = rng.standard_normal((2, 20, 23, bands)).astype(dtype)
    level = rng.uniform(0.5, 2, (20, 23)).astype(dtype)
    root = rng.standard_normal((n, 2 * n))
    covariance = (root @ root.T / n).astype(dtype)
    members = rng.integers(0, (21 - size, 24 - size), (5, count, 2)).astype(np.int32)
    arguments = level, members, size, covariance, across_patches
    padded = [np.pad(image, ((0, 0), (0, WIDTH), (0, 0))) for image in (pilot, noisy - pilot)]
    total, cover = fit_groups(*padded, *arguments)
    expected, expected_cover = plain.fitted_groups(noisy, pilot, *arguments)
    np.testing.assert_array_equal(cover, expected_cover)
    errors = np.abs(total[:, :-WIDTH] + cover[..., None] * pilot.astype(float) - expected)
    assert (errors <= tolerance * cover[..., None]).all()
    assert not total[:, -WIDTH:].any()


@pytest.mark.parametrize("shape", [(1, 101, 96), (3, 40, 99)])
def test_tiles_and_threads_leave_no_seam(shape, monkeypatch):
    rng = np.random.default_rng(0)
    # Multiples of 1/8 make every distance exact, so that all tilings find the same groups.
    noisy, pilot = rng.integers(-16, 16, (2, *shape)) / 8
    level = rng.uniform(0.5, 2, shape[1:])
    plan = groups.Round(4, 20, 3, True, 1.0, match_residual=0.5)
    autocovariance = np.zeros((8, 8, shape[0], shape[0]))
    autocovariance[0, 0] = np.eye(shape[0])

    def run(tile, threads):
        monkeypatch.setattr(groups, "TILE", tile)
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        return groups.refit(noisy, pilot, autocovariance, level, silent, plan=plan, shift=1)

    np.testing.assert_allclose(run(5, "2"), run(1000, "1"), atol=1e-12)
    np.testing.assert_array_equal(run(5, "1"), run(5, "3"))


def test_the_covariance_of_a_patch_is_that_of_blurred_noise_at_either_scale(monkeypatch):
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((1, 900, 900)), (0, 1, 1))
    spectrum = NoiseSpectrum(0.0, 1.0, width=1 / (2 * np.pi))
    calls = []

    def spy(noisy, pilot, autocovariance, *_, **__):
        calls.append((noisy, autocovariance))
        return pilot

    monkeypatch.setattr(schedules, "refit", spy)
    for stage in schedules.build_stages(1, is_blurred=True)[:2]:
        stage(noise, noise, spectrum.autocovariance[..., None, None], None, silent)
    assert [len(image[0]) for image, _ in calls[:2]] == [900, 450]
    for image, autocovariance in calls[:2]:
        patches = np.lib.stride_tricks.sliding_window_view(image[0], (3, 3)).reshape(-1, 9)
        actual = groups.patch_covariance(autocovariance, 3)
        np.testing.assert_allclose(actual, np.cov(patches.T), atol=0.03 * actual.max())


@pytest.mark.parametrize("clean", [GREY, COLOUR])
@pytest.mark.parametrize("sigma", [10, 25, 50])
def test_grouping_improves_on_the_dictionary_pass(clean, sigma):
    noisy = metrics.add_noise(clean, sigma, np.random.default_rng(0))
    alone, grouped = (
        metrics.psnr(clean, palmrun.denoise(noisy, sigma=sigma, grouping=grouping).image)
        for grouping in (False, True)
    )
    assert grouped > alone + 0.4


def test_unrelated_channels_are_grouped_separately():
    clean = np.dstack([data.brick()[:96, :96], GREY[:96, :96], data.coins()[20:116, :96]])
    noisy = metrics.add_noise(clean, 20, np.random.default_rng(0))
    separate = np.dstack([palmrun.denoise(noisy[..., c], sigma=20).image for c in range(3)])
    together = palmrun.denoise(noisy, sigma=20).image
    assert metrics.psnr(clean, together) > metrics.psnr(clean, separate) - 0.3


@pytest.mark.parametrize("sigma", [15, 50])
def test_a_dark_and_smooth_photo_gains_from_joint_channels(sigma):
    clean = data.rocket()[120:240, 225:375]
    noisy = metrics.add_noise(clean, sigma, np.random.default_rng(0))
    separate = np.dstack([palmrun.denoise(noisy[..., i], sigma=sigma).image for i in range(3)])
    together = palmrun.denoise(noisy, sigma=sigma).image
    assert metrics.psnr(clean, together) > metrics.psnr(clean, separate) + 1
