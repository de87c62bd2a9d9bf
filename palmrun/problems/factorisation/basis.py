"""Known parts, from `problem.basis`, laid out like the data's rows."""

from pathlib import Path

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.files import read_bytes
from palmrun.data.labels import are_distinct, listed, positions
from palmrun.data.matrices import holds_variables, read_matrix, read_variables
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.csv_writer import as_text
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.factorisation.losses import Loss
from palmrun.tasks.checks import real_matrix
from palmrun.warning_codes import Code, CodedWarning

RESULT_FILES = "X.csv", "solution.npz"


def read_basis(name: str) -> Matrix:
    """Read a matrix with a part in each column, or an earlier run's folder or solution."""
    path = user_path(name)
    if not path.exists():
        raise InputError(f"problem.basis={name} is not an existing file.")
    if path.is_dir() or (path.name == "solution.npz" and _has_names(path)):
        folder = path if path.is_dir() else path.parent
        path = next((folder / each for each in RESULT_FILES if (folder / each).is_file()), path)
    if path.is_file() and holds_variables(read_bytes(path)) and "X" in read_variables(path)[0]:
        return read_matrix(path, Reading(key="X"))
    return read_matrix(path, Reading(long=False))


def _has_names(solution: Path) -> bool:
    """Whether the X.csv beside a solution is that solution's, and so can name its rows."""
    table = solution.with_name("X.csv")
    if not table.is_file():
        return False
    own, named = read_variables(solution)[0].get("X"), read_matrix(table).values
    return np.shape(own) == named.shape and np.allclose(own, named)  # type: ignore[arg-type]


def matched(basis: Matrix, data: Matrix, loss: Loss) -> tuple[Array, Matrix, list[str]]:
    """Return the basis and the data on the rows that can be fitted, and notes on any others."""
    values = basis.values
    parts = real_matrix("problem.basis", values[:, None] if values.ndim == 1 else values)
    if parts.min() < 0 or not parts.any():
        raise InputError("problem.basis must hold nonnegative parts, one in each column.")
    parts, data, notes = _on_shared_rows(parts, basis, data)
    is_covered = parts.any(axis=1)
    if loss.beta == 2 or is_covered.all():
        return parts, data, notes
    note = CodedWarning(
        Code.BASIS_ROWS_DROPPED,
        f"{np.sum(~is_covered)} row(s) in which every part is zero were left out",
    )
    return (
        parts[is_covered],
        data.keeping(0, np.flatnonzero(is_covered).tolist(), note),
        [*notes, note],
    )


def _on_shared_rows(parts: Array, basis: Matrix, data: Matrix) -> tuple[Array, Matrix, list[str]]:
    ours, theirs = data.names(0), basis.names(0)
    if not (ours and theirs) or _keys(ours) == _keys(theirs):
        if len(parts) != data.values.shape[0]:
            raise InputError(
                f"problem.basis has {len(parts)} rows and the data {data.values.shape[0]}. They "
                "must agree, unless both name their rows. See also dataset.transpose."
            )
        return (
            parts,
            data,
            [
                CodedWarning(
                    Code.BASIS_MATCHED_BY_POSITION,
                    "the basis is matched by position, for want of names",
                )
            ]
            * (bool(ours) != bool(theirs)),
        )
    for whose, names in ("problem.basis", theirs), ("The data", ours):
        if not are_distinct(_keys(names)):
            raise InputError(f"{whose} repeats a row's name, so the rows cannot be matched.")
    place = {key: i for i, key in enumerate(_keys(theirs))}
    found = [place.get(key) for key in _keys(ours)]
    shared = [i for i, j in enumerate(found) if j is not None]
    if 2 * len(shared) < min(len(ours), len(theirs)):
        raise InputError(
            f"Only {len(shared)} rows have the same name in problem.basis, which starts with "
            f"{listed(theirs, 3)}, and in the data, which starts with {listed(ours, 3)}. Rename "
            "them, or see dataset.transpose."
        )
    notes: list[str] = []
    if lacking := [name for name, j in zip(ours, found, strict=True) if j is None]:
        data = data.keeping(0, shared, "matched to the basis")
        notes.append(
            CodedWarning(
                Code.BASIS_ROWS_DROPPED,
                f"{len(lacking)} row(s) are not in the basis, and were left out: {listed(lacking)}",
            )
        )
    if len(shared) < len(theirs):
        notes.append(
            CodedWarning(
                Code.BASIS_ROWS_DROPPED,
                f"{len(theirs) - len(shared)} row(s) of the basis are not in the data",
            )
        )
    return parts[[j for j in found if j is not None]], data, notes


def _keys(names: list[str]) -> list[object]:
    """400 and 400.0 are one wavelength, and a name is the same once it has been saved."""
    numbers = positions(names)
    return [*map(as_text, names)] if numbers is None else [f"{x:.12g}" for x in numbers]
