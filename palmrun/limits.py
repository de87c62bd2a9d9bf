"""Resource limits, which are checked before large allocations. NumPy is not imported."""

import contextvars

from pydantic import Field

from palmrun import defaults, machine
from palmrun.errors import InputError
from palmrun.settings import Settings


class Limits(Settings):
    """The `limits.*` keys."""

    pixels: float = Field(gt=0)
    memory: float | None = Field(gt=0)
    jobs: int = Field(ge=1)
    seconds: float | None = Field(gt=0)


DEFAULT_LIMITS = Limits(**defaults.read("config")["limits"])
current = contextvars.ContextVar("limits", default=DEFAULT_LIMITS)


def allowed_memory() -> float:
    """Return the memory limit in bytes."""
    gigabytes = current.get().memory
    return gigabytes * 1e9 if gigabytes else machine.memory()


def require_memory(size: float, what: str, remedy: str = "") -> None:
    """Raise `InputError` if `size` bytes exceed the limit.

    In the message, `what` names the work and `remedy` names the keys to lower.
    """
    allowed = allowed_memory()
    if size > allowed:
        fix = f"Lower {remedy}, or raise" if remedy else "If enough is available, raise"
        raise InputError(
            f"{what} needs about {min(size, 1e300) / 1e9:.3g} GB of memory, and the limit is "
            f"{allowed / 1e9:.3g} GB. {fix} limits.memory."
        )


def require_memory_for_floats(count: float, what: str, remedy: str = "") -> None:
    """Raise `InputError` if `count` float64 values exceed the memory limit."""
    require_memory(8 * count, what, remedy)


def require_pixels(width: int, height: int, depth: int = 8) -> None:
    """Raise `InputError` if an image of this size, with `depth` bytes per pixel, is too large."""
    max_pixels = current.get().pixels
    if width * height > max_pixels:
        raise InputError(
            f"The image claims {width}x{height} pixels, and the limit is {max_pixels:.0f}. If it "
            "really is that large, raise limits.pixels."
        )
    require_memory(2 * width * height * depth, "Reading the image")
