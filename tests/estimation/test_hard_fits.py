"""Fits near infinite values, with huge penalties, or without a maximum, from the default start."""

import io
import warnings
from contextlib import redirect_stderr

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fastserd as fs


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return fs.fit(*arguments, **options)


def corridor(discount, terminal=None, horizon=None, goals=None):
    """Return a corridor of six cells with a cost per step, and walks to its right end."""
    steps = np.clip(np.arange(6)[:, None] + [-1, 1], 0, 5)
    dynamics = fs.Transitions.from_dense(np.eye(6)[steps])
    mdp = fs.MDP(dynamics, discount, terminal, horizon=horizon, goals=goals)
    features = np.dstack([np.ones((6, 2)), np.tile([0.0, 1.0], (6, 1))])
    walks = [
        ([0, 1, 0, 1, 2, 3, 4, 5], [1, 0, 1, 1, 1, 1, 1]),
        ([2, 3, 2, 3, 4, 5], [1, 0, 1, 1, 1]),
    ]
    return fs.Model(mdp, features), fs.Demonstrations(walks)


@pytest.mark.parametrize(
    "other",
    [
        {"discount": 0.9},
        {"discount": 1, "horizon": 8},
        {"discount": 0.9, "goals": True},
        {"discount": 1, "horizon": 8, "goals": True},
    ],
    ids=str,
)
def test_a_pool_may_mix_discount_1_with_other_problems(other):
    models, demos = zip(corridor(1, terminal=[5]), corridor(**other), strict=True)
    pool = fs.Pool(list(models))
    from_default = fs.fit(pool, list(demos), starts=2)
    explicit = fs.fit(pool, list(demos), start=[-2.0, 0.0])
    assert from_default.converged
    assert_allclose(from_default.theta, explicit.theta, atol=1e-3)


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
@pytest.mark.parametrize("as_mdp", [False, True])
def test_a_fit_at_the_edge_of_finite_values_keeps_its_best_point(optimizer, as_mdp):
    moves = {
        "state": [0, 0, 1, 1, 1, 2, 4, 4],
        "next_state": [1, 2, 2, 3, 3, 3, 4, 0],
        "km": [2, 2, 2, 1, 3, 3, 1, 3],
        "b": [0, 0, 1, 1, 0, 0, 1, 0],
    }
    model, trips = fs.Model.from_network(moves), [([2, 3], None), ([0, 1], None), ([0, 1], None)]
    demos = fs.Demonstrations(trips, goals=[3, 3, 3])
    if as_mdp:
        model, demos = model.towards(3), fs.Demonstrations(trips)
    with pytest.warns(UserWarning, match="did not converge"):
        result = fs.fit(model, demos, prior=None, optimizer=optimizer)
    # The loop in state 4 has the reward km + b, which must stay negative.
    assert result.theta.sum() < 0
    assert result.log_likelihood > model.log_likelihood([-1.0, 0.0], demos)
    assert "NOT CONVERGED" in result.summary()


def one_shot_choices(features, counts):
    """Return a model at discount 0, and demonstrations with these counts of each action."""
    n_states, n_actions = np.shape(counts)
    stay = np.repeat(np.eye(n_states)[:, None], n_actions, axis=1)
    states, actions = np.divmod(np.repeat(np.arange(np.size(counts)), np.ravel(counts)), n_actions)
    model = fs.Model(fs.MDP(fs.Transitions.from_dense(stay), 0), features)
    return model, fs.Demonstrations.from_steps(states, actions, states)


@pytest.mark.parametrize("optimizer", ["auto", "lbfgs"])
def test_separation_is_found_among_features_of_very_different_sizes(optimizer):
    features = [
        [(-112.6, 0.863254, -5.49362), (-50.1542, 1.19212, -3.9603)],
        [(-0.362086, -0.0893356, -0.00566535), (0.0799563, 0.006981, 0.00444006)],
        [(-0.330743, 0.0224208, -0.00436704), (-0.141147, -0.483453, 0.0532636)],
    ]
    model, demos = one_shot_choices(features, [(0, 58), (20, 52), (59, 11)])
    with pytest.warns(UserWarning, match="no maximum"):
        result = fs.fit(model, demos, prior=None, optimizer=optimizer)
    assert not result.converged
    assert np.isinf(result.standard_errors().reward_weights).any()


def is_separated(features, counts):
    """Return whether a linear program finds weights that rank no taken action below another."""
    rows = np.array([features[s, a] - features[s, 1 - a] for s, a in np.argwhere(counts)])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return linprog(-rows.sum(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1)).fun < -1e-7


def badly_scaled_choices(seed):
    rng = np.random.default_rng(seed)
    n_states, d = rng.integers(2, 6), rng.integers(1, 4)
    scales = 10 ** rng.uniform(-1.5, 1.5, (n_states, 1, 1)) * 10 ** rng.uniform(-1, 1, d)
    counts = rng.integers(1, 60, (n_states, 2))
    counts[np.arange(n_states), rng.integers(2, size=n_states)] *= rng.random(n_states) < 0.6
    return rng.normal(size=(n_states, 2, d)) * scales, counts


def test_no_maximum_agrees_with_a_linear_program_on_badly_scaled_features():
    verdicts = []
    for features, counts in map(badly_scaled_choices, range(25)):
        result = quiet_fit(*one_shot_choices(features, counts), prior=None)
        verdicts.append(is_separated(features, counts))
        assert result.converged != verdicts[-1]
    assert 3 < sum(verdicts) < 22


