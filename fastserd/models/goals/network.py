"""The record of a `Model` that was made from a network. Its moves stay ragged."""

import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...files.memory import require_memory
from ...problem.checks import (
    as_floats,
    as_indices,
    as_labels,
    as_number,
    check_entries,
    check_shape,
    check_type,
)
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.matching import with_id_labels
from ...problem.dynamics.layout import expand_runs, starts_of
from ...problem.dynamics.transitions import from_entries
from ...problem.labels import Axis
from ...problem.mdp.mdp import MDP
from ...problem.mdp.moves import Moves
from ...problem.mdp.process import Process
from ...problem.records import Record, record_of
from ...problem.tables.network import NetworkTable
from ...solvers.values import Values
from ..seam.likelihood import Arrays, Likelihood
from ..seam.parameters import Parameters
from ..single.features import Features, scales_of
from ..single.model import bind_goals
from .problem import GoalModel
from .trips import Trips

_BYTES_PER_PAIR = 100


@dataclass(frozen=True, eq=False)
class Network(Record):
    """A `SingleModel` with certain moves, in which any state may be a goal, and pays nothing.

    `world`, `features` and `believed` are as in a `Specification`. They pad every state to the most
    moves that one has, so they are made only for whoever asks.
    """

    table: NetworkTable
    discount: float
    believed = None

    def __post_init__(self) -> None:
        if not 0 <= as_number(self.discount, "discount") <= 1:
            raise ValueError(f"discount must be from 0 to 1, not {self.discount}")
        check_entries(self.table.sources.size + self.table.states.size, "moves")
        _ = self.parameters  # which refuses features of absurd size

    @cached_property
    def parameters(self) -> Parameters:
        features, d = self.table.features, self.table.features.shape[1]
        return Parameters(
            own=np.zeros(d),
            blocks={"reward_weights": slice(0, d), "dynamics": slice(d, d)},
            scales=scales_of(features.min(axis=0), features.max(axis=0)),
            feature_names=self.table.feature_names,
            discount=float(self.discount),
        )

    @cached_property
    def goal_model(self) -> GoalModel:
        table, rows = self.table, np.argsort(self.table.sources, kind="stable")
        count = rows.size
        degrees = np.bincount(table.sources, minlength=table.states.size)
        lists = starts_of(degrees), np.arange(count + 1), table.targets[rows], np.zeros(count)
        first, starts, successors, places = (x.astype(np.uint32) for x in lists)
        terminal = np.zeros(degrees.size, bool)
        return GoalModel(
            moves=Moves(first, starts, successors, places, expand_runs(degrees)[1], terminal),
            probabilities=np.ones(1),
            features=table.features[rows],
            by_move=True,
            pays=None,
            discount=float(self.discount),
            parameters=self.parameters,
            states=table.states.with_ids(),
            actions=Axis("action", int(degrees.max()), None),
        )

    @cached_property
    def _matched(self) -> "weakref.WeakKeyDictionary[Demonstrations, Trips]":
        return weakref.WeakKeyDictionary()

    def observe(self, demos: Demonstrations) -> Trips:
        """The demonstrations matched to this network, which is done once for each."""
        check_type(demos, "demos", Demonstrations)
        if demos not in self._matched:
            steps = with_id_labels(record_of(demos), self.goal_model.states)
            self._matched[demos] = Trips(self.goal_model, steps)
        return self._matched[demos]

    def bind(self, demos: Demonstrations, guess: Any = None) -> Likelihood:
        return bind_goals(self, self.goal_model, self.observe(demos), guess)

    @cached_property
    def world(self) -> Process:
        model, moves = self.goal_model, self.goal_model.moves
        n_states, n_actions = model.states.size, model.actions.size
        what = f"an MDP that pads all {n_states:,} states to {n_actions:,} actions"
        require_memory(
            _BYTES_PER_PAIR * n_states * n_actions,
            what,
            "Fitting the network, and its flows, need none.",
        )
        allowed = np.zeros((n_states, n_actions), bool)
        allowed[moves.states, moves.actions] = True
        ends = np.flatnonzero(allowed), moves.successors.astype(int)
        dynamics = from_entries(*ends, np.ones(moves.n_moves), (allowed.size, n_states))
        mdp = MDP(
            dynamics, self.discount, None, allowed, state_labels=model.states.labels, goals=True
        )
        return record_of(mdp)

    @cached_property
    def features(self) -> Features:
        world, model = self.world, self.goal_model
        padded = np.zeros((*world.allowed.shape, model.features.shape[1]))
        padded[model.moves.states, model.moves.actions] = model.features
        return Features(padded, world)

    def solve(self, theta: np.ndarray, guess: Any = None) -> tuple[Values, Any]:
        raise ValueError("a network has a policy for each goal; solve model.towards(goal)")

    def dynamics_at(self, theta: np.ndarray, block: str) -> Any:
        return self.world.dynamics

    def describe(self, theta: np.ndarray | None = None) -> tuple[dict[str, Any], Arrays]:
        sources, targets, features, states, names = self.table
        meta = {
            "model": "network",
            "discount": float(self.discount),
            "n_states": states.size,
            "state_labels": states.labels,
            "feature_names": names,
        }
        return meta, {"sources": sources, "targets": targets, "features": features}


def rebuild_network(meta: dict[str, Any], arrays: Arrays) -> Network:
    """From what `describe` gave, checked as a user's input would be."""
    size = int(as_indices(meta["n_states"], "n_states"))
    states = Axis("state", size, as_labels(meta["state_labels"], "state_labels", size))
    sources, targets = (as_indices(arrays[name], name, size) for name in ("sources", "targets"))
    features, names = as_floats(arrays["features"], "features"), meta["feature_names"]
    check_shape(features, "features", Md=(sources.size, len(names)))
    for name, ends in ("sources", sources), ("targets", targets):
        check_shape(ends, name, M=(len(features),))
    return Network(
        NetworkTable(sources, targets, features, states, tuple(map(str, names))), meta["discount"]
    )
