"""`problem=completion`: its keys, its data, its start and its scores."""

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from scipy import sparse

from palmrun.core.arrays import Array, Blocks, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, numbered
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.problems.completion import model
from palmrun.problems.completion.model import Completion, Entries
from palmrun.settings import Settings
from palmrun.tasks.checks import real_array, real_matrix, shaped
from palmrun.tasks.task import Figures, Solution, Task

DEFAULT_RANK = 5


class Keys(Settings):
    rank: int | None = Field(ge=1)
    lam: Annotated[float, Field(gt=0)] | Literal["auto"]
    holdout: float = Field(ge=0, lt=1)
    standardise: bool
    init: str


class Completing(Task[Keys]):
    """Fits the observed entries, and fills in the others."""

    settings = Keys
    reading_keys, unfolds = MEASUREMENT_KEYS, True
    truth: Array | None = None

    def generate(self, dataset: Dataset) -> Matrix:
        rng, rank = self.data_rng, self.keys.rank or DEFAULT_RANK
        left, right = (rng.standard_normal((side, rank)) for side in dataset.shape)
        self.truth = left @ right.T
        noisy = generators.with_noise(self.truth, dataset.noise or 0, rng)
        return Matrix(np.where(rng.random(dataset.shape) < (dataset.observed or 1), noisy, np.nan))

    def accept(self, data: Matrix) -> None:
        self.data = named_matrices.unfolded(data)
        self.known, self.about = _entries(self.data.values), str(self.data)
        self.seen, self.hidden = parts = self.known.split(self.keys.holdout, self.data_rng)
        self.offset, self.scale = np.zeros(1), np.ones(1)
        if self.keys.standardise:
            self.offset, self.scale = self.seen.column_moments()
            self.seen, self.hidden = (each.standardised(self.offset, self.scale) for each in parts)

    def prepare(self) -> Iteration:
        seen, start, lam = self.seen, self._first(), self.keys.lam
        rank = start[0].shape[1]
        for axis, what in zip(seen.by_axis, ("row", "column"), strict=True):
            if count := int(np.sum(np.diff(axis.indptr) < rank)):
                self.notes.append(
                    f"{count} {what}(s) have fewer entries than the rank, "
                    "so they are filled in towards zero"
                )
        if not isinstance(lam, float):
            lam, fitted, error = model.validated(seen, rank, self.solver_rng)
            if self.keys.init == "svd":
                start = fitted
            if self.keys.init == "svd" and not self.is_users:
                self.notes.append(
                    "it starts from the fit that chose lam; to compare algorithms, set problem.lam"
                )
            if error > 1 and not self.keys.standardise:
                self.notes.append(
                    "each column's mean predicts hidden entries better; if the columns have "
                    "offsets or units of their own, set problem.standardise=true"
                )
        self.used = {"rank": rank, "lam": lam}
        energy = squared_norm(seen.values) * len(seen.values) / math.prod(seen.shape)
        return self.method(Completion(seen, lam, [math.sqrt(energy / rank) or 1] * 2), start)

    def _first(self) -> Blocks:
        start, (rows, columns) = self.start(["svd", "random"], ["X", "Y"]), self.seen.shape
        rank = self.keys.rank or min(
            self.data.rank or DEFAULT_RANK, max(min(rows, columns) // 2, 1)
        )
        if not isinstance(start, str):
            X = shaped("The starting X", start[0], (rows, self.keys.rank))
            rank = X.shape[1]
            start = X, shaped("The starting Y", start[1], (rank, columns)).T.copy()
        if rank > (shorter := min(rows, columns)):
            raise InputError(f"problem.rank={rank} is above the data's shorter side, {shorter}.")
        numbers = 10 * (rank * (rows + columns) + len(self.seen.values))
        require_numbers(numbers, "Completion", "problem.rank")
        if start == "svd":
            return model.spectral_start(self.seen, rank)
        return model.random_start(self.seen, rank, self.start_rng) if start == "random" else start

    def score(self, run: Result) -> Solution:
        X, Yt = blocks = tuple(map(np.asarray, run.blocks))
        known, lam, error = self.known, self.used["lam"], self.seen.error(blocks)
        missing = math.prod(known.shape) - len(known.values)
        metrics = {"relative_error": error, "lam": lam, "missing": missing}
        headline = f"Rank {X.shape[1]}, lam {lam:.3g}, relative error {error:.3g}"
        if len(self.hidden.values):
            metrics["holdout_error"] = self.hidden.error(blocks)
            headline += f", on held-out entries {metrics['holdout_error']:.3g}"
        arrays = {"X": X, "Y": Yt.T}
        if self.keys.standardise:
            arrays |= {"offset": self.offset, "scale": self.scale}
        if not sparse.issparse(self.data.values):
            arrays["filled"] = filled = X @ Yt.T * self.scale + self.offset
            if self.truth is not None:
                metrics["recovery_error"] = relative_norm(filled - self.truth, self.truth)
                headline += f", on the whole true matrix {metrics['recovery_error']:.3g}"
            filled[known.rows, known.columns] = known.values
        return Solution(run, arrays, metrics, headline)

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        names = numbered("component", self.used["rank"], labels)
        return {
            "X": Labels(labels.rows, names),
            "Y": Labels(names, labels.columns),
            "filled": labels,
        }

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        seen, most = self.seen, models.MOST_PIXELS
        fit = solution.arrays["X"][:most] @ solution.arrays["Y"][:, :most]
        shown, observed = (seen.rows < most) & (seen.columns < most), np.full(fit.shape, np.nan)
        observed[seen.rows[shown], seen.columns[shown]] = seen.values[shown]
        return {"completed": lambda: models.matrices({"observed": observed, "XY": fit})}


def _entries(values: Any) -> Entries:
    """A sparse matrix's stored entries are the observed ones. NaN is missing in any matrix."""
    if sparse.issparse(values) and values.nnz:
        stored = sparse.coo_array(values, copy=True)
        stored.sum_duplicates()
        rows, columns = stored.coords
        data = real_array("A stored entry", stored.data, missing=True)
    else:
        dense = real_matrix("The data", values, missing=True)
        rows, columns, data = *np.indices(dense.shape).reshape(2, -1), dense.ravel()
    if not (known := ~np.isnan(data)).any():
        raise InputError("Every entry of the data is missing.")
    return Entries(
        rows[known].astype(np.int64), columns[known].astype(np.int64), data[known], values.shape
    )
