"""From lists and arrays of states, actions and goals to ordered trajectories."""

import numbers
import warnings
from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from ...files.tables.names import as_identifier, as_text, natural_key
from ..checks import as_indices, as_weights, check_shape
from ..dynamics.layout import starts_of
from .steps import UNOBSERVED, Labels, Steps, check_total_weight

_FORMS = (
    "A trajectory is (states, actions), or a list of states alone. For one given as steps, "
    "[(state, action), (state, action), ...], pass tuple(zip(*steps)); for states that are "
    "tuples, (states, None)"
)
_AS_PAIRS = " (read as (states, actions), not as steps [(s, a), (s, a)])"


def read_trajectories(trajectories: Any) -> Steps:
    """Trajectories that are each (states, actions), or states alone."""
    if isinstance(trajectories, str | bytes) or not isinstance(trajectories, Iterable):
        raise TypeError(
            f"trajectories must be a list of (states, actions), not "
            f"{type(trajectories).__name__}; for a file, see Demonstrations.from_csv"
        )
    _refuse_table(trajectories, "trajectories")
    given = list(trajectories)
    if not given:
        raise ValueError("there are no trajectories")
    _refuse_lone_trajectory(trajectories, given)
    pairs = {f"trajectory {i}": _as_pair(one, f"trajectory {i}") for i, one in enumerate(given)}
    # Two steps have the shape of (states, actions), which any longer trajectory would give away.
    doubtful = all(_is_pair(part) for pair in pairs.values() for part in pair)
    if doubtful and all(isinstance(x, list) and isinstance(x[0], tuple) for x in given):
        warnings.warn(
            f"trajectory 0, {given[0]}, is read as (states, actions), not as two steps. {_FORMS}",
            stacklevel=3,
        )
    states, state_labels = _numbered({f"{x}: states": pair[0] for x, pair in pairs.items()})
    actions, action_labels = _numbered(
        {
            f"{x}: actions": _unseen(visited.size - 1) if pair[1] is None else pair[1]
            for (x, pair), visited in zip(pairs.items(), states, strict=True)
        },
        optional=True,
    )
    for name, visited, taken in zip(pairs, states, actions, strict=True):
        if visited.ndim != 1 or taken.ndim != 1 or visited.size - taken.size not in (0, 1):
            raise ValueError(
                f"{name} has states of shape {visited.shape} and actions of shape {taken.shape}; "
                "both must be flat, with as many states as actions or one more"
            )
    lengths = [taken.size for taken in actions]
    return Steps(
        np.concatenate([x[:n] for x, n in zip(states, lengths, strict=True)]),
        np.concatenate(actions),
        np.concatenate(
            [np.append(x[1:], UNOBSERVED)[:n] for x, n in zip(states, lengths, strict=True)]
        ),
        starts_of(np.array(lengths)),
        state_labels=state_labels,
        action_labels=action_labels,
        reading=_AS_PAIRS if doubtful else "",
    )


def read_flat(states: Any, actions: Any, next_states: Any, episodes: Any, goals: Any) -> Steps:
    """Single steps, which `episodes` may gather into trajectories."""
    columns = {"states": states, "next_states": next_states}
    (here, there), state_labels = _numbered(columns, optional=True)
    if here.ndim != 1 or not here.size:
        raise ValueError(f"states has shape {here.shape}; it must be (n,), with n >= 1")
    if here.min() == UNOBSERVED:
        raise ValueError(f"states[{here.argmin()}] is missing; a step needs its state")
    given = _unseen(here.size) if actions is None else actions
    (taken,), action_labels = _numbered({"actions": given}, optional=True)
    check_shape(taken, "actions", n=here.shape)
    check_shape(there, "next_states", n=here.shape)
    owners = np.arange(here.size) if episodes is None else _numbered({"episodes": episodes})[0][0]
    check_shape(owners, "episodes", n=here.shape)
    order = np.argsort(owners, kind="stable")
    bounds = starts_of(np.unique(owners, return_counts=True)[1])
    flat = here[order], taken[order], there[order]
    steps = Steps(*flat, bounds, episodes is not None, state_labels, action_labels)
    return steps if goals is None else with_goals(steps, goals, order)


def with_goals(steps: Steps, goals: Any, order: np.ndarray | None = None) -> Steps:
    """Add a goal for each trajectory or, if the steps came in `order`, for each step."""
    if not _is_sequence(goals):
        raise TypeError(
            f"goals must be a list with one goal for each trajectory, not {goals!r:.40}"
        )
    labelled = steps.state_labels is not None
    if getattr(getattr(goals, "dtype", None), "kind", "") == "f":  # a gap made floats of them
        goals = np.ma.masked_invalid(np.asarray(goals))
    (codes,), labels = _numbered({"goals": goals}, optional=True, labelled=labelled)
    if order is not None and codes.shape == order.shape:
        each = codes[order]
        codes = np.maximum.reduceat(each, steps.bounds[:-1])
        if (other := (each != UNOBSERVED) & (each != np.repeat(codes, steps.lengths))).any():
            raise ValueError(
                f"goals[{order[other.argmax()]}] differs from another goal of its episode; give "
                "each leg of a journey an episode of its own"
            )
    if codes.shape != (steps.n_trajectories,):
        raise ValueError(
            f"goals has shape {codes.shape}; it must have one goal for each of the "
            f"{steps.n_trajectories} trajectories. Name a set of states with MDP(goals={{...}})"
        )
    if codes.max() == UNOBSERVED:
        return replace(steps, goals=None, goal_labels=None, goal_fault=None)
    return replace(steps, goals=codes, goal_labels=labels, goal_fault=None)


def with_weights(steps: Steps, weights: Any) -> Steps:
    checked = as_weights(weights, "weights", N=(steps.n_trajectories,))
    check_total_weight(checked, "the weights")
    return replace(steps, weights=checked)


