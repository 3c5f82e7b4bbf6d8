"""The baselines of a held-out score: policies that only count the demonstrated choices.

Each counts choices within a context, and is smoothed towards the policy of the previous, coarser
context. The contexts are none (the uniform policy), the state, the previous state too, and the goal
too. All baselines use the estimated dynamics of the fit.
"""

from typing import Any, NamedTuple

import numpy as np

from ..models.steps.choices import choices_by_state, uniform_policy
from ..models.steps.distinct import DistinctSteps
from ..models.steps.likelihood import StepLikelihood
from ..problem.demonstrations.steps import UNOBSERVED
from ..problem.dynamics.layout import expand_runs

# A state with this many visits per allowed action shows reliably which actions are never taken.
_WELL_VISITED = 10
# The rounds of expectation maximisation that share a step among the actions that can explain it.
_EM_ROUNDS = 30


class CountedChoices(NamedTuple):
    """The latent (action, outcome) pairs of every counted step. All but `weights` are per pair."""

    step: np.ndarray  # numbered from 0, in order
    choice: np.ndarray
    outcome_probability: np.ndarray
    n_options: np.ndarray  # the number of allowed actions in the step's state
    contexts: list[np.ndarray]  # the state, the previous state and, if there is one, the goal
    weights: np.ndarray  # of each step

    @classmethod
    def of(cls, likelihood: StepLikelihood, theta: np.ndarray) -> "CountedChoices":
        """Return the pairs of a likelihood's steps, under its true dynamics at theta."""
        observed = likelihood.observed
        distinct, index = observed.distinct, observed.distinct_index
        step, offset = expand_runs(distinct.n_latent[index])
        pair = distinct.latent_starts[index][step] + offset
        states, trajectory = distinct.states[index], observed.source.trajectory_of(observed.counted)
        follows = (np.diff(trajectory) == 0) & (distinct.next_states[index][:-1] == states[1:])
        contexts = [states, np.append(UNOBSERVED, np.where(follows, states[:-1], UNOBSERVED))]
        if observed.trajectory_goals is not None:
            contexts.append(observed.trajectory_goals[trajectory])
        visited, visit = np.unique(states, return_inverse=True)
        n_options = DistinctSteps.all_choices_at(distinct.choices, visited).n_latent
        probabilities = distinct.outcome_probabilities(likelihood.true_probabilities(theta))
        return cls(
            step,
            distinct.latent.choice[pair],
            probabilities[pair],
            n_options[visit][step],
            [context[step] for context in contexts],
            observed.weights,
        )


def baseline_log_likelihoods(train: CountedChoices, test: CountedChoices) -> list[float]:
    """Return the weighted log-likelihood of `test` under each baseline, from coarse to fine."""
    n = train.step.size  # the arrays below hold the pairs of `train`, and then those of `test`
    choice, n_options = (
        np.append(train.choice, test.choice),
        np.append(train.n_options, test.n_options),
    )
    policy, context = 1 / n_options, np.zeros(choice.size, np.int64)

    def log_likelihood(policy: np.ndarray) -> float:
        of_steps = np.bincount(test.step, policy[n:] * test.outcome_probability)
        return float((test.weights * np.log(of_steps)).sum())

    totals = [log_likelihood(policy)]
    has_latent_pairs = n > train.weights.size
    for refinement in map(np.append, train.contexts, test.contexts):
        context = _number_pairs(context, refinement)
        cell = _number_pairs(context, choice)
        pseudo_counts = n_options / 2 * policy  # half a count per action, spread as before
        for _ in range(_EM_ROUNDS if has_latent_pairs else 1):
            joint = policy[:n] * train.outcome_probability
            counts = joint / np.bincount(train.step, joint)[train.step] * train.weights[train.step]
            taken = np.bincount(cell[:n], counts, cell.max() + 1)[cell]
            visits = np.bincount(context[:n], counts, context.max() + 1)[context]
            policy = (taken + pseudo_counts) / (visits + n_options / 2)
        totals.append(log_likelihood(policy))
    return totals


def baselines_of_hidden(train: Any, test: Any, theta: np.ndarray) -> tuple[float, float]:
    """Return the log-likelihoods of `test` under the uniform policy and the counts by state.

    Either likelihood may have hidden states, so the counts come from expectation maximisation.
    """
    choices = train.distinct.choices
    state, choice, _ = choices_by_state(choices)
    uniform, n_options = uniform_policy(choices), np.bincount(state)[state]
    policy = uniform.copy()
    for _ in range(_EM_ROUNDS):
        counts = train.under_policy(theta, policy)[1][choice]
        policy[choice] = (counts + 0.5) / (np.bincount(state, counts)[state] + n_options / 2)
    return test.under_policy(theta, uniform)[0], test.under_policy(theta, policy)[0]


class UnusedMoves(NamedTuple):
    """The allowed moves of the well-visited states that no demonstrated step can have taken."""

    n_unused: int
    n_allowed: int
    state: str  # the name of the most visited state that has one


def unused_moves(likelihood: StepLikelihood, pairs: CountedChoices) -> UnusedMoves:
    """Count the unused moves in the demonstrations of a likelihood, whose pairs are given."""
    is_first_pair = np.append(True, np.diff(pairs.step) > 0)
    states, first, visits = np.unique(
        pairs.contexts[0][is_first_pair], return_index=True, return_counts=True
    )
    n_options = pairs.n_options[is_first_pair][first]
    state_of_used_move = pairs.contexts[0][np.unique(pairs.choice, return_index=True)[1]]
    well_visited = visits >= _WELL_VISITED * n_options
    unused = (n_options - np.bincount(np.searchsorted(states, state_of_used_move))) * well_visited
    name = likelihood.observed.distinct.choices.states.name(
        states[np.argmax(visits * (unused > 0))]
    )
    return UnusedMoves(int(unused.sum()), int(n_options[well_visited].sum()), name)


def _number_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs (first[i], second[i]) from 0. All entries are -1 or more."""
    return np.unique(first * (second.max() + 2) + second + 1, return_inverse=True)[1]
