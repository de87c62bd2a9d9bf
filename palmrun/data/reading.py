"""The keys that settle how a file is read. Each that is None is worked out from the file."""

import codecs
from typing import Annotated, Literal

from pydantic import Field, field_validator

from palmrun.settings import Settings


class Reading(Settings):
    key: int | str | None = None
    header: bool | None = None
    labels: bool | None = None
    skip: int | None = Field(default=None, ge=0)
    footer: int | None = Field(default=None, ge=0)
    separator: Literal["tab", "semicolon", "pipe", "comma", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("should name an encoding, such as cp1251 or shift_jis") from None


class Dataset(Reading):
    name: str
    path: str | None = None
    degrade: bool | None = None
    transpose: bool = False
    axes: str | None = None
    missing: tuple[Annotated[float, Field(allow_inf_nan=True)], ...] = ()
    rows: int | None = Field(default=None, ge=1)
    columns: int | None = Field(default=None, ge=1)
    noise: float | None = Field(default=None, ge=0, le=1e6)
    observed: float | None = Field(default=None, gt=0, le=1)

    @property
    def shape(self) -> tuple[int, int]:
        """The size of generated data."""
        return self.rows or 1, self.columns or 1

    @field_validator("missing", mode="before")
    @classmethod
    def _as_several(cls, value: object) -> object:
        if value is None or str(value).lower() == "none":
            return ()
        values = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(each, bool) for each in values):
            raise ValueError("cannot be true or false")
        return values
