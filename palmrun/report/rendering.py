"""Renders a report's figures at the chosen width and style."""

import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from palmrun.plots import figures
from palmrun.report import formats
from palmrun.report.content import Plot
from palmrun.report.fonts import fix_missing_glyphs
from palmrun.report.options import ReportOptions, style_parameters

PAPER_STYLE = {
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
}
# A tight bounding box would change the width, and TeX would interpret users' text as commands.
FORCED_STYLE = {"savefig.bbox": "standard", "text.usetex": False}


class Renderer:
    """Renders plots to files, and records any text that no installed font can draw."""

    def __init__(self, options: ReportOptions) -> None:
        self.width = options.width
        self.style = style_parameters(options.style)
        self.replacements: dict[str, str] = {}

    def render(self, plot: Plot) -> dict[str, bytes]:
        """Return the figure as `png` and `pdf`, and its points as `csv`."""
        base_style = PAPER_STYLE if plot.section == "comparison" else {}
        parameters: Any = base_style | self.style | FORCED_STYLE
        with matplotlib.rc_context(parameters), warnings.catch_warnings(action="ignore"):
            figure = plot.draw(plot.data)
            fix_missing_glyphs(figure, self.replacements)
            if self.width:
                _resize_figure(figure, self.width)
            images = {"png": figures.as_png(figure), "pdf": figures.as_pdf(figure)}
        return images | {"csv": formats.as_csv(plot.data)}

    def describe_replacements(self) -> list[str]:
        """Return a note that explains the numbers drawn in place of text, if there are any."""
        if not self.replacements:
            return []
        legend = "; ".join(f"{number} is {text}" for text, number in self.replacements.items())
        return [f"No installed font can draw some names, so the figures number them: {legend}."]


def _resize_figure(figure: Figure, width: float) -> None:
    """Scale a figure that was laid out for another width. If it shrinks, so does its text."""
    factor = width / figure.get_figwidth()
    figure.set_size_inches(width, factor * figure.get_figheight())
    if factor < 1:
        for text in set(figure.findobj(Text)):
            text.set_fontsize(factor * float(text.get_fontsize()))
