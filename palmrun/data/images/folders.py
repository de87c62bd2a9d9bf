"""The pictures in a folder."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.files import decoding
from palmrun.data.formats.arrays import NPY_MARK
from palmrun.data.images.image_files import is_image, read_image
from palmrun.data.missing_values import hidden, matching
from palmrun.errors import InputError

SUFFIX = re.compile(r"\.(png|jpe?g|tiff?|bmp|p[gp]m|webp|gif|npy)", re.IGNORECASE)
SIDE_CARS = (".ovr", ".msk", ".thm")  # GDAL's overviews and masks, and cameras' thumbnails


def natural(name: str) -> list[tuple[int, str]]:
    """A key that sorts 2 before 10."""
    return [(len(part) if part.isdecimal() else 0, part) for part in re.split(r"(\d+)", name)]


def grey(pixels: Array) -> Array:
    """Return the mean of a picture's colours."""
    return (
        pixels if pixels.ndim < 3 else pixels[..., : 3 if pixels.shape[2] > 2 else 1].mean(axis=2)
    )


def picture_files(folder: Path) -> list[Path]:
    """Return the pictures and .npy files directly in a folder, in natural order."""
    try:
        paths = (path for path in folder.iterdir() if path.suffix.lower() not in SIDE_CARS)
        return [folder / name for name in _sample_names(folder, paths)]
    except OSError as error:
        raise InputError(f"Cannot read '{folder}': {error.strerror}.") from None


def read_folder(folder: Path, *, prefer_nested: bool = False) -> tuple[Array, list[str], str]:
    """Return the pictures and .npy files under a folder as one grey stack, their names and a hash.

    With `prefer_nested`, files beside the subfolders are left out.
    """
    names = _sample_names(folder, folder.rglob("*"))
    names = [name for name in names if prefer_nested and "/" in name] or names
    first, digest = read_image(folder / names[0]).pixels, hashlib.sha256()
    limits.require_numbers(len(names) * grey(first).size, f"A stack of {len(names)} pictures")
    stack = np.empty((len(names), *grey(first).shape))
    for name, place in zip(names, stack, strict=True):
        picture = read_image(folder / name)
        if np.ndim(picture.pixels) == 3 and picture.pixels.shape[2] > 4:
            raise InputError(
                f"'{name}' has {picture.pixels.shape[2]} bands. Give one such file alone."
            )
        pixels = grey(hidden(picture.pixels, matching(picture.pixels, picture.missing)))
        if pixels.shape != place.shape or picture.pixels.dtype != first.dtype:
            raise InputError(
                f"'{name}' has shape {pixels.shape} and type {picture.pixels.dtype}, but "
                f"'{names[0]}' has {place.shape} and {first.dtype}. They must all be alike."
            )
        place[...] = pixels
        digest.update(f"{name}{picture.sha256}".encode(errors="replace"))
    return stack, names, digest.hexdigest()


def _sample_names(folder: Path, paths: Iterable[Path]) -> list[str]:
    found = (path.relative_to(folder) for path in paths if path.is_file())
    visible = (path for path in found if not any(p.startswith((".", "__")) for p in path.parts))
    names = sorted((path.as_posix() for path in visible if _is_sample(folder / path)), key=natural)
    if not names:
        raise InputError(f"'{folder}' is a folder, and holds no pictures or .npy files.")
    return names


def _is_sample(path: Path) -> bool:
    """A damaged picture counts, by its name, so that it is reported rather than skipped."""
    with decoding(path, "an image"), path.open("rb") as file:
        head = file.read(64)
    return bool(SUFFIX.fullmatch(path.suffix)) or is_image(head) or head.startswith(NPY_MARK)
