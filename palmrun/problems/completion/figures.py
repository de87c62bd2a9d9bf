"""The figure of a matrix completion run."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.plots import models
from palmrun.problems.completion.model import MatrixEntries
from palmrun.tasks.results import Figures


def completion_figures(entries: MatrixEntries, X: Array, Y: Array) -> Figures:
    """Show the observed entries beside XY. A large matrix is cropped to its top left corner."""
    limit = models.MAX_PIXELS
    fit = X[:limit] @ Y[:, :limit]
    is_shown = (entries.rows < limit) & (entries.columns < limit)
    observed = np.full(fit.shape, np.nan)
    observed[entries.rows[is_shown], entries.columns[is_shown]] = entries.values[is_shown]
    return {"completed": lambda: models.plot_matrices({"observed": observed, "XY": fit})}
