"""The way between an array with named axes and frames of height × width × bands."""

import math
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError

BAND_LETTERS = "CES"  # tifffile's channels, wavelengths and samples


@dataclass(frozen=True)
class Axes:
    """An array's shape, with a letter for each axis. All but Y, X and the bands count frames."""

    letters: str
    shape: tuple[int, ...]

    def renamed(self, given: str) -> "Axes":
        """Return the axes as `dataset.axes` names them."""
        letters = given.upper().replace("S", "C")
        fault = None
        if {*letters} - {*"YXCZT"}:
            fault = "may hold only y, x, c for bands, and z or t for frames"
        elif len({*letters}) < len(letters) or not {*"YX"} <= {*letters}:
            fault = "needs y and x, and no letter twice"
        elif len(letters) != len(self.shape):
            fault = f"names {len(letters)} axes, but the array has shape {self.shape}"
        if fault:
            raise InputError(f"dataset.axes={given} is not valid: it {fault}.")
        return Axes(letters, self.shape)

    def confirm(self, given: str) -> None:
        """Refuse a `dataset.axes` that contradicts the file's own names."""
        if given.upper().replace("S", "C") != self.letters.replace("S", "C"):
            raise InputError(
                f"dataset.axes={given} does not apply: the file names its own axes, "
                f"{self.letters.lower()}. Leave it out."
            )

    def to_frames(self, array: Array) -> Array:
        """Return an array of this shape as (count, height, width), and bands if it has any."""
        frames, plane, bands = self._groups()
        count, depth = (math.prod(self.shape[k] for k in group) for group in (frames, bands))
        shape = (count, *(self.shape[k] for k in plane), *([depth] if bands else []))
        return array.transpose(*frames, *plane, *bands).reshape(shape)

    def from_frames(self, frames: Array) -> Array:
        """Undo `to_frames`."""
        order = [k for group in self._groups() for k in group]
        return frames.reshape([self.shape[k] for k in order]).transpose(np.argsort(order))

    def _groups(self) -> tuple[list[int], list[int], list[int]]:
        plane = [self.letters.index("Y"), self.letters.index("X")]
        bands = [k for k, letter in enumerate(self.letters) if letter in BAND_LETTERS]
        return [k for k in range(len(self.shape)) if k not in plane + bands], plane, bands
