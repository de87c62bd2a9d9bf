"""Problems whose coupling is a sum over samples, so that it has mini-batch gradients."""

from collections.abc import Sequence
from typing import Protocol

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.problem import Partial, Problem


class FiniteSum(Problem, Protocol):
    """The protocol of a problem whose coupling is a sum over samples, H = Σⱼ Hⱼ.

    The samples may differ between blocks. In a factorisation A ≈ XY they are the columns of A for
    the block X, and its rows for the block Y.

    See Also
    --------
    spring : A method that uses mini-batch gradients.
    check_gradients : Verify that the mini-batches add up to the whole.

    Examples
    --------
    Minimise ½·Σⱼ(x − aⱼ)², whose minimiser is the mean of the aⱼ.

    >>> import numpy as np
    >>> import palmrun
    >>> class Mean:
    ...     penalties = [palmrun.Zero()]
    ...     data = np.arange(20.0)
    ...
    ...     def n_samples(self, index):
    ...         return len(self.data)
    ...
    ...     def batch_partial(self, index, blocks, batch):
    ...         a = self.data[batch]
    ...         return palmrun.Partial(
    ...             value=lambda x: np.sum((x - a) ** 2) / 2,
    ...             gradient=lambda x: len(a) * x - a.sum(),
    ...             curvature=len(a),
    ...         )
    ...
    ...     def partial(self, index, blocks):
    ...         return self.batch_partial(index, blocks, np.arange(len(self.data)))
    >>> palmrun.solve(palmrun.spring(Mean(), [[0.0]])).blocks[0].round(3).tolist()
    [9.5]
    """

    def n_samples(self, index: int) -> int:
        """Return the number of samples of one block.

        Parameters
        ----------
        index : int
            The block.

        Returns
        -------
        int
            The number of terms in the sum.
        """

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        """Return the sum of some samples' terms, as a function of one block. It is not rescaled.

        Parameters
        ----------
        index : int
            The block that varies.
        blocks : sequence of arrays
            The current value of every block.
        batch : ndarray of int
            The indices of distinct samples, from 0 to `n_samples(index) - 1`.

        Returns
        -------
        Partial
            The sum of the Hⱼ over the batch, with its gradient and its curvature.
        """


def least_squares_partial(design: Array, target: Array, observed: Array | None = None) -> Partial:
    """Return x ↦ ½‖x·designᵀ − target‖², over the entries at which `observed` is true."""
    gram = design.T @ design

    def residual(x: Array) -> Array:
        result = x @ design.T - target
        return result if observed is None else result * observed

    def gradient(x: Array) -> Array:
        return x @ gram - target @ design if observed is None else residual(x) @ design

    return Partial(lambda x: squared_norm(residual(x)) / 2, gradient, gram)
