"""Finds the best fit: the search for the rank, and several starts."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from palmrun.core.driver import Result
from palmrun.core.iteration import State
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stop import Status, Stop
from palmrun.errors import InputError
from palmrun.problems.factorisation import ranks, solvers, starts
from palmrun.problems.factorisation.fit_runner import FitRunner
from palmrun.problems.factorisation.holdout import HeldOutEntries
from palmrun.problems.factorisation.instance import (
    FactorisationData,
    FitInstance,
    Init,
    prepare_fit,
    resolve_rank,
)
from palmrun.problems.factorisation.observations import DataSplit, replace_entries, split_entries
from palmrun.problems.factorisation.scoring import BestFit
from palmrun.problems.factorisation.settings import FactorisationKeys, SparseNmfKeys
from palmrun.problems.factorisation.streaming.data import ChunkedData
from palmrun.problems.factorisation.streaming.observations import hold_out_more
from palmrun.tasks.method import Method
from palmrun.tasks.results import add_warnings
from palmrun.tasks.seeds import RandomStreams
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Setup, prepare_and_iterate
from palmrun.warning_codes import Code, CodedWarning

RANK_SEARCH_STOP = Stop(200, 1e-3)
RANK_AT_LIMIT = CodedWarning(
    Code.RANK_AT_LIMIT, "the held-out loss was still falling at the highest rank that was tried"
)
RANK_SEARCH_UNFINISHED = CodedWarning(
    Code.UNFINISHED,
    "these factors come from the search for the rank: they have the best rank so far, and were "
    "fitted without the held-out entries and without any sparsity constraint",
)

StartResult = tuple[FitInstance, Result, float]


@dataclass
class FitSearch:
    """One job's search."""

    data: FactorisationData
    keys: FactorisationKeys
    method: Method
    stop: Stop
    rng: RandomStreams
    stages: Stages

    _lowest_objective: float = math.inf  # of any start so far

    def best_fits(self, init: Init) -> Iterator[BestFit]:
        """Yield the best fit so far, after each rank that is tried and after each start."""
        rank = self.keys.rank
        curve = None
        seconds = 0.0
        if rank == "auto":
            if not isinstance(init, str):
                raise InputError(
                    "problem.rank=auto cannot use given factors. Leave out problem.init."
                )
            for fit in self._search_ranks():
                self.stages.keep(functools.partial(fit.instance.to_arrays, fit.run.blocks))
                yield fit
            curve = fit.curve
            assert curve is not None
            rank = curve.chosen
            seconds = fit.seconds
            del fit
        for fit in self._try_starts(init, resolve_rank(self.data, init, rank)):
            warnings = [RANK_AT_LIMIT] if curve and curve.is_still_falling else []
            run = add_warnings(fit.run, before=warnings)
            yield dataclasses.replace(fit, run=run, curve=curve, seconds=seconds + fit.seconds)

    @property
    def _runner(self) -> FitRunner:
        return FitRunner(self.data.observations.data, self.stages)

    def _search_ranks(self) -> Iterator[BestFit]:
        """Yield the fit with the lowest held-out loss so far, after each rank that is tried.

        HALS is used here, without sparsity constraints, so that every algorithm gets the same rank.
        """
        data = self.data
        stages = self.stages.auxiliary()
        stopwatch = stages.stopwatch()
        split_rng, start_rng = self.rng.data.spawn(2)
        method = Method.for_problem("nmf", {"name": "hals"}, self.method.seed)
        penalties = [SparseNonnegative()] * len(data.names)

        def fit_rank(observations: DataSplit, rank: int) -> Result:
            problem = solvers.build_problem(observations.data, data.loss, penalties)
            start = starts.build_start(observations, "random", rank, data.loss, start_rng)
            start = problem.cast(start)
            iteration = solvers.build_iteration(method, problem, start)
            stage = "trying ranks" if data.is_chunked else f"trying rank {rank}"
            run = stages.iterate(stage, iteration, RANK_SEARCH_STOP)
            return dataclasses.replace(run, blocks=problem.cast(run.blocks))

        hold_out = self._prepare_splitting(split_rng)
        problem = solvers.build_problem(data.observations.data, data.loss, penalties)
        for curve, best in ranks.cross_validate_ranks(hold_out, data.loss, fit_rank, self._runner):
            instance = FitInstance(data, problem, {"rank": best.blocks[0].shape[1]})
            run = add_warnings(best, before=[RANK_SEARCH_UNFINISHED])
            yield BestFit(instance, run, stopwatch.seconds, curve)

    def _prepare_splitting(self, rng: np.random.Generator) -> Callable[[float], DataSplit]:
        """Return a function that holds out a fraction of the fitted entries.

        The entries of `problem.holdout` test the final fit, so they must not influence its rank.
        """
        data = self.data
        observed = data.observations.data
        if isinstance(observed, ChunkedData):
            return lambda fraction: hold_out_more(observed, fraction, rng, data.loss)
        values = data.scales.scale_data(data.matrix.values)
        holdout = data.observations.holdout
        if isinstance(holdout, HeldOutEntries):
            values = replace_entries(values, holdout.coordinates, np.nan, float)
        return lambda fraction: split_entries(values, fraction, rng, data.loss)

    def _try_starts(self, init: Init, rank: int) -> Iterator[BestFit]:
        """Yield the best fit so far after each start, or each group that runs together."""
        count = self.keys.starts
        group_size = self._runner.count_together(count, rank)
        fit = None
        for first in range(0, count, group_size):
            numbers = range(first, min(first + group_size, count))
            works = [self._plan_start(number, numbers, init, rank) for number in numbers]
            results = self._runner.run_until_interrupted(works)
            seconds = max(seconds for _, _, seconds in results)
            if fit is None:
                instance, run, _ = results.pop(0)
                fit = BestFit(
                    instance,
                    run,
                    0.0,
                    objectives=[run.objective],
                    is_from_given_start=not isinstance(init, str) and count == 1,
                    objective_is_squared_error=self._objective_is_squared_error(),
                )
            for _, run, _ in results:
                fit = _add_start(fit, run)
            fit = dataclasses.replace(fit, seconds=fit.seconds + seconds)
            if count > 1:
                self.stages.keep(functools.partial(fit.instance.to_arrays, fit.run.blocks))
            yield fit

    def _plan_start(
        self, number: int, group: range, init: Init, rank: int
    ) -> Callable[[], StartResult]:
        """Return the function that runs one start. All but the first are random."""
        count = self.keys.starts
        method = self.method
        if number:
            init = "random"
            method = dataclasses.replace(method, rng=self.rng.solver.spawn(1)[0])
        if len(group) > 1:
            stages = self.stages.part(f"starts {group[0] + 1} to {group[-1] + 1}", saves=False)
            # BLAS's threads and the job's monitor can serve only one method at a time.
            method = dataclasses.replace(method, uses_all_cores=False)
            method = method if number == group[0] else method.without_monitor()
        elif number:
            stages = self.stages.auxiliary(f"start {number + 1} of {count}")
        else:
            stages = self.stages.part(f"start 1 of {count}" if count > 1 else "")

        def prepare() -> Setup[FitInstance]:
            setup = prepare_fit(self.data, self.keys, method, init, rank, self.rng.start)
            if len(group) == 1:
                return setup
            keep = functools.partial(self._keep_if_best, setup.instance)
            return dataclasses.replace(setup, observe=keep)

        return lambda: prepare_and_iterate(prepare, FitInstance.to_arrays, self.stop, stages)

    def _keep_if_best(self, instance: FitInstance, k: int, state: State) -> None:
        """Offer an iterate for checkpoints, unless another start has done better."""
        if state.objective <= self._lowest_objective:
            self._lowest_objective = state.objective
            self.stages.keep(functools.partial(instance.to_arrays, state.blocks))

    def _objective_is_squared_error(self) -> bool:
        """A penalty, float32 rounding or a user's method can make the two differ."""
        is_exact = self.data.observations.data.dtype == np.float64 and self.data.loss.beta == 2
        return is_exact and not (
            isinstance(self.keys, SparseNmfKeys) or self.method.is_user_defined
        )


def _add_start(fit: BestFit, run: Result) -> BestFit:
    """Return the better of two fits. An unfinished start does not count towards stability."""
    best, other = sorted([fit.run, run], key=lambda result: result.objective)
    if Status.INTERRUPTED in (best.status, other.status):
        return dataclasses.replace(
            fit, run=best, objectives=[best.objective], other_first_factors=[]
        )
    return dataclasses.replace(
        fit,
        run=best,
        objectives=[*fit.objectives, run.objective],
        other_first_factors=[*fit.other_first_factors, np.asarray(other.blocks[0])],
    )
