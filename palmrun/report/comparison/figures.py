"""The comparison's figures, and the points that they show."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from palmrun.core.arrays import Array
from palmrun.report.comparison import statistics
from palmrun.report.comparison.race import Race
from palmrun.report.fonts import escape_mathtext
from palmrun.report.names import display_name

GRID_POINTS = 200  # the number of costs at which a curve is evaluated
MIN_GAP = 1e-8  # smaller gaps are drawn at this value, since the axis is logarithmic
DEFAULT_WIDTH = 6.5  # inches: the text of a one-column paper
NARROW_WIDTH = 4.5  # inches; a narrower figure has two columns of panels
MAX_BANDS = 6  # with more methods than this, the bands would hide the lines
MARKERS_PER_LINE = 5


def cost_label(cost: str) -> str:
    return "solver time (s)" if cost == "seconds" else escape_mathtext(cost)


def _budget_grid(costs: Array) -> Array:
    """Return a logarithmic grid over the positive, finite costs."""
    costs = costs[np.isfinite(costs) & (costs > 0)]
    low, high = (costs.min(), costs.max()) if len(costs) else (1, 1)
    return np.geomspace(low / 1.2, high * 1.2, GRID_POINTS)


def gap_points(race: Race, order: Sequence[str]) -> pd.DataFrame:
    """Return the quartiles over the instances of the best gap within each budget."""
    cost_ranges = []
    for by_method in race.curves:
        for curve in by_method.values():
            costs = curve.cost[1:]
            positive = costs[costs > 0]
            if len(positive):
                cost_ranges.append((positive.min(), positive.max()))
    budgets = _budget_grid(np.array(cost_ranges, float))
    parts = []
    for name in order:
        curves = (by_method[name] for by_method in race.curves if name in by_method)
        gaps = np.array([statistics.best_gap_within(*curve, budgets) for curve in curves])
        low, median, high = statistics.quartiles(gaps, axis=0)
        columns = {"median": median, "low": low, "high": high}
        parts.append(pd.DataFrame({"algo": name, race.cost: budgets, **columns}))
    return pd.concat(parts, ignore_index=True)


def performance_points(race: Race, order: Sequence[str]) -> pd.DataFrame:
    """Return the steps of each method's performance profile at each tolerance."""
    return _profile_points(race, race.ratios, order, "factor", 1, statistics.MAX_FACTOR)


def data_points(race: Race, order: Sequence[str]) -> pd.DataFrame:
    """Return the steps of each method's data profile at each tolerance."""
    budgets = _budget_grid(race.costs)
    return _profile_points(race, race.costs, order, race.cost, budgets[0], budgets[-1])


def _profile_points(
    race: Race, values: Array, order: Sequence[str], name: str, low: float, high: float
) -> pd.DataFrame:
    parts = []
    for method in order:
        for position, tau in enumerate(statistics.TOLERANCES):
            column = values[:, race.pairing.methods.index(method), position]
            limits = np.unique([low, *column[(column > low) & (column < high)], high])
            shares = statistics.profile(column, limits)
            parts.append(pd.DataFrame({"algo": method, "tau": tau, name: limits, "share": shares}))
    return pd.concat(parts, ignore_index=True)


