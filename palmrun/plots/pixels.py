"""An image aligned with a figure's pixels. `imshow` takes ten times as long, and may resample."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from PIL import Image

from palmrun.core.arrays import Array


class Pixels(Artist):
    """An artist that draws an image.

    Parameters
    ----------
    levels : array of shape (height, width, 1 or 3)
        From 0 for black to 1 for white.
    corner : (int, int)
        The x and y of the lower left corner, in the figure's pixels.
    size : (int, int)
        The width and height, in the figure's pixels.
    """

    def __init__(self, levels: Array, corner: tuple[int, int], size: tuple[int, int]) -> None:
        super().__init__()
        self.values = np.rint(255 * levels.clip(0, 1)).astype(np.uint8)
        self.corner = corner
        self.size = size

    def draw(self, renderer: RendererBase) -> None:
        image = Image.fromarray(self.values if self.values.shape[2] == 3 else self.values[..., 0])
        is_enlarged = self.size[0] >= 2 * image.width
        resampling = Image.Resampling.NEAREST if is_enlarged else Image.Resampling.HAMMING
        rows = np.asarray(image.resize(self.size, resampling).convert("RGBA"))
        renderer.draw_image(renderer.new_gc(), *self.corner, rows[::-1].copy())
