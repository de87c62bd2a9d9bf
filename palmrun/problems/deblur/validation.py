"""Whether a kernel and its result deserve trust."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.threads import in_threads
from palmrun.problems.deblur import total_variation
from palmrun.problems.deblur.blind import View
from palmrun.problems.rstls.tuning import RidgePath
from palmrun.warning_codes import Code, CodedWarning

CLEARLY = 0.1  # a difference in `evidence`
SYMMETRIC = 0.99  # a kernel's correlation with its half turn
TURN_STEPS, TURN_GAIN = 30, 1.03
MISFIT = 0.007  # what a real blur leaves unexplained in a view
OVERSHOOT, MOST_OVERSHOT = 0.1, 0.05  # of the photo's range; of its pixels


def evidence(grey: Array, psf: Array) -> float:
    """Return twice the log of how much likelier a pixel is under this blur than under none.

    The sharp picture's slopes and the noise are Gaussian, each at its likeliest level.
    """
    frame, window = (
        FourierGrid(grey.shape, 0),
        np.outer(*(np.hanning(n + 2)[1:-1] for n in grey.shape)),
    )
    power = np.abs(frame.forward((grey - grey.mean()) * window**0.5)) ** 2
    counts = np.ones(power.shape)
    power[0, 0] = counts[0, 0] = 0
    if not power.any() or any(np.greater(psf.shape, grey.shape)):
        return 0.0
    roughness = frame.roughness().astype(float)
    blurred, sharp = (
        RidgePath(gains, roughness, power, counts).deviances.min()
        for gains in (np.abs(frame.symbol(psf)).astype(float) ** 2, np.ones(power.shape))
    )
    return float(sharp - blurred) / power.size


def is_too_large(grey: Array, psf: Array) -> bool:
    """Whether the photo is clearly likelier with no blur, or with this one at half its size."""
    rows = np.add.reduceat(psf, range(0, psf.shape[0], 2), axis=0)
    half = np.add.reduceat(rows, range(0, psf.shape[1], 2), axis=1)
    return evidence(grey, psf) + CLEARLY < max(evidence(grey, half), 0)


def is_turned(view: View, psf: Array) -> bool:
    """Whether the photo clearly has a sparser explanation under the kernel's half turn.

    A kernel that was saved for correlation is turned so. `evidence` ignores phase and cannot tell.
    """
    psf, shape = psf / psf.sum(), 2 * np.array(psf.shape)
    likeness = np.fft.irfft2(np.fft.rfft2(psf, shape, (0, 1)) ** 2).max() / np.sum(psf**2)
    if likeness > SYMMETRIC or np.less(view.grey.shape, shape).any():
        return False
    weight = total_variation.WEIGHT * (view.noise**2 + MISFIT**2)
    given, turned = in_threads(
        lambda k: total_variation.objective(view.grey, view.clipped, k, weight, TURN_STEPS),
        [psf, psf[::-1, ::-1]],
    )
    return given > TURN_GAIN * turned


def harm(planes: Array, result: Array, clipped: Array, reach: int) -> str | None:
    """Say so if much of a result swings beyond the photo's range, away from clipped lights."""
    stride = max(1, min(planes.shape[1:]) // 512)
    own, values, lights = (each[:, ::stride, ::stride] for each in (planes, result, clipped))
    low, high = min(float(own.min()), 0), float(own.max())
    high, slack = high if high > 1 else min(2 * high, 1), OVERSHOOT * (high - low) + 1e-6
    is_far = ~ndimage.maximum_filter(lights.any(axis=0), reach // stride + 1)
    share = np.mean(((values < low - slack) | (values > high + slack)) & is_far)
    if share <= MOST_OVERSHOT:
        return None
    return CodedWarning(
        Code.RINGING,
        f"{share:.0%} of the result rings beyond black or white, so the kernel is probably not "
        "this photo's. Check its size and its orientation, or try problem.psf=estimate.",
    )
