"""The coordinates of a network's states, with what else it takes to draw them as a map."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np


class EdgeLines(NamedTuple):
    """The E edges of the graph from which a model with M moves was made."""

    keys: list[tuple[Hashable, ...]]  # as in the graph
    lines: list[np.ndarray]  # the points (n, 2) of each edge
    states: np.ndarray  # (E,): the state to which each edge belongs
    entered: np.ndarray  # (M,): the edge that each move enters, or -1


class _Source(NamedTuple):
    """The numbers with which coordinates were made, and what was known of them."""

    numbers: np.ndarray
    in_degrees: bool
    edges: EdgeLines | None


class MapCoordinates(np.ndarray):
    """An array of coordinates that knows whether it is in degrees, and the shapes of its edges.

    A copy knows both, and a selection of points knows whether they are in degrees. An array with
    other numbers knows neither, because they may mean something else.
    """

    _source: _Source | None

    @classmethod
    def of(
        cls, array: np.ndarray, in_degrees: bool, edges: EdgeLines | None = None
    ) -> "MapCoordinates":
        coordinates = array.view(cls)
        coordinates._source = _Source(array.copy(), in_degrees, edges)  # noqa: SLF001
        return coordinates

    def __array_finalize__(self, parent: Any) -> None:
        self._source = getattr(parent, "_source", None)

    @property
    def in_degrees(self) -> bool:
        """Whether the columns are longitudes and latitudes, in turn."""
        source = self._source
        if source is None or not source.in_degrees or self.ndim != 2:
            return False
        own, first = np.nan_to_num(np.asarray(self)), np.nan_to_num(source.numbers)
        return all(np.isin(own[:, axis::2], first[:, axis::2]).all() for axis in (0, 1))

    @property
    def edges(self) -> EdgeLines | None:
        """The edges, unless they are unknown or the numbers have changed."""
        source = self._source
        return source.edges if source and np.array_equal(self, source.numbers) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (np.asarray(self), self.in_degrees, self.edges)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Make the results of arithmetic plain arrays and scalars."""
        plain = np.asarray(array)
        return plain[()] if plain.ndim == 0 else plain
