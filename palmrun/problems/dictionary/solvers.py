"""Dictionary learning on any signals: from settings to a model, a start and a method."""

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
from palmrun.limits import require_numbers
from palmrun.problems.dictionary import ksvd, proximal
from palmrun.problems.dictionary.model import ATOM_SETS, DictionaryModel, overlaps
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.settings import Dictionary
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.dictionary.start import Coder, SparseStart
from palmrun.tasks.checks import require_enough_atoms
from palmrun.tasks.method import Method
from palmrun.tasks.options import Options, PalmOptions, StepOptions
from palmrun.tasks.registry import Need
from palmrun.warning_codes import Code, CodedWarning

FUSED: dict[str, Callable[..., Iteration]] = {
    "palm": proximal.palm,
    "pam": proximal.pam,
    "hybrid": proximal.hybrid,
}
CODING = Method("coding", proximal.coding, Options(), Need.CODES, is_fused=True)
START_PASSES = 30
EXACT = 1e-12  # a relative error
FAINT = 0.1  # of a typical signal's norm: the default soft threshold, and half the hard one


def model_of(signals: Array, keys: Dictionary, atom_count: int) -> DictionaryModel:
    """Settle the penalty and the constraint. `signals` has one per row."""
    (count, n), budget, lam = signals.shape, keys.sparsity, keys.lam
    constraint = keys.constraint or ("ball" if keys.penalty == "l1" else "sphere")
    require_enough_atoms(budget, atom_count)
    if lam is None and keys.penalty:
        level = FAINT * math.sqrt(squared_norm(signals) / count)
        length = atom_count**-0.5 if constraint == "frobenius" else 1.0
        lam = level * length if keys.penalty == "l1" else 2 * level * level
    elif lam is None:
        budget = budget or _usual_budget(n, atom_count)
    l0, l1 = (0.0, lam or 0.0) if keys.penalty == "l1" else (lam or 0.0, 0.0)
    return DictionaryModel(signals, Sparsity(l0, l1=l1, budget=budget), constraint, keys.mu)


