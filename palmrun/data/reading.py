"""The keys that settle how a file is read. Each that is None is worked out from the file."""

import codecs
from typing import Literal

import pydantic
from pydantic import Field

from palmrun.settings import Settings


class Reading(Settings):
    key: int | str | None = None
    """The variable, the sheet or the page."""

    header: bool | None = None
    """Whether a table's first line holds names, as `labels` for its first column."""

    labels: bool | None = None

    skip: int | None = Field(default=None, ge=0)
    """The number of lines above the table."""

    footer: int | None = Field(default=None, ge=0)
    """The number of last rows, such as totals, that are not data. With 0, all is kept."""

    separator: Literal["tab", "semicolon", "pipe", "comma", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None

    @pydantic.field_validator("encoding")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("should name an encoding, such as cp1251 or shift_jis") from None
