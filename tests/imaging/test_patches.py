import numpy as np

from palmrun.imaging.patches import sample_patches


def test_sampled_patches_are_distinct_patches_of_the_image():
    planes = np.arange(2 * 9 * 12.0).reshape(2, 9, 12)
    all_patches = np.lib.stride_tricks.sliding_window_view(planes, (2, 4, 4)).reshape(-1, 32)
    rng = np.random.default_rng(0)
    sampled = sample_patches(planes, 4, 40, rng, centred=False)
    assert len({*map(tuple, sampled)} & {*map(tuple, all_patches)}) == 40
    np.testing.assert_array_equal(sample_patches(planes, 4, 999, rng, centred=False), all_patches)
