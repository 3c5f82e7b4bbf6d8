"""Reads demonstrations from Python lists and arrays into `Steps`.

`read_trajectories` takes whole trajectories, and `read_single_steps` flat arrays of steps. Much of
the code catches input whose shape has two meanings, such as a list of (state, action) pairs.
"""

import numbers
import warnings
from collections.abc import Collection, Hashable, Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from ...files.tables.frame_types import is_frame, is_nullable_series
from ...files.tables.names import as_identifier, as_text, natural_key
from ..checks import as_indices, as_numbers, as_weights, check_shape
from ..dynamics.layout import starts_of
from .steps import UNOBSERVED, Labels, Steps, check_total_weight

_ACCEPTED_FORMS = (
    "A trajectory is (states, actions), or a list of states alone. For one given as steps, "
    "[(state, action), (state, action), ...], pass tuple(zip(*steps)); for states that are "
    "tuples, (states, None)"
)
_READ_AS_PAIRS = " (read as (states, actions), not as steps [(s, a), (s, a)])"


def read_trajectories(trajectories: Any) -> Steps:
    """Read trajectories, each of which is (states, actions) or a list of states alone."""
    if isinstance(trajectories, str | bytes) or not isinstance(trajectories, Iterable):
        raise TypeError(
            f"trajectories must be a list of (states, actions), not "
            f"{type(trajectories).__name__}; for a file, see Demonstrations.from_csv"
        )
    _reject_table(trajectories, "trajectories")
    given = list(trajectories)
    if not given:
        raise ValueError("there are no trajectories")
    _reject_lone_trajectory(trajectories, given)
    pairs = {f"trajectory {i}": _as_pair(one, f"trajectory {i}") for i, one in enumerate(given)}
    # Two steps [(s, a), (s, a)] have the shape of (states, actions). A longer list of steps would
    # have raised, so the input is ambiguous only if every trajectory has that shape.
    ambiguous = all(_has_two_items(part) for pair in pairs.values() for part in pair)
    if ambiguous and all(isinstance(x, list) and isinstance(x[0], tuple) for x in given):
        warnings.warn(
            f"trajectory 0, {given[0]}, is read as (states, actions), not as two steps. "
            f"{_ACCEPTED_FORMS}",
            stacklevel=3,
        )
    given_states = {f"{name}: states": pair[0] for name, pair in pairs.items()}
    states, state_labels = _encode(given_states, optional=True, signed=True)
    given_actions = {
        f"{name}: actions": _all_unobserved(visited.size - 1) if pair[1] is None else pair[1]
        for (name, pair), visited in zip(pairs.items(), states, strict=True)
    }
    actions, action_labels = _encode(given_actions, optional=True)
    sources, targets = [], []
    for name, visited, taken in zip(pairs, states, actions, strict=True):
        if visited.ndim != 1 or taken.ndim != 1 or visited.size - taken.size not in (0, 1):
            raise ValueError(
                f"{name} has states of shape {visited.shape} and actions of shape {taken.shape}; "
                "both must be flat, with as many states as actions or one more"
            )
        sources.append(visited[: taken.size])
        targets.append(np.append(visited[1:], UNOBSERVED)[: taken.size])
    return Steps(
        states=np.concatenate(sources),
        actions=np.concatenate(actions),
        next_states=np.concatenate(targets),
        bounds=starts_of(np.array([taken.size for taken in actions])),
        state_labels=state_labels,
        action_labels=action_labels,
        interpretation=_READ_AS_PAIRS if ambiguous else "",
    )


def read_actions(
    actions: Any, lengths: np.ndarray, name: str = "actions"
) -> tuple[np.ndarray, Labels]:
    """Read one list of actions, or None, for each of the trajectories that have these lengths."""
    if actions is None:
        return np.full(lengths.sum(), UNOBSERVED), None
    given = list(actions) if _is_sequence(actions) else []
    if len(given) != lengths.size:
        raise ValueError(
            f"actions must have one list, or None, for each of the {lengths.size} trajectories"
        )
    columns = {
        f"{name}[{i}]": _all_unobserved(length) if own is None else own
        for i, (own, length) in enumerate(zip(given, lengths.tolist(), strict=True))
    }
    taken, labels = _encode(columns, optional=True)
    for column, own, length in zip(columns, taken, lengths.tolist(), strict=True):
        check_shape(own, column, steps=(length,))
    return np.concatenate(taken), labels


