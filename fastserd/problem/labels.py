"""States named by label, and arrays that carry labels, put into an MDP's numbering."""

import numbers
import warnings
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..files.tables.names import as_text
from .checks import as_indices, as_numbers, check_shape
from .records import Record

NOT_FOUND = -1


@dataclass(frozen=True, eq=False)
class Axis(Record):
    """The states or the actions of an MDP: their number, and their labels if they have any."""

    kind: str  # "state" or "action"
    size: int
    labels: tuple[str, ...] | None
    ids: bool = False  # whether a number from the user always means a label, and never an index

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The number of each label. It is empty if there are no labels."""
        return {label: i for i, label in enumerate(self.labels or ())}

    def with_ids(self) -> "Axis":
        """Return the axis with `ids` set if all its labels are whole numbers, else unchanged."""
        if self.labels is not None and all(label.isdecimal() for label in self.labels):
            return replace(self, ids=True)
        return self

    def ids_as_text(self, given: Any) -> Any:
        """Return a user's state or states as text if the axis has `ids`, else unchanged."""
        if not self.ids:
            return given
        ids = np.asarray(list(given) if isinstance(given, Set) else given)
        if ids.dtype.kind == "f" and (ids % 1 == 0).all():
            ids = ids.astype(np.int64)
        return ids.astype(str).tolist()

    def name(self, number: int | np.integer) -> str:
        """Return how a message names one entry, as in "state 3" or "state 'hall'"."""
        return f"{self.kind} {repr(self.labels[number]) if self.labels else number}"

    def by_label(self, items: Iterable[Any], *, or_numbers: bool = False) -> np.ndarray:
        """Return the number of the entry that has each item as its label, or `NOT_FOUND`.

        With `or_numbers`, an axis without labels is treated as if it had "0", "1", and so on.
        """
        number_of = self.numbers
        if or_numbers and not self.labels:
            number_of = {str(i): i for i in range(self.size)}
        texts = (item if type(item) is str else as_text(item) for item in items)
        return np.array([number_of.get(text, NOT_FOUND) for text in texts], np.int64)

    def describe_unknown(self, item: Any) -> str:
        """Return the message for an item that is not a label of this axis."""
        not_given = "" if self.labels else ", which were not given"
        return f"{item!r} is not among the MDP's {self.kind}_labels{not_given}"

    def refuse(self, item: Any, name: str) -> ValueError:
        return ValueError(f"{name}: {self.describe_unknown(item)}")


def _plain(item: Any) -> Any:
    return item.item() if isinstance(item, np.generic) else item


def _are_positions(items: list[Any], size: int) -> bool:
    return all(isinstance(x, numbers.Real) and 0 <= float(x) < size and x % 1 == 0 for x in items)


def as_states(value: Any, name: str, axis: Axis) -> np.ndarray:
    """The numbers of one state or of several, each given by its number or by its label.

    Integers are numbers, unless one is too large for that and all are labels.
    """
    value = axis.ids_as_text(value)
    if isinstance(value, str) or (isinstance(value, tuple) and as_text(value) in axis.numbers):
        value = [value]
    elif isinstance(value, Set):
        value = list(value)
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be states, not {type(value).__name__}")
    several = _is_several(value)
    if not axis.labels and getattr(getattr(value, "dtype", None), "kind", "O") in "iuf":
        items = []  # a large array of numbers is spared the trip through a list
    else:
        items = [_plain(item) for item in (value if several else [value])]
        value = items if several and not hasattr(value, "shape") else value
    found = axis.by_label(items)
    labelled = bool(items) and found.min() >= 0
    if labelled and not _are_positions(items, axis.size):
        return found
    for item, number in zip(items, found, strict=True):
        if number < 0 and isinstance(item, str):
            raise axis.refuse(item, name)
    given = as_indices(value, name, axis.size)
    if given.ndim > 1:
        raise ValueError(f"{name} has shape {given.shape}; give indices or a boolean mask (S,)")
    if labelled and (found != given).any():
        warnings.warn(
            f"the MDP's state_labels look like numbers, and {name} is taken as positions among "
            "them; to name a state by its label, give that as text",
            stacklevel=3,
        )
    return given.reshape(-1)


def is_one_state(value: Any, axis: Axis) -> bool:
    """Whether `value` can only mean a single state."""
    if isinstance(value, tuple):
        return as_text(value) in axis.numbers
    return isinstance(value, str) or not _is_several(value)


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def as_mask(value: Any, name: str, axis: Axis) -> np.ndarray:
    """A boolean mask (S,), from one or from some states."""
    if _is_boolean(value):
        given = as_numbers(aligned(value, name, axis, missing=False), name)
        check_shape(given, name, S=(axis.size,))
        return given.astype(bool)
    states, mask = as_states(value, name, axis), np.zeros(axis.size, bool)
    mask[states] = True
    if states.size == axis.size > 1 and states.max() <= 1 and mask.sum() < axis.size:
        raise ValueError(
            f"{name} has one 0 or 1 for each state, so it could be indices or a mask; "
            "for a mask, pass booleans"
        )
    return mask


