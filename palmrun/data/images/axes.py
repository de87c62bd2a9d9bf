"""Conversion between an array with named axes and frames of height × width × bands."""

import math
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError

BAND_LETTERS = "CES"  # tifffile's channels, wavelengths and samples


@dataclass(frozen=True)
class Axes:
    """An array's shape, with a letter for each axis. All but Y, X and the bands index frames."""

    letters: str
    shape: tuple[int, ...]

    def rename(self, requested: str) -> "Axes":
        """Return the same shape with the letters that `dataset.axes` gives."""
        letters = requested.upper().replace("S", "C")
        if not set(letters) <= set("YXCZT"):
            reason = "may contain only y, x, c for bands, and z or t for frames"
        elif len(set(letters)) < len(letters) or not set("YX") <= set(letters):
            reason = "needs y and x, and no repeated letter"
        elif len(letters) != len(self.shape):
            reason = f"names {len(letters)} axes, but the array has shape {self.shape}"
        else:
            return Axes(letters, self.shape)
        raise InputError(f"dataset.axes={requested} is not valid: it {reason}.")

    def check_matches(self, requested: str) -> None:
        """Raise InputError if `dataset.axes` contradicts the axes that the file declares."""
        if requested.upper().replace("S", "C") != self.letters.replace("S", "C"):
            raise InputError(
                f"dataset.axes={requested} does not apply: the file declares its axes as "
                f"{self.letters.lower()}. Remove dataset.axes."
            )

    def to_frames(self, array: Array) -> Array:
        """Rearrange an array of this shape to (count, height, width) or, with bands, four axes."""
        frame_axes, plane_axes, band_axes = self._group_axes()
        shape = [math.prod(self.shape[axis] for axis in frame_axes)]
        shape += [self.shape[axis] for axis in plane_axes]
        if band_axes:
            shape.append(math.prod(self.shape[axis] for axis in band_axes))
        return array.transpose(*frame_axes, *plane_axes, *band_axes).reshape(shape)

    def from_frames(self, frames: Array) -> Array:
        """Undo `to_frames`."""
        order = [axis for group in self._group_axes() for axis in group]
        return frames.reshape([self.shape[axis] for axis in order]).transpose(np.argsort(order))

    def _group_axes(self) -> tuple[list[int], list[int], list[int]]:
        plane_axes = [self.letters.index("Y"), self.letters.index("X")]
        band_axes = [axis for axis, letter in enumerate(self.letters) if letter in BAND_LETTERS]
        frame_axes = [axis for axis in range(len(self.shape)) if axis not in plane_axes + band_axes]
        return frame_axes, plane_axes, band_axes
