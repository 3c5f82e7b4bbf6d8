"""Decides which states are terminal, from a table of transitions and its demonstrations.

The section "Where episodes end" of `docs/tables.md` lists the rules.
"""

import warnings
from dataclasses import replace

import numpy as np

from ..demonstrations.steps import UNOBSERVED, Steps
from ..dynamics.layout import Tabular
from ..mdp.reach import reachable
from ..mdp.termination import find_dead
from .moves import MoveRows


def apply_terminated_column(moves: MoveRows, steps: Steps) -> tuple[MoveRows, Steps, np.ndarray]:
    """Return the moves, the steps and the mask of the states that `terminated` makes terminal.

    A state cannot be terminal if episodes both terminate in it and pass through it. The moves that
    terminate there, and the steps that took them, then lead to one added terminal state instead.
    """
    terminates = moves.terminated
    terminal = _state_mask(moves.targets[terminates], moves)
    if not terminates.any():
        return moves, steps, terminal
    # A state whose rows all terminate in the state itself is terminal, however it was reached.
    always_terminal = _absorbing(moves) & ~_state_mask(moves.sources[~terminates], moves)
    visited = _state_mask(steps.states, moves)
    passed = reachable(moves.sources[~terminates], moves.targets[~terminates], visited)
    passed &= ~always_terminal
    diverted = terminates & passed[moves.targets]
    if not diverted.any():
        return moves, steps, terminal

    # A step took a diverted move if no other move explains it, or if its episode stops with it.
    is_last = _is_last(steps) & steps.timed
    has_source = (steps.states != UNOBSERVED) & (steps.detection is None)
    is_unclear = _is_last(steps) & ~has_source & np.isin(steps.next_states, moves.targets[diverted])
    if is_unclear.any():
        step = int(is_unclear.argmax())
        raise ValueError(
            f"{steps.name_step(step)} ends in {moves.states.name(steps.next_states[step])}, which "
            "some moves terminate in and others pass through, and the move that led there was not "
            f"seen. In {moves.table.source} and in the demonstrations, let the moves that "
            "terminate lead to a state of their own"
        )
    has_other_move = _explained_by(moves.only(~diverted), steps)
    took_diverted = _explained_by(moves.only(diverted), steps) & (is_last | ~has_other_move)
    took_diverted &= has_source
    added = moves.states.size
    states = moves.states.with_one_more("end")
    move = np.argmax(diverted)
    moves.table.warn(
        moves.rows[move],
        f"episodes both end in {states.name(moves.targets[move])} and pass through it, so moves "
        f"that end in such states lead to an added terminal {states.name(added)}",
    )
    redirected = took_diverted & (steps.next_states != UNOBSERVED)
    next_states = np.where(redirected, added, steps.next_states)
    return (
        replace(moves, states=states, targets=np.where(diverted, added, moves.targets)),
        replace(steps, next_states=next_states, state_labels=states.labels),
        np.append(terminal & ~passed, True),
    )


def choose_terminal(
    moves: MoveRows, steps: Steps, stated: np.ndarray, dynamics: Tabular, undiscounted: bool
) -> np.ndarray:
    """Return the mask of the terminal states: the `stated` ones, and most of those without rows.

    If the problem is `undiscounted`, a state without rows that no demonstration reaches is a dead
    end instead. The agent is then drawn to every terminal state, so a false one would distort all
    estimates.
    """
    without_rows = ~_state_mask(moves.sources, moves) & ~stated
    entered = _state_mask(moves.targets, moves)
    # A last step whose next state is unobserved may have reached any outcome of its action.
    open_ended = (steps.next_states == UNOBSERVED) & (steps.actions != UNOBSERVED) & _is_last(steps)
    open_pairs = steps.states[open_ended] * moves.actions.size + steps.actions[open_ended]
    possible_targets = moves.targets[np.isin(moves.pairs, open_pairs)]
    reached = _state_mask(np.concatenate([steps.next_states, possible_targets]), moves)

    dead = without_rows & entered & ~reached & undiscounted
    terminal = stated | (without_rows & ~dead)
    if dead.any():
        allowed = moves.listed_pairs.reshape(moves.shape) | terminal[:, None]
        _, usable = find_dead(dynamics.layout, dynamics.probabilities, terminal, allowed, True)
        safe_moves = moves.only(usable.reshape(-1)[moves.pairs])
        if (_explained_by(moves, steps) & ~_explained_by(safe_moves, steps)).any():
            # The demonstrations risk entering these states, so they cannot be dead ends.
            terminal = terminal | dead
            dead = np.zeros_like(dead)
    _warn_of_states_without_rows(moves, terminal & without_rows & entered, dead, reached)

    never_left = reached & ~_state_mask(steps.states, moves)
    suspect = _absorbing(moves) & ~without_rows & ~stated & never_left
    if suspect.any():
        warnings.warn(
            f"{moves.table.source}: demonstrations stop in {moves.states.name_all(suspect)}, "
            "which no move leaves. Such a state gives its reward at every step for ever, unless "
            "--terminal names it",
            stacklevel=2,
        )
    return terminal


def _warn_of_states_without_rows(
    moves: MoveRows, terminal: np.ndarray, dead: np.ndarray, reached: np.ndarray
) -> None:
    """Say what became of the states without rows, since a mistyped next state looks the same."""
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
                "dead end or a typing mistake, delete the moves into it"
            )
        moves.table.warn(moves.rows[move], text)
    if dead.any():
        moves.table.warn(
            moves.rows[np.argmax(dead[moves.targets])],
            f"no demonstration reaches {states.name_all(dead)}, and no move leaves there. Such a "
            "state is taken for a dead end, which is never entered; if episodes may end there, "
            "name it with --terminal",
        )


def _is_last(steps: Steps) -> np.ndarray:
    """Return whether each step is the last one of its trajectory."""
    is_last = np.zeros(steps.states.size, bool)
    is_last[steps.bounds[1:] - 1] = True
    return is_last


def _state_mask(states: np.ndarray, moves: MoveRows) -> np.ndarray:
    """Return the mask (S,) of the states that occur in `states`."""
    return np.bincount(states[states != UNOBSERVED], minlength=moves.states.size) > 0


def _absorbing(moves: MoveRows) -> np.ndarray:
    """Return the mask of the states that no move leaves."""
    return ~_state_mask(moves.sources[moves.sources != moves.targets], moves)


def _explained_by(moves: MoveRows, steps: Steps) -> np.ndarray:
    """Return for each step whether one of `moves` agrees with all that was observed of it."""
    n_states, n_actions = moves.shape

    def key(states: np.ndarray, actions: np.ndarray | int, targets: np.ndarray | int) -> np.ndarray:
        return (states * (n_actions + 1) + actions + 1) * (n_states + 1) + targets + 1

    states, actions = np.divmod(moves.pairs, n_actions)
    known = [key(states, a, t) for a in (actions, UNOBSERVED) for t in (moves.targets, UNOBSERVED)]
    reached = steps.next_states if steps.detection is None else UNOBSERVED
    return np.isin(key(steps.states, steps.actions, reached), np.concatenate(known))
