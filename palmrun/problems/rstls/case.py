"""One problem, ready to solve: its weights, its form and its start."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.errors import InputError
from palmrun.imaging import margins
from palmrun.imaging.fourier import blur_symbol
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.problems.rstls import blur, forms
from palmrun.problems.rstls.diagonal import Diagonal
from palmrun.problems.rstls.operators import Operators
from palmrun.problems.rstls.settings import Rstls
from palmrun.problems.rstls.tuning import RidgePath
from palmrun.tasks.checks import shaped
from palmrun.warning_codes import Code, CodedWarning

FAINTEST_NOISE = 1e-8  # of full scale; an estimate of zero would leave λ undefined
MOST_ROUNDS, SETTLED = 6, 1.25  # of choosing ρ and filling the margin in turn


@dataclass(frozen=True)
class Case:
    """The blocks are the form's own. `z`, `u` and `psf` turn them into the paper's."""

    form: str
    problem: Operators | Diagonal
    start: Blocks
    lam: float
    sigma_w: float
    to_z: Callable[[Array], Array]

    basis: Array
    """Q in u = Qv, where v is the second block. It has no columns if u stays at zero."""

    kernels: Array | None = None
    """The observed kernel, then its restriction to each group of values."""

    warnings: tuple[str, ...] = ()

    def u(self, blocks: Blocks) -> Array:
        return self.basis @ (blocks[1] if len(blocks) > 1 else np.zeros(0))

    def psf(self, blocks: Blocks) -> Array | None:
        if self.kernels is None:
            return None
        return np.tensordot([1, *self.u(blocks)], self.kernels, 1)

    def to_arrays(self, blocks: Blocks) -> dict[str, Array]:
        """Return an iterate as the arrays of solution.npz."""
        arrays = {"z": self.to_z(blocks[0]), "u": self.u(blocks)}
        psf = self.psf(blocks)
        return arrays if psf is None else arrays | {"psf": psf}


def weights(lam: float, sigma_w: float, sigma_e: float) -> tuple[float, float]:
    """Return ρ = λσ_w² and κ = σ_w²/σ_e²."""
    ridge, kappa = lam * sigma_w * sigma_w, sigma_w / sigma_e * (sigma_w / sigma_e)
    if not (1e-100 < ridge < 1e100 and kappa < 1e100):
        raise InputError(
            f"problem.lam, problem.sigma and problem.sigma_e give the weights {ridge:.3g} on z and "
            f"{kappa:.3g} on u, which are too far from 1 to compute with."
        )
    return ridge, kappa


def as_picture(planes: Array) -> Array:
    """Return planes as (height, width), or as (height, width, 3)."""
    return planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, 2)


def image_case(
    planes: Array, kernel: Array, keys: Rstls, sigma_w: float | None, init: list[Array] | None
) -> Case:
    """Set up the deblurring of planes on the 0..1 scale. `keys` has its defaults filled in."""
    kernel = kernel / kernel.sum() if keys.hold_sum else kernel
    parts = blur.structure(kernel, blur.value_groups(kernel, keys.bins))
    basis = blur.sum_preserving(parts) if keys.hold_sum else np.eye(len(parts))
    basis = basis if keys.refine else basis[:, :0]
    sigma_w = sigma_w or max(estimate_sigma(planes), FAINTEST_NOISE)
    warnings = []
    if isinstance(keys.lam, float):
        b, _, _ = _periodic(planes, kernel, keys, weights(keys.lam, sigma_w, keys.sigma_e)[0])
        lam = keys.lam
    else:
        b, ridge, unguarded = _periodic(planes, kernel, keys, None)
        lam = ridge / sigma_w / sigma_w
        if ridge > 2 * unguarded:
            warnings.append(
                CodedWarning(
                    Code.UNSTABLE_LAM,
                    f"cross-validation gave lam {lam * unguarded / ridge:.3g}, which looks "
                    "unstable, as with a JPEG or a wrong kernel; if the result is soft, try a "
                    "lower problem.lam",
                )
            )
    ridge, kappa = weights(lam, sigma_w, keys.sigma_e)

    (_, height, width), z, u = planes.shape, None, np.zeros(len(parts))
    if init:
        h = blur_symbol(kernel, b.shape)  # the margin, if there is one, starts at its minimiser
        z = b.restore(h.conj() / (np.abs(h) ** 2 + ridge * b.roughness) * b.values)
        as_picture(z)[:height, :width] = shaped("The starting z", init[0], as_picture(planes).shape)
        u = shaped("The starting u", init[1], u.shape) if keys.refine else u
    kernels = np.concatenate([[kernel], np.tensordot(basis.T, parts, 1)])
    form = forms.build(keys.form, b, kernels, ridge, kappa, z)
    return Case(
        form.name,
        form.problem,
        (form.start, basis.T @ u)[: len(form.problem.penalties)],
        lam,
        sigma_w,
        lambda x: np.ascontiguousarray(as_picture(form.to_z(x))[:height, :width]),
        basis,
        np.concatenate([[kernel], parts]),
        tuple(warnings),
    )


def _periodic(
    planes: Array, kernel: Array, keys: Rstls, ridge: float | None
) -> tuple[forms.ImageSpectrum, float, float]:
    """Return b, with a margin unless it is periodic already, then ρ, which is chosen if None, and
    what cross-validation alone would choose.

    The best margin depends on ρ, and a poor one misleads its choice, so they are found in turn.
    """
    frame, is_open, used = planes.shape[1:], keys.boundary == "open", math.inf
    planes = margins.extended(planes, kernel.shape) if is_open else np.asarray(planes, float)
    gains, rounds = np.abs(blur_symbol(kernel, planes.shape[1:])) ** 2, 0
    while True:
        b = forms.ImageSpectrum(planes, str(keys.prior))
        chosen = unguarded = ridge or 0.0
        if not ridge:
            path = RidgePath(gains, b.roughness, b.power, b.counts)
            chosen, unguarded = path.stable, path.cross_validated
        if not is_open:
            return b, chosen, unguarded
        if rounds == MOST_ROUNDS or 1 / SETTLED < chosen / used < SETTLED:
            return b, used, unguarded
        used, rounds = chosen, rounds + 1
        smoothing = max(chosen, margins.LEAST_RIDGE) * b.roughness
        del b  # a large photo has no room for two
        margins.fill(planes, frame, smoothing / (gains + smoothing))
