"""A slow, dense twin of a model with goals, which solves each goal apart."""

import numpy as np
from scipy.special import logsumexp, softmax

from tests.twins import central_differences, dense


def safe_actions(p, allowed, ends, must_end):
    """The actions after which the agent cannot be stuck, or with `must_end` fail to end."""
    alive = np.ones(len(p), bool)
    while True:
        safe = allowed & ~ends[:, None] & ~(p[:, :, ~alive] > 0).any(axis=2)
        kept = ends | safe.any(axis=1)
        if must_end:
            kept = ends
            for _ in p:
                kept = kept | (safe & (p[:, :, kept] > 0).any(axis=2)).any(axis=1)
        if (kept == alive).all():
            return safe
        alive = kept


def solve(mdp, p, reward, goal, discount=None):
    """V (H, S), with 0 for -inf, and log π (H, S, A), for some goal states."""
    discount = mdp.discount if discount is None else discount
    ends = mdp.terminal | np.isin(np.arange(mdp.n_states), goal)
    r = np.broadcast_to(np.reshape(reward, (mdp.n_states, -1)), mdp.allowed.shape)
    pay = np.average(r, axis=1, weights=mdp.allowed | ~mdp.allowed.any(axis=1, keepdims=True))
    safe = safe_actions(p, mdp.allowed, ends, discount == 1 and not mdp.horizon)
    moving = safe.any(axis=1)

    def backup(v):
        q, v = np.where(safe, r + discount * p @ v, -np.inf), pay * ends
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
    """`goals` maps each goal to its states."""

    def __init__(self, model, goals):
        self.model, self.goals, self._known = model, goals, {}

    def at(self, theta):
        """The true P (S, A, S), and log π (H, S, A) by goal."""
        if (key := theta.tobytes()) not in self._known:
            model, first, ps = self.model, self.model.features.shape[-1], []
            reward = model.features @ theta[:first]
            for dynamics in filter(None, (model.belief, model.mdp.dynamics)):
                if size := np.size(getattr(dynamics, "parameters", [])):
                    dynamics, first = dynamics.with_parameters(theta[first:][:size]), first + size
                ps.append(dense(dynamics))
            discount = theta[first] if first < theta.size else None
            problem = model.mdp, ps[0], reward
            policies = {g: solve(*problem, x, discount)[1] for g, x in self.goals.items()}
            self._known[key] = ps[-1], policies
        return self._known[key]

    def joint(self, theta, goal, t, s):
        """The probability of each action and next state, (A, S)."""
        p, policies = self.at(theta)
        return np.exp(policies[goal][t if self.model.mdp.horizon else 0, s])[:, None] * p[s]

    def steps(self, demos, goals):
        for i, ((states, actions), goal) in enumerate(zip(demos, goals, strict=True)):
            for t, a in enumerate(actions):
                yield i, (goal, t, states[t]), a, states[t + 1]

    def log_steps(self, theta, demos, goals):
        """The log-probability of each step. To stay in the goal is padding."""
        chances = []
        for _, (goal, t, s), a, target in self.steps(demos, goals):
            joint = self.joint(theta, goal, t, s)[slice(None) if a is None else a, target]
            chances.append(1.0 if s == target and s in self.goals[goal] else joint.sum())
        return np.log(chances)

    def information(self, theta, demos, goals):
        """Σ dP dPᵀ / P over all that each step might have shown."""

        def chances(theta):
            parts = []
            for _, node, a, _ in self.steps(demos, goals):
                joint = self.joint(theta, *node)
                # A seen action is one draw, and where it then leads is another.
                parts += [joint.sum(0)] if a is None else [joint.sum(1), joint[a] / joint[a].sum()]
            return np.concatenate(parts)

        p, slopes = chances(theta), central_differences(chances, theta)
        return slopes[p > 0].T @ (slopes[p > 0] / p[p > 0, None])

    def walk(self, theta, goal, start, rng, length=8):
        """A trajectory, which stops where it ends or after `length` steps."""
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
        """Discounted use of each state and action, by following the policy for long enough."""
        (p, policies), mdp = self.at(theta), self.model.mdp
        here, total = np.eye(mdp.n_states)[origin], 0.0
        for t in range(mdp.horizon or 600):
            used = here[:, None] * np.exp(policies[goal][t if mdp.horizon else 0])
            here, total = mdp.discount * np.einsum("sa,sat->t", used, p), total + used
        return total

    def posterior(self, theta, demos, prior):
        with np.errstate(divide="ignore"):
            columns = [self.log_steps(theta, demos, [goal] * len(demos)) for goal in self.goals]
        owner = [i for i, *_ in self.steps(demos, [None] * len(demos))]
        totals = np.array([np.bincount(owner, x, len(demos)) for x in columns])
        return softmax(totals.T + np.log(prior), axis=1)
