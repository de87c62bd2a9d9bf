"""The picture of a factorisation's parts."""

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.data.matrices import Matrix
from palmrun.data.tables import Labels
from palmrun.plots import parts


def parts_of(named: dict[str, Array], matrix: Matrix) -> Figure:
    """Draw basis images for pictures, maps and spectra for a cube, and otherwise heat maps."""
    factors, order = list(named.values()), matrix.order

    def picture(k: int) -> Array:
        if len(factors) == 3:
            return np.outer(factors[0][:, k], factors[1][:, k])
        if matrix.face_shape:
            return factors[0][:, k].reshape(matrix.face_shape, order=order)
        return factors[1][:, k].reshape(matrix.map_shape, order=order)

    if matrix.face_shape:
        chosen = parts.strongest(factors, parts.MOST_PICTURES)
        return parts.basis_images([picture(k) for k in chosen], factors[0].shape[1])
    if matrix.map_shape or len(factors) == 3:
        maps = {int(k): picture(k) for k in parts.strongest(factors, parts.MOST_PAIRS)}
        return parts.maps_and_spectra(maps, factors[0 if matrix.map_shape else 2])
    labels = matrix.labels or Labels()
    return parts.heat_maps(named, [labels.rows, labels.columns, *[None] * (len(factors) - 2)])
