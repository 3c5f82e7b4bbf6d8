"""Sums over all paths between pairs of states, by one multifrontal elimination, and its adjoint.

With W the weights of the moves, the sum from s to g is entry (s, g) of (I - W)⁻¹. An origin or a
goal is one more column of each front from its own to the root, so a pair costs a path of the tree.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import helper, kernel, uint
from .blocks import ADD, GET, PUT, Block, add_wide, clear, exchange, narrow, packed, part
from .panels import (
    MOST_PIVOTS,
    Front,
    Pairs,
    Space,
    apply_panel,
    factor_panel,
    panel_at,
    reverse_panel,
)

# The columns of `Plan.fronts`. From FIRST on they say where a front's own pivots, places, moves,
# origins, goals and pairs start; the next front's say where they end.
PIVOTS, SIZE, LOWEST, OFFSET, FIRST, PLACES, MOVES, ORIGINS, GOALS, PAIRS = range(10)


class Plan(NamedTuple):
    """The fronts, each after its descendants, and what enters them. All arrays are integers."""

    fronts: np.ndarray  # (fronts + 1, 10)
    places: np.ndarray  # where a front's states, after its pivots, are among its parent's
    move_rows: np.ndarray  # where each move is in its front
    move_columns: np.ndarray
    origins: np.ndarray  # the distinct ones, by their turn in the elimination
    goals: np.ndarray
    pair_origins: np.ndarray  # into `origins`; pairs go by the lowest front that has both ends
    pair_goals: np.ndarray


class Tape(NamedTuple):
    """What an elimination takes, gives, and keeps for its adjoint."""

    moves: Block  # wide, one row: the weights, whose place their adjoints take in the end
    sums: Block  # wide, one row: an entry for each pair
    fronts: int  # where the fronts' offsets count from
    wide: np.ndarray  # for each front
    widths: np.ndarray  # of each panel, at the turn of its last pivot


@helper
def _span(plan: Plan, f: int, column: int) -> tuple[int, int]:
    """The first origin, goal or pair of a front's subtree, and how many there are."""
    first = plan.fronts[plan.fronts[f, LOWEST], column]
    return first, plan.fronts[f + 1, column] - first


@kernel
def _front(space: Space, plan: Plan, tape: Tape, f: int, gone: int) -> Front:
    """A front without its first few states."""
    n, goals, origins = plan.fronts[f, SIZE], _span(plan, f, GOALS)[1], _span(plan, f, ORIGINS)[1]
    at = tape.fronts + plan.fronts[f, OFFSET] * (space.layers + 1)
    whole, left = packed(at, n, n + goals + origins), n - gone
    states = part(whole, gone, left, gone, left + goals)
    return Front(states, part(whole, gone, left, n + goals, origins), tape.wide[f])


@kernel
def _pairs(plan: Plan, tape: Tape, f: int) -> Pairs:
    first, count = _span(plan, f, PAIRS)
    origins, goals = plan.pair_origins[first:][:count], plan.pair_goals[first:][:count]
    sums = part(tape.sums, 0, 1, first, count)
    return Pairs(origins, goals, _span(plan, f, ORIGINS)[0], _span(plan, f, GOALS)[0], sums)


@kernel
def _pass_on(space: Space, plan: Plan, tape: Tape, f: int, front: Front, how: int) -> None:
    """ADD what is left of each child's front to its parent's, or GET its adjoint from there."""
    memory, layers, n = space.memory, space.layers, front.states.rows
    depth, child = layers + front.wide, f - 1
    while child >= plan.fronts[f, LOWEST]:
        states, origins, wide = _front(space, plan, tape, child, plan.fronts[child, PIVOTS])
        places, left = plan.places[plan.fronts[child, PLACES] :], states.rows
        if front.wide and not wide and how == ADD:
            clear(
                memory,
                states.at + layers * states.layer,
                left * states.step - states.step + states.columns + origins.columns,
            )
        small, large = part(states, 0, left, 0, left), part(front.states, 0, n, 0, n)
        if front.wide and how == ADD:
            spare = packed(space.spare, left, left)
            exchange(memory, depth, spare, large, places, np.int64(GET))
            add_wide(memory, layers, small, spare)
            exchange(memory, depth, spare, large, places, np.int64(PUT))
        else:
            exchange(memory, depth, small, large, places, how)
        small = part(states, 0, left, left, states.columns - left)
        first = _span(plan, child, GOALS)[0] - _span(plan, f, GOALS)[0]
        large = part(front.states, 0, n, n + first, small.columns)
        exchange(memory, depth, small, large, places, how)
        first = _span(plan, child, ORIGINS)[0] - _span(plan, f, ORIGINS)[0]
        large = part(front.origins, 0, n, first, origins.columns)
        exchange(memory, depth, origins, large, places, how)
        if front.wide and not wide and how == GET:
            whole = part(states, 0, left, 0, states.columns + origins.columns)
            narrow(memory, layers, whole, whole, (space.zeros, space.zeros))
        child = plan.fronts[child, LOWEST] - 1


