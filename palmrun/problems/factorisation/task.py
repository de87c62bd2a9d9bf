"""`nmf`, `sparse_nmf` and `ntf`: their data, their start and their scores."""

import dataclasses
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from palmrun import defaults
from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stop import Stop
from palmrun.data import named_matrices
from palmrun.data.matrices import Matrix
from palmrun.data.reading import Dataset
from palmrun.data.tables import Labels, numbered
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.problems.factorisation import methods, starts
from palmrun.problems.factorisation.budgets import sparse_penalties
from palmrun.problems.factorisation.entries import model_at
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.factorisation.observations import Observations, observe, relative_error
from palmrun.problems.factorisation.settings import DEFAULT_RANK, INIT_RULES, Keys, SparseKeys
from palmrun.problems.task import Algo, Figures, Solution, Task, configured
from palmrun.settings import unknown

MODELS = "nmf", "sparse_nmf", "ntf"


class Nmf(Task[Keys]):
    """A ≈ XY. The blocks are X and Yᵀ, so that each has a column for each component."""

    settings: ClassVar[type[Keys]] = Keys
    filled: Any = None

    def read(self, dataset: Dataset) -> Matrix:
        return named_matrices.unfolded(super().read(dataset))

    def names_for(self, shape: tuple[int, ...]) -> list[str]:
        """Return the names of the factors, in the order of the data's axes."""
        if len(shape) > 2:
            raise InputError(f"NMF needs a matrix, not shape {shape}. Use problem=ntf.")
        return ["X", "Y"]

    def accept(self, data: Matrix) -> None:
        self.data, self.seen = data, observe(data.values, self.keys.holdout, self.data_rng)
        self.names, self.notes = self.names_for(self.seen.data.shape), [*self.seen.warnings]

    def prepare(self) -> Iteration:
        data, init = self.seen.data, self.start(INIT_RULES, self.names)
        if isinstance(init, str):
            start = _drawn_start(self.seen, init, self.keys.rank or self.data.rank, self.start_rng)
        else:
            start = starts.given_start(
                dict(zip(self.names, init, strict=True)), data.shape, self.keys.rank
            )
        self.used["rank"], penalties = start[0].shape[1], [SparseNonnegative()] * len(start)
        if isinstance(self.keys, SparseKeys):
            penalties = sparse_penalties(self.keys, data.shape, start[0].shape[1])
            self.used["alpha"] = None if self.keys.density_x else penalties[0].budget
            if isinstance(init, str):  # into the budgets
                start = tuple(f.prox(x, 0.0) for f, x in zip(penalties, start, strict=True))
        self.problem = Factorisation(data, penalties)
        return methods.iterate(
            self.method, self.problem, tuple(np.array(x, data.dtype, order="C") for x in start)
        )

    def score(self, run: Result) -> Solution:
        seen, blocks, values = self.seen, self.problem.cast(run.blocks), self.data.values
        is_sparse_nmf = isinstance(self.keys, SparseKeys)
        # A built-in method's objective is the misfit, but for a penalty or float32's rounding.
        is_misfit = seen.data.dtype == np.float64 and not (
            is_sparse_nmf or self.method.is_users_own
        )
        misfit = 2 * run.objective if is_misfit else seen.data.misfit(blocks)
        error = relative_error(misfit, seen.data.energy)
        metrics = {"relative_error": error, "missing": len(seen.missing[0])}
        headline = f"Rank {self.used['rank']}, relative error {error:.4g}"
        if seen.holdout:
            metrics["holdout_error"] = seen.holdout.error(blocks)
            headline += f", on held-out entries {metrics['holdout_error']:.4g}"
        if is_sparse_nmf:
            metrics["nnz_x"], metrics["nnz_y"] = (int(np.count_nonzero(x)) for x in blocks)
            headline += f", nonzeros {metrics['nnz_x']} in X and {metrics['nnz_y']} in Y"
        pairs = zip(self.names, blocks, strict=True)
        arrays = {name: np.ascontiguousarray(x.T if name == "Y" else x) for name, x in pairs}
        if metrics["missing"]:
            copy: Any = sparse.csr_array if sparse.issparse(values) else np.array
            self.filled = copy(values, dtype=seen.data.dtype, copy=True)
            self.filled[seen.missing] = model_at(seen.missing, blocks)
            arrays |= {} if sparse.issparse(values) else {"filled": self.filled}
            headline += f", {metrics['missing']} missing entries filled in"
        run = dataclasses.replace(
            run, warnings=run.warnings + methods.warnings_on(run, self.problem)
        )
        return Solution(run, arrays, metrics, headline)

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        names = numbered("component", self.used["rank"], labels)
        rows, columns = Labels(labels.rows, names), Labels(labels.columns, names)
        return {
            "X": rows,
            "Y": Labels(names, labels.columns),
            "A1": rows,
            "A2": columns,
            "filled": labels,
        }

    def answers(self, solution: Solution) -> dict[str, bytes]:
        if not sparse.issparse(self.filled):
            return super().answers(solution)
        sparse.save_npz(file := io.BytesIO(), self.filled)
        return {"filled.npz": file.getvalue()}

    def figures(self, solution: Solution) -> Figures:
        from palmrun.problems.factorisation.figures import parts_of

        titles = [name.replace("Y", "Yᵀ") for name in self.names]
        named = dict(zip(titles, self.problem.cast(solution.run.blocks), strict=True))
        return {"parts": lambda: parts_of(named, self.data)}


