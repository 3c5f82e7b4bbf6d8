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


class MapCoordinates(np.ndarray):
    """An array of coordinates that knows whether it is in degrees, and the shapes of its edges.

    An array that is computed from it knows neither, because its numbers may mean something else.
    """

    in_degrees: bool = False
    edges: EdgeLines | None = None

    @classmethod
    def of(
        cls, array: np.ndarray, in_degrees: bool, edges: EdgeLines | None = None
    ) -> "MapCoordinates":
        coordinates = array.view(cls)
        coordinates.in_degrees, coordinates.edges = in_degrees, edges
        return coordinates

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (np.asarray(self), self.in_degrees, self.edges)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.__reduce__()

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Make the results of arithmetic plain arrays and scalars."""
        plain = np.asarray(array)
        return plain[()] if plain.ndim == 0 else plain
