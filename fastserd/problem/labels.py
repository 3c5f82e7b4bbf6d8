"""Translates labels into the numbers of an MDP's states and actions.

`Axis.by_label` does all looking up of labels. `as_states` and `as_mask` use it for states that a
user names, and `aligned` for arrays that carry labels, such as a pandas Series.
"""

import numbers
import warnings
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..files.tables.frame_types import are_default_names, axis_labels, is_default_index
from ..files.tables.names import as_identifier, as_text
from ..files.tables.numbers import whole_number
from .checks import as_indices, as_numbers, check_shape
from .records import Record

NOT_FOUND = -1


@dataclass(frozen=True, eq=False)
class Axis(Record):
    """The states or the actions of an MDP: their number, and their labels if they have any."""

    kind: str  # what messages call one entry, such as "state" or "action"
    size: int
    labels: tuple[str, ...] | None
    ids: bool = False  # whether a number from the user always means a label, and never an index

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The number of each label. It is empty if there are no labels."""
        return {label: i for i, label in enumerate(self.labels or ())}

    def with_ids(self) -> "Axis":
        """Return the axis with `ids` set if all its labels are whole numbers, else unchanged."""
        if self.labels is not None and all(x.removeprefix("-").isdecimal() for x in self.labels):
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

    def by_label(
        self, items: Iterable[Any], *, or_numbers: bool = False, loosely: bool = False
    ) -> np.ndarray:
        """Return the number of the entry whose label is the text of each item, or `NOT_FOUND`.

        With `or_numbers`, an axis without labels is treated as if it had "0", "1", and so on.
        With `loosely`, an item that matches no label may match the only label that is the same
        whole number, because a spreadsheet turns 007 and 7.0 into 7.
        """
        number_of = self.numbers
        if or_numbers and not self.labels:
            number_of = {str(i): i for i in range(self.size)}
        texts = [item if type(item) is str else as_text(item) for item in items]
        found = np.array([number_of.get(text, NOT_FOUND) for text in texts], np.int64)
        if loosely and (found == NOT_FOUND).any():
            number_of_value: dict[int | None, int] = {None: NOT_FOUND}
            for label, number in number_of.items():
                value = _as_whole_number(label)
                number_of_value[value] = NOT_FOUND if value in number_of_value else number
            for i in np.flatnonzero(found == NOT_FOUND):
                found[i] = number_of_value.get(_as_whole_number(texts[i]), NOT_FOUND)
        return found

    def name(self, number: int | np.integer) -> str:
        """Return how a message names one entry, as in "state 3" or "state 'hall'"."""
        return f"{self.kind} {repr(self.labels[number]) if self.labels else number}"

    def describe_unknown(self, item: Any) -> str:
        """Return the message for an item that is not a label of this axis."""
        not_given = "" if self.labels else ", which were not given"
        return f"{item!r} is not among the MDP's {self.kind}_labels{not_given}"


def _as_whole_number(label: str) -> int | None:
    return whole_number(label.lstrip("0") or "0")


def as_states(value: Any, name: str, axis: Axis) -> np.ndarray:
    """Return the numbers (n,) of one or several states, each given by its number or its label.

    Integers are taken as numbers, unless the axis has `ids`, or one of them is too large to be a
    number and all of them are labels. `name` is what error messages call the argument.
    """
    given = value = axis.ids_as_text(value)
    if isinstance(value, str) or (isinstance(value, tuple) and as_text(value) in axis.numbers):
        value = [value]
    elif isinstance(value, Set):
        value = list(value)
    if isinstance(value, Mapping):
        raise TypeError(f"{name} must be states, not {type(value).__name__}")
    if not axis.labels and getattr(getattr(value, "dtype", None), "kind", "O") in "iuf":
        items = []  # a numeric array cannot hold labels here, and making a list of it is slow
    elif _is_several(value):
        items = [_as_python(item) for item in value]
        if not hasattr(value, "shape"):
            value = items  # an iterator can be read only once
    else:
        items = [_as_python(value)]
    by_label = axis.by_label(items)
    for i in np.flatnonzero(by_label == NOT_FOUND) if axis.labels else ():
        by_label[i] = _find_street_end(items[i], axis)
    all_are_labels = bool(items) and by_label.min() != NOT_FOUND
    if all_are_labels and not _are_indices(items, axis.size):
        return by_label
    if not all_are_labels:
        _check_for_street_nodes(given, items, name, axis)
    for item, number in zip(items, by_label, strict=True):
        is_pair_with_text = isinstance(item, tuple) and any(isinstance(x, str) for x in item)
        if number == NOT_FOUND and (isinstance(item, str) or is_pair_with_text):
            raise ValueError(f"{name}: {axis.describe_unknown(item)}")
    indices = as_indices(value, name, axis.size)
    if indices.ndim > 1:
        raise ValueError(f"{name} has shape {indices.shape}; give indices or a boolean mask (S,)")
    if all_are_labels and (by_label != indices).any():
        warnings.warn(
            f"the MDP's state_labels look like numbers, and {name} is taken as positions among "
            "them; to name a state by its label, give that as text",
            stacklevel=3,
        )
    return indices.reshape(-1)


def _find_street_end(item: Any, axis: Axis) -> int:
    """Return the state ("from", node) or ("to", node) of a model of streets, or `NOT_FOUND`.

    The node's id may be an integer, a float or text, whichever the graph has.
    """
    if not (isinstance(item, tuple) and len(item) == 2 and str(item[0]) in ("from", "to")):
        return NOT_FOUND
    text = as_identifier(item[1])
    labels = (f"('{item[0]}', {form})" for form in (text, repr(text), f"{text}.0"))
    return next((axis.numbers[x] for x in labels if x in axis.numbers), NOT_FOUND)


def _check_for_street_nodes(given: Any, items: list[Any], name: str, axis: Axis) -> None:
    """Raise if the `items` of `given` are nodes of a model of streets, whose states are links.

    Nodes that are also valid numbers of states get a warning instead.
    """

    def is_node(item: Any) -> bool:
        return _find_street_end(("from", item), axis) != NOT_FOUND

    if not (items and axis.labels):
        return
    if not (all(map(is_node, items)) or (isinstance(given, tuple) and is_node(given))):
        return
    advice = 'streets.flows takes nodes, and the model takes ("from", node) and ("to", node)'
    if not _are_indices(items, axis.size):
        raise ValueError(f"{name} has nodes of a graph, whose links are the states: {advice}")
    warnings.warn(
        f"{name} is read as numbers of states, which are links, and not as nodes: {advice}",
        stacklevel=4,
    )


def is_one_state(value: Any, axis: Axis) -> bool:
    """Return whether `value` can only mean a single state. A tuple does if it is a label."""
    if isinstance(value, tuple):
        return as_text(value) in axis.numbers
    return isinstance(value, str) or not _is_several(value)


def as_mask(value: Any, name: str, axis: Axis) -> np.ndarray:
    """Return a boolean mask (S,), given either such a mask or the states that it holds."""
    if _is_boolean(value):
        given = as_numbers(aligned(value, name, axis, missing=False), name)
        check_shape(given, name, S=(axis.size,))
        return given.astype(bool)
    states = as_states(value, name, axis)
    mask = np.zeros(axis.size, bool)
    mask[states] = True
    if states.size == axis.size > 1 and states.max() <= 1 and mask.sum() < axis.size:
        raise ValueError(
            f"{name} has one 0 or 1 for each state, so it could be indices or a mask; "
            "for a mask, pass booleans"
        )
    return mask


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
    """Return an array that carries labels with its entries in the MDP's order.

    A `value` without labels is returned unchanged. The first axis is the states. It may also be a
    pandas index of (state, action) pairs, which then becomes two axes. With `by_action`, a second
    axis is the actions.

    A state or action that `value` leaves out gets the entry `missing`, or raises ValueError if that
    is None. A pair outside the mask `needed` may be left out, and gets 0.
    """
    labels = axis_labels(value)
    if not labels:
        return value
    array, rows = as_numbers(value, name), labels[0]
    if actions and getattr(rows, "nlevels", 1) == 2 and as_text(rows[0]) not in states.numbers:
        return _unstack(array, rows, name, (states, actions), needed)
    if rows is not None:
        found = _match_index(rows, name, states, complete=missing is None)
        array = _reorder(array, found, name, states, missing)
    if actions and by_action and len(labels) > 1:
        found = _match_index(labels[1], name, actions, complete=missing is None)
        array = _reorder(array.swapaxes(0, 1), found, name, actions, missing).swapaxes(0, 1)
    return array


def _match_index(index: Any, name: str, axis: Axis, complete: bool) -> np.ndarray | None:
    """Return the number on `axis` of each entry of an index, or None to take them in their order.

    `complete` says that the index must cover the axis, so that the caller will check its length.
    """
    items = [_as_python(item) for item in index]
    by_label = axis.by_label(items)
    all_are_labels = bool(items) and by_label.min() != NOT_FOUND
    if is_default_index(index) and are_default_names(items):
        if all_are_labels and (by_label != items).any():
            warnings.warn(
                f"the MDP's {axis.kind}_labels look like numbers, and {name} has the default "
                "index, which is taken as positions; to match by label, make the index text",
                stacklevel=4,
            )
        return None
    if all_are_labels:
        return by_label
    if _are_indices(items, axis.size):
        return np.array(items, np.int64)
    if are_default_names(items) and isinstance(items[0], str):  # the columns of a Polars frame
        return None
    if not axis.labels:
        by_number = axis.by_label(items, or_numbers=True)
        if np.array_equal(np.sort(by_number), np.arange(axis.size)):  # all numbers, as text
            return by_number
    if axis.labels or (len(items) != axis.size and not complete):
        raise ValueError(f"{name}: {axis.describe_unknown(items[int(np.argmin(by_label))])}")
    if axis.kind == "state" and len(items) == axis.size:
        warnings.warn(
            f"{name} has labels, such as {items[0]!r}, and the MDP has no state_labels to match "
            "them to; its rows are taken in their order",
            stacklevel=4,
        )
    return None


def _reorder(
    array: np.ndarray, indices: np.ndarray | None, name: str, axis: Axis, missing: float | None
) -> np.ndarray:
    """Return `array` with row i moved to `indices[i]`, and `missing` in the other rows."""
    if indices is None:
        return array
    counts = np.bincount(indices, minlength=axis.size)
    if counts.max() > 1:
        raise ValueError(f"{name} has {axis.name(counts.argmax())} twice")
    if missing is None and counts.min() == 0:
        raise ValueError(f"{name} has no entry for {axis.name(counts.argmin())}")
    out = np.full((axis.size, *array.shape[1:]), missing or 0, array.dtype)
    out[indices] = array
    return out


def _unstack(
    array: np.ndarray, index: Any, name: str, axes: tuple[Axis, Axis], needed: np.ndarray | None
) -> np.ndarray:
    """Return `array` with its rows, which a pandas `index` of pairs names, as two axes (S, A)."""
    indices = []
    for level, axis in enumerate(axes):
        codes, items = index.get_level_values(level).factorize()
        found = _match_index(items, name, axis, complete=False)
        indices.append(codes if found is None else found[codes])
    shape = axes[0].size, axes[1].size
    counts = np.zeros(shape, int)
    np.add.at(counts, tuple(indices), 1)
    lacking = counts == 0 if needed is None else (counts == 0) & needed
    invalid = (counts > 1) | lacking
    if invalid.any():
        state, action = np.argwhere(invalid)[0]
        pair = f"{axes[0].name(state)}, {axes[1].name(action)}"
        raise ValueError(f"{name} has {counts[state, action]} entries for {pair}; it needs one")
    out = np.zeros((*shape, *array.shape[1:]), array.dtype)
    out[tuple(indices)] = array
    return out


def _as_python(item: Any) -> Any:
    return item.item() if isinstance(item, np.generic) else item


def _are_indices(items: list[Any], size: int) -> bool:
    return all(isinstance(x, numbers.Real) and 0 <= float(x) < size and x % 1 == 0 for x in items)


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0


def _is_boolean(value: Any) -> bool:
    try:
        return np.asarray(value).dtype == bool
    except ValueError:  # labels of mixed kinds make a ragged array
        return False