class SparseNmf(Nmf):
    """NMF with budgets or penalties on the nonzeros."""

    settings = SparseKeys


class Ntf(Nmf):
    """A tensor of any order as a sum of nonnegative outer products."""

    def read(self, dataset: Dataset) -> Matrix:
        return Task.read(self, dataset)

    def names_for(self, shape: tuple[int, ...]) -> list[str]:
        return [f"A{axis + 1}" for axis in range(len(shape))]


def _drawn_start(
    seen: Observations, rule: str, rank: int | None, rng: np.random.Generator
) -> Blocks:
    shape = seen.data.shape
    rank = rank or min(DEFAULT_RANK, sorted(shape)[-2])
    numbers = 4 * seen.training.size + rank * (10 * sum(shape) + 8 * rank)
    require_numbers(numbers, f"A factorisation of rank {rank}", "problem.rank")
    if rule == "random":
        return starts.random_start(shape, rank, seen.data.energy, rng)
    if len(shape) > 2:
        raise InputError(
            "problem.init=nndsvd needs a matrix. Use problem.init=random for a tensor."
        )
    return starts.nndsvd(seen.training, rank)


@dataclass(frozen=True)
class Factorised:
    """What `factorise` returns.

    Attributes
    ----------
    factors : dict of arrays
        X and Y with A ≈ XY; for "ntf", A1 … AN, each with one column for each component.
    metrics : dict
        `relative_error` and `missing`, and where they apply `holdout_error`, `nnz_x` and `nnz_y`.
    filled : array, sparse array or None
        The data with the model's values in place of NaN. None if nothing was missing.
    run : Result
        The iterations. Each of its blocks has one column for each component.
    """

    factors: dict[str, Array]
    metrics: dict[str, float]
    filled: Array | sparse.csr_array | None
    run: Result


def factorise(
    data: Any,
    problem: str = "nmf",
    algo: Algo = None,
    *,
    init: str | Sequence[ArrayLike] = defaults.read("problem/nmf")["problem"]["init"],
    stop: Stop = Stop(),
    seed: int = 0,
    **settings: Any,
) -> Factorised:
    """Factor a matrix or a tensor: minimise ½‖A − XY‖² over nonnegative factors.

    Parameters
    ----------
    data : array, masked array or SciPy sparse matrix
        A. NaN and masked entries are missing.
    problem : {"nmf", "sparse_nmf", "ntf"}
        Plain NMF, NMF with budgets or penalties on the nonzeros, or a tensor of any order.
    algo : str or callable, optional
        By default "hals", or "ipalm" for "sparse_nmf".
    init : str or sequence of arrays
        "random", "nndsvd", or the factors in order.
    stop : Stop
        The budgets.
    seed : int
        Seeds the start, the held-out entries and any random method.
    **settings
        The other `problem.*` and `algo.*` keys, such as `rank` and `density_x`.

    Returns
    -------
    Factorised
    """
    if problem not in MODELS:
        raise unknown("factorisation", problem, MODELS)
    if np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.nan, np.ma.getdata(data))
    data = data if sparse.issparse(data) else np.asarray(data)
    if isinstance(init, str) and init not in INIT_RULES:
        raise unknown("start", init, INIT_RULES)
    task = configured(
        problem, algo, stop, seed, init=init if isinstance(init, str) else "", **settings
    )
    if not isinstance(init, str):
        if len(init) != len(names := task.names_for(data.shape)):
            raise InputError(f"The start must hold {len(names)} factors: {', '.join(names)}.")
        task.init = dict(zip(names, init, strict=True))
    solution = task.run_on(Matrix(data))
    factors = {name: solution.arrays[name] for name in task.names}
    return Factorised(factors, solution.metrics, task.filled, solution.run)