def read_single_steps(
    states: Any, actions: Any, next_states: Any, episodes: Any
) -> tuple[Steps, np.ndarray]:
    """Read flat arrays of steps, which `episodes` may gather into trajectories.

    Also returns the order of the steps: step i of the result was given at index `order[i]`.
    """
    columns = {"states": states, "next_states": next_states}
    (sources, targets), state_labels = _encode(columns, optional=True, signed=True)
    if sources.ndim != 1 or not sources.size:
        raise ValueError(f"states has shape {sources.shape}; it must be (n,), with n >= 1")
    if sources.min() == UNOBSERVED:
        raise ValueError(f"states[{sources.argmin()}] is missing; a step needs its state")
    if actions is None:
        actions = _all_unobserved(sources.size)
    (taken,), action_labels = _encode({"actions": actions}, optional=True)
    check_shape(taken, "actions", n=sources.shape)
    check_shape(targets, "next_states", n=sources.shape)
    if episodes is None:
        episode_of = np.arange(sources.size)
    else:
        (episode_of,), _ = _encode({"episodes": episodes})
    check_shape(episode_of, "episodes", n=sources.shape)
    order = np.argsort(episode_of, kind="stable")
    steps = Steps(
        states=sources[order],
        actions=taken[order],
        next_states=targets[order],
        bounds=starts_of(np.unique(episode_of, return_counts=True)[1]),
        timed=episodes is not None,
        state_labels=state_labels,
        action_labels=action_labels,
    )
    return steps, order


def with_trajectory_data(
    steps: Steps, goals: Any, weights: Any, persons: Any, order: np.ndarray | None = None
) -> Steps:
    """Return `steps` with the user's goals, weights and persons. For None, `steps` keeps its own.

    Each has one entry per trajectory. With the `order` from `read_single_steps`, it may have one
    entry per step instead.
    """
    if goals is not None:
        steps = _with_goals(steps, goals, order)
    if weights is not None:
        given = as_numbers(weights, "weights")
        checked = as_weights(given, "weights", n=given.shape) if given.ndim else given
        checked = _one_per_trajectory(checked, "weights", steps, order)
        check_total_weight(checked, "the weights")
        steps = replace(steps, weights=checked)
    if persons is not None:
        identifiers = _one_per_trajectory(_as_persons(persons), "persons", steps, order)
        steps = replace(steps, persons=identifiers)
    return steps


def _with_goals(steps: Steps, goals: Any, order: np.ndarray | None) -> Steps:
    """Return `steps` with the user's goals. If they are per step, any step may give the goal."""
    if not _is_sequence(goals):
        raise TypeError(
            f"goals must be a list with one goal for each trajectory, not {goals!r:.40}"
        )
    if getattr(getattr(goals, "dtype", None), "kind", "") == "f":  # NaN is a goal that is not given
        goals = np.ma.masked_invalid(np.asarray(goals))
    labelled = steps.state_labels is not None
    goals = goals if hasattr(goals, "__len__") else list(goals)
    # Unless the states have negative ids, a goal of -1 is more likely meant as "not given".
    if _negative_ids([steps.state_labels or ()]) or _negative_ids([goals]) - {"-1"}:
        goals, labelled = _as_ids(goals), True
    (codes,), labels = _encode({"goals": goals}, optional=True, labelled=labelled)
    if order is not None and codes.shape == order.shape:
        per_step = codes[order]
        codes = np.maximum.reduceat(per_step, steps.bounds[:-1])
        differs = (per_step != UNOBSERVED) & (per_step != np.repeat(codes, steps.lengths))
        if differs.any():
            raise ValueError(
                f"goals[{order[differs.argmax()]}] differs from another goal of its episode; give "
                "each leg of a journey an episode of its own"
            )
    if codes.shape != (steps.n_trajectories,):
        raise ValueError(
            f"goals has shape {codes.shape}; it must have one goal for each of the "
            f"{steps.n_trajectories} trajectories. Name a set of states with MDP(goals={{...}})"
        )
    if codes.max() == UNOBSERVED:
        return replace(steps, goals=None, goal_labels=None, goal_error=None)
    return replace(steps, goals=codes, goal_labels=labels, goal_error=None)


