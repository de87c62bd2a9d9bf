"""The files that a factorisation writes beside its factors."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import tifffile
from scipy import sparse

from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.tables.csv_writer import format_lines, format_table
from palmrun.problems.factorisation.parts import Parts
from palmrun.problems.factorisation.ranks import Curve


def further(
    data: Matrix, parts: Parts, filled: Any, curve: Curve | None, objectives: Sequence[float]
) -> dict[str, bytes]:
    """Return those that apply to this run, by name."""
    files = {}
    if sparse.issparse(filled):
        sparse.save_npz(file := io.BytesIO(), filled)
        files["filled.npz"] = file.getvalue()
    if data.map_shape:
        tifffile.imwrite(file := io.BytesIO(), maps(data, parts), photometric="minisblack")
        files["maps.tif"] = file.getvalue()
    elif data.labels and len(parts.factors) == 2:
        files["shares.csv"] = format_table(
            parts.column_shares(), Labels(parts.names, data.names(1))
        )
    if curve:
        lines = zip(curve.ranks, curve.losses, curve.errors, strict=True)
        files["ranks.csv"] = format_lines([("rank", "holdout_loss", "standard_error"), *lines])
    if len(objectives) > 1:
        files["starts.csv"] = format_lines([("start", "objective"), *enumerate(objectives, 1)])
    return files


def maps(data: Matrix, parts: Parts) -> Any:
    """Return each component's weights as a picture of the scene, with NaN where it has no data."""
    assert data.map_shape
    weights = parts.factors[1].astype(np.float32)
    if data.values.dtype.kind == "f":
        weights[np.isnan(data.values).all(axis=0)] = np.nan
    return np.stack([each.reshape(data.map_shape, order=data.order) for each in weights.T])
