"""Figures of Gur et al.'s Monte Carlo study, which a run and the report both draw."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.plots.figures import LINE_COLOUR, algorithm_colour

# The axis label and the scale of each trace column.
MEASURES = {
    "objective": ("mean objective $F_j$", "log"),
    "deviation": (r"mean deviation $\mathrm{Dev}_j$", "log"),
    "con_gap": (r"mean gap $\mathrm{ConGap}_j$", "linear"),
}


def plot_measures(trace: Mapping[str, Array], algo: str) -> Figure:
    """Plot the three measures of Gur et al.'s Figures 2 to 4."""
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    for axes, (column, (label, scale)) in zip(figure.subplots(1, 3), MEASURES.items(), strict=True):
        axes.plot(trace["iteration"], trace[column], color=algorithm_colour(algo), label=algo)
        if scale == "log" and (trace[column] > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        axes.set(xlabel="iteration $j$, inner steps included", ylabel=label)
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure


def plot_snapshots(rows: Mapping[str, Mapping[int, Array]]) -> Figure:
    """Show z at chosen iterations, with a row per method, as in their Figure 5."""
    column_count = max(map(len, rows.values()))
    figure = Figure(figsize=(2.6 * column_count + 0.4, 2.6 * len(rows) + 0.3), layout="constrained")
    grid = figure.subplots(
        len(rows), column_count, squeeze=False, subplot_kw={"xticks": [], "yticks": []}
    )
    for row, (name, images) in zip(grid, rows.items(), strict=True):
        row[0].set_ylabel(name, parse_math=False)
        for axes, (k, z) in zip(row, images.items(), strict=False):
            axes.imshow(np.clip(z, 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_title(f"iteration {k}", fontsize=10)
    return figure


def plot_psf_errors(refined: Mapping[str, float], observed: float) -> Figure:
    """Plot the error of each method's PSF, with that of the observed PSF as a dashed line."""
    figure = Figure(figsize=(6.8, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.semilogy([*refined.values()], "o", color=LINE_COLOUR, label=r"$\mathrm{PSF}(u)$")
    axes.axhline(observed, color="0.4", linestyle="--", label=r"$\mathrm{PSF}^{\mathrm{obs}}$")
    names = [name.replace(", ", "\n") for name in refined]
    axes.set_xticks(range(len(names)), names, parse_math=False)
    axes.set_ylabel(r"relative distance from $\mathrm{PSF}^{\mathrm{real}}$")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    return figure
