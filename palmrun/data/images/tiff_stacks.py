"""Reading all pages of a TIFF as one array with named axes, and writing such a file back."""

import dataclasses
import math
from pathlib import Path

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffPage, TiffPageSeries

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images import tiff_descriptions
from palmrun.data.images.axes import Axes
from palmrun.data.images.decoded_image import ORIENTATION_TAG, DecodedImage, select_page_index
from palmrun.data.images.pixel_size import read_pixel_size
from palmrun.data.images.tiff_reader import Tiff, needs_conversion
from palmrun.data.images.tiff_writer import (
    GEO_TAGS,
    IMAGEJ_TAGS,
    PageFormat,
    get_page_format,
    write_tiff,
)

ALPHA_SAMPLES = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


class TiffStack:
    """The page that `key` selects, or else all pages. It keeps no reference to the file's bytes."""

    def __init__(self, content: bytes, key: str | int | None, path: Path | None = None) -> None:
        tiff = Tiff(content, path)
        selected = _select_pages(tiff, key)
        page = selected[0][0]
        converted = needs_conversion(page) and not _has_smooth_lut(page)
        self.pages, images = _decode_pages(tiff, selected, converted)
        self.first_image = images[0]
        no_data_values = [value for image in images for value in image.missing]
        self.missing = tuple(np.unique(no_data_values).tolist())
        is_complete = len(selected) == (tiff.count_unlisted_frames() or len(tiff.image_pages))
        self.page_formats = _get_page_formats(tiff, selected, images, converted, is_complete)
        self.byteorder = tiff.file.byteorder
        self.pixel_size = read_pixel_size(tiff.file, page)
        self.is_imagej = tiff.file.is_imagej
        self.is_planar = self.page_formats[0].options["planarconfig"] == "separate"
        self.is_rgb = self.page_formats[0].options["photometric"] == PHOTOMETRIC.RGB
        self.notes = _describe_assumptions(
            tiff, page, converted, len(selected) if is_complete else None
        )

        if self.pages.ndim == 3:
            self.page_letters = "YX"
        else:
            self.page_letters = "SYX" if self.is_planar else "YXS"
        self.order = list(range(len(selected)))
        self.axes = Axes(self.page_letters, self._pages_in_stored_layout().shape[1:])
        self.declares_axes = False
        if is_complete:
            self._adopt_series_axes(tiff, tiff.file.series[0])
        if len(self.axes.shape) == len(self.page_letters) and len(selected) > 1:
            self.axes = Axes("I" + self.page_letters, self._pages_in_stored_layout().shape)

    def _adopt_series_axes(self, tiff: Tiff, series: TiffPageSeries) -> None:
        """Use the axes and page order that the file declares, if they account for every page."""
        page = tiff.image_pages[0]
        page_axes = self.axes
        declared = zip(series.axes, series.shape, strict=True)
        squeezed = [(letter, size) for letter, size in declared if size > 1 or letter in "YX"]
        letters = "".join(letter for letter, _ in squeezed)
        shape = tuple(size for _, size in squeezed)
        outer_shape = shape[: -page.ndim]
        if shape[-page.ndim :] != page.shape or math.prod(outer_shape) != len(self.pages):
            return
        if series.kind == "ome":  # only OME can list its planes in any order
            index_by_offset = {plane.offset: k for k, plane in enumerate(tiff.image_pages)}
            order = [
                index_by_offset.get(plane.offset, -1) if plane else -1 for plane in series.pages
            ]
            if sorted(order) != self.order:
                return
            self.order = order
        if page_axes.shape != page.shape or not letters.count("Y") == letters.count("X") == 1:
            outer_letters = letters[: len(outer_shape)].replace("Y", "I").replace("X", "I")
            letters = outer_letters + page_axes.letters
        self.axes = Axes(letters, outer_shape + page_axes.shape)
        is_generic = series.kind in ("uniform", "generic", "shaped")
        has_names = not is_generic or "axes" in (tiff.file.shaped_metadata or [{}])[0]
        has_unknown_axis = "I" in letters or "Q" in letters
        self.declares_axes = has_names and not has_unknown_axis

    def _pages_in_stored_layout(self) -> Array:
        return np.moveaxis(self.pages, 3, 1) if self.is_planar else self.pages

    def to_array(self) -> Array:
        """Return the pages in the shape of `axes`."""
        pages = self._pages_in_stored_layout()
        is_in_order = self.order == sorted(self.order)
        return (pages if is_in_order else pages[self.order]).reshape(self.axes.shape)

    def preserves_pages(self, axes: Axes) -> bool:
        """Whether these axes keep each page's rows, columns and samples in their roles."""
        return axes.letters.replace("S", "C").endswith(self.page_letters.replace("S", "C"))

    def find_alpha_bands(self, axes: Axes, bands: int) -> tuple[int, ...]:
        """Return the bands that are marked as alpha, when the array is read with these axes."""
        extra_samples = self.page_formats[0].options["extrasamples"] or []
        if not extra_samples or not self.preserves_pages(axes):
            return ()
        samples = self.pages.shape[3]
        marked = [
            k
            for k, kind in enumerate(extra_samples, samples - len(extra_samples))
            if kind in ALPHA_SAMPLES
        ]
        return tuple(band for band in range(bands) if band % samples in marked)

    def write(self, array: Array) -> bytes:
        """Encode `array` with the layout and metadata of the file that was read."""
        pages = array.reshape(self._pages_in_stored_layout().shape)
        if self.order != sorted(self.order):
            pages = pages[np.argsort(self.order)]
        if self.is_planar:
            pages = np.moveaxis(pages, 1, 3)
        mask = self.first_image.mask
        formats = self.page_formats
        if pages.dtype != self.pages.dtype:
            formats = [page_format.for_floats() for page_format in formats]
        return write_tiff(pages, formats, mask, self.byteorder, contiguous=self.is_imagej)

    def apply_grey_lut(self, pixels: Array) -> Array:
        """Apply the colour map if it is grey, for an output format that has no colour maps."""
        colour_map = self.page_formats[0].options.get("colormap")
        if colour_map is None or pixels.dtype != np.uint8 or (colour_map != colour_map[0]).any():
            return pixels
        return _to_8_bit(colour_map)[0].astype(np.uint8)[pixels]


