"""The figures of the smaller problems."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.plots.figures import LINE_COLOUR, PALETTE, choose_marker, format_tick_labels

MAX_PIXELS = 600  # a matrix with more rows or columns is subsampled
MAX_SIGNALS = 8  # the number of signals that are plotted from each matrix
MAX_CLASS_LABELS = 40  # more classes than this are not labelled
MAX_BLOCK_STEPS = 300  # the number of steps of a path that are plotted


def plot_matrices(named: Mapping[str, Array], *, one_scale: bool = True) -> Figure:
    """Show matrices side by side, subsampled if large, with zero white and missing entries grey."""
    figure = Figure(figsize=(4 * len(named) + 0.8, 3.8), layout="constrained")
    panels = figure.subplots(1, len(named), squeeze=False)[0]
    magnitudes = [float(np.nanmax(np.abs(values), initial=0)) or 1.0 for values in named.values()]
    for axes, (title, values), magnitude in zip(panels, named.items(), magnitudes, strict=True):
        values = values.reshape(len(values) if values.ndim else 1, -1)
        height, width = values.shape
        if one_scale:
            magnitude = max(magnitudes)
        row_step = math.ceil(height / MAX_PIXELS)
        column_step = math.ceil(width / MAX_PIXELS)
        image = axes.imshow(
            values[::row_step, ::column_step],
            cmap="RdBu_r",
            vmin=-magnitude,
            vmax=magnitude,
            aspect="auto",
            interpolation="nearest",
            extent=(-0.5, width - 0.5, height - 0.5, -0.5),
        )
        axes.set_title(title, parse_math=False)
        axes.set(xlabel="column", ylabel="row", facecolor="0.75")
        axes.locator_params(integer=True, min_n_ticks=1)
        if not one_scale or axes is panels[-1]:
            figure.colorbar(image)
    return figure


def plot_signals(named: Mapping[str, Array]) -> Figure:
    """Plot the first rows of each matrix as signals, one above another."""
    count = min(max(map(len, named.values())), MAX_SIGNALS)
    figure = Figure(figsize=(5.5 * len(named), 1.1 * count + 0.9), layout="constrained")
    grid = figure.subplots(count, len(named), squeeze=False, sharex=True)
    for column, (title, rows) in zip(grid.T, named.items(), strict=True):
        column[0].set_title(title)
        column[-1].set_xlabel("sample")
        for number, (axes, row) in enumerate(zip(column, rows, strict=False), 1):
            axes.plot(row, color=LINE_COLOUR, linewidth=0.6)
            axes.set_ylabel(str(number), rotation=0)
            axes.spines[["top", "right"]].set_visible(False)
    return figure


def plot_sparse_signal(recovered: Array, true: Array | None) -> Figure:
    """Plot a sparse signal over the true one."""
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.vlines(
        np.arange(len(recovered)), 0, recovered, color=LINE_COLOUR, linewidth=1, label="recovered"
    )
    if true is not None:
        support = np.flatnonzero(true)
        axes.plot(support, true[support], "o", color=PALETTE[1], fillstyle="none", label="true")
    axes.axhline(0, color="0.5", linewidth=0.5)
    axes.set(xlabel="index $i$", ylabel="$x_i$")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def plot_confusion_matrix(counts: Array, classes: Sequence[str]) -> Figure:
    """Show a confusion matrix, with a row for each true class."""
    side = min(4 + 0.12 * len(classes), 9)
    figure = Figure(figsize=(side + 1, side), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(axes.imshow(counts, cmap="Blues", vmin=0), label="samples")
    axes.set(xlabel="predicted class", ylabel="true class")
    if len(classes) <= MAX_CLASS_LABELS:
        names = format_tick_labels(classes, range(len(classes)))
        style = {"parse_math": False, "fontsize": 8}
        axes.set_xticks(range(len(names)), names, rotation=90, **style)  # type: ignore[arg-type]
        axes.set_yticks(range(len(names)), names, **style)  # type: ignore[arg-type]
    return figure


def plot_coordinates(path: Array) -> Figure:
    """Plot each coordinate against the number of block steps."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    axes = figure.subplots()
    for i, (values, colour) in enumerate(zip(path[:MAX_BLOCK_STEPS].T, PALETTE, strict=False), 1):
        axes.plot(values, ".-", color=colour, linewidth=1, label=f"$x_{i}$")
    axes.set(xlabel="block step", ylabel="coordinate")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside right center")
    return figure


def plot_gaps(values: Array) -> Figure:
    """Plot the gap on semilog and on log-log axes.

    A linear rate is a straight line on the first, and a sublinear rate on the second.
    """
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    k = np.flatnonzero(values[1:] > 0) + 1
    for axes, scale in zip(figure.subplots(1, 2), ("linear", "log"), strict=True):
        axes.plot(k, values[k], color=LINE_COLOUR, marker=choose_marker(len(k)))
        axes.set(xlabel="iteration $k$", ylabel=r"gap $\|x^k - y^k\|$")
        if len(k):
            axes.set(xscale=scale, yscale="log")
        axes.spines[["top", "right"]].set_visible(False)
    return figure
