"""A slow, dense reference implementation of a model with goals, which solves each goal alone."""

import numpy as np
from scipy.special import logsumexp, softmax

from tests.twins import central_differences, dense


def safe_actions(p, allowed, terminal, must_terminate):
    """Return the (S, A) mask of the actions that never lead to a dead end.

    With `must_terminate`, a state from which no policy terminates with probability 1 is a dead end
    too.
    """
    alive = np.ones(len(p), bool)
    while True:
        safe = allowed & ~terminal[:, None] & ~(p[:, :, ~alive] > 0).any(axis=2)
        kept = terminal | safe.any(axis=1)
        if must_terminate:
            kept = terminal
            for _ in p:
                kept = kept | (safe & (p[:, :, kept] > 0).any(axis=2)).any(axis=1)
        if (kept == alive).all():
            return safe
        alive = kept


def solve(mdp, p, reward, goal, discount=None):
    """Return V (H, S) and log π (H, S, A) when the states in `goal` are terminal.

    H is 1 without a horizon. A value of -inf is returned as 0.
    """
    discount = mdp.discount if discount is None else discount
    terminal = mdp.terminal | np.isin(np.arange(mdp.n_states), goal)
    r = np.broadcast_to(np.reshape(reward, (mdp.n_states, -1)), mdp.allowed.shape)
    # A terminal reward is the mean over the allowed actions, or over all if none is allowed.
    counted = mdp.allowed | ~mdp.allowed.any(axis=1, keepdims=True)
    terminal_reward = np.average(r, axis=1, weights=counted)
    safe = safe_actions(p, mdp.allowed, terminal, discount == 1 and not mdp.horizon)
    moving = safe.any(axis=1)

    def backup(v):
        q = np.where(safe, r + discount * p @ v, -np.inf)
        v = terminal_reward * terminal
        v[moving] = logsumexp(q[moving], axis=1)
        return v, q - v[:, None]

    v, steps = np.zeros(mdp.n_states), []
    for _ in range(mdp.horizon or 0):
        steps.insert(0, backup(steps[0][0] if steps else v))
    while not steps:
        new_v, log_policy = backup(v)
        chain = discount * np.einsum("sa,sat->st", np.exp(log_policy), p)
        if np.abs(new_v - v).max() < 1e-13 * (1 + np.abs(v).max()):
            steps.append((new_v, log_policy))
        v = v + np.linalg.solve(np.eye(len(v)) - chain, new_v - v)
    return tuple(map(np.array, zip(*steps, strict=True)))


class Twin:
    """The reference for one model. `goals` maps each goal to its states."""

    def __init__(self, model, goals):
        self.model, self.goals, self._cache = model, goals, {}

    def at(self, theta):
        """Return the true P (S, A, S) at theta, and a dict with log π (H, S, A) for each goal."""
        if (key := theta.tobytes()) not in self._cache:
            model = self.model
            first = model.features.shape[-1]  # the index in theta of the next block
            ps = []  # the believed P, if there is a belief, and then the true P
            reward = model.features @ theta[:first]
            for dynamics in filter(None, (model.belief, model.mdp.dynamics)):
                if size := np.size(getattr(dynamics, "parameters", [])):
                    dynamics, first = dynamics.with_parameters(theta[first:][:size]), first + size
                ps.append(dense(dynamics))
            discount = theta[first] if first < theta.size else None
            problem = model.mdp, ps[0], reward
            policies = {g: solve(*problem, x, discount)[1] for g, x in self.goals.items()}
            self._cache[key] = ps[-1], policies
        return self._cache[key]

    def joint(self, theta, goal, t, s):
        """Return the joint probability (A, S) of action and next state, in `s` at time `t`."""
        p, policies = self.at(theta)
        return np.exp(policies[goal][t if self.model.mdp.horizon else 0, s])[:, None] * p[s]

    def steps(self, demos, goals):
        """Yield (trajectory index, (goal, time, state), action, next state) for each step."""
        for i, ((states, actions), goal) in enumerate(zip(demos, goals, strict=True)):
            for t, a in enumerate(actions):
                yield i, (goal, t, states[t]), a, states[t + 1]

    def log_steps(self, theta, demos, goals):
        """Return the log-probability of each step. A step that stays in the goal is padding."""
        probabilities = []
        for _, (goal, t, s), a, target in self.steps(demos, goals):
            joint = self.joint(theta, goal, t, s)[slice(None) if a is None else a, target]
            probabilities.append(1.0 if s == target and s in self.goals[goal] else joint.sum())
        return np.log(probabilities)

    def information(self, theta, demos, goals):
        """Return the Fisher information Σ dP dPᵀ / P over all that each step could have shown."""

        def probabilities(theta):
            parts = []
            for _, node, a, _ in self.steps(demos, goals):
                joint = self.joint(theta, *node)
                # An observed action is one random draw, and its next state is another.
                parts += [joint.sum(0)] if a is None else [joint.sum(1), joint[a] / joint[a].sum()]
            return np.concatenate(parts)

        p, jacobian = probabilities(theta), central_differences(probabilities, theta)
        return jacobian[p > 0].T @ (jacobian[p > 0] / p[p > 0, None])

    def walk(self, theta, goal, start, rng, length=8):
        """Sample (states, actions) until the trajectory terminates or has `length` steps."""
        states, actions = [start], []
        while len(actions) < min(length, self.model.mdp.horizon or length):
            if not (joint := self.joint(theta, goal, len(actions), states[-1])).any():
                break
            a, target = divmod(
                rng.choice(joint.size, p=joint.ravel() / joint.sum()), joint.shape[1]
            )
            actions.append(int(a))
            states.append(int(target))
        return states, actions

    def flows(self, theta, origin, goal):
        """Return the discounted use (S, A) of each state and action, by propagating the policy."""
        p, policies = self.at(theta)
        mdp = self.model.mdp
        distribution, total = np.eye(mdp.n_states)[origin], 0.0
        for t in range(mdp.horizon or 600):
            used = distribution[:, None] * np.exp(policies[goal][t if mdp.horizon else 0])
            distribution, total = mdp.discount * np.einsum("sa,sat->t", used, p), total + used
        return total

    def posterior(self, theta, demos, prior):
        """Return the posterior probability of each goal for each trajectory."""
        with np.errstate(divide="ignore"):
            columns = [self.log_steps(theta, demos, [goal] * len(demos)) for goal in self.goals]
        owner = [i for i, *_ in self.steps(demos, [None] * len(demos))]
        totals = np.array([np.bincount(owner, x, len(demos)) for x in columns])
        return softmax(totals.T + np.log(prior), axis=1)
