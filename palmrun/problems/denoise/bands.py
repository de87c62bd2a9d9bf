"""Which values of an image are denoised: not its alpha, and not the pixels that hold no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import distance_transform_edt

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging import channels
from palmrun.warning_codes import Code, CodedWarning


def check_image(image: Array, patch: int) -> None:
    """Refuse an array that is no image of finite numbers, or is smaller than a patch."""
    if image.ndim not in (2, 3) or image.size == 0:
        raise InputError(
            f"An image has shape (height, width) or (height, width, bands), not {image.shape}."
        )
    channels.require_real(image)
    advice = "Mask the others, or on the command line set dataset.missing=nan."
    channels.require_finite(np.ma.filled(image, 0), advice)
    if patch > min(image.shape[:2]):
        raise InputError(
            f"problem.patch={patch} does not fit the image, which is {image.shape[1]} wide "
            f"and {image.shape[0]} high. The patch must be no larger than either, and at least 2."
        )


def data_bands(
    count: int, marked: Sequence[int] | None, last_is_alpha: bool | None
) -> tuple[list[int], list[str]]:
    """Return the bands that are not alpha, and a note if that had to be guessed.

    `marked` are those that the file calls alpha, if it can say. `last_is_alpha` overrules it.
    """
    notes: list[str] = []
    if last_is_alpha is not None:
        marked = [count - 1] if last_is_alpha else []
    elif marked is None and count in (2, 4):
        marked = [count - 1]
        notes.append(
            CodedWarning(
                Code.ALPHA_ASSUMED,
                f"the last of the {count} bands was taken for alpha and left as it is; "
                "problem.alpha=false denoises it too",
            )
        )
    bands = [band for band in range(count) if band not in (marked or ())]
    if not bands:
        raise InputError("The image's only band is taken for alpha. Set problem.alpha=false.")
    return bands, notes


@dataclass(frozen=True)
class Planes:
    """The data of an image, as bands × height × width."""

    values: Array
    """With the nearest pixel's value where there is none. Grey saved as RGB is one plane."""

    bands: list[int]
    """Where they go in the image."""

    hidden: Array | None
    """In the shape of `values`: true where there is no data."""

    @classmethod
    def of(cls, image: Array, bands: list[int], dtype: str) -> Self:
        """Take these bands of an image, which may be a masked array."""
        data, mask = np.ma.getdata(image), np.ma.getmask(image)
        values = np.moveaxis(np.atleast_3d(data), 2, 0)[bands]
        values = values.astype(np.result_type(values, dtype), order="C", copy=False)
        hidden = np.moveaxis(np.atleast_3d(mask), 2, 0)[bands] if mask.any() else None
        if hidden is not None:
            _fill(values, hidden)
        if len(values) == 3 and (values[1:] == values[0]).all():
            return cls(values[:1].copy(), bands, hidden)
        return cls(values, bands, hidden)

    @property
    def incomplete(self) -> Array | None:
        """The pixels that lack a band which others have."""
        if self.hidden is None:
            return None
        return np.asarray(self.hidden[~self.hidden.all(axis=(1, 2))].any(axis=0))

    def put_into(self, image: Array, values: Array, limits: tuple[float, float]) -> Array:
        """Return the image as floats, with new values in these bands. A mask stays, and so does
        what lies under it."""
        data = np.ma.getdata(image)
        output = data.astype(self.values.dtype)
        for index, band in enumerate(self.bands):
            seen = True if self.hidden is None else ~self.hidden[index]
            new = np.clip(values[index % len(values)], *limits)
            np.copyto(np.atleast_3d(output)[..., band], new, where=seen)
        if np.ma.isMaskedArray(image):
            return np.ma.masked_array(output, np.ma.getmaskarray(image).copy())
        return output


def _fill(values: Array, hidden: Array) -> None:
    """Overwrite hidden values, so that nothing which follows can depend on them."""
    known = None
    for plane, mask in zip(values, hidden, strict=True):
        if mask.all():
            plane[...] = 0
        elif mask.any():
            if known is None or not np.array_equal(mask, known):
                known = mask
                nearest = distance_transform_edt(mask, return_distances=False, return_indices=True)
            plane[mask] = plane[nearest[0][mask], nearest[1][mask]]