@dataclass(frozen=True)
class Canvas:
    """Draws figures of one width, in which each method keeps its style."""

    styles: Mapping[str, Mapping[str, Any]]
    width: float = DEFAULT_WIDTH

    def draw_gaps(self, points: pd.DataFrame) -> Figure:
        """Draw each method's median gap against the cost, with its quartiles."""
        cost = points.columns[1]
        figure = self._figure_with_legend(min(0.62 * self.width + 0.3, 4.0), points)
        axes = figure.add_subplot(xscale="log", yscale="log")
        methods = list(points.groupby("algo", sort=False))
        for position, (name, rows) in enumerate(methods):
            low, median, high = (
                rows[column].clip(lower=MIN_GAP) for column in ("low", "median", "high")
            )
            style = self.styles[str(name)]
            if len(methods) <= MAX_BANDS:
                axes.fill_between(rows[cost], low, high, color=style["color"], alpha=0.15, lw=0)
            marked = _marker_indices(position, len(methods), len(rows))
            axes.plot(rows[cost], median, markevery=marked, **style)
            if len(methods) > MAX_BANDS:
                x = rows[cost].iloc[marked]
                bounds = low.iloc[marked], high.iloc[marked]
                axes.vlines(x, *bounds, color=style["color"], linewidth=0.6, alpha=0.5)
        bottom = max(points["low"].min(), MIN_GAP)
        axes.set(xlabel=cost_label(cost), ylabel="relative gap", ylim=(bottom / 2, 2))
        axes.margins(x=0)
        _tidy_axes(axes)
        return figure

    def draw_profiles(self, points: pd.DataFrame, xlabel: str) -> Figure:
        """Draw performance or data profiles, with a panel for each tolerance."""
        x = points.columns[2]
        panels = list(points.groupby("tau", sort=False))
        n_columns = 2 if self.width < NARROW_WIDTH else 3
        n_rows = math.ceil(len(panels) / n_columns)
        figure = self._figure_with_legend(
            n_rows * min(0.75 * self.width / n_columns + 0.1, 2.2) + 0.3, points
        )
        grid = figure.subplots(n_rows, n_columns, sharex=True, sharey=True)
        limits = np.geomspace(points[x].min(), points[x].max(), GRID_POINTS)
        for axes, (tau, panel) in zip(grid.flat, panels, strict=True):
            methods = list(panel.groupby("algo", sort=False))
            for position, (name, rows) in enumerate(methods):
                style = dict(self.styles[str(name)])
                axes.step(rows[x], rows["share"], where="post", **style | {"marker": ""})
                marks = limits[_marker_indices(position, len(methods), GRID_POINTS, 3)]
                heights = rows["share"].to_numpy()[np.searchsorted(rows[x], marks, "right") - 1]
                axes.plot(marks, heights, **style | {"linestyle": ""})
            axes.set(xscale="log", xlim=limits[[0, -1]], ylim=(-0.05, 1.05), yticks=[0, 0.5, 1])
            axes.set_title(rf"$\tau = 10^{{{round(math.log10(tau))}}}$", fontsize="medium")
            if x == "factor":
                axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
            _tidy_axes(axes)
        for axes in grid[-1]:
            axes.set_xlabel(xlabel)
        for axes in grid[:, 0]:
            axes.set_ylabel("share solved")
        return figure

    def draw_pooled_profiles(self, points: pd.DataFrame) -> Figure:
        """Draw performance profiles over all the tolerances, with a panel for each cost."""
        panels = list(points.groupby("cost", sort=False))
        figure = self._figure_with_legend(min(0.45 * self.width + 0.3, 4.0), points)
        grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
        for axes, (cost, panel) in zip(grid, panels, strict=True):
            methods = list(panel.groupby("algo", sort=False))
            for position, (name, rows) in enumerate(methods):
                marked = _marker_indices(position, len(methods), len(rows), 3)
                axes.plot(rows["factor"], rows["share"], markevery=marked, **self.styles[str(name)])
            name = "time" if cost == "seconds" else escape_mathtext(str(cost))
            axes.set(xscale="log", xlabel=f"{name}, as a factor of the best", ylim=(0, 1))
            axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
            axes.margins(x=0)
            _tidy_axes(axes)
        grid[0].set_ylabel("share of targets reached")
        return figure

    def draw_quality(self, points: pd.DataFrame, xlabel: str, is_logarithmic: bool) -> Figure:
        """Draw a row for each method, with a mark for each instance and a bar at the median."""
        methods = list(points.groupby("algo", sort=False))
        figure = Figure((self.width, 0.26 * len(methods) + 0.7), layout="constrained")
        axes = figure.add_subplot(xlabel=xlabel, ylim=(len(methods) - 0.4, -0.6), yticks=[])
        # A run that blew up without diverging must not set the scale.
        finite = points["gap"][np.isfinite(points["gap"])]
        limits: tuple[float, float | None]
        if is_logarithmic:
            limits = (MIN_GAP, 10)
        else:
            upper = 100 * finite.quantile(0.9)
            limits = (0, upper or None)
        for row, (name, rows) in enumerate(methods):
            style: dict[str, Any] = {**self.styles[str(name)], "linestyle": "", "alpha": 0.6}
            gaps = rows["gap"][np.isfinite(rows["gap"])].clip(*limits)
            axes.plot(gaps, row + np.linspace(-0.22, 0.22, len(gaps)), **style)
            median = rows["gap"].median()
            if math.isfinite(median):
                axes.vlines(np.clip(median, *limits), row - 0.38, row + 0.38, color="0.2", lw=1.2)
            placement = {"transform": axes.get_yaxis_transform(), "va": "center"}
            axes.text(-0.02, row, self._wrap_label(str(name), 0.35), placement, ha="right")
            if failed := len(rows) - len(gaps):
                axes.text(1.01, row, f"{failed} failed", placement, fontsize="small")
        if is_logarithmic:
            axes.set_xscale("log")
        _tidy_axes(axes)
        return figure

    def draw_sensitivity(self, points: pd.DataFrame) -> Figure:
        """Draw each trial's score against each of its method's parameters."""
        panels = list(points.groupby(["algo", "key"], sort=False))
        n_columns = min(2 if self.width < NARROW_WIDTH else 4, len(panels))
        n_rows = math.ceil(len(panels) / n_columns)
        n_columns = math.ceil(len(panels) / n_rows)
        figure = Figure((self.width, 1.55 * n_rows + 0.1), layout="constrained")
        for position, ((name, key), rows) in enumerate(panels, 1):
            axes = figure.add_subplot(
                n_rows, n_columns, position, ylim=(-0.08, 1.08), xlabel=escape_mathtext(key)
            )
            axes.set_title(self._wrap_label(str(name), 0.9 / n_columns), fontsize="medium")
            is_first_column = (position - 1) % n_columns == 0
            axes.set_ylabel("score" if is_first_column else "")
            x = pd.to_numeric(rows["value"], errors="coerce")
            if x.isna().any():  # choices, or a number that may also be null
                names = sorted({*rows["value"]})
                x = rows["value"].map(names.index)
                rotation = 35 if sum(map(len, names)) > 14 else 0
                axes.set_xticks(range(len(names)), map(escape_mathtext, names), rotation=rotation)
                axes.set_xlim(-0.5, len(names) - 0.5)
            elif 0 < 20 * x.min() < x.max():
                axes.set_xscale("log")
            colour = self.styles.get(str(name), {}).get("color", "C0")
            axes.plot(x, rows["score"], "o", color=colour, markersize=3.5, alpha=0.8)
            chosen = rows["chosen"]
            axes.plot(x[chosen], rows["score"][chosen], "o", mfc="none", mec="0.1", markersize=8)
            _tidy_axes(axes)
        return figure

    def _wrap_label(self, name: str, fraction: float) -> str:
        """Wrap a method's name to a fraction of the figure's width."""
        return escape_mathtext(
            textwrap.fill(display_name(name), max(int(15 * fraction * self.width), 10), max_lines=3)
        )

    def _figure_with_legend(self, height: float, points: pd.DataFrame) -> Figure:
        """Return an empty figure with the methods' legend below it."""
        names = list(points["algo"].unique())
        labels = [self._wrap_label(name, 0.75) for name in names]
        longest = max(len(line) for label in labels for line in label.splitlines() or [""])
        n_columns = min(max(int(self.width / (0.068 * longest + 0.72)), 1), len(names))
        rows = math.ceil(len(names) / n_columns)
        lines = rows + sum(label.count("\n") for label in labels)
        figure = Figure((self.width, height + 0.17 * lines), layout="constrained")
        figure.legend(
            [Line2D([], [], **self.styles[name]) for name in names],
            labels,
            loc="outside lower center",
            ncols=math.ceil(len(names) / rows),
            frameon=False,
            handlelength=3.6,
            columnspacing=1.2,
        )
        return figure


def _marker_indices(
    position: int, methods: int, points: int, marks: int = MARKERS_PER_LINE
) -> list[int]:
    """Return where a method's markers go, staggered so that coinciding lines stay visible."""
    return [int((k + (position + 0.5) / methods) * points / marks) for k in range(marks)]


def _tidy_axes(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high > 10 * low:  # each minor tick is slow to draw
            axis.set_minor_locator(NullLocator())
