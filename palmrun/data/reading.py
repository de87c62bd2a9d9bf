"""The `dataset` keys, which select the data and control how a file is read."""

import codecs
import functools
import re
from typing import Annotated, Literal

from pydantic import Field, ValidationInfo, field_validator

from palmrun.settings import Settings


@functools.cache
def _compile_wildcards(names: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(re.escape(name).replace(r"\*", ".*") for name in names))


def _to_float_if_numeric(value: object) -> object:
    try:
        return float(str(value))
    except ValueError:
        return value


class Reading(Settings):
    """Options for reading a file. Any that is None is inferred from the file."""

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
        return tuple(value for value in self.missing or () if not isinstance(value, str))

    @property
    def missing_words(self) -> set[str]:
        return {value for value in self.missing or () if isinstance(value, str)}

    def matches_drop(self, name: str) -> bool:
        """Whether `drop` matches the name of a row or column. A * in it is a wildcard."""
        return bool(self.drop and _compile_wildcards(self.drop).fullmatch(name))

    @field_validator("missing", "drop", mode="before")
    @classmethod
    def _to_list(cls, value: object, info: ValidationInfo) -> object:
        if value is None or str(value).lower() == "none":
            return None
        values = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(item, bool) for item in values):
            raise ValueError("cannot be true or false")
        if info.field_name == "drop":
            return [str(item) for item in values]
        return [_to_float_if_numeric(item) for item in values]

    @field_validator("encoding")
    @classmethod
    def _validate_encoding(cls, name: str | None) -> str | None:
        if not name:
            return name
        try:
            return codecs.lookup(name).name
        except LookupError:
            raise ValueError("should name an encoding, such as cp1251 or shift_jis") from None


MEASUREMENT_KEYS = "axes", "missing", "drop", "long"
"""The keys that say which entries are data. A task accepts those in its `reading_keys`."""

KEEP_ALL_ENTRIES = Reading(long=False, missing=(), drop=())
"""Keeps every entry, for a matrix such as a PSF that has no metadata or fill values."""


class Dataset(Reading):
    """All the `dataset` keys: a file, a named data set, or the size of generated data."""

    name: str
    path: str | None = None
    degrade: bool | None = None
    transpose: bool = False
    stream: bool | None = None
    rows: int | None = Field(default=None, ge=1)
    columns: int | None = Field(default=None, ge=1)
    noise: float | None = Field(default=None, ge=0, le=1e6)
    observed: float | None = Field(default=None, gt=0, le=1)
    condition: float | None = Field(default=None, ge=1, le=1e12)

    @property
    def shape(self) -> tuple[int, int]:
        """The size of generated data, which the `generated` section of a problem's YAML sets."""
        return self.rows or 1, self.columns or 1
