"""Turns a table with one row per step into `Steps`, and checks the options for reading tables."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...files.tables.header import Options, Roles, list_names, normalise_name
from ...files.tables.ignored import warn_of_ignored
from ...files.tables.names import MISSING, Names, read_names
from ...files.tables.table import Table
from ..checks import check_choice
from ..demonstrations.steps import Steps, check_total_weight
from ..dynamics.layout import starts_of
from .episodes import (
    ROLES_ON_REQUEST,
    RowOrder,
    find_order,
    read_goals,
    read_persons,
    read_weights,
    run_starts,
)
from .numbering import Numbering
from .unused_times import warn_of_unused_times

STEP_ROLES = Roles(
    ("state",), ("episode", "step", "action", "next_state", "goal"), on_request=ROLES_ON_REQUEST
)
GAPS = "cut", "unseen"


def as_options(
    columns: Any,
    encoding: Any,
    labels: Any,
    time_zero: Any = None,
    gaps: Any = "cut",
    *,
    keys: tuple[str, ...],
) -> Options:
    """Check the reading options of a function like `from_csv`. `columns` may have these `keys`."""
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must be a dict like {{'episode': 'trial'}}, not {columns!r}")
    for role in columns or ():
        if role not in keys:
            raise ValueError(
                f"columns has the key {role!r}; its keys are {', '.join(keys)}, and its values "
                "are the table's own names"
            )
    if not isinstance(encoding, str | None):
        raise TypeError(f"encoding must be a name such as 'cp1252', not {encoding!r}")
    if not isinstance(labels, bool | np.bool_):
        raise TypeError(f"labels must be True or False, not {labels!r}")
    check_choice(gaps, "gaps", GAPS)
    names = {role: None if name is None else str(name) for role, name in (columns or {}).items()}
    zero = None if time_zero is None else str(time_zero)
    return Options(names, encoding, bool(labels), time_zero=zero, gaps=gaps)


def check_mapping(*tables: Table) -> None:
    """Raise ValueError if the user mapped a role to a column that none of the tables has.

    The demonstrations must come first, the moves second and any coordinates last, so that the
    message can name the table in which the column most likely belongs.
    """
    known = {normalise_name(name) for table in tables for name in table.header}
    for role, name in tables[0].options.columns.items():
        if name is None or normalise_name(name) in known:
            continue
        if role in STEP_ROLES.all:
            table = tables[0]
        elif role.startswith(("x", "y")):
            table = tables[-1]
        else:
            table = tables[min(1, len(tables) - 1)]
        raise ValueError(table.describe_missing(role))


def read_steps(
    table: Table, states: Numbering | None = None, actions: Numbering | None = None
) -> Steps:
    """Return the trajectories in a table of `STEP_ROLES`.

    `states` and `actions` are the numberings of a table of moves. By default this table's own names
    are numbered. An episode becomes several trajectories if it is cut where `step` skips.
    """
    _check_columns(table)
    state_roles = [role for role in ("state", "next_state") if role in table]
    optional = ("state", "next_state") if table.options.gaps == "unseen" else ("next_state",)
    advice = f"; if it was not seen, use {table.options.format_unseen}"
    state_names = read_names(table, *state_roles, optional=optional, advice=advice)
    if not state_names.values:
        raise ValueError(f"{table.source} has no state: that column is empty in every row")
    empty_column = np.full(len(table), MISSING, np.int32)
    action_names = Names([empty_column], [])
    if "action" in table:
        action_names = read_names(table, "action", optional=("action",))
    states = states or Numbering.of(table, state_names, "state")
    actions = actions or Numbering.of(table, action_names, "action")
    state_numbers = states.translate(table, state_names)
    action_numbers = actions.translate(table, action_names)

    # From here on, arrays follow the sorted rows.
    order = find_order(table)
    warn_of_unused_times(table, order)
    sources = state_names.codes[0][order.rows]
    taken = action_names.codes[0][order.rows]
    targets = (state_names.codes[1] if "next_state" in table else empty_column)[order.rows]
    if order.is_unseen is not None:
        sources[order.is_unseen] = taken[order.is_unseen] = targets[order.is_unseen] = MISSING
    _fill_targets(table, order, sources, targets, state_names.values)

    # A last row with neither an action nor a next state only says where the step before it led.
    is_step = (taken != MISSING) | (targets != MISSING) | np.append(order.joined, False)
    if not is_step.any():
        raise ValueError(f"{table.source} has no step: no row has an action or a state after it")
    first_rows = run_starts(order.joined)
    lengths = np.add.reduceat(is_step, first_rows, dtype=np.int64)
    last_rows = np.flatnonzero(np.append(~order.same_episode, True))  # of each episode
    episode_of = np.searchsorted(last_rows, first_rows[lengths > 0])  # for each trajectory
    last_states = np.where(targets[last_rows] == MISSING, sources[last_rows], targets[last_rows])
    some_are_cut = first_rows.size > last_rows.size
    steps = Steps(
        states=state_numbers[sources[is_step]],
        actions=action_numbers[taken[is_step]],
        next_states=state_numbers[targets[is_step]],
        bounds=starts_of(lengths[lengths > 0]),
        timed=order.timed,
        state_labels=states.labels,
        action_labels=actions.labels,
        origin=(f"{table.source}, {table.unit}", table.lines[order.rows[is_step]]),
        times=None if order.times is None else order.times[is_step].astype(np.int64),
        time_zero_warning=order.time_zero_warning,
        trip_ends=state_numbers[last_states[episode_of]] if some_are_cut else None,
    )
    return _with_episode_columns(steps, table, order, episode_of)


def _fill_targets(
    table: Table, order: RowOrder, sources: np.ndarray, targets: np.ndarray, names: list[Any]
) -> None:
    """Set each row's target to the next row's state, in place. A stated target must agree.

    If the next row's state was not seen, a stated target becomes that state.
    """
    stated, following = targets[:-1], sources[1:]
    np.copyto(following, stated, where=order.joined & (following == MISSING))
    contradicted = order.joined & (stated != MISSING) & (stated != following)
    if contradicted.any():
        i = np.argmax(contradicted)
        raise table.error(
            order.rows[i],
            f"next_state is {names[stated[i]]!r}, but the episode goes on in state "
            f"{names[following[i]]!r} ({table.line(order.rows[i + 1])}); correct one, put the "
            f"rows in order, or read them as single steps with "
            f"{table.options.format_column('episode', None)}",
        )
    stated[order.joined] = following[order.joined]


def _with_episode_columns(
    steps: Steps, table: Table, order: RowOrder, episode_of: np.ndarray
) -> Steps:
    """Give each trajectory the weight, the person and the goal of its episode."""
    if (weights := read_weights(table, order)) is not None:
        check_total_weight(weights[episode_of], f"the weights in {table.source}")
        steps = replace(steps, weights=weights[episode_of])
    if (persons := read_persons(table, order)) is not None:
        steps = replace(steps, persons=persons[episode_of])
    if "goal" not in table:
        return steps
    try:
        goals, labels = read_goals(table, order, labelled=steps.state_labels is not None)
    except ValueError as error:
        # The column may mean something else, which matters only to a problem with goals.
        return replace(steps, goal_error=str(error))
    return steps if goals is None else replace(steps, goals=goals[episode_of], goal_labels=labels)


def _check_columns(table: Table) -> None:
    """Raise if the table does not tell its episodes apart, and warn of columns that are ignored."""
    options = table.options

    def is_undecided(role: str) -> bool:
        return role not in table and role not in options.columns

    if is_undecided("episode") and "next_state" not in table:
        raise ValueError(
            f"{table.describe_missing('episode')}, or use "
            f"{options.format_column('episode', None)} if all rows are one trajectory"
        )
    advice = {
        "reward": "rewards are what is estimated. To give them a weight, make them a feature",
        "done": "only the episode column ends a trajectory, and only the MDP has terminal states"
        + (" (see --terminal)" if options.flags else ""),
    }
    if is_undecided("weight"):
        advice["weight"] = f"to weight the episodes by it, use {options.format_column('weight')}"
    if is_undecided("step"):
        advice["time"] = f"to order and time the rows by it, use {options.format_column('step')}"
    if is_undecided("goal"):
        advice["goal"] = f"if it says where trips go, use {options.format_column('goal')}"
    others = warn_of_ignored(table, advice)
    if is_undecided("action") and others:
        warnings.warn(
            f"{table.source} has no action column, so no action counts as seen; if it is among "
            f"{list_names([table.header[i] for i in others])}, use "
            f"{options.format_column('action')}",
            stacklevel=2,
        )
