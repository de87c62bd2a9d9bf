"""Selection of the values that are denoised, which excludes alpha and missing pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import distance_transform_edt

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging import channels
from palmrun.warning_codes import Code, CodedWarning


def check_input(image: Array, patch: int) -> None:
    """Raise `InputError` unless the array is a valid image that is at least as large as a patch."""
    advice = "Mask the others, or on the command line set dataset.missing=nan."
    channels.check_image(image, max_bands=None, advice=advice)
    if patch > min(image.shape[:2]):
        raise InputError(
            f"problem.patch={patch} does not fit the image, which is {image.shape[1]} wide "
            f"and {image.shape[0]} high. The patch must be no larger than either, and at least 2."
        )


def select_data_bands(
    count: int, file_alpha: Sequence[int] | None, last_is_alpha: bool | None
) -> tuple[list[int], list[str]]:
    """Return the bands that are not alpha, and a warning if that had to be assumed.

    `file_alpha` lists the bands that the file marks as alpha, and is None if its format cannot.
    `last_is_alpha` overrides it.
    """
    warnings: list[str] = []
    alpha: Sequence[int] = []
    if last_is_alpha is not None:
        alpha = [count - 1] if last_is_alpha else []
    elif file_alpha is not None:
        alpha = file_alpha
    elif count in (2, 4):
        alpha = [count - 1]
        message = (
            f"the last of the {count} bands was assumed to be alpha and left unchanged; "
            "set problem.alpha=false to denoise it too"
        )
        warnings.append(CodedWarning(Code.ALPHA_ASSUMED, message))
    bands = [band for band in range(count) if band not in alpha]
    if not bands:
        raise InputError("The image's only band is treated as alpha. Set problem.alpha=false.")
    return bands, warnings


@dataclass(frozen=True)
class Planes:
    """The data of an image, as bands × height × width."""

    values: Array
    """Missing values are replaced by the nearest pixel's. Grey saved as RGB is one plane."""

    bands: list[int]
    """The indices of the image's bands that the planes hold."""

    hidden: Array | None
    """Of shape (bands, height, width), and true where there is no data. None if none is missing."""

    @classmethod
    def from_image(cls, image: Array, bands: list[int], dtype: str) -> Self:
        """Extract these bands of an image, which may be a masked array."""
        data = np.ma.getdata(image)
        mask = np.ma.getmask(image)
        values = np.moveaxis(np.atleast_3d(data), 2, 0)[bands]
        values = values.astype(np.result_type(values, dtype), order="C", copy=False)
        hidden = None
        if mask.any():
            hidden = np.moveaxis(np.atleast_3d(mask), 2, 0)[bands]
            _fill_hidden(values, hidden)
        if len(values) == 3 and (values[1:] == values[0]).all():
            return cls(values[:1].copy(), bands, hidden)
        return cls(values, bands, hidden)

    @property
    def incomplete(self) -> Array | None:
        """A mask of the pixels that are missing in any band that is not entirely missing."""
        if self.hidden is None:
            return None
        return np.asarray(self.hidden[~self.hidden.all(axis=(1, 2))].any(axis=0))

    def to_image(
        self, image: Array, values: Array, limits: tuple[float, float], rows: slice = slice(None)
    ) -> Array:
        """Return the image as floats, with `values` clipped to `limits` in these bands.

        A mask is kept, and so are the masked values. With `rows`, `values` and the result cover
        only those rows.
        """
        image = image[rows]
        data = np.ma.getdata(image)
        output = data.astype(self.values.dtype)
        for index, band in enumerate(self.bands):
            is_visible = True if self.hidden is None else ~self.hidden[index][rows]
            clipped = np.clip(values[index % len(values)], *limits)
            np.copyto(np.atleast_3d(output)[..., band], clipped, where=is_visible)
        if np.ma.isMaskedArray(image):
            return np.ma.masked_array(output, np.ma.getmaskarray(image).copy())
        return output


def _fill_hidden(values: Array, hidden: Array) -> None:
    """Replace each hidden value by the nearest visible one, so that it cannot affect the result."""
    previous_mask = None
    for plane, mask in zip(values, hidden, strict=True):
        if mask.all():
            plane[...] = 0
        elif mask.any():
            if previous_mask is None or not np.array_equal(mask, previous_mask):
                previous_mask = mask
                nearest = distance_transform_edt(mask, return_distances=False, return_indices=True)
            plane[mask] = plane[nearest[0][mask], nearest[1][mask]]
