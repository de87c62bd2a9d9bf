"""`problem=onmf`: its data, its start, its metrics and its output files."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from palmrun.core.arrays import Array, Block, Blocks, squared_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import escape_formula, format_columns, format_labelled_tables
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.factorisation.components import Components
from palmrun.problems.factorisation.data_checks import relative_error
from palmrun.problems.factorisation.observations import DataSplit, split_entries
from palmrun.problems.factorisation.starts import validate_start
from palmrun.problems.onmf import starts
from palmrun.problems.onmf.model import OrthogonalNmf, gram_error
from palmrun.problems.onmf.settings import OrthogonalNmfKeys
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, add_warnings
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

DEFAULT_RANK = 5
RELATIVE_LAM = 0.1  # the default λ, as a multiple of ‖A‖²/rank
START_RULES = {"clusters": starts.clustered_start, "random": starts.random_start}


@dataclass(frozen=True)
class OrthogonalNmfData:
    """The matrix, and the true cluster of each column if it is known."""

    matrix: Matrix
    observations: DataSplit
    true_clusters: Array | None


@dataclass(frozen=True)
class OrthogonalNmfInstance:
    """The data, and the λ that was used."""

    data: OrthogonalNmfData
    lam: float


class OrthogonalNmfTask(
    SingleSolveTask[OrthogonalNmfKeys, OrthogonalNmfData, OrthogonalNmfInstance]
):
    """Factorises a nonnegative matrix, and so clusters its columns."""

    settings = OrthogonalNmfKeys
    reading_keys = MEASUREMENT_KEYS

    def load(self, dataset: Dataset) -> Loaded[OrthogonalNmfData]:
        if dataset.name == "generated":
            return self.validate(*self._generate(dataset))
        return self.validate(load_matrix(self, dataset, unfold=True))

    def _generate(self, dataset: Dataset) -> tuple[Matrix, Array]:
        """Return noisy multiples of a few nonnegative centres, and the centre of each column."""
        rng = self.rng.data
        rows, columns = dataset.shape
        rank = self.keys.rank or DEFAULT_RANK
        centres = rng.random((rows, rank)) * generators.component_weights(rank, dataset.condition)
        clusters = rng.permutation(np.arange(columns) % rank)
        clean = centres[:, clusters] * rng.uniform(0.5, 1.5, columns)
        noisy = generators.add_gaussian_noise(clean, dataset.noise or 0, rng)
        return Matrix(np.maximum(noisy, 0)), clusters

    def validate(
        self, matrix: Matrix, true_clusters: Array | None = None
    ) -> Loaded[OrthogonalNmfData]:
        """Check that the data is a nonzero matrix, and find its missing entries."""
        matrix = named_matrices.unfold_to_matrix(matrix)
        values = matrix.values
        if values.ndim != 2:
            raise InputError(f"Orthogonal NMF needs a matrix, not shape {values.shape}.")
        if values.dtype.kind == "f":
            values = values.astype(np.float64, copy=False)
        observations = split_entries(values, 0, self.rng.data)
        if not observations.data.energy:
            raise InputError("The data is all zero, so it has no clusters.")
        data = OrthogonalNmfData(matrix, observations, true_clusters)
        return Loaded(data, str(matrix), matrix.sha256, observations.warnings)

    def prepare(self, data: OrthogonalNmfData) -> Setup[OrthogonalNmfInstance]:
        stored = data.observations.data
        start = tuple(np.array(x, float, order="C") for x in self._choose_start(data))
        lam = self.keys.lam or RELATIVE_LAM * stored.energy / start[0].shape[1]
        iteration = self.method(OrthogonalNmf(stored, lam), start)
        return Setup(iteration, OrthogonalNmfInstance(data, lam))

    def _choose_start(self, data: OrthogonalNmfData) -> Blocks:
        shape = data.observations.data.shape
        init = self.read_init(list(START_RULES), ["X", "Y"])
        if not isinstance(init, str):
            return validate_start(dict(zip("XY", init, strict=True)), shape, self.keys.rank)
        rank = self.keys.rank or min(data.matrix.rank or DEFAULT_RANK, shape[1])
        if rank > shape[1]:
            raise InputError(
                f"problem.rank={rank} is above the {shape[1]} columns to be clustered."
            )
        require_memory_for_floats(10 * rank * (sum(shape) + rank), "Orthogonal NMF", "problem.rank")
        return START_RULES[init](data.observations.training, rank, self.rng.start)

    def to_arrays(
        self, instance: OrthogonalNmfInstance, blocks: tuple[Block, ...]
    ) -> dict[str, Array]:
        X, Yt = map(np.asarray, blocks)
        contributions = Yt * np.linalg.norm(X, axis=0)
        clusters = np.where(contributions.any(axis=1), contributions.argmax(axis=1) + 1, 0)
        return {"X": X, "Y": np.ascontiguousarray(Yt.T), "clusters": clusters}

    def score(self, instance: OrthogonalNmfInstance, run: Result) -> Solution:
        data = instance.data
        stored = data.observations.data
        factors = [np.ascontiguousarray(x, float) for x in run.blocks]
        arrays = self.to_arrays(instance, tuple(factors))
        rank = len(arrays["Y"])
        error = relative_error(stored.squared_error(factors), stored.energy)
        orthogonality = math.sqrt(squared_norm(gram_error(factors[1])))
        metrics = {
            "relative_error": error,
            "orthogonality_error": orthogonality,
            "lam": instance.lam,
        }
        headline = (
            f"Rank {rank}, lam {instance.lam:.3g}, relative error {error:.3g}, "
            f"orthogonality error {orthogonality:.2g}"
        )
        if data.true_clusters is not None:
            metrics["cluster_match"] = _match_clusters(data.true_clusters, arrays["clusters"])
            headline += f", {metrics['cluster_match']:.1%} of the columns in their true cluster"
        if empty := rank - len(set(arrays["clusters"].tolist()) - {0}):
            message = f"{empty} of the {rank} clusters have no column; lower problem.rank"
            run = add_warnings(run, after=[CodedWarning(Code.UNUSED_COMPONENTS, message)])
        return Solution(
            run, arrays, metrics, headline, settings={"rank": rank, "lam": instance.lam}
        )

    def present(self, instance: OrthogonalNmfInstance, solution: Solution) -> Presentation:
        matrix = instance.data.matrix
        arrays = solution.arrays
        rank = solution.settings["rank"]

        def figures() -> Figures:
            from palmrun.problems.factorisation.figures import build_figures

            names = [f"component_{k + 1}" for k in range(rank)]
            components = Components((arrays["X"], arrays["Y"].T), names, matrix.labels or Labels())
            return build_figures(matrix, components, ["X", "Y"], None, "frobenius")

        column_names = matrix.names(1) or map(str, range(1, len(arrays["clusters"]) + 1))
        table = {
            "column": list(map(escape_formula, column_names)),
            "cluster": arrays["clusters"].tolist(),
        }
        files = {"clusters.csv": format_columns(table)}
        if labels := matrix.labels:
            names = make_numbered_names("component", rank, labels)
            layouts = {"X": Labels(labels.rows, names), "Y": Labels(names, labels.columns)}
            files |= format_labelled_tables(arrays, layouts)
        return Presentation(files, figures)


def _match_clusters(true: Array, found: Array) -> float:
    """Return the fraction of the columns that agree, under the best pairing of the clusters."""
    counts = np.zeros((true.max() + 1, found.max() + 1))
    np.add.at(counts, (true, found), 1)
    assigned = counts[:, 1:]  # cluster 0 holds the columns that no component fits
    return float(assigned[linear_sum_assignment(assigned, maximize=True)].sum() / len(true))