def test_the_progress_bar_says_when_it_looks_for_a_maximum():
    with redirect_stderr(io.StringIO()) as shown:
        fs.fit(*corridor(0.9), prior=None, fixed=[0], start=[0.0, 0.0], progress=True)
    *_, during, after = shown.getvalue().strip().split("\r")
    assert "checking that the likelihood has a maximum" in during
    assert "log-likelihood" in after


def random_member(rng):
    """Return a random small model with three features, and trajectories that are possible in it.

    Loops may be free, and one feature may be a huge penalty on an action that is seldom taken.
    """
    n_states, kind = int(rng.integers(4, 8)), rng.choice(["single", "goals", "network"])
    discount, horizon = [(1, None), (1, None), (0.9, None), (1, 12), (0, None)][rng.integers(5)]
    successors = (np.arange(n_states)[:, None] + [1, -1]) % n_states
    features = rng.random((n_states, 2, 3)) * (rng.random((n_states, 2, 3)) < rng.uniform(0.4, 1.2))
    features[..., 1] -= 0.3 * rng.integers(2)
    features[1, 1, 2] = 10.0 ** rng.choice([0, 3, 9, 20])
    if kind == "network":
        moves = {"state": np.arange(n_states).repeat(2), "next_state": successors.reshape(-1)}
        moves |= dict(zip("abc", features.reshape(-1, 3).T, strict=True))
        model = fs.Model.from_network(moves, discount)
    else:
        slip = rng.choice([0, 0.2])
        p = (1 - slip) * np.eye(n_states)[successors] + slip * np.eye(n_states)[:, None]
        ends = {"goals": True} if kind == "goals" else {"terminal": [0] if discount == 1 else None}
        mdp = fs.MDP(fs.Transitions.from_dense(p), discount, horizon=horizon, **ends)
        model = fs.Model(mdp, features, feature_names=list("abc"))
    trajectories = []
    for _ in range(rng.integers(1, 6)):
        states, actions = [int(rng.integers(1, n_states))], []
        while states[-1] != 0 and len(actions) < rng.choice([2, 10]):
            actions.append(int(rng.random() < 0.3))
            states.append(successors[states[-1], actions[-1]])
        trajectories.append((states, actions))
    goals = None if kind == "single" else [0] * len(trajectories)
    return model, fs.Demonstrations(trajectories, goals=goals)


def fit_a_random_mix(seed):
    """Return how a random fit ends, after using its result as a user would."""
    rng = np.random.default_rng(seed)
    models, demos = zip(*(random_member(rng) for _ in range(rng.integers(1, 4))), strict=True)
    separate = [(), (), "a", "reward_weights"][rng.integers(4)]
    problem = (fs.Pool(list(models), separate), list(demos)) if models[1:] else (*models, *demos)
    options = {
        "prior": [None, fs.Prior()][rng.integers(2)],
        "optimizer": rng.choice(["auto", "auto", "lbfgs"]).item(),
        "starts": rng.choice([1, 1, 2]).item(),
        "max_iter": 60,
    }
    iterations = []
    try:
        result = quiet_fit(*problem, callback=iterations.append, **options)
    except ValueError as error:
        message = str(error)
    else:
        assert np.isfinite([*result.theta, result.log_likelihood]).all()
        assert "nan" not in result.summary()
        return "result"
    assert not iterations, f"an estimate was lost: {message}"
    assert "values are infinite whatever the free weights are" in message, message
    return "error"


@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(25, 100), marks=pytest.mark.slow)], ids=str
)
def test_random_mixes_of_features_end_in_a_result_or_a_clear_error(seeds):
    endings = [fit_a_random_mix(seed) for seed in seeds]
    assert endings.count("result") > 0.5 * len(seeds)


@pytest.mark.parametrize("as_network", [False, True])
def test_a_huge_penalty_inside_a_learned_feature(as_network):
    """The last move of state 2 is a wall, so the fit must equal that without this move."""
    rng = np.random.default_rng(0)
    successors, costs = (np.arange(6)[:, None] + [1, 2, -1]) % 6, rng.uniform(1, 2, (6, 3, 1))
    allowed = np.arange(18).reshape(6, 3) != 8

    def build(with_wall):
        features = np.where(allowed[..., None] | (not with_wall), costs, 1e20)
        if not as_network:
            dynamics = fs.Transitions.from_dense(np.eye(6)[successors])
            return fs.Model(fs.MDP(dynamics, 0.9, allowed=allowed | with_wall), features)
        kept = np.flatnonzero(allowed | with_wall)
        moves = {"state": kept // 3, "next_state": successors.flat[kept], "km": features.flat[kept]}
        return fs.Model.from_network(moves)

    walled, plain = build(True), build(False)
    if as_network:
        demos = plain.sample([-2.0], rng.integers(5, size=200), 5, rng=rng)
    else:
        demos = plain.solve([-2.0]).sample(0, 20, 20, rng)
    for found, expected in zip(
        *(x.value_and_grad([-1.5], demos) for x in (walled, plain)), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-6)
    found, expected = (fs.fit(x, demos, prior=None) for x in (walled, plain))
    assert_allclose(found.theta, expected.theta, atol=1e-3)
    assert_allclose(*(x.standard_errors().reward_weights for x in (found, expected)), rtol=1e-3)
