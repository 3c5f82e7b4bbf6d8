"""How a public object hands its content to the rest of the package.

A public object (a `Wrapper`) checks what the user gives it, and keeps the result in one plain,
frozen record. Other code gets that record from `record_of`, and reads no private attribute.
"""

from typing import Any, Generic, TypeVar

from .checks import Frozen, without_cached

R = TypeVar("R")
W = TypeVar("W", bound="Wrapper")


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
