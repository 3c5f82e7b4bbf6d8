"""Goal inference: where unfinished trips are going, by Bayes's rule over a list of goals."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.special import softmax

from ...files.memory import require_memory
from ...problem.checks import as_weights
from ...problem.demonstrations.matching import match_steps, with_id_labels
from ...problem.demonstrations.rejection import find_rejected, without_trajectories
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.mdp.goals import in_goal_order
from ...solvers.batch.blocks import flags_at, flat_index
from ...tasks.blas import one_blas_thread
from ..seam.model import ModelRecord
from ..steps.observed import ObservedSteps
from .edges import RewardGraph, can_eliminate
from .problem import GoalProblem
from .values import GoalValues, indices_in

# One elimination computes the values of about this many (state, goal) pairs at most.
_MAX_PAIRS = 2**20


def goal_probabilities(
    model: ModelRecord, theta: np.ndarray, steps: Steps, goals: Any, prior: ArrayLike | None
) -> np.ndarray:
    """Return the posterior probability of each goal for each trip, (trajectories, goals)."""
    problem = model.goal_problem
    codes, columns = np.unique(problem.goals.codes_of(goals, problem.states), return_inverse=True)
    if not columns.size:
        raise ValueError("goals is empty; give the goals among which to choose")
    shape = steps.n_trajectories, columns.size
    require_memory(32 * shape[0] * shape[1], f"an array of shape {shape}", "Take fewer at a time.")
    prior = np.ones(columns.size) if prior is None else in_goal_order(prior, goals, "prior")
    prior = as_weights(prior, "prior", G=shape[1:], NG=shape)
    if not prior.any(axis=-1).all():
        raise ValueError("prior is all zeros for a trajectory; some goal must be possible")
    steps = with_id_labels(steps, problem.states)
    if steps.hidden:
        log_likelihoods = _of_hidden(model, theta, steps, codes)
    elif problem.by_pair:
        log_likelihoods = _origin_by_origin(problem, theta, steps, codes)
    else:
        log_likelihoods = _log_likelihoods(problem, theta, steps, codes)
    with np.errstate(divide="ignore"):
        log_joint = np.log(prior) + log_likelihoods[:, columns]
    impossible = log_joint.max(axis=1) == -np.inf
    if impossible.any():
        raise ValueError(
            f"trajectory {np.argmax(impossible)} is impossible for each of these goals: it passes "
            "them, or cannot be sure of reaching them"
        )
    return softmax(log_joint, axis=1)


def _of_hidden(
    model: ModelRecord, theta: np.ndarray, steps: Steps, codes: np.ndarray
) -> np.ndarray:
    """Return the log-likelihood of each trip with hidden states under each goal."""
    problem, n = model.goal_problem, steps.n_trajectories
    match_steps(
        steps, problem.states, problem.actions
    )  # An unknown state is an error for any goal.
    indices = np.tile(np.arange(codes.size), n)
    goals, labels = problem.goals.for_demonstrations(codes, indices, problem.states)
    copies = steps.take(np.arange(n).repeat(codes.size))
    copies = replace(copies, goals=goals, goal_labels=labels, goal_error=None, weights=None)
    values = np.zeros(indices.size)

    def evaluate(remaining: Steps) -> None:
        values[:] = model.bind_matched(model.match_any(remaining)).trajectory_values(theta)

    for error in list(find_rejected(evaluate, copies)):
        values[error.trajectories] = -np.inf
    return values.reshape(n, codes.size)


def _origin_by_origin(
    problem: GoalProblem, theta: np.ndarray, steps: Steps, codes: np.ndarray
) -> np.ndarray:
    """Return `_log_likelihoods`, where the rewards depend on each trip's first state too."""
    log_likelihoods = np.zeros((steps.n_trajectories, codes.size))
    states, trips = (
        match_steps(steps, problem.states, problem.actions)[0],
        np.flatnonzero(steps.lengths),
    )
    origins = states[steps.bounds[trips]]
    for origin in np.unique(origins):
        own = without_trajectories(steps, trips[origins != origin])
        log_likelihoods += _log_likelihoods(problem, theta, own, problem.codes_for(codes, origin))
    return log_likelihoods