def _as_persons(persons: Any) -> np.ndarray:
    """Return the identifiers of persons as an array of text. None of them may be missing."""
    if not _is_sequence(persons) or is_frame(persons):
        raise TypeError(
            f"persons must be a list with one person for each trajectory, not {persons!r:.40}"
        )
    items = _as_list(persons)
    if items is None:
        items = np.ma.atleast_1d(persons).tolist()
    for i, item in enumerate(items):
        is_missing = _is_missing(item) or (isinstance(item, str) and not item.strip())
        if is_missing or not isinstance(item, Hashable):
            raise ValueError(f"persons[{i}] is {item!r:.40}; it must be a number or a label")
    return np.array([as_identifier(item) for item in items], str)


def _one_per_trajectory(
    values: np.ndarray, name: str, steps: Steps, order: np.ndarray | None
) -> np.ndarray:
    """Return one of `values` per trajectory. Values per step must be constant in a trajectory."""
    if order is not None and values.shape == order.shape:
        first = order[steps.bounds[:-1]]
        first_of_step = np.repeat(first, steps.lengths)
        differs = values[order] != values[first_of_step]
        if differs.any():
            i, j = order[differs.argmax()], first_of_step[differs.argmax()]
            raise ValueError(
                f"{name}[{i}] is {values[i].item()!r} and {name}[{j}] is {values[j].item()!r}; "
                "they must be equal, as these steps are of one episode"
            )
        return values[first]
    if values.shape != (steps.n_trajectories,):
        per_step = "" if order is None else f", or for each of the {order.size} steps"
        raise ValueError(
            f"{name} has shape {values.shape}; it must have one entry for each of the "
            f"{steps.n_trajectories} trajectories{per_step}"
        )
    return values


def _as_pair(trajectory: Any, name: str) -> tuple[Any, Any]:
    """Return the states and the actions of one trajectory. The actions are None if it has none."""
    _reject_table(trajectory, name)
    if not _is_sequence(trajectory):
        raise TypeError(
            f"{name} must be a pair (states, actions) or a list of states, not "
            f"{trajectory!r:.40}; put a single trajectory in a list"
        )
    items = trajectory if hasattr(trajectory, "__len__") else list(trajectory)
    if _is_flat(items):
        return items, None
    if len(items) != 2:
        raise TypeError(f"{name} must be a pair, and it has {len(items)} parts. {_ACCEPTED_FORMS}")
    states, actions = items
    _reject_table(actions, f"{name}: actions")
    return states, actions


def _reject_table(value: Any, name: str) -> None:
    """Raise TypeError for a frame or a dict, as iterating over it would give its columns' names."""
    if is_frame(value) or isinstance(value, Mapping):
        raise TypeError(
            f"{name} must be a list or a pair, not {type(value).__name__}; for a table with one "
            "row per step, see Demonstrations.from_frame"
        )


def _reject_lone_trajectory(trajectories: Any, given: list[Any]) -> None:
    """Raise ValueError for what may be one trajectory without the list around it.

    Its parts would otherwise be read as several trajectories of states alone.
    """
    if not all(hasattr(part, "__len__") and _is_flat(part) for part in given):
        return
    like_steps = all(isinstance(part, tuple) and len(part) == 2 for part in given)
    is_pair = isinstance(trajectories, tuple) and len(given) == 2
    if like_steps or (is_pair and len(given[0]) - len(given[1]) in (0, 1)):
        raise ValueError(
            "this could be the parts of one trajectory, or several trips of states alone; put one "
            f"trajectory in a list, and give trips as a list of lists. {_ACCEPTED_FORMS}"
        )


