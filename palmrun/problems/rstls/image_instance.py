"""Sets up the RSTLS problem for a blurred image."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging import margins
from palmrun.imaging.fourier import blur_symbol, inverse_fft
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.forms import ImageSpectrum, build_form
from palmrun.problems.rstls.instance import MIN_SIGMA, RstlsInstance, penalty_weights
from palmrun.problems.rstls.photo import planes_to_image
from palmrun.problems.rstls.ridge_path import RidgePath
from palmrun.problems.rstls.settings import RstlsKeys
from palmrun.tasks.checks import check_shape
from palmrun.warning_codes import Code, CodedWarning

# Choosing ρ alternates with filling the margin, until ρ changes by less than this factor.
RIDGE_CONVERGED_FACTOR = 1.25
MAX_MARGIN_ROUNDS = 6

UNSTABLE_WARNING_FACTOR = 2  # warn if ρ was raised further above the cross-validated value


def build_image_instance(
    planes: Array, psf: Array, keys: RstlsKeys, sigma_w: float | None, init: list[Array] | None
) -> RstlsInstance:
    """Set up the deblurring of planes on the 0..1 scale. `keys` has its defaults filled in."""
    if keys.hold_sum:
        psf = psf / psf.sum()
    structure = blur.split_psf(psf, blur.group_values(psf, keys.bins))
    basis = blur.sum_preserving_basis(structure) if keys.hold_sum else np.eye(len(structure))
    if not keys.refine:
        basis = basis[:, :0]
    sigma_w = sigma_w or max(estimate_sigma(planes), MIN_SIGMA)
    b, lam, warnings = _choose_lam(planes, psf, keys, sigma_w)
    ridge, kappa = penalty_weights(lam, sigma_w, keys.sigma_e)

    _, height, width = planes.shape
    z = None
    u = np.zeros(len(structure))
    if init:
        h = blur_symbol(psf, b.shape)  # the margin, if there is one, starts at its minimiser
        spectrum = h.conj() / (np.abs(h) ** 2 + ridge * b.roughness) * b.values
        z = inverse_fft(spectrum, b.shape, norm="ortho")
        del spectrum
        image_shape = planes_to_image(planes).shape
        planes_to_image(z)[:height, :width] = check_shape("The starting z", init[0], image_shape)
        if keys.refine:
            u = check_shape("The starting u", init[1], u.shape)
    psfs_in_basis = np.concatenate([[psf], np.tensordot(basis.T, structure, 1)])
    form = build_form(keys.form, b, psfs_in_basis, ridge, kappa, z)

    def to_z(x: Array) -> Array:
        return np.ascontiguousarray(planes_to_image(form.to_z(x))[:height, :width])

    return RstlsInstance(
        form=form.name,
        problem=form.problem,
        start=(form.start, basis.T @ u)[: len(form.problem.penalties)],
        lam=lam,
        sigma_w=sigma_w,
        to_z=to_z,
        basis=basis,
        psfs=np.concatenate([[psf], structure]),
        warnings=warnings,
    )


def _choose_lam(
    planes: Array, psf: Array, keys: RstlsKeys, sigma_w: float
) -> tuple[ImageSpectrum, float, tuple[str, ...]]:
    """Return the periodic b, the given or chosen λ, and any warning."""
    if isinstance(keys.lam, float):
        ridge, _ = penalty_weights(keys.lam, sigma_w, keys.sigma_e)
        b, _, _ = _make_periodic(planes, psf, keys, ridge)
        return b, keys.lam, ()
    b, ridge, cross_validated = _make_periodic(planes, psf, keys, None)
    lam = ridge / sigma_w / sigma_w
    if ridge > UNSTABLE_WARNING_FACTOR * cross_validated:
        message = (
            f"cross-validation gave lam {lam * cross_validated / ridge:.3g}, which looks unstable, "
            "as with a JPEG or a wrong kernel, so it was raised; if the result is too smooth, try "
            "a lower problem.lam"
        )
        return b, lam, (CodedWarning(Code.UNSTABLE_LAM, message),)
    return b, lam, ()


def _make_periodic(
    planes: Array, psf: Array, keys: RstlsKeys, given_ridge: float | None
) -> tuple[ImageSpectrum, float, float]:
    """Add a margin if the boundary is open, and choose ρ unless it is given.

    The best margin depends on ρ, and a poor margin biases the choice of ρ, so the two alternate.
    Return the periodic b, ρ, and the ρ that cross-validation alone would choose.
    """
    image_shape = planes.shape[1:]
    is_open = keys.boundary == "open"
    planes = margins.add_margin(planes, psf.shape) if is_open else np.asarray(planes, float)
    gains = np.abs(blur_symbol(psf, planes.shape[1:])) ** 2
    margin_ridge = math.inf  # the ρ for which the margin was last filled
    rounds = 0
    while True:
        b = ImageSpectrum(planes, str(keys.prior))
        if given_ridge:
            ridge = cross_validated = given_ridge
        else:
            path = RidgePath(gains, b.roughness, b.power, b.counts)
            ridge = path.stable_ridge
            cross_validated = path.cross_validated_ridge
        if not is_open:
            return b, ridge, cross_validated
        has_converged = 1 / RIDGE_CONVERGED_FACTOR < ridge / margin_ridge < RIDGE_CONVERGED_FACTOR
        if has_converged or rounds == MAX_MARGIN_ROUNDS:
            return b, margin_ridge, cross_validated
        margin_ridge = ridge
        rounds += 1
        smoothing = max(ridge, margins.MIN_RIDGE) * b.roughness
        del b  # a large photo leaves no memory for two
        margins.fill_margin(planes, image_shape, smoothing / (gains + smoothing))