@kernel
def _assemble(space: Space, plan: Plan, tape: Tape, f: int) -> None:
    memory, layers, moves, fronts = space.memory, space.layers, tape.moves, plan.fronts
    wide, child = False, f - 1
    while child >= fronts[f, LOWEST]:
        wide, child = wide or tape.wide[child], fronts[child, LOWEST] - 1
    for m in range(fronts[f, MOVES], fronts[f + 1, MOVES]):
        wide |= memory[uint(moves.at + layers * moves.layer + m)] != 0.0
    tape.wide[f] = wide
    front = _front(space, plan, tape, f, np.int64(0))
    states, first = front.states, fronts[f, FIRST]
    clear(memory, states.at, (layers + wide) * states.layer)
    _pass_on(space, plan, tape, f, front, np.int64(ADD))
    for m in range(fronts[f, MOVES], fronts[f + 1, MOVES]):
        entry = part(states, np.int64(plan.move_rows[m]), 1, np.int64(plan.move_columns[m]), 1)
        if wide:
            add_wide(memory, layers, part(moves, 0, 1, m, 1), entry)
        else:
            for t in range(layers):
                memory[uint(entry.at + t * entry.layer)] += memory[
                    uint(moves.at + t * moves.layer + m)
                ]
    at = states.at + states.rows - _span(plan, f, GOALS)[0]
    for i in range(fronts[f, GOALS], fronts[f + 1, GOALS]):
        memory[uint(at + (plan.goals[i] - first) * states.step + i)] = 1.0
    at = front.origins.at - _span(plan, f, ORIGINS)[0]
    for i in range(fronts[f, ORIGINS], fronts[f + 1, ORIGINS]):
        memory[uint(at + (plan.origins[i] - first) * states.step + i)] = 1.0


@kernel
def eliminate(
    space: Space, plan: Plan, tape: Tape, share: np.ndarray, at: int, least_pivot: float, keep: bool
) -> int:
    """Add the paths through a `share` of the fronts to `tape.sums`. It spoils `tape.moves`.

    The panels start `at`, and are overwritten unless `keep`. Returns where they end; or, if a pivot
    is too small, -1 less its turn.
    """
    for f in share:
        _assemble(space, plan, tape, f)
        pairs, pivots, first = _pairs(plan, tape, f), plan.fronts[f, PIVOTS], plan.fronts[f, FIRST]
        gone, most = np.int64(0), pivots
        while gone < pivots:
            front, left = _front(space, plan, tape, f, gone), pivots - gone
            # A panel's inverse is slow arithmetic, and must stay a small part of its work.
            b = min(MOST_PIVOTS, 10 + (front.states.columns + front.origins.columns) // 16)
            b = min(most, -(-left // -(-left // b)))
            panel = panel_at(at, front, b)
            fitting = factor_panel(space, front, panel, least_pivot)
            if fitting == b:
                apply_panel(space, front, panel, pairs)
                gone, most = gone + b, pivots
                tape.widths[first + gone - 1] = b
                at = panel.at + space.layers * panel.layer if keep else at
            elif not front.wide:
                tape.wide[f], whole = True, _front(space, plan, tape, f, np.int64(0)).states
                clear(space.memory, whole.at + space.layers * whole.layer, whole.layer)
            elif fitting:
                most = fitting
            else:
                return -1 - (first + gone)
    return at


@kernel
def reverse(space: Space, plan: Plan, tape: Tape, share: np.ndarray, at: int) -> None:
    """From the adjoints in `tape.sums` to those in `tape.moves`. `at` is where the panels end.

    The moves' exponents must have been restored. The adjoints are those of their mantissas.
    """
    memory, layers, moves, fronts = space.memory, space.layers, tape.moves, plan.fronts
    for i in range(share.size - 1, -1, -1):
        f = share[i]
        pairs, gone = _pairs(plan, tape, f), fronts[f, PIVOTS]
        while gone > 0:
            b = np.int64(tape.widths[fronts[f, FIRST] + gone - 1])
            gone -= b
            front = _front(space, plan, tape, f, gone)
            at -= panel_at(at, front, b).columns * (1 + layers * b)
            reverse_panel(space, front, panel_at(at, front, b), pairs)
        front = _front(space, plan, tape, f, gone)
        for m in range(fronts[f, MOVES], fronts[f + 1, MOVES]):
            row, column = np.int64(plan.move_rows[m]), np.int64(plan.move_columns[m])
            entry = part(front.states, row, 1, column, 1)
            if front.wide:
                scales = moves.at + layers * moves.layer + m, space.zeros
                narrow(memory, layers, entry, part(moves, 0, 1, m, 1), scales)
            else:
                for t in range(layers):
                    adjoint = memory[uint(entry.at + t * entry.layer)]
                    memory[uint(moves.at + t * moves.layer + m)] = adjoint
        _pass_on(space, plan, tape, f, front, np.int64(GET))
