"""Line figures from tidy tables, with one colour for each algorithm throughout."""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from palmrun.core.arrays import Array
from palmrun.report.fonts import escape_mathtext
from palmrun.report.names import display_name
from palmrun.report.styles import assign_colours
from palmrun.report.sweep import Job, MissingResultsError

MAX_TRACE_POINTS = 1000  # of one trace in a figure
MIN_TRACE_POINTS = 20
MAX_TOTAL_POINTS = 200_000
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def stack_traces(
    jobs: Iterable[Job], columns: Sequence[str], **tags: str | Callable[[Job], Any]
) -> pd.DataFrame:
    """Stack the jobs' traces, subsampled if long, with their `job`, their `algo` and more tags.

    A tag is a key or a function. The column `relative_error` is derived from the objective.
    """
    jobs = list(jobs)
    if not jobs:
        raise MissingResultsError("no job has finished")
    max_points = min(MAX_TRACE_POINTS, max(MAX_TOTAL_POINTS // len(jobs), MIN_TRACE_POINTS))
    parts = [_subsample_rows(_read_columns(job, columns), max_points) for job in jobs]
    # Tagging once, after stacking, saves milliseconds for each of thousands of jobs.
    labels = pd.DataFrame(
        {"job": job.name, "algo": job["algo"]}
        | {name: tag(job) if callable(tag) else job[tag] for name, tag in tags.items()}
        for job in jobs
    )
    labels = labels.loc[labels.index.repeat([len(part[0]) for part in parts])]
    stacked = map(np.concatenate, zip(*parts, strict=True))
    return labels.reset_index(drop=True).assign(**dict(zip(columns, stacked, strict=True)))


def _read_columns(job: Job, names: Sequence[str]) -> list[Array]:
    trace = job.columns(*names)
    objective = trace["objective"]
    if "relative_error" in names and objective[-1] > 0:
        trace["relative_error"] = job["relative_error"] * np.sqrt(objective / objective[-1])
    return [trace.get(name, np.full(len(objective), np.nan)) for name in names]


def _subsample_rows(columns: list[Array], max_points: int) -> list[Array]:
    """Keep at most `max_points` rows, spread evenly on a linear and on a logarithmic axis."""
    length = len(columns[0])
    if length <= max_points:
        return columns
    grids = [spacing(1, length, max_points // 2) for spacing in (np.linspace, np.geomspace)]
    kept = np.unique(np.rint(grids).astype(int)) - 1
    return [column[kept] for column in columns]


@dataclass(frozen=True)
class LinePlot:
    """Draws `y` against `x`, with a line for each `job`.

    Each value of the column `line` has a style, and each value of the column `panel` a panel.
    Variants of an algorithm are shades of its colour.
    """

    x: str
    y: str
    xlabel: str
    ylabel: str
    line: str = "algo"
    panel: str | None = None
    log_x: bool = False

    log_y: bool | None = None
    """None chooses a logarithmic axis if no value is negative and they span two decades."""

    marker: str | None = None

    top: float | None = None
    """The upper limit of the y axis, applied only if the data exceeds it."""

    def __call__(self, data: pd.DataFrame) -> Figure:
        panels = list(data.groupby(self.panel, sort=False)) if self.panel else [("", data)]
        n_columns = 2 if len(panels) == 4 else min(len(panels), 3)
        n_rows = math.ceil(len(panels) / n_columns)
        size = (6.8, 3.8) if len(panels) == 1 else (3.7 * n_columns + 1.6, 3.1 * n_rows + 0.1)
        figure = Figure(figsize=size, layout="constrained")
        styles = self._line_styles(data)
        for position, (title, part) in enumerate(panels, 1):
            axes = figure.add_subplot(n_rows, n_columns, position)
            axes.set_title(
                escape_mathtext(textwrap.fill(display_name(title), 38, max_lines=3)), fontsize=10
            )
            self._draw_panel(axes, part, styles)
        handles = [Line2D([], [], **style) for style in styles.values()]
        names = [
            escape_mathtext(textwrap.fill(display_name(name), 30, max_lines=3)) for name in styles
        ]
        figure.legend(
            handles, names, frameon=False, loc="outside right center", handlelength=3, fontsize=9
        )
        return figure

    def _line_styles(self, data: pd.DataFrame) -> dict[Any, dict[str, Any]]:
        styles = {}
        colours = assign_colours(map(str, data["algo"].unique()))
        for algo, rows in data.groupby("algo", sort=False):
            names = rows[self.line].unique()
            base = np.array(to_rgb(colours[str(algo)]))
            tints = np.linspace(0.1, -0.75, len(names)) if len(names) > 2 else [0.0] * 2
            for name, tint, dash in zip(names, tints, itertools.cycle(DASHES), strict=False):
                # A positive tint blends towards white, and a negative one towards black.
                colour = base + tint * (1 - base if tint > 0 else base)
                styles[name] = {
                    "color": tuple(colour),
                    "linestyle": dash,
                    "marker": self.marker,
                    "markersize": 4,
                }
        return styles

    def _draw_panel(
        self, axes: Axes, data: pd.DataFrame, styles: Mapping[Any, Mapping[str, Any]]
    ) -> None:
        if self.log_x and (data[self.x] > 0).any():  # a point at 0 is hidden, and must set no limit
            data = data[data[self.x] > 0]
        keys = [self.line, "job"] if "job" in data else [self.line]
        for (name, *_), rows in data.groupby(keys, sort=False):
            axes.plot(rows[self.x], rows[self.y], linewidth=1.3, **styles[name])
        x, y = (data[name][np.isfinite(data[name].astype(float))] for name in (self.x, self.y))
        log_y = self.log_y
        if log_y is None:
            log_y = (y >= 0).all() and 0 < 100 * y[y > 0].min() < y.max()
        if log_y and (y > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        if self.log_x and (x > 0).any():
            axes.set_xscale("log", nonpositive="mask")
        elif pd.api.types.is_integer_dtype(x):
            axes.locator_params("x", integer=True, min_n_ticks=1)
        if self.top and y.max() > self.top:
            axes.set_ylim(0.8 * y[y > 0].min(), self.top)
        axes.set(xlabel=self.xlabel, ylabel=self.ylabel)
        axes.spines[["top", "right"]].set_visible(False)


def tile_images(
    images: Mapping[str, Array], white: float, n_columns: int = 3, height: float = 4
) -> Figure:
    """Tile greyscale or colour images under their titles. `white` is the largest pixel value."""
    n_columns = min(n_columns, len(images))
    n_rows = math.ceil(len(images) / n_columns)
    figure = Figure(figsize=(3.6 * n_columns, height * n_rows), layout="constrained")
    for position, (title, image) in enumerate(images.items(), 1):
        axes = figure.add_subplot(n_rows, n_columns, position, title=escape_mathtext(title))
        axes.imshow(np.clip(image / white, 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
    return figure
