"""The files that a factorisation writes in addition to its factors."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tifffile
from scipy import sparse

from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.tables.csv_writer import format_lines, format_table_lines
from palmrun.problems.factorisation.components import Components
from palmrun.problems.factorisation.ranks import RankCurve


def encode_optional_files(
    data: Matrix,
    components: Components,
    filled: Any,
    curve: RankCurve | None,
    objectives: Sequence[float],
) -> dict[str, bytes | Iterable[bytes]]:
    """Return the content of each file that applies to this run, by name."""
    files: dict[str, bytes | Iterable[bytes]] = {}
    if sparse.issparse(filled):
        buffer = io.BytesIO()
        sparse.save_npz(buffer, filled)
        files["filled.npz"] = buffer.getvalue()
    if data.map_shape:
        buffer = io.BytesIO()
        tifffile.imwrite(buffer, build_abundance_maps(data, components), photometric="minisblack")
        files["maps.tif"] = buffer.getvalue()
    elif data.labels and len(components.factors) == 2:
        labels = Labels(components.names, data.names(1))
        files["shares.csv"] = format_table_lines(components.column_fractions(), labels)
    if curve:
        rows = zip(curve.ranks, curve.losses, curve.errors, strict=True)
        files["ranks.csv"] = format_lines([("rank", "holdout_loss", "standard_error"), *rows])
    if len(objectives) > 1:
        files["starts.csv"] = format_lines([("start", "objective"), *enumerate(objectives, 1)])
    return files


def build_abundance_maps(data: Matrix, components: Components) -> Any:
    """Return each component's weights as an image of the scene, with NaN at pixels without data."""
    assert data.map_shape
    weights = components.factors[1].astype(np.float32)
    if data.values.dtype.kind == "f":
        weights[np.isnan(data.values).all(axis=0)] = np.nan
    return np.stack([column.reshape(data.map_shape, order=data.order) for column in weights.T])
