"""`nmf`, `sparse_nmf` and `ntf`: their data, their starts and their scores."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import Result, solve
from palmrun.core.iteration import Iteration
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stop import Status, Stop
from palmrun.data.labels import Labels, numbered
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.problems.factorisation import (
    diagnostics,
    output_files,
    parts,
    ranks,
    scaling,
    solvers,
    starts,
)
from palmrun.problems.factorisation.basis import matched, read_basis
from palmrun.problems.factorisation.budgets import sparse_penalties
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.entries import model_at
from palmrun.problems.factorisation.losses import LOSSES
from palmrun.problems.factorisation.observations import (
    Observations,
    float_type,
    observe,
    relative_error,
)
from palmrun.problems.factorisation.settings import (
    DEFAULT_RANK,
    INIT_RULES,
    Keys,
    MatrixKeys,
    SparseKeys,
)
from palmrun.tasks.method import Method
from palmrun.tasks.task import Account, Figures, Solution, Task

RANK_STOP = Stop(200, 1e-3)  # for the fits that choose the rank
EMPTY = (
    "Every component is zero, so the fit explains nothing. Lower any penalty, or try another start."
)


class Nmf(Task[Keys]):
    """A ≈ XY. The blocks are X and Yᵀ, so that each has a column for each component."""

    settings: ClassVar[type[Keys]] = MatrixKeys
    reading_keys = MEASUREMENT_KEYS
    unfolds = True

    known: Matrix | None = None  # the parts of `problem.basis`
    basis: Array | None = None  # the same, on the data's rows
    curve: ranks.Curve | None = None
    filled: Any = None

    def names_for(self, shape: tuple[int, ...]) -> list[str]:
        """Return the names of the factors, in the order of the data's axes."""
        if len(shape) > 2:
            raise InputError(f"NMF needs a matrix, not shape {shape}. Use problem=ntf.")
        return ["X", "Y"]

    def accept(self, data: Matrix) -> None:
        keys, self.loss = self.keys, LOSSES[self.keys.loss]
        self.names, self.about = self.names_for(data.values.shape), str(data)
        if isinstance(keys, MatrixKeys) and keys.basis is not None:
            self.known = self.known or read_basis(keys.basis)
            self.basis, data, self.notes = matched(self.known, data, self.loss)
            if keys.rank not in (None, self.basis.shape[1]) or keys.starts > 1:
                raise InputError(
                    f"problem.basis fixes the {self.basis.shape[1]} parts. Leave out problem.rank "
                    "and problem.starts."
                )
        self.data, self.labels = data, data.labels
        self.scales = scaling.to_one_mean(data.values, keys.normalise)
        self.seen = observe(
            self.scales.of_data(data.values), keys.holdout, self.data_rng, self.loss
        )
        self.notes += [*self.seen.warnings, *diagnostics.on_data(data, self.seen, self.loss)]

    def solve(self) -> Solution:
        """Choose the rank if that is asked for, and keep the best of the starts."""
        self.first, began = self.start(INIT_RULES, self.names), clock.now()
        self.rank = self._chosen_rank() if self.keys.rank == "auto" else self.keys.rank
        self.is_given = not isinstance(self.first, str) and self.keys.starts == 1
        seconds, count = clock.now() - began, self.keys.starts
        runs: list[Result] = []
        self.objectives, self.rivals = list[float](), list[Array]()
        for run, spent in interrupts.until_interrupted(self._runs()):
            seconds += spent
            if runs and run.status == Status.INTERRUPTED:
                break
            self.objectives.append(run.objective)
            runs = sorted([*runs, run], key=lambda each: each.objective)
            self.rivals += [np.asarray(runs.pop().blocks[0])] if len(runs) > 1 else []
            if run.status == Status.INTERRUPTED:
                break
        if len(self.objectives) < count:
            runs = [dataclasses.replace(runs[0], status=Status.INTERRUPTED)]
        return dataclasses.replace(self.score(runs[0]), seconds=seconds)

    def _runs(self) -> Iterator[tuple[Result, float]]:
        count = self.keys.starts
        for number in range(count):
            yield self.iterate(f"start {number + 1} of {count}" if count > 1 else "solving")
            self.first, self.rank = "random", self.used["rank"]
            self.method = dataclasses.replace(self.method, rng=self.solver_rng.spawn(1)[0])

    def _chosen_rank(self) -> int:
        """The default method fits plain factors, so every algorithm gets the same rank."""
        if not isinstance(self.first, str):
            raise InputError("problem.rank=auto needs a drawn start. Leave out problem.init.")
        split_rng, start_rng = self.data_rng.spawn(2)
        method = Method.on("nmf", {"name": "hals"}, self.method.seed)

        def fit(seen: Observations, rank: int) -> Blocks:
            self.progress(f"trying rank {rank}", 0, RANK_STOP.max_iter)
            plain = [SparseNonnegative()] * len(seen.data.shape)
            problem = solvers.problem_of(seen.data, self.loss, plain)
            start = problem.cast(starts.drawn(seen, "random", rank, self.loss, start_rng))
            run = solve(
                solvers.iterate(method, problem, start),
                RANK_STOP,
                observe=lambda k, _: self.progress(f"trying rank {rank}", k, RANK_STOP.max_iter),
            )
            if run.status == Status.INTERRUPTED:
                raise KeyboardInterrupt
            return problem.cast(run.blocks)

        values = self.scales.of_data(self.data.values)
        if self.seen.holdout:  # those entries score the choice, so they take no part in it
            values = _with_entries(values, self.seen.holdout.coordinates, np.nan, float)
        self.curve = ranks.held_out_curve(values, self.loss, split_rng, fit)
        if self.curve.is_open:
            self.notes.append(
                "the held-out loss was still falling at the highest rank that was tried"
            )
        return self.curve.chosen

    def prepare(self) -> Iteration:
        data, init, basis = self.seen.data, self.first, self.basis
        rank = self.rank if basis is None else basis.shape[1]
        if isinstance(init, str):
            rank = rank or self.data.rank or min(DEFAULT_RANK, sorted(data.shape)[-2])
            numbers = 4 * self.seen.training.size + rank * (10 * sum(data.shape) + 8 * rank)
            require_numbers(numbers, f"A factorisation of rank {rank}", "problem.rank")
            start = starts.drawn(self.seen, init, rank, self.loss, self.start_rng)
        else:
            named = dict(zip(self.names, init, strict=True))
            start = self.scales.of_factors(starts.given_start(named, data.shape, rank))
        self.used["rank"], penalties = start[0].shape[1], [SparseNonnegative()] * len(start)
        if isinstance(self.keys, SparseKeys):
            penalties = sparse_penalties(self.keys, data.shape, start[0].shape[1])
            self.used["alpha"] = None if self.keys.density_x else penalties[0].budget
        if basis is not None:
            basis, penalties = self.scales.of_factors((basis, start[1]))[0], penalties[1:]
            is_drawn = isinstance(init, str)
            start = (starts.even_weights(basis, self.seen.training) if is_drawn else start[1],)
        self.problem = problem = solvers.problem_of(data, self.loss, penalties, basis)
        if isinstance(init, str) and not problem.is_plain:
            start = starts.within_budgets(start, penalties, fill_rows=self.loss.beta < 2)
        if isinstance(problem, Divergence) and problem.value(start) == math.inf:
            if not problem.is_plain:
                raise InputError(
                    "The sparse start is zero where the data is not, so this problem.loss is "
                    "infinite. Allow a nonzero in each row of X, and limit only one factor."
                )
            start = starts.lifted(start)
            self.notes.append("the start's zeros were raised a little, as its loss was infinite")
        start = tuple(np.array(x, data.dtype, order="C") for x in start)
        return solvers.iterate(self.method, problem, start)

    def score(self, run: Result) -> Solution:
        seen, fitted = self.seen, self.problem.factors(run.blocks)
        is_sparse_nmf = isinstance(self.keys, SparseKeys)
        # A built-in method's objective is the misfit, but for a penalty or float32's rounding.
        is_misfit = seen.data.dtype == np.float64 and self.loss.beta == 2
        is_misfit &= not (is_sparse_nmf or self.method.is_users_own)
        misfit = 2 * run.objective if is_misfit else seen.data.misfit(fitted)
        error = relative_error(misfit, seen.data.energy)
        metrics = {"relative_error": error, "missing": len(seen.missing[0])}
        headline = f"Rank {self.used['rank']}"
        if self.curve:
            metrics["rank"] = self.curve.chosen
            headline += f" (chosen on held-out entries, of 1 to {self.curve.ranks[-1]})"
        if self.loss.beta < 2:
            headline += f", {self.keys.loss.upper()} objective {run.objective:.6g}"
        headline += f", relative error {error:.4g}"
        headline += f" with its {self.keys.normalise} normalised" if self.keys.normalise else ""
        if seen.holdout:
            metrics["holdout_error"] = seen.holdout.error(fitted)
            headline += f", on held-out entries {metrics['holdout_error']:.4g}"
        if is_sparse_nmf:
            metrics["nnz_x"], metrics["nnz_y"] = (int(np.count_nonzero(x)) for x in fitted)
            headline += f", nonzeros {metrics['nnz_x']} in X and {metrics['nnz_y']} in Y"

        self.parts, scale = self._parts(run, fitted)
        if self.parts.stability is not None:
            metrics |= {"starts": len(self.objectives), "stability": min(self.parts.stability)}
            headline += f"; the best of {len(self.objectives)} starts"
        pairs = zip(self.names, self.parts.factors, strict=True)
        arrays = {name: np.ascontiguousarray(x.T if name == "Y" else x) for name, x in pairs}
        if metrics["missing"]:
            model = model_at(seen.missing, self.parts.factors)
            self.filled = _with_entries(
                self.data.values, seen.missing, model, arrays[self.names[0]].dtype
            )
            arrays |= {} if sparse.issparse(self.filled) else {"filled": self.filled}
            headline += f", {metrics['missing']} missing entries filled in"
        run = self._judged(run)
        return Solution(run, arrays, metrics, headline, details=(scale, *self.parts.lines()))

    def _parts(self, run: Result, fitted: Blocks) -> tuple[parts.Parts, str]:
        """Return the factors in the data's units, and a line that states their scale."""
        factors, first = self.scales.undone(fitted), " and ".join(self.names[:-1])
        for axis, slices in enumerate(self.seen.blank):
            if len(slices) and run.iterations:
                factors = (*factors[:axis], factors[axis].copy(), *factors[axis + 1 :])
                factors[axis][slices] = 0
        scale = "The components keep their start's scale and order"
        if self.basis is not None:
            factors, sums = (self.basis, factors[1]), self.basis.sum(axis=0)
            scale = (
                f"X is the basis, whose parts sum to between {sums.min():.4g} and {sums.max():.4g}"
            )
            if np.allclose(sums, 1, atol=1e-3):
                scale = "X is the basis, whose parts sum to 1, so Y is in the data's units"
        elif run.iterations and not self.is_given and run.status != Status.INTERRUPTED:
            factors, scale = parts.by_weight(factors), "Heaviest first, on the scale that L1 sets"
            if not any(getattr(penalty, "l1", 0) for penalty in self.problem.penalties):
                factors = parts.on_common_scale(factors)
                scale = f"Heaviest first; each column of {first} sums to 1"
                scale += f", so {self.names[-1]} is in the data's units"
        dtype = float_type(self.data.values) if self.loss.beta < 2 else self.seen.data.dtype
        factors = tuple(np.ascontiguousarray(x, dtype) for x in factors)
        names = self.known.names(1) if self.known else None
        names = names or [f"component_{k + 1}" for k in range(self.used["rank"])]
        rivals = [self.scales.undone((x, *fitted[1:]))[0] for x in self.rivals]
        stability = parts.stability(factors[0], rivals) if rivals else None
        return parts.Parts(factors, names, self.labels or Labels(), stability), scale

    def _judged(self, run: Result) -> Result:
        warnings = (*run.warnings, *solvers.warnings_on(run, self.problem))
        if self.parts.shares.any():
            seen = self.parts
            if self.keys.normalise:
                seen = dataclasses.replace(seen, factors=self.scales.of_factors(seen.factors))
            found = diagnostics.on_fit(self.data, seen, self.loss) if run.iterations else ()
            return dataclasses.replace(run, warnings=(*warnings, *found))
        has_ended = run.iterations > 0 and run.status != Status.INTERRUPTED
        status = Status.FAILED if has_ended or run.status == Status.CONVERGED else run.status
        cause = EMPTY if self.seen.data.energy else "The data is all zero, and so is the fit."
        return dataclasses.replace(run, status=status, warnings=(*warnings, cause))

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        is_named = numbered("component", 1, labels) or (self.known and self.known.names(1))
        names = self.parts.names if is_named else None
        own = {k: Labels(labels.along(axis), names) for axis, k in enumerate(self.names)}
        if self.data.is_picture or len(self.names) > 2:
            return {k: each for k, each in own.items() if k != "Y"}
        is_small = not sparse.issparse(self.data.values)
        return own | {"Y": Labels(names, labels.columns)} | ({"filled": labels} if is_small else {})

    def answers(self, solution: Solution) -> dict[str, bytes]:
        files = super().answers(solution) | {"parts.csv": self.parts.table()}
        return files | output_files.further(
            self.data, self.parts, self.filled, self.curve, self.objectives
        )

    def account(self, solution: Solution) -> Account:
        tables = [*(f"{name}.csv" for name in self.names), "parts.csv"] if self.labels else []
        is_open = self.is_users and self.basis is None and self.keys.starts == 1
        check = "another start may find other parts, and problem.starts=10 shows which recur"
        check *= bool(is_open and not self.is_given and solution.run.blocks[0].shape[1] > 1)
        return Account(answers=["maps.tif", *tables], figure="parts", check=check)

    def figures(self, solution: Solution) -> Figures:
        from palmrun.problems.factorisation.figures import figures_of

        return figures_of(self.data, self.parts, self.names, self.curve, self.keys.loss)


class SparseNmf(Nmf):
    """NMF with budgets or penalties on the nonzeros."""

    settings = SparseKeys


class Ntf(Nmf):
    """A tensor of any order as a sum of nonnegative outer products."""

    settings = Keys
    unfolds = False

    def names_for(self, shape: tuple[int, ...]) -> list[str]:
        return [f"A{axis + 1}" for axis in range(len(shape))]


def _with_entries(array: Any, places: tuple[Array, ...], values: Any, dtype: Any) -> Any:
    """Return a copy of an array with other values at these places."""
    if not sparse.issparse(array):
        array = np.array(array, dtype)
        array[places] = values
        return array
    old = sparse.coo_array(array)
    flat, changed = (np.ravel_multi_index(each, old.shape) for each in (old.coords, places))
    kept = ~np.isin(flat, changed)
    data = np.concatenate([old.data[kept], np.broadcast_to(values, changed.shape)], dtype=dtype)
    coordinates = np.unravel_index(np.concatenate([flat[kept], changed]), old.shape)
    new = sparse.coo_array((data, coordinates), shape=old.shape)
    return new.tocsr() if new.ndim == 2 else new
