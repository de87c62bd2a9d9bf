"""`problem=dictionary`: its data, its start, its metrics and its output files."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Block, relative_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import format_labelled_tables
from palmrun.errors import InputError
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.metrics import mutual_coherence, recovery_rate
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.settings import DictionaryKeys
from palmrun.tasks.checks import check_real_matrix, check_shape
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, add_warnings
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

GENERATED_ATOMS = 50
GENERATED_SPARSITY = 3


@dataclass(frozen=True)
class DictionaryData:
    """The data, and its columns as the rows of `signals`."""

    matrix: Matrix
    signals: Array

    planted: Array | None
    """The dictionary that generated the data, if known."""


@dataclass(frozen=True)
class DictionaryInstance:
    """The data, and the model with its resolved penalty and constraint."""

    data: DictionaryData
    model: DictionaryModel


class DictionaryTask(SingleSolveTask[DictionaryKeys, DictionaryData, DictionaryInstance]):
    """Learns a dictionary for the data's columns, or codes them over a saved one."""

    settings = DictionaryKeys
    reading_keys = MEASUREMENT_KEYS

    def load(self, dataset: Dataset) -> Loaded[DictionaryData]:
        if dataset.name != "generated":
            return self.validate(load_matrix(self, dataset, unfold=True))
        rng = self.rng.data
        length, count = dataset.shape
        planted = generators.unit_columns(rng, length, self.keys.atoms or GENERATED_ATOMS)
        sparsity = self.keys.sparsity or GENERATED_SPARSITY
        codes = generators.sparse_rows(rng, count, planted.shape[1], sparsity)
        values = generators.add_gaussian_noise(planted @ codes.T, dataset.noise or 0, rng)
        return self.validate(Matrix(values), planted)

    def validate(self, matrix: Matrix, planted: Array | None = None) -> Loaded[DictionaryData]:
        """Check that the data is a matrix of finite numbers."""
        matrix = named_matrices.unfold_to_matrix(matrix)
        signals = np.ascontiguousarray(check_real_matrix("The data", matrix.values).T)
        description = f"{matrix}; the columns are the signals"
        return Loaded(DictionaryData(matrix, signals, planted), description, matrix.sha256)

    def prepare(self, data: DictionaryData) -> Setup[DictionaryInstance]:
        init = self.read_init(["ksvd", "random"], ["D"], ["C"])
        atoms, codes = self._choose_start(data, init)
        model = solvers.build_model(data.signals, self.keys, len(atoms))
        instance = DictionaryInstance(data, model)
        if not self.keys.learn:
            return Setup(solvers.build_iteration(solvers.CODING, model, atoms, codes), instance)
        if init == "ksvd":
            atoms = solvers.refine_by_ksvd(model, atoms)
        iteration = solvers.build_iteration(
            self.method, model, solvers.project_atoms(model, atoms), codes
        )
        if self.stop.tol:
            iteration = solvers.stop_at_exact_fit(iteration, model)
        return Setup(iteration, instance)

    def _choose_start(
        self, data: DictionaryData, init: str | list[Array]
    ) -> tuple[Array, Array | None]:
        """Return the atoms as rows, and the given codes if they belong to these signals."""
        count, length = data.signals.shape
        if isinstance(init, str):
            if not self.keys.learn:
                raise InputError(
                    "problem.learn=false needs a dictionary: problem.init=solution.npz."
                )
            default_count = min(2 * length, math.ceil(count / 2))
            if data.planted is not None:
                default_count = data.planted.shape[1]
            atom_count = self.keys.atoms or default_count
            return solvers.random_atoms(data.signals, atom_count, self.rng.start), None
        D = check_shape("The starting D", init[0], (length, self.keys.atoms))
        codes = None
        if len(init) > 1 and init[1].shape == (count, D.shape[1]):
            codes = check_shape("The starting C", init[1], init[1].shape)
        return np.ascontiguousarray(D.T), codes

    def to_arrays(
        self, instance: DictionaryInstance, blocks: tuple[Block, ...]
    ) -> dict[str, Array]:
        return {"D": np.asarray(blocks[1]), "C": sparse.csr_array(blocks[0]).toarray()}

    def score(self, instance: DictionaryInstance, run: Result) -> Solution:
        signals = instance.data.signals
        C = sparse.csr_array(run.blocks[0])
        D = np.asarray(run.blocks[1])
        atom_count = D.shape[1]
        penalty = instance.model.penalty
        lam = penalty.l0 or penalty.l1 or None
        metrics = {
            "relative_error": relative_norm(signals - C @ D.T, signals),
            "coherence": mutual_coherence(D.T),
            "nonzeros": C.count_nonzero() / len(signals),
        }
        headline = (
            f"{atom_count} atoms, {metrics['nonzeros']:.3g} nonzeros per signal, "
            f"relative error {metrics['relative_error']:.4g}, coherence {metrics['coherence']:.3f}"
        )
        if lam:
            headline += f", lam {lam:.4g}"
        if instance.data.planted is not None:
            metrics["recovered"] = recovery_rate(instance.data.planted.T, D.T)
            headline += f"; {metrics['recovered']:.0%} of the planted atoms found"
        unused = atom_count - len(np.unique(C.indices[C.data != 0]))
        if self.keys.learn and unused:
            message = f"{unused} of the {atom_count} atoms are used by no signal"
            run = add_warnings(run, before=[CodedWarning(Code.UNUSED_COMPONENTS, message)])
        penalty_name = self.keys.penalty or "l0"
        settings = {
            "atoms": atom_count,
            "sparsity": penalty.budget,
            "lam": lam,
            "penalty": penalty_name if lam else None,
            "constraint": instance.model.constraint,
        }
        arrays = self.to_arrays(instance, run.blocks)
        return Solution(run, arrays, metrics, headline, settings=settings)

    def present(self, instance: DictionaryInstance, solution: Solution) -> Presentation:
        matrix = instance.data.matrix

        def figures() -> Figures:
            from palmrun.problems.dictionary.figures import dictionary_figures

            return dictionary_figures(matrix, solution.arrays["D"], solution.arrays["C"])

        labels = matrix.labels
        if not labels:
            return Presentation(figures=figures)
        names = make_numbered_names("atom", solution.settings["atoms"], labels)
        layouts = {"D": Labels(labels.rows, names), "C": Labels(labels.columns, names)}
        return Presentation(format_labelled_tables(solution.arrays, layouts), figures)
