"""Limits that are checked before anything large is allocated. They import no NumPy."""

import contextvars

from pydantic import Field

from palmrun import defaults, machine
from palmrun.errors import InputError
from palmrun.settings import Settings


class Limits(Settings):
    pixels: float = Field(gt=0)
    memory: float | None = Field(gt=0)
    jobs: int = Field(ge=1)
    seconds: float | None = Field(gt=0)


USUAL = Limits(**defaults.read("config")["limits"])
current = contextvars.ContextVar("limits", default=USUAL)


def require_memory(size: float, what: str, remedy: str = "") -> None:
    """Refuse `what` if its `size` in bytes is over the limit. `remedy` names keys to lower."""
    given = current.get().memory
    if size > (allowed := given * 1e9 if given else machine.memory()):
        fix = f"Lower {remedy}, or raise" if remedy else "If there is room, raise"
        raise InputError(
            f"{what} needs about {min(size, 1e300) / 1e9:.3g} GB of memory, and the limit is "
            f"{allowed / 1e9:.3g} GB. {fix} limits.memory."
        )


def require_numbers(count: float, what: str, remedy: str = "") -> None:
    """Refuse work that holds more float64 numbers at once than there is room for."""
    require_memory(8 * count, what, remedy)


def require_pixels(width: int, height: int, depth: int = 8) -> None:
    """Refuse an image from its header. `depth` is the bytes of a pixel."""
    if width * height > (most := current.get().pixels):
        raise InputError(
            f"The image claims {width}x{height} pixels, and the limit is {most:.0f}. If it really "
            "is that large, raise limits.pixels."
        )
    require_memory(2 * width * height * depth, "Reading the image")
