"""Typed, range-checked settings."""

import difflib
import importlib
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, get_args

import pydantic

from palmrun.errors import InputError

SettingsT = TypeVar("SettingsT", bound="Settings")

OUT_OF_SCOPE = {
    "inpaint": "Inpainting is not offered. problem=denoise leaves missing pixels missing.",
    "deconv|deblur": "problem=rstls deblurs 2-D images. 3-D deconvolution is not offered.",
    "video|3d|temporal": (
        "3-D deconvolution and denoising across frames are not offered. problem=denoise and "
        "problem=rstls treat each frame of a stack by itself."
    ),
}
"""What to tell a user who asks for a problem whose name matches one of these patterns."""


class Settings(pydantic.BaseModel):
    """The types and ranges of a group of keys. Their values and meanings are in `conf/`."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.field_validator("*", mode="before")
    @classmethod
    def _normalise_value(cls, value: object, info: pydantic.ValidationInfo) -> object:
        """Reject a boolean for any other type of key, and read the word "none" as None."""
        if info.field_name not in cls.model_fields:  # a key of a user-defined problem
            return value
        annotation = cls.model_fields[str(info.field_name)].annotation
        if isinstance(value, bool) and annotation not in (bool, bool | None):
            raise ValueError("cannot be true or false")
        takes_none = type(None) in get_args(annotation) and str not in get_args(annotation)
        if takes_none and isinstance(value, str) and value.lower() == "none":
            return None
        return value


def parse_settings(kind: type[SettingsT], values: Mapping[str, Any], prefix: str = "") -> SettingsT:
    """Return validated settings, or raise `InputError` about the first bad key, after `prefix`."""
    try:
        return kind.model_validate(dict(values))
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
        name = error["loc"][0]
        key = prefix + str(name)
        # A key whose type is a union has an error for each alternative.
        reasons = (
            detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
            for detail in failure.errors()
            if detail["loc"][0] == name
        )
        reason = ", or ".join(dict.fromkeys(reasons))
        raise InputError(f"{key}={error['input']} is not valid: it {reason}.") from None


def unknown_name_error(what: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for an unknown name, suggesting the closest known one."""
    if what == "problem":
        for pattern, reason in OUT_OF_SCOPE.items():
            if re.search(pattern, name.lower()):
                return InputError(f"There is no problem '{name}'. {reason}")
    known = list(known)
    # Compare last parts only, or a shared prefix such as "problem." makes any two keys alike.
    by_tail = {option.rpartition(".")[2]: option for option in reversed(known)}
    nearest = difflib.get_close_matches(name.rpartition(".")[2], by_tail, n=1)
    if nearest:
        return InputError(f"There is no {what} '{name}'. Did you mean '{by_tail[nearest[0]]}'?")
    return InputError(f"There is no {what} '{name}'. Choose from: {', '.join(known) or 'none'}.")


def import_callable(target: str, key: str) -> Any:
    """Import and return the callable `target`, written as module:name, for the config `key`."""
    module_name, _, name = target.partition(":")
    if not (module_name and name) or module_name.startswith("."):
        raise InputError(f"{key}={target} must be written as module:function.")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):  # an import inside it failed
            raise
        raise InputError(f"{key}={target}: {error}. Is it in --config-dir?") from None
    function = getattr(module, name, None)
    if not callable(function):
        defined = (member for member, value in vars(module).items() if inspect.isfunction(value))
        raise unknown_name_error(f"function of {module_name} named", name, defined)
    return function


def check_call(
    function: Callable[..., Any], usage: str, keys: Mapping[str, Any], group: str
) -> None:
    """Raise `InputError` unless a function accepts the two arguments in `usage` and these keys."""
    signature = inspect.signature(function)
    try:
        signature.bind(None, None, **keys)
    except TypeError as error:
        known = list(signature.parameters)[2:]
        if "unexpected" in str(error):
            unexpected = min(keys.keys() - {*known})
            raise unknown_name_error(
                "key", f"{group}.{unexpected}", (f"{group}.{k}" for k in known)
            ) from None
        raise InputError(
            f"The function must take {usage} and the {group}'s keys: {error}."
        ) from None
