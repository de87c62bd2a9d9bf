"""Solves the quadratic model from end to end, for an image or for a linear system."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.stop import Stop
from palmrun.problems.rstls.image_instance import build_image_instance
from palmrun.problems.rstls.instance import RstlsInstance
from palmrun.problems.rstls.photo import Photo
from palmrun.problems.rstls.settings import RstlsKeys
from palmrun.problems.rstls.solvers import build_iteration
from palmrun.tasks.method import Method
from palmrun.tasks.stages import Stages


@dataclass(frozen=True)
class Restored:
    """The result of `deblur` or `rstls`.

    Attributes
    ----------
    z : array
        The solution. For an image it is on the 0..1 scale, unclipped and without alpha.
    u : array
        The coefficients of the structure matrices, which by default are relative errors.
    lam : float
        The regularisation weight λ, as given or chosen.
    sigma : float
        The noise level in the data's units, as given or estimated.
    run : Result
        The solver's run. Its blocks are in the coordinates of ``form``, such as Fourier
        coefficients.
    seconds : float
        The time to choose the weights, to fill the margin and to iterate.
    form : str
        The form in which the problem was solved: "operator", "fourier" or "reduced".
    psf : array or None
        The PSF that was used, after any estimation, clean-up or refinement. None for a system.
    image : array or None
        The solution in the input's shape and units, clipped to its type's range. None for a
        system.
    fixed : Restored or None
        If the PSF was refined, the same run with the observed PSF, rescaled to sum one.

    See Also
    --------
    deblur : Deblur an image.
    rstls : Solve a linear system whose matrix has structured errors.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> A = np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]])
    >>> result = palmrun.rstls(A, [3.0, 8.0, 7.0], lam=0.1, sigma=1e-3, refine=False)
    >>> result.z.round(3)
    array([3., 4.])
    >>> result.form, result.psf
    ('operator', None)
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


def solve_instance(
    build_instance: Callable[[], RstlsInstance], method: Method, stop: Stop, stages: Stages
) -> Restored:
    """Build an instance and solve it. The result's time includes both."""
    stopwatch = stages.stopwatch()
    instance = stages.compute(build_instance)
    stepwise = stop.target is not None or stop.record_stationarity
    iteration = build_iteration(
        method, instance.problem, instance.start, stop.max_iter, stepwise=stepwise
    )
    run = stages.iterate("solving", iteration, stop, to_arrays=instance.to_arrays)
    del iteration  # its arrays are as large as the solution that is about to be formed
    result = to_restored(instance, run, stopwatch.seconds)
    stages.keep(lambda: result_arrays(result))  # releases the instance, which is as large again
    return result


def to_restored(instance: RstlsInstance, run: Result, seconds: float) -> Restored:
    """Convert a run's last iterate to the paper's variables."""
    blocks = tuple(map(np.asarray, run.blocks))
    return Restored(
        z=instance.to_z(blocks[0]),
        u=instance.to_u(blocks),
        lam=instance.lam,
        sigma=instance.sigma_w,
        run=dataclasses.replace(run, warnings=instance.warnings + run.warnings),
        seconds=seconds,
        form=instance.form,
        psf=instance.to_psf(blocks),
    )


def to_photo_units(result: Restored, photo: Photo) -> Restored:
    """Return the result with its `image`, and with `sigma` in the photo's units."""
    fixed = to_photo_units(result.fixed, photo) if result.fixed else None
    return dataclasses.replace(
        result, image=photo.to_image(result.z), sigma=photo.scale * result.sigma, fixed=fixed
    )


def deblur_quadratic(
    photo: Photo,
    planes: Array,
    psf: Array,
    keys: RstlsKeys,
    method: Method,
    init: list[Array] | None,
    stop: Stop,
    stages: Stages,
) -> Restored:
    """Deblur `planes`, which are those of the photo or a simulated blur of them.

    If the PSF is refined, a second run with the fixed PSF follows, for comparison.
    """
    extra_per_pixel = 0
    remedy = ""
    if keys.refine:
        extra_per_pixel += 2 * min(keys.bins, psf.size)
        remedy = "problem.bins"
    if keys.form == "operator":
        extra_per_pixel += 4 * psf.size
    photo.check_memory(len(planes), extra_per_pixel, remedy)

    def results() -> Iterator[Restored]:
        sigma_w = photo.scale_sigma(keys.sigma)
        build = functools.partial(build_image_instance, planes, psf, keys, sigma_w, init)
        result = solve_instance(build, method, stop, stages)
        yield result
        if keys.refine:
            baseline = keys.for_fixed_psf(result.lam)
            build = functools.partial(
                build_image_instance, planes, psf, baseline, result.sigma, None
            )
            fixed = solve_instance(build, method, stop, stages.auxiliary("fixed kernel"))
            yield dataclasses.replace(result, fixed=fixed)

    return to_photo_units(stages.last(results()), photo)
