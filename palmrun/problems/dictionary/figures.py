"""The figure of a dictionary learning run."""

from palmrun.core.arrays import Array
from palmrun.data.matrix import Matrix
from palmrun.plots import models, parts
from palmrun.tasks.results import Figures

MAX_CODES_SHOWN = 100


def dictionary_figures(matrix: Matrix, D: Array, C: Array) -> Figures:
    """Show the main atoms as images if the signals are images, and otherwise D and C."""
    shape = matrix.face_shape
    if not shape:
        panels = {"D": D, "C, first signals": C[:MAX_CODES_SHOWN]}
        return {"atoms": lambda: models.plot_matrices(panels, one_scale=False)}
    shown = parts.select_strongest([D, C], parts.MAX_BASIS_IMAGES)
    images = [(D[:, k].max() - D[:, k]).reshape(shape, order=matrix.order) for k in shown]
    return {"atoms": lambda: parts.plot_basis_images(images, D.shape[1])}
