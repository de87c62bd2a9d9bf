import numpy as np
import pytest
import skimage.metrics
from skimage import data

from palmrun.imaging import metrics


@pytest.mark.parametrize("clean", [data.camera(), data.astronaut()])
def test_scores_equal_scikit_images(clean):
    image = metrics.add_noise(clean, 20.0, np.random.default_rng(0)).astype(float)
    axis = 2 if clean.ndim == 3 else None
    psnr = skimage.metrics.peak_signal_noise_ratio(clean.astype(float), image, data_range=255)
    ssim = skimage.metrics.structural_similarity(
        clean.astype(float), image, data_range=255, channel_axis=axis
    )
    assert metrics.psnr(clean, image) == pytest.approx(psnr)
    assert metrics.ssim(clean, image) == pytest.approx(ssim)
