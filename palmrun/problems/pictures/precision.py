"""Says when saving a result in the input's integer type loses much to clipping or rounding."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.images.decoded_image import split_into_strips
from palmrun.imaging.channels import value_limits
from palmrun.warning_codes import Code, CodedWarning

MIN_CLIPPED_FRACTION = 0.01  # of the total intensity

# Rounding adds an error of 0.29 grey levels, and a restored image keeps about a third of the noise.
# Rounding therefore costs over 0.2 dB below this noise level. It shows if there are few levels.
MAX_SIGMA = 4
MAX_LEVELS = 64
LEVEL_PERCENTILES = 0.1, 99.9
MIN_ROUNDING_ERROR = 0.1  # a result that is closer to whole numbers was left almost unchanged
SAMPLE_SIZE = 100_000

REMEDY = "output.dtype=float32 keeps it"


def describe_losses(values: Array, original: Array, sigma: float) -> list[str]:
    """Return warnings about saving float frames, with NaN for no data, in the original's type."""
    if original.dtype.kind == "f":
        return []
    warnings: list[str] = []
    fraction = _clipped_fraction(values, *value_limits(original))
    if fraction > MIN_CLIPPED_FRACTION:
        message = (
            f"{fraction:.0%} of the result's total intensity lies outside the range of "
            f"{original.dtype}, and is clipped in the saved image; {REMEDY}"
        )
        warnings.append(CodedWarning(Code.OUTPUT_CLIPPED, message))
    levels = _count_rounded_levels(values) if sigma < MAX_SIGMA else None
    if levels is not None and levels < MAX_LEVELS:
        message = (
            f"the result spans only about {levels} grey levels, so rounding it to "
            f"{original.dtype} loses precision; {REMEDY}"
        )
        warnings.append(CodedWarning(Code.OUTPUT_ROUNDED, message))
    return warnings


def _clipped_fraction(values: Array, low: float, high: float) -> float:
    lost = total = 0.0
    for frame in values:
        for rows in split_into_strips(frame):
            strip = frame[rows]
            lost += float(np.nansum(np.abs(strip - strip.clip(low, high))))
            total += float(np.nansum(np.abs(strip)))
    return lost / total if total else 0.0


def _count_rounded_levels(values: Array) -> int | None:
    """Return the number of levels that the values span, or None if rounding changes little."""
    indices = np.random.default_rng(0).integers(values.size, size=SAMPLE_SIZE)
    sample = values[np.unravel_index(indices, values.shape)]
    sample = sample[~np.isnan(sample)]
    if not sample.size or np.sqrt(np.mean((sample - sample.round()) ** 2)) < MIN_ROUNDING_ERROR:
        return None
    low, high = np.percentile(sample, LEVEL_PERCENTILES).round()
    return int(high - low) + 1
