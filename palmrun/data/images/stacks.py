"""Reading a file as frames with any number of bands, and writing results in the same format."""

import dataclasses
import hashlib
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.detection import Format, match_signature
from palmrun.data.files import read_bytes, wrap_read_errors
from palmrun.data.images import image_files
from palmrun.data.images.axes import Axes
from palmrun.data.images.decoded_image import (
    CHANNEL_LAYOUTS,
    DecodedImage,
    round_and_clip,
    split_into_strips,
    to_native_order,
)
from palmrun.data.images.folders import list_image_files
from palmrun.data.images.pixel_size import PixelSize
from palmrun.data.images.tiff_stacks import TiffStack

__all__ = ["Stack", "list_image_files", "read_stack"]

DEFAULT_AXES = {2: "YX", 3: "YXC", 4: "ZYXC", 5: "TZYXC"}


@dataclass(frozen=True, kw_only=True)
class Stack:
    """The frames of one file."""

    frames: Array
    """Upright and in the file's dtype, of shape (count, height, width) and then bands, if any."""

    sha256: str

    alpha: tuple[int, ...] | None
    """The bands that the file marks as alpha. None if its format has no such marker."""

    is_rgb: bool
    """Whether the first three bands are red, green and blue. Assumed for a 3-band array."""

    missing: tuple[float, ...] = ()
    """The values that mean "no data"."""

    mask: Array | None = None
    """Of shape (height, width), and true where the file's mask hides the pixel."""

    notes: tuple[str, ...] = ()
    """What was assumed, and the key that changes it."""

    pixel_size: PixelSize | None = None

    is_volume: bool = False
    """Whether the frames are known to be the slices of a volume."""

    write: Callable[[Array], dict[str, bytes]] = field(repr=False)
    """Like `encode`, for frames that already have the file's dtype or float32."""

    def __str__(self) -> str:
        count, height, width = self.frames.shape[:3]
        bands = self.frames[0, 0, 0].size
        colours = 3 if self.is_rgb else 1
        is_standard = bands <= colours + 1 and (self.alpha or ()) == tuple(range(colours, bands))
        layout = CHANNEL_LAYOUTS[bands - 1] if is_standard else f"with {bands} bands"
        prefix = f"{count} frames of " if count > 1 else ""
        return f"{prefix}{width}x{height} {layout}, {self.frames.dtype}"

    def split_bands(self) -> "Stack":
        """Return the stack with each band of each frame as a frame of its own."""
        count, height, width, bands = self.frames.shape

        def write(planes: Array) -> dict[str, bytes]:
            return self.write(np.moveaxis(planes.reshape(count, bands, height, width), 1, 3))

        planes = np.moveaxis(self.frames, 3, 1).reshape(-1, height, width)
        return dataclasses.replace(self, frames=planes, alpha=(), is_rgb=False, write=write)

    def encode(self, frames: Array, dtype: str | None = None) -> dict[str, bytes]:
        """Encode float frames in the input file's format, and return the content by suffix.

        A NaN keeps the original pixel. No other pixel is given one of the `missing` values. With
        `dtype`, which is "float32", the format is TIFF unless only .npy can hold the frames.
        """
        if frames.shape != self.frames.shape:
            raise ValueError(f"frames of shape {frames.shape} cannot replace {self.frames.shape}")
        pixels = np.empty_like(self.frames, dtype, order="C")
        for result, values, original in zip(pixels, frames, self.frames, strict=True):
            for rows in split_into_strips(values):
                unchanged = original[rows].astype(pixels.dtype, copy=False)
                result[rows] = _to_stored_values(values[rows], unchanged, self.missing)
        return self.write(pixels)


def _to_stored_values(values: Array, original: Array, missing: tuple[float, ...]) -> Array:
    """Cast to the original's dtype, avoiding the no-data values. NaN keeps the original pixel."""
    is_kept = np.isnan(values) | (values == original)
    pixels = np.where(
        is_kept, original, round_and_clip(np.where(is_kept, 0, values), original.dtype)
    )
    # Each pass moves a collision one step towards the original, which may be another no-data value.
    for _ in missing:
        collides = np.isin(pixels, missing) & (pixels != original)
        current = pixels[collides]
        target = original[collides]
        if pixels.dtype.kind == "f":
            pixels[collides] = np.nextafter(current, target)
        else:
            pixels[collides] = np.where(target > current, current + 1, current - 1)
    return pixels


def read_stack(path: Path, key: str | int | None = None, axes: str | None = None) -> Stack:
    """Read an image, a stack or an array. `key` selects one page, and `axes` is `dataset.axes`."""
    content = read_bytes(path)
    sha256 = hashlib.sha256(content).hexdigest()
    signature = match_signature(content)
    with wrap_read_errors(path, "an image"):
        if signature is Format.TIFF:
            return _stack_from_tiff(TiffStack(content, key, path), axes, sha256)
        image = image_files.decode_image(content, key)
        if signature is Format.NPY:
            return _stack_from_array(image, key, axes, sha256)
        return _stack_from_image(image, axes, sha256)