def _usual_budget(n: int, atom_count: int) -> int:
    return min(max(n // 16, 3), max(n // 2, 1), atom_count)


def random_atoms(signals: Array, count: int, rng: np.random.Generator) -> Array:
    """Return distinct signals at unit length, and Gaussian atoms if there are too few."""
    (p, n), what = signals.shape, f"A dictionary of {count} atoms"
    require_numbers(4 * p * n + count * (p + 3 * count + 6 * n), what, "problem.atoms")
    _, firsts = np.unique(signals @ rng.standard_normal(signals.shape[1]), return_index=True)
    usable = firsts[signals[firsts].any(axis=1)]
    picked = signals[rng.permutation(np.sort(usable))[:count]]
    filler = rng.standard_normal((count - len(picked), signals.shape[1]))
    return UnitColumns().prox(np.vstack([picked, filler]).T, 1).T


def ksvd_atoms(signals: Array, atoms: Array, coder: Omp, passes: int) -> Array:
    """Return the atoms after some passes of K-SVD. The convergent methods hardly move the support
    of the codes, so they need a start like this."""
    model = DictionaryModel(signals, Sparsity())
    states = ksvd.ksvd(
        model, SparseStart(np.ascontiguousarray(atoms), coder), update="approximate"
    ).states
    return np.asarray(next(itertools.islice(states, passes, None)).blocks[1]).T


def ksvd_start(model: DictionaryModel, atoms: Array) -> Array:
    """Improve random atoms by K-SVD, at the model's own sparsity if it has one."""
    budget, cost = model.penalty.budget, model.penalty.l0
    limit = budget or (len(atoms) if cost else _usual_budget(model.width, len(atoms)))
    return ksvd_atoms(model.signals, atoms, Omp(0.0, limit, cost), START_PASSES)


def feasible_atoms(model: DictionaryModel, atoms: Array) -> Array:
    """Return atoms that meet the model's constraint as they are, and others projected onto it."""
    constraint = ATOM_SETS[model.constraint]
    return np.ascontiguousarray(
        constraint.prox(atoms.T, 1).T if constraint.value(atoms.T) else atoms
    )


def iterate(
    method: Method, model: DictionaryModel, atoms: Array, codes: Array | None = None
) -> Iteration:
    """Set a method going, from the given codes if they score better than OMP's."""
    if model.mu and has_exact_atom_step(method):
        raise MismatchError(
            "The incoherence term needs a linearised step on the atoms: use algo=alg3, algo=palm, "
            "or algo=hybrid with algo.updates=[linear,linear]."
        )
    omp = Omp(0.0, model.penalty.budget or len(atoms), model.penalty.l0)
    if not method.options.uses("greedy"):
        return started(method, model, atoms, lambda *_: _first_codes(model, atoms, omp, codes))
    if model.penalty.l1 or model.constraint != "sphere":
        raise MismatchError(
            "algo=ksvd needs unit atoms and a budget or L0. Use algo=hybrid for L1."
        )
    return method(model, SparseStart(atoms, omp))


def has_exact_atom_step(method: Method) -> bool:
    """Whether the method minimises over the atoms exactly, which an incoherence term prevents."""
    return method.options.block_updates(2)[-1:] in (["proximal"], ["exact"])


def until_exact(iteration: Iteration, model: DictionaryModel) -> Iteration:
    """End a run once the signals are fitted to rounding. K-SVD has no other test."""
    exact = EXACT**2 * squared_norm(model.signals) / 2

    def states() -> Iterator[State]:
        for state in iteration.states:
            yield state
            if state.stationarity is None and state.objective <= exact:
                return

    return dataclasses.replace(iteration, states=states())


def started(method: Method, model: DictionaryModel, atoms: Array, coder: Coder) -> Iteration:
    """Return a compiled method on sparse codes, or any other on the dense blocks (C, D)."""
    method = method.fused({} if _is_dense_mix(method, model) else FUSED)
    if method.is_generic:
        return _on_dense_codes(method, model, atoms, coder)
    if isinstance(method.options, StepOptions) and method.options.gamma == 1:
        raise InputError("algo.gamma=1 is not valid: it should be greater than 1.")
    if method.options.uses("greedy"):  # it codes only the signals that need an atom
        return method(model, SparseStart(atoms, coder))
    codes = coder(model.signals, atoms)  # part of the start, and so off the method's clock
    return method(model, SparseStart(atoms, lambda *_: codes))


def _on_dense_codes(
    method: Method, model: DictionaryModel, atoms: Array, coder: Coder
) -> Iteration:
    what, keys = f"algo={method.label}, which holds the codes dense,", "problem.atoms"
    require_numbers(8 * len(model.signals) * len(atoms), what, keys)
    caveats = []
    if isinstance(method.options, PalmOptions):
        if method.options.warmup:
            caveats.append(
                CodedWarning(
                    Code.IGNORED_KEY,
                    "with fused=false, algo.warmup was ignored: only the kernel has one",
                )
            )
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


def _is_dense_mix(method: Method, model: DictionaryModel) -> bool:
    """Whether its updates have no compiled form, so that it takes C and D as whole blocks."""
    updates = method.options.block_updates(2)
    has_kernel = "nested" not in updates and not method.options.extrapolates
    if not method.select(FUSED) or (has_kernel and method.may_fuse):
        return False
    if {"proximal", "exact"} & {*updates[: 1 if model.constraint == "frobenius" else 2]}:
        cause = "With fused=false" if has_kernel else "Beside nested or extrapolated steps"
        raise MismatchError(
            f"{cause}, C has no exact or proximal step, and D has one only with "
            "problem.constraint=frobenius. Use linear in algo.updates."
        )
    return True


def _first_codes(model: DictionaryModel, atoms: Array, omp: Omp, given: Array | None) -> csr_array:
    """Under L1 the problem in C is convex, and zero is as good a start as any."""
    lengths = np.linalg.norm(atoms, axis=1)
    lengths[lengths == 0] = 1
    if model.penalty.l1 and not model.penalty.budget:
        omp = Omp(np.finfo(np.float32).max.item() ** 2, 1)
    found = omp(model.signals, atoms / lengths[:, np.newaxis])
    found.data /= lengths[found.indices]
    if given is None:
        return found

    def objective(codes: Array) -> float:
        return squared_norm(model.signals - codes @ atoms) / 2 + model.penalty.value(codes)

    return csr_array(given) if objective(given) <= objective(found.toarray()) else found


def coherence(atoms: Array) -> float:
    """Return the largest |cosine| between two atoms."""
    lengths = np.linalg.norm(atoms, axis=1, keepdims=True)
    return float(np.abs(overlaps(atoms / np.where(lengths > 0, lengths, 1))).max())


def recovered_share(planted: Array, atoms: Array) -> float:
    """Return the share of planted unit atoms that a learned one matches to a cosine of 0.99."""
    cosines = np.abs(planted @ atoms.T) / np.maximum(np.linalg.norm(atoms, axis=1), 1e-300)
    return float(np.mean(cosines.max(axis=1) > 0.99))