def _encode(
    columns: dict[str, Any], *, optional: bool = False, labelled: bool = False, signed: bool = False
) -> tuple[list[np.ndarray], Labels]:
    """Return columns that share one numbering as int64 arrays, and the labels that those index.

    The keys of `columns` are for error messages. If any entry is a label, or with `labelled`, all
    entries are labels. Otherwise they are numbers, and the labels are None. With `optional`, a
    missing entry becomes `UNOBSERVED`. With `signed`, negative ids make all entries labels too.
    """
    lists = {name: _as_list(values) for name, values in columns.items()}
    types = {kind for items in lists.values() for kind in set(map(type, items or ()))}
    if not labelled and not any(map(_is_label_type, types)):
        try:
            return [_as_numbers(columns[x], lists[x], x, optional) for x in columns], None
        except ValueError:
            if not (signed and _negative_ids(columns.values())):
                raise
        lists = {name: _as_ids(values) for name, values in columns.items()}
    texts = [_as_texts(columns[name], lists[name], name, optional) for name in columns]
    labels = sorted(set().union(*texts) - {None}, key=natural_key)
    for name, values in columns.items():
        is_text_array = isinstance(values, np.ndarray) and values.dtype.kind == "U"
        if is_text_array and not labelled and all(map(str.isdecimal, labels)):
            raise TypeError(
                f"{name} holds numbers as text; pass its astype(int) if they are positions, "
                "or its tolist() if they are labels"
            )
    index_of = {label: i for i, label in enumerate(labels)} | {None: UNOBSERVED}
    return [np.array([index_of[x] for x in column], np.int64) for column in texts], tuple(labels)


def _negative_ids(columns: Collection[Any]) -> set[str]:
    """Return the negative numbers in some columns, if all are flat and hold only whole numbers."""
    if not all(map(_is_flat, columns)):
        return set()
    ids = {item for column in columns for item in _as_ids(column) if item is not None}
    if not all(text.removeprefix("-").isdecimal() for text in ids):
        return set()
    return {text for text in ids if text.startswith("-")}


def _as_ids(values: Any) -> list[Any]:
    """Return a column of numbers as text without decimal points, and with None where missing."""
    items = _as_list(values) or np.ma.atleast_1d(values).tolist()
    return [None if _is_missing(item) else as_identifier(item) for item in items]


def _as_list(values: Any) -> list[Any] | None:
    """Return the entries of a column that may hold None or labels.

    The result is None for a numeric array, which holds neither, and for what is not a sequence.
    """
    if is_nullable_series(values):
        return [None if _is_missing(item) else item for item in values.to_list()]
    has_dtype = getattr(values, "dtype", None) is not None
    if (has_dtype and np.asarray(values).dtype.kind not in "OUST") or not _is_sequence(values):
        return None
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _as_numbers(values: Any, items: list[Any] | None, name: str, optional: bool) -> np.ndarray:
    """Return a column as indices. With `optional`, None or a masked entry becomes `UNOBSERVED`.

    `items` is `_as_list(values)`.
    """
    if optional and np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), UNOBSERVED, as_indices(values.filled(0), name))
    if items is None or not optional:
        return as_indices(values if items is None else items, name)
    indices = as_indices([0 if item is None else item for item in items], name)
    indices[np.array([item is None for item in items], bool)] = UNOBSERVED
    return indices


def _as_texts(values: Any, items: list[Any] | None, name: str, optional: bool) -> list[Any]:
    """Return a column as labels. With `optional`, a missing entry becomes None.

    `items` is `_as_list(values)`.
    """
    texts = []
    for i, item in enumerate(np.ma.atleast_1d(values).tolist() if items is None else items):
        if not isinstance(item, Hashable) or (_is_missing(item) and not optional):
            raise ValueError(f"{name}[{i}] is {item!r:.40}; it must be a number or a label")
        texts.append(None if _is_missing(item) else as_text(item))
    return texts


def _all_unobserved(count: int) -> np.ndarray:
    return np.ma.masked_all(max(count, 0), np.int64)


def _is_sequence(value: Any) -> bool:
    """Return whether `value` has several entries in an order. Text counts as one entry."""
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping | Set)
        and getattr(value, "ndim", 1) != 0
    )


def _is_flat(values: Any) -> bool:
    """Return whether `values` is a sequence none of whose entries is a sequence."""
    if getattr(getattr(values, "dtype", None), "kind", "O") != "O":
        return getattr(values, "ndim", 1) == 1
    return _is_sequence(values) and not any(map(_is_sequence, values))


def _has_two_items(value: Any) -> bool:
    return _is_sequence(value) and hasattr(value, "__len__") and len(value) == 2


def _is_missing(item: Any) -> bool:
    """Return whether `item` is None, NaN or the NA of pandas."""
    return item is None or (not isinstance(item, str) and str(item) in ("nan", "<NA>"))


def _is_label_type(kind: type) -> bool:
    return issubclass(kind, Hashable) and not issubclass(
        kind, numbers.Number | np.bool_ | type(None)
    )
