"""The before-and-after figure of a denoising job."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.imaging import channels
from palmrun.plots.before_after import plot_before_and_after, select_informative_crop
from palmrun.problems.denoise.frames import DenoisedFrame


def plot_comparison(frame: DenoisedFrame, algo: str) -> Figure:
    """Show a frame before and after denoising, any clean image, and what was removed.

    8-bit images are shown as they are. Deeper ones seldom fill their range, and are stretched.
    """
    before = _to_displayable(frame.noisy, frame.bands)
    after = _to_displayable(frame.result.image, frame.bands)
    if frame.clean is None:
        original = frame.noisy
        images = [("input", before), (algo, after)]
    else:
        original = frame.clean
        images = [
            (f"noisy, {frame.scores['psnr_input']:.2f} dB", before),
            (f"{algo}, {frame.scores['psnr']:.2f} dB", after),
            ("clean", _to_displayable(frame.clean, frame.bands)),
        ]
    return plot_before_and_after(
        images,
        select_informative_crop(before, after),
        value_range=(0.0, 255.0) if original.dtype == np.uint8 else None,
        show_removed=True,
    )


def _to_displayable(image: Any, bands: list[int]) -> Array:
    """Return these bands of an image, with NaN where it is masked."""
    if np.ma.isMaskedArray(image):
        image = np.ma.filled(image.astype(np.result_type(image, np.float32)), np.nan)
    return channels.select_colour_bands(image, bands)
