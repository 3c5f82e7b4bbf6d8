"""The table of docs/combinations.md, and a small problem for any set of its features.

tests/test_combinations.py runs the cells that need only fastserd. The torch and JAX columns run in
tests/interop/test_combinations_torch.py and test_combinations_jax.py.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fastserd as fs
from tests import twins
from tests.goal_twins import Twin

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
YES, AS_AN_MDP, NO = "yes", "as an MDP", "no"
# The features that `build` can put into a problem.
FEATURES = "goals", "horizon", "belief", "learned discount", "networks", "pools", "memory"

N_STATES, HORIZON, DISCOUNT = 5, 6, 0.6
WEIGHTS = np.array([-1.0, -0.6])


def read_table():
    """Return the page's table as {(row, column): mark}, without the diagonal."""
    lines = re.findall(r"^\|(.*)\|$", PAGE.read_text("utf-8"), re.MULTILINE)
    header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    table = {}
    for link, *marks in rows:
        row = re.fullmatch(r"\[(.*)\]\(.*\)", link)[1]
        for column, mark in zip(header[1:], marks, strict=True):
            if column != row:
                table[row, column] = mark
    return table


def rows_marked(column, *marks):
    """Return the rows that have one of `marks` in `column`."""
    return [row for (row, name), mark in read_table().items() if name == column and mark in marks]


def ring_dynamics(seed):
    """Return dynamics on a ring. Two actions mostly lead left and right, and may also stay."""
    states = np.arange(N_STATES)
    next_states = (states[:, None] + [-1, 0, 1]) % N_STATES
    noise = 0.3 * np.random.default_rng(seed).normal(size=(2, 3))
    energies = np.array([[2, 0, 0], [0, 0, 2]]) + noise
    return fs.BoltzmannDynamics(next_states, np.tile([0, 1], (N_STATES, 1)), energies)


def ring_moves(seed=0):
    """Return the table of a network: a ring with a move in each direction."""
    states = np.repeat(np.arange(N_STATES), 2)
    return {
        "state": states,
        "next_state": (states + np.tile([-1, 1], N_STATES)) % N_STATES,
        "km": np.random.default_rng(seed).uniform(0.5, 2, states.size),
        "link": np.ones(states.size),
    }


@dataclass
class Member:
    """A model and its trajectories, before a memory or a pool is added."""

    model: fs.Model
    trajectories: list  # of (states, actions)
    goals: list  # one for each trajectory; all None in a problem without goals
    twin: Twin

    @property
    def demos(self):
        has_goals = self.goals[0] is not None
        return fs.Demonstrations(self.trajectories, goals=self.goals if has_goals else None)


@dataclass
class Case:
    """A model with some features, its demonstrations, and the members that they were made from."""

    model: fs.Model | fs.Pool
    demos: fs.Demonstrations | list
    members: list[Member]

    @property
    def theta(self):
        return self.model.pack(WEIGHTS)

    def reference(self, theta):
        """Return the log-likelihood by the dense twins.

        No feature depends on the memory, so the twin of the model without memory must agree.
        """
        return sum(x.twin.log_steps(theta, x.trajectories, x.goals).sum() for x in self.members)

    def reference_gradient(self):
        return twins.central_differences(self.reference, self.theta)


def _network_model(features, seed):
    """Return a network. For a horizon or a belief, it is restated as an MDP, as the page says."""
    network = fs.Model.from_network(ring_moves(seed))
    if not features & {"horizon", "belief"}:
        return network
    horizon = HORIZON if "horizon" in features else None
    mdp = fs.MDP(network.mdp.dynamics, 1, allowed=network.mdp.allowed, horizon=horizon, goals=True)
    return fs.Model(mdp, network.features, ring_dynamics(1) if "belief" in features else None)


def _ring_model(features, seed, known_dynamics):
    dynamics = ring_dynamics(0)
    if known_dynamics:
        dynamics = fs.Transitions.from_dense(twins.dense(dynamics))
    horizon = HORIZON if "horizon" in features else None
    # The first feature is a cost of the state alone. Avoiding it takes foresight, which identifies
    # the discount.
    costs = np.random.default_rng(seed).uniform(0, 2, (N_STATES, 2, 2))
    costs[:, :, 0] = np.array([0, 1, 0, 0, 4])[:, None]
    return fs.Model(
        fs.MDP(dynamics, DISCOUNT, horizon=horizon, goals="goals" in features or None),
        costs,
        ring_dynamics(1) if "belief" in features else None,
        learn_discount="learned discount" in features,
    )


def _member(features, seed, known_dynamics):
    """Return one model, with trajectories that its twin samples."""
    if "networks" in features:
        model = _network_model(features, seed)
    else:
        model = _ring_model(features, seed, known_dynamics)
    has_goals = bool(features & {"goals", "networks"})
    twin = Twin(model, {0: [0], 3: [3]} if has_goals else {None: []})
    goals = [0, 3] * 15 if has_goals else [None] * 30
    theta, rng = model.pack(WEIGHTS), np.random.default_rng(seed)
    trajectories = [twin.walk(theta, goal, int(rng.choice([1, 2, 4])), rng) for goal in goals]
    return Member(model, trajectories, goals, twin)


def _with_memory(member, learn_discount):
    """Return the member's model and demonstrations in states that remember the previous one."""
    memory = fs.Memory(member.model.mdp, belief=member.model.belief)
    features = memory.features(member.model.features)
    model = fs.Model(memory.mdp, features, memory.belief, learn_discount=learn_discount)
    return model, memory.demonstrations(member.demos)


def build(*names, known_dynamics=False):
    """Return a `Case` that has all the named features."""
    features = set(names)
    assert features <= set(FEATURES), f"no test can build {features - set(FEATURES)}"
    n_members = 2 if "pools" in features else 1
    members = [_member(features, seed, known_dynamics) for seed in range(n_members)]
    if "memory" in features:
        parts = [_with_memory(member, "learned discount" in features) for member in members]
    else:
        parts = [(member.model, member.demos) for member in members]
    models, demos = map(list, zip(*parts, strict=True))
    if "pools" in features:
        return Case(fs.Pool(models), demos, members)
    return Case(models[0], demos[0], members)


def log_probability_of_actions(log_policy, case, reward):
    """Return Σ log π(s, a) over the steps of a case, by the `log_policy` of torch or of JAX.

    The rest of the log-likelihood does not depend on the reward, so both have the same gradient.
    """
    mdp, belief = case.model.mdp, case.model.belief
    probabilities = None if belief is None else belief.probabilities
    (member,) = case.members
    policies = {x: log_policy(mdp, reward, probabilities, goals=x) for x in set(member.goals)}
    counts = {goal: np.zeros(policy.shape, int) for goal, policy in policies.items()}
    for (states, actions), goal in zip(case.demos, member.goals, strict=True):
        for t, action in enumerate(actions):
            counts[goal][(t, states[t], action) if mdp.horizon else (states[t], action)] += 1
    total = 0
    for goal, count in counts.items():
        # Each entry's index is repeated once for each step at that entry.
        total += policies[goal].reshape(-1)[np.repeat(np.arange(count.size), count.ravel())].sum()
    return total
