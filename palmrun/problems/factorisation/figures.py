"""Figures of a factorisation's components."""

import functools

import numpy as np
from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.data.labels import parse_coordinates
from palmrun.data.matrix import Matrix
from palmrun.plots import parts as plots
from palmrun.problems.factorisation.components import Components
from palmrun.problems.factorisation.output_files import build_abundance_maps
from palmrun.problems.factorisation.ranks import RankCurve
from palmrun.tasks.results import Figures

MIN_SPECTRAL_BANDS = 8


def build_figures(
    data: Matrix, components: Components, names: list[str], curve: RankCurve | None, loss: str
) -> Figures:
    """Return the components in the form that suits the data, and any rank-selection curve."""
    titles = [name.replace("Y", "Yᵀ") for name in names]
    labels = [data.names(axis) for axis in range(len(names))]
    factors = dict(zip(titles, components.factors, strict=True))
    heat_maps = functools.partial(plots.plot_heat_maps, factors, labels)
    figures: Figures = {"parts": heat_maps}
    is_cube = len(components.factors) == 3 and isinstance(data.values, np.ndarray)
    if data.map_shape or is_cube or data.face_shape:
        figures["parts"] = lambda: _plot_images(data, components)
    elif any(labels):
        figures = {"parts": lambda: _plot_profiles(data, components), "factors": heat_maps}
    if curve:
        figures["ranks"] = lambda: plots.plot_rank_curve(
            curve.ranks, curve.losses, curve.errors, curve.chosen, loss
        )
    return figures


def _select_largest(components: Components, count: int) -> dict[int, str]:
    """Return the titles of the `count` largest components by index, in their original order."""
    fractions = components.fractions
    largest = np.sort(np.argsort(-fractions, kind="stable")[:count])
    return {k: f"{components.names[k].replace('_', ' ')} ({fractions[k]:.0%})" for k in largest}


def _plot_images(data: Matrix, components: Components) -> Figure:
    """Draw basis images, or each component's abundance map beside its spectrum."""
    factors = components.factors
    rank = len(components.names)
    maps = build_abundance_maps(data, components) if data.map_shape else None

    def to_image(k: int) -> Array:
        if len(factors) == 3:
            return np.outer(factors[0][:, k], factors[1][:, k])
        if maps is not None:
            return maps[k]
        return factors[0][:, k].reshape(data.face_shape or (), order=data.order)

    if data.face_shape:
        shown = _select_largest(components, plots.MAX_BASIS_IMAGES)
        return plots.plot_basis_images([to_image(k) for k in shown], rank)
    axis = 0 if data.map_shape else 2
    shown = _select_largest(components, plots.MAX_COMPONENTS)
    pairs = [(title, to_image(k), factors[axis][:, k]) for k, title in shown.items()]
    wavelengths = parse_coordinates(data.names(axis))
    unit = "band" if wavelengths is None else data.unit
    return plots.plot_maps_and_spectra(pairs, rank, wavelengths, unit)


def _plot_profiles(data: Matrix, components: Components) -> Figure:
    """Draw spectra along an axis with numeric labels, or else bars along the first labelled one."""
    labelled = [axis for axis in range(len(components.factors)) if data.names(axis)]
    spectral = [axis for axis in labelled if _is_spectral(data.names(axis))]
    axis = spectral[0] if spectral else labelled[0]
    rank = len(components.names)
    shown = _select_largest(components, plots.MAX_COMPONENTS)
    profiles = [(title, components.factors[axis][:, k]) for k, title in shown.items()]
    wavelengths = parse_coordinates(data.names(axis)) if spectral else None
    if wavelengths is None:
        return plots.plot_bars(profiles, rank, data.names(axis) or [])
    return plots.plot_spectra(profiles, rank, wavelengths, data.unit if axis == 0 else "")


def _is_spectral(labels: list[str] | None) -> bool:
    """Whether the labels look like wavelengths. Integers that start at 0 or 1 are an index."""
    numbers = parse_coordinates(labels)
    if numbers is None or len(numbers) < MIN_SPECTRAL_BANDS:
        return False
    is_index = numbers[0] in (0, 1) and (numbers % 1 == 0).all()
    return not is_index
