"""All the pages of a TIFF as one array with named axes, and the way back to such a file."""

import dataclasses
import math

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffPage, TiffPageSeries

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images import tiff_descriptions
from palmrun.data.images.axes import Axes
from palmrun.data.images.pictures import ORIENTATION_TAG, Picture, page_index
from palmrun.data.images.tiff_reader import Tiff, needs_converting
from palmrun.data.images.tiff_writer import GEO_TAGS, IMAGEJ_TAGS, Form, form_of, write_tiff

ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class TiffStack:
    """The pages that `key` picks, or else all of them. It keeps no hold on the file's content."""

    def __init__(self, content: bytes, key: str | int | None) -> None:
        tiff = Tiff(content)
        chosen = _chosen(tiff, key)
        page = chosen[0][0]
        converted = needs_converting(page) and not _has_ramp(page)
        self.pages, pictures = _decoded(tiff, chosen, converted)
        self.first = pictures[0]
        self.missing = tuple(np.unique([x for each in pictures for x in each.missing]).tolist())
        is_whole = len(chosen) == (tiff.unlisted() or len(tiff.pictures))
        self.forms = _forms(tiff, chosen, pictures, converted, is_whole)
        self.byteorder, self.is_imagej = tiff.file.byteorder, tiff.file.is_imagej
        self.is_planar = self.forms[0].options["planarconfig"] == "separate"
        self.is_rgb = self.forms[0].options["photometric"] == PHOTOMETRIC.RGB
        self.notes = _notes(tiff, page, converted, len(chosen) if is_whole else None)

        inner = "YX" if self.pages.ndim == 3 else "SYX" if self.is_planar else "YXS"
        self.page_letters = inner
        self.order = list(range(len(chosen)))
        self.axes, self.is_named = Axes(inner, self._laid_out().shape[1:]), False
        if is_whole:
            self._follow(tiff, tiff.file.series[0])
        if len(self.axes.shape) == len(inner) and len(chosen) > 1:
            self.axes = Axes("I" + inner, self._laid_out().shape)

    def _follow(self, tiff: Tiff, series: TiffPageSeries) -> None:
        """Take the file's own axes and order of pages, if they account for every page."""
        page, inner = tiff.pictures[0], self.axes
        named = zip(series.axes, series.shape, strict=True)
        kept = [(letter, size) for letter, size in named if size > 1 or letter in "YX"]
        letters, shape = "".join(each[0] for each in kept), tuple(each[1] for each in kept)
        outer = shape[: -page.ndim]
        if shape[-page.ndim :] != page.shape or math.prod(outer) != len(self.pages):
            return
        if series.kind == "ome":  # only OME can list its planes in any order
            places = {each.offset: k for k, each in enumerate(tiff.pictures)}
            order = [places.get(each.offset, -1) if each else -1 for each in series.pages]
            if sorted(order) != self.order:
                return
            self.order = order
        if inner.shape != page.shape or not letters.count("Y") == letters.count("X") == 1:
            letters = (
                "".join("I" if k in "YX" else k for k in letters[: len(outer)]) + inner.letters
            )
        self.axes = Axes(letters, outer + inner.shape)
        is_plain = series.kind in ("uniform", "generic", "shaped")
        has_names = not is_plain or "axes" in (tiff.file.shaped_metadata or [{}])[0]
        self.is_named = has_names and not {*"IQ"} & {*letters}

    def _laid_out(self) -> Array:
        return np.moveaxis(self.pages, 3, 1) if self.is_planar else self.pages

    def array(self) -> Array:
        """Return the pages in the shape of `axes`."""
        pages = self._laid_out()
        is_in_order = self.order == sorted(self.order)
        return (pages if is_in_order else pages[self.order]).reshape(self.axes.shape)

    def keeps_pages(self, axes: Axes) -> bool:
        """Whether these axes take each page's rows, columns and samples for what they are."""
        return axes.letters.replace("S", "C").endswith(self.page_letters.replace("S", "C"))

    def alpha(self, axes: Axes, bands: int) -> tuple[int, ...]:
        """Return the bands that are marked as alpha, when the array is read with these axes."""
        extra = self.forms[0].options["extrasamples"] or []
        if not extra or not self.keeps_pages(axes):
            return ()
        samples = self.pages.shape[3]
        marked = [k for k, kind in enumerate(extra, samples - len(extra)) if kind in ALPHAS]
        return tuple(band for band in range(bands) if band % samples in marked)

    def write(self, array: Array) -> bytes:
        """Return a file like the one that was read, which holds `array` instead."""
        pages = array.reshape(self._laid_out().shape)
        if self.order != sorted(self.order):
            pages = pages[np.argsort(self.order)]
        pages = np.moveaxis(pages, 1, 3) if self.is_planar else pages
        mask = self.first.mask
        return write_tiff(pages, self.forms, mask, self.byteorder, in_one_run=self.is_imagej)

    def shown(self, pixels: Array) -> Array:
        """Return one page for a format with no colour map. A map of greys is applied."""
        colours = self.forms[0].options.get("colormap")
        if colours is None or pixels.dtype != np.uint8 or (colours != colours[0]).any():
            return pixels
        return _eight_bit(colours)[0].astype(np.uint8)[pixels]


