"""The figures of RSTLS."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.imaging import channels
from palmrun.plots.before_after import (
    STRETCH_PERCENTILES,
    plot_before_and_after,
    select_centre_crop,
)
from palmrun.plots.figures import LINE_COLOUR, choose_marker


def plot_psf(psf: Array, observed: Array | None) -> Figure:
    """Show the PSF and, if it was refined, its change from the `observed` PSF, which sums to 1."""
    count = 1 if observed is None else 2
    figure = Figure(figsize=(4.5 * count, 3.6), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    # On a linear scale, the spot where a camera rested hides the rest of its path.
    figure.colorbar(panels[0].imshow(psf, cmap="viridis", norm=PowerNorm(0.5)))
    panels[0].set_title("kernel")
    if observed is not None:
        change = psf - observed
        limit = np.abs(change).max() or 1
        figure.colorbar(panels[1].imshow(change, cmap="RdBu_r", vmin=-limit, vmax=limit))
        panels[1].set_title("change from the observed kernel")
    for axes in panels:
        axes.set(xlabel="column", ylabel="row")
        axes.locator_params(integer=True, min_n_ticks=1)
    return figure


def plot_vectors(named: Mapping[str, Array]) -> Figure:
    """Plot each vector against its index."""
    figure = Figure(figsize=(4.5 * len(named), 3.4), layout="constrained")
    panels = figure.subplots(1, len(named), squeeze=False)[0]
    for axes, (name, values) in zip(panels, named.items(), strict=True):
        axes.plot(values, color=LINE_COLOUR, marker=choose_marker(len(values)), linewidth=1)
        axes.set(xlabel="index", ylabel=name)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def comparison(images: Mapping[str, Array], is_8_bit: bool) -> Figure:
    """Show images side by side, by title, each above a crop of its centre.

    Images from 8-bit data are shown on the scale from 0 to 1. Deeper ones seldom fill their range,
    so all are stretched to percentiles of the first.
    """
    titled = [(title, channels.select_colour_bands(image)) for title, image in images.items()]
    _, first = titled[0]
    black, white = (0, 1) if is_8_bit else np.percentile(first, STRETCH_PERCENTILES)
    return plot_before_and_after(titled, select_centre_crop(first), value_range=(black, white))