def _select_pages(tiff: Tiff, key: str | int | None) -> list[tuple[TiffPage, int]]:
    """Return each page to read, with its frame index in a stack that lists only one page."""
    frame_count = tiff.count_unlisted_frames()
    if frame_count:
        selected = [(tiff.pages[0], frame) for frame in range(frame_count)]
    else:
        selected = [(page, 0) for page in (tiff.image_pages if key is None else tiff.pages)]
    if key is not None:
        selected = [selected[select_page_index(key, len(selected))]]
    layouts = {
        (p.shape, p.dtype, p.photometric, p.extrasamples, p.tags.valueof(ORIENTATION_TAG, 1))
        for p, _ in selected
    }
    if len(layouts) > 1:
        raise _page_mismatch_error(tiff, "shape or type")
    if selected[0][0].imagedepth > 1:
        raise ValueError("it holds a volume in one page. Save it with a page for each slice.")
    return selected


def _page_mismatch_error(tiff: Tiff, what: str) -> ValueError:
    return ValueError(
        f"its pages differ in {what}. Choose one with dataset.key=0 to {len(tiff.pages) - 1}."
    )


def _decode_pages(
    tiff: Tiff, selected: list[tuple[TiffPage, int]], converted: bool
) -> tuple[Array, list[DecodedImage]]:
    """Return the pages in one array, and each as an image whose pixels are a view of it."""
    pages = np.empty(0)
    images: list[DecodedImage] = []
    for index, (page, frame) in enumerate(selected):
        image = tiff.decode_page(page, converted=converted, frame=frame)
        pixels = image.pixels
        mask = image.mask
        if not images:
            limits.require_memory(
                2 * len(selected) * pixels.nbytes, f"Reading {len(selected)} pages"
            )
            pages = np.empty((len(selected), *pixels.shape), pixels.dtype.newbyteorder("="))
        elif pixels.shape != pages.shape[1:]:
            raise _page_mismatch_error(tiff, "shape or type")
        elif not np.array_equal(mask, images[0].mask):  # type: ignore[arg-type]
            raise _page_mismatch_error(tiff, "their masks")
        else:
            mask = images[0].mask
        pages[index] = pixels
        images.append(dataclasses.replace(image, pixels=pages[index], mask=mask))
    return pages, images


