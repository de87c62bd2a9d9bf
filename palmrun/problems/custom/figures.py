"""The figures of a problem that is defined in a user's module."""

from collections.abc import Callable, Mapping
from typing import Any

from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.plots import models
from palmrun.tasks.results import Figures

MAX_BLOCKS_SHOWN = 4


def custom_figures(blocks: Mapping[str, Array], hook: Callable[..., Any] | None) -> Figures:
    """Return the user's figure if there is a `figure` hook, and a figure of the first blocks."""
    figures: Figures = {}
    if hook is not None:
        figures["figure"] = lambda: _call_figure_hook(hook, blocks)
    shown = dict(list(blocks.items())[:MAX_BLOCKS_SHOWN])
    figures["blocks"] = lambda: models.plot_matrices(shown, one_scale=False)
    return figures


def _call_figure_hook(hook: Callable[..., Any], blocks: Mapping[str, Array]) -> Figure:
    import matplotlib.pyplot as plt

    figure = hook(*blocks.values())
    if not isinstance(figure, Figure):
        raise InputError("the problem's figure function must return a Matplotlib Figure")
    plt.close(figure)  # pyplot would keep one for each job of a sweep
    return figure
