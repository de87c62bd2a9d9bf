"""Reading a point spread function (PSF) from an image or a matrix file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.detection import IMAGE_FORMATS, Format, match_signature
from palmrun.data.files import read_bytes, wrap_read_errors
from palmrun.data.images.decoded_image import to_greyscale
from palmrun.data.images.image_files import read_image
from palmrun.data.images.pixel_size import PixelSize, read_pixel_size
from palmrun.data.images.tiff_reader import Tiff
from palmrun.data.matrices import read_matrix
from palmrun.data.reading import KEEP_ALL_ENTRIES
from palmrun.errors import InputError
from palmrun.paths import user_path


class GivenPsf(NamedTuple):
    """A PSF as the user gave it, before validation."""

    values: Array
    pixel_size: PixelSize | None = None


def read_psf_file(name: str, plane: int | None = None) -> GivenPsf:
    """Read the file `problem.psf`. If it holds a 3-D PSF, `plane` selects a plane of it."""
    path = user_path(name)
    if not path.exists():
        raise InputError(f"problem.psf={name} is neither 'gaussian', 'estimate' nor a file.")
    content = read_bytes(path)
    signature = match_signature(content)
    if signature is Format.TIFF:
        return _read_psf_tiff(path, content, plane)
    if signature in IMAGE_FORMATS:
        values = _read_psf_image(path, None)
    else:
        values = read_matrix(path, KEEP_ALL_ENTRIES).values
        values = values.toarray() if sparse.issparse(values) else values
    planes = _split_into_planes(values)
    return GivenPsf(planes[_choose_plane(path, len(planes), plane)])


def _read_psf_tiff(path: Path, content: bytes, plane: int | None) -> GivenPsf:
    with wrap_read_errors(path, "an image"):
        tiff = Tiff(content, path)
        count = tiff.count_unlisted_frames() or len(tiff.image_pages)
        pixel_size = read_pixel_size(tiff.file, tiff.image_pages[0])
    index = _choose_plane(path, count, plane)
    return GivenPsf(_read_psf_image(path, index if count > 1 else None), pixel_size)


def _split_into_planes(values: Array) -> Array:
    """Return the planes on the first axis. MATLAB stacks them along the last."""
    if values.ndim != 3:
        return values[np.newaxis]
    is_stacked_last = values.shape[0] == values.shape[1] != values.shape[2]
    return np.moveaxis(values, 2, 0) if is_stacked_last else values


def _choose_plane(path: Path, count: int, plane: int | None) -> int:
    if plane is None and count > 1:
        raise InputError(
            f"The PSF in '{path}' has {count} planes, but 3-D deconvolution is not offered. To "
            f"deblur in 2-D, choose the plane that is in focus with problem.psf_plane=0 to "
            f"{count - 1}. It is usually the middle one, {count // 2}."
        )
    if plane is not None and plane >= count:
        raise InputError(
            f"problem.psf_plane={plane} is not valid: '{path}' has {count} plane(s), from 0."
        )
    return plane or 0


def _read_psf_image(path: Path, page: int | None) -> Array:
    """Return the image's grey level, multiplied by its alpha channel if it has one."""
    image = read_image(path, page)
    image.require_no_missing_pixels(path)
    pixels = np.atleast_3d(image.pixels)
    has_alpha = pixels.shape[2] % 2 == 0
    if not has_alpha:
        return to_greyscale(pixels)
    alpha = pixels[..., -1]
    psf = to_greyscale(pixels) * alpha
    return psf if psf.any() else alpha  # it is drawn in black on a transparent background
