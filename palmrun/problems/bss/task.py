"""`problem=bss`: its keys, its data, its start and its scores."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import scipy.fft
from pydantic import Field

from palmrun.core.arrays import Array, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, numbered
from palmrun.data.matrices import read_matrix
from palmrun.data.matrix import Matrix
from palmrun.data.reading import AS_IT_IS, MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.errors import InputError, MismatchError
from palmrun.paths import user_path
from palmrun.problems.bss import model
from palmrun.settings import Settings
from palmrun.tasks.checks import real_matrix, shaped
from palmrun.tasks.generic import each_block, schedules
from palmrun.tasks.registry import Need
from palmrun.tasks.task import Figures, Solution, Task


class Keys(Settings):
    rank: int | None = Field(ge=1)
    lam: float | None = Field(gt=0)
    basis: str
    centre: bool
    init: str


class Separating(Task[Keys]):
    """The data's shorter side counts the mixtures."""

    settings = Keys
    reading_keys, unfolds = MEASUREMENT_KEYS, True
    threads_blas = True
    true: Array | None = None

    @functools.cached_property
    def basis(self) -> Array | None:
        """B, if it is a file's."""
        if (name := self.keys.basis) in ("identity", "dct"):
            return None
        if not (path := user_path(name)).exists():
            raise InputError(f"problem.basis={name} is neither identity, dct nor an existing file.")
        return real_matrix("The basis", read_matrix(path, AS_IT_IS).values)

    def synthesis(self, Y: Array) -> Array:
        """Return the sources YB."""
        if self.basis is not None:
            return Y @ self.basis
        return scipy.fft.idct(Y, norm="ortho") if self.keys.basis == "dct" else Y

    def generate(self, dataset: Dataset) -> Matrix:
        """A tenth of the sources' coefficients are not zero."""
        (mixtures, length), rng = dataset.shape, self.data_rng
        length = length if self.basis is None else len(self.basis)
        codes = generators.sparse_rows(
            rng, self.keys.rank or mixtures, length, math.ceil(length / 10)
        )
        self.true = self.synthesis(codes)
        mixed = generators.unit_columns(rng, mixtures, len(self.true)) @ self.true
        return Matrix(generators.with_noise(mixed, dataset.noise or 0, rng))

    def accept(self, data: Matrix) -> None:
        data = named_matrices.unfolded(data)
        X = real_matrix("The data", data.values)
        self.is_tall = self.true is None and X.shape[0] > X.shape[1]
        self.about = f"{data}; the {'columns' if self.is_tall else 'rows'} are the mixtures"
        X = np.ascontiguousarray(X.T) if self.is_tall else X
        offsets = np.median(X, axis=1, keepdims=True)
        self.X = X - offsets if self.keys.centre else X
        has_offsets = squared_norm(offsets) > 0.01 * np.mean(X**2) * len(X)
        if has_offsets and self.keys.basis == "identity" and not self.keys.centre:
            self.notes.append(
                "the mixtures have offsets, which sparse sources lack; try problem.centre=true"
            )
        if self.basis is not None and (length := self.basis.shape[1]) != X.shape[1]:
            raise InputError(
                f"The basis has rows of {length}, but a mixture has {X.shape[1]} samples."
            )

    def prepare(self) -> Iteration:
        basis, method, lam = self.basis, self.method, self.keys.lam
        # The DCT is orthonormal, so the misfit is the same.
        X = scipy.fft.dct(self.X, norm="ortho") if self.keys.basis == "dct" else self.X
        coefficients = X if basis is None else np.linalg.lstsq(basis.T, X.T)[0].T
        A, Y = self._first(coefficients)
        if lam is None:  # the same for any start
            mixing = model.clustered_mixing(coefficients, len(Y), np.random.default_rng(0))
            lam = model.faint_weight(mixing, coefficients)
            lam *= 1 if basis is None else squared_norm(basis) / len(basis)
        self.used = {"rank": len(Y), "lam": lam}
        updates = each_block(method.options["updates"], 2) if method.name == "hybrid" else []
        if method.need == Need.GRADIENT and not {"proximal", "exact"} & {*updates}:
            return method(model.Separation(X, lam, basis), [A, Y])
        # Exact steps exist only for one source at a time, so they get finer blocks.
        if basis is not None:
            raise MismatchError(
                "With a basis from a file there is no exact step. Use apg, palm or ipalm."
            )
        finer: dict[str, Any] = (
            {"updates": [name for name in updates for _ in Y]} if updates else {}
        )
        if method.name == "pam":
            finer = {
                "schedule": [own for own in schedules(method.options["schedule"], 2) for _ in Y]
            }
        method = dataclasses.replace(method, options={**method.options, **finer})
        return method(model.SeparationBySource(X, lam, len(Y)), [*A.T, *Y])

    def _first(self, coefficients: Array) -> tuple[Array, Array]:
        (mixtures, length), rank = coefficients.shape, self.keys.rank
        if (start := self.start(["clusters", "random"], ["A", "Y"])) == "clusters":
            A = model.clustered_mixing(coefficients, rank or mixtures, self.start_rng)
        elif start == "random":
            A = generators.unit_columns(self.start_rng, mixtures, rank or mixtures)
        else:
            A = shaped("The starting A", start[0], (mixtures, rank))
            return A, shaped("The starting Y", start[1], (A.shape[1], length))
        return A, np.linalg.lstsq(A, coefficients, rcond=1e-3)[0]

    def score(self, run: Result) -> Solution:
        blocks, count, lam = [*map(np.asarray, run.blocks)], self.used["rank"], self.used["lam"]
        is_by_source = blocks[0].ndim == 1
        A, Y = (
            (np.column_stack(blocks[:count]), np.array(blocks[count:])) if is_by_source else blocks
        )
        sources, density = self.synthesis(Y), np.count_nonzero(Y) / Y.size
        error = relative_norm(A @ sources - self.X, self.X)
        metrics = {"relative_error": error, "lam": lam, "density": density}
        headline = (
            f"{count} sources, {density:.1%} dense, lam {lam:.3g}, relative error {error:.3g}"
        )
        if self.true is not None:
            metrics["source_match"] = model.worst_match(self.true, sources)
            headline += f"; the worst cosine with a true source is {metrics['source_match']:.4f}"
        return Solution(run, {"A": A, "Y": Y, "sources": sources}, metrics, headline)

    def answers(self, solution: Solution) -> dict[str, bytes]:
        """The sources are laid out as the mixtures were."""
        if not (labels := self.labels):
            return {}
        sources, names = solution.arrays["sources"], numbered("source", self.used["rank"], labels)
        mixtures, laid_out = labels.rows, (sources, Labels(names, labels.columns))
        if self.is_tall:
            mixtures, laid_out = labels.columns, (sources.T, Labels(labels.rows, names))
        return as_tables(A=(solution.arrays["A"], Labels(mixtures, names)), sources=laid_out)

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        panels = {"mixtures": self.X, "sources": solution.arrays["sources"]}
        return {"sources": lambda: models.channels(panels)}
