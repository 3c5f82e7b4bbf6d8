"""The features of edges and turns, as the user specifies them."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

FeatureSpec = str | Iterable[str] | Mapping[str, Any]


class Turn(NamedTuple):
    """A turn from one edge into the next, as it is passed to a function for a turn feature."""

    nodes: tuple[Hashable, Hashable, Hashable]
    before: Mapping[str, Any]  # the attributes of the edge that the turn leaves
    after: Mapping[str, Any]  # the attributes of the edge that the turn enters
    angle: float  # in degrees, from -180 to 180 and positive to the left; NaN without coordinates


_BUILT_IN_TURNS: dict[str, Callable[[Turn], bool]] = {
    "left_turn": lambda turn: turn.angle > 40 and turn.nodes[0] != turn.nodes[2],
    "right_turn": lambda turn: turn.angle < -40 and turn.nodes[0] != turn.nodes[2],
    "u_turn": lambda turn: turn.nodes[0] == turn.nodes[2],
}


def sources_by_name(given: FeatureSpec) -> dict[str, Any]:
    """Return the source of each feature by its name. A plain name is its own source."""
    if isinstance(given, Mapping):
        return dict(given)
    return {name: name for name in ([given] if isinstance(given, str) else given)}


def number_or_nan(value: Any) -> float:
    """Return an attribute as a number, or NaN if it is none. GraphML stores numbers as text."""
    try:
        return float({"True": 1, "False": 0}.get(value, value))
    except (TypeError, ValueError):
        return math.nan


def feature_value(source: Any, name: str, given: Any, nodes: tuple[Hashable, ...]) -> float:
    """Return the feature `name` of one edge, turn or node, as a finite number.

    `source` is a function of `given`, or a key into it. Errors name the item by its `nodes`.
    """
    if not callable(source) and source not in given:
        raise ValueError(f"the edge {nodes} has no attribute {source!r}; it has {list(given)}")
    value = source(given) if callable(source) else given[source]
    number = number_or_nan(value)
    if not math.isfinite(number):
        raise ValueError(
            f"{name} of {nodes} is {value!r}, not a finite number; to convert it, give a "
            "function in a dict of features"
        )
    return number


def turn_function(source: Any, has_positions: bool) -> Callable[[Turn], Any]:
    """Return the function of a turn feature, which is given as such or by a built-in name."""
    if callable(source):
        return source
    if source not in _BUILT_IN_TURNS:
        raise ValueError(
            f"turns has {source!r}; give a function, or one of {', '.join(_BUILT_IN_TURNS)}"
        )
    if source != "u_turn" and not has_positions:
        raise ValueError(f"{source} needs the attributes x and y of every node")
    return _BUILT_IN_TURNS[source]
