"""The figures of one run. They use no pyplot, so they need no display and keep no state."""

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
from palmrun.plots.colours import ALGORITHM_COLOURS
from palmrun.plots.pixels import Pixels

# Okabe and Ito's colours, which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
LINE = PALETTE[0]
SPARE = ("#CC3311", "#777777", "#117733")  # for algorithms that have no colour of their own
OVERVIEW_PIXELS = 1000
DETAIL_PIXELS = 128
MOSAIC_PIXELS = 880
PNG_DPI = 150


def colour_of(algo: str, number: int = 0) -> str:
    """Return an algorithm's colour, or the spare one of this number."""
    return ALGORITHM_COLOURS.get(algo, SPARE[number % len(SPARE)])


def drawable(names: Iterable[str], places: Iterable[int]) -> list[str]:
    """Shorten names for an axis. One that the font cannot draw is replaced by its number."""
    known = font_manager.get_font(
        font_manager.findfont(font_manager.FontProperties())
    ).get_charmap()
    return [
        name[:24] if all(ord(c) in known for c in name[:24]) else f"no. {place + 1}"
        for name, place in zip(names, places, strict=True)
    ]


@contextlib.contextmanager
def _any_script() -> Iterator[None]:
    with warnings.catch_warnings():  # a user's text may be in a script that the font lacks
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


@_any_script()
def as_pdf(figure: Figure) -> bytes:
    """Render a figure with TrueType fonts, which publishers ask for, and with no date."""
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(file := io.BytesIO(), format="pdf", dpi=200, metadata={"CreationDate": None})
    return file.getvalue()


@_any_script()
def as_png(figure: Figure) -> bytes:
    """Render a figure, and freeze its layout, which another format would spend as long on."""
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
    k, steps = trace["iteration"], trace["step_norm"]
    marker = "." if len(k) <= 100 else None
    left.plot(k, trace["objective"], color=colour_of(algo), marker=marker)
    if 0 < 100 * trace["objective"].min() < trace["objective"].max():
        left.set_yscale("log")
    left.set_ylabel("objective Ψ(zᵏ)")
    right.plot(k[steps > 0], steps[steps > 0], color=colour_of(algo), marker=marker)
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
    if marker is None:  # a long run does most of its falling in the first few iterations
        left.set_xscale("symlog", linthresh=1, linscale=0.3)
        left.set_xlim(left=0)
        left.xaxis.set_major_formatter("{x:.0f}")
    if "warmup" in trace:
        left.legend(loc="upper right", frameon=False)
    return figure


def before_and_after(images: Mapping[str, Array], black: float, white: float) -> Figure:
    """Show images (height, width, 1 or 3) side by side, and below them a large one's centre."""
    height, width, _ = next(iter(images.values())).shape
    stride = math.ceil(max(height, width) / OVERVIEW_PIXELS)
    side = min(DETAIL_PIXELS, height, width)
    top, left = (height - side) // 2, (width - side) // 2
    shape = min(max(height / width, 0.3), 1.5)
    heights = (shape, 1) if max(height, width) > DETAIL_PIXELS else (shape,)
    figure = Figure(figsize=(3.5 * len(images), 3.4 * sum(heights) + 0.4), layout="constrained")
    grid = figure.subplots(len(heights), len(images), squeeze=False, height_ratios=heights)
    for column, (title, image) in zip(grid.T, images.items(), strict=True):
        column[0].set_title(title, parse_math=False)
        views = image[::stride, ::stride], image[top : top + side, left : left + side]
        for axes, view in zip(column, views, strict=False):
            scaled = np.clip((view.astype(float) - black) / ((white - black) or 1), 0, 1)
            axes.imshow(scaled, cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
    return figure


def shown_bands(count: int) -> list[int]:
    """Return the band that is shown in grey, or those in red, green and blue.

    Two are magenta and green. Of more than three, the first, middle and last are shown.
    """
    return {1: [0], 2: [0, 1, 0]}.get(count, [0, count // 2, count - 1])


def band_key(count: int) -> str:
    """Say which bands are shown, unless the picture is grey or RGB."""
    if count == 2:
        return "band 1 in magenta, band 2 in green"
    if count > 3:
        return f"bands 1, {count // 2 + 1} and {count} of {count} in red, green and blue"
    return ""


def mosaic(dictionary: Array, patch: int) -> Array:
    """Tile the atoms, which are the columns of `dictionary`, each scaled so that zero is grey."""
    count = dictionary.shape[1]
    atoms = np.moveaxis(dictionary.T.reshape(count, -1, patch, patch), 1, -1)
    peaks = np.abs(atoms).max(axis=(1, 2, 3), keepdims=True)
    atoms = 0.5 + 0.5 * atoms[..., shown_bands(atoms.shape[-1])] / np.where(peaks, peaks, 1)
    across, pitch = math.ceil(math.sqrt(count)), patch + 1
    sheet = np.ones((math.ceil(count / across) * pitch + 1, across * pitch + 1, atoms.shape[-1]))
    for index, atom in enumerate(atoms):
        top, left = (1 + pitch * place for place in divmod(index, across))
        sheet[top : top + patch, left : left + patch] = atom
    return sheet


def atom_mosaic(dictionary: Array, patch: int, title: str) -> Figure:
    """Show the `mosaic`."""
    sheet = mosaic(dictionary, patch)
    zoom = max(MOSAIC_PIXELS // sheet.shape[1], 1)
    title = f"{title}\n{band_key(len(dictionary) // patch**2)}".strip()
    width, height = max(zoom * sheet.shape[1], MOSAIC_PIXELS) + 20, zoom * len(sheet) + 80
    figure = Figure(figsize=(width / PNG_DPI, height / PNG_DPI), dpi=PNG_DPI)
    size = zoom * sheet.shape[1], zoom * len(sheet)
    figure.add_artist(Pixels(sheet, ((width - size[0]) // 2, 10), size))
    figure.text(0.5, 1 - 35 / height, title, ha="center", va="center", size=12, parse_math=False)
    return figure
