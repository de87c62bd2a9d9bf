"""Typed, range-checked settings. They import no NumPy, so a bad config is refused at once."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_args

import pydantic

from palmrun.errors import InputError

Kind = TypeVar("Kind", bound="Settings")


class Settings(pydantic.BaseModel):
    """A frozen group of config keys. Each default lives on its field and nowhere else."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: object, info: pydantic.ValidationInfo) -> object:
        if info.field_name not in cls.model_fields:  # a key of a user's own problem
            return value
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and annotation not in (bool, bool | None):
            raise ValueError("cannot be true or false")
        takes_none = type(None) in get_args(annotation) and str not in get_args(annotation)
        return None if takes_none and isinstance(value, str) and value.lower() == "none" else value


def parse(kind: type[Kind], values: Mapping[str, Any], prefix: str = "") -> Kind:
    """Build settings from plain values, or say what is wrong with the key `prefix + name`."""
    try:
        return kind.model_validate(dict(values))
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
        key = prefix + str(error["loc"][0])
        # A key that takes a number or a word has an error for each.
        reasons = (each["msg"] for each in failure.errors() if each["loc"][0] == error["loc"][0])
        tidied = (each.removeprefix("Value error, ").removeprefix("Input ") for each in reasons)
        reason = ", or ".join(dict.fromkeys(tidied))
        raise InputError(f"{key}={error['input']} is not valid: it {reason}.") from None


def split(
    values: Mapping[str, Any], problem: type[Kind], algo: type[Settings]
) -> tuple[Kind, Settings]:
    """Build a problem's and an algorithm's settings from one set of keyword arguments."""
    known = [*problem.model_fields, *algo.model_fields]
    if strays := values.keys() - {*known}:
        raise unknown("key", min(strays), known)
    own = {key: value for key, value in values.items() if key in algo.model_fields}
    return parse(problem, {key: values[key] for key in values.keys() - own}), parse(algo, own)


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    # Compare last parts only, or a shared prefix such as "problem." makes any two keys alike.
    by_tail = {option.rpartition(".")[2]: option for option in reversed(known)}
    nearest = difflib.get_close_matches(name.rpartition(".")[2], by_tail, n=1)
    if nearest:
        return InputError(f"There is no {what} '{name}'. Did you mean '{by_tail[nearest[0]]}'?")
    return InputError(f"There is no {what} '{name}'. Choose from: {', '.join(known) or 'none'}.")
