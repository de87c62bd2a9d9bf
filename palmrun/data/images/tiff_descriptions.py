"""Adapting a TIFF's ImageDescription to a new file. ImageJ and OME store calibration there."""

import json
import re
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffPage

IMAGEJ_COUNTS = re.compile(r"^(images|channels|slices|frames|hyperstack|mode)=.*\n?", re.MULTILINE)
OME_PIXELS = re.compile(r"<(\w+:)?Pixels\s[^>]*>")
OME_FILE_NAMES = re.compile(r"<(\w+:)?UUID\b[^>]*?(/>|>[^<]*</(\w+:)?UUID>)|\sUUID=\"[^\"]*\"")


def describe_copy(page: TiffPage) -> str:
    """Return a page's description for a copy of the file with the same pages in the same order."""
    if page.is_ome:  # a reader would follow these names back to the original's pixels
        return OME_FILE_NAMES.sub("", page.description)
    if page.is_shaped and page.description.startswith("{"):
        shaped = json.loads(page.description)
        return json.dumps({key: value for key, value in shaped.items() if key != "truncated"})
    return page.description


def describe_as_floats(description: str) -> str:
    """Return the description for a copy with float32 pixels. Only OME's states the type."""

    def retype(element: re.Match[str]) -> str:
        text = re.sub(r"\sSignificantBits=[\"']\d+[\"']", "", element[0])
        return re.sub(r"(\s(?:Pixel)?Type=)[\"']\w+[\"']", r'\1"float"', text)

    return OME_PIXELS.sub(retype, description)


def describe_subset(file: TiffFile, page: TiffPage, count: int, samples: int) -> str:
    """Return the description for a file that holds only `count` pages, starting at `page`."""
    first = file.pages.first
    if first.is_ome:
        return _describe_ome_subset(file, page, count, samples)
    if first.is_imagej:
        return IMAGEJ_COUNTS.sub("", first.description)
    return "" if page.is_shaped else page.description


def _describe_ome_subset(file: TiffFile, page: TiffPage, count: int, samples: int) -> str:
    root = ElementTree.fromstring(describe_copy(file.pages.first))
    namespace = root.tag.removesuffix("OME")
    images = root.findall(f"{namespace}Image")
    if not images:  # the metadata is in a companion file
        return ""
    image, channel = _locate_ome_page(file, page) if count == 1 else (0, None)
    for other in images[:image] + images[image + 1 :]:
        root.remove(other)
    pixels = images[image].find(f"{namespace}Pixels")
    if pixels is None:
        return ""
    channels = pixels.findall(f"{namespace}Channel")
    if len(channels) > 1:
        channels = [] if channel is None else channels[channel : channel + 1]
    pixels[:] = [*channels, ElementTree.Element(f"{namespace}TiffData", PlaneCount=str(count))]
    pixels.attrib |= {"SizeZ": str(count), "SizeT": "1", "SizeC": str(samples)}
    for element in root.iter():  # OME's readers expect its names without a prefix
        element.tag = element.tag.removeprefix(namespace)
    root.set("xmlns", namespace.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def _locate_ome_page(file: TiffFile, page: TiffPage) -> tuple[int, int | None]:
    """Return the image that a page belongs to, and its channel if that is known."""
    for image, series in enumerate(file.series):
        offsets = [plane.offset if plane else None for plane in series.pages]
        if series.kind == "ome" and page.offset in offsets:
            outer_shape = series.shape[: -page.ndim]
            indices = np.unravel_index(offsets.index(page.offset), outer_shape)
            index_by_axis = dict(zip(series.axes, map(int, indices), strict=False))
            return image, index_by_axis.get("C")
    return 0, None
