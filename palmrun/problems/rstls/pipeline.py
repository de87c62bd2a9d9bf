"""The quadratic model from end to end, for an image or for a linear system."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.imaging import channels, metrics
from palmrun.limits import require_numbers
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.case import Case, image_case
from palmrun.problems.rstls.settings import Rstls
from palmrun.problems.rstls.solvers import iterate
from palmrun.tasks.method import Method
from palmrun.tasks.stages import Stages

OVERSHOOT = 1.5  # noise lifts a float image somewhat above its full scale


@dataclass(frozen=True)
class Restored:
    """What `deblur` and `rstls` return.

    Attributes
    ----------
    z : array
        For an image, on the 0..1 scale, unclipped and without alpha.
    u : array
        The relative errors of the structure matrices.
    lam : float
    sigma : float
        The noise level, in the data's units.
    run : Result
        Its blocks are those of the form that was used, such as Fourier coefficients.
    seconds : float
        The time to choose the weights, to fill the margin and to iterate.
    form : str
        "operator", "fourier" or "reduced".
    psf : array or None
        The kernel that was used: at u, or as it was estimated, mended or refined.
    image : array or None
        z in the input's shape and units, clipped to its type's range.
    fixed : Restored or None
        After refining a kernel: the same run with the observed one, rescaled to sum one.
    """

    z: Array
    u: Array
    lam: float
    sigma: float
    run: Result
    seconds: float
    form: str
    psf: Array | None = None
    image: Array | None = None
    fixed: "Restored | None" = None


def result_arrays(result: Restored) -> dict[str, Array]:
    """Return a result's arrays, named as in solution.npz."""
    arrays = {"z": result.z, "u": result.u}
    if result.psf is not None:
        arrays["psf"] = result.psf
    if result.fixed:
        arrays["z_fixed_kernel"] = result.fixed.z
    return arrays


def run_case(make: Callable[[], Case], method: Method, stop: Stop, stages: Stages) -> Restored:
    """Set up a case and solve it. The result's time includes both."""
    stopwatch = stages.stopwatch()
    case = make()
    stepwise = stop.target is not None or stop.record_stationarity
    iteration = iterate(method, case.problem, case.start, stop.max_iter, stepwise=stepwise)
    run = stages.iterate("solving", iteration, stop, to_arrays=case.to_arrays)
    del iteration  # its arrays are as large as the answer that is about to be formed
    result = restored(case, run, stopwatch.seconds)
    stages.keep(lambda: result_arrays(result))  # releases the case, which is as large again
    return result


def restored(case: Case, run: Result, seconds: float) -> Restored:
    """Return a run's answer in the paper's variables."""
    blocks = tuple(map(np.asarray, run.blocks))
    z, u, psf = case.to_z(blocks[0]), case.u(blocks), case.psf(blocks)
    run = dataclasses.replace(run, warnings=case.warnings + run.warnings)
    return Restored(z, u, case.lam, case.sigma_w, run, seconds, case.form, psf)


def with_fixed_kernel(keys: Rstls, lam: float) -> Rstls:
    """Return the settings of the baseline that a refined run is set beside."""
    return keys.model_copy(update={"refine": False, "hold_sum": True, "lam": lam})


class Photo:
    """An image, and the way between its own units and planes on the 0..1 scale."""

    def __init__(self, pixels: Array) -> None:
        channels.check_image(pixels)
        if min(pixels.shape[:2]) < 2:
            raise InputError(f"An image needs two rows and two columns, not shape {pixels.shape}.")
        self.pixels = pixels
        self.scale = metrics.full_scale(pixels, OVERSHOOT)

    def planes(self) -> Array:
        """Return the planes, unless there is no room to deblur them."""
        self._require_room(len(own := channels.distinct_planes(self.pixels)))
        return np.divide(own, self.scale, dtype=float, order="C")

    def _require_room(self, planes: int, per_pixel: int = 0, remedy: str = "") -> None:
        per_pixel += 15 + 5 * planes
        require_numbers(per_pixel * math.prod(self.pixels.shape[:2]), "Deblurring", remedy)

    def kernel(self, keys: Rstls, given: Array | None) -> Array:
        if given is None:
            return blur.gaussian(keys.psf_size, keys.psf_width, min(self.pixels.shape[:2]))
        if keys.psf_size or keys.psf_width:
            raise InputError("problem.psf_size and problem.psf_width apply only to a Gaussian.")
        return blur.checked(given, self.pixels.shape)

    def image(self, z: Array) -> Array:
        image = self.pixels.astype(np.result_type(self.pixels, np.float32))
        limits = channels.value_limits(self.pixels)
        channels.colours(image)[...] = np.clip(self.scale * np.atleast_3d(z), *limits)
        return image

    def in_own_units(self, result: Restored) -> Restored:
        fixed = result.fixed and self.in_own_units(result.fixed)
        image, sigma = self.image(result.z), self.scale * result.sigma
        return dataclasses.replace(result, image=image, sigma=sigma, fixed=fixed)

    def restore(
        self,
        planes: Array,
        kernel: Array,
        keys: Rstls,
        method: Method,
        init: list[Array] | None,
        stop: Stop,
        stages: Stages,
    ) -> Restored:
        """Deblur `planes`, which are the photo's own or a simulated blur of them."""
        per_pixel = 2 * min(keys.bins, kernel.size) * bool(keys.refine)
        per_pixel += 4 * kernel.size * (keys.form == "operator")
        self._require_room(len(planes), per_pixel, "problem.bins" * bool(keys.refine))
        sigma_w = keys.sigma and keys.sigma / self.scale

        make = functools.partial(image_case, planes, kernel)

        def runs() -> Iterator[Restored]:
            result = run_case(lambda: make(keys, sigma_w, init), method, stop, stages)
            yield result
            if keys.refine:
                fixed_keys = with_fixed_kernel(keys, result.lam)
                part = stages.auxiliary("fixed kernel")
                fixed = run_case(lambda: make(fixed_keys, result.sigma, None), method, stop, part)
                yield dataclasses.replace(result, fixed=fixed)

        return self.in_own_units(stages.last(runs()))
