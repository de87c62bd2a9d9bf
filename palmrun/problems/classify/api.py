"""The Python function for `problem=classify`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.samples import Samples
from palmrun.errors import InputError
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def classify(
    samples: ArrayLike,
    labels: ArrayLike | None = None,
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Train a classifier on sparse codes, or label samples with one that is trained.

    Training minimises ½‖Y − DCᵀ‖² + (α/2)‖L − WCᵀ‖² over a dictionary D, sparse codes C and a
    linear classifier W, where L marks the classes. To label, give `learn=False` and `init`.

    Parameters
    ----------
    samples : (p, n) array
        One in each row.
    labels : (p,) array, optional
        Their classes, which are compared as text.
    algo : str or callable, optional
        "alg2" by default. "alg3" also makes the atoms incoherent.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `case`, `sparsity` and `holdout`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds the model, and as `predicted` the class of each sample in `scored`: the
        held-out ones, or all when labelling. `metrics` holds their `accuracy`.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    section 4.2.
    """
    values, classes = np.asarray(samples), None if labels is None else np.ravel(labels).astype(str)
    if classes is not None and classes.shape != values.shape[:1]:
        raise InputError(f"There are {len(classes)} labels for samples of shape {values.shape}.")
    task = build_task("classify", algo, stop, seed, **settings)
    solved = task.run(task.validate(Samples(values, classes)))
    predictions = solved.instance
    if len(predictions.rows):
        solved.solution.arrays["scored"] = predictions.rows
        solved.solution.arrays["predicted"] = predictions.classes[predictions.predicted]
    return solved.solution
