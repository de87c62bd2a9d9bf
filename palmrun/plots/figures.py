"""Styles, rendering, and the figures that several problems draw.

No figure uses pyplot, so they need no display and keep no state.
"""

import contextlib
import io
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping

import imagecodecs
import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from palmrun.core.arrays import Array
from palmrun.plots.colours import ALGORITHM_COLOURS, FALLBACK_COLOURS
from palmrun.plots.pixels import Pixels

# Okabe and Ito's colours, which colour-blind readers can distinguish.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
LINE_COLOUR = PALETTE[0]
MAX_LABEL_LENGTH = 24
MAX_MARKED_POINTS = 100
MIN_LOG_RATIO = 100  # an objective that falls by more than this factor gets a log axis
MOSAIC_PIXELS = 880  # the width up to which a mosaic of atoms is enlarged
PNG_DPI = 150


def algorithm_colour(algo: str, number: int = 0) -> str:
    """Return an algorithm's colour, or the fallback colour with this number if it has none."""
    return ALGORITHM_COLOURS.get(algo, FALLBACK_COLOURS[number % len(FALLBACK_COLOURS)])


def format_tick_labels(names: Iterable[str], indices: Iterable[int]) -> list[str]:
    """Shorten names for an axis. One that the font cannot draw is replaced by its number."""
    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    charmap = font.get_charmap()
    labels = []
    for name, index in zip(names, indices, strict=True):
        label = name[:MAX_LABEL_LENGTH]
        is_drawable = all(ord(character) in charmap for character in label)
        labels.append(label if is_drawable else f"no. {index + 1}")
    return labels


def choose_marker(point_count: int) -> str | None:
    """Return the marker for a line, or None if it has too many points to mark."""
    return "." if point_count <= MAX_MARKED_POINTS else None


@contextlib.contextmanager
def _ignore_missing_glyphs() -> Iterator[None]:
    with warnings.catch_warnings():  # a user's text may be in a script that the font lacks
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@_ignore_missing_glyphs()
def as_pdf(figure: Figure) -> bytes:
    """Render a figure with TrueType fonts, which publishers require, and with no date."""
    file = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(file, format="pdf", dpi=200, metadata={"CreationDate": None})
    return file.getvalue()


@_ignore_missing_glyphs()
def as_png(figure: Figure) -> bytes:
    """Render a figure, and freeze its layout so that another format does not recompute it."""
    figure.set_dpi(PNG_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    figure.set_layout_engine(None)
    # With one fixed filter, this takes a third of the time of `savefig`'s encoder.
    pixels = np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])  # type: ignore[no-untyped-call]
    return bytes(imagecodecs.png_encode(pixels, level=1, filter=imagecodecs.PNG.FILTER.UP))


def convergence(trace: Mapping[str, Array], problem: str, algo: str) -> Figure:
    """Plot the objective and the step length against the iteration, with any warm-up shaded."""
    # Every run draws this, and a computed layout or typeset maths would each double its cost.
    figure = Figure(figsize=(9, 3.4))
    figure.suptitle(f"{problem}, {algo}", parse_math=False)
    margins = {"left": 0.11, "right": 0.98, "bottom": 0.15, "top": 0.87, "wspace": 0.3}
    left, right = figure.subplots(1, 2, gridspec_kw=margins)
    k = trace["iteration"]
    steps = trace["step_norm"]
    marker = choose_marker(len(k))
    left.plot(k, trace["objective"], color=algorithm_colour(algo), marker=marker)
    if 0 < MIN_LOG_RATIO * trace["objective"].min() < trace["objective"].max():
        left.set_yscale("log")
    left.set_ylabel("objective Ψ(zᵏ)")
    right.plot(k[steps > 0], steps[steps > 0], color=algorithm_colour(algo), marker=marker)
    right.set_ylabel("step ‖zᵏ − zᵏ⁻¹‖")
    if steps.any():
        right.set_yscale("log")
    for axes in (left, right):
        axes.set_xlabel("iteration k")
        if axes.get_yscale() == "log":
            axes.yaxis.set_major_formatter(LogFormatter())
            axes.yaxis.set_minor_formatter(LogFormatter())
        if np.ptp(axes.get_ylim()) > 9 * abs(min(axes.get_ylim())):  # each minor tick is slow
            axes.minorticks_off()
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
        if "warmup" in trace:
            axes.axvspan(0, trace["warmup"].sum(), color="0.92", zorder=0, label="warm-up")
    if marker is None:  # in a long run, most of the decrease is in the first few iterations
        left.set_xscale("symlog", linthresh=1, linscale=0.3)
        left.set_xlim(left=0)
        left.xaxis.set_major_formatter("{x:.0f}")
    if "warmup" in trace:
        left.legend(loc="upper right", frameon=False)
    return figure


def select_shown_bands(count: int) -> list[int]:
    """Return the band that is shown in grey, or those in red, green and blue.

    Two are magenta and green. Of more than three, the first, middle and last are shown.
    """
    if count == 1:
        return [0]
    if count == 2:
        return [0, 1, 0]
    return [0, count // 2, count - 1]


def describe_bands(count: int) -> str:
    """Return a note on which bands are shown, or "" for a grey or RGB image."""
    if count == 2:
        return "band 1 in magenta, band 2 in green"
    if count > 3:
        return f"bands 1, {count // 2 + 1} and {count} of {count} in red, green and blue"
    return ""


def tile_atoms(dictionary: Array, patch: int) -> Array:
    """Tile the atoms, which are the columns of `dictionary`, each scaled so that zero is grey."""
    count = dictionary.shape[1]
    atoms = np.moveaxis(dictionary.T.reshape(count, -1, patch, patch), 1, -1)
    peaks = np.abs(atoms).max(axis=(1, 2, 3), keepdims=True)
    atoms = 0.5 + 0.5 * atoms[..., select_shown_bands(atoms.shape[-1])] / np.where(peaks, peaks, 1)
    column_count = math.ceil(math.sqrt(count))
    row_count = math.ceil(count / column_count)
    pitch = patch + 1
    sheet = np.ones((row_count * pitch + 1, column_count * pitch + 1, atoms.shape[-1]))
    for index, atom in enumerate(atoms):
        top, left = (1 + pitch * position for position in divmod(index, column_count))
        sheet[top : top + patch, left : left + patch] = atom
    return sheet


def atom_mosaic(dictionary: Array, patch: int, title: str) -> Figure:
    """Show a dictionary's atoms as a mosaic."""
    sheet = tile_atoms(dictionary, patch)
    zoom = max(MOSAIC_PIXELS // sheet.shape[1], 1)
    title = f"{title}\n{describe_bands(len(dictionary) // patch**2)}".strip()
    width = max(zoom * sheet.shape[1], MOSAIC_PIXELS) + 20
    height = zoom * len(sheet) + 80
    figure = Figure(figsize=(width / PNG_DPI, height / PNG_DPI), dpi=PNG_DPI)
    size = zoom * sheet.shape[1], zoom * len(sheet)
    figure.add_artist(Pixels(sheet, ((width - size[0]) // 2, 10), size))
    figure.text(0.5, 1 - 35 / height, title, ha="center", va="center", size=12, parse_math=False)
    return figure
