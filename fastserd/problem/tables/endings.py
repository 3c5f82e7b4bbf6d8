"""Where episodes end, by what a transitions table and its demonstrations show."""

import warnings
from dataclasses import replace

import numpy as np

from ..demonstrations.steps import UNOBSERVED, Steps
from ..dynamics.layout import Tabular
from ..mdp.ending import find_dead
from ..mdp.reach import reachable
from .moves import MoveRows


def _mask(states: np.ndarray, moves: MoveRows) -> np.ndarray:
    return np.bincount(states[states != UNOBSERVED], minlength=moves.states.count) > 0


def _fits(moves: MoveRows, steps: Steps) -> np.ndarray:
    """Whether each step may have been one of the moves."""
    n_states, n_actions = moves.shape

    def keys(
        states: np.ndarray, actions: np.ndarray | int, targets: np.ndarray | int
    ) -> np.ndarray:
        return (states * (n_actions + 1) + actions + 1) * (n_states + 1) + targets + 1

    states, actions = np.divmod(moves.pairs, n_actions)
    known = [keys(states, a, t) for a in (actions, UNOBSERVED) for t in (moves.targets, UNOBSERVED)]
    return np.isin(keys(steps.states, steps.actions, steps.next_states), np.concatenate(known))


def _absorbing(moves: MoveRows) -> np.ndarray:
    """The mask of the states that no move leaves."""
    return ~_mask(moves.sources[moves.sources != moves.targets], moves)


def apply_flags(moves: MoveRows, steps: Steps) -> tuple[MoveRows, Steps, np.ndarray]:
    """Read the `terminated` column. Also returns the mask of the states that it makes terminal.

    Where episodes both end in a state and pass through it, the moves that end, and the steps that
    took them, lead to one added state instead.
    """
    stops = moves.terminated
    terminal = _mask(moves.targets[stops], moves)
    if not stops.any():
        return moves, steps, terminal
    # A state whose every row ends there is terminal, however it was reached.
    final = _absorbing(moves) & ~_mask(moves.sources[~stops], moves)
    first = _mask(steps.states, moves)
    passed = reachable(moves.sources[~stops], moves.targets[~stops], first) & ~final
    if not (diverted := stops & passed[moves.targets]).any():
        return moves, steps, terminal
    last = np.zeros(steps.states.size, bool)
    last[steps.bounds[1:] - 1] = steps.timed
    ended = _fits(moves.only(diverted), steps) & (last | ~_fits(moves.only(~diverted), steps))
    states, end = moves.states.with_one_more("end"), moves.states.count
    move = np.argmax(diverted)
    moves.table.warn(
        moves.rows[move],
        f"episodes both end in {states.name(moves.targets[move])} and pass through it, so moves "
        f"that end in such states lead to an added terminal {states.name(end)}",
    )
    next_states = np.where(ended & (steps.next_states != UNOBSERVED), end, steps.next_states)
    return (
        replace(moves, states=states, targets=np.where(diverted, end, moves.targets)),
        replace(steps, next_states=next_states, state_labels=states.labels),
        np.append(terminal & ~passed, True),
    )


def choose_terminal(
    moves: MoveRows, steps: Steps, stated: np.ndarray, dynamics: Tabular, undiscounted: bool
) -> np.ndarray:
    """The `stated` terminal states, and those without rows that are not better seen as dead ends.

    At discount 1 an agent is drawn to any way of ending, so one that nobody took would distort
    every estimate.
    """
    rowless = ~_mask(moves.sources, moves) & ~stated
    open_ = (steps.next_states == UNOBSERVED) & (steps.actions != UNOBSERVED)
    taken = np.isin(moves.pairs, steps.states[open_] * moves.shape[1] + steps.actions[open_])
    reached = _mask(np.concatenate([steps.next_states, moves.targets[taken]]), moves)
    entered = _mask(moves.targets, moves)
    dead = rowless & entered & ~reached & undiscounted
    terminal = stated | (rowless & ~dead)
    if dead.any():
        allowed = moves.listed.reshape(moves.shape) | terminal[:, None]
        usable = find_dead(dynamics.layout, dynamics.probabilities, terminal, allowed, True)[1]
        safe = moves.only(usable.reshape(-1)[moves.pairs])
        if (_fits(moves, steps) & ~_fits(safe, steps)).any():  # the agent did risk them
            terminal, dead = terminal | dead, dead & False
    _report(moves, terminal & rowless & entered, dead, reached)
    resting = _absorbing(moves) & ~rowless & ~stated & reached & ~_mask(steps.states, moves)
    if resting.any():
        warnings.warn(
            f"{moves.table.source}: demonstrations stop in {moves.states.name_all(resting)}, "
            "which no move leaves. Such a state pays its reward at every step for ever, unless "
            "--terminal names it",
            stacklevel=2,
        )
    return terminal


def _report(moves: MoveRows, terminal: np.ndarray, dead: np.ndarray, reached: np.ndarray) -> None:
    """Say what became of the states without rows: a mistyped next state looks just the same."""
    states = moves.states
    if terminal.any():
        move = np.argmax(terminal[moves.targets])
        others = terminal & (np.arange(terminal.size) != moves.targets[move])
        text = f"{states.name(moves.targets[move])} has no rows of its own, so it is terminal"
        if others.any():
            text += f", like {others.sum():,} more: {states.name_all(others)}"
        if (terminal & ~reached).any():
            text += (
                f". No demonstration reaches {states.name_all(terminal & ~reached)}: if that is a "
                "dead end or a slip of the pen, delete the moves into it"
            )
        moves.table.warn(moves.rows[move], text)
    if dead.any():
        moves.table.warn(
            moves.rows[np.argmax(dead[moves.targets])],
            f"no demonstration reaches {states.name_all(dead)}, and no move leaves there. Such a "
            "state is taken for a dead end, which is never entered; if episodes may end there, "
            "name it with --terminal",
        )
