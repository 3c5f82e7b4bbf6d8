"""Finds a graph's nodes by their ids, which files and data frames turn into floats or text."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ...files.tables.frame_types import is_frame
from ...files.tables.names import as_identifier
from ...problem.labels import NOT_FOUND

_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0+")


def id_text(key: Any) -> str:
    """Return the same text for 7, 7.0, "7" and "7.0"."""
    text = as_identifier(key)
    whole = _WHOLE_DECIMAL.fullmatch(text)
    return whole[1] if whole else text


class Nodes:
    """The nodes of a graph, numbered in its order."""

    def __init__(self, keys: Iterable[Hashable]) -> None:
        self.keys = list(keys)
        self.numbers = {key: i for i, key in enumerate(self.keys)}
        self._by_text: dict[str, int] = {}
        for i, text in enumerate(map(id_text, self.keys)):
            self._by_text[text] = NOT_FOUND if text in self._by_text else i

    def find(self, given: Any) -> int:
        """Return the number of the node that equals `given`, or else of the only one with its id.

        The result is `NOT_FOUND` if there is neither.
        """
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if isinstance(given, list):  # JSON and arrays have no tuples
            given = tuple(given)
        try:
            return self.numbers[given]
        except (KeyError, TypeError):
            return self._by_text.get(id_text(given), NOT_FOUND)

    def find_all(self, given: Any, name: str) -> list[Hashable]:
        """Return the graph's own keys of one node or several. `name` is for the error message."""
        if is_frame(given):
            raise TypeError(f"{name} must be a list of nodes; of a data frame, give one column")
        is_several = isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0
        is_tuple_node = isinstance(given, tuple | frozenset) and self.find(given) != NOT_FOUND
        if not is_several or is_tuple_node or isinstance(given, str):
            given = [given]
        items = list(given)
        numbers = [self.find(item) for item in items]
        if NOT_FOUND in numbers:
            i, count = numbers.index(NOT_FOUND), numbers.count(NOT_FOUND)
            others = f", nor are {count - 1:,} more" if count > 1 else ""
            raise ValueError(f"{name}[{i}], {items[i]!r}, is not a node of the graph{others}")
        return [self.keys[number] for number in numbers]