def _is_boolean(value: Any) -> bool:
    try:
        return np.asarray(value).dtype == bool
    except ValueError:  # ragged, as labels of mixed kinds are
        return False


def _labels_of(value: Any) -> list[Any]:
    """What names the entries along each axis: of pandas and xarray, and a Polars frame's header."""
    if hasattr(value, "dims") and hasattr(value, "get_index"):
        return [value.get_index(dim) for dim in value.dims]
    if hasattr(value, "axes") and hasattr(value, "index"):
        return list(value.axes)
    return [None, value.columns] if hasattr(value, "columns") and hasattr(value, "shape") else []


def aligned(
    value: Any,
    name: str,
    states: Axis,
    actions: Axis | None = None,
    *,
    by_action: bool = True,
    missing: float | None = None,
    needed: np.ndarray | None = None,
) -> Any:
    """`value` with its entries in the MDP's order if it carries labels, and else as it is.

    Its first axis is the states, or pairs of a state and an action, which become two axes. With
    `by_action` its second is the actions. What it leaves out is refused, or else is `missing`;
    a pair outside the mask `needed` may be left out, and is 0.
    """
    if not (axes := _labels_of(value)):
        return value
    array, rows = as_numbers(value, name), axes[0]
    if actions and getattr(rows, "nlevels", 1) == 2 and as_text(rows[0]) not in states.numbers:
        return _unstacked(array, rows, name, (states, actions), needed)
    if rows is not None:
        array = _placed(array, _places(rows, name, states, missing is None), name, states, missing)
    if actions and by_action and len(axes) > 1:
        places = _places(axes[1], name, actions, missing is None)
        array = _placed(array.swapaxes(0, 1), places, name, actions, missing).swapaxes(0, 1)
    return array


def _places(index: Any, name: str, axis: Axis, whole: bool) -> np.ndarray | None:
    """The number of each entry of an index, or None if only the order of its entries counts."""
    items = [_plain(item) for item in index]
    found, counting = axis.by_label(items), items == list(range(len(items)))
    labelled = bool(items) and found.min() >= 0
    if counting and type(index).__name__ == "RangeIndex":  # nobody chose this index
        if labelled and (found != items).any():
            warnings.warn(
                f"the MDP's {axis.kind}_labels look like numbers, and {name} has the default "
                "index, which is taken as positions; to match by label, make the index text",
                stacklevel=4,
            )
        return None
    if labelled:
        return found
    if _are_positions(items, axis.size):
        return np.array(items, np.int64)
    if items == [f"column_{i}" for i in range(len(items))]:  # Polars's default
        return None
    if not axis.labels and sorted(map(as_text, items)) == sorted(map(str, range(axis.size))):
        return np.array(items).astype(np.int64)
    if axis.labels or (len(items) != axis.size and not whole):
        raise axis.refuse(items[int(np.argmin(found))], name)
    if axis.kind == "state" and len(items) == axis.size:
        warnings.warn(
            f"{name} has labels, such as {items[0]!r}, and the MDP has no state_labels to match "
            "them to; its rows are taken in their order",
            stacklevel=4,
        )
    return None


def _placed(
    array: np.ndarray, places: np.ndarray | None, name: str, axis: Axis, missing: float | None
) -> np.ndarray:
    if places is None:
        return array
    counts = np.bincount(places, minlength=axis.size)
    if counts.max() > 1:
        raise ValueError(f"{name} has {axis.name(int(counts.argmax()))} twice")
    if missing is None and counts.min() == 0:
        raise ValueError(f"{name} has no entry for {axis.name(int(counts.argmin()))}")
    out = np.full((axis.size, *array.shape[1:]), missing or 0, array.dtype)
    out[places] = array
    return out


def _unstacked(
    array: np.ndarray, index: Any, name: str, axes: tuple[Axis, Axis], needed: np.ndarray | None
) -> np.ndarray:
    places = []
    for level, axis in enumerate(axes):
        codes, items = index.get_level_values(level).factorize()
        found = _places(items, name, axis, whole=False)
        places.append(codes if found is None else found[codes])
    shape = axes[0].size, axes[1].size
    counts = np.zeros(shape, int)
    np.add.at(counts, tuple(places), 1)
    if (bad := (counts > 1) | ((counts == 0) & (True if needed is None else needed))).any():
        state, action = np.argwhere(bad)[0]
        pair = f"{axes[0].name(state)}, {axes[1].name(action)}"
        raise ValueError(f"{name} has {counts[state, action]} entries for {pair}; it needs one")
    out = np.zeros((*shape, *array.shape[1:]), array.dtype)
    out[tuple(places)] = array
    return out
