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
from palmrun.report.names import title_of
from palmrun.report.styles import distinct_colours
from palmrun.report.sweep import Job, MissingError
from palmrun.report.text import plain

MOST_POINTS = 1000  # of one trace in a figure
FEWEST_POINTS = 20
TOTAL_POINTS = 200_000
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def traces(
    jobs: Iterable[Job], columns: Sequence[str], **tags: str | Callable[[Job], Any]
) -> pd.DataFrame:
    """Stack the jobs' traces, thinned if long, with their `job`, their `algo` and more tags.

    A tag is a key or a function. The column `relative_error` is derived from the objective.
    """
    jobs = list(jobs)
    if not jobs:
        raise MissingError("no job has finished")
    most = min(MOST_POINTS, max(TOTAL_POINTS // len(jobs), FEWEST_POINTS))
    parts = [_thinned(_columns_of(job, columns), most) for job in jobs]
    # Tagging once, after stacking, saves milliseconds for each of thousands of jobs.
    labels = pd.DataFrame(
        {"job": job.name, "algo": job["algo"]}
        | {name: tag(job) if callable(tag) else job[tag] for name, tag in tags.items()}
        for job in jobs
    )
    labels = labels.loc[labels.index.repeat([len(part[0]) for part in parts])]
    stacked = map(np.concatenate, zip(*parts, strict=True))
    return labels.reset_index(drop=True).assign(**dict(zip(columns, stacked, strict=True)))


def _columns_of(job: Job, names: Sequence[str]) -> list[Array]:
    trace = job.columns(*names)
    objective = trace["objective"]
    if "relative_error" in names and objective[-1] > 0:
        trace["relative_error"] = job["relative_error"] * np.sqrt(objective / objective[-1])
    return [trace.get(name, np.full(len(objective), np.nan)) for name in names]


def _thinned(columns: list[Array], most: int) -> list[Array]:
    """Keep `most` rows at most, spread evenly on a linear and on a logarithmic axis."""
    if (length := len(columns[0])) <= most:
        return columns
    spreads = [spread(1, length, most // 2) for spread in (np.linspace, np.geomspace)]
    kept = np.unique(np.rint(spreads).astype(int)) - 1
    return [column[kept] for column in columns]


@dataclass(frozen=True)
class Lines:
    """Draws `y` against `x`, with a line for each `job`, a style for each value of the column
    `line` and a panel for each value of `panel`.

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
    """None: if the values are positive and span two decades."""

    marker: str | None = None
    top: float | None = None

    def __call__(self, data: pd.DataFrame) -> Figure:
        panels = list(data.groupby(self.panel, sort=False)) if self.panel else [("", data)]
        across = 2 if len(panels) == 4 else min(len(panels), 3)
        down = math.ceil(len(panels) / across)
        size = (6.8, 3.8) if len(panels) == 1 else (3.7 * across + 1.6, 3.1 * down + 0.1)
        figure = Figure(figsize=size, layout="constrained")
        styles = self._styles(data)
        for place, (title, part) in enumerate(panels, 1):
            axes = figure.add_subplot(down, across, place)
            axes.set_title(plain(textwrap.fill(title_of(title), 38, max_lines=3)), fontsize=10)
            self._panel(axes, part, styles)
        handles = [Line2D([], [], **style) for style in styles.values()]
        names = [plain(textwrap.fill(title_of(name), 30, max_lines=3)) for name in styles]
        figure.legend(
            handles, names, frameon=False, loc="outside right center", handlelength=3, fontsize=9
        )
        return figure

    def _styles(self, data: pd.DataFrame) -> dict[Any, dict[str, Any]]:
        styles = {}
        colours = distinct_colours(map(str, data["algo"].unique()))
        for algo, own in data.groupby("algo", sort=False):
            names = own[self.line].unique()
            base = np.array(to_rgb(colours[str(algo)]))
            lights = np.linspace(0.1, -0.75, len(names)) if len(names) > 2 else [0.0] * 2
            for name, light, dash in zip(names, lights, itertools.cycle(DASHES), strict=False):
                colour = base + light * (1 - base if light > 0 else base)
                styles[name] = {
                    "color": tuple(colour),
                    "linestyle": dash,
                    "marker": self.marker,
                    "markersize": 4,
                }
        return styles

    def _panel(
        self, axes: Axes, data: pd.DataFrame, styles: Mapping[Any, Mapping[str, Any]]
    ) -> None:
        if self.log_x and (data[self.x] > 0).any():  # a point at 0 is hidden, and must set no limit
            data = data[data[self.x] > 0]
        for (name, *_), rows in data.groupby([self.line, *["job"] * ("job" in data)], sort=False):
            axes.plot(rows[self.x], rows[self.y], linewidth=1.3, **styles[name])
        x, y = (data[name][np.isfinite(data[name].astype(float))] for name in (self.x, self.y))
        is_wide = (y >= 0).all() and 0 < 100 * y[y > 0].min() < y.max()
        if (is_wide if self.log_y is None else self.log_y) and (y > 0).any():
            axes.set_yscale("log", nonpositive="mask")
        if self.log_x and (x > 0).any():
            axes.set_xscale("log", nonpositive="mask")
        elif pd.api.types.is_integer_dtype(x):
            axes.locator_params("x", integer=True, min_n_ticks=1)
        if self.top and y.max() > self.top:
            axes.set_ylim(0.8 * y[y > 0].min(), self.top)
        axes.set(xlabel=self.xlabel, ylabel=self.ylabel)
        axes.spines[["top", "right"]].set_visible(False)


def pictures(
    named: Mapping[str, Array], white: float, across: int = 3, height: float = 4
) -> Figure:
    """Tile grey or colour pictures under their titles."""
    across = min(across, len(named))
    down = math.ceil(len(named) / across)
    figure = Figure(figsize=(3.6 * across, height * down), layout="constrained")
    for place, (title, image) in enumerate(named.items(), 1):
        axes = figure.add_subplot(down, across, place, title=plain(title))
        axes.imshow(np.clip(image / white, 0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
    return figure
