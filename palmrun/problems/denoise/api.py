"""The Python function for `problem=denoise`."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun import defaults
from palmrun.core.stop import Stop
from palmrun.problems.denoise.pipeline import Denoised, restore
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.stages import Stages

USUAL, ALGO = defaults.read("problem/denoise"), defaults.algorithm_of("denoise")


def denoise(
    image: ArrayLike,
    algo: Algo = ALGO,
    *,
    init: str | ArrayLike = USUAL["problem"]["init"],
    stop: Stop = Stop(**USUAL["stop"]),
    seed: int = 0,
    **settings: Any,
) -> Denoised:
    """Remove the noise from an image.

    The noise is modelled from the image itself, unless `sigma` is given. A dictionary is learned
    for its patches Y, by minimising ½‖Y − DCᵀ‖² + λ‖C‖₀ over unit atoms, and every patch is coded
    over it. With that result as the pilot, groups of similar patches are then refitted.

    Parameters
    ----------
    image : array of shape (height, width) or (height, width, bands)
        It may be masked, and hidden values then change nothing. The last of 2 or 4 bands is
        left as alpha, unless `alpha=False`.
    algo : str or callable
        The method that learns the dictionary.
    init : str or array
        "dct", "random", "patches", or a dictionary with one atom in each column.
    stop : Stop
        The budgets of the learning.
    seed : int
        Seeds the choice of training patches.
    **settings
        The other `problem.*` and `algo.*` keys, such as `strength`, `patch` and `warmup`.
        `noise="white", grouping=False` gives the paper's method alone.

    Returns
    -------
    Denoised

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    section 4.1.
    """
    task = build_task("denoise", algo, stop, seed if isinstance(seed, int) else 0, **settings)
    # As released, the seed is used directly here, while the command line derives a stream from it.
    task = dataclasses.replace(task, rng=task.rng._replace(start=np.random.default_rng(seed)))
    image = image if isinstance(image, np.ma.MaskedArray) else np.asarray(image)
    return restore(image, task, init if isinstance(init, str) else np.asarray(init), Stages())
