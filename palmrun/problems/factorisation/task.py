"""`problem=nmf`, `sparse_nmf` and `ntf`: loading and validating the data, and the output."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

from scipy import sparse

from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.chunked.opening import NEVER, Streaming, from_memory
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import format_table_lines
from palmrun.errors import InputError
from palmrun.jit.blas import serial_blas
from palmrun.problems.factorisation import (
    diagnostics,
    output_files,
    scaling,
)
from palmrun.problems.factorisation.basis import AlignedBasis, align_basis, read_basis
from palmrun.problems.factorisation.data_checks import check_layout
from palmrun.problems.factorisation.given_start import read_factors
from palmrun.problems.factorisation.instance import (
    FactorisationData,
)
from palmrun.problems.factorisation.losses import LOSSES
from palmrun.problems.factorisation.observations import DataSplit, split_entries
from palmrun.problems.factorisation.scoring import ScoredFit, score
from palmrun.problems.factorisation.search import FitSearch
from palmrun.problems.factorisation.settings import (
    DEFAULT_RANK,
    FactorisationKeys,
    NtfKeys,
    SparseNmfKeys,
)
from palmrun.problems.factorisation.streaming.data import ChunkedData, build_streaming_error
from palmrun.problems.factorisation.streaming.observations import split_chunks
from palmrun.problems.factorisation.tensor_basis import align_tensor_basis, read_tensor_basis
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.registry import Need
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved, add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task
from palmrun.warning_codes import Code, CodedWarning

WHOLE_MATRIX_NEEDS = Need.BATCHES, Need.MATRIX

ONE_COLUMN = CodedWarning(
    Code.ONE_COLUMN,
    "the data has only one column, so there is nothing to factorise; check how the file was read, "
    "and see dataset.separator and dataset.long",
)
NO_SCRATCH_SPACE = CodedWarning(
    Code.NO_SCRATCH_SPACE,
    "the temporary folder is full, so some chunks were decoded again in every pass; set TMPDIR to "
    "a folder with more room",
)


class NmfTask(Task[FactorisationKeys, FactorisationData, ScoredFit]):
    """A ≈ XY with nonnegative factors."""

    settings: ClassVar[type[FactorisationKeys]] = FactorisationKeys
    reading_keys = MEASUREMENT_KEYS
    can_stream: ClassVar[bool] = True
    accepts_tensors: ClassVar[bool] = False

    def factor_names(self, shape: tuple[int, ...]) -> list[str]:
        """Return the names of the factors, in the order of the data's axes."""
        if self.accepts_tensors:
            return [f"A{axis + 1}" for axis in range(len(shape))]
        if len(shape) > 2:
            raise InputError(f"NMF needs a matrix, not shape {shape}. Use problem=ntf.")
        return ["X", "Y"]

    def load(self, dataset: Dataset) -> Loaded[FactorisationData]:
        streaming = self._choose_streaming(dataset)
        matrix = load_matrix(self, dataset, unfold=not self.accepts_tensors, streaming=streaming)
        return self.validate(matrix, is_users_file=bool(dataset.path))

    def _choose_streaming(self, dataset: Dataset) -> Streaming:
        if not self.can_stream:
            return NEVER
        requested = dataset.stream
        if self.scheduler and requested is None:
            return Streaming(None, is_preferred=True)
        rank = self.keys.rank if isinstance(self.keys.rank, int) else DEFAULT_RANK
        # Such a method may need the whole matrix.
        is_last_resort = self.method.is_user_defined or self.method.need in WHOLE_MATRIX_NEEDS
        return Streaming(requested, rank, is_last_resort)

    @serial_blas  # so that the sums do not depend on the number of threads
    def validate(
        self,
        matrix: Matrix,
        given_basis: Sequence[Matrix | None] = (),
        *,
        is_users_file: bool = False,
    ) -> Loaded[FactorisationData]:
        """Check the data, and split its entries into those fitted, missing and held out.

        `given_basis` holds factors that replace the file in `problem.basis`.
        """
        keys = self.keys
        loss = LOSSES[keys.loss]
        names = self.factor_names(matrix.values.shape)
        description = str(matrix)
        basis = AlignedBasis({}, None, matrix, [])
        if keys.basis is not None:
            if isinstance(keys, NtfKeys):
                factors = given_basis or read_tensor_basis(keys.basis, names)
                basis = align_tensor_basis(factors, matrix, loss, keys.sample_axis)
            else:
                components = given_basis[0] if given_basis else None
                basis = align_basis(components or read_basis(keys.basis), matrix, loss)
            matrix = basis.data
            rank = next(iter(basis.fixed.values())).shape[1]
            if keys.rank not in (None, rank) or keys.starts > 1:
                raise InputError(
                    f"problem.basis fixes the {rank} components. Leave out "
                    "problem.rank and problem.starts."
                )
        scales, observations = self._split_entries(matrix.values)
        warnings = [*basis.warnings, *observations.warnings]
        warnings += diagnostics.diagnose_data(matrix, observations, loss)
        if is_users_file and not basis.fixed and matrix.values.shape[1:] == (1,):
            warnings.append(ONE_COLUMN)
        data = FactorisationData(
            matrix,
            names,
            loss,
            scales,
            observations,
            basis.fixed,
            basis.component_names,
            is_users_file,
        )
        return Loaded(data, description, matrix.sha256, warnings)

    def _split_entries(self, values: Any) -> tuple[scaling.SliceScales, DataSplit]:
        keys = self.keys
        loss = LOSSES[keys.loss]
        if self.scheduler and not isinstance(values, ChunkedArray):
            check_layout(values)
            values = from_memory(values)
        if not isinstance(values, ChunkedArray):
            scales = scaling.find_slice_scales(values, keys.normalise)
            return scales, split_entries(
                scales.scale_data(values), keys.holdout, self.rng.data, loss
            )
        if not self.method.is_user_defined and self.method.need in WHOLE_MATRIX_NEEDS:
            raise build_streaming_error(f"algo={self.method.label}")
        return split_chunks(
            values, keys.normalise, keys.holdout, self.rng.data, loss, self.scheduler
        )

    def solve(self, data: FactorisationData, stages: Stages) -> Solved[ScoredFit]:
        observed = data.observations.data
        context = observed.store.context if isinstance(observed, ChunkedData) else None
        with contextlib.closing(context) if context else contextlib.nullcontext():
            init = read_factors(self.init or self.keys.init, data.names, data.matrix)
            search = FitSearch(data, self.keys, self.method, self.stop, self.rng, stages)
            fit = stages.last(search.best_fits(init))
            if context and context.is_scratch_full:
                fit = dataclasses.replace(fit, run=add_warnings(fit.run, after=[NO_SCRATCH_SPACE]))
            return score(fit, self.keys, may_read_data=not (context and stages.is_interrupted))

    def present(self, instance: ScoredFit, solution: Solution) -> Presentation:
        fit = instance.fit
        data = fit.instance.data

        def figures() -> Figures:
            from palmrun.problems.factorisation.figures import build_figures

            return build_figures(
                data.matrix, instance.components, data.names, fit.curve, self.keys.loss
            )

        files: dict[str, bytes | Iterable[bytes]] = {
            f"{name}.csv": format_table_lines(solution.arrays[name], labels)
            for name, labels in _table_labels(data, instance.components.names).items()
            if name in solution.arrays
        }
        files["parts.csv"] = instance.components.format_table()
        files |= output_files.encode_optional_files(
            data.matrix, instance.components, instance.filled, fit.curve, fit.objectives
        )
        main_files = ["maps.tif"]
        if data.matrix.labels:
            main_files += [*(f"{name}.csv" for name in data.names), "parts.csv"]
        check = ""
        is_one_generated_start = self.keys.starts == 1 and not fit.is_from_given_start
        has_free_components = not data.fixed and solution.settings["rank"] > 1
        if data.is_users_file and is_one_generated_start and has_free_components:
            check = "another start may find other parts, and problem.starts=10 shows which recur"
        return Presentation(files, figures, main_files=main_files, main_figure="parts", check=check)


class SparseNmfTask(NmfTask):
    """NMF with constraints or penalties on the number of nonzeros."""

    settings = SparseNmfKeys


class NtfTask(NmfTask):
    """A tensor of any order as a sum of nonnegative outer products."""

    settings = NtfKeys
    can_stream = False
    accepts_tensors = True


def _table_labels(data: FactorisationData, component_names: list[str]) -> dict[str, Labels]:
    """Return the labels of each array that is also saved as a table."""
    labels = data.matrix.labels
    if not labels:
        return {}
    is_named = make_numbered_names("component", 1, labels) or data.component_names
    names = component_names if is_named else None
    tables = {name: Labels(labels.along(axis), names) for axis, name in enumerate(data.names)}
    tables.pop("Y", None)
    if data.matrix.is_image or len(data.names) > 2:
        return tables
    tables["Y"] = Labels(names, labels.columns)
    if not sparse.issparse(data.matrix.values):
        tables["filled"] = labels
    return tables
