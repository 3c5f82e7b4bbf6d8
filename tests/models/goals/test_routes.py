"""`values`, `best_routes` and the errors of predictions, against dense twins and SciPy."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path

import fastserd as fs
from bench.suite import networks
from fastserd.files import memory
from fastserd.models.goals.batched import BatchedLikelihood
from fastserd.models.goals.elimination import EliminationLikelihood
from fastserd.problem.records import record_of
from tests import twins
from tests.models.goals.problems import REGIONS, steering


def slipping(discount=1.0, horizon=None, goals=True, belief=None):
    features = np.dstack([np.ones((9, 4)), np.random.default_rng(0).random((9, 4))])
    model = fs.Model(fs.MDP(steering(), discount, horizon=horizon, goals=goals), features, belief)
    return model, model.pack([-1.6, -1])


def random_network(n_states, seed, discount=1.0):
    """A ring with shortcuts and parallel moves. Its second feature cancels around every loop."""
    rng = np.random.default_rng(seed)
    sources = np.arange(n_states).repeat(3)
    shifts = rng.integers(1, 5, (n_states, 3)) * [0, 1, -1] + [1, 0, 0]
    targets = (sources + shifts.reshape(-1)) % n_states
    heights = rng.normal(size=n_states)
    moves = {"state": sources, "next_state": targets, "km": rng.uniform(1, 3, sources.size)}
    moves["climb"] = heights[targets] - heights[sources]
    return fs.Model.from_network(moves, discount), moves


CASES = {
    "slipping": lambda: slipping(),
    "discounted": lambda: slipping(0.9),
    "horizon": lambda: slipping(horizon=4),
    "belief": lambda: slipping(belief=steering(1)),
    "network": lambda: (random_network(9, 0)[0], np.array([-1.2, 2.0])),
    "discounted network": lambda: (random_network(9, 0, 0.8)[0], np.array([-1.2, 2.0])),
}


@pytest.mark.parametrize("case", CASES)
def test_values_are_those_of_each_goal_solved_alone(case):
    model, theta = CASES[case]()
    origins, goals = np.divmod(np.random.default_rng(0).permutation(81), 9)
    solved = np.array([np.atleast_2d(model.towards(g).solve(theta).v)[0] for g in range(9)])
    assert_allclose(model.values(theta, origins, goals), solved[goals, origins], atol=1e-6)


def likeliest_by_enumeration(model, theta, origin, goal_states, goal, max_steps=4):
    """Return the highest log-probability of a trip of up to `max_steps` steps."""
    alone = model.towards(goal)
    policy, p = alone.solve(theta).policy, twins.dense(model.mdp.dynamics)
    best, frontier = 0.0, np.eye(9)[origin]  # the likeliest trip so far to each state
    for t in range(max_steps):
        step = (policy[t] if policy.ndim == 3 else policy)[:, :, None] * p
        frontier = (frontier[:, None] * step.max(axis=1)).max(axis=0)
        best = max(best, frontier[goal_states].max())
        frontier[goal_states] = 0
    return np.log(best)


@pytest.mark.parametrize("case", CASES)
def test_best_routes_have_the_highest_likelihood(case):
    model, theta = CASES[case]()
    pairs = list(itertools.product([7, 0, 4], [2, 8, 3]))
    routes = model.best_routes(theta, *zip(*pairs, strict=True))
    steps = model.mdp.horizon or 9
    expected = [likeliest_by_enumeration(model, theta, o, [g], g, steps) for o, g in pairs]
    assert [(states[0], states[-1]) for states, _ in routes] == pairs
    assert_allclose(model.log_likelihood(theta, routes, each=True), expected, atol=1e-6)


def test_best_routes_stop_in_any_state_of_a_region():
    model, theta = slipping(goals=REGIONS)
    for name, states in model.mdp.goals.items():
        origin = next(s for s in range(9) if s not in states)
        route = model.best_routes(theta, origin, name)
        expected = likeliest_by_enumeration(model, theta, origin, states, name, 9)
        assert_allclose(model.log_likelihood(theta, route), expected, atol=1e-6)


@pytest.mark.parametrize("climb", [0.0, 5.0], ids=["costs", "some positive rewards"])
def test_best_routes_to_many_goals_are_scipys_shortest_paths(climb):
    model, moves = random_network(300, 1)
    theta, rng = np.array([-1.2, climb]), np.random.default_rng(0)
    origins, goals = rng.integers(300, size=700), rng.integers(300, size=700)
    goals[:20] = origins[0]  # one goal with many origins, of which one is the goal itself
    routes = model.best_routes(theta, origins, goals)
    km = np.full((300, 300), np.inf)
    np.minimum.at(km, (moves["state"], moves["next_state"]), moves["km"])
    found = [moves["km"][3 * states[:-1] + actions].sum() for states, actions in routes]
    assert_allclose(found, shortest_path(km)[origins, goals])


def test_a_hub_is_not_padded(monkeypatch):
    spokes = np.arange(1, 30_001)
    hub = np.zeros_like(spokes)
    moves = {"state": np.r_[hub, spokes], "next_state": np.r_[spokes, hub], "km": np.ones(60_000)}
    model = fs.Model.from_network(moves)
    monkeypatch.setattr(memory, "_available", lambda: 5e8)
    assert model.best_routes([-8.0], 5, 7).next_states.tolist() == [0, 7]
    assert_allclose(model.values([-8.0], 5, 7), -16 - np.log1p(-29_999 * np.exp(-16)))
    assert list(model.check(fs.Demonstrations([([5, 0, 7], None), ([5, 7], None)]))) == [1]


@pytest.mark.parametrize("discount", [1.0, 0.9])
def test_pairs_without_a_route_are_counted_and_can_be_listed(discount):
    moves = {"state": [0, 1, 1, 2, 3], "next_state": [1, 0, 2, 3, 2], "km": [1] * 5}
    model, pairs = fs.Model.from_network(moves, discount), ([0, 2, 1, 3, 3], [3, 0, 1, 1, 2])
    assert np.isinf(model.values([-1.0], *pairs)).tolist() == [False, True, False, True, False]
    for predict in model.flows, model.sample, model.best_routes:
        with pytest.raises(ValueError, match=r"origins\[1\].* 2 of the 5 pairs.*model.values"):
            predict([-1.0], *pairs)


def test_origins_that_risk_a_dead_end_are_counted():
    risky = [[[0, 0, 0.5, 0.5]], [[0, 0, 0.1, 0.9]], [[0, 0, 1, 0]], [[0, 0, 0, 1]]]
    model = fs.Model(fs.MDP(fs.Transitions.from_dense(risky), 1, goals=True), np.ones((4, 1)))
    assert model.values([-1.0], [0, 1, 2], 2).tolist() == [-np.inf, -np.inf, -1]
    for predict in model.flows, model.best_routes:
        with pytest.raises(ValueError, match=r"cannot be sure.* 2 of the 3 pairs"):
            predict([-1.0], [0, 1, 2], 2)


def test_a_goal_beyond_the_horizon_has_no_best_route():
    model, theta = slipping(horizon=1)
    with pytest.raises(ValueError, match="within the horizon of 1 steps"):
        model.best_routes(theta, 0, 8)


@pytest.mark.parametrize("n_trips", [10**5, 10**7], ids=["long trips", "many trips"])
def test_a_sample_that_cannot_fit_in_memory_is_refused(monkeypatch, n_trips):
    chain = {"state": np.arange(300), "next_state": np.arange(1, 301), "km": np.ones(300)}
    model = fs.Model.from_network(chain)
    monkeypatch.setattr(memory, "_available", lambda: 1e9)
    with pytest.raises(MemoryError, match=r"(sample|list) of .* needs about"):
        model.sample([-1.0], np.zeros(n_trips, int), 300)
    assert len(model.sample([-1.0], np.full(10**4, 298), 300)) == 10**4


def method_for(sources, targets, n_goals=1):
    moves = {"state": sources, "next_state": targets, "km": np.ones(len(sources))}
    model = record_of(fs.Model.from_network(moves))
    trips = fs.Demonstrations([([sources[i], targets[i]], None) for i in range(n_goals)])
    likelihood = model.bind(trips)
    was_ordered = "assembly" in vars(model.goal_problem.moves.derived["graph"][1])
    return type(likelihood), was_ordered


@pytest.mark.parametrize(("n_states", "shortcuts", "n_goals"), [(20_000, 5, 1), (30_000, 2, 50)])
def test_a_network_whose_moves_lead_anywhere_is_not_even_ordered(n_states, shortcuts, n_goals):
    ring = np.arange(n_states)
    anywhere = np.random.default_rng(0).integers(n_states, size=shortcuts * n_states)
    edges = np.tile(ring, shortcuts + 1), np.r_[np.roll(ring, -1), anywhere]
    assert method_for(*edges, n_goals) == (BatchedLikelihood, False)


def test_maps_and_trees_are_eliminated():
    roads = networks.roads(20_000)
    children = np.arange(1, 20_000)
    parents = (children - 1) // 3
    for edges in (
        (roads.sources, roads.targets),
        (np.r_[children, parents], np.r_[parents, children]),
    ):
        assert method_for(*edges)[0] is EliminationLikelihood


def test_many_origins_of_one_goal_and_a_trip_that_starts_in_its_goal():
    n = 2100
    origins = np.arange(2, n)
    moves = {"state": origins.repeat(2), "next_state": np.ones(2 * origins.size, int)}
    model = fs.Model.from_network(moves | {"km": np.tile([1.0, 2.0], origins.size)})
    trips = [([s, 1], [int(s % 4 == 0)]) for s in origins] + [([0, 0], None)]
    longer = np.mean(origins % 4 == 0)
    result = fs.fit(model, fs.Demonstrations(trips), prior=None)
    assert_allclose(result.theta, np.log(longer / (1 - longer)), atol=1e-4)
