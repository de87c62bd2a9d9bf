"""The stages that follow the quadratic model: total variation, and then patches."""

from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.problems.deblur import patches, total_variation
from palmrun.problems.deblur.observation import Observation
from palmrun.progress import Progress

# ADMM steps. Tuned on the first of Levin et al.'s scenes and on simulated blurs.
TV_STEPS = 60
UNCLIPPING_STEPS = 100


class PriorStages:
    """The stages for one photo and one PSF.

    Images are passed and returned on the 0..1 scale. Noise levels and weights are in units of the
    photo's range.

    Attributes
    ----------
    planes : array
        The observed planes, with the clipped values replaced once `unclip` has run.
    z : array or None
        The latest total variation estimate, with the margin and in units of the photo's range.
    """

    def __init__(
        self, observation: Observation, psf: Array, is_open: bool, progress: Progress
    ) -> None:
        self.observation = observation
        self.psf = psf
        self.progress = progress
        margin = total_variation.margin_for(psf) if is_open else 0
        self.grid = FourierGrid(observation.planes.shape[1:], margin)
        self.planes = observation.planes
        self.z: Array | None = None

    def unclip(self, noise: float) -> None:
        """Raise the clipped values of `planes` to the intensity that total variation estimates."""
        planes = self.planes.astype(np.float32)
        weight = total_variation.WEIGHT_PER_VARIANCE * noise**2
        fits = self._minimise_each_plane(planes, weight, UNCLIPPING_STEPS, "clipped highlights")
        for plane, clipped, fit in zip(planes, self.observation.clipped, fits, strict=True):
            estimate = self.observation.value_range * fit[self.grid.inside]
            np.maximum(plane, estimate, out=plane, where=clipped)
            del estimate  # not held while the next plane is solved
        self.planes = planes

    def run_total_variation(self, start: Array, weight: float) -> Array:
        """Return the image that minimises ½‖k∗z − b‖² + weight·Σ|∇z|."""
        for _ in self._minimise_each_plane(start, weight, TV_STEPS, "total variation"):
            pass
        assert self.z is not None
        return self.observation.value_range * self.z[self.grid.inside]

    def run_patches(self, noise: float) -> Iterator[Array]:
        """Continue from total variation, and yield the image after each plug-and-play round."""
        assert self.z is not None
        planes = self._normalise(self.planes)
        for z in patches.run_plug_and_play(
            planes, self.z, self.psf, self.grid, noise, self.progress
        ):
            yield self.observation.value_range * z

    def _normalise(self, values: Array) -> Array:
        return np.divide(values, self.observation.value_range, dtype=np.float32)

    def _minimise_each_plane(
        self, start: Array, weight: float, steps: int, stage: str
    ) -> Iterator[Array]:
        """Set z one plane at a time, and yield each k∗z."""
        self.z = np.empty((len(start), *self.grid.shape), np.float32)
        for index, clipped in enumerate(self.observation.clipped):

            def report(step: int, done: int = index * steps) -> None:
                self.progress(stage, done + step, len(start) * steps)

            plane = self._normalise(self.planes[index])
            initial = self._normalise(start[index])
            self.z[index], blurred = total_variation.minimise_tv(
                plane, initial, clipped, self.psf, self.grid, weight, steps, report
            )
            yield blurred
