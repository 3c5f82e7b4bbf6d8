"""The most likely states and actions of trajectories, given what was seen of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...problem.demonstrations.matching import match_goals, with_id_labels
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import expand_runs, starts_of
from ...problem.mdp.moves import StepSpace
from ..seam.likelihood import NO_GUESS
from .likelihood import HiddenLikelihood
from .observed import HiddenSteps
from .terms import largest_of_each


def most_likely_steps(model: Any, theta: np.ndarray, steps: Steps, hidden: Any) -> Steps:
    """Return the trajectories with all that is hidden filled in, in the model's numbering.

    `hidden` is what the model, a `StepModel`, has matched the steps to.
    """
    given, space = steps, model.step_space
    if not steps.hidden:  # Only actions and last states can be missing.
        given = _unbroken_pieces(space, steps)
        hidden = HiddenSteps(model, replace(given, weights=None))
    likelihood = HiddenLikelihood(model, hidden, NO_GUESS)
    likelihood.trajectory_values(theta)  # This refuses a trajectory that no path explains.
    log_terms, best_actions = likelihood.terms.best_actions(theta)
    gaps, n_terms, n_steps = hidden.paths.gaps, log_terms.size, best_actions.size
    if gaps is not None:
        gap_logs, gap_lengths, gap_terms = gaps.best(log_terms)
        log_terms = np.append(log_terms, gap_logs)
    arcs = hidden.paths.passes.best(log_terms, likelihood.power_at(theta))

    matched = hidden.matched
    trajectories, order = np.unique(matched.variants.trajectories, return_inverse=True)
    chosen = largest_of_each(order, arcs.values)[1]
    on_path = np.isin(arcs.variants, chosen)
    owner = matched.variants.trajectories[arcs.variants[on_path]]
    terms, states = arcs.terms[on_path], arcs.states[on_path].astype(np.int64)
    if gaps is not None:  # Each gap is replaced by the steps of its best path.
        is_gap, gap = terms >= n_terms, np.maximum(terms - n_terms, 0)
        arc, k = expand_runs(np.where(is_gap, gap_lengths[gap], 1))
        within = gap_terms.take(starts_of(gap_lengths)[gap[arc]] + k, mode="clip")
        owner, terms = owner[arc], np.where(is_gap[arc], within, terms[arc])

    is_step, known = (terms > 0) & (terms <= n_steps), hidden.term_list.steps
    index = terms[is_step] - 1
    if hidden.by_step:  # Padding is kept. The arcs from the root and to the sink are no steps.
        is_inner = (np.diff(owner, prepend=-1) == 0) & (np.diff(owner, append=-1) == 0)
        sources, targets = np.roll(states, 1)[is_inner], states[is_inner]
        actions = np.where(
            matched.actions == UNOBSERVED, _first_actions(space, sources), matched.actions
        )
        actions[is_step[is_inner]] = best_actions[index]
        bounds, times = steps.bounds, steps.times
    else:
        sources, actions, targets = (
            known.states[index],
            best_actions[index],
            known.next_states[index],
        )
        bounds = starts_of(np.bincount(owner[is_step], minlength=steps.n_trajectories))
        times, (trajectory, position) = None, expand_runs(np.diff(bounds))
        if steps.times is not None:
            times = steps.times[steps.bounds[trajectory]] + position

    goals, goal_labels = None, None
    if space.goals is not None:
        of_pieces = np.full(given.n_trajectories, UNOBSERVED)
        of_pieces[trajectories] = matched.variants.goals[chosen]
        first_pieces = given.trajectory_of(np.minimum(steps.bounds[:-1], steps.states.size - 1))
        indices = np.where(steps.lengths > 0, of_pieces[first_pieces], UNOBSERVED)
        goals, goal_labels = space.goals.for_demonstrations(matched.codes, indices, space.states)
    return Steps(
        sources,
        actions.astype(np.int64),
        targets,
        bounds,
        timed=steps.timed,
        state_labels=space.states.labels,
        action_labels=space.actions.labels,
        times=times,
        goals=goals,
        goal_labels=goal_labels,
        weights=steps.weights,
        persons=steps.persons,
    )


def _first_actions(space: StepSpace, states: np.ndarray) -> np.ndarray:
    """Return each state's first allowed action, or `UNOBSERVED` if it has none."""
    first = space.moves.first.astype(np.int64)
    actions = space.moves.actions.take(first[states], mode="clip")
    return np.where(first[states + 1] > first[states], actions, UNOBSERVED)


def _unbroken_pieces(space: StepSpace, steps: Steps) -> Steps:
    """Return the same exact steps, cut into trajectories wherever one does not lead to the next."""
    breaks = 1 + np.flatnonzero(steps.next_states[:-1] != steps.states[1:])
    if np.isin(breaks, steps.bounds).all():
        return steps
    bounds = np.union1d(steps.bounds, breaks)
    owner = steps.trajectory_of(bounds[:-1])
    goals, goal_labels = None, None
    if space.goals is not None:
        codes = match_goals(with_id_labels(steps, space.states), space.states, space.goals)[owner]
        distinct = np.unique(codes, return_inverse=True)
        goals, goal_labels = space.goals.for_demonstrations(*distinct, space.states)
    return replace(
        steps,
        bounds=bounds,
        times=steps.times_within(space.horizon) if space.horizon else None,
        goals=goals,
        goal_labels=goal_labels,
        trip_ends=None,
        readings=None,
        weights=None,
        persons=None,
    )
