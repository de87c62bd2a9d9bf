"""Builds the model, the starting atoms and the iteration of a dictionary learning run."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import Iteration, State, map_states
from palmrun.core.penalties import UnitColumns
from palmrun.errors import InputError, MismatchError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.dictionary import ksvd, proximal
from palmrun.problems.dictionary.model import ATOM_SETS, DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.settings import DictionaryKeys
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.dictionary.start import Coder, SparseStart
from palmrun.tasks.checks import require_enough_atoms
from palmrun.tasks.method import Method
from palmrun.tasks.options import Options, PalmOptions, StepOptions
from palmrun.tasks.registry import Need
from palmrun.warning_codes import Code, CodedWarning

COMPILED_METHODS: dict[str, Callable[..., Iteration]] = {
    "palm": proximal.palm,
    "pam": proximal.pam,
    "hybrid": proximal.hybrid,
}
CODING = Method("coding", proximal.sparse_coding, Options(), Need.CODES, is_fused=True)
INITIAL_KSVD_PASSES = 30
EXACT_FIT_TOLERANCE = 1e-12  # on the relative error

DEFAULT_THRESHOLD = 0.1
"""The default soft threshold, relative to a typical signal's norm. The hard one is twice this."""


def build_model(signals: Array, keys: DictionaryKeys, atom_count: int) -> DictionaryModel:
    """Return the model, with defaults for its penalty and constraint. The signals are rows."""
    constraint = keys.constraint or ("ball" if keys.penalty == "l1" else "sphere")
    require_enough_atoms(keys.sparsity, atom_count)
    budget = keys.sparsity
    if keys.lam is not None:
        lam = keys.lam
    elif keys.penalty:
        threshold = DEFAULT_THRESHOLD * math.sqrt(squared_norm(signals) / len(signals))
        atom_norm = atom_count**-0.5 if constraint == "frobenius" else 1.0
        lam = threshold * atom_norm if keys.penalty == "l1" else 2 * threshold * threshold
    else:
        lam = 0.0
        budget = budget or _default_budget(signals.shape[1], atom_count)
    if keys.penalty == "l1":
        penalty = Sparsity(l1=lam, budget=budget)
    else:
        penalty = Sparsity(l0=lam, budget=budget)
    return DictionaryModel(signals, penalty, constraint, keys.mu)


