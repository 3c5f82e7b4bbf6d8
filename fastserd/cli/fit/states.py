"""The part of a report that is about states, actions and dynamics, in the user's own labels."""

from functools import cached_property
from typing import Any

import numpy as np

from ...models.seam.parameters import SHARES
from ...plots.estimates import Estimates
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.mdp.mdp import MDP
from ...problem.records import record_of
from ...problem.tables.transitions import OutcomeNames
from ...results.result import Result

Columns = dict[str, Any]


def exact_demos(result: Result) -> Demonstrations:
    """Return the fitted demonstrations, with the most likely states in place of hidden ones."""
    if not record_of(result.demos).hidden:
        return result.demos
    return result.model.most_likely(result.theta, result.demos)


def class_results(result: Result) -> list[Result]:
    """Return the result of each class of a mixture, or else a list of the result itself."""
    if SHARES not in record_of(result).parameters.blocks:
        return [result]
    return [result.member(k) for k in range(result.shares.size)]


class Naming:
    """The names of the states, actions and transition probabilities of one MDP.

    `outcomes` maps an index into the flat array of probabilities to the names of its group and
    outcome. On a grid, `centres` holds the position of each state.
    """

    def __init__(self, mdp: MDP, outcomes: OutcomeNames, centres: np.ndarray | None) -> None:
        self.mdp = mdp
        self.outcomes = outcomes
        self.centres = centres
        # The (state, action) pairs that can be chosen, numbered s * A + a, and their outcomes.
        self.pairs = np.flatnonzero(mdp.allowed & ~mdp.terminal[:, None])
        self.successors = record_of(mdp).layout.outcomes(self.pairs)
        # The states to report. A number that a table skips is a state without moves and without
        # predecessors, and is left out.
        self.states = np.union1d(self.pairs // mdp.n_actions, self.successors.state)

    def of_states(self, numbers: np.ndarray) -> list[Any]:
        """Return the labels of these states, or their numbers if the MDP has no labels."""
        labels = self.mdp.state_labels
        return [labels[i] for i in numbers] if labels else numbers.tolist()

    def of_pairs(self, pairs: np.ndarray) -> Columns:
        """Return the columns "state" and "action" for the pairs numbered s * A + a."""
        states, actions = np.divmod(pairs, self.mdp.n_actions)
        labels = self.mdp.action_labels
        names = [labels[i] for i in actions] if labels else actions.tolist()
        return {"state": self.of_states(states), "action": names}

    @property
    def learns_dynamics(self) -> bool:
        """Whether the dynamics have parameters to estimate."""
        return hasattr(self.mdp.dynamics, "parameters")

    @cached_property
    def _first_outcome(self) -> dict[int, int]:
        """For each index of a probability, the first entry of `successors` that uses it."""
        indices, first = np.unique(self.successors.probability_index, return_index=True)
        return dict(zip(indices.tolist(), first.tolist(), strict=True))

    def of_probability(self, index: int) -> str | None:
        """Return the name of the probability at a flat index, or None if no move uses it.

        The name is its group and outcome if the table named those, and otherwise the first
        transition that has this probability.
        """
        if index in self.outcomes:
            return "{}: {}".format(*self.outcomes[index])
        outcome = self._first_outcome.get(index)
        if outcome is None:
            return None
        if self.mdp.dynamics.probabilities.flat[index] == 1:
            # All such moves share one group, so the name of any one of them would mislead.
            return "moves with one outcome"
        (state,), (action,) = self.of_pairs(self.pairs[self.successors.owner[[outcome]]]).values()
        (next_state,) = self.of_states(self.successors.state[[outcome]])
        return f"{state}, {action} -> {next_state}"

    def of_outcome(self, block: str, group: int, outcome: int) -> str:
        """Return the name of an outcome of a group, in the parameter block `block`."""
        name = None
        if block == "dynamics":
            name = self.of_probability(group * self.mdp.dynamics.probabilities.shape[1] + outcome)
        return name or f"{block}[{group},{outcome}]"

    def probability_indices(self) -> dict[str, int]:
        """Return the flat index of each learned probability, by its name."""
        return (
            {str(self.of_probability(i)): i for i in self._first_outcome}
            if self.learns_dynamics
            else {}
        )


class StateReport:
    """The estimated rewards, values, policy and dynamics of one MDP, as text and as tables.

    `errors` maps the name of a column to the standard errors of the probabilities, or to None if
    they were not computed.
    """

    def __init__(self, result: Result, naming: Naming, errors: dict[str, Any]) -> None:
        self._result = result
        self._naming = naming
        self._mdp = naming.mdp
        self._probabilities = (
            result.dynamics.probabilities.reshape(-1) if naming.learns_dynamics else np.zeros(0)
        )
        self._errors = {
            name: np.full(self._probabilities.size, np.nan) if x is None else x.reshape(-1)
            for name, x in errors.items()
        }

    @cached_property
    def _pair_rewards(self) -> np.ndarray:
        """The estimated reward of each state and action, (S, A)."""
        rewards = record_of(self._result.model).features.reward(self._result.reward_weights)
        return np.broadcast_to(rewards, self._mdp.allowed.shape)

    @cached_property
    def rewards(self) -> np.ndarray:
        """The reward of each reported state.

        It is the mean over the allowed actions, or over all actions at a dead end.
        """
        allowed = self._mdp.allowed
        counted = allowed | ~allowed.any(axis=1, keepdims=True)
        return np.mean(self._pair_rewards, axis=1, where=counted)[self._naming.states]

    def best(self, count: int) -> str:
        """Return the `count` states of highest reward, as text."""
        highest = np.argsort(-self.rewards, kind="stable")[:count]
        best = zip(
            self._naming.of_states(self._naming.states[highest]), self.rewards[highest], strict=True
        )
        return ", ".join(f"{name} ({reward:.3g})" for name, reward in best)

    @property
    def probabilities(self) -> Estimates | None:
        """The learned probabilities that are strictly between 0 and 1; None for known dynamics."""
        if not self._naming.learns_dynamics:
            return None
        indices = np.flatnonzero((self._probabilities > 0) & (self._probabilities < 1))
        errors = next(iter(self._errors.values()))[indices]
        return Estimates(
            lambda i: self._naming.of_probability(int(indices[i])),
            self._probabilities[indices],
            errors,
        )

    def tables(self) -> dict[str, Columns]:
        """Return the columns of each CSV file, by file name.

        With goals, values and policies differ from trip to trip, so they are left out.
        """
        mdp = self._mdp
        states = self._naming.states
        columns = {
            "state": self._naming.of_states(states),
            "reward": self.rewards,
            "rank": 1 + np.searchsorted(np.sort(-self.rewards), -self.rewards),
        }
        tables = {"states.csv": columns}
        if not mdp.goals:
            columns["value"] = self._result.solution.v.reshape(-1, mdp.n_states)[0, states]
            tables["policy.csv"] = self._policy_table()
        visited = exact_demos(self._result).states
        columns["steps"] = np.bincount(visited, minlength=mdp.n_states)[states]
        columns["terminal"] = mdp.terminal[states].astype(int)
        if self._naming.centres is not None:
            columns["x"], columns["y"] = self._naming.centres[states].T
        return tables | (self._dynamics_tables() if self._naming.learns_dynamics else {})

    def _policy_table(self) -> Columns:
        """Return the columns of policy.csv: a row per move, and per time if there is a horizon."""
        pairs = self._naming.pairs
        horizon = self._mdp.horizon
        policy = self._result.solution.policy.reshape(horizon or 1, -1)[:, pairs]
        times = {"time": np.repeat(np.arange(horizon), pairs.size)} if horizon else {}
        repeated_pairs = np.tile(pairs, horizon or 1)
        rewards = self._pair_rewards.reshape(-1)[repeated_pairs]
        return (
            times
            | self._naming.of_pairs(repeated_pairs)
            | {"probability": policy.flat, "reward": rewards}
        )

    def _dynamics_tables(self) -> dict[str, Columns]:
        """Return the columns of dynamics.csv, and of outcomes.csv if the groups have names."""
        naming = self._naming
        n_states = self._mdp.n_states
        owner, target, index = naming.successors
        # Outcomes that lead to the same state are added, so that --transitions can read the table.
        keys, row = np.unique(naming.pairs[owner] * n_states + target, return_inverse=True)
        sources, targets = np.divmod(keys, n_states)
        moves = naming.of_pairs(sources) | {
            "next_state": naming.of_states(targets),
            "probability": np.bincount(row, self._probabilities[index]),
        }
        if not naming.outcomes:
            errors = {x: nan_to_none(np.bincount(row, e[index])) for x, e in self._errors.items()}
            return {"dynamics.csv": moves | errors}
        indices = list(naming.outcomes)
        groups, outcomes = zip(*naming.outcomes.values(), strict=True)
        shared = {"group": groups, "outcome": outcomes, "probability": self._probabilities[indices]}
        errors = {name: nan_to_none(x[indices]) for name, x in self._errors.items()}
        return {"dynamics.csv": moves, "outcomes.csv": shared | errors}


def nan_to_none(errors: np.ndarray) -> list[float | None]:
    """Return the errors with None, which is written as an empty cell, instead of each NaN."""
    return [None if np.isnan(error) else error for error in errors.tolist()]
