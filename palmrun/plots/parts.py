"""Figures of a factorisation's parts. Each shows at most a page of the strongest components."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from palmrun.core.arrays import Array
from palmrun.plots.figures import LINE_COLOUR, format_tick_labels

MAX_BASIS_IMAGES = 100  # the number of basis images in a figure
MAX_COMPONENTS = 20  # the number of components in a figure of maps, spectra or bars
MAX_HEAT_MAP_ROWS = 400  # a longer factor is pooled
MAX_ROW_LABELS = 40  # a longer factor's rows are not labelled
MAX_BARS = 100  # a longer part is shown by its largest entries
LEADING_COUNT = 12  # the number of those entries


def select_strongest(factors: Sequence[Array], count: int) -> Array:
    """Return the indices of the largest components. Each factor has one column per component."""
    sizes = np.prod([np.linalg.norm(factor.astype(float), axis=0) for factor in factors], axis=0)
    return np.argsort(-sizes, kind="stable")[:count]


def _format_caption(subject: str, shown: int, rank: int) -> str:
    return f"{subject}: the strongest {shown} of {rank}" if shown < rank else subject


def plot_basis_images(images: Sequence[Array], rank: int) -> Figure:
    """Tile images, each scaled to its own peak. Large values are dark."""
    column_count = math.ceil(math.sqrt(len(images)))
    row_count = math.ceil(len(images) / column_count)
    figure = Figure(figsize=(7, 7 * row_count / column_count + 0.5))
    figure.suptitle(_format_caption("Basis images", len(images), rank))
    figure.subplots_adjust(0.02, 0.02, 0.98, 1 - 0.5 / figure.get_figheight(), 0.08, 0.08)
    for index, image in enumerate(images, 1):
        axes = figure.add_subplot(row_count, column_count, index, xticks=[], yticks=[])
        axes.imshow(image, cmap="gray_r", vmin=0, vmax=image.max() or 1)
    return figure


def plot_maps_and_spectra(
    components: Sequence[tuple[str, Array, Array]], rank: int, positions: Array | None, unit: str
) -> Figure:
    """Show each (title, map, spectrum), with the spectrum scaled to a peak of 1."""
    column_count = min(len(components), 5)
    row_count = math.ceil(len(components) / column_count)
    figure = Figure(
        figsize=(max(2.2 * column_count, 5), 3.3 * row_count + 0.4), layout="constrained"
    )
    figure.suptitle(_format_caption("Abundance maps and spectra", len(components), rank))
    grid = figure.add_gridspec(2 * row_count, column_count, height_ratios=[2, 1] * row_count)
    for index, (title, abundances, spectrum) in enumerate(components):
        row, column = divmod(index, column_count)
        above = figure.add_subplot(grid[2 * row, column])
        above.set_title(title, fontsize=10, parse_math=False)
        above.imshow(abundances, cmap="viridis", vmin=0)
        above.set_axis_off()
        below = figure.add_subplot(grid[2 * row + 1, column], ylim=(0, 1.05))
        below.set_xlabel(unit, parse_math=False)
        x = np.arange(1, len(spectrum) + 1) if positions is None else positions
        below.plot(x, spectrum / (spectrum.max() or 1), color=LINE_COLOUR, linewidth=1)
        below.spines[["top", "right"]].set_visible(False)
    return figure


def _create_panels(
    titles: Sequence[str],
    caption: str,
    column_count: int,
    size: tuple[float, float],
    *,
    sharex: bool,
) -> tuple[Figure, list[Axes]]:
    """Return a figure with a panel for each title. `size` is one panel's, in inches."""
    column_count = min(column_count, len(titles))
    row_count = math.ceil(len(titles) / column_count)
    figure = Figure(
        figsize=(max(size[0] * column_count, 5), size[1] * row_count + 0.9), layout="constrained"
    )
    figure.suptitle(caption)
    panels = list(figure.subplots(row_count, column_count, squeeze=False, sharex=sharex).flat)
    for axes, title in itertools.zip_longest(panels, titles):
        axes.set_visible(title is not None)
        axes.set_title(title, fontsize=10, loc="left", parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels[: len(titles)]


def plot_spectra(
    profiles: Sequence[tuple[str, Array]], rank: int, positions: Array, unit: str
) -> Figure:
    """Draw each (title, spectrum) against the `positions` of its bands."""
    caption = _format_caption("Spectra", len(profiles), rank)
    figure, panels = _create_panels(
        [title for title, _ in profiles], caption, 3, (3.6, 2), sharex=False
    )
    for axes, (_, spectrum) in zip(panels, profiles, strict=True):
        axes.plot(positions, spectrum, color=LINE_COLOUR, linewidth=1)
        axes.set_ylim(bottom=0)
        axes.set_xlabel(unit, parse_math=False)
    return figure


def plot_bars(profiles: Sequence[tuple[str, Array]], rank: int, names: list[str]) -> Figure:
    """Draw each (title, part) as a bar chart, of only its largest entries if there are many."""
    titles = [title for title, _ in profiles]
    if len(names) <= MAX_BARS:
        size = max(0.11 * len(names) + 1, 3.6), 1.3
        caption = _format_caption("Parts", len(profiles), rank)
        figure, panels = _create_panels(titles, caption, 1, size, sharex=True)
        for axes, (_, part) in zip(panels, profiles, strict=True):
            axes.bar(range(len(names)), part, color=LINE_COLOUR)
            axes.set_xlim(-0.8, len(names) - 0.2)
        ticks = format_tick_labels(names, range(len(names)))
        panels[-1].set_xticks(range(len(names)), ticks, rotation=90, fontsize=7, parse_math=False)
        return figure
    labels = np.array(names, object)
    caption = _format_caption("The leading entries of the parts", len(profiles), rank)
    figure, panels = _create_panels(titles, caption, 4, (3, 2.4), sharex=False)
    for axes, (_, part) in zip(panels, profiles, strict=True):
        top = np.argsort(-part, kind="stable")[:LEADING_COUNT][::-1]
        axes.barh(range(LEADING_COUNT), part[top], color=LINE_COLOUR)
        axes.set_yticks(
            range(LEADING_COUNT), format_tick_labels(labels[top], top), fontsize=8, parse_math=False
        )
        axes.locator_params("x", nbins=3)
    return figure


def plot_rank_curve(
    ranks: Sequence[int], losses: Sequence[float], errors: Sequence[float], chosen: int, loss: str
) -> Figure:
    """Plot the held-out loss against the rank, on a scale that shows its minimum."""
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(ranks, losses, errors, color=LINE_COLOUR, marker="o", markersize=4, capsize=2)
    axes.axvline(chosen, color="0.5", linestyle=":", label=f"chosen: rank {chosen}")
    if max(losses) > 5 * min(losses) > 0:
        axes.set_yscale("log")
    axes.set(xlabel="rank", ylabel=f"mean loss ({loss}) of a held-out entry")
    axes.set_title("Bars: one standard error of the difference from the best", fontsize=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def plot_heat_maps(factors: Mapping[str, Array], labels: Sequence[list[str] | None]) -> Figure:
    """Show each factor with its columns scaled to a peak of 1. Long ones are pooled by maximum."""
    figure = Figure(figsize=(4.2 * len(factors) + 1, 6), layout="constrained")
    panels = figure.subplots(1, len(factors))
    for axes, (title, factor), names in zip(panels, factors.items(), labels, strict=True):
        length, rank = factor.shape
        pool_starts = np.arange(0, length, math.ceil(length / MAX_HEAT_MAP_ROWS))
        pooled = np.maximum.reduceat(factor, pool_starts)
        peaks = pooled.max(axis=0)
        heat_map = axes.imshow(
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
        if names and length <= MAX_ROW_LABELS:
            axes.set_yticks(
                range(length), format_tick_labels(names, range(length)), parse_math=False
            )
        else:
            axes.set_ylabel("index")
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(heat_map, ax=panels, label="share of the component's peak")
    return figure
