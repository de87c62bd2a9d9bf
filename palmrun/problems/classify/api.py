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
    """Train a classifier on sparse codes, or label samples with a trained one.

    Training minimises ½‖Y − DCᵀ‖² + (α/2)‖L − WCᵀ‖² over a dictionary D, sparse codes C and a
    linear classifier W, where Y holds the samples and L their one-hot labels. To label new samples,
    pass `learn=False` and the trained model as `init`.

    Parameters
    ----------
    samples : array_like of shape (n_samples, n_features)
        The samples, one in each row.
    labels : array_like of shape (n_samples,), default=None
        Their classes, which are compared as strings. Training requires them.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "alg2". "alg3"
        also makes the atoms incoherent.
    stop : Stop, default=None
        The stopping criteria. None means at most 20 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the split, of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `case` (default None): "b" for D-KSVD, "c" for LC-KSVD or "d" for the incoherent model.
          None means "d" with "alg3", and otherwise "b".
        - `atoms` (default None): the number of atoms. None means 15 for each class.
        - `sparsity` (default None): the maximum number of nonzeros in a code. None means
          n_features/16, but from 5 to 30.
        - `alpha` (default 0.1): α, or a list of candidates to select from by validation.
        - `standardise` (default False): whether to give each feature zero mean and unit variance.
        - `holdout` (default None): the fraction of each class to test on. None means a half, and 0
          trains on all samples.
        - `trials` (default None): the number of splits to average the metrics over. None means one.
        - `init` (default "classes"): "classes" runs K-SVD on each class. The `arrays` of an earlier
          solution start from that model.
        - `learn` (default True): False only labels the samples, with the model in `init`.

    Returns
    -------
    Solution
        `arrays` holds the model, the row numbers of the `scored` samples and their `predicted`
        classes. These are the held-out samples, or all samples if `learn` is False. `metrics` holds
        their `accuracy` in percent, if their labels are known.

    See Also
    --------
    learn_dictionary : Learn a dictionary without labels.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    section 4.2.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> labels = np.repeat([0, 1], 20)
    >>> samples = np.eye(8)[labels] + 0.05 * np.random.default_rng(0).standard_normal((40, 8))
    >>> model = palmrun.classify(samples, labels, atoms=4, sparsity=1, holdout=0)
    >>> palmrun.classify(np.eye(8)[:2], learn=False, init=model.arrays).arrays["predicted"].tolist()
    ['0', '1']
    """
    values = np.asarray(samples)
    classes = None if labels is None else np.ravel(labels).astype(str)
    if classes is not None and classes.shape != values.shape[:1]:
        raise InputError(f"There are {len(classes)} labels for samples of shape {values.shape}.")
    task = build_task("classify", algo, stop, seed, **settings)
    solved = task.run(task.validate(Samples(values, classes)))
    predictions = solved.instance
    if len(predictions.rows):
        solved.solution.arrays["scored"] = predictions.rows
        solved.solution.arrays["predicted"] = predictions.classes[predictions.predicted]
    return solved.solution
