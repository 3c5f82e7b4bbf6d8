"""Checks and converts the arrays and numbers that a user passes in.

An `as_` function returns its argument in the form that the package uses, and a `check_` function
returns nothing. Both raise an error that gives the argument's `name` and the first invalid entry.
"""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..files.memory import TooLargeError
from ..files.tables.names import as_text

# SuperLU and the kernels index with 32 bits.
MAX_ENTRIES = 2**31 - 1
# The limit of an index that has no other. It is well within int64.
MAX_INDEX = 2**62
# Rows of float32 probabilities sum to one within this; they are renormalised in float64.
SUM_TOLERANCE = 1e-5


def read_only(array: np.ndarray) -> np.ndarray:
    """Return a read-only view of an array, to hand to a user.

    The array itself stays writable, because Numba would compile a kernel again for a read-only one.
    """
    view = array.view()
    view.flags.writeable = False
    return view


def first_index(mask: Any) -> tuple[int, ...]:
    """Return the index of the first true entry of a mask, with one int per axis."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), mask.shape))


def _describe_first(name: str, array: np.ndarray, bad: np.ndarray) -> str:
    """Return text like "reward[2, 0] is nan" for the first entry in the mask `bad`."""
    index = first_index(bad)
    return f"{name}{list(index) if index else ''} is {array[index]}"


def as_numbers(value: Any, name: str) -> np.ndarray:
    """Return `value` as an array of real numbers, without copying it if possible."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name}{list(first_index(np.ma.getmaskarray(value)))} is masked")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in length") from None
    if array.dtype == object and all(isinstance(x, numbers.Real) for x in array.flat):
        return array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        what = type(value).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must hold real numbers, not {what}")
    return array


def as_floats(value: Any, name: str, *, minus_infinity: bool = False) -> np.ndarray:
    """Return a float64 copy of `value`. It must be finite, or with `minus_infinity` also -inf."""
    array = np.array(as_numbers(value, name), dtype=np.float64, order="C")
    valid = array < np.inf if minus_infinity else np.isfinite(array)
    if not valid.all():
        wanted = "finite or -inf" if minus_infinity else "finite"
        raise ValueError(f"{_describe_first(name, array, ~valid)}; it must be {wanted}")
    return array


def as_indices(value: Any, name: str, limit: int = MAX_INDEX) -> np.ndarray:
    """Return an int64 copy of `value`, which must hold whole numbers from 0 to `limit` - 1."""
    array = as_numbers(value, name)
    if array.dtype.kind == "f" and not (whole := array == np.floor(array)).all():
        raise ValueError(f"{_describe_first(name, array, ~whole)}; it must be a whole number")
    if array.size and (array.min() < 0 or array.max().item() >= limit):
        wanted = f"from 0 to {limit - 1}" if limit < MAX_INDEX else "0 or more, and below 2**62"
        outside = (array < 0) | (array.astype(np.float64) >= limit)
        raise ValueError(f"{_describe_first(name, array, outside)}; it must be {wanted}")
    return np.array(array, dtype=np.int64, order="C")


def as_count(value: Any, name: str, *, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def as_number(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    array = as_floats(value, name)
    if array.ndim or isinstance(value, bool):
        raise TypeError(f"{name} must be one number, not {value!r}")
    return float(array)


def as_positive(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, not {value}")
    return number


def as_rng(rng: Any) -> np.random.Generator:
    """Return a random generator, given a generator, a seed or None."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        wanted = "a numpy Generator or a seed of 0 or more"
        raise type(error)(f"rng must be {wanted}, not {rng!r}") from None


def as_labels(labels: Iterable[Any] | None, name: str, count: int) -> tuple[str, ...] | None:
    """Return `labels` as text, or None for None. There must be `count` different ones."""
    if labels is None:
        return None
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise TypeError(f"{name} must be a list of names, not {labels!r}")
    texts = tuple(map(as_text, labels))
    if len(texts) != count:
        raise ValueError(f"{name} has {len(texts)} names, and {count} are needed")
    last_index = {text: i for i, text in enumerate(texts)}
    for i, text in enumerate(texts):
        if last_index[text] != i:
            raise ValueError(f"{name} has {text!r} twice, at {i} and {last_index[text]}")
    return texts


def check_shape(array: Any, name: str, **shapes: tuple[int, ...]) -> None:
    """Raise ValueError unless `array` has one of `shapes`, each named by its axes: `SA=(9, 2)`."""
    if array.shape not in shapes.values():
        wanted = " or ".join(f"({', '.join(axes)}) = {shape}" for axes, shape in shapes.items())
        raise ValueError(f"{name} has shape {array.shape}; it must be {wanted}")


def as_weights(value: Any, name: str, **shapes: tuple[int, ...]) -> np.ndarray:
    """Return a float64 copy of `value`, which must have one of `shapes` and nothing negative."""
    weights = as_floats(value, name)
    check_shape(weights, name, **shapes)
    if weights.min(initial=0) < 0:
        index = first_index(weights < 0)
        raise ValueError(f"{name}{list(index)} is {weights[index]}; it must be 0 or more")
    return weights


def check_type(value: Any, name: str, kind: type) -> None:
    """Raise TypeError unless `value` is an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, not {type(value).__name__}")


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    """Raise ValueError unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_entries(count: int, what: str) -> None:
    """Raise TooLargeError if 32-bit indices cannot address `count` things, called `what`."""
    if count > MAX_ENTRIES:
        raise TooLargeError(
            f"there are {count:,} {what}, and the limit is {MAX_ENTRIES:,}. Number the states "
            "from 0 without gaps, or use fewer."
        )
