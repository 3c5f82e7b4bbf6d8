"""Small models with goals, each with a twin and with trips drawn from the twin."""

import numpy as np
import scipy.sparse as sp

import fastserd as fs
from fastserd.problem.records import record_of
from tests import twins
from tests.goal_twins import Twin

REGIONS = {"west": [0, 3], "east": [5, 8], "corner": [8]}


def slipping(seed=0):
    """A 3 x 3 grid whose moves slip, in one of two ways."""
    grid = twins.grid(3, seed)
    return fs.BoltzmannDynamics(
        grid.next_states[:, :4], grid.groups[:, :4] % 5 // 2, grid.energies[::2, :4][:2]
    )


def steering(seed=0):
    """The same grid. An action goes straight or turns left, with one set of energies."""
    targets = twins.grid(3).next_states
    pairs = np.stack([targets[:, :4], np.roll(targets[:, :4], 1, axis=1)], axis=2)
    return fs.BoltzmannDynamics(pairs, np.tile([0, 0, 1, 1], (9, 1)), [[1.5, 0], [0.5 + seed, 0]])


def streets(slip=0.0):
    """A ring of 0 to 9, with a side street from 2 to the dead end 10, and one from 5 to 11.

    State 11 loops. A move on from 7 may slip into the dead end."""
    p = np.zeros((12, 3, 12))
    for s in range(10):
        p[s, 0, (s + 1) % 10] = p[s, 1, (s - 1) % 10] = 1
    p[2, 2, 10] = p[5, 2, 11] = p[11, 0, 11] = p[0, 2, 1] = 1
    p[7, 0, [8, 10]] = 1 - slip, slip
    return {"dynamics": fs.Transitions.from_dense(p), "allowed": p.any(axis=2)}


def problem(discount, *, by_action=False, sparse=False, belief=None, learn=False, **mdp):
    """A model, a theta, its twin, and trips from the twin with their goals."""
    mdp = fs.MDP(discount=discount, **({"dynamics": steering(), "goals": True} | mdp))
    rng, shape = np.random.default_rng(0), mdp.allowed.shape[: 1 + by_action]
    features = np.stack([np.ones(shape), rng.random(shape)], axis=-1)
    model = fs.Model(mdp, features, belief, learn_discount=learn)
    named = record_of(mdp).goals.names
    goals = REGIONS if named else {s: [s] for s in range(min(mdp.n_states, 11))}
    twin, theta = Twin(model, goals), model.pack([-1.6, -1.0])
    if sparse:
        model = fs.Model(mdp, sp.csr_array(features.reshape(-1, 2)))
    walks = [(twin.walk(theta, g, rng.integers(9), rng, 5), g) for g in [*goals] * 2]
    trips, ends = zip(*(x for x in walks if x[0][1] and (x[0][0][-1] != 11)), strict=True)
    return model, theta, twin, twins.without_actions(trips, 0.3), list(ends)


CASES = {
    "slipping": lambda d: problem(d, dynamics=slipping()),
    "belief": lambda d: problem(d, belief=steering(1), by_action=True),
    "regions": lambda d: problem(d, goals=REGIONS, by_action=True, sparse=True),
    "a hole": lambda d: problem(d, terminal=[4], by_action=True),
    "dead ends": lambda d: problem(d, **streets(), by_action=True),
    "risky moves": lambda d: problem(d, **streets(0.2)),
    "horizon": lambda d: problem(d, horizon=5, belief=steering(1), learn=d < 1),
    "discount": lambda d: problem(0.8 * d, learn=True),
}


def with_goals(demos, goals):
    return fs.Demonstrations(list(demos), goals=goals)
