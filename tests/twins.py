"""Slow, simple, dense reference implementations ("twins") of what the library computes.

The second half of the file has small problems on which the tests compare the two.
"""

import numpy as np
from scipy.special import logsumexp, softmax

import fastserd as fs


def dense(dynamics):
    """Return P as an (S, A, S) array, using only public attributes."""
    if isinstance(dynamics, fs.Transitions):
        return dynamics.to_sparse().toarray().reshape(dynamics.n_states, dynamics.n_actions, -1)
    n_states, n_actions = dynamics.groups.shape
    p = np.zeros((n_states, n_actions, n_states))
    targets = dynamics.next_states
    for s, a in np.ndindex(n_states, n_actions):
        successors = targets[s] if targets.ndim == 2 else targets[s, a]
        np.add.at(p[s, a], successors, dynamics.probabilities[dynamics.groups[s, a]])
    return p


def backup(mdp, p, reward, v):
    """Return (V, Q, policy) after one soft Bellman backup of `v`."""
    r = np.broadcast_to(np.reshape(reward, (mdp.n_states, -1)), mdp.allowed.shape)
    q = r + mdp.discount * p @ v
    for s in np.flatnonzero(mdp.terminal):
        q[s] = r[s, mdp.allowed[s]].mean() - np.log(mdp.allowed[s].sum())
    q = np.where(mdp.allowed, q, -np.inf)
    return logsumexp(q, axis=1), q, softmax(q, axis=1)


def chain(mdp, p, policy):
    """Return the (S, S) transition matrix under a policy. Terminal states have zero rows."""
    return np.einsum("sa,sat->st", policy, p) * ~mdp.terminal[:, None]


def solve(mdp, reward, dynamics=None):
    """Return (V, Q, policy) by dense policy iteration, with residuals in extended precision.

    With a horizon it uses backward induction, and time is a first axis.
    """
    p = dense(dynamics or mdp.dynamics)
    v = np.zeros(mdp.n_states)
    if mdp.horizon:
        steps = []
        for _ in range(mdp.horizon):
            steps.insert(0, backup(mdp, p, reward, steps[0][0] if steps else v))
        return tuple(map(np.array, zip(*steps, strict=True)))
    p, v = p.astype(np.longdouble), v.astype(np.longdouble)
    p /= p.sum(axis=2, keepdims=True)
    for _ in range(200):
        new_v, _, policy = backup(mdp, p, reward, v)
        m = np.eye(mdp.n_states) - mdp.discount * chain(mdp, p, policy).astype(float)
        step = np.linalg.solve(m, (new_v - v).astype(float))
        v += step
        if np.abs(step).max() < 1e-13 * (1 + np.abs(v).max()):
            return tuple(x.astype(float) for x in backup(mdp, p, reward, v))
    raise AssertionError("the twin did not converge")


def log_likelihood(mdp, reward, demos, dynamics, belief=None):
    """Return the log-likelihood of Eq. 11, summed step by step."""
    v, q, _ = solve(mdp, reward, belief or dynamics)
    p = dense(dynamics)
    total = 0.0
    for states, actions in demos:
        for t, a in enumerate(actions):
            s = states[t]
            log_policy = q[t, s] - v[t, s] if mdp.horizon else q[s] - v[s]
            p_next = p[s, :, states[t + 1]] if t + 1 < len(states) else np.ones(mdp.n_actions)
            if a is None:
                total += logsumexp(log_policy, b=p_next)
            else:
                total += log_policy[a] + np.log(p_next[a])
    return total


def central_differences(function, x, step=1e-5):
    """Return the derivative of `function` at `x`, whose last axis runs over the entries of `x`."""
    columns = [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(x.size)]
    return np.stack(columns, axis=-1)


def grid(size, seed=0):
    """Return dynamics on a bordered square: five actions, five outcomes and two kinds of ground."""
    rng = np.random.default_rng(seed)
    y, x = np.divmod(np.arange(size * size), size)
    moves = [(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)]
    targets = [np.clip(y + i, 0, size - 1) * size + np.clip(x + j, 0, size - 1) for i, j in moves]
    groups = np.arange(5) + 5 * rng.integers(2, size=(size * size, 1))
    energies = 2.5 * np.tile(np.eye(5), (2, 1)) + 0.5 * rng.normal(size=(10, 5))
    return fs.BoltzmannDynamics(np.stack(targets, axis=1), groups, energies)


def random_boltzmann(n_states, n_actions=3, width=3, n_groups=4, seed=0):
    """Return learnable dynamics with random successors, groups and energies."""
    rng = np.random.default_rng(seed)
    return fs.BoltzmannDynamics(
        rng.integers(n_states, size=(n_states, n_actions, width)),
        rng.integers(n_groups, size=(n_states, n_actions)),
        rng.normal(size=(n_groups, width)),
    )


def random_sparse(n_states, n_actions=3, seed=0):
    """Return random known dynamics with one to seven outcomes per action."""
    rng = np.random.default_rng(seed)
    shape = n_states, n_actions, 7
    p = rng.random(shape) * (np.arange(7) <= rng.integers(7, size=(*shape[:2], 1)))
    targets = rng.integers(n_states, size=shape)
    return fs.Transitions.from_neighbours(targets, p / p.sum(axis=2, keepdims=True))


def ring(n_states):
    """Return deterministic dynamics on a ring, whose actions step left and right."""
    s = np.arange(n_states)
    targets = np.stack([s - 1, s + 1], axis=1) % n_states
    return fs.Transitions.from_neighbours(targets, np.broadcast_to(np.eye(2), (n_states, 2, 2)))


class Slippery:
    """Custom dynamics on a ring. A move fails with one probability, whose logit is learned."""

    def __init__(self, n_states, logit=-1.0):
        s = np.arange(n_states)
        self.next_states = np.stack([s - 1, s + 1, s], axis=1) % n_states
        self.groups = np.tile([0, 1], (n_states, 1))
        self.parameters = np.array([logit])
        self.slip = slip = 1 / (1 + np.exp(-logit))
        self.probabilities = np.array([[1 - slip, 0, slip], [0, 1 - slip, slip]])

    def with_parameters(self, parameters):
        return Slippery(len(self.groups), parameters[0])

    def jacobian(self):
        return self.slip * (1 - self.slip) * np.array([[-1, 0, 1, 0, -1, 1.0]]).T


def without_actions(demos, share=1.0, seed=0):
    """Return the same trajectories with a random share of their actions unobserved."""
    rng = np.random.default_rng(seed)
    return fs.Demonstrations(
        (states, [None if rng.random() < share else a for a in actions])
        for states, actions in demos
    )
