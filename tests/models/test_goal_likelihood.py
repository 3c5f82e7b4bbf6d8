"""Trips with their own goals, against a twin that solves each goal apart."""

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.models.goals import predictions
from fastserd.models.goals import values as goal_values
from fastserd.models.single import model as binding
from fastserd.problem.records import record_of
from fastserd.solvers.batch import solve as batch_solve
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
    """The same grid. An action goes its own way, or turns left; one table serves all."""
    targets = twins.grid(3).next_states
    pairs = np.stack([targets[:, :4], np.roll(targets[:, :4], 1, axis=1)], axis=2)
    return fs.BoltzmannDynamics(pairs, np.tile([0, 0, 1, 1], (9, 1)), [[1.5, 0], [0.5 + seed, 0]])


def streets(slip=0.0):
    """A ring of 0 to 9, with a lane from 2 to the dead end 10, and one from 5 to 11, which loops.
    A move on from 7 may slip into the dead end."""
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


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("case", CASES)
def test_value_gradient_information_and_scores_match_the_twin(case, discount, monkeypatch):
    monkeypatch.setattr(binding, "can_eliminate", lambda *_: False)  # test_routes.py has that path
    model, theta, twin, demos, goals = CASES[case](discount)
    value, gradient = model.value_and_grad(theta, with_goals(demos, goals))
    scores = twins.central_differences(lambda x: twin.log_steps(x, demos, goals), theta)
    assert value == pytest.approx(twin.log_steps(theta, demos, goals).sum(), abs=1e-7)
    assert model.log_likelihood(theta, with_goals(demos, goals)) == pytest.approx(value, abs=1e-9)
    np.testing.assert_allclose(gradient, scores.sum(axis=0), atol=1e-6)
    likelihood, columns = record_of(model).bind(with_goals(demos, goals)), np.arange(theta.size)
    information = twin.information(theta, demos, goals)
    np.testing.assert_allclose(likelihood.information(theta, columns), information, atol=1e-6)
    some = np.ix_(columns[1::2], columns[1::2])
    np.testing.assert_allclose(
        likelihood.information(theta, columns[1::2]), information[some], atol=1e-6
    )
    moments, owner = likelihood.scores(theta, columns), [x[0] for x in twin.steps(demos, goals)]
    totals = np.eye(len(demos))[owner].T @ scores
    np.testing.assert_allclose(moments.of_steps, scores.T @ scores, atol=1e-5)
    np.testing.assert_allclose(moments.of_trajectories, totals.T @ totals, atol=1e-5)


@pytest.mark.parametrize("case", ["belief", "horizon"])
def test_small_waves_and_a_small_warm_start_change_nothing(case, monkeypatch):
    model, theta, _, demos, goals = CASES[case](1.0)
    demos, columns, warm = with_goals(demos, goals), np.arange(theta.size), fs.WarmStart()

    def everything():
        return (
            *model.value_and_grad(theta, demos, warm_start=warm),
            record_of(model).bind(demos).information(theta, columns),
            record_of(model).bind(demos).scores(theta, columns).of_steps,
            model.goal_probabilities(theta, demos, range(9)),
            model.flows(theta, range(9), range(8, -1, -1)),
        )

    expected = everything()
    monkeypatch.setattr(batch_solve, "_CHUNK_BYTES", 0)
    monkeypatch.setattr(batch_solve, "_MAX_CHUNK_BYTES", 0)
    monkeypatch.setattr(goal_values, "_KEPT_VALUES", 8 * 9)
    model.value_and_grad(1.2 * theta, demos, warm_start=warm)
    assert vars(warm)["_guess"].v.size <= 8 * 9
    for found, wanted in zip(everything(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("case", ["belief", "regions", "dead ends", "risky moves", "horizon"])
def test_predictions_match_the_twin(case, discount, monkeypatch):
    monkeypatch.setattr(predictions, "can_eliminate", lambda *_: False)
    model, theta, twin, demos, goals = CASES[case](discount)
    prior = np.arange(1.0, len(twin.goals) + 1)
    found = model.goal_probabilities(theta, demos, list(twin.goals), prior)
    np.testing.assert_allclose(found, twin.posterior(theta, demos, prior), atol=1e-7)
    origins, amounts = [states[0] for states, _ in demos], np.arange(len(demos))
    flows = sum(n * twin.flows(theta, *x) for n, *x in zip(amounts, origins, goals, strict=True))
    np.testing.assert_allclose(model.flows(theta, origins, goals, amounts), flows, atol=1e-6)


def test_a_discounted_network_has_dead_ends_and_goals_that_pay_nothing():
    moves = {
        "state": [0, 0, 0, 1, 1, 3],
        "next_state": [1, 2, 3, 2, 0, 4],
        "km": [1, 3, 1, 1, 1, 1],
    }
    model, v = fs.Model.from_network(moves, discount=0.9), [0.0, 0.0]
    for _ in range(400):  # towards 2, for which 3 leads only to the dead end 4
        v = [np.logaddexp(-1 + 0.9 * v[1], -3), np.logaddexp(-1, -1 + 0.9 * v[0])]
    expected = (-1 + 0.9 * v[1] - v[0]) + (-1 - v[1])
    assert model.log_likelihood([-1], fs.Demonstrations([[0, 1, 2]])) == pytest.approx(expected)
    assert model.flows([-1], 0, 2)[0, 2] == 0
