"""Figures of a factorisation's parts. Each shows the strongest components, up to a page of them."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from palmrun.core.arrays import Array
from palmrun.plots.figures import LINE, drawable

MOST_PICTURES, MOST_PAIRS, MOST_ROWS, MOST_LABELS = 100, 20, 400, 40
MOST_BARS, LEADING = 100, 12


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


def maps_and_spectra(
    components: Sequence[tuple[str, Array, Array]], rank: int, places: Array | None, unit: str
) -> Figure:
    """Show each (title, map, spectrum), with the spectrum scaled to a peak of 1."""
    across = min(len(components), 5)
    down = math.ceil(len(components) / across)
    figure = Figure(figsize=(max(2.2 * across, 5), 3.3 * down + 0.4), layout="constrained")
    figure.suptitle(_caption("Abundance maps and spectra", len(components), rank))
    grid = figure.add_gridspec(2 * down, across, height_ratios=[2, 1] * down)
    for place, (title, picture, spectrum) in enumerate(components):
        row, column = divmod(place, across)
        above = figure.add_subplot(grid[2 * row, column])
        above.set_title(title, fontsize=10, parse_math=False)
        above.imshow(picture, cmap="viridis", vmin=0)
        above.set_axis_off()
        below = figure.add_subplot(grid[2 * row + 1, column], ylim=(0, 1.05))
        below.set_xlabel(unit, parse_math=False)
        x = np.arange(1, len(spectrum) + 1) if places is None else places
        below.plot(x, spectrum / (spectrum.max() or 1), color=LINE, linewidth=1)
        below.spines[["top", "right"]].set_visible(False)
    return figure


def _panels(
    titles: Sequence[str], caption: str, across: int, size: tuple[float, float], *, sharex: bool
) -> tuple[Figure, list[Axes]]:
    across = min(across, len(titles))
    down = math.ceil(len(titles) / across)
    figure = Figure(figsize=(max(size[0] * across, 5), size[1] * down + 0.9), layout="constrained")
    figure.suptitle(caption)
    panels = list(figure.subplots(down, across, squeeze=False, sharex=sharex).flat)
    for axes, title in itertools.zip_longest(panels, titles):
        axes.set_visible(title is not None)
        axes.set_title(title, fontsize=10, loc="left", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels[: len(titles)]


def spectra(profiles: Sequence[tuple[str, Array]], rank: int, places: Array, unit: str) -> Figure:
    """Draw each (title, spectrum) along the `places` of its bands."""
    caption = _caption("Spectra", len(profiles), rank)
    figure, panels = _panels([title for title, _ in profiles], caption, 3, (3.6, 2), sharex=False)
    for axes, (_, spectrum) in zip(panels, profiles, strict=True):
        axes.plot(places, spectrum, color=LINE, linewidth=1)
        axes.set_ylim(bottom=0)
        axes.set_xlabel(unit, parse_math=False)
    return figure


def bars(profiles: Sequence[tuple[str, Array]], rank: int, names: list[str]) -> Figure:
    """Draw each (title, part) as a bar for every name, or if they are many for the leading ones."""
    titles, labels = [title for title, _ in profiles], np.array(names, object)
    if len(names) <= MOST_BARS:
        size = max(0.11 * len(names) + 1, 3.6), 1.3
        caption = _caption("Parts", len(profiles), rank)
        figure, panels = _panels(titles, caption, 1, size, sharex=True)
        for axes, (_, part) in zip(panels, profiles, strict=True):
            axes.bar(range(len(names)), part, color=LINE)
            axes.set_xlim(-0.8, len(names) - 0.2)
        ticks = drawable(names, range(len(names)))
        panels[-1].set_xticks(range(len(names)), ticks, rotation=90, fontsize=7, parse_math=False)
        return figure
    caption = _caption("The leading entries of the parts", len(profiles), rank)
    figure, panels = _panels(titles, caption, 4, (3, 2.4), sharex=False)
    for axes, (_, part) in zip(panels, profiles, strict=True):
        top = np.argsort(-part, kind="stable")[:LEADING][::-1]
        axes.barh(range(LEADING), part[top], color=LINE)
        axes.set_yticks(range(LEADING), drawable(labels[top], top), fontsize=8, parse_math=False)
        axes.locator_params("x", nbins=3)
    return figure


def rank_curve(
    ranks: Sequence[int], losses: Sequence[float], errors: Sequence[float], chosen: int, loss: str
) -> Figure:
    """Plot the held-out loss against the rank, on a scale that shows where it turns."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(ranks, losses, errors, color=LINE, marker="o", markersize=4, capsize=2)
    axes.axvline(chosen, color="0.5", linestyle=":", label=f"chosen: rank {chosen}")
    if max(losses) > 5 * min(losses) > 0:
        axes.set_yscale("log")
    axes.set(xlabel="rank", ylabel=f"mean loss ({loss}) of a held-out entry")
    axes.set_title("Bars: one standard error of the difference from the best", fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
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
            axes.set_yticks(range(length), drawable(names, range(length)), parse_math=False)
        else:
            axes.set_ylabel("index")
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(picture, ax=panels, label="share of the component's peak")
    return figure
