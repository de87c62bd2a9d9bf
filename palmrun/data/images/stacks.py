"""A file as frames with any number of bands, and the way back to a file of its own kind."""

import hashlib
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.files import decoding, read_bytes
from palmrun.data.formats.arrays import NPY_MARK
from palmrun.data.images import image_files
from palmrun.data.images.axes import Axes
from palmrun.data.images.folders import picture_files
from palmrun.data.images.pictures import LAYOUTS, Picture, cast, native, strips
from palmrun.data.images.tiff_reader import TIFF_MARKS
from palmrun.data.images.tiff_stacks import TiffStack

__all__ = ["Stack", "picture_files", "read_stack"]

USUAL_AXES = {2: "YX", 3: "YXC", 4: "ZYXC", 5: "TZYXC"}


@dataclass(frozen=True, kw_only=True)
class Stack:
    """The pictures of one file."""

    frames: Array
    """Upright and in the file's type, of shape (count, height, width) and then bands, if any."""

    sha256: str

    alpha: tuple[int, ...] | None
    """The bands that the file marks as alpha. None: its format cannot say."""

    is_rgb: bool
    """Whether the first three bands are red, green and blue. Three in an array are taken to be."""

    missing: tuple[float, ...] = ()
    """The values that mean "no data"."""

    mask: Array | None = None
    """Of shape (height, width), and true where the file's own mask hides the pixel."""

    notes: tuple[str, ...] = ()
    """What was assumed, and the key that changes it."""

    write: Callable[[Array], dict[str, bytes]] = field(repr=False)
    """As `encode`, for frames that have the file's type already."""

    def __str__(self) -> str:
        count, height, width = self.frames.shape[:3]
        bands = self.frames[0, 0, 0].size
        colours = 3 if self.is_rgb else 1
        is_usual = bands <= colours + 1 and (self.alpha or ()) == tuple(range(colours, bands))
        layout = LAYOUTS[bands - 1] if is_usual else f"with {bands} bands"
        several = f"{count} frames of " if count > 1 else ""
        return f"{several}{width}x{height} {layout}, {self.frames.dtype}"

    def encode(self, frames: Array) -> dict[str, bytes]:
        """Return files like the one that was read, by suffix, that hold these floats instead.

        A NaN stands for the pixel as it was read. No other pixel becomes a `missing` value.
        """
        if frames.shape != self.frames.shape:
            raise ValueError(f"frames of shape {frames.shape} cannot replace {self.frames.shape}")
        pixels = np.empty_like(self.frames, order="C")
        for result, values, original in zip(pixels, frames, self.frames, strict=True):
            for rows in strips(values):
                result[rows] = _storable(values[rows], original[rows], self.missing)
        return self.write(pixels)


def _storable(values: Array, original: Array, missing: tuple[float, ...]) -> Array:
    is_kept = np.isnan(values) | (values == original)
    pixels = np.where(is_kept, original, cast(np.where(is_kept, 0, values), original.dtype))
    # Each pass moves a clash one step towards the original, which may meet another such value.
    for _ in missing:
        clash = np.isin(pixels, missing) & (pixels != original)
        found, wanted = pixels[clash], original[clash]
        if pixels.dtype.kind == "f":
            pixels[clash] = np.nextafter(found, wanted)
        else:
            pixels[clash] = np.where(wanted > found, found + 1, found - 1)
    return pixels


def read_stack(path: Path, key: str | int | None = None, axes: str | None = None) -> Stack:
    """Read a picture, a stack or an array. `key` picks one page, and `axes` is `dataset.axes`."""
    content = read_bytes(path)
    sha256 = hashlib.sha256(content).hexdigest()
    with decoding(path, "an image"):
        if content.startswith(TIFF_MARKS):
            return _from_tiff(TiffStack(content, key), axes, sha256)
        picture = image_files.decode(content, key)
        if content.startswith(NPY_MARK):
            return _from_array(picture, key, axes, sha256)
        return _from_photo(picture, axes, sha256)


def _from_photo(picture: Picture, given: str | None, sha256: str) -> Stack:
    pixels = picture.pixels
    if given is not None:
        Axes(USUAL_AXES[pixels.ndim], pixels.shape).confirm(given)
    bands = pixels[0, 0].size
    return Stack(
        frames=pixels[np.newaxis],
        sha256=sha256,
        alpha=() if bands % 2 else (bands - 1,),
        is_rgb=bands > 2,
        write=lambda frames: _as_picture(frames[0], picture),
    )


def _from_array(picture: Picture, key: str | int | None, given: str | None, sha256: str) -> Stack:
    array = picture.pixels
    _require_real(array)
    if array.ndim not in USUAL_AXES:
        raise ValueError(f"it has shape {array.shape}, and an image or a stack has 2 to 5 axes.")
    usual = Axes(USUAL_AXES[array.ndim], array.shape)
    axes = usual if given is None else usual.renamed(given)
    frames = native(axes.to_frames(array))
    if key is not None and len(frames) > 1:
        raise ValueError("dataset.key picks a page, and an array has none. Leave it out.")
    bands = frames[0, 0, 0].size
    is_picture = axes == usual and array.ndim <= 3 and bands <= 4

    def write(frames: Array) -> dict[str, bytes]:
        files = _as_picture(frames[0], picture) if is_picture else {}
        if not is_picture or bands % 2 == 0:  # a picture marks a second or fourth band as alpha
            file = io.BytesIO()
            np.save(file, np.ascontiguousarray(axes.from_frames(frames)))
            files[".npy"] = file.getvalue()
        return files

    notes = []
    if given is None and not is_picture:
        notes.append(
            f"an array of shape {array.shape} was read as {'frames x ' * (array.ndim - 3)}"
            f"height x width x bands (dataset.axes={usual.letters.lower()}); "
            "dataset.axes changes this"
        )
    return Stack(
        frames=frames, sha256=sha256, alpha=None, is_rgb=bands == 3, notes=(*notes,), write=write
    )


def _from_tiff(tiff: TiffStack, given: str | None, sha256: str) -> Stack:
    _require_real(tiff.pages)
    axes, notes = tiff.axes, tiff.notes
    if given is not None and tiff.is_named:
        axes.confirm(given)
    elif given is not None:
        axes = axes.renamed(given)
    frames = native(axes.to_frames(tiff.array()))
    if given is None and not tiff.is_named and len(frames) > 1:
        notes = [
            *notes,
            f"its {len(tiff.pages)} pages were read as frames; dataset.axes changes this",
        ]
    keeps_pages, mask = tiff.keeps_pages(axes), tiff.first.mask
    if mask is not None and not keeps_pages:
        raise ValueError(f"it has a mask, so dataset.axes must end in {tiff.page_letters.lower()}.")
    bands = frames[0, 0, 0].size

    def write(frames: Array) -> dict[str, bytes]:
        files = {".tif": tiff.write(axes.from_frames(frames))}
        if len(tiff.pages) == 1 and keeps_pages and image_files.fits_png(tiff.first):
            files |= _as_picture(tiff.shown(frames[0]), tiff.first)
        return files

    return Stack(
        frames=frames,
        sha256=sha256,
        alpha=tiff.alpha(axes, bands),
        is_rgb=tiff.is_rgb and keeps_pages,
        missing=tiff.missing,
        mask=mask,
        notes=tuple(notes),
        write=write,
    )


def _as_picture(pixels: Array, like: Picture) -> dict[str, bytes]:
    return dict([image_files.encode_pixels(pixels, like, like.png_chunks)])


def _require_real(array: Array) -> None:
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise ValueError(
            f"an image must hold integers or floats, not {array.size} of type {array.dtype}."
        )
