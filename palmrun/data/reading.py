"""The keys that settle how a file is read. Each that is None is worked out from the file."""

import codecs
import functools
import re
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from palmrun.settings import Settings


@functools.cache
def _any_of(names: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(re.escape(name).replace(r"\*", ".*") for name in names))


def _number_if_any(value: object) -> object:
    try:
        return float(str(value))
    except ValueError:
        return value


class Reading(Settings):
    key: int | str | None = None
    header: bool | None = None
    labels: bool | None = None
    skip: int | None = Field(default=None, ge=0)
    footer: int | None = Field(default=None, ge=0)
    separator: Literal["tab", "semicolon", "pipe", "comma", "space"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    long: bool | None = None
    axes: str | None = None
    missing: tuple[Annotated[float, Field(allow_inf_nan=True)] | str, ...] | None = None
    drop: tuple[str, ...] | None = None

    @property
    def missing_numbers(self) -> tuple[float, ...]:
        return tuple(each for each in self.missing or () if not isinstance(each, str))

    @property
    def missing_words(self) -> set[str]:
        return {each for each in self.missing or () if isinstance(each, str)}

    def drops(self, name: str) -> bool:
        """Whether `drop` names a row or a column. A * in it stands for any text."""
        return bool(self.drop and _any_of(self.drop).fullmatch(name))

    @field_validator("missing", "drop", mode="before")
    @classmethod
    def _as_several(cls, value: object, info: ValidationInfo) -> object:
        if value is None or str(value).lower() == "none":
            return None
        values = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(each, bool) for each in values):
            raise ValueError("cannot be true or false")
        return [str(each) if info.field_name == "drop" else _number_if_any(each) for each in values]

    @field_validator("encoding")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except LookupError:
            raise ValueError("should name an encoding, such as cp1251 or shift_jis") from None


MEASUREMENT_KEYS = "axes", "missing", "drop", "long"
AS_IT_IS = Reading(long=False, missing=(), drop=())
"""For a matrix whose every number has its part, as a kernel's does."""


class Dataset(Reading):
    name: str
    path: str | None = None
    degrade: bool | None = None
    transpose: bool = False
    rows: int | None = Field(default=None, ge=1)
    columns: int | None = Field(default=None, ge=1)
    noise: float | None = Field(default=None, ge=0, le=1e6)
    observed: float | None = Field(default=None, gt=0, le=1)

    @property
    def shape(self) -> tuple[int, int]:
        """The size of generated data."""
        return self.rows or 1, self.columns or 1
