"""A fit's estimates, `converged`, warnings and errors agree, however its features are written."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import fastserd as fs
from tests import twins

KINDS = "fisher", "bhhh", "sandwich"
pytestmark = pytest.mark.filterwarnings("error")


def coin(features, actions, n=10):
    mdp = fs.MDP(fs.Transitions.from_dense(np.ones((1, len(features), 1))))
    names = list("abc")[: len(features[0])]
    walks = [([0] * len(actions), np.roll(actions, i)[: len(actions) - i % 2]) for i in range(n)]
    return fs.Model(mdp, [features], feature_names=names), fs.Demonstrations(
        (states[: len(taken)], taken) for states, taken in walks
    )


def random_problem(seed, discount=0.99, n_states=12, d=2, **options):
    rng = np.random.default_rng(seed)
    mdp = fs.MDP(twins.random_sparse(n_states, seed=seed), discount, **options)
    features = rng.random((n_states, 3, d) if seed % 2 else (n_states, d))
    demos = fs.solve(mdp, features @ rng.normal(size=d)).sample(0, 30, 10, rng)
    return mdp, features, demos


def with_column(features, column):
    return np.concatenate([features, np.broadcast_to(column, features.shape[:-1])[..., None]], -1)


@pytest.mark.parametrize("optimizer", ["fisher", "lbfgs"])
def test_an_action_that_is_never_taken_has_no_maximum(optimizer, tmp_path):
    with pytest.warns(UserWarning, match=r"no maximum.* 'a' to \+inf"):
        result = fs.fit(*coin([[0], [-1]], [0, 0, 0]), prior=None, optimizer=optimizer)
    result.save(tmp_path / "result")
    for each in result, fs.load(tmp_path / "result"):
        assert not each.converged
        assert [each.standard_errors(kind).reward_weights[0] for kind in KINDS] == [np.inf] * 3
        assert "no maximum" in each.summary("sandwich")
    with pytest.warns(UserWarning, match="3 of 3 .* are infinite"):
        assert result.bootstrap(3).reward_weights.tolist() == [[np.inf]] * 3
    assert fs.fit(result.model, result.demos).converged  # the prior gives it one


def test_only_the_weights_that_run_off_lose_their_errors():
    # Actions 0 and 1 are taken, and action 2 never is, so `b` and `c` run off.
    model, demos = coin([[0, 0, 0], [1, 1, 1], [0, 1, 0]], [0, 1, 1, 1, 0, 1])
    with pytest.warns(UserWarning, match="'b' to -inf"):
        result = fs.fit(model, demos, None, fixed=["a"], start=[0, 0, 0])
    assert np.isinf(result.standard_errors().reward_weights[1:]).all()
    model, demos = coin([[0, 0], [1, 0], [0, 5]], [0, 1, 1, 1, 0, 1])
    with pytest.warns(UserWarning, match="with 'b' to -inf,"):
        result = fs.fit(model, demos, None)
    two = fs.fit(*coin([[0], [1]], [0, 1, 1, 1, 0, 1]), None)
    for kind in KINDS:
        wanted = two.standard_errors(kind).reward_weights[0]
        assert_allclose(result.standard_errors(kind).reward_weights, [wanted, np.inf], rtol=1e-4)


def test_a_state_that_is_always_avoided_has_no_maximum_in_a_pool_too():
    model = fs.Model(fs.MDP(twins.ring(6), 0.9), np.eye(6)[:, [1, 4]], feature_names=["x", "y"])
    walk = [0, 1, 2, 3, 2, 1, 2, 1, 0, 5, 0]
    demos = fs.Demonstrations([(walk, None)])
    with pytest.warns(UserWarning, match="'y@1' to -inf"):
        result = fs.fit(
            fs.Pool([model] * 2, "y"), [fs.Demonstrations([([5, 4, 3, 2], None)]), demos], None
        )
    assert np.isinf(result.member(1).standard_errors().reward_weights).tolist() == [False, True]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("optimizer", ["fisher", "lbfgs"])
def test_a_feature_far_from_zero_at_a_discount_near_one(optimizer, sparse):
    mdp, x = fs.MDP(twins.grid(12), 0.9999), np.random.default_rng(0).random((144, 1))
    demos = fs.solve(mdp, 2 * x[:, 0]).sample(0, 20, 30, 0)
    near, far = (fs.Model(mdp, sp.csr_array(f) if sparse else f) for f in (x, 2000 + x))
    theta = near.pack([1.0])
    assert_allclose(*(m.value_and_grad(theta, demos)[1] for m in (near, far)), rtol=1e-5, atol=1e-5)
    a, b = (fs.fit(m, demos, None, fixed="dynamics", optimizer=optimizer) for m in (near, far))
    assert (b.converged, b.iterations <= a.iterations + 2) == (True, True)
    assert_allclose(b.theta, a.theta, atol=1e-5)
    # The values are still those of the features as given.
    assert_allclose(far.solve(theta).v, near.solve(theta).v + 2000 / (1 - 0.9999), rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"horizon": 10}, {"horizon": 10, "discount": 1}])
def test_values_and_their_gradient_keep_the_level(options):
    mdp, features, _ = random_problem(1, **options)
    model, theta = fs.Model(mdp, features + np.array([5, -7])), np.array([0.5, 0.2])
    assert_allclose(model.solve(theta).q, twins.solve(mdp, model.features @ theta)[1], atol=1e-7)
    derivatives = twins.central_differences(lambda x: model.solve(x).q, theta, 1e-3)
    assert_allclose(model.q_gradient(theta), derivatives, atol=1e-4)


def test_a_terminal_state_to_which_nothing_leads_changes_nothing():
    mdp, x, demos = random_problem(0, 0.9999)
    p = np.pad(twins.dense(mdp.dynamics), ((0, 1), (0, 0), (0, 1)))
    p[12, :, 12] = 1
    padded = fs.MDP(fs.Transitions.from_dense(p), 0.9999, terminal=[12])
    model = fs.Model(padded, np.vstack([x + 6e6, [0, 0]]))
    assert_allclose(fs.fit(model, demos).theta, fs.fit(fs.Model(mdp, x), demos).theta, atol=1e-6)
    theta = np.array([1e-3, 0])
    assert_allclose(model.solve(theta).v, fs.solve(padded, model.features @ theta).v, rtol=1e-9)


def verdict(model, demos, prior, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fs.fit(model, demos, prior, **options)
    assert result.converged == (not caught)
    return result


@pytest.mark.parametrize("seed", range(24))
def test_shifting_or_rescaling_a_feature_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    options = [{}, {"discount": 0.9999}, {"horizon": 10}, {"terminal": [5]}][seed // 2 % 4]
    mdp, features, demos = random_problem(seed, **options)
    if seed % 3 == 0:  # one step, which some weights explain ever better
        demos = fs.Demonstrations([([0], demos.actions[:1])] * 2)
    scale, prior = 10 ** rng.uniform(-6, 6, 2), fs.Prior() if seed % 5 == 0 else None
    # Where something ends, a constant is a reward for going on, and so does matter.
    shift = rng.choice([-1, 1], 2) * 10 ** rng.uniform(-6, 6, 2) * ("terminal" not in options)
    plain, moved = (
        verdict(fs.Model(mdp, f), demos, prior) for f in (features, (features + shift) * scale)
    )
    assert moved.converged == plain.converged
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    if plain.converged:
        assert_allclose(moved.theta * scale, plain.theta, rtol=1e-4, atol=1e-4)
    for kind in KINDS:
        errors = [x.standard_errors(kind).reward_weights for x in (moved, plain)]
        assert_allclose(errors[0] * scale, errors[1], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_a_redundant_feature_changes_nothing(seed):
    size = 3000 if seed in (3, 10) else 12  # large enough for loose, iterative solves
    mdp, features, demos = random_problem(seed, [0.99, 0.9999, 0.5][seed % 3], size, 3)
    mix, level = [([0, 0, 0], 1.0), ([1, 0, 0], 0.0), ([-1, -1, 0], 1.0), ([0, 0, 0], 0.0)][
        seed // 2 % 4
    ]
    plain = fs.fit(fs.Model(mdp, features), demos, None)
    wide = fs.fit(fs.Model(mdp, with_column(features, features @ mix + level)), demos, None)
    assert wide.converged
    assert wide.iterations <= plain.iterations + 3
    assert_allclose(wide.theta[:3] + wide.theta[3] * np.array(mix), plain.theta, atol=1e-3)
    assert np.abs(wide.theta).max() < 2 * np.abs(plain.theta).max()
    for kind in KINDS:
        wanted = np.where(mix, np.inf, plain.standard_errors(kind).reward_weights)
        assert_allclose(wide.standard_errors(kind).reward_weights, [*wanted, np.inf], rtol=1e-3)


@pytest.mark.parametrize("seed", range(30))
def test_the_verdict_against_a_linear_program(seed):
    # At discount 0 there is no maximum just if some weights favour every choice that was made.
    rng = np.random.default_rng(seed)
    mdp, features, _ = random_problem(2 * seed + 1, 0.0, 5, d := rng.integers(1, 5))
    demos = fs.solve(mdp, features @ rng.normal(size=d) * 6).sample(0, 2, rng.integers(2, 6), rng)
    chosen = features[demos.states, demos.actions]
    leads = (chosen[:, None] - features[demos.states]).reshape(-1, d)
    separable = linprog(-leads.sum(axis=0), -leads, 0 * leads[:, 0], bounds=(-1, 1)).fun < -1e-7
    assert verdict(fs.Model(mdp, features), demos, None).converged == (not separable)


def test_labelled_features_are_matched_and_named():
    rooms, walks = ["hall", "den", "attic"], [([0, 1, 2, 2, 1, 2], None), ([1, 2, 0, 2], None)]
    moves = fs.Transitions.from_dense(np.tile(np.eye(3), (3, 1, 1)))
    mdp, demos = fs.MDP(moves, 0.5, state_labels=rooms), fs.Demonstrations(walks)
    frame = pd.DataFrame({"light": [0.0, 0.5, 1.0]}, index=rooms)
    result = fs.fit(fs.Model(mdp, frame.sort_index()), demos)
    assert result.model.parameter_names == ("light",)
    assert result.theta[0] == fs.fit(fs.Model(mdp, frame.to_numpy()), demos).theta[0] > 0.5
    with pytest.raises(ValueError, match="'loft' is not among"):
        fs.Model(mdp, frame.rename({"attic": "loft"}))
    with pytest.warns(UserWarning, match="'Unnamed: 0', which is taken as a feature"):
        fs.Model(mdp, frame.assign(**{"Unnamed: 0": [0, 1, 2]}))


@pytest.mark.parametrize("seed", range(6))
def test_reordering_labelled_input_changes_nothing(seed):
    rng, allowed = np.random.default_rng(seed), np.arange(36).reshape(12, 3) % 7 != 0
    labels = {"state_labels": [f"s{i}" for i in range(12)], "action_labels": list("xyz")}
    mdp, features, demos = random_problem(2 * seed + 1, allowed=allowed, **labels)
    pairs = pd.MultiIndex.from_product(list(labels.values()))
    frame = pd.DataFrame(features.reshape(36, 2), pairs, ["u", "v"])[allowed.reshape(-1)]
    shuffled = frame.iloc[rng.permutation(len(frame)), ::-1]
    plain = fs.fit(fs.Model(mdp, features), demos, start=[0, 0.3], fixed=[1])
    for names, order in (None, [1, 0]), (["u", "v"], [0, 1]):
        model, start = fs.Model(mdp, shuffled, feature_names=names), pd.Series({"v": 0.3, "u": 0})
        for given in start, {"reward_weights": start.to_dict()}:
            assert_allclose(fs.fit(model, demos, start=given, fixed="v").theta[order], plain.theta)
    with pytest.raises(ValueError, match="0 entries for state 's0', action 'y'"):
        fs.Model(mdp, frame[1:])


def test_features_of_the_outcome_are_told_to_take_the_expectation():
    with pytest.raises(ValueError, match="take the expectation"):
        fs.Model(fs.MDP(twins.ring(4)), np.ones((4, 2, 4, 3)))


def test_fits_that_are_not_nested_are_refused():
    mdp, features, demos = random_problem(0, 0.9, d=4)

    def fitted(columns, mdp=mdp, **options):
        return fs.fit(fs.Model(mdp, features[:, columns]), demos, None, **options)

    full, other = (
        fitted([0, 1, 2]),
        fs.Transitions.from_dense(0.9 * twins.dense(mdp.dynamics) + 0.1 / 12),
    )
    for restricted, reason in [
        (fitted([3], fs.MDP(mdp.dynamics, 0.5)), "discounts are 0.5 and 0.9"),
        (fitted([3]), "no weights of `full`"),
        (fitted([0, 3], start=[0, 1], fixed=[1]), "no weights of `full`"),
        (fitted([0], fs.MDP(mdp.dynamics, 0.9, horizon=10)), "differ in `horizon`"),
        (fitted([0], fs.MDP(other, 0.9)), "holds its dynamics fixed"),
    ]:
        with pytest.raises(ValueError, match=f"not nested: .*{reason}"):
            fs.likelihood_ratio_test(restricted, full)
    # A mixture, a shifted copy and a reward on arrival are all within `full`, in other words.
    arrival = twins.dense(mdp.dynamics) @ features[:, :1]
    for same in features[:, :2] @ [[2], [1]], features[:, :1] + 9, arrival:
        restricted = fs.fit(fs.Model(mdp, same), demos, None)
        assert fs.likelihood_ratio_test(restricted, full).degrees_of_freedom == 2


def test_pools_that_separate_other_things_are_not_nested():
    mdp, features, demos = random_problem(0, 0.9, d=3)
    models, halves = [fs.Model(mdp, features)] * 2, [demos[:15], demos[15:]]
    one, two = (fs.fit(fs.Pool(models, apart), halves, None) for apart in ([0], [1, 2]))
    with pytest.raises(ValueError, match="not nested"):
        fs.likelihood_ratio_test(one, two)


def test_networks_with_other_features_are_not_nested():
    rng, ends = (
        np.random.default_rng(0),
        {"state": [0, 0, 0, 0, 1, 2, 3], "next_state": [1, 2, 3, 4, 4, 4, 4]},
    )
    columns = dict(zip("abc", rng.random((3, 7)), strict=True))
    trips = fs.Demonstrations([([0, k, 4][: 3 - k // 4], None) for k in (1, 1, 2, 3, 3, 3, 4)])
    a, c, both = (
        fs.fit(fs.Model.from_network(ends | {x: columns[x] for x in names}), trips, None)
        for names in ("a", "c", "ab")
    )
    assert fs.likelihood_ratio_test(a, both).degrees_of_freedom == 1
    with pytest.raises(ValueError, match="not nested"):
        fs.likelihood_ratio_test(c, both)


def test_names_carry_through_a_memory():
    mdp = fs.MDP(twins.ring(4), 0.9, action_labels=["left", "right"])
    memory, values = fs.Memory(mdp), np.random.default_rng(0).random((8, 2))
    pairs = pd.MultiIndex.from_product([range(4), ["left", "right"]])
    for frame, plain in (
        (pd.DataFrame(values[:4], columns=["sun", "mud"])[::-1].iloc[[1, 0, 2, 3]], values[:4]),
        (pl.DataFrame(values[:4], schema=["sun", "mud"], orient="row"), values[:4]),
        (pd.DataFrame(values, pairs, ["sun", "mud"])[::-1], values.reshape(4, 2, 2)),
    ):
        models = [fs.Model(memory.mdp, memory.features(x)) for x in (frame, frame[["mud", "sun"]])]
        assert_allclose(models[0].features, plain[memory.current])
        with pytest.raises(ValueError, match="'sun' in one and 'mud' in the other"):
            fs.Pool(models)
    with pytest.raises(ValueError, match=r"pass memory\.demonstrations"):
        fs.fit(models[0], fs.Demonstrations([([0, 1], [1])]))


def test_a_prior_over_goals_is_matched_by_name():
    moves = {"state": list("abb"), "next_state": list("bcd"), "km": [1, 1, 1]}
    model, so_far = fs.Model.from_network(moves), fs.Demonstrations([["a", "b"]])
    odds = {"d": 9, "c": 1}
    for prior in odds, pd.Series(odds), pd.DataFrame([odds]), pl.DataFrame([odds]), [1, 9]:
        assert_allclose(model.goal_probabilities([-1], so_far, ["c", "d"], prior), [[0.1, 0.9]])
    with pytest.raises(ValueError, match="no entry for the goal 'c'"):
        model.goal_probabilities([-1], so_far, ["c", "d"], {"d": 1})


def test_one_weight_is_held_by_name_and_likely_slips_are_named():
    mdp, features, demos = random_problem(0)
    model = fs.Model(mdp, pd.DataFrame(features, columns=["u", "v"]))
    named = fs.fit(model, demos, start={"reward_weights": {"v": 0.3}}, fixed="v")
    assert_allclose(named.theta, fs.fit(model, demos, start=[0, 0.3], fixed=[1]).theta)
    with pytest.raises(ValueError, match="'state' that names its rows"):
        fs.Model(mdp, pl.DataFrame({"state": np.arange(12)[::-1], "u": features[:, 0]}))
    with pytest.warns(UserWarning, match="taken as energies"):
        fs.Model(fs.MDP(twins.grid(2)), np.eye(4)).pack([0] * 4, dynamics=np.full((10, 5), 0.2))
