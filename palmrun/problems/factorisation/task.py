"""`problem=nmf`, `sparse_nmf` and `ntf`: loading, rank selection, several starts, and output."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from scipy import sparse

from palmrun.core.driver import Result
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stop import Stop
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import format_labelled_tables
from palmrun.errors import InputError
from palmrun.jit.blas import serial_blas
from palmrun.problems.factorisation import (
    diagnostics,
    output_files,
    ranks,
    scaling,
    solvers,
    starts,
)
from palmrun.problems.factorisation.basis import AlignedBasis, align_basis, read_basis
from palmrun.problems.factorisation.given_start import read_factors
from palmrun.problems.factorisation.instance import (
    FactorisationData,
    FitInstance,
    Init,
    prepare_fit,
)
from palmrun.problems.factorisation.losses import LOSSES
from palmrun.problems.factorisation.observations import DataSplit, replace_entries, split_entries
from palmrun.problems.factorisation.scoring import BestFit, ScoredFit, score
from palmrun.problems.factorisation.settings import (
    FactorisationKeys,
    NtfKeys,
    SparseNmfKeys,
)
from palmrun.problems.factorisation.tensor_basis import align_tensor_basis, read_tensor_basis
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.method import Method
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved, add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task, prepare_and_iterate
from palmrun.warning_codes import Code, CodedWarning

RANK_SEARCH_STOP = Stop(200, 1e-3)
RANK_AT_LIMIT = CodedWarning(
    Code.RANK_AT_LIMIT, "the held-out loss was still falling at the highest rank that was tried"
)
ONE_COLUMN = CodedWarning(
    Code.ONE_COLUMN,
    "the data has only one column, so there is nothing to factorise; check how the file was read, "
    "and see dataset.separator and dataset.long",
)
RANK_SEARCH_UNFINISHED = CodedWarning(
    Code.UNFINISHED,
    "these factors come from the search for the rank: they have the best rank so far, and were "
    "fitted without the held-out entries and without any sparsity constraint",
)


class NmfTask(Task[FactorisationKeys, FactorisationData, ScoredFit]):
    """A ≈ XY with nonnegative factors."""

    settings: ClassVar[type[FactorisationKeys]] = FactorisationKeys
    reading_keys = MEASUREMENT_KEYS
    accepts_tensors: ClassVar[bool] = False

    def factor_names(self, shape: tuple[int, ...]) -> list[str]:
        """Return the names of the factors, in the order of the data's axes."""
        if self.accepts_tensors:
            return [f"A{axis + 1}" for axis in range(len(shape))]
        if len(shape) > 2:
            raise InputError(f"NMF needs a matrix, not shape {shape}. Use problem=ntf.")
        return ["X", "Y"]

    def load(self, dataset: Dataset) -> Loaded[FactorisationData]:
        matrix = load_matrix(self, dataset, unfold=not self.accepts_tensors)
        return self.validate(matrix, is_users_file=bool(dataset.path))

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
        scales = scaling.find_slice_scales(matrix.values, keys.normalise)
        scaled = scales.scale_data(matrix.values)
        observations = split_entries(scaled, keys.holdout, self.rng.data, loss)
        del scaled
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

    def solve(self, data: FactorisationData, stages: Stages) -> Solved[ScoredFit]:
        return score(stages.last(self._best_fits(data, stages)), self.keys)

    def _best_fits(self, data: FactorisationData, stages: Stages) -> Iterator[BestFit]:
        """Yield the best fit so far, after each rank that is tried and after each start."""
        init = read_factors(self.init or self.keys.init, data.names, data.matrix)
        rank = self.keys.rank
        curve = None
        seconds = 0.0
        if rank == "auto":
            if not isinstance(init, str):
                raise InputError(
                    "problem.rank=auto cannot use given factors. Leave out problem.init."
                )
            for fit in self._search_ranks(data, stages.auxiliary()):
                stages.keep(functools.partial(fit.instance.to_arrays, fit.run.blocks))
                yield fit
            curve = fit.curve
            assert curve is not None
            rank = curve.chosen
            seconds = fit.seconds
            del fit
        for fit in self._try_starts(data, init, rank, stages):
            warnings = [RANK_AT_LIMIT] if curve and curve.is_still_falling else []
            run = add_warnings(fit.run, before=warnings)
            yield dataclasses.replace(fit, run=run, curve=curve, seconds=seconds + fit.seconds)

    def _search_ranks(self, data: FactorisationData, stages: Stages) -> Iterator[BestFit]:
        """Yield the fit with the lowest held-out loss so far, after each rank that is tried.

        HALS is used here, without sparsity constraints, so that every algorithm gets the same rank.
        """
        stopwatch = stages.stopwatch()
        split_rng, start_rng = self.rng.data.spawn(2)
        method = Method.for_problem("nmf", {"name": "hals"}, self.method.seed)
        penalties = [SparseNonnegative()] * len(data.names)

        def fit_rank(observations: DataSplit, rank: int) -> Result:
            problem = solvers.build_problem(observations.data, data.loss, penalties)
            start = starts.build_start(observations, "random", rank, data.loss, start_rng)
            start = problem.cast(start)
            iteration = solvers.build_iteration(method, problem, start)
            run = stages.iterate(f"trying rank {rank}", iteration, RANK_SEARCH_STOP)
            return dataclasses.replace(run, blocks=problem.cast(run.blocks))

        values = data.scales.scale_data(data.matrix.values)
        holdout = data.observations.holdout
        if holdout:  # these entries test the final fit, so they must not influence its rank
            values = replace_entries(values, holdout.coordinates, np.nan, float)
        problem = solvers.build_problem(data.observations.data, data.loss, penalties)
        for curve, best in ranks.cross_validate_ranks(values, data.loss, split_rng, fit_rank):
            instance = FitInstance(data, problem, {"rank": best.blocks[0].shape[1]})
            run = add_warnings(best, before=[RANK_SEARCH_UNFINISHED])
            yield BestFit(instance, run, stopwatch.seconds, curve)

    def _try_starts(
        self, data: FactorisationData, init: Init, rank: int | None, stages: Stages
    ) -> Iterator[BestFit]:
        """Yield the best fit so far after each start. All starts but the first are random."""
        count = self.keys.starts

        def fit_from(
            init: Init, rank: int | None, method: Method, stages: Stages
        ) -> tuple[FitInstance, Result, float]:
            return prepare_and_iterate(
                lambda: prepare_fit(data, self.keys, method, init, rank, self.rng.start),
                FitInstance.to_arrays,
                self.stop,
                stages,
            )

        label = f"start 1 of {count}" if count > 1 else ""
        instance, best, seconds = fit_from(init, rank, self.method, stages.part(label))
        fit = BestFit(
            instance,
            best,
            seconds,
            objectives=[best.objective],
            is_from_given_start=not isinstance(init, str) and count == 1,
            objective_is_squared_error=self._objective_is_squared_error(data),
        )
        yield fit
        for number in range(2, count + 1):
            method = dataclasses.replace(self.method, rng=self.rng.solver.spawn(1)[0])
            part = stages.auxiliary(f"start {number} of {count}")
            _, run, seconds = fit_from("random", instance.settings["rank"], method, part)
            best, other = sorted([fit.run, run], key=lambda result: result.objective)
            fit = dataclasses.replace(
                fit,
                run=best,
                seconds=fit.seconds + seconds,
                objectives=[*fit.objectives, run.objective],
                other_first_factors=[*fit.other_first_factors, np.asarray(other.blocks[0])],
            )
            stages.keep(functools.partial(instance.to_arrays, best.blocks))
            yield fit

    def _objective_is_squared_error(self, data: FactorisationData) -> bool:
        """A penalty, float32 rounding or a user's method can make the two differ."""
        is_exact = data.observations.data.dtype == np.float64 and data.loss.beta == 2
        return is_exact and not (
            isinstance(self.keys, SparseNmfKeys) or self.method.is_user_defined
        )

    def present(self, instance: ScoredFit, solution: Solution) -> Presentation:
        fit = instance.fit
        data = fit.instance.data

        def figures() -> Figures:
            from palmrun.problems.factorisation.figures import build_figures

            return build_figures(
                data.matrix, instance.components, data.names, fit.curve, self.keys.loss
            )

        files = format_labelled_tables(
            solution.arrays, _table_labels(data, instance.components.names)
        )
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
