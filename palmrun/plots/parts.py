"""Figures of a factorisation's parts. The strongest components come first, up to a page of them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from palmrun.core.arrays import Array
from palmrun.plots.figures import LINE

MOST_PICTURES, MOST_PAIRS, MOST_ROWS, MOST_LABELS = 100, 20, 400, 40


def strongest(factors: Sequence[Array], count: int) -> Array:
    """Return the components in order of their size. Each factor has one column per component."""
    sizes = np.prod([np.linalg.norm(factor.astype(float), axis=0) for factor in factors], axis=0)
    return np.argsort(-sizes, kind="stable")[:count]


def _caption(what: str, shown: int, rank: int) -> str:
    return f"{what}: the strongest {shown} of {rank}" if shown < rank else what


def basis_images(pictures: Sequence[Array], rank: int) -> Figure:
    """Tile pictures, each scaled to its own peak. Dark is large."""
    across = math.ceil(math.sqrt(len(pictures)))
    down = math.ceil(len(pictures) / across)
    figure = Figure(figsize=(7, 7 * down / across + 0.5))
    figure.suptitle(_caption("Basis images", len(pictures), rank))
    figure.subplots_adjust(0.02, 0.02, 0.98, 1 - 0.5 / figure.get_figheight(), 0.08, 0.08)
    for place, picture in enumerate(pictures, 1):
        axes = figure.add_subplot(down, across, place, xticks=[], yticks=[])
        axes.imshow(picture, cmap="gray_r", vmin=0, vmax=picture.max() or 1)
    return figure


def maps_and_spectra(maps: Mapping[int, Array], spectra: Array) -> Figure:
    """Show each chosen component's map above its column of `spectra`, scaled to a peak of 1."""
    across = min(len(maps), 5)
    down = math.ceil(len(maps) / across)
    figure = Figure(figsize=(max(2.2 * across, 5), 3.3 * down + 0.4), layout="constrained")
    figure.suptitle(_caption("Abundance maps and spectra", len(maps), spectra.shape[1]))
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2, 1] * down)
    for place, (component, picture) in enumerate(maps.items()):
        row, column = divmod(place, across)
        above = figure.add_subplot(grid[2 * row, column], title=f"component {component + 1}")
        above.imshow(picture, cmap="viridis", vmin=0)
        above.set_axis_off()
        below = figure.add_subplot(grid[2 * row + 1, column], xlabel="band", ylim=(0, 1.05))
        spectrum = spectra[:, component]
        below.plot(spectrum / (spectrum.max() or 1), color=LINE, linewidth=1)
        below.spines[["top", "right"]].set_visible(False)
    return figure


def heat_maps(factors: Mapping[str, Array], labels: Sequence[list[str] | None]) -> Figure:
    """Show each factor with its columns scaled to a peak of 1. Long ones are pooled by maximum."""
    figure = Figure(figsize=(4.2 * len(factors) + 1, 6), layout="constrained")
    panels = figure.subplots(1, len(factors))
    for axes, (title, factor), names in zip(panels, factors.items(), labels, strict=True):
        length, rank = factor.shape
        pooled = np.maximum.reduceat(factor, np.arange(0, length, math.ceil(length / MOST_ROWS)))
        peaks = pooled.max(axis=0)
        picture = axes.imshow(
            pooled / np.where(peaks > 0, peaks, 1),
            aspect="auto",
            cmap="viridis",
            vmin=0,
            vmax=1,
            interpolation="nearest",
            extent=(0.5, rank + 0.5, length - 0.5, -0.5),
        )
        axes.set(title=title, xlabel="component")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if names and length <= MOST_LABELS:
            axes.set_yticks(range(length), [name[:24] for name in names], parse_math=False)
        else:
            axes.set_ylabel("index")
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(picture, ax=panels, label="share of the component's peak")
    return figure