def _log_likelihoods(
    problem: GoalProblem, theta: np.ndarray, steps: Steps, codes: np.ndarray
) -> np.ndarray:
    """Return each trip's log-likelihood under each goal, up to a constant per trip."""
    log_likelihoods = np.zeros((steps.n_trajectories, codes.size))
    matched = match_steps(steps, problem.states, problem.actions)
    terminated = problem.moves.terminal[matched[0]]
    if terminated.all():
        return log_likelihoods
    times = steps.times_within(problem.horizon) if problem.horizon else None
    observed = ObservedSteps(problem.choices, steps, matched, times, terminated)
    distinct, states, regions = observed.distinct, observed.distinct.states, problem.regions(codes)
    values = GoalValues(problem, theta, codes, regions)
    probabilities = distinct.outcome_probabilities(values.world.probabilities)
    # These steps are padding under a goal that holds their state.
    staying = np.flatnonzero(
        (distinct.next_states == states) | (distinct.next_states == UNOBSERVED)
    )
    if can_eliminate(problem, regions) and not staying.size and probabilities.all():
        return _by_elimination(problem, theta, observed, regions.states)

    n_moves = problem.moves.n_moves
    for chunk in values.chunks():
        first_layer = chunk.span.start * len(chunk.v)
        in_first_lane = indices_in(chunk, distinct.layered_choices + first_layer * n_moves, n_moves)
        for lane, goal in enumerate(chunk.span):
            log_policy = chunk.log_policy.reshape(-1)[in_first_lane + flat_index(lane, 0, n_moves)]
            log_probabilities = distinct.marginalise(log_policy, probabilities)[0]
            log_probabilities[staying[flags_at(chunk.is_terminal, lane, states[staying])]] = 0.0
            log_likelihoods[:, goal] = observed.trajectory_counts @ log_probabilities
    return log_likelihoods


@one_blas_thread()
def _by_elimination(
    problem: GoalProblem, theta: np.ndarray, observed: ObservedSteps, goals: np.ndarray
) -> np.ndarray:
    """Return Σ V(s') - V(s) over each trip's steps, for each of the states `goals`.

    That is the log-likelihood without the trip's reward, which is the same for all goals.
    """
    steps = observed.distinct

    def count_by_trip(states: np.ndarray) -> sp.csr_array:
        entries = np.ones(steps.size), (np.arange(steps.size), states)
        return observed.trajectory_counts @ sp.csr_array(entries, (steps.size, problem.states.size))

    departures, arrivals = count_by_trip(steps.nodes), count_by_trip(steps.next_states)
    net = arrivals - departures
    net.eliminate_zeros()
    # If a trip returns to its origin, all its values cancel. One state of each trip is therefore
    # kept as a witness, whose value of -inf shows that a goal is out of reach.
    witnesses = _first_entry_of_each_row(arrivals)
    states = np.union1d(net.indices, witnesses.indices)
    net, witnesses = net[:, states], witnesses[:, states]

    columns, n_groups = [], min(goals.size, 1 + goals.size * states.size // _MAX_PAIRS)
    for group in np.array_split(goals, n_groups):
        graph = RewardGraph(problem, group)
        solver = graph.prepare_solver(
            np.tile(states, group.size), np.arange(group.size).repeat(states.size)
        )
        values = graph.solve(solver, graph.rewards(theta)).values.reshape(group.size, -1).T
        lost = values == -np.inf
        impossible = (abs(net) + witnesses) @ lost + departures[:, group].toarray() > 0
        columns.append(np.where(impossible, -np.inf, net @ np.where(lost, 0.0, values)))
    return np.hstack(columns)


def _first_entry_of_each_row(matrix: sp.csr_array) -> sp.csr_array:
    rows = np.flatnonzero(np.diff(matrix.indptr))
    columns = matrix.indices[matrix.indptr[rows]]
    return sp.csr_array((np.ones(rows.size), (rows, columns)), matrix.shape)
