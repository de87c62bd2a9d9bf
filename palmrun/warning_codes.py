"""Stable codes for a run's warnings, so that programs and tests need not match their wording."""

from collections.abc import Iterable
from enum import StrEnum, auto
from typing import Self


class Code(StrEnum):
    """The values of `warning_codes` in result.json, which docs/warnings.md lists.

    A code that has been released is never renamed or reused.
    """

    # The method
    OTHER = auto()
    NO_THEOREM = auto()
    OUTSIDE_ASSUMPTIONS = auto()
    OBJECTIVE_INCREASED = auto()
    WORSE_THAN_START = auto()
    INFEASIBLE_ITERATES = auto()
    INFEASIBLE_START = auto()
    DIFFERENT_START = auto()
    NO_GRADIENT_COUNTS = auto()
    INEXACT_STEP = auto()
    WARMUP_ENDED = auto()
    UNBOUNDED = auto()

    # The job
    IGNORED_KEY = auto()
    UNKNOWN_MERIT = auto()
    FILES_MOVED = auto()
    FIGURE_FAILED = auto()
    FIGURES_INTERRUPTED = auto()
    UNFINISHED = auto()

    # The data
    FILE_ASSUMPTION = auto()
    MISSING_VALUES = auto()
    PRECISION_RAISED = auto()
    NEGATIVE_ENTRIES = auto()
    ZEROS_IGNORED = auto()
    EMPTY_SLICES = auto()
    NOT_FILLED = auto()
    NO_SCRATCH_SPACE = auto()
    COUNT_DATA = auto()
    ONE_COLUMN = auto()
    UNDERDETERMINED = auto()
    OFFSETS = auto()
    SYMMETRISED = auto()
    DIAGONAL_NOT_ONE = auto()

    # Factorisations, dictionaries and classifiers
    EMPTY_FIT = auto()
    UNUSED_COMPONENTS = auto()
    UNSTABLE_COMPONENTS = auto()
    UNBALANCED_FACTORS = auto()
    DOMINANT_SLICES = auto()
    RANK_AT_LIMIT = auto()
    START_MODIFIED = auto()
    BASIS_MATCHED_BY_POSITION = auto()
    BASIS_ROWS_DROPPED = auto()
    BASIS_AXIS_CHOSEN = auto()
    SCORED_ON_TRAINING_DATA = auto()
    ACCURACY_DECREASED = auto()
    DENSE_OUTLIERS = auto()

    # Images
    PSNR_DECREASED = auto()
    ALPHA_ASSUMED = auto()
    NO_NOISE = auto()
    TOO_FEW_PATCHES = auto()
    UNSTABLE_LAM = auto()
    CLIPPED_VALUES = auto()
    JPEG_NOISE = auto()
    NO_BLUR = auto()
    PSF_BACKGROUND = auto()
    PSF_AT_CORNER = auto()
    PSF_OFF_CENTRE = auto()
    PSF_ROTATED = auto()
    PSF_TOO_LARGE = auto()
    PSF_TRUNCATED = auto()
    PSF_UNRELIABLE = auto()
    RINGING = auto()
    PSF_RESAMPLED = auto()
    PLANES_SEPARATE = auto()
    IMPLAUSIBLE_SIGMA = auto()
    COLOUR_MOSAIC = auto()
    ODD_PICTURE = auto()
    OUTPUT_CLIPPED = auto()
    OUTPUT_ROUNDED = auto()


class CodedWarning(str):
    """A warning's message, which also carries its `code`. It can be used as a plain string."""

    code: Code

    def __new__(cls, code: Code, message: str) -> Self:
        warning = super().__new__(cls, message)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple[type[Self], tuple[Code, str]]:
        return type(self), (self.code, str(self))


def code_of(warning: str) -> Code:
    """Return a warning's code. A plain string, such as a user's method gives, has `Code.OTHER`."""
    return warning.code if isinstance(warning, CodedWarning) else Code.OTHER


def codes_of(warnings: Iterable[str]) -> list[Code]:
    """Return the code of each warning."""
    return [code_of(warning) for warning in warnings]


def with_prefix(prefix: str, warning: str) -> CodedWarning:
    """Return the warning with text in front of it, and with the same code."""
    return CodedWarning(code_of(warning), prefix + warning)
