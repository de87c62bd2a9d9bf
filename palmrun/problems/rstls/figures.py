"""The figures of RSTLS."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.plots.figures import LINE, before_and_after


def kernels(psf: Array, observed: Array | None) -> Figure:
    """Show the kernel and, if it was refined, its change from the observed one of sum one."""
    figure = Figure(figsize=(4.5 if observed is None else 9, 3.6), layout="constrained")
    panels = figure.subplots(1, 1 if observed is None else 2, squeeze=False)[0]
    # On a linear scale, the spot where a camera rested hides the rest of its path.
    figure.colorbar(panels[0].imshow(psf, cmap="viridis", norm=PowerNorm(0.5)))
    panels[0].set_title("kernel")
    if observed is not None:
        reach = np.abs(psf - observed).max() or 1
        figure.colorbar(panels[1].imshow(psf - observed, cmap="RdBu_r", vmin=-reach, vmax=reach))
        panels[1].set_title("change from the observed kernel")
    for axes in panels:
        axes.set(xlabel="column", ylabel="row")
        axes.locator_params(integer=True, min_n_ticks=1)
    return figure


def vectors(named: Mapping[str, Array]) -> Figure:
    """Plot each vector against its index."""
    figure = Figure(figsize=(4.5 * len(named), 3.4), layout="constrained")
    panels = figure.subplots(1, len(named), squeeze=False)[0]
    for axes, (name, values) in zip(panels, named.items(), strict=True):
        axes.plot(values, color=LINE, marker="." if len(values) <= 100 else None, linewidth=1)
        axes.set(xlabel="index", ylabel=name)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def comparison(views: Mapping[str, Array], fills_range: bool) -> Figure:
    """Show pictures side by side. Those that do not fill the 0..1 scale are stretched."""
    black, white = (0, 1) if fills_range else np.percentile(next(iter(views.values())), [0.1, 99.9])
    return before_and_after({k: np.atleast_3d(v) for k, v in views.items()}, black, white)
