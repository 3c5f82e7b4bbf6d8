"""How a public object hands its content to the rest of the package.

A public object (a `Wrapper`) checks what the user gives it, and keeps the result in one plain,
frozen record. Other code gets that record from `record_of`, and reads no private attribute.
"""

from functools import cached_property, lru_cache
from typing import Any, Generic, TypeVar

R = TypeVar("R")
W = TypeVar("W", bound="Wrapper")


class Frozen:
    """The base class of an immutable object. Its cached properties are not pickled."""

    def _set(self, **attributes: Any) -> None:
        """Set attributes while the object is being made."""
        self.__dict__.update(attributes)

    def _replace(self, **attributes: Any) -> Any:
        """Return a shallow copy with the given attributes replaced, and with nothing cached."""
        changed = object.__new__(type(self))
        changed.__dict__.update(self.__getstate__() | attributes)
        return changed

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: make a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)


def without_cached(instance: Any) -> dict[str, Any]:
    """Return an object's attributes, except for the values of its cached properties."""
    kind: Any = type(instance)
    cached = _cached_names(kind)
    return {name: value for name, value in vars(instance).items() if name not in cached}


@lru_cache(maxsize=256)
def _cached_names(kind: Any) -> frozenset[str]:
    """Return the names of a class's cached properties."""
    return frozenset(x for x in dir(kind) if isinstance(getattr(kind, x, None), cached_property))


class Record:
    """The base class of a frozen dataclass whose cached properties are not pickled."""

    def __getstate__(self) -> dict[str, Any]:
        return without_cached(self)


class Wrapper(Frozen, Generic[R]):
    """The base class of an immutable public object that keeps its content in a record."""

    _record: R


def record_of(wrapper: Wrapper[R]) -> R:
    """Return the record of a public object. Its arrays are not copies, and must not be changed."""
    return wrapper._record  # noqa: SLF001


def wrap(kind: type[W], record: Any) -> W:
    """Return a public object of class `kind` around a record. Nothing is checked."""
    wrapper = object.__new__(kind)
    wrapper._set(_record=record)
    return wrapper
