"""Views of a user's objects in which some attributes are wrapped, and all else is unchanged.

Methods test the types of problems and penalties, read and set their fields, and copy them. A view
allows all of that, so that wrapping does not change what a method computes.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, cast

Target = TypeVar("Target")
Wrappers: TypeAlias = Mapping[str, Callable[[Any], Any]]
"""Maps an attribute's name to the function that wraps its value."""


def live_view(target: Target, wrappers: Wrappers) -> Target:
    """Return an object that shares the target's state, and wraps attributes as they are read.

    It is an instance of a subclass where possible, so that its copies are views too.
    """
    kind = type(target)
    has_slots = any(vars(base).get("__slots__") for base in kind.__mro__)
    has_custom_metaclass = type(kind).__module__ not in ("builtins", "abc", "typing")
    if not (has_slots or has_custom_metaclass or hasattr(kind, "__del__")):
        with contextlib.suppress(TypeError, AttributeError):  # raised for C extension types
            return _share_state(_make_view_class(kind, wrappers), target)
    return cast(Target, _Proxy(target, wrappers))


def make_view(target: Target, wrappers: Wrappers, *, is_short_lived: bool = False) -> Target:
    """Return a `live_view`, or for a frozen dataclass a copy of exactly the same type.

    An object that `is_short_lived` gets a proxy instead of a `live_view`, which is slow to create.
    """
    kind: Any = type(target)
    if not _can_copy(kind, tuple(wrappers)):
        if is_short_lived:
            return cast(Target, _Proxy(target, wrappers))
        return live_view(target, wrappers)
    duplicate = object.__new__(kind)
    wrapped = {
        name: wrap(getattr(target, name))
        for name, wrap in wrappers.items()
        if hasattr(target, name)
    }
    vars(duplicate).update(vars(target), **wrapped)
    return duplicate


@functools.lru_cache(maxsize=256)
def _can_copy(kind: type, names: tuple[str, ...]) -> bool:
    """Whether a copy can stand in for an instance: it is immutable, and can shadow `names`."""
    parameters = getattr(kind, "__dataclass_params__", None)
    is_frozen = parameters is not None and parameters.frozen
    has_descriptor = any(hasattr(getattr(kind, name, None), "__set__") for name in names)
    return is_frozen and not has_descriptor and not getattr(kind, "__slots__", ())


def _share_state(kind: type, source: Any) -> Any:
    """Return an instance of `kind` that shares the source's `__dict__`."""
    instance: Any = object.__new__(kind)
    object.__setattr__(instance, "__dict__", vars(source))
    return instance


class _EqualToBase(type):
    """The metaclass of a subclass that equals its base, so that lookups by type still match."""

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__base__

    def __hash__(cls) -> int:
        return hash(cls.__base__)


def _make_view_class(kind: type, wrappers: Wrappers) -> type:
    def unwrap(instance: Any) -> Any:
        return _share_state(kind, instance) if type(instance) is subclass else instance

    def wrapped_property(name: str) -> property:
        return property(
            lambda self: wrappers[name](getattr(unwrap(self), name)),
            lambda self, value: object.__setattr__(unwrap(self), name, value),
        )

    def copy_view(self: Any, memo: Any = None) -> Any:
        duplicate = copy.copy(unwrap(self)) if memo is None else copy.deepcopy(unwrap(self), memo)
        return _share_state(subclass, duplicate)

    members: dict[str, Any] = {name: wrapped_property(name) for name in wrappers} | {
        "__module__": kind.__module__,
        "__qualname__": kind.__qualname__,
        "__copy__": copy_view,
        "__deepcopy__": copy_view,
        "__reduce_ex__": lambda self, protocol: (_identity, (unwrap(self),)),
    }
    if any("__eq__" in vars(base) for base in kind.__mro__[:-1]):
        members["__eq__"] = lambda self, other: unwrap(self) == unwrap(other)
        members["__hash__"] = kind.__hash__
    metaclass = _EqualToBase if type(kind) is type else type(kind)
    subclass = metaclass(kind.__name__, (kind,), members)
    return subclass


def _identity(value: Any) -> Any:
    return value


class _Proxy:
    """Forwards every attribute to a target whose type cannot be subclassed safely."""

    def __init__(self, target: object, wrappers: Wrappers) -> None:
        vars(self).update(_target=target, _wrappers=wrappers)

    def __getattr__(self, name: str) -> Any:
        return self._wrappers.get(name, _identity)(getattr(self._target, name))

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._target, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._target)

    def __eq__(self, other: object) -> bool:
        return self._target == getattr(other, "_target", other)

    def __hash__(self) -> int:
        return hash(self._target)

    def __repr__(self) -> str:
        return repr(self._target)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._target.__reduce_ex__(protocol)