def _default_budget(length: int, atom_count: int) -> int:
    """Return the default number of nonzeros for a signal of this length."""
    return min(max(length // 16, 3), max(length // 2, 1), atom_count)


def random_atoms(signals: Array, count: int, rng: np.random.Generator) -> Array:
    """Return distinct random signals with unit norm, and Gaussian atoms if there are too few."""
    p, n = signals.shape
    numbers = 4 * p * n + count * (p + 3 * count + 6 * n)
    require_memory_for_floats(numbers, f"A dictionary of {count} atoms", "problem.atoms")
    # Signals are told apart by a random projection.
    _, distinct = np.unique(signals @ rng.standard_normal(n), return_index=True)
    nonzero = distinct[signals[distinct].any(axis=1)]
    sampled = signals[rng.permutation(np.sort(nonzero))[:count]]
    gaussian = rng.standard_normal((count - len(sampled), n))
    return UnitColumns().prox(np.vstack([sampled, gaussian]).T, 1).T


def run_ksvd(signals: Array, atoms: Array, coder: Omp, passes: int) -> Array:
    """Return the atoms after some passes of K-SVD.

    The convergent methods rarely change the support of the codes, so they need such a start.
    """
    model = DictionaryModel(signals, Sparsity())
    start = SparseStart(np.ascontiguousarray(atoms), coder)
    states = ksvd.ksvd(model, start, update="approximate").states
    final = next(itertools.islice(states, passes, None))
    return np.asarray(final.blocks[1]).T


def refine_by_ksvd(model: DictionaryModel, atoms: Array) -> Array:
    """Improve random atoms by K-SVD, with the model's budget or L0 weight if it has one."""
    penalty = model.penalty
    if penalty.budget:
        limit = penalty.budget
    elif penalty.l0:
        limit = len(atoms)
    else:
        limit = _default_budget(model.width, len(atoms))
    return run_ksvd(model.signals, atoms, Omp(0.0, limit, penalty.l0), INITIAL_KSVD_PASSES)


def project_atoms(model: DictionaryModel, atoms: Array) -> Array:
    """Project the atoms onto the model's constraint. Feasible atoms keep their exact values."""
    constraint = ATOM_SETS[model.constraint]
    if constraint.value(atoms.T):
        atoms = constraint.prox(atoms.T, 1).T
    return np.ascontiguousarray(atoms)


def build_iteration(
    method: Method, model: DictionaryModel, atoms: Array, codes: Array | None = None
) -> Iteration:
    """Build the iteration for `method`. It starts from `codes`, unless OMP's codes are better."""
    if model.mu and has_exact_atom_step(method):
        raise MismatchError(
            "The incoherence term needs a linearised step on the atoms: use algo=alg3, algo=palm, "
            "or algo=hybrid with algo.updates=[linear,linear]."
        )
    omp = Omp(0.0, model.penalty.budget or len(atoms), model.penalty.l0)
    if not method.options.uses("greedy"):
        return build_iteration_from_coder(
            method, model, atoms, lambda *_: _choose_initial_codes(model, atoms, omp, codes)
        )
    if model.penalty.l1 or model.constraint != "sphere":
        raise MismatchError(
            "algo=ksvd needs unit atoms, and either problem.sparsity or the L0 penalty. "
            "Use algo=hybrid for L1."
        )
    return method(model, SparseStart(atoms, omp))


def has_exact_atom_step(method: Method) -> bool:
    """Whether the method minimises over the atoms exactly, which an incoherence term prevents."""
    return method.options.block_updates(2)[-1:] in (["proximal"], ["exact"])


def stop_at_exact_fit(iteration: Iteration, model: DictionaryModel) -> Iteration:
    """End the run once the fit is exact up to rounding. K-SVD has no other convergence test."""
    tolerance = EXACT_FIT_TOLERANCE**2 * squared_norm(model.signals) / 2

    def states() -> Iterator[State]:
        for state in iteration.states:
            yield state
            if state.stationarity is None and state.objective <= tolerance:
                return

    return dataclasses.replace(iteration, states=states())


def build_iteration_from_coder(
    method: Method, model: DictionaryModel, atoms: Array, coder: Coder
) -> Iteration:
    """Build the iteration for `method`, from `atoms` and the codes that `coder` gives.

    A compiled method works on sparse codes, and any other method on the dense blocks (C, D).
    """
    method = method.with_kernel({} if _needs_dense_blocks(method, model) else COMPILED_METHODS)
    if method.is_generic:
        return _build_dense_iteration(method, model, atoms, coder)
    if isinstance(method.options, StepOptions) and method.options.gamma == 1:
        raise InputError("algo.gamma=1 is not valid: it should be greater than 1.")
    if method.options.uses("greedy"):  # it codes only the signals that need an atom
        return method(model, SparseStart(atoms, coder))
    codes = coder(model.signals, atoms)  # part of the start, so the method is not charged for it
    return method(model, SparseStart(atoms, lambda *_: codes))


def _build_dense_iteration(
    method: Method, model: DictionaryModel, atoms: Array, coder: Coder
) -> Iteration:
    """Run a generic method on (C, D), and add the trace columns of the compiled methods."""
    subject = f"algo={method.label}, which stores the codes as a dense matrix,"
    require_memory_for_floats(8 * len(model.signals) * len(atoms), subject, "problem.atoms")
    caveats = []
    if isinstance(method.options, PalmOptions):
        if method.options.warmup:
            message = "with fused=false, algo.warmup was ignored: only compiled PALM has a warm-up"
            caveats.append(CodedWarning(Code.IGNORED_KEY, message))
        method = method.with_options(method.options.without("warmup", "slack"))
    codes = coder(model.signals, atoms).toarray().clip(-model.penalty.bound, model.penalty.bound)
    iteration = method(model, [codes, atoms.T.copy()])

    def with_code_columns(state: State) -> State:
        nonlocal codes
        step = math.sqrt(squared_norm(state.blocks[0] - codes))
        codes = np.asarray(state.blocks[0])
        extras = {"code_step": step, "nonzeros": int(np.count_nonzero(codes)), **state.extras}
        return dataclasses.replace(state, extras=extras)

    iteration = dataclasses.replace(iteration, caveats=(*iteration.caveats, *caveats))
    return map_states(iteration, with_code_columns)


def _needs_dense_blocks(method: Method, model: DictionaryModel) -> bool:
    """Whether the method must update C and D as dense blocks. Raises if it cannot do that."""
    updates = method.options.block_updates(2)
    has_compiled_form = "nested" not in updates and not method.options.extrapolates
    if not method.select(COMPILED_METHODS) or (has_compiled_form and method.may_fuse):
        return False
    without_exact_step = updates[:1] if model.constraint == "frobenius" else updates[:2]
    if "proximal" in without_exact_step or "exact" in without_exact_step:
        cause = "With fused=false" if has_compiled_form else "With nested or extrapolated steps"
        raise MismatchError(
            f"{cause}, C has no exact or proximal step, and D has one only with "
            "problem.constraint=frobenius. Use linear in algo.updates."
        )
    return True


def _choose_initial_codes(
    model: DictionaryModel, atoms: Array, omp: Omp, given: Array | None
) -> csr_array:
    """Return the given codes or those of OMP, whichever have the lower objective."""
    norms = np.linalg.norm(atoms, axis=1)
    norms[norms == 0] = 1
    if model.penalty.l1 and not model.penalty.budget:
        # Under L1 the problem in C is convex, so start from zero: every signal meets this target.
        omp = Omp(np.finfo(np.float32).max.item() ** 2, 1)
    omp_codes = omp(model.signals, atoms / norms[:, np.newaxis])
    omp_codes.data /= norms[omp_codes.indices]
    if given is None:
        return omp_codes

    def objective(codes: Array) -> float:
        return squared_norm(model.signals - codes @ atoms) / 2 + model.penalty.value(codes)

    if objective(given) <= objective(omp_codes.toarray()):
        return csr_array(given)
    return omp_codes
