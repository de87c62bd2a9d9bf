"""The Python function for `problem=denoise`."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun import defaults
from palmrun.core.stop import Stop
from palmrun.problems.denoise.bands import check_input
from palmrun.problems.denoise.pipeline import Denoised, denoise_image
from palmrun.problems.pictures.noise_level import check_sigma_units
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.stages import Stages

DEFAULTS = defaults.read("problem/denoise")
DEFAULT_ALGO = defaults.default_algorithm("denoise")


def denoise(
    image: ArrayLike,
    algo: Algo = DEFAULT_ALGO,
    *,
    init: str | ArrayLike = DEFAULTS["problem"]["init"],
    stop: Stop = Stop(**DEFAULTS["stop"]),
    seed: int = 0,
    **settings: Any,
) -> Denoised:
    """Remove the noise from an image.

    The noise is modelled from the image itself, unless `sigma` is given. A dictionary is learned
    for the image's patches Y, by minimising ½‖Y − DCᵀ‖² + λ‖C‖₀ over atoms of unit norm, and the
    patches are coded over it by orthogonal matching pursuit (OMP). With that result as the pilot
    estimate, groups of similar patches are then refitted together.

    Parameters
    ----------
    image : array_like of shape (height, width) or (height, width, bands)
        The noisy image. It may be a masked array, whose masked values do not affect the result.
        The last of 2 or 4 bands is treated as alpha and left unchanged, unless ``alpha=False``.
    algo : str or callable, default="alg2"
        The method that learns the dictionary, such as "alg2", "alg3", "palm", "pam" or "ksvd".
        "dct" keeps the initial dictionary.
    init : {"dct", "patches", "random"} or array_like of shape (n, atoms), default="dct"
        The initial dictionary: the overcomplete DCT, random patches, random patches minus their
        means, or an array with one atom in each column. A patch holds n values, which is
        ``patch**2`` for a grey image and three times that for a colour image.
    stop : Stop, default=Stop(max_iter=30)
        The budgets for learning the dictionary.
    seed : int, default=0
        Seeds the choice of training patches, and of a random initial dictionary. As released, this
        function uses the seed directly, while the command line derives a random stream from it.
        The two therefore draw different training patches for the same seed.
    **settings : dict
        The other ``problem.*`` and ``algo.*`` keys. ``noise="white", grouping=False`` gives the
        paper's method alone. The main keys are:

        - ``sigma`` (default None): the root mean square of the noise, in the image's units. None
          estimates it.
        - ``noise`` (default None): "white", "coloured", "poisson", or "auto" for the kind that
          fits. None means "white" if `sigma` is given, and otherwise "auto".
        - ``strength`` (default 1.0): a factor on the estimated or given noise level.
        - ``grouping`` (default None): whether to refit groups of similar patches. None means True.
        - ``alpha`` (default None): whether the last band is alpha. None means True for 2 or 4
          bands.
        - ``mosaic`` (default None): whether a single band is a sensor's 2×2 colour mosaic, whose
          four planes are then denoised as bands. None detects it.
        - ``patch`` (default 8): the side of a patch, in pixels.
        - ``atoms`` (default None): the size of the dictionary. None means 4n.
        - ``lam`` (default None): λ, the cost of a nonzero coefficient. None means 15σ².
        - ``dtype`` (default "float32"): the precision, "float32" or "float64".
        - ``warmup`` (default 15 for "alg2"): the maximum number of initial iterations that take a
          unit step on C. 0 gives the algorithm as printed in the paper.

    Returns
    -------
    Denoised
        The denoised image, the dictionary, a description of the noise, and the learning run.

    See Also
    --------
    deblur : Remove the blur from an image.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    section 4.1.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> clean = np.tile(np.linspace(0, 255, 32), (32, 1))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    >>> result = palmrun.denoise(noisy, sigma=20, patch=4, stop=palmrun.Stop(max_iter=3))
    >>> result.image.shape
    (32, 32)
    >>> bool(np.std(result.image - clean) < np.std(noisy - clean) / 2)
    True
    """
    task = build_task("denoise", algo, stop, seed if isinstance(seed, int) else 0, **settings)
    # As released, the seed is used directly here, while the command line derives a stream from it.
    task = dataclasses.replace(task, rng=task.rng._replace(start=np.random.default_rng(seed)))
    if not isinstance(image, np.ma.MaskedArray):
        image = np.asarray(image)
    check_input(image, task.keys.patch)
    check_sigma_units(task.keys.sigma, [image])
    start = init if isinstance(init, str) else np.asarray(init)
    return denoise_image(image, task, start, Stages())