def _stack_from_image(image: DecodedImage, requested_axes: str | None, sha256: str) -> Stack:
    pixels = image.pixels
    if requested_axes is not None:
        Axes(DEFAULT_AXES[pixels.ndim], pixels.shape).check_matches(requested_axes)
    bands = pixels[0, 0].size
    return Stack(
        frames=pixels[np.newaxis],
        sha256=sha256,
        alpha=() if bands % 2 else (bands - 1,),
        is_rgb=bands > 2,
        write=lambda frames: _encode_frame(frames[0], image),
    )


def _stack_from_array(
    image: DecodedImage, key: str | int | None, requested_axes: str | None, sha256: str
) -> Stack:
    array = image.pixels
    _check_real(array)
    if array.ndim not in DEFAULT_AXES:
        raise ValueError(f"it has shape {array.shape}, but an image or a stack has 2 to 5 axes.")
    default_axes = Axes(DEFAULT_AXES[array.ndim], array.shape)
    axes = default_axes if requested_axes is None else default_axes.rename(requested_axes)
    frames = to_native_order(axes.to_frames(array))
    if key is not None and len(frames) > 1:
        raise ValueError("dataset.key selects a page, but an array has no pages. Remove the key.")
    bands = frames[0, 0, 0].size
    is_single_image = axes == default_axes and array.ndim <= 3 and bands <= 4

    def write(frames: Array) -> dict[str, bytes]:
        files = _encode_frame(frames[0], image) if is_single_image else {}
        if not is_single_image or bands % 2 == 0:  # PNG and TIFF mark band 2 or 4 as alpha
            file = io.BytesIO()
            np.save(file, np.ascontiguousarray(axes.from_frames(frames)))
            files[".npy"] = file.getvalue()
        return files

    notes = []
    if requested_axes is None and not is_single_image:
        layout = " x ".join(["frames"] * (array.ndim - 3) + ["height", "width", "bands"])
        notes.append(
            f"an array of shape {array.shape} was read as {layout} "
            f"(dataset.axes={default_axes.letters.lower()}); set dataset.axes to change this"
        )
    return Stack(
        frames=frames,
        sha256=sha256,
        alpha=None,
        is_rgb=bands == 3,
        is_volume="Z" in axes.letters and len(frames) > 1,
        notes=tuple(notes),
        write=write,
    )


def _stack_from_tiff(tiff: TiffStack, requested_axes: str | None, sha256: str) -> Stack:
    _check_real(tiff.pages)
    axes = tiff.axes
    notes = list(tiff.notes)
    if requested_axes is not None and tiff.declares_axes:
        axes.check_matches(requested_axes)
    elif requested_axes is not None:
        axes = axes.rename(requested_axes)
    frames = to_native_order(axes.to_frames(tiff.to_array()))
    if requested_axes is None and not tiff.declares_axes and len(frames) > 1:
        notes.append(
            f"its {len(tiff.pages)} pages were read as frames; set dataset.axes to change this"
        )
    preserves_pages = tiff.preserves_pages(axes)
    mask = tiff.first_image.mask
    if mask is not None and not preserves_pages:
        raise ValueError(f"it has a mask, so dataset.axes must end in {tiff.page_letters.lower()}.")
    bands = frames[0, 0, 0].size

    def write(frames: Array) -> dict[str, bytes]:
        files = {".tif": tiff.write(axes.from_frames(frames))}
        fits_png = image_files.fits_png(frames[0], tiff.first_image)
        if len(tiff.pages) == 1 and preserves_pages and fits_png:
            files |= _encode_frame(tiff.apply_grey_lut(frames[0]), tiff.first_image)
        return files

    return Stack(
        frames=frames,
        sha256=sha256,
        alpha=tiff.find_alpha_bands(axes, bands),
        is_rgb=tiff.is_rgb and preserves_pages,
        missing=tiff.missing,
        mask=mask,
        pixel_size=tiff.pixel_size,
        is_volume="Z" in axes.letters and len(frames) > 1,
        notes=tuple(notes),
        write=write,
    )


def _encode_frame(pixels: Array, like: DecodedImage) -> dict[str, bytes]:
    suffix, content = image_files.encode_pixels(pixels, like, like.png_chunks)
    return {suffix: content}


def _check_real(array: Array) -> None:
    if array.dtype.kind not in "iuf" or array.size == 0:
        raise ValueError(
            f"an image must hold integers or floats and not be empty, but it has {array.size} "
            f"values of type {array.dtype}."
        )
