"""The before-and-after figure. It is laid out in pixels, so that its crops are not resampled.

Images have shape (height, width, bands), with NaN where data is missing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.transforms import IdentityTransform
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.plots.figures import PALETTE, PNG_DPI, describe_bands, select_shown_bands
from palmrun.plots.pixels import Pixels

# The layout, in pixels of the figure
PANEL_SIDE = 512
GAP = 16
TEXT_HEIGHT = 44  # of the titles above the panels, and of the caption below them
MIN_OVERVIEW_SIDE = 4

OUTLINE_COLOUR = PALETTE[7]
MISSING_COLOUR = PALETTE[5]
STRETCH_PERCENTILES = (0.1, 99.9)  # shown as black and white, if no range is given
GAINS = (1, 2, 3, 5, 10, 20, 30, 50, 100, 200, 500, 1000)  # for the panel of what was removed
UNCLIPPED_PERCENTILE = 99  # the gain leaves this percentage of that panel unclipped

# The crops, in pixels of the image
CENTRE_CROP_SIDE = 128
INFORMATIVE_CROP_SIDE = 256
CELL_SIDE = 16  # an informative crop is chosen from the statistics of cells of this size

MIN_CHANGE_FRACTION = 0.3  # a cell had noise if its change exceeds this fraction of a typical one
TYPICAL_CHANGE_PERCENTILE = 75
DETAIL_PERCENTILES = (35, 95)  # a cell is flat up to the first, and detail is capped at the second
FLAT_OFFSET = 0.01  # added to a crop's flat fraction, so that crops with none are still ranked
DETAIL_OFFSET = 1e-9  # the same for its detail, as a fraction of the cap

Crop: TypeAlias = tuple[slice, slice]
"""The rows and the columns of a part of an image."""


@dataclass(frozen=True)
class _Panel:
    """One column of the figure."""

    title: str
    overview: Array
    detail: Array


def plot_before_and_after(
    images: Sequence[tuple[str, Array]],
    crop: Crop,
    *,
    value_range: tuple[float, float] | None,
    show_removed: bool = False,
) -> Figure:
    """Show images side by side, each above an enlarged crop of it.

    Parameters
    ----------
    images : sequence of (title, image)
        At least two, of the same size.
    crop : (slice, slice)
        If it covers the entire image, the figure has only one row.
    value_range : (float, float) or None
        The values that are shown as black and white. None uses percentiles of the second image.
    show_removed : bool, default=False
        Whether to add a panel of the first image minus the second, amplified.
    """
    height, width, band_count = images[0][1].shape
    stride = math.ceil(max(height, width) / (2 * PANEL_SIDE))
    views = [
        _Panel(title, _to_view(image[::stride, ::stride]), _to_view(image[crop]))
        for title, image in images
    ]
    black, span = _display_range(views[1].overview, value_range, per_band=band_count not in (1, 3))
    panels = [
        _Panel(view.title, (view.overview - black) / span, (view.detail - black) / span)
        for view in views
    ]
    if show_removed:
        panels.append(_removed_panel(views[0], views[1], span))

    notes = []
    band_description = describe_bands(band_count)
    if band_description:
        notes.append(band_description)
    if any(np.isnan(view.overview).any() or np.isnan(view.detail).any() for view in views):
        notes.append("missing in blue")
    return _draw_panels(panels, (height, width), crop, notes)


def select_centre_crop(image: Array) -> Crop:
    """Return the crop at the centre of an image."""
    top, left = (max(side - CENTRE_CROP_SIDE, 0) // 2 for side in image.shape[:2])
    return slice(top, top + CENTRE_CROP_SIDE), slice(left, left + CENTRE_CROP_SIDE)


def select_informative_crop(before: Array, after: Array) -> Crop:
    """Return a crop with both detail, which denoising may smear, and flat areas, to show noise."""
    height, width = before.shape[:2]
    top = left = 0
    if min(height, width) >= CELL_SIDE:
        scores = _score_crops(*_cell_deviations(before, after))
        top, left = (CELL_SIDE * int(k) for k in np.unravel_index(scores.argmax(), scores.shape))
    top = min(top, max(height - INFORMATIVE_CROP_SIDE, 0))
    left = min(left, max(width - INFORMATIVE_CROP_SIDE, 0))
    return slice(top, top + INFORMATIVE_CROP_SIDE), slice(left, left + INFORMATIVE_CROP_SIDE)


def _draw_panels(
    panels: list[_Panel], image_size: tuple[int, int], crop: Crop, notes: list[str]
) -> Figure:
    """Lay out panels of levels from 0 to 1, with a caption that ends in `notes`."""
    height, width = image_size
    rows, columns = crop
    crop_height, crop_width = panels[0].detail.shape[:2]
    has_overview = (crop_height, crop_width) != image_size
    zoom = PANEL_SIDE // max(crop_height, crop_width)
    detail_size = zoom * crop_width, zoom * crop_height
    scale = PANEL_SIDE / max(height, width)
    overview_width = max(round(width * scale), MIN_OVERVIEW_SIDE)
    overview_height = max(round(height * scale), MIN_OVERVIEW_SIDE)

    # Vertical positions are measured from the bottom of the figure.
    detail_top = TEXT_HEIGHT + detail_size[1]
    overview_bottom = detail_top + GAP
    top = overview_bottom + overview_height if has_overview else detail_top
    figure_width = GAP + len(panels) * (PANEL_SIDE + GAP)
    figure_height = top + TEXT_HEIGHT
    figure = Figure(figsize=(figure_width / PNG_DPI, figure_height / PNG_DPI), dpi=PNG_DPI)
    figure.set_layout_engine("none")

    for index, panel in enumerate(panels):
        centre = GAP + index * (PANEL_SIDE + GAP) + PANEL_SIDE // 2
        position = centre / figure_width, (top + TEXT_HEIGHT / 2) / figure_height
        figure.text(*position, panel.title, ha="center", va="center", size=11, parse_math=False)
        if has_overview:
            left = centre - overview_width // 2
            size = overview_width, overview_height
            figure.add_artist(Pixels(_mark_missing(panel.overview), (left, overview_bottom), size))
            corner = left + scale * columns.start, top - scale * rows.start
            outline = Rectangle(
                corner, scale * crop_width, -scale * crop_height, fill=False, color=OUTLINE_COLOUR
            )
            figure.add_artist(outline).set_transform(IdentityTransform())
        corner = centre - detail_size[0] // 2, TEXT_HEIGHT
        figure.add_artist(Pixels(_mark_missing(panel.detail), corner, detail_size))

    extent = f"{crop_width}×{crop_height} pixels"
    if has_overview:
        extent = f"below: {extent} from column {columns.start}, row {rows.start}"
    caption = "; ".join([f"{extent}, each drawn {zoom}×{zoom}", *notes])
    figure.text(0.5, TEXT_HEIGHT / 2 / figure_height, caption, ha="center", va="center", fontsize=9)
    return figure


def _removed_panel(before: _Panel, after: _Panel, span: Array) -> _Panel:
    """Return the difference, with zero as grey and the largest gain that clips hardly any of it."""
    overview = (before.overview - after.overview) / span
    detail = (before.detail - after.detail) / span
    magnitude = _percentiles(np.abs(detail), [UNCLIPPED_PERCENTILE])[0]
    gain = max((gain for gain in GAINS if 0 < gain * magnitude <= 0.5), default=1)
    return _Panel(f"removed (before − after), ×{gain}", 0.5 + gain * overview, 0.5 + gain * detail)


def _to_view(image: Array) -> Array:
    """Return the one or three bands that are shown, as floats with NaN for infinity."""
    view = image[..., select_shown_bands(image.shape[2])].astype(float)
    view[np.isinf(view)] = np.nan
    return view


def _mark_missing(levels: Array) -> Array:
    is_missing = np.isnan(levels).any(axis=2, keepdims=True)
    return np.where(is_missing, to_rgb(MISSING_COLOUR), levels) if is_missing.any() else levels


def _display_range(
    view: Array, value_range: tuple[float, float] | None, per_band: bool
) -> tuple[Array, Array]:
    """Return the value of black and the span to white. RGB bands share them, to keep the hue."""
    if value_range is None:
        groups = np.moveaxis(view, 2, 0) if per_band else [view]
        low, high = np.transpose([_percentiles(group, STRETCH_PERCENTILES) for group in groups])
    else:
        low, high = np.array(value_range, float)[:, np.newaxis]
    is_constant = high == low  # such an image is shown in mid-grey
    return np.where(is_constant, low - 0.5, low), np.where(is_constant, 1, high - low)


def _percentiles(values: Array, percentages: Sequence[float]) -> Array:
    """Return percentiles of the values that are not NaN, or zeros if there are none."""
    valid = values[~np.isnan(values)]
    return np.percentile(valid, percentages) if valid.size else np.zeros(len(percentages))


def _cell_deviations(before: Array, after: Array) -> tuple[Array, Array]:
    """Return each cell's standard deviation in the result, and in what was removed.

    Only every second row and column is used.
    """
    row_count, column_count = (side // CELL_SIDE for side in before.shape[:2])
    samples = CELL_SIDE // 2
    deviations = np.empty((2, row_count, column_count))
    for row in range(row_count):
        strip = np.s_[row * CELL_SIDE : (row + 1) * CELL_SIDE : 2, : column_count * CELL_SIDE : 2]
        noisy = _to_view(before[strip]).mean(axis=2)
        result = _to_view(after[strip]).mean(axis=2)
        cells = np.reshape([result, noisy - result], (2, samples, column_count, samples))
        deviations[:, row] = cells.std(axis=(1, 3))
    return deviations[0], deviations[1]


def _score_crops(detail: Array, change: Array) -> Array:
    """Score each crop, indexed by its top left cell, from the results of `_cell_deviations`."""
    # Clipped areas and borders are flat too, but they had no noise to show.
    had_noise = change > MIN_CHANGE_FRACTION * _percentiles(change, [TYPICAL_CHANGE_PERCENTILE])[0]
    flat_threshold, cap = _percentiles(detail[had_noise], DETAIL_PERCENTILES)
    window = np.minimum(INFORMATIVE_CROP_SIDE // CELL_SIDE, detail.shape)
    flat = _window_means(had_noise & (detail <= flat_threshold), window)
    detailed = _window_means(np.fmin(detail, cap) * had_noise, window)
    present = _window_means(~np.isnan(detail), window)
    return (flat + FLAT_OFFSET) * (detailed + DETAIL_OFFSET * (cap or 1)) ** 2 * present**2


def _window_means(cells: Array, window: Array) -> Array:
    """Return the mean of each window that lies within the cells, by its top left corner."""
    means = ndimage.uniform_filter(cells.astype(float), window, origin=-(window // 2))
    return means[: len(cells) - window[0] + 1, : cells.shape[1] - window[1] + 1]
