"""The pictures that suit a factorisation's parts."""

import functools

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.data.labels import positions
from palmrun.data.matrix import Matrix
from palmrun.plots import parts as plots
from palmrun.problems.factorisation.output_files import maps
from palmrun.problems.factorisation.parts import Parts
from palmrun.problems.factorisation.ranks import Curve
from palmrun.tasks.results import Figures

LEAST_BANDS = 8


def figures_of(
    data: Matrix, parts: Parts, names: list[str], curve: Curve | None, loss: str
) -> Figures:
    """Return the parts in the form that suits them, and any curve that chose the rank."""
    titles = [name.replace("Y", "Yᵀ") for name in names]
    labels = [data.names(axis) for axis in range(len(names))]
    heat_maps = functools.partial(
        plots.heat_maps, dict(zip(titles, parts.factors, strict=True)), labels
    )
    figures: Figures = {"parts": heat_maps}
    if _is_scene(data, parts) or data.face_shape:
        figures["parts"] = lambda: _pictures(data, parts)
    elif any(labels):
        figures = {"parts": lambda: _profiles(data, parts), "factors": heat_maps}
    if curve:
        figures["ranks"] = lambda: plots.rank_curve(*curve[:4], loss)
    return figures


def _is_scene(data: Matrix, parts: Parts) -> bool:
    return bool(data.map_shape) or (len(parts.factors) == 3 and isinstance(data.values, np.ndarray))


def _chosen(parts: Parts, count: int) -> dict[int, str]:
    """Return the heaviest components in their own order, each with its title."""
    heaviest = np.sort(np.argsort(-parts.shares, kind="stable")[:count])
    return {k: f"{parts.names[k].replace('_', ' ')} ({parts.shares[k]:.0%})" for k in heaviest}


def _pictures(data: Matrix, parts: Parts) -> Figure:
    factors, rank = parts.factors, len(parts.names)
    scene = maps(data, parts) if data.map_shape else None

    def picture(k: int) -> Array:
        if len(factors) == 3:
            return np.outer(factors[0][:, k], factors[1][:, k])
        if scene is not None:
            return scene[k]
        return factors[0][:, k].reshape(data.face_shape or (), order=data.order)

    if data.face_shape:
        return plots.basis_images([*map(picture, _chosen(parts, plots.MOST_PICTURES))], rank)
    axis = 0 if data.map_shape else 2
    shown = _chosen(parts, plots.MOST_PAIRS)
    pairs = [(title, picture(k), factors[axis][:, k]) for k, title in shown.items()]
    places = positions(data.names(axis))
    return plots.maps_and_spectra(pairs, rank, places, "band" if places is None else data.unit)


def _profiles(data: Matrix, parts: Parts) -> Figure:
    """Draw spectra along an axis of numbers, and otherwise bars along the first with names."""
    named = [axis for axis in range(len(parts.factors)) if data.names(axis)]
    spectral = [axis for axis in named if _is_spectral(data.names(axis))]
    axis = (spectral or named)[0]
    shown = _chosen(parts, plots.MOST_PAIRS)
    profiles = [(title, parts.factors[axis][:, k]) for k, title in shown.items()]
    if spectral and (places := positions(data.names(axis))) is not None:
        return plots.spectra(profiles, len(parts.names), places, data.unit * (axis == 0))
    return plots.bars(profiles, len(parts.names), data.names(axis) or [])


def _is_spectral(names: list[str] | None) -> bool:
    """Numbers that only count from 0 or 1 are no wavelengths."""
    places = positions(names)
    if places is None or len(places) < LEAST_BANDS:
        return False
    return not (places[0] in (0, 1) and (places % 1 == 0).all())
