"""Typed, range-checked settings."""

import difflib
import importlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, get_args

import pydantic

from palmrun.errors import InputError

Kind = TypeVar("Kind", bound="Settings")


class Settings(pydantic.BaseModel):
    """The types and ranges of a group of keys. Their values and meanings are in `conf/`."""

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


def unknown(what: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that does not exist, with the nearest one that does."""
    known = list(known)
    # Compare last parts only, or a shared prefix such as "problem." makes any two keys alike.
    by_tail = {option.rpartition(".")[2]: option for option in reversed(known)}
    nearest = difflib.get_close_matches(name.rpartition(".")[2], by_tail, n=1)
    if nearest:
        return InputError(f"There is no {what} '{name}'. Did you mean '{by_tail[nearest[0]]}'?")
    return InputError(f"There is no {what} '{name}'. Choose from: {', '.join(known) or 'none'}.")


def imported(target: str, key: str) -> Any:
    """Return the function or class that `key` names as module:name."""
    module_name, _, name = target.partition(":")
    if not (module_name and name) or module_name.startswith("."):
        raise InputError(f"{key}={target} must be written as module:function.")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):  # a line of that module is at fault
            raise
        raise InputError(f"{key}={target}: {error}. Is it in --config-dir?") from None
    if not callable(found := getattr(module, name, None)):
        own = (k for k, v in vars(module).items() if inspect.isfunction(v))
        raise unknown(f"function of {module_name} named", name, own)
    return found


def check_call(
    function: Callable[..., Any], usage: str, keys: Mapping[str, Any], group: str
) -> None:
    """Refuse a user's function unless it takes the two arguments in `usage` and these keys."""
    signature = inspect.signature(function)
    try:
        signature.bind(None, None, **keys)
    except TypeError as error:
        known = list(signature.parameters)[2:]
        if "unexpected" in str(error):
            stray = min(keys.keys() - {*known})
            raise unknown("key", f"{group}.{stray}", (f"{group}.{k}" for k in known)) from None
        raise InputError(
            f"The function must take {usage} and the {group}'s keys: {error}."
        ) from None
