"""Images and multiband TIFF scenes as data: a greyscale image, or rows × columns × bands."""

import re
from pathlib import Path

import numpy as np
from tifffile import TiffFile

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images.axes import Axes
from palmrun.data.images.calibration import calibrate
from palmrun.data.images.decoded_image import to_greyscale
from palmrun.data.images.image_files import read_image
from palmrun.data.images.stacks import read_stack
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import mask_with_nan, match_values
from palmrun.data.reading import Reading

GREYSCALE_NOTE = "read as a greyscale image"
TRANSPARENCY_NOTE = "treated its transparent pixels as missing (dataset.missing=[] keeps them)"
OME_IMAGE_KEY = re.compile(r"image_(\d+)")


def read_picture(path: Path, reading: Reading) -> Matrix:
    """Read a PNG, a JPEG or another photo format as a greyscale image."""
    pixels = read_image(path, reading.key).pixels
    grey = to_greyscale(pixels)
    has_alpha = pixels.ndim == 3 and pixels.shape[2] % 2 == 0
    if has_alpha and reading.missing != () and not pixels[..., -1].all():
        grey = mask_with_nan(grey, pixels[..., -1] == 0)
        return Matrix(grey, notes=(GREYSCALE_NOTE, TRANSPARENCY_NOTE), is_image=True)
    return Matrix(grey, notes=(GREYSCALE_NOTE,), is_image=True)


def read_tiff_scene(path: Path, reading: Reading) -> Matrix:
    """Read one grey or RGB page as a greyscale image, and any other TIFF as a cube.

    The pages of a stack become further bands of the cube.
    """
    ome_image = _read_one_of_several_ome_images(path, reading.key)
    if ome_image is not None:
        return ome_image
    stack = read_stack(path, reading.key, reading.axes)
    frames = stack.frames.reshape(*stack.frames.shape[:3], -1)
    is_missing = match_values(frames, stack.missing)
    if stack.mask is not None:
        is_missing |= stack.mask[..., None]
    notes = ["treated its no-data pixels as missing"] if is_missing.any() else []
    alpha_bands = stack.alpha or ()
    bands = [band for band in range(frames.shape[3]) if band not in alpha_bands]
    is_colour = stack.is_rgb and len(bands) == 3
    is_picture = len(frames) == 1 and (is_colour or len(bands) == 1)
    is_transparent = (frames[..., list(alpha_bands)] == 0).any(axis=3, keepdims=True)
    if is_transparent.any() and reading.missing != ():
        is_missing |= is_transparent
        notes.append(TRANSPARENCY_NOTE)

    values, names, calibration_notes = calibrate(
        path, reading.key, mask_with_nan(frames, is_missing)
    )
    notes += calibration_notes
    values = values[..., bands]
    if is_colour:
        values = values.mean(axis=3, keepdims=True)
    if is_picture:
        return Matrix(values[0, ..., 0], notes=(GREYSCALE_NOTE, *notes), is_image=True)
    if len(values) > 1:
        noun = "greyscale bands" if is_colour else "bands"
        count = len(values) * values.shape[3]
        notes.append(f"read its {len(values)} frames as {count} {noun} (dataset.axes)")
    band_names = [names[band] for band in bands] if names else None
    return cube_to_matrix(_frames_to_cube(values), band_names, notes, "wavelength")


def _read_one_of_several_ome_images(path: Path, key: str | int | None) -> Matrix | None:
    """Each image of an OME file is a separate scene, such as a position of the stage."""
    with TiffFile(path, _multifile=False) as tiff:
        images = [series for series in tiff.series if series.kind == "ome"] if tiff.is_ome else []
        if len(images) < 2 or str(key).isdecimal():
            return None
        match = OME_IMAGE_KEY.fullmatch(str(key))
        if not match or not 1 <= int(match[1]) <= len(images):
            raise ValueError(
                f"it holds {len(images)} separate OME images. Choose one with "
                f"dataset.key=image_1 to image_{len(images)}."
            )
        series = images[int(match[1]) - 1]
        limits.require_memory_for_floats(2 * series.size, "The image")
        frames = Axes(series.axes, series.shape).to_frames(series.asarray())
    cube = _frames_to_cube(frames)
    notes = [f"OME image {match[1]} of {len(images)}"]
    return cube_to_matrix(cube if cube.shape[2] > 1 else cube[..., 0], None, notes, "wavelength")


def _frames_to_cube(frames: Array) -> Array:
    return np.moveaxis(frames, 0, 2).reshape(*frames.shape[1:3], -1)


def cube_to_matrix(cube: Array, bands: list[str] | None, notes: list[str], unit: str) -> Matrix:
    """Return a scene of rows × columns × bands, with its bands' names."""
    labels = Labels(further=(bands,)) if bands else None
    return Matrix(cube, labels=labels, notes=tuple(notes), is_image=True, unit=unit)
