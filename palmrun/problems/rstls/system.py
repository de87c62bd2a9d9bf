"""Sets up the RSTLS problem for a general linear system Az ≈ b."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from palmrun import defaults
from palmrun.core.arrays import Array, squared_norm
from palmrun.errors import InputError
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.instance import MIN_SIGMA, RstlsInstance, penalty_weights
from palmrun.problems.rstls.operators import Operator, OperatorProblem
from palmrun.problems.rstls.ridge_path import RidgePath
from palmrun.problems.rstls.settings import RstlsKeys
from palmrun.tasks.checks import check_shape
from palmrun.warning_codes import Code, CodedWarning

MAX_SVD_ENTRIES = 10**7
MAX_LSQR_STEPS = 1000  # for the default start
IMAGE_KEYS = ("psf", "psf_size", "psf_width", "hold_sum", "prior", "boundary", "trials")

NO_NOISE_DETECTED = CodedWarning(
    Code.NO_NOISE,
    "no noise was detected in the system, so none is assumed; if b is noisy, set problem.sigma",
)


def build_system_instance(
    A: Operator,
    b: Any,
    structure: Sequence[Operator] | None,
    keys: RstlsKeys,
    init: list[Array] | None,
) -> RstlsInstance:
    """Validate the system and set it up. With no `structure`, equal entries of A share an error."""
    _reject_image_keys(keys)
    keys = keys.for_system()
    A = _validate_operator("A", A)
    b = _validate_rhs(b, A.shape[0])
    if structure is None:
        structure = _group_equal_entries(A, keys.bins) if keys.refine else []
    structure = _validate_structure(structure, A.shape)

    lam, sigma_w, warnings = _choose_parameters(A, b, keys)
    ridge, kappa = penalty_weights(lam, sigma_w, keys.sigma_e)
    z_shape = (A.shape[1], b.shape[1]) if b.shape[1] > 1 else (A.shape[1],)
    u = np.zeros(len(structure))
    if init:
        z = check_shape("The starting z", init[0], z_shape)
        if keys.refine:
            u = check_shape("The starting u", init[1], u.shape)
    else:  # from a poor z, u would absorb misfit that is not due to errors in A
        z = _solve_ridge_regression(A, b, ridge)
    refined = structure if keys.refine else []
    problem = OperatorProblem(A, refined, b, ridge, kappa)
    return RstlsInstance(
        form="operator",
        problem=problem,
        start=(z.reshape(A.shape[1], -1), u)[: len(problem.penalties)],
        lam=lam,
        sigma_w=sigma_w,
        to_z=lambda x: x.reshape(z_shape),
        basis=np.eye(len(structure))[:, : len(refined)],
        warnings=warnings,
    )


def _reject_image_keys(keys: RstlsKeys) -> None:
    for key in IMAGE_KEYS:
        if getattr(keys, key) != defaults.read("problem/rstls")["problem"][key]:
            raise InputError(f"problem.{key} applies to images, not to a linear system.")
    if keys.form not in ("auto", "operator"):
        raise InputError(f"problem.form={keys.form} applies to images, not to a linear system.")


def _validate_rhs(b: Any, rows: int) -> Array:
    """Return b as a dense matrix, with one column for each right-hand side."""
    b = np.squeeze(b.toarray() if sparse.issparse(b) else b)
    if b.ndim < 2:
        b = b.reshape(-1, 1)
    b = np.asarray(_validate_operator("b", b))
    if len(b) != rows:
        raise InputError(f"A has {rows} rows, but b has {len(b)}.")
    return b


def _validate_structure(structure: Sequence[Operator], shape: tuple[int, ...]) -> list[Operator]:
    matrices = [_validate_operator(f"A{i}", matrix) for i, matrix in enumerate(structure, 1)]
    for i, matrix in enumerate(matrices, 1):
        if matrix.shape != shape:
            raise InputError(f"A{i} has shape {matrix.shape}, but A has shape {shape}.")
    return matrices


def _validate_operator(name: str, operator: Operator) -> Operator:
    if isinstance(operator, LinearOperator):
        return _validate_linear_operator(name, operator)
    operator = sparse.csr_array(operator) if sparse.issparse(operator) else np.asarray(operator)
    if operator.ndim != 2 or 0 in operator.shape or operator.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be a matrix of real numbers, not {operator.dtype} of shape "
            f"{operator.shape}."
        )
    if not np.isfinite(operator.data if sparse.issparse(operator) else operator).all():
        raise InputError(f"{name} holds NaN or infinity. Every entry must be a finite number.")
    return operator.astype(np.float64)


def _validate_linear_operator(name: str, operator: LinearOperator) -> LinearOperator:
    """Test the operator, and wrap it so that it receives only 1-D vectors.

    SciPy may pass a column of shape (n, 1), which few operators are written for.
    """
    try:
        product = operator.rmatvec(operator.matvec(np.ones(operator.shape[1])))
    except NotImplementedError:
        raise InputError(f"{name} needs rmatvec, the product with its transpose.") from None
    if np.iscomplexobj(product) or not np.isfinite(product).all():
        raise InputError(f"{name} must give finite real numbers.")
    return LinearOperator(
        operator.shape,
        lambda x: operator.matvec(x.ravel()),
        lambda x: operator.rmatvec(x.ravel()),
        dtype=float,
    )


def _group_equal_entries(A: Operator, bins: int) -> list[Operator]:
    """Return A restricted to each group of equal entries."""
    if isinstance(A, LinearOperator):
        raise InputError(
            "The structure cannot be derived from a LinearOperator, whose entries are not "
            "available. Pass its structure matrices too."
        )
    entries = sparse.coo_array(A)
    groups = blur.group_values(entries.data, bins)
    masks = (groups == i for i in range(groups.max(initial=-1) + 1))
    return [
        sparse.csr_array((entries.data[mask], (entries.row[mask], entries.col[mask])), A.shape)
        for mask in masks
    ]


def _solve_ridge_regression(A: Operator, b: Array, ridge: float) -> Array:
    solutions = [
        lsqr(A, column, ridge**0.5, atol=1e-12, btol=1e-12, conlim=0, iter_lim=MAX_LSQR_STEPS)[0]
        for column in b.T
    ]
    return np.column_stack(solutions)


def _choose_parameters(
    A: Operator, b: Array, keys: RstlsKeys
) -> tuple[float, float, tuple[str, ...]]:
    """Return λ and σ_w, as given or chosen, and any warning."""
    if isinstance(keys.lam, float) and keys.sigma:
        return keys.lam, keys.sigma, ()
    path = _compute_ridge_path(A, b)
    warnings: tuple[str, ...] = ()
    if keys.sigma:
        sigma_w = keys.sigma
        ridge = path.ridge_for_noise(sigma_w)
    elif path.detects_noise:
        sigma_w = path.sigma_w
        ridge = path.cross_validated_ridge
    else:
        sigma_w = MIN_SIGMA * (float(np.abs(b).max()) or 1)
        ridge = float(path.ridges[0])
        warnings = (NO_NOISE_DETECTED,)
    lam = keys.lam if isinstance(keys.lam, float) else ridge / sigma_w / sigma_w
    return lam, sigma_w, warnings


def _compute_ridge_path(A: Operator, b: Array) -> RidgePath:
    rows, columns = A.shape
    if max(rows, columns) * columns > MAX_SVD_ENTRIES:
        raise InputError(
            f"Choosing the weights needs an SVD, and A is too large for one ({rows}x{columns}). "
            "Give problem.lam and problem.sigma."
        )
    left_vectors, singular_values, _ = np.linalg.svd(A @ np.eye(columns), full_matrices=False)
    if singular_values[0] == 0:
        raise InputError("A is zero, so the system does not determine z.")
    coefficients = left_vectors.T @ b
    # One more component, of gain zero, holds the part of b outside the span of these vectors.
    outside_power = squared_norm(b - left_vectors @ coefficients)
    power = np.append(np.square(coefficients).sum(axis=1), outside_power)
    counts = b.shape[1] * np.append(np.ones(len(singular_values)), rows - len(singular_values))
    return RidgePath(np.append(singular_values**2, 0), 1.0, power, counts)
