"""What a model with goals predicts: where unfinished trips are going, and the flows of many."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import softmax

from ...files.memory import require_memory
from ...problem.checks import as_weights
from ...problem.demonstrations.matching import match_steps
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.labels import as_states
from ...problem.mdp.goals import in_goal_order
from ...problem.mdp.reach import can_reach
from ...solvers.batch.blocks import add_lanes, flags_at, place_of, zeros
from ...solvers.batch.solve import follower_of
from ...solvers.errors import ConvergenceError
from ..steps.observed import CountedSteps
from .edges import Payments, can_eliminate
from .problem import GoalModel
from .route_predictions import route_evidence, route_flows
from .values import GoalValues, places_in


def goal_probabilities(
    model: GoalModel, theta: np.ndarray, demos: Steps, goals: Any, prior: ArrayLike | None
) -> np.ndarray:
    """Bayes's rule over some goals for each trajectory, (trajectories, goals)."""
    codes, columns = np.unique(model.goals.codes_of(goals, model.states), return_inverse=True)
    if not columns.size:
        raise ValueError("goals is empty; give the goals among which to choose")
    shape = demos.n_trajectories, columns.size
    require_memory(32 * shape[0] * shape[1], f"a table of shape {shape}", "Take fewer at a time.")
    prior = np.ones(columns.size) if prior is None else in_goal_order(prior, goals, "prior")
    weights = as_weights(prior, "prior", G=shape[1:], NG=shape)
    if not weights.any(axis=-1).all():
        raise ValueError("prior is all zeros for a trajectory; some goal must be possible")
    with np.errstate(divide="ignore"):
        logarithms = np.log(weights) + _log_likelihoods(model, theta, demos, codes)[:, columns]
    for trajectory in np.flatnonzero(logarithms.max(axis=1) == -np.inf)[:1]:
        raise ValueError(
            f"trajectory {trajectory} is impossible for each of these goals: it passes them, or "
            "cannot be sure of reaching them"
        )
    return softmax(logarithms, axis=1)


def _log_likelihoods(
    model: GoalModel, theta: np.ndarray, demos: Steps, codes: np.ndarray
) -> np.ndarray:
    out, goals = (
        np.zeros((demos.n_trajectories, codes.size)),
        model.goals.regions_for(codes, model.states),
    )
    columns = match_steps(demos, model.states, model.actions)
    if (ended := model.moves.terminal[columns[0]]).all():
        return out
    times = demos.times_within(model.horizon) if model.horizon else None
    seen, at = (
        CountedSteps(model.choices, demos, columns, times, ended),
        GoalValues(model, theta, codes, goals),
    )
    parts = np.ones(seen.steps.size), (demos.trajectory_of(seen.steps), seen.step_record)
    totals = sp.csr_array(parts, shape=(len(out), seen.nodes.size))
    states, chances = seen.nodes % model.states.size, seen.chances(at.world.probabilities)
    staying = np.flatnonzero((seen.targets == states) | (seen.targets == UNOBSERVED))
    if can_eliminate(model, goals) and not staying.size and chances.all():
        return route_evidence(model, theta, totals, seen, goals.states)
    for chunk in at.chunks():
        n_moves = model.moves.n_moves
        first = places_in(chunk, seen.way_pair + chunk.span.start * len(chunk.v) * n_moves, n_moves)
        for lane, goal in enumerate(chunk.span):
            log_policy = chunk.log_policy.reshape(-1)[first + place_of(lane, 0, n_moves)]
            log_records = seen.weigh(log_policy, chances)[0]
            log_records[staying[flags_at(chunk.ends, lane, states[staying])]] = 0.0  # padding
            out[:, goal] = totals @ log_records
    return out


def as_journeys(
    model: GoalModel, origins: Any, goals: Any, amounts: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin, the goal's code and the amount of each journey that has an amount.

    One origin, or one goal, serves all.
    """
    states, codes = (
        as_states(origins, "origins", model.states),
        model.goals.codes_of(goals, model.states),
    )
    if states.size != codes.size and 1 not in (states.size, codes.size):
        raise ValueError(
            f"there are {states.size} origins and {codes.size} goals; give a goal for each "
            "origin, or one for all"
        )
    states, codes = np.broadcast_arrays(states, codes)
    weights = as_weights(1 if amounts is None else amounts, "amounts", n=states.shape, one=())
    kept = np.flatnonzero(weights := np.broadcast_to(weights, states.shape))
    distinct, goal = np.unique(codes[kept], return_inverse=True)
    for i in kept[
        ~can_reach(
            model.moves,
            model.probabilities,
            model.goals.regions_for(distinct, model.states),
            goal,
            states[kept],
        )
    ][:1]:
        raise ValueError(
            f"origins[{i}], {model.states.name(states[i])}, cannot reach its goal, "
            f"{model.goals.name(codes[i], model.states)}"
        )
    return states[kept], codes[kept], weights[kept]


def move_flows(
    model: GoalModel, theta: np.ndarray, origins: np.ndarray, codes: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """The expected discounted use of each move by some journeys, (M,)."""
    codes, goal = np.unique(codes, return_inverse=True)
    if codes.size and can_eliminate(model, goals := model.goals.regions_for(codes, model.states)):
        return route_flows(Payments(model, goals.states), theta, origins, goal, amounts)
    at = GoalValues(model, theta, codes, model.goals.regions_for(codes, model.states))
    flows, n_states = np.zeros(model.moves.n_moves), model.states.size
    for chunk in at.chunks():
        some = np.flatnonzero((goal >= chunk.span.start) & (goal < chunk.span.stop))
        lanes = goal[some] - chunk.span.start
        for i in some[flags_at(chunk.lost, lanes, origins[some])][:1]:
            raise ValueError(
                f"from {model.states.name(origins[i])} the agent cannot be sure of reaching "
                f"{model.goals.name(codes[goal[i]], model.states)}, so it has no policy there"
            )
        first = zeros(chunk.blocks, n_states)
        np.add.at(first.reshape(-1), place_of(lanes, origins[some], n_states), amounts[some])
        moving = (
            chunk
            if model.believed is None
            else follower_of(chunk, at.world.moves, at.world.probabilities)
        )
        try:
            used, arrived = moving.visit(first)
            missing = np.abs(arrived.sum(axis=1) - first.sum(axis=1)) > 1e-5 * first.sum(axis=1)
        except ConvergenceError:
            if moving is chunk:
                raise
            missing = np.True_
        if chunk.batch.discount == 1 and not model.horizon and missing.any():
            raise ValueError(
                "under the true dynamics the agent's policy may never end, so at discount 1 its "
                "flows are too large to compute"
            )
        flows += add_lanes(used)
    return np.maximum(flows, 0.0)


def flows(
    model: GoalModel, theta: np.ndarray, origins: Any, goals: Any, amounts: ArrayLike | None
) -> np.ndarray:
    """The same for a user's journeys, by state and action, (S, A)."""
    shape = model.states.size, model.actions.size
    journeys = as_journeys(model, origins, goals, amounts)
    require_memory(8 * shape[0] * shape[1], f"flows of shape {shape}", "Split the largest hub.")
    out = np.zeros(shape)
    out[model.moves.states, model.moves.actions] = move_flows(model, theta, *journeys)
    return out
