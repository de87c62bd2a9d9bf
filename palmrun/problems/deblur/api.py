"""The Python function for a photo under `problem=rstls`."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.imaging.channels import select_colour_bands
from palmrun.jit.blas import serial_blas
from palmrun.problems.deblur.pipeline import check_psf_fits
from palmrun.problems.deblur.task import PhotoTask
from palmrun.problems.pictures.noise_level import check_sigma_units
from palmrun.problems.rstls.api import (
    DEFAULT_ALGO,
    DEFAULT_STOP,
    build_rstls_task,
    require_unmasked,
)
from palmrun.problems.rstls.image_task import BlurredImage
from palmrun.problems.rstls.photo import Photo
from palmrun.problems.rstls.pipeline import Restored
from palmrun.problems.rstls.settings import ESTIMATE
from palmrun.tasks.building import Algo
from palmrun.tasks.stages import Stages


def deblur(
    image: ArrayLike,
    psf: ArrayLike | str | None = None,
    algo: Algo = DEFAULT_ALGO,
    *,
    init: Sequence[ArrayLike] | None = None,
    stop: Stop = DEFAULT_STOP,
    **settings: Any,
) -> Restored:
    """Deblur a photo, with a given or an estimated point spread function (PSF).

    With b the blurred image and A(u) the blur, corrected by u, the algorithm minimises

        ‖A(u)z − b‖² + λσ²‖∇z‖² + (σ/σₑ)²‖u‖².

    With ``prior="gradient"``, the minimiser z is the result. With "tv" or "patches", it
    initialises a second stage under that prior, which keeps edges sharper.

    Parameters
    ----------
    image : array of shape (height, width) or (height, width, channels)
        The blurred image, grey or RGB. An alpha channel is left unchanged.
    psf : array or {"gaussian", "estimate"}, default=None
        The PSF, or blur kernel. An array is rescaled to sum one, and its centre is the entry
        (rows // 2, columns // 2). None means "gaussian". "estimate" runs blind deconvolution,
        whose result is aligned with the input.
    algo : str or callable, default="nam_ag"
        The algorithm for the quadratic model, such as "nam_ag", "spa", "palm" or "pam", or your
        own method.
    init : pair of arrays, default=None
        The start (z, u). With None, z = b and u = 0.
    stop : Stop, default=Stop(max_iter=25000, tol=1e-10)
        The stopping criteria of ``algo``. Each inner step counts as an iteration.
    **settings : dict
        The other ``problem.*`` and ``algo.*`` keys, with their defaults for an image file. The
        main ones are:

        - ``prior``, default "patches": "patches" (groups of similar patches), "tv" (total
          variation), "gradient" or "identity". If ``form`` or a numeric ``lam`` is given, the
          default is "gradient".
        - ``strength``, default 1.0: a factor on the noise level under "tv" and "patches". A
          higher value gives a smoother result.
        - ``psf_width``, default 2: the standard deviation of the Gaussian, in pixels.
        - ``psf_size``, default None: the side of the Gaussian, which with None follows from
          ``psf_width``. For an estimate it is an upper bound on the blur's length, and None means
          101, or a third of the image's shorter side if that is less.
        - ``refine``, default False: whether to refine the given PSF.
        - ``sigma``, default None: the noise level σ in the image's units. With None it is
          estimated.
        - ``lam``, default "auto": the weight λ. "auto" chooses it by cross-validation.
        - ``boundary``, default "open": "open" assumes nothing beyond the borders, and "periodic"
          assumes that the image wraps round.

    Returns
    -------
    Restored
        The deblurred ``image``, the ``psf`` that was used and the ``run``. If the result is
        unreliable, the run has the status "failed" and its ``error`` gives the reason.

    See Also
    --------
    rstls : The quadratic model for a general linear system.
    denoise : Remove noise from an image that is not blurred.

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021, section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> import palmrun
    >>> sharp = np.full((32, 32), 0.2)
    >>> sharp[8:20, 10:24] = 0.8
    >>> psf = np.ones((3, 3)) / 9
    >>> noise = np.random.default_rng(0).normal(0, 0.002, sharp.shape)
    >>> blurred = ndimage.convolve(sharp, psf) + noise
    >>> result = palmrun.deblur(blurred, psf, prior="tv")
    >>> result.image.shape
    (32, 32)
    >>> print(np.linalg.norm(result.image - sharp) < np.linalg.norm(blurred - sharp) / 2)
    True
    """
    if isinstance(psf, str):
        if psf not in ("gaussian", ESTIMATE):
            raise InputError(f'The kernel must be an array, "gaussian" or "estimate", not "{psf}".')
        settings["psf"] = psf
    task = build_rstls_task(PhotoTask, algo, init, stop, settings)
    pixels = require_unmasked("image", image)
    photo = Photo(pixels)
    given_psf = None if psf is None or isinstance(psf, str) else require_unmasked("kernel", psf)
    check_sigma_units(task.keys.sigma, [select_colour_bands(pixels)])
    data = BlurredImage(photo, task.keys.for_photo(), given_psf)
    check_psf_fits(data)
    with serial_blas:
        return task.deblur_image(data, Stages()).trial.result