def with_persons(steps: Steps, persons: Any) -> Steps:
    if not _is_sequence(persons):
        raise TypeError(f"persons must be a list with one for each trajectory, not {persons!r:.40}")
    items = _items(persons)
    items = np.ma.atleast_1d(persons).tolist() if items is None else items
    _texts(persons, items, "persons", optional=False)
    texts = np.array([as_identifier(item) for item in items], str)
    check_shape(texts, "persons", N=(steps.n_trajectories,))
    return replace(steps, persons=texts)


def _unseen(count: int) -> np.ndarray:
    return np.ma.masked_all(max(count, 0), np.int64)


def _is_sequence(value: Any) -> bool:
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping | Set)
        and getattr(value, "ndim", 1) != 0
    )


def _is_flat(values: Any) -> bool:
    if getattr(getattr(values, "dtype", None), "kind", "O") != "O":
        return getattr(values, "ndim", 1) == 1
    return _is_sequence(values) and not any(map(_is_sequence, values))


def _as_pair(trajectory: Any, name: str) -> tuple[Any, Any]:
    _refuse_table(trajectory, name)
    if not _is_sequence(trajectory):
        raise TypeError(
            f"{name} must be a pair (states, actions) or a list of states, not "
            f"{trajectory!r:.40}; put a single trajectory in a list"
        )
    items = trajectory if hasattr(trajectory, "__len__") else list(trajectory)
    if _is_flat(items):
        return items, None
    if len(items) != 2:
        raise TypeError(f"{name} must be a pair, and it has {len(items)} parts. {_FORMS}")
    states, actions = items
    _refuse_table(actions, f"{name}: actions")
    return states, actions


def _is_pair(part: Any) -> bool:
    return _is_sequence(part) and hasattr(part, "__len__") and len(part) == 2


def _refuse_table(value: Any, name: str) -> None:
    """To iterate over one would give the names of its columns."""
    if hasattr(value, "columns") or isinstance(value, Mapping):
        raise TypeError(
            f"{name} must be a list or a pair, not {type(value).__name__}; for a table with one "
            "row a step, see Demonstrations.from_frame"
        )


def _refuse_lone_trajectory(trajectories: Any, given: list[Any]) -> None:
    """The parts of one trajectory that lacks its outer list would pass for trips of states."""
    if not all(hasattr(part, "__len__") and _is_flat(part) for part in given):
        return
    steps = all(isinstance(part, tuple) and len(part) == 2 for part in given)
    pair = isinstance(trajectories, tuple) and len(given) == 2
    if steps or (pair and len(given[0]) - len(given[1]) in (0, 1)):
        raise ValueError(
            "this could be the parts of one trajectory, or several trips of states alone; put one "
            f"trajectory in a list, and give trips as a list of lists. {_FORMS}"
        )


def _is_missing(item: Any) -> bool:
    return item is None or (not isinstance(item, str) and str(item) in ("nan", "<NA>"))


def _is_label(kind: type) -> bool:
    return issubclass(kind, Hashable) and not issubclass(
        kind, numbers.Number | np.bool_ | type(None)
    )


def _items(values: Any) -> list[Any] | None:
    """The entries of a column that may hold None or labels."""
    dtype = getattr(values, "dtype", None)
    if hasattr(values, "to_list") and not isinstance(dtype, np.dtype):  # it has gaps of its own
        return [None if _is_missing(item) else item for item in values.to_list()]
    numeric = dtype is not None and np.asarray(values).dtype.kind not in "OUST"
    if numeric or not _is_sequence(values):
        return None
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _numbered(
    columns: dict[str, Any], *, optional: bool = False, labelled: bool = False
) -> tuple[list[np.ndarray], Labels]:
    """Columns that share one numbering. If any holds a label, all their entries are labels."""
    listed = {name: _items(values) for name, values in columns.items()}
    kinds = {kind for items in listed.values() for kind in set(map(type, items or ()))}
    if not labelled and not any(map(_is_label, kinds)):
        return [_indices(columns[name], listed[name], name, optional) for name in columns], None
    texts = {name: _texts(columns[name], listed[name], name, optional) for name in columns}
    labels = sorted(set().union(*texts.values()) - {None}, key=natural_key)
    for name, values in columns.items():
        text = isinstance(values, np.ndarray) and values.dtype.kind == "U"
        if text and not labelled and all(map(str.isdecimal, labels)):
            raise TypeError(
                f"{name} holds numbers as text; pass its astype(int) if they are positions, "
                "or its tolist() if they are labels"
            )
    index = {label: i for i, label in enumerate(labels)} | {None: UNOBSERVED}
    return [np.array([index[x] for x in part], np.int64) for part in texts.values()], tuple(labels)


def _indices(values: Any, items: list[Any] | None, name: str, optional: bool) -> np.ndarray:
    """Indices in which, if they are `optional`, None or a masked entry becomes `UNOBSERVED`."""
    if optional and np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), UNOBSERVED, as_indices(values.filled(0), name))
    if items is None or not optional:
        return as_indices(values if items is None else items, name)
    indices = as_indices([0 if item is None else item for item in items], name)
    indices[np.array([item is None for item in items], bool)] = UNOBSERVED
    return indices


def _texts(values: Any, items: list[Any] | None, name: str, optional: bool) -> list[Any]:
    texts = []
    for i, item in enumerate(np.ma.atleast_1d(values).tolist() if items is None else items):
        if not isinstance(item, Hashable) or (_is_missing(item) and not optional):
            raise ValueError(f"{name}[{i}] is {item!r:.40}; it must be a number or a label")
        texts.append(None if _is_missing(item) else as_text(item))
    return texts
