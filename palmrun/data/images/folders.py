"""Listing and reading the images in a folder."""

import hashlib
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.detection import Format, is_image_file, match_file_signature
from palmrun.data.files import wrap_read_errors
from palmrun.data.images.calibration import calibrate
from palmrun.data.images.decoded_image import to_greyscale
from palmrun.data.images.image_files import read_image
from palmrun.data.missing_values import mask_with_nan, match_values
from palmrun.errors import InputError

SIDECAR_SUFFIXES = (".ovr", ".msk", ".thm")  # GDAL's overviews and masks, and cameras' thumbnails


def natural_sort_key(name: str) -> list[tuple[int, str]]:
    """Return a sort key that puts 2 before 10."""
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]


def list_image_files(folder: Path) -> list[Path]:
    """Return the images and .npy files directly in a folder, in natural order."""
    try:
        return [folder / name for name in _select_image_names(folder, folder.iterdir())]
    except OSError as error:
        raise InputError(f"Cannot read '{folder}': {error.strerror}.") from None


def read_folder(folder: Path, *, prefer_nested: bool = False) -> tuple[Array, list[str], str]:
    """Return the images and .npy files under a folder as a greyscale stack, with names and a hash.

    With `prefer_nested`, top-level files are ignored if any subfolder holds an image.
    """
    names = _select_image_names(folder, folder.rglob("*"))
    nested_names = [name for name in names if "/" in name]
    if prefer_nested and nested_names:
        names = nested_names
    first = read_image(folder / names[0]).pixels
    shape = to_greyscale(first).shape
    limits.require_memory_for_floats(
        len(names) * math.prod(shape), f"A stack of {len(names)} images"
    )
    stack = np.empty((len(names), *shape))
    digest = hashlib.sha256()
    for name, frame in zip(names, stack, strict=True):
        image = read_image(folder / name)
        if np.ndim(image.pixels) == 3 and image.pixels.shape[2] > 4:
            raise InputError(
                f"'{name}' has {image.pixels.shape[2]} bands, but the images in a folder may have "
                "at most 4. Give the path of one such file instead."
            )
        is_missing = match_values(image.pixels, image.missing)
        pixels = mask_with_nan(image.pixels, is_missing)
        if match_file_signature(folder / name) is Format.TIFF:
            with wrap_read_errors(folder / name, "an image"):
                frames = np.atleast_3d(pixels)[np.newaxis]
                pixels = calibrate(folder / name, None, frames).values.reshape(pixels.shape)
        pixels = to_greyscale(pixels)
        if pixels.shape != shape or image.pixels.dtype != first.dtype:
            raise InputError(
                f"'{name}' has shape {pixels.shape} and type {image.pixels.dtype}, but "
                f"'{names[0]}' has {shape} and {first.dtype}. All images in the folder must have "
                "the same shape and type."
            )
        frame[...] = pixels
        digest.update(f"{name}{image.sha256}".encode(errors="replace"))
    return stack, names, digest.hexdigest()


def _select_image_names(folder: Path, paths: Iterable[Path]) -> list[str]:
    """Return the relative names of the images that are not hidden, in natural order."""
    names = []
    for path in paths:
        if not path.is_file() or path.suffix.lower() in SIDECAR_SUFFIXES:
            continue
        relative = path.relative_to(folder)
        if any(part.startswith((".", "__")) for part in relative.parts):
            continue
        with wrap_read_errors(path, "an image"):
            if is_image_file(path):
                names.append(relative.as_posix())
    if not names:
        raise InputError(f"The folder '{folder}' holds no images or .npy files.")
    return sorted(names, key=natural_sort_key)
