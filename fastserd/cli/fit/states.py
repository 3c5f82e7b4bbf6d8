"""What a result says of an MDP's states, actions and dynamics, in their own labels."""

from functools import cached_property
from typing import Any

import numpy as np

from ...plots.estimates import Estimates
from ...problem.mdp.mdp import MDP
from ...problem.records import record_of
from ...problem.tables.transitions import OutcomeNames
from ...results.result import Result

Columns = dict[str, Any]


class Naming:
    """`outcomes` names the group and outcome at places of the flat table of probabilities.

    On a grid, `centres` has the position of each state.
    """

    def __init__(self, mdp: MDP, outcomes: OutcomeNames, centres: np.ndarray | None) -> None:
        self.mdp, self.outcomes, self.centres = mdp, outcomes, centres
        self.pairs = np.flatnonzero(mdp.allowed & ~mdp.terminal[:, None])
        self.moves = record_of(mdp).layout.outcomes(self.pairs)
        # Numbers that a table skips are states without moves, to which nothing leads.
        self.states = np.union1d(self.pairs // mdp.n_actions, self.moves.state)

    def of_states(self, numbers: np.ndarray) -> list[Any]:
        labels = self.mdp.state_labels
        return [labels[i] for i in numbers] if labels else numbers.tolist()

    def of_pairs(self, pairs: np.ndarray) -> Columns:
        states, actions = np.divmod(pairs, self.mdp.n_actions)
        labels = self.mdp.action_labels
        names = [labels[i] for i in actions] if labels else actions.tolist()
        return {"state": self.of_states(states), "action": names}

    @property
    def learns(self) -> bool:
        return hasattr(self.mdp.dynamics, "parameters")

    @cached_property
    def _first_move(self) -> dict[int, int]:
        places, moves = np.unique(self.moves.probability_index, return_index=True)
        return dict(zip(places.tolist(), moves.tolist(), strict=True))

    def of_place(self, place: int) -> str | None:
        """A probability by its group and outcome, or else by a move that has it."""
        if place in self.outcomes:
            return "{}: {}".format(*self.outcomes[place])
        if (move := self._first_move.get(place)) is None:
            return None
        if self.mdp.dynamics.probabilities.flat[place] == 1:
            return "moves with one outcome"  # they share a group, so one of them would mislead
        (state,), (action,) = self.of_pairs(self.pairs[self.moves.owner[[move]]]).values()
        return f"{state}, {action} -> {self.of_states(self.moves.state[[move]])[0]}"

    def of_outcome(self, block: str, group: int, outcome: int) -> str:
        name = None
        if block == "dynamics":
            name = self.of_place(group * self.mdp.dynamics.probabilities.shape[1] + outcome)
        return name or f"{block}[{group},{outcome}]"

    def places(self) -> dict[str, int]:
        """The place of each learned probability, by name."""
        return {str(self.of_place(i)): i for i in self._first_move} if self.learns else {}


class StateReport:
    """`errors` are those of the probabilities, by the name of their column; NaN if not computed."""

    def __init__(self, result: Result, naming: Naming, errors: dict[str, Any]) -> None:
        self._result, self._naming, self._mdp = result, naming, naming.mdp
        self._p = result.dynamics.probabilities.reshape(-1) if naming.learns else np.zeros(0)
        self._errors = {
            name: np.full(self._p.size, np.nan) if x is None else x.reshape(-1)
            for name, x in errors.items()
        }

    @cached_property
    def _pair_rewards(self) -> np.ndarray:
        rewards = record_of(self._result.model).features.reward(self._result.reward_weights)
        return np.broadcast_to(rewards, self._mdp.allowed.shape)

    @cached_property
    def rewards(self) -> np.ndarray:
        """The mean over each real state's allowed actions; at a dead end, over all."""
        allowed = self._mdp.allowed
        counted = allowed | ~allowed.any(axis=1, keepdims=True)
        return np.mean(self._pair_rewards, axis=1, where=counted)[self._naming.states]

    def best(self, count: int) -> str:
        top = np.argsort(-self.rewards, kind="stable")[:count]
        best = zip(self._naming.of_states(self._naming.states[top]), self.rewards[top], strict=True)
        return ", ".join(f"{name} ({reward:.3g})" for name, reward in best)

    @property
    def probabilities(self) -> Estimates | None:
        """The learned probabilities that were open to doubt."""
        if not self._naming.learns:
            return None
        places = np.flatnonzero((self._p > 0) & (self._p < 1))
        errors = next(iter(self._errors.values()))[places]
        return Estimates(lambda i: self._naming.of_place(int(places[i])), self._p[places], errors)

    def tables(self) -> dict[str, Columns]:
        """With goals, values and policies differ from trip to trip, and are left out."""
        mdp, states = self._mdp, self._naming.states
        columns = {
            "state": self._naming.of_states(states),
            "reward": self.rewards,
            "rank": 1 + np.searchsorted(np.sort(-self.rewards), -self.rewards),
        }
        tables = {"states.csv": columns}
        if not mdp.goals:
            columns["value"] = self._result.solution.v.reshape(-1, mdp.n_states)[0, states]
            tables["policy.csv"] = self._policy()
        columns["steps"] = np.bincount(self._result.demos.states, minlength=mdp.n_states)[states]
        columns["terminal"] = mdp.terminal[states].astype(int)
        if self._naming.centres is not None:
            columns["x"], columns["y"] = self._naming.centres[states].T
        return tables | (self._dynamics() if self._naming.learns else {})

    def _policy(self) -> Columns:
        pairs, horizon = self._naming.pairs, self._mdp.horizon
        policy = self._result.solution.policy.reshape(horizon or 1, -1)[:, pairs]
        times = {"time": np.repeat(np.arange(horizon), pairs.size)} if horizon else {}
        each = np.tile(pairs, horizon or 1)
        rewards = self._pair_rewards.reshape(-1)[each]
        return times | self._naming.of_pairs(each) | {"probability": policy.flat, "reward": rewards}

    def _dynamics(self) -> dict[str, Columns]:
        naming, n_states = self._naming, self._mdp.n_states
        owner, target, place = naming.moves
        # Outcomes that lead to one state are added, so that this is a transitions table too.
        keys, move = np.unique(naming.pairs[owner] * n_states + target, return_inverse=True)
        sources, targets = np.divmod(keys, n_states)
        moves = naming.of_pairs(sources) | {
            "next_state": naming.of_states(targets),
            "probability": np.bincount(move, self._p[place]),
        }
        if not naming.outcomes:
            errors = {x: or_empty(np.bincount(move, e[place])) for x, e in self._errors.items()}
            return {"dynamics.csv": moves | errors}
        places = list(naming.outcomes)
        groups, outcomes = zip(*naming.outcomes.values(), strict=True)
        shared = {"group": groups, "outcome": outcomes, "probability": self._p[places]}
        errors = {name: or_empty(x[places]) for name, x in self._errors.items()}
        return {"dynamics.csv": moves, "outcomes.csv": shared | errors}


def or_empty(errors: np.ndarray) -> list[float | None]:
    return [None if np.isnan(error) else error for error in errors.tolist()]