def _chosen(tiff: Tiff, key: str | int | None) -> list[tuple[TiffPage, int]]:
    """Return the pages to read, each with its frame in a stack that lists no pages."""
    if count := tiff.unlisted():
        every = [(tiff.pages[0], frame) for frame in range(count)]
    else:
        every = [(page, 0) for page in (tiff.pictures if key is None else tiff.pages)]
    chosen = every if key is None else [every[page_index(key, len(every))]]
    kinds = {
        (p.shape, p.dtype, p.photometric, p.extrasamples, p.tags.valueof(ORIENTATION_TAG, 1))
        for p, _ in chosen
    }
    if len(kinds) > 1:
        raise _unlike(tiff, "shape or type")
    if chosen[0][0].imagedepth > 1:
        raise ValueError("it holds a volume in one page. Save it with a page for each slice.")
    return chosen


def _unlike(tiff: Tiff, what: str) -> ValueError:
    return ValueError(
        f"its pages differ in {what}. Pick one with dataset.key=0 to {len(tiff.pages) - 1}."
    )


def _decoded(
    tiff: Tiff, chosen: list[tuple[TiffPage, int]], converted: bool
) -> tuple[Array, list[Picture]]:
    """Return the pages in one array, and each as a picture whose pixels are a view of it."""
    pages, pictures = np.empty(0), list[Picture]()
    for index, (page, frame) in enumerate(chosen):
        picture = tiff.picture(page, converted=converted, frame=frame)
        pixels, mask = picture.pixels, picture.mask
        if not pictures:
            limits.require_memory(2 * len(chosen) * pixels.nbytes, f"Reading {len(chosen)} pages")
            pages = np.empty((len(chosen), *pixels.shape), pixels.dtype.newbyteorder("="))
        elif pixels.shape != pages.shape[1:]:
            raise _unlike(tiff, "shape or type")
        elif not np.array_equal(mask, pictures[0].mask):  # type: ignore[arg-type]
            raise _unlike(tiff, "their masks")
        else:
            mask = pictures[0].mask
        pages[index] = pixels
        pictures.append(dataclasses.replace(picture, pixels=pages[index], mask=mask))
    return pages, pictures


def _forms(
    tiff: Tiff,
    chosen: list[tuple[TiffPage, int]],
    pictures: list[Picture],
    converted: bool,
    is_whole: bool,
) -> list[Form]:
    file, first = tiff.file, chosen[0][0]
    # These describe the rows and columns as they are stored, so only a plain picture stays turned.
    is_mapped = any(code in first.tags for code in GEO_TAGS)
    turn_back = is_mapped or file.is_ome or file.is_imagej or len(chosen) > 1
    is_turned = not turn_back and first.tags.valueof(ORIENTATION_TAG, 1) != 1
    is_copy = is_whole and not is_turned and not (converted and not file.is_imagej)
    if file.is_ome:
        is_copy &= file.series[0].kind == "ome" and chosen[-1][0].index == len(chosen) - 1
    samples = np.atleast_3d(pictures[0].pixels).shape[2]
    forms = []
    for index, ((page, _), picture) in enumerate(zip(chosen, pictures, strict=True)):
        if is_copy and (index == 0 or page is not first):
            description = tiff_descriptions.of_whole(page)
        elif index == 0:
            description = tiff_descriptions.of_part(file, page, len(chosen), samples)
        else:
            description = ""
        form = form_of(page, picture, description, converted=converted, turn_back=turn_back)
        if not is_copy:  # ImageJ's labels, ranges and LUTs are listed by page and by channel
            tags = form.options["extratags"]
            tags[:] = [tag for tag in tags if tag[0] not in IMAGEJ_TAGS]
        forms.append(form)
    return forms


def _notes(tiff: Tiff, page: TiffPage, converted: bool, count: int | None) -> list[str]:
    """Say what was assumed. `count` is the number of pages, if all of them were read."""
    notes = []
    if converted and page.photometric != PHOTOMETRIC.YCBCR:
        kind = PHOTOMETRIC(page.photometric).name.lower().replace("separated", "CMYK")
        notes.append(f"its {page.bitspersample}-bit {kind} samples were converted to 8-bit levels")
    if page.photometric == PHOTOMETRIC.PALETTE and not converted:
        notes.append("its colour map is a ramp, so the stored values were read as one channel")
    claimed = (tiff.file.imagej_metadata or {}).get("images", 1)
    if count and isinstance(claimed, int) and claimed > count * page.samplesperpixel:
        notes.append(f"it lists {claimed} images but holds {count}, and may be cut short")
    if count and tiff.file.is_ome and tiff.file.series[0].kind != "ome":
        notes.append("only this file's own planes of its OME set were read")
    return notes


def _has_ramp(page: TiffPage) -> bool:
    """Whether a palette is a LUT on intensities, which changes gradually all along its length."""
    colours = page.colormap
    if page.photometric != PHOTOMETRIC.PALETTE or page.samplesperpixel > 1 or colours is None:
        return False
    if page.bitspersample not in (8, 16) or colours.shape != (3, 2**page.bitspersample):
        return False
    # The two ends are left out, since a LUT may mark under- and overexposure there.
    levels = _eight_bit(colours)[:, :: colours.shape[1] // 256][:, 1:-1]
    steps, bends = (np.abs(np.diff(levels, n)).max(axis=0) for n in (1, 2))
    return bool(steps.max() <= 24 and np.mean(steps > 0) > 0.25 and np.mean(bends <= 2) > 0.85)


def _eight_bit(colours: Array) -> Array:
    """Some writers fill a colour map with 8-bit values, though it should have 16."""
    return colours.astype(int) >> (8 if colours.max() > 255 else 0)
