"""The stages that follow the quadratic model: total variation, and then patches."""

from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.problems.deblur import patches, total_variation
from palmrun.problems.deblur.observation import Observation
from palmrun.progress import Progress

TV_STEPS, LIGHT_STEPS = 60, 100


class Priors:
    """One shot and one kernel. Pictures come and go on the 0..1 scale, and noise levels and weights
    are in units of the shot's range."""

    def __init__(self, shot: Observation, psf: Array, is_open: bool, progress: Progress) -> None:
        self.shot, self.psf, self.progress = shot, psf, progress
        self.frame = FourierGrid(shot.planes.shape[1:], (max(psf.shape) + 8) * is_open)
        self.planes = shot.planes

        self.z: Array | None = None
        """The estimate so far, with the margin and in units of the shot's range."""

    def unclip(self, noise: float) -> None:
        """Give `planes` the light that total variation finds above the clipping."""
        planes, weight = self.planes.astype(np.float32), total_variation.WEIGHT * noise**2
        found = self._smoothed(planes, weight, LIGHT_STEPS, "clipped highlights")
        for plane, clipped, blurred in zip(planes, self.shot.clipped, found, strict=True):
            np.maximum(plane, self.shot.span * blurred[self.frame.inside], out=plane, where=clipped)
        self.planes = planes

    def smoothed(self, start: Array, weight: float) -> Array:
        """Return the picture that minimises ½‖k∗z − b‖² + weight·Σ|∇z|."""
        for _ in self._smoothed(start, weight, TV_STEPS, "total variation"):
            pass
        assert self.z is not None
        return self.shot.span * self.z[self.frame.inside]

    def grouped(self, noise: float) -> Iterator[Array]:
        """Go on from total variation, and yield the picture after each round of patches."""
        assert self.z is not None
        scaled = np.divide(self.planes, self.shot.span, dtype=np.float32)
        for z in patches.rounds(scaled, self.z, self.psf, self.frame, noise, self.progress):
            yield self.shot.span * z

    def _smoothed(self, start: Array, weight: float, steps: int, stage: str) -> Iterator[Array]:
        """Set z plane by plane, and yield each k∗z."""
        self.z = np.empty((len(start), *self.frame.shape), np.float32)
        for index, clipped in enumerate(self.shot.clipped):

            def told(step: int, done: int = index * steps) -> None:
                self.progress(stage, done + step, len(start) * steps)

            plane, first = (
                np.divide(each[index], self.shot.span, dtype=np.float32)
                for each in (self.planes, start)
            )
            self.z[index], blurred = total_variation.minimise(
                plane, first, clipped, self.psf, self.frame, weight, steps, told
            )
            yield blurred
