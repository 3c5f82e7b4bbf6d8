"""From a table with one row a step to ordered trajectories."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...files.tables.header import Options, Roles, list_names, no_column, plain
from ...files.tables.ignored import warn_of_ignored
from ...files.tables.names import MISSING, Names, read_names
from ...files.tables.table import Table
from ..demonstrations.steps import Steps
from ..dynamics.layout import starts_of
from .numbering import Numbering
from .step_order import Order, find_order

STEP_ROLES = Roles(("state",), ("episode", "step", "action", "next_state", "goal"))


def as_options(columns: Any, encoding: Any, labels: Any, time_zero: Any = None) -> Options:
    """The reading options of `from_csv` and `from_frame`, checked."""
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must be a dict like {{'episode': 'trial'}}, not {columns!r}")
    for role in columns or ():
        if role not in STEP_ROLES.all:
            raise ValueError(
                f"columns has the key {role!r}; its keys are {', '.join(STEP_ROLES.all)}, and its "
                "values are the table's own names"
            )
    if not isinstance(encoding, str | None):
        raise TypeError(f"encoding must be a name such as 'cp1252', not {encoding!r}")
    if not isinstance(labels, bool | np.bool_):
        raise TypeError(f"labels must be True or False, not {labels!r}")
    names = {role: None if name is None else str(name) for role, name in (columns or {}).items()}
    zero = None if time_zero is None else str(time_zero)
    return Options(names, encoding, bool(labels), time_zero=zero)


def check_mapping(*tables: Table) -> None:
    """Refuse a mapped name that none of the tables has."""
    options = tables[0].options
    known = {plain(name) for table in tables for name in table.header}
    for role, name in options.columns.items():
        if name is not None and plain(name) not in known:
            # The demonstrations come first, the moves second and any coordinates last.
            place = 0 if role in STEP_ROLES.all else -1 if role[0] in "xy" else 1
            table = tables[min(place, len(tables) - 1)]
            raise ValueError(no_column(table.source, role, table.header, options))


def read_steps(
    table: Table, states: Numbering | None = None, actions: Numbering | None = None
) -> Steps:
    """The trajectories in a table. Without numberings the table makes its own."""
    _check_columns(table)
    roles = [role for role in ("state", "next_state") if role in table]
    places = read_names(table, *roles, optional=("next_state",))
    nothing = np.full(len(table), MISSING, np.int32)
    moves = Names([nothing], [])
    if "action" in table:
        moves = read_names(table, "action", optional=("action",))
    states = states or Numbering.of(table, places, "state")
    actions = actions or Numbering.of(table, moves, "action")
    state_numbers, action_numbers = states.numbers(table, places), actions.numbers(table, moves)

    order = find_order(table)
    rows, joined = order.rows, order.joined
    here, taken = places.codes[0][rows], moves.codes[0][rows]
    there = (places.codes[1] if "next_state" in table else nothing)[rows]
    stated = there[:-1]
    if (clash := joined & (stated != MISSING) & (stated != here[1:])).any():
        i = np.argmax(clash)
        raise table.error(
            rows[i],
            f"next_state is {places.values[there[i]]!r}, but the episode goes on in state "
            f"{places.values[here[i + 1]]!r} ({table.line(rows[i + 1])}); correct one, put the "
            f"rows in order, or read them as single steps with "
            f"{table.options.spell_column('episode', None)}",
        )
    stated[joined] = here[1:][joined]

    # A last row with neither action nor next state only says where the one before it led.
    kept = (taken != MISSING) | (there != MISSING)
    if not kept.any():
        raise ValueError(f"{table.source} has no step: no row has an action or a state after it")
    heads = np.flatnonzero(np.append(True, ~joined))
    lengths = np.add.reduceat(kept, heads, dtype=np.int64)
    lasts = np.flatnonzero(np.append(~order.same, True))
    trips = np.searchsorted(lasts, heads[lengths > 0])
    ends = state_numbers[np.where(there[lasts] == MISSING, here[lasts], there[lasts])]
    steps = Steps(
        states=state_numbers[here[kept]],
        actions=action_numbers[taken[kept]],
        next_states=state_numbers[there[kept]],
        bounds=starts_of(lengths[lengths > 0]),
        timed=order.timed,
        state_labels=states.labels,
        action_labels=actions.labels,
        origin=(f"{table.source}, {table.unit}", table.lines[rows[kept]]),
        times=None if order.times is None else order.times[kept].astype(np.int64),
        time_doubt=order.doubt,
        trip_ends=ends[trips] if heads.size > lasts.size else None,
    )
    if "goal" not in table:
        return steps
    try:
        goals, labels = _read_goals(table, order, states.labels is not None)
    except ValueError as error:
        # The column may mean something else, which matters only to a problem with goals.
        return replace(steps, goal_fault=str(error))
    return steps if goals is None else replace(steps, goals=goals[trips], goal_labels=labels)


def _read_goals(
    table: Table, order: Order, labelled: bool
) -> tuple[np.ndarray | None, tuple[str, ...] | None]:
    """Each episode's goal, which any of its rows may give, and the labels of the goals."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a misspelt goal is refused where it is looked up
        (codes,), values = read_names(table, "goal", optional=("goal",))
    if not values:
        return None, None
    codes, heads = codes[order.rows], np.flatnonzero(np.append(True, ~order.same))
    goals = np.maximum.reduceat(codes, heads).astype(np.int64)
    each = np.repeat(goals, np.diff(heads, append=codes.size))
    if (other := (codes != MISSING) & (codes != each)).any():
        i = np.argmax(other)
        raise table.error(
            order.rows[i],
            f"the goal is {values[codes[i]]!r} here and {values[each[i]]!r} elsewhere in this "
            "episode; give each leg of a journey an episode of its own, or leave the column out "
            f"with {table.options.spell_column('goal', None)}",
        )
    if labelled or isinstance(values[0], str) or values[-1] >= 2**62:
        return goals, tuple(map(str, values))
    return np.array([*values, MISSING])[goals], None


def _check_columns(table: Table) -> None:
    options = table.options
    if not ("episode" in table or "next_state" in table or "episode" in options.columns):
        raise ValueError(
            f"{no_column(table.source, 'episode', table.header, options)}, or use "
            f"{options.spell_column('episode', None)} if all rows are one trajectory"
        )
    advice = {
        "weight": "each row counts once, so repeat those that should count more",
        "reward": "rewards are what is estimated. To give them a weight, make them a feature",
        "done": "only the episode column ends a trajectory, and only the MDP has terminal states"
        + (" (see --terminal)" if options.flags else ""),
    }
    if "step" not in table and "step" not in options.columns:
        advice["time"] = f"to order and time the rows by it, use {options.spell_column('step')}"
    if "goal" not in table and "goal" not in options.columns:
        advice["goal"] = f"if it says where trips go, use {options.spell_column('goal')}"
    others = warn_of_ignored(table, advice)
    if "action" not in table and "action" not in options.columns and others:
        warnings.warn(
            f"{table.source} has no action column, so no action counts as seen; if it is among "
            f"{list_names([table.header[i] for i in others])}, use "
            f"{options.spell_column('action')}",
            stacklevel=2,
        )
