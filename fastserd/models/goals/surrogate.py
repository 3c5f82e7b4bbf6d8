"""The surrogate of a large network: one district of it, with the pieces of trips that lie inside.

With deterministic moves at discount 1, the probability of a path is proportional to the exponential
of its reward. That still holds for a piece of a trip, given its two ends and given that it stays in
the district. So each piece is a trip on the district's own network, with the same reward weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import starts_of
from ...problem.labels import Axis
from ...problem.mdp.goals import Goals
from ...problem.mdp.moves import Moves
from ..seam.likelihood import Guess, Likelihood
from ..seam.model import ModelRecord
from ..seam.parameters import Parameters
from .edges import RewardGraph
from .problem import GoalProblem
from .telescoping import TripEdges
from .trips import Trips

# With fewer states, the fixed costs of a second problem use up what it saves.
_MIN_STATES = 50_000
# The share of the states that lie in the district.
_SHARE = 1 / 12
# With fewer steps per parameter, the district says too little about the whole.
_MIN_STEPS_PER_PARAMETER = 200


@dataclass(frozen=True, eq=False)
class DistrictModel(ModelRecord):
    """The network of a district, with the parameters of the whole model."""

    district: GoalProblem

    @property
    def goal_problem(self) -> GoalProblem:
        return self.district

    @property
    def parameters(self) -> Parameters:
        return self.district.parameters

    def match(self, steps: Steps) -> Trips:
        return Trips(self.district, steps)

    def likelihood(self, observed: Trips, guess: Guess) -> Likelihood:
        raise NotImplementedError("the likelihood that made this district evaluates it")


def surrogate_problem(
    problem: GoalProblem, trips: Trips, edges: TripEdges
) -> tuple[DistrictModel, Trips] | None:
    """Return the district around the most visited state and its trips, or None if it is no use.

    These trips have the same total weight as `trips`. A problem with terminal states has no
    surrogate, because the pieces do not tell where a trip prefers to terminate.
    """
    n_states, graph = problem.states.size, edges.reward_graph.graph
    if n_states < _MIN_STATES or graph.terminals.size:
        return None
    centre = int(np.bincount(trips.distinct.states, trips.counts).argmax())
    states = np.sort(graph.nearest_states(centre, int(_SHARE * n_states)))
    numbers = np.full(n_states, -1)
    numbers[states] = np.arange(states.size)
    pieces = _pieces_inside(trips, edges, numbers)
    if pieces is None or pieces.states.size < _MIN_STEPS_PER_PARAMETER * problem.parameters.size:
        return None
    model = DistrictModel(_district(problem, edges.reward_graph, numbers, states.size))
    return model, model.match(pieces)


def _district(
    problem: GoalProblem, reward_graph: RewardGraph, numbers: np.ndarray, size: int
) -> GoalProblem:
    """Return the network of `size` states. `numbers` has each state's number in it, or -1."""
    graph = reward_graph.graph
    sources, targets = numbers[graph.sources], numbers[graph.targets]
    kept = np.flatnonzero((sources >= 0) & (targets >= 0))
    moves = Moves(
        first=starts_of(np.bincount(sources[kept], minlength=size)).astype(np.uint32),
        starts=np.arange(kept.size + 1, dtype=np.uint32),
        successors=targets[kept].astype(np.uint32),
        probability_indices=np.zeros(kept.size, np.uint32),
        actions=problem.moves.actions[graph.moves[kept]],
        terminal=np.zeros(size, bool),
    )
    return replace(
        problem,
        moves=moves,
        probabilities=np.ones(1),
        features=reward_graph.features(kept),
        by_move=True,
        terminal_features=None,
        states=Axis("state", size, None),
        actions=Axis("action", problem.actions.size, None),
        goals=Goals(),
        source=None,
    )


def _pieces_inside(trips: Trips, edges: TripEdges, numbers: np.ndarray) -> Steps | None:
    """Return the runs of consecutive steps in the district as trips, or None if there are none."""
    distinct = trips.distinct
    states, next_states = numbers[distinct.states], numbers[edges.to_nodes % numbers.size]
    informative = (distinct.actions != UNOBSERVED) | (distinct.next_states != UNOBSERVED)
    inside = informative & (states >= 0) & (next_states >= 0)
    chosen = np.flatnonzero(inside[trips.distinct_index] & (trips.weights > 0))
    if not chosen.size:
        return None
    step, weights = trips.distinct_index[chosen], trips.weights[chosen]
    states, actions, next_states = states[step], distinct.actions[step], next_states[step]

    continues = (np.diff(chosen) == 1) & (states[1:] == next_states[:-1]) & (np.diff(weights) == 0)
    continues &= np.diff(trips.source.trajectory_of(trips.counted[chosen])) == 0
    starts = np.flatnonzero(np.append(True, ~continues))
    lengths = np.diff(starts, append=chosen.size)
    # The goal of a piece is its last state, so the piece must end where it first arrives there.
    at_goal = states == np.repeat(next_states[starts + lengths - 1], lengths)
    arrivals = starts_of(at_goal.astype(int))
    kept = arrivals[1:] == np.repeat(arrivals[starts], lengths)
    if not kept.any():
        return None
    lengths = np.add.reduceat(kept.astype(int), starts)
    return Steps(
        states[kept],
        actions[kept],
        next_states[kept],
        starts_of(lengths[lengths > 0]),
        weights=weights[starts[lengths > 0]] * (trips.total_weight / weights[kept].sum()),
    )
