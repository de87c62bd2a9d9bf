"""`problem=bss`: its data, its start, its metrics and its output files."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array, Block, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrices import read_matrix
from palmrun.data.matrix import Matrix
from palmrun.data.reading import KEEP_ALL_ENTRIES, MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import format_tables
from palmrun.errors import InputError, MismatchError
from palmrun.paths import user_path
from palmrun.problems.bss import model
from palmrun.problems.bss.settings import SeparationKeys
from palmrun.tasks.checks import check_real_matrix, check_shape
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning


@dataclass(frozen=True)
class Mixtures:
    """The data, with one mixture in each row of X."""

    X: Array

    basis: Array | None
    """B, if it comes from a file."""

    true_sources: Array | None
    labels: Labels | None

    is_transposed: bool
    """Whether the mixtures were the columns of the input."""


@dataclass(frozen=True)
class SeparationInstance:
    """The data, and the number of sources and the λ that were used."""

    data: Mixtures
    rank: int
    lam: float


class SeparationTask(SingleSolveTask[SeparationKeys, Mixtures, SeparationInstance]):
    """Separates the mixtures, whose number is the length of the data's shorter axis."""

    settings = SeparationKeys
    reading_keys = MEASUREMENT_KEYS
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[Mixtures]:
        if dataset.name == "generated":
            return self.validate(*self._generate(dataset))
        return self.validate(load_matrix(self, dataset, unfold=True))

    def _generate(self, dataset: Dataset) -> tuple[Matrix, Array]:
        """Return mixtures and their sources, in which a tenth of the coefficients are nonzero."""
        rng = self.rng.data
        basis = self._read_basis()
        count = dataset.shape[0]
        length = dataset.shape[1] if basis is None else len(basis)
        codes = generators.sparse_rows(rng, self.keys.rank or count, length, math.ceil(length / 10))
        sources = self._synthesise(codes, basis)
        mixed = generators.unit_columns(rng, count, len(sources)) @ sources
        return Matrix(generators.add_gaussian_noise(mixed, dataset.noise or 0, rng)), sources

    def _read_basis(self) -> Array | None:
        name = self.keys.basis
        if name in ("identity", "dct"):
            return None
        if not user_path(name).exists():
            raise InputError(f"problem.basis={name} is neither identity, dct nor an existing file.")
        return check_real_matrix("The basis", read_matrix(user_path(name), KEEP_ALL_ENTRIES).values)

    def _synthesise(self, Y: Array, basis: Array | None) -> Array:
        """Return the sources YB."""
        if basis is not None:
            return Y @ basis
        return scipy.fft.idct(Y, norm="ortho") if self.keys.basis == "dct" else Y

    def validate(self, matrix: Matrix, true_sources: Array | None = None) -> Loaded[Mixtures]:
        """Orient and centre the mixtures, and check them against the basis."""
        matrix = named_matrices.unfold_to_matrix(matrix)
        X = check_real_matrix("The data", matrix.values)
        is_transposed = true_sources is None and X.shape[0] > X.shape[1]
        if is_transposed:
            X = np.ascontiguousarray(X.T)
        warnings = []
        offsets = np.median(X, axis=1, keepdims=True)
        if self.keys.centre:
            X = X - offsets
        elif self.keys.basis == "identity" and np.mean(offsets**2) > 0.01 * np.mean(X**2):
            message = (
                "the mixtures have offsets, which sparse sources lack; try problem.centre=true"
            )
            warnings.append(CodedWarning(Code.OFFSETS, message))
        basis = self._read_basis()
        if basis is not None and basis.shape[1] != X.shape[1]:
            raise InputError(
                f"The basis has rows of length {basis.shape[1]}, "
                f"but a mixture has {X.shape[1]} samples."
            )
        axis = "columns" if is_transposed else "rows"
        description = f"{matrix}; the {axis} are the mixtures"
        data = Mixtures(X, basis, true_sources, matrix.labels, is_transposed)
        return Loaded(data, description, matrix.sha256, warnings)

    def prepare(self, data: Mixtures) -> Setup[SeparationInstance]:
        basis = data.basis
        # The DCT is orthonormal, so the misfit is the same in its domain.
        X = scipy.fft.dct(data.X, norm="ortho") if self.keys.basis == "dct" else data.X
        coefficients = X if basis is None else np.linalg.lstsq(basis.T, X.T)[0].T
        A, Y = self._choose_start(coefficients)
        rank = len(Y)
        lam = self.keys.lam
        if lam is None:  # a fixed seed makes it the same for every start
            mixing = model.estimate_mixing(coefficients, rank, np.random.default_rng(0))
            lam = model.default_lam(mixing, coefficients)
            if basis is not None:
                lam *= squared_norm(basis) / len(basis)
        instance = SeparationInstance(data, rank, lam)
        if not self.method.needs_exact_steps:
            return Setup(self.method(model.SeparationModel(X, lam, basis), [A, Y]), instance)
        if basis is not None:
            raise MismatchError(
                "With a basis from a file there is no exact step. Use apg, palm or ipalm."
            )
        # An exact step exists only for one source at a time, so each source is a pair of blocks.
        method = self.method.with_options(self.method.options.with_split_blocks(2, rank))
        return Setup(method(model.SeparationBySource(X, lam, rank), [*A.T, *Y]), instance)

    def _choose_start(self, coefficients: Array) -> tuple[Array, Array]:
        count, length = coefficients.shape
        rank = self.keys.rank
        init = self.read_init(["clusters", "random"], ["A", "Y"])
        if init == "clusters":
            A = model.estimate_mixing(coefficients, rank or count, self.rng.start)
        elif init == "random":
            A = generators.unit_columns(self.rng.start, count, rank or count)
        else:
            A = check_shape("The starting A", init[0], (count, rank))
            return A, check_shape("The starting Y", init[1], (A.shape[1], length))
        return A, np.linalg.lstsq(A, coefficients, rcond=1e-3)[0]

    def to_arrays(
        self, instance: SeparationInstance, blocks: tuple[Block, ...]
    ) -> dict[str, Array]:
        dense = [np.asarray(block) for block in blocks]
        if dense[0].ndim == 1:  # a pair of blocks for each source
            A, Y = model.join_sources(dense)
        else:
            A, Y = dense
        return {"A": A, "Y": Y, "sources": self._synthesise(Y, instance.data.basis)}

    def score(self, instance: SeparationInstance, run: Result) -> Solution:
        data = instance.data
        arrays = self.to_arrays(instance, run.blocks)
        density = np.count_nonzero(arrays["Y"]) / arrays["Y"].size
        error = relative_norm(arrays["A"] @ arrays["sources"] - data.X, data.X)
        metrics = {"relative_error": error, "lam": instance.lam, "density": density}
        headline = (
            f"{instance.rank} sources, {density:.1%} dense, lam {instance.lam:.3g}, "
            f"relative error {error:.3g}"
        )
        if data.true_sources is not None:
            metrics["source_match"] = model.min_source_cosine(data.true_sources, arrays["sources"])
            headline += f"; the worst cosine with a true source is {metrics['source_match']:.4f}"
        settings = {"rank": instance.rank, "lam": instance.lam}
        return Solution(run, arrays, metrics, headline, settings=settings)

    def present(self, instance: SeparationInstance, solution: Solution) -> Presentation:
        sources = solution.arrays["sources"]

        def figures() -> Figures:
            from palmrun.plots import models

            panels = {"mixtures": instance.data.X, "sources": sources}
            return {"sources": lambda: models.plot_signals(panels)}

        labels = instance.data.labels
        if not labels:
            return Presentation(figures=figures)
        # The sources are laid out as the mixtures were.
        names = make_numbered_names("source", instance.rank, labels)
        if instance.data.is_transposed:
            mixture_names = labels.columns
            table = sources.T, Labels(labels.rows, names)
        else:
            mixture_names = labels.rows
            table = sources, Labels(names, labels.columns)
        mixing = solution.arrays["A"], Labels(mixture_names, names)
        return Presentation(format_tables(A=mixing, sources=table), figures)
