"""The likelihood of hidden states from dense matrices, and by listing every path."""

import itertools

import numpy as np

from fastserd.problem.records import record_of


def step_matrices(model, theta, goal=None):
    """Return π P as (times, S, A, S), in which a terminal state has no step, and that mask."""
    model = model if goal is None else model.towards(goal)
    solution = model.solve(theta)
    world = record_of(solution).world
    n_states, n_actions = world.allowed.shape
    transitions = np.zeros((n_states * n_actions, n_states))
    pair, successor, index = world.layout.outcomes(np.arange(n_states * n_actions))
    np.add.at(transitions, (pair, successor), world.probabilities[index])
    policy = solution.policy.reshape(-1, n_states, n_actions, 1)
    return policy * transitions.reshape(n_states, n_actions, n_states), world.terminal


def may_wait(terminal, rows):
    """Return the terminal states if some reading before the last allows no others, or else none."""
    return terminal & any(not np.asarray(row)[~terminal].any() for row in rows[:-1])


def step_matrix(matrices, waiting, time, action):
    """Return the probabilities (S, S) of one step, with padding in the states `waiting`."""
    own = matrices[min(time, len(matrices) - 1)]
    return (own.sum(axis=1) if action is None else own[:, action]) + np.diag(waiting)


def forward(model, theta, rows, actions=None, goal=None):
    """Return the log-likelihood of one trajectory by the dense forward algorithm."""
    matrices, terminal = step_matrices(model, theta, goal)
    steps = matrices, may_wait(terminal, rows)
    weights, total = np.array(rows[0], float), 0.0
    for time, row in enumerate(rows[1:]):
        weights = weights @ step_matrix(*steps, time, None if actions is None else actions[time])
        weights *= row
        if not weights.any():
            return -np.inf
        total += np.log(weights.sum())
        weights /= weights.sum()
    return total


def all_paths(model, theta, rows, actions=None, goal=None):
    """Return {(states, actions): weight} for every path. Padding has the action 0."""
    matrices, terminal = step_matrices(model, theta, goal)
    n_actions, weights = matrices.shape[2], {}
    options = [range(n_actions) if a is None else [a] for a in actions or [None] * len(rows[1:])]
    for states in itertools.product(*map(np.flatnonzero, rows)):
        for taken in itertools.product(*options):
            weight = np.prod([row[state] for row, state in zip(rows, states, strict=True)])
            for t, (s, a, n) in enumerate(zip(states, taken, states[1:], strict=False)):
                is_padding = may_wait(terminal, rows)[s] and n == s and a == options[t][0]
                weight *= matrices[min(t, len(matrices) - 1), s, a, n] + is_padding
            weights[states, taken] = weight
    return weights


def with_detection(model, theta, rows, detection, actions=None, goal=None, limit=400):
    """Return the log-likelihood of recorded readings, by following (readings so far, state)."""
    matrices, terminal = step_matrices(model, theta, goal)
    horizon, last = model.mdp.horizon, len(rows) - 1
    recorded, missed = np.zeros((2, len(rows), terminal.size))
    recorded[0], total = rows[0], may_wait(terminal, rows) @ np.prod(rows, axis=0)
    for time in range(horizon or limit):
        arriving = missed @ step_matrix(matrices, 0 * terminal, time, None)
        for k in range(last):
            action = None if actions is None else actions[k]
            arriving[k] += recorded[k] @ step_matrix(matrices, 0 * terminal, time, action)
        missed, recorded = arriving * (1 - detection), np.zeros_like(recorded)
        recorded[1:] = arriving[:-1] * rows[1:]
        recorded[1:last] *= np.where(terminal, 1, detection)
        for k in range(1, last):  # Further readings of a terminal state are padding.
            recorded[k + 1] += recorded[k] * may_wait(terminal, rows) * rows[k + 1]
        total += recorded[last].sum()
    return np.log(total)
