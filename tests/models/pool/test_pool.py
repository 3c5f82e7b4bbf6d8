"""Pools, against the same problem stacked by hand and against separate fits."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from bench.rust import bus_problem
from tests import twins

KINDS = "fisher", "bhhh", "sandwich"


def member(size, seed, belief=False, n=40, **options):
    grid, rng = twins.grid(size, seed), np.random.default_rng(seed)
    dynamics = grid.with_parameters(twins.grid(2).energies)
    mdp = fs.MDP(dynamics, **{"discount": 0.9} | options)
    features = rng.random((size**2, 2)) * (1 + seed)
    model = fs.Model(mdp, features, dynamics if belief else None, feature_names=["food", "mud"])
    start = ~mdp.terminal / (~mdp.terminal).sum()
    return model, model.solve(model.pack([1.0, -0.7])).sample(start, n, 12, rng)


def problem(sizes=(3, 4, 5), **options):
    pairs = [member(size, seed, **options) for seed, size in enumerate(sizes)]
    return [model for model, _ in pairs], [demos for _, demos in pairs]


def by_hand(models, demos, own_mud=False):
    offsets = np.cumsum([0] + [model.mdp.n_states for model in models])
    parts = [model.mdp.dynamics for model in models]
    dynamics = fs.BoltzmannDynamics(
        np.concatenate([x.next_states + o for x, o in zip(parts, offsets, strict=False)]),
        np.concatenate([x.groups for x in parts]),
        parts[0].energies,
    )
    first, terminal = models[0].mdp, np.concatenate([x.mdp.terminal for x in models])
    features = np.concatenate([model.features for model in models])
    if own_mud:
        mud = sp.block_diag([model.features[:, 1:] for model in models]).toarray()
        features = np.column_stack([features[:, 0], mud])
    mdp = fs.MDP(dynamics, first.discount, terminal, horizon=first.horizon)
    walks = [(s + o, a) for own, o in zip(demos, offsets, strict=False) for s, a in own]
    return fs.Model(mdp, features, models[0].belief and dynamics), fs.Demonstrations(walks)


@pytest.fixture(params=["stacked", "apart"])
def either_way(request, force):
    if request.param == "apart":
        force("no stacks", "members on threads")


@pytest.mark.parametrize(
    "options",
    [{}, {"belief": True}, {"horizon": 12}, {"terminal": [1]}, {"separate": ["mud"]}],
    ids=str,
)
def test_a_pool_equals_its_members_stacked_by_hand(either_way, options):
    models, demos = problem(**{k: v for k, v in options.items() if k != "separate"})
    pool = fs.Pool(models, options.get("separate", ()))
    stacked, walks = by_hand(models, demos, "separate" in options)
    theta = np.random.default_rng(0).normal(size=pool.n_parameters)
    for ours, theirs in zip(
        pool.value_and_grad(theta, demos), stacked.value_and_grad(theta, walks), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-5)
    fixed = ["belief"] * ("belief" in options)
    # By hand, the zeros around a separate feature would widen its range, and so its prior.
    prior = fs.Prior(reward_scale=None if "separate" in options else 1.0)
    ours, theirs = (fs.fit(*x, prior, fixed=fixed) for x in ((pool, demos), (stacked, walks)))
    assert (ours.n_free, ours.converged) == (theirs.n_free, True)
    assert_allclose(ours.reward_weights, theirs.reward_weights, atol=1e-4)
    assert_allclose(ours.dynamics.probabilities, theirs.dynamics.probabilities, atol=1e-4)
    for kind in KINDS:
        a, b = ours.standard_errors(kind), theirs.standard_errors(kind)
        assert_allclose(a.reward_weights, b.reward_weights, rtol=1e-3)
        assert_allclose(a.dynamics, b.dynamics, rtol=2e-3)


def unlike():
    pairs = member(3, 0), member(4, 1, discount=0.5, n=30), member(4, 2, horizon=12, discount=1)
    return ({key: pair[i] for key, pair in zip("abc", pairs, strict=True)} for i in (0, 1))


@pytest.mark.parametrize("prior", [None, fs.Prior()])
def test_with_everything_separate_it_equals_the_separate_fits(prior):
    models, demos = unlike()
    pooled = fs.fit(fs.Pool(models, ["reward_weights", "dynamics"]), demos, prior)
    alone = {key: fs.fit(models[key], demos[key], prior) for key in models}
    assert pooled.aic == pytest.approx(sum(x.aic for x in alone.values()), abs=1e-3)
    for key, theirs in alone.items():
        ours = pooled.member(key)
        assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-3)
        assert_allclose(ours.solution.policy, theirs.solution.policy, atol=1e-3)
        assert_allclose(twins.dense(pooled.dynamics[key]), twins.dense(theirs.dynamics), atol=1e-3)
        for kind in KINDS:
            wanted = theirs.standard_errors(kind).reward_weights
            assert_allclose(ours.standard_errors(kind).reward_weights, wanted, rtol=5e-3)


def test_unlike_members_against_the_twin_and_differences():
    models, demos = unlike()
    pool = fs.Pool(models, ["food", "dynamics[0,1]"])
    assert pool.parameter_names[:4] == ("mud", "food@a", "food@b", "food@c")
    theta = pool.pack([0.5, -0.3])
    assert theta[:4].tolist() == [-0.3, 0.5, 0.5, 0.5]
    twin = sum(
        twins.log_likelihood(x.mdp, x.features @ [0.5, -0.3], demos[key], x.mdp.dynamics)
        for key, x in models.items()
    )
    value, gradient = pool.value_and_grad(theta, demos, warm_start=fs.WarmStart())
    assert value == pytest.approx(twin)
    differences = twins.central_differences(lambda x: pool.log_likelihood(x, demos), theta)
    assert_allclose(gradient, differences, atol=2e-3)
    derivatives = twins.central_differences(lambda x: pool.solve(x)["b"].q, theta)
    assert_allclose(pool.q_gradient(theta)["b"], derivatives, atol=1e-3)
    # Ten rows of five energies lose a constant each, though one of the energies has three copies.
    assert fs.fit(pool, demos).n_free == 4 + 40 + 2


def test_rusts_groups_together_and_apart(data):
    pairs = [bus_problem(data, groups) for groups in ("groups1to3", "group4")]
    models, demos = [model for model, _ in pairs], [own for _, own in pairs]
    together = fs.fit(fs.Pool(models), demos, prior=None)
    apart = fs.fit(fs.Pool(models, separate=["reward_weights", "dynamics"]), demos, prior=None)
    test, errors = fs.likelihood_ratio_test(together, apart), together.standard_errors("bhhh")
    print(together.summary("bhhh"), apart.summary("bhhh"), test, sep="\n")
    assert_allclose(together.reward_weights, [9.7558, 2.6275], atol=1e-3)
    assert_allclose(errors.reward_weights, [1.227, 0.618], atol=1e-3)
    assert together.log_likelihood == pytest.approx(-6055.250, abs=2e-3)
    assert_allclose(apart.reward_weights, [11.7270, 4.8259, 10.0750, 2.2930], atol=2e-3)
    assert (test.statistic, test.degrees_of_freedom) == (pytest.approx(85.46, abs=0.01), 4)


def test_optimisers_starts_and_fixed():
    models, demos = problem()
    pool = fs.Pool(models, ["mud"])
    best = fs.fit(pool, demos)
    for options in {"optimizer": "lbfgs"}, {"starts": 3}:
        assert_allclose(fs.fit(pool, demos, **options).theta[:4], best.theta[:4], atol=2e-3)
    start = {"reward_weights": [0, *best.theta[1:4]], "dynamics": best.dynamics}
    options = {"optimizer": "ascent", "step_size": 1e-3, "fixed": ["mud", "dynamics"]}
    assert_allclose(fs.fit(pool, demos, start=start, **options).theta, best.theta, atol=1e-3)
    held = fs.fit(pool, demos, start={"reward_weights": [0, 0.5]}, fixed="mud@1")
    assert (held.theta[2], held.member(1).standard_errors().reward_weights[1]) == (0.5, 0)
    assert (
        fs.likelihood_ratio_test(
            held := fs.fit(pool, demos, None, start=held.theta, fixed="mud@1"),
            fs.fit(pool, demos, None),
        ).degrees_of_freedom
        == 1
    )


def test_the_bootstrap_draws_within_members(either_way):
    models, demos = problem((3, 4))
    result = fs.fit(fs.Pool(models, "mud"), demos, fixed="dynamics")
    draws = result.bootstrap(30)
    assert_allclose(draws.reward_weights.std(0), result.standard_errors().reward_weights, rtol=0.4)
    with ThreadPoolExecutor(2) as executor:
        own = result.member(1).bootstrap(3, executor=executor)
    assert_allclose(own.reward_weights, draws.reward_weights[:3, [0, 2]], atol=1e-6)


def test_a_result_does_not_depend_on_the_threads(force):
    force("small stacks", "members on threads")
    (models, demos), thetas, before = problem((4, 5, 4, 5, 3)), [], numba.get_num_threads()
    for threads in 1, before:
        numba.set_num_threads(threads)
        thetas.append(fs.fit(fs.Pool(models), demos).theta)
    assert_array_equal(*thetas)


def test_known_dynamics_and_sparse_features_of_pairs_stack_too():
    rng, models, demos = np.random.default_rng(0), [], []
    for size in 6, 9:
        allowed = np.arange(3 * size).reshape(size, 3) % 7 != 0
        mdp = fs.MDP(twins.random_sparse(size, seed=size), 0.8, [2], allowed)
        models.append(fs.Model(mdp, sp.csr_array(rng.random((3 * size, 2)))))
        demos.append(twins.without_actions(models[-1].solve([1, -1]).sample(0, 9, 8, 0), 0.3))
    parts = [x.value_and_grad([0.3, 0.2], own) for x, own in zip(models, demos, strict=True)]
    value, gradient = fs.Pool(models).value_and_grad([0.3, 0.2], demos)
    assert_allclose([value, *gradient], sum(np.append(*part) for part in parts), atol=1e-6)


def test_saving_checkpoints_and_pickling(tmp_path):
    models, demos = unlike()
    pool = fs.Pool({key: lambda x=model: x for key, model in models.items()}, ["mud", "dynamics"])
    first = fs.fit(pool, demos, checkpoint=tmp_path / "c", callback=lambda x: x.iteration == 2)
    steps = []
    result = fs.fit(pool, demos, checkpoint=tmp_path / "c", callback=steps.append)
    assert (first.converged, steps[0].iteration, result.converged) == (False, 3, True)
    with pytest.raises(ValueError, match="another model"):
        fs.fit(pool, demos | {"b": demos["b"][1:]}, checkpoint=tmp_path / "c")
    for name, saved in ("pool", result), ("member", result.member("b")):
        saved.save(tmp_path / name)
        loaded = pickle.loads(pickle.dumps(fs.load(tmp_path / name)))
        assert_array_equal(loaded.theta, saved.theta)
        assert loaded.summary("sandwich") == saved.summary("sandwich")
    assert "dynamics[0,0]@c" in result.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: fs.Model(x.mdp, np.ones((9, 3))), "2 and 3 features"),
        (lambda x: fs.Model(x.mdp, x.features, feature_names=["mud", "food"]), "'food' in one"),
        (lambda x: fs.Model(x.mdp, x.features, x.mdp.dynamics), "only one has a separate belief"),
        (lambda x: fs.Model(fs.MDP(twins.ring(9)), x.features), "5 outcomes in one and known"),
        (lambda x: fs.Model(fs.MDP(twins.Slippery(9)), x.features), "a class of your own"),
    ],
)
def test_members_that_do_not_correspond_are_both_named(change, message):
    model, _ = member(3, 0)
    with pytest.raises(ValueError, match=f"members 'north' and 'south' .*{message}") as error:
        fs.Pool({"north": model, "east": model, "south": change(model)})
    block = str(error.value).split('separate="')[1][:-1]
    assert len(fs.Pool([model, change(model)], separate=block)) == 2


def test_bad_input_names_the_member():
    models, demos = problem()
    pool, theta = fs.Pool(models), models[0].pack([0, 0])
    with pytest.raises(ValueError, match=r"member 0: trajectory \d+, step \d+"):
        fs.fit(pool, demos[::-1])
    with pytest.raises(ValueError, match=r"member 0: trajectory .* is below 1e-250"):
        pool.log_likelihood(np.where(np.arange(52) % 5 == 2, -np.inf, theta), demos)
    for wrong, message in (demos[0], "needs its demos in one"), (demos[:2], "demos has 2"):
        with pytest.raises((TypeError, ValueError), match=message):
            fs.fit(pool, wrong)
    with pytest.raises(ValueError, match="for 'b' demos has none"):
        fs.fit(fs.Pool({"a": models[0], "b": models[1]}), {"a": demos[0]})
    with pytest.raises(TypeError, match="member 1: its function must return a Model"):
        fs.fit(fs.Pool([models[0], dict]), demos[:2])
    with pytest.raises(ValueError, match="separate has 'sand'"):
        fs.Pool(models, "sand")
    with pytest.raises(ValueError, match="no member 3"):
        fs.fit(pool, demos).member(3)
