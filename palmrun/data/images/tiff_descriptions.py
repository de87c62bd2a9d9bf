"""A TIFF's description, made true of a new file. ImageJ and OME keep their calibration there."""

import json
import re
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffPage

IMAGEJ_COUNTS = re.compile(r"^(images|channels|slices|frames|hyperstack|mode)=.*\n?", re.MULTILINE)
OME_FILE_NAMES = re.compile(r"<(\w+:)?UUID\b[^>]*?(/>|>[^<]*</(\w+:)?UUID>)|\sUUID=\"[^\"]*\"")


def of_whole(page: TiffPage) -> str:
    """Return a page's description for a copy of the file with the same pages in the same order."""
    if page.is_ome:  # a reader would follow these names back to the original's pixels
        return OME_FILE_NAMES.sub("", page.description)
    if page.is_shaped and page.description.startswith("{"):
        shaped = json.loads(page.description)
        return json.dumps({key: value for key, value in shaped.items() if key != "truncated"})
    return page.description


def of_part(file: TiffFile, page: TiffPage, count: int, samples: int) -> str:
    """Return the description for a file of `count` pages from `page` on, which lack the rest."""
    first = file.pages.first
    if first.is_ome:
        return _ome_part(file, page, count, samples)
    if first.is_imagej:
        return IMAGEJ_COUNTS.sub("", first.description)
    return "" if page.is_shaped else page.description


def _ome_part(file: TiffFile, page: TiffPage, count: int, samples: int) -> str:
    root = ElementTree.fromstring(of_whole(file.pages.first))
    space = root.tag.removesuffix("OME")
    images = root.findall(f"{space}Image")
    if not images:  # the metadata lies in a companion file
        return ""
    image, channel = _ome_place(file, page) if count == 1 else (0, None)
    for other in images[:image] + images[image + 1 :]:
        root.remove(other)
    pixels = images[image].find(f"{space}Pixels")
    if pixels is None:
        return ""
    channels = pixels.findall(f"{space}Channel")
    if len(channels) > 1:
        channels = [] if channel is None else channels[channel : channel + 1]
    pixels[:] = [*channels, ElementTree.Element(f"{space}TiffData", PlaneCount=str(count))]
    pixels.attrib |= {"SizeZ": str(count), "SizeT": "1", "SizeC": str(samples)}
    for element in root.iter():  # OME's readers expect its names without a prefix
        element.tag = element.tag.removeprefix(space)
    root.set("xmlns", space.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def _ome_place(file: TiffFile, page: TiffPage) -> tuple[int, int | None]:
    """Return the image that a page belongs to, and its channel if that is known."""
    for image, series in enumerate(file.series):
        offsets = [each and each.offset for each in series.pages]
        if series.kind == "ome" and page.offset in offsets:
            outer = series.shape[: -page.ndim]
            place = np.unravel_index(offsets.index(page.offset), outer)
            return image, dict(zip(series.axes, map(int, place), strict=False)).get("C")
    return 0, None
