"""A general system Az ≈ b, whose matrix has errors of a known structure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from palmrun import defaults
from palmrun.core.arrays import Array, squared_norm
from palmrun.errors import InputError
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.case import FAINTEST_NOISE, Case, weights
from palmrun.problems.rstls.operators import Operator, Operators
from palmrun.problems.rstls.settings import Rstls
from palmrun.problems.rstls.tuning import RidgePath
from palmrun.tasks.checks import shaped
from palmrun.warning_codes import Code, CodedWarning

LARGEST_SVD = 10**7  # entries of A
START_STEPS = 1000
IMAGE_KEYS = ("psf", "psf_size", "psf_width", "hold_sum", "prior", "boundary", "trials")


def system_case(
    A: Operator, b: Any, structure: Sequence[Operator] | None, keys: Rstls, init: list[Array] | None
) -> Case:
    """Check the system and set it up. With no `structure`, equal entries of A share their error."""
    for key in IMAGE_KEYS:
        if getattr(keys, key) != defaults.read("problem/rstls")["problem"][key]:
            raise InputError(f"problem.{key} applies to images, not to a linear system.")
    if keys.form not in ("auto", "operator"):
        raise InputError(f"problem.form={keys.form} applies to images, not to a linear system.")
    keys, A = keys.for_system(), _checked("A", A)
    b = np.squeeze(b.toarray() if sparse.issparse(b) else b)
    b = np.asarray(_checked("b", b.reshape(-1, 1) if b.ndim < 2 else b))
    if len(b) != A.shape[0]:
        raise InputError(f"A has {A.shape[0]} rows, but b has {len(b)}.")
    if structure is None:
        structure = _equal_entries(A, keys.bins) if keys.refine else []
    parts = [_checked(f"A{i}", part) for i, part in enumerate(structure, 1)]
    for i, part in enumerate(parts, 1):
        if part.shape != A.shape:
            raise InputError(f"A{i} has shape {part.shape}, but A has shape {A.shape}.")

    lam, sigma_w, warnings = _chosen_weights(A, b, keys)
    ridge, kappa = weights(lam, sigma_w, keys.sigma_e)
    shape = (A.shape[1], b.shape[1]) if b.shape[1] > 1 else (A.shape[1],)
    u = np.zeros(len(parts))
    if init:
        z = shaped("The starting z", init[0], shape)
        u = shaped("The starting u", init[1], u.shape) if keys.refine else u
    else:  # from a poor z, u would take up misfit that is no error of A
        fits = (lsqr(A, each, ridge**0.5, 1e-12, 1e-12, 0, START_STEPS)[0] for each in b.T)
        z = np.column_stack(list(fits))
    free = parts if keys.refine else []
    problem = Operators(A, free, b, ridge, kappa)
    start = (z.reshape(A.shape[1], -1), u)[: len(problem.penalties)]
    basis = np.eye(len(parts))[:, : len(free)]
    return Case(
        "operator", problem, start, lam, sigma_w, lambda x: x.reshape(shape), basis, None, warnings
    )


def _chosen_weights(A: Operator, b: Array, keys: Rstls) -> tuple[float, float, tuple[str, ...]]:
    """Return λ and σ_w, given or chosen, and any warning."""
    if isinstance(keys.lam, float) and keys.sigma:
        return keys.lam, keys.sigma, ()
    path, warnings = _ridge_path(A, b), tuple[str, ...]()
    if keys.sigma:
        sigma_w, ridge = keys.sigma, path.for_noise(keys.sigma)
    elif path.shows_noise:
        sigma_w, ridge = path.sigma_w, path.cross_validated
    else:
        sigma_w = FAINTEST_NOISE * (float(np.abs(b).max()) or 1)
        ridge = float(path.ridges[0])
        warnings = (
            CodedWarning(
                Code.NO_NOISE,
                "the system shows no noise, so none is assumed; give problem.sigma if it has",
            ),
        )
    return keys.lam if isinstance(keys.lam, float) else ridge / sigma_w / sigma_w, sigma_w, warnings


def _on_vectors(name: str, operator: LinearOperator) -> LinearOperator:
    """SciPy may hand an operator a column of shape (n, 1), which few are written for."""
    try:
        image = operator.rmatvec(operator.matvec(np.ones(operator.shape[1])))
    except NotImplementedError:
        raise InputError(f"{name} needs rmatvec, the product with its transpose.") from None
    if np.iscomplexobj(image) or not np.isfinite(image).all():
        raise InputError(f"{name} must give finite real numbers.")
    return LinearOperator(
        operator.shape,
        lambda x: operator.matvec(x.ravel()),
        lambda x: operator.rmatvec(x.ravel()),
        dtype=float,
    )


def _checked(name: str, operator: Operator) -> Operator:
    if isinstance(operator, LinearOperator):
        return _on_vectors(name, operator)
    operator = sparse.csr_array(operator) if sparse.issparse(operator) else np.asarray(operator)
    if operator.ndim != 2 or 0 in operator.shape or operator.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a matrix of real numbers, not {operator.dtype} of shape "
            f"{operator.shape}."
        )
    if not np.isfinite(operator.data if sparse.issparse(operator) else operator).all():
        raise InputError(f"{name} holds NaN or infinity. Every entry must be a finite number.")
    return operator.astype(np.float64)


def _equal_entries(A: Operator, bins: int) -> list[Operator]:
    if isinstance(A, LinearOperator):
        raise InputError("A LinearOperator shows no entries. Give its structure matrices too.")
    entries = sparse.coo_array(A)
    groups = blur.value_groups(entries.data, bins)
    masks = (groups == i for i in range(groups.max(initial=-1) + 1))
    return [
        sparse.csr_array((entries.data[m], (entries.row[m], entries.col[m])), A.shape)
        for m in masks
    ]


def _ridge_path(A: Operator, b: Array) -> RidgePath:
    rows, columns = A.shape
    if max(rows, columns) * columns > LARGEST_SVD:
        raise InputError(
            f"Choosing the weights needs an SVD, and A is too large for one ({rows}x{columns}). "
            "Give problem.lam and problem.sigma."
        )
    left, values, _ = np.linalg.svd(A @ np.eye(columns), full_matrices=False)
    if values[0] == 0:
        raise InputError("A is zero, so it says nothing of z.")
    fitted = left.T @ b
    power = np.append(np.square(fitted).sum(axis=1), squared_norm(b - left @ fitted))
    counts = b.shape[1] * np.append(np.ones(len(values)), rows - len(values))
    return RidgePath(np.append(values**2, 0), 1.0, power, counts)
