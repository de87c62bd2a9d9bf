"""The Python function for a photo under `problem=rstls`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.images.pictures import Picture
from palmrun.errors import InputError
from palmrun.problems.deblur.task import PhotoTask
from palmrun.problems.rstls.api import ALGO, STOP, build_rstls_task, unmasked
from palmrun.problems.rstls.image_task import BlurredImage
from palmrun.problems.rstls.pipeline import Photo, Restored
from palmrun.problems.rstls.settings import ESTIMATE
from palmrun.tasks.building import Algo
from palmrun.tasks.results import Loaded


def deblur(
    image: ArrayLike,
    psf: ArrayLike | str | None = None,
    algo: Algo = ALGO,
    *,
    init: Sequence[ArrayLike] | None = None,
    stop: Stop = STOP,
    **settings: Any,
) -> Restored:
    """Deblur a photo, with or without its kernel.

    `algo` minimises ‖A(u)z − b‖² + λσ²‖∇z‖² + (σ/σₑ)²‖u‖², where A(u) is the blur. That is the
    answer under `prior="gradient"`, and the start under "patches", the default, or "tv".

    Parameters
    ----------
    image : array
        b, grey or RGB. Alpha is left as it is.
    psf : array or "estimate", optional
        The kernel. By default it is a Gaussian of `psf_width`. "estimate" finds one of at most
        `psf_size` from the picture.
    algo : str or callable
    init : pair of arrays, optional
        (z, u). By default z = b and u = 0.
    stop : Stop
        The budgets of `algo`. Inner steps count as iterations.
    **settings
        The other `problem.*` and `algo.*` keys, such as `strength` and `refine`, with a file's
        defaults.

    Returns
    -------
    Restored
        If it is not to be trusted, its run has the status "failed", and its `error` says why.

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021,
    section 5.
    """
    if isinstance(psf, str) and psf not in ("gaussian", ESTIMATE):
        raise InputError(f'The kernel must be an array, "gaussian" or "estimate", not "{psf}".')
    if isinstance(psf, str):
        settings["psf"] = psf
    task = build_rstls_task(PhotoTask, algo, init, stop, settings)
    pixels = unmasked("image", image)
    photo = Photo(pixels)
    given_psf = None if psf is None or isinstance(psf, str) else unmasked("kernel", psf)
    data = BlurredImage(Picture(pixels), photo, task.keys.for_photo(), given_psf)
    solved = task.run(Loaded(data, ""))
    return dataclasses.replace(solved.instance.trial.result, run=solved.solution.run)
