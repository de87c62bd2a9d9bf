"""Renders a report's figures at the chosen width and style."""

import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.text import Text

from palmrun.plots import figures
from palmrun.report import formats
from palmrun.report.content import Plot
from palmrun.report.options import ReportOptions, style_parameters
from palmrun.report.text import make_legible

FOR_A_PAPER = {
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
}
# A tight box would change the width, and TeX would take users' text for commands.
FIXED = {"savefig.bbox": "standard", "text.usetex": False}


class Renderer:
    """Turns each plot into its files, and remembers the texts that no font could draw."""

    def __init__(self, options: ReportOptions) -> None:
        self.width = options.width
        self.style = style_parameters(options.style)
        self.replaced: dict[str, str] = {}

    def files(self, plot: Plot) -> dict[str, bytes]:
        """Return the figure as `png` and `pdf`, and its points as `csv`."""
        parameters: Any = (FOR_A_PAPER if plot.section == "comparison" else {}) | self.style | FIXED
        with matplotlib.rc_context(parameters), warnings.catch_warnings(action="ignore"):
            figure = plot.draw(plot.data)
            make_legible(figure, self.replaced)
            if self.width:
                _resize(figure, self.width)
            made = {"png": figures.as_png(figure), "pdf": figures.as_pdf(figure)}
        return made | {"csv": formats.as_csv(plot.data)}

    def notes(self) -> list[str]:
        if not self.replaced:
            return []
        key = "; ".join(f"{number} is {text}" for text, number in self.replaced.items())
        return [f"No installed font can draw some names, so the figures number them: {key}."]


def _resize(figure: Figure, width: float) -> None:
    """Scale a figure that was laid out for another width. If it shrinks, so does its text."""
    factor = width / figure.get_figwidth()
    figure.set_size_inches(width, factor * figure.get_figheight())
    if factor < 1:
        for text in set(figure.findobj(Text)):
            text.set_fontsize(factor * float(text.get_fontsize()))