def _get_page_formats(
    tiff: Tiff,
    selected: list[tuple[TiffPage, int]],
    images: list[DecodedImage],
    converted: bool,
    is_complete: bool,
) -> list[PageFormat]:
    """Return how to write each page."""
    file = tiff.file
    first = selected[0][0]
    # GeoTIFF, OME and ImageJ metadata refer to the stored rows and columns, so only a single plain
    # image is saved upright.
    is_georeferenced = any(code in first.tags for code in GEO_TAGS)
    keep_orientation = is_georeferenced or file.is_ome or file.is_imagej or len(selected) > 1
    is_reoriented = not keep_orientation and first.tags.valueof(ORIENTATION_TAG, 1) != 1
    is_copy = is_complete and not is_reoriented and not (converted and not file.is_imagej)
    if file.is_ome:
        is_copy &= file.series[0].kind == "ome" and selected[-1][0].index == len(selected) - 1
    samples = np.atleast_3d(images[0].pixels).shape[2]
    page_formats = []
    for index, ((page, _), image) in enumerate(zip(selected, images, strict=True)):
        if is_copy and (index == 0 or page is not first):
            description = tiff_descriptions.describe_copy(page)
        elif index == 0:
            description = tiff_descriptions.describe_subset(file, page, len(selected), samples)
        else:
            description = ""
        page_format = get_page_format(
            page, image, description, converted=converted, keep_orientation=keep_orientation
        )
        if not is_copy:  # ImageJ's labels, ranges and LUTs are listed by page and by channel
            tags = page_format.options["extratags"]
            tags[:] = [tag for tag in tags if tag[0] not in IMAGEJ_TAGS]
        page_formats.append(page_format)
    return page_formats


def _describe_assumptions(
    tiff: Tiff, page: TiffPage, converted: bool, count: int | None
) -> list[str]:
    """Describe what was assumed. `count` is the number of pages, if all of them were read."""
    notes = []
    if converted and page.photometric != PHOTOMETRIC.YCBCR:
        kind = PHOTOMETRIC(page.photometric).name.lower().replace("separated", "CMYK")
        notes.append(f"its {page.bitspersample}-bit {kind} samples were converted to 8-bit levels")
    if page.photometric == PHOTOMETRIC.PALETTE and not converted:
        notes.append(
            "its colour map is a smooth lookup table, so the stored values were read as one channel"
        )
    claimed = (tiff.file.imagej_metadata or {}).get("images", 1)
    if count and isinstance(claimed, int) and claimed > count * page.samplesperpixel:
        notes.append(f"it lists {claimed} images but holds {count}, and may be truncated")
    if count and tiff.file.is_ome and tiff.file.series[0].kind != "ome":
        notes.append("it is part of a multi-file OME set, and only its own planes were read")
    return notes


def _has_smooth_lut(page: TiffPage) -> bool:
    """Whether a palette is a LUT on intensities, that is, it changes smoothly throughout."""
    colour_map = page.colormap
    if page.photometric != PHOTOMETRIC.PALETTE or page.samplesperpixel > 1 or colour_map is None:
        return False
    if page.bitspersample not in (8, 16) or colour_map.shape != (3, 2**page.bitspersample):
        return False
    # The two ends are excluded, since a LUT may mark under- and overexposure there.
    levels = _to_8_bit(colour_map)[:, :: colour_map.shape[1] // 256][:, 1:-1]
    steps = np.abs(np.diff(levels)).max(axis=0)
    curvatures = np.abs(np.diff(levels, 2)).max(axis=0)
    return bool(steps.max() <= 24 and np.mean(steps > 0) > 0.25 and np.mean(curvatures <= 2) > 0.85)


def _to_8_bit(colour_map: Array) -> Array:
    """Return a colour map in 8 bits. It should have 16, but some writers store 8-bit values."""
    return colour_map.astype(int) >> (8 if colour_map.max() > 255 else 0)
