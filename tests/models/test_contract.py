"""What every kind of likelihood promises, checked in the same way for each kind."""

import functools
import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastserd as fs
from fastserd.models.seam.likelihood import Likelihood
from fastserd.problem.records import record_of
from tests import twins
from tests.models.goals.problems import REGIONS, steering
from tests.models.mixture.problems import simulate
from tests.models.toy_kind import lapsing_problem

N = 60  # trajectories per model
ERRORS = "fisher", "bhhh", "sandwich"


def features(*shape, seed=0):
    """A cost of time and a random feature, or with `shape` (S,) two random features."""
    values = np.random.default_rng(seed).random((*shape, 2))
    return values if len(shape) == 1 else np.dstack([np.ones(shape), values[..., 1]])


def walks(model, weights, length=10, hidden=0.0):
    theta = model.pack(weights)
    start = ~model.mdp.terminal / (~model.mdp.terminal).sum()
    return (
        model,
        theta,
        twins.without_actions(model.solve(theta).sample(start, N, length, 1), hidden),
    )


def trips(model, weights, origins, goals):
    theta, rng = model.pack(weights), np.random.default_rng(1)
    return model, theta, model.sample(theta, rng.choice(origins, N), rng.choice(goals, N), 30, rng)


def single(seed=0):
    return walks(fs.Model(fs.MDP(steering(), 0.9), features(9, seed=seed)), [2, -1], hidden=0.3)


def horizon():
    mdp = fs.MDP(twins.ring(25), 0.6, horizon=20)
    return walks(
        fs.Model(mdp, features(25, 2) * features(25)[:, None], learn_discount=True), [3, -2], 20
    )


def belief():
    mdp = fs.MDP(steering(), 0.9)
    return walks(fs.Model(mdp, features(9), steering(1)), [6, -4], length=30)


def undiscounted():
    """Each trajectory ends with a step of padding, which must get no weight."""
    model = fs.Model(fs.MDP(steering(), 1, terminal=[8]), features(9, 4))
    model, theta, demos = walks(model, [-1.6, -1], length=1000)
    return model, theta, fs.Demonstrations([([*s, 8], [*a, 0]) for s, a in demos])


def memory():
    remembering = fs.Memory(fs.MDP(twins.ring(5), 0.9), of="action")
    repeats = remembering.previous[:, None] == [0, 1]
    own = np.dstack([repeats, features(5, 2)[remembering.current, :, 1]])
    return walks(fs.Model(remembering.mdp, own), [1, -1])


def batched_goals():
    model = fs.Model(fs.MDP(steering(), 0.95, goals=REGIONS), features(9, 4))
    return trips(model, [-1.6, -1], [1, 2, 4, 6, 7], list(REGIONS))


def short_trips_on_a_large_map():
    """The trips are drawn on a small ring, whose states have the same features."""

    def on_ring(n):
        return fs.Model(fs.MDP(twins.ring(n), 0.99, goals=True), features(8000, 2)[:n])

    _, theta, demos = trips(on_ring(40), [-0.8, -0.5], [14, 15, 16], [21, 22, 24])
    return on_ring(8000), theta, demos


def eliminated_goals():
    model = fs.Model(fs.MDP(twins.ring(9), 1, goals=True), features(9, 2))
    return trips(model, [-0.8, -1], [0, 1, 2], [4, 5, 7])


def network(discount=1.0):
    """Two-way streets with a parallel pair. Without actions, some steps are ambiguous."""
    ahead = [(s, s + 1) for s in range(7)] + [(0, 2), (2, 5), (3, 6), (2, 3)]
    state, next_state = np.array([*ahead, *(move[::-1] for move in ahead)]).T
    km = np.random.default_rng(0).random(state.size)
    moves = {"state": state, "next_state": next_state, "link": np.ones(state.size), "km": km}
    model, theta, demos = trips(fs.Model.from_network(moves, discount), [-1, -1.5], [0, 1], [6, 7])
    return model, theta, twins.without_actions(demos)


def noisy(make):
    """Return the problem of `make`, with readings that confuse each state with two others."""
    model, theta, demos = make()
    n, rng = model.mdp.n_states, np.random.default_rng(4)
    confusion = 0.8 * np.eye(n) + 0.1 * (np.eye(n, k=1) + np.eye(n, k=-1))
    confusion /= confusion.sum(axis=1, keepdims=True)
    rows = [confusion.T[[rng.choice(n, p=confusion[s]) for s in states]] for states, _ in demos]
    goals = None if model.mdp.goals is None else demos.goals
    return model, theta, fs.Demonstrations.from_likelihoods(rows, [a for _, a in demos], goals)


def thinned(make):
    """Return the problem of `make`, in which 60% of the states on the way were recorded."""
    model, theta, demos = make()
    rng = np.random.default_rng(5)
    kept = [[s[0], *s[1:-1][rng.random(len(s) - 2) < 0.6], s[-1]] for s, _ in demos]
    return model, theta, fs.Demonstrations(kept, detection=0.6)


def pool():
    """Members 0 and 2 form a stack around a member of another kind."""
    models, _, demos = zip(single(0), batched_goals(), single(1), strict=True)
    whole = fs.Pool(dict(zip("abc", models, strict=True)))
    return whole, models[1].pack([-1, -1]), dict(zip("abc", demos, strict=True))


def pool_with_separate_parameters():
    models, _, demos = zip(network(), eliminated_goals(), strict=True)
    return fs.Pool(models, separate="km"), np.array([-1, -1.5, -1]), list(demos)


def detour(origin, goal):
    return np.cos(np.arange(22) * (origin + goal))[:, None] / 2


def trip_features():
    model = network()[0].with_trip_features(detour, ["detour"], by="pair")
    return trips(model, [-1, -1.5, 1], [0, 1], [6, 7])


def classes():
    """Two classes that like opposite places. Each trajectory is a person."""
    model = fs.Model(fs.MDP(twins.Slippery(9), 0.9), features(9)[:, :1])
    demos = simulate(model, [model.pack([3]), model.pack([-3])], (35, 25), per_person=1, length=20)
    return fs.Mixture(model), np.array([3, -3, -1, 0.3, 0]), fs.Demonstrations(list(demos))


KINDS = {
    "single": single,
    "horizon": horizon,
    "belief": belief,
    "undiscounted": undiscounted,
    "custom dynamics": lambda: walks(
        fs.Model(fs.MDP(twins.Slippery(9), 0.9), features(9)), [2, -1]
    ),
    "memory": memory,
    "batched goals": batched_goals,
    "short trips on a large map": short_trips_on_a_large_map,
    "eliminated goals": eliminated_goals,
    "network": network,
    "discounted network": lambda: network(0.95),
    "pool": pool,
    "separate pool": pool_with_separate_parameters,
    "noisy readings": lambda: noisy(single),
    "thinned trips": lambda: thinned(network),
    "trip features": trip_features,
    "classes": classes,
    "toy": lambda: lapsing_problem(n=N),
}


class Case:
    """A model, a theta and demonstrations, with the means to treat a pool like a single model."""

    def __init__(self, name):
        self.name = name
        self.model, self.theta, self.demos = KINDS[name]()
        self.record = record_of(self.model)
        self.columns = np.arange(self.theta.size)
        self.counts = np.random.default_rng(2).integers(0, 4, N)
        self.weighted = self.change(lambda own: fs.Demonstrations(own, weights=self.counts))
        self.repeated = self.change(lambda own: own[np.repeat(np.arange(N), self.counts)])

    def change(self, function):
        return self.record.collect(map(function, self.record.split(self.demos)))

    def each(self, theta, demos=None):
        values = self.model.log_likelihood(theta, demos or self.demos, each=True)
        return np.hstack(list(values.values()) if isinstance(values, dict) else values)

    @functools.cached_property
    def result(self):
        return fs.fit(self.model, self.weighted)


@pytest.fixture(params=KINDS, scope="module")
def case(request):
    return Case(request.param)


@pytest.fixture(autouse=True)
def _few_starts(force):
    force("few starts")


def assert_close(found, expected, tolerance=1e-6):
    """Compare with a tolerance relative to the largest finite entry."""
    largest = np.abs(expected)[np.isfinite(expected)].max()
    assert_allclose(found, expected, rtol=0, atol=tolerance * largest)


def test_every_likelihood_of_the_package_has_a_case():
    def subclasses(kind):
        return {kind}.union(*map(subclasses, kind.__subclasses__()))

    # A private class is a part of another likelihood, and no model binds to it.
    kinds = {
        x for x in subclasses(Likelihood) if not inspect.isabstract(x) and x.__name__[0] != "_"
    }
    problems = (make() for make in KINDS.values())
    assert {type(record_of(model).bind(demos)) for model, _, demos in problems} == kinds


def test_gradients_equal_finite_differences(case):
    gradient = case.model.value_and_grad(case.theta, case.weighted)[1]
    differences = twins.central_differences(case.each, case.theta, 1e-4)
    assert_close(gradient, np.resize(case.counts, len(differences)) @ differences, 1e-5)
    scores = case.record.bind(case.weighted).trajectory_scores(case.theta, case.columns)
    assert_close(scores @ np.eye(case.theta.size), differences, 1e-5)


def test_a_gradient_may_get_its_weights_after_the_values(case):
    likelihood, wanted = case.record.bind(case.demos), np.ones(case.theta.size, bool)
    values, gradient = likelihood.trajectory_values_and_grad(case.theta, wanted, 1e-8)
    assert_close(values, case.each(case.theta))
    expected = case.model.value_and_grad(case.theta, case.weighted)[1]
    assert_close(gradient(np.resize(case.counts, values.size) * 1.0), expected)


def test_values_per_trajectory_add_up_and_ignore_weights(case):
    each = case.each(case.theta)
    assert each.sum() == pytest.approx(case.model.log_likelihood(case.theta, case.demos))
    total = case.model.log_likelihood(case.theta, case.weighted)
    assert np.resize(case.counts, each.size) @ each == pytest.approx(total)
    assert_allclose(case.each(case.theta, case.weighted), each, atol=1e-7)
    alone = case.model.log_likelihood(case.theta, case.change(lambda own: own[[7]]))
    assert each[7::N].sum() == pytest.approx(alone)


def test_integer_weights_equal_repeats(case):
    repeated, plain = case.record.bind(case.repeated), case.record.bind(case.demos)
    lengths = plain.sample().lengths
    reweighted = plain.weighted(np.repeat(np.resize(case.counts, lengths.size), lengths) * 1.0)
    for weighted in case.record.bind(case.weighted), reweighted:
        assert weighted.sizes.total_weight == repeated.sizes.n_steps
        value, gradient = weighted.value_and_grad(case.theta)
        assert value == pytest.approx(repeated.value(case.theta))
        assert_close(gradient, repeated.value_and_grad(case.theta)[1])
        for method in "information", "score_products":
            found, expected = (
                getattr(x, method)(case.theta, case.columns) for x in (weighted, repeated)
            )
            assert_close(found, expected)
    assert plain.value(case.theta) == pytest.approx(case.each(case.theta).sum())  # it is untouched


def test_each_step_can_have_its_own_weight(case):
    if record_of(case.record.split(case.demos)[0]).hidden or case.name == "classes":
        pytest.skip("with hidden states or classes, only whole trajectories have weights")
    likelihood = case.record.bind(case.demos)
    n_steps = likelihood.sample().lengths.sum()
    share = np.random.default_rng(3).random(n_steps)
    parts = [likelihood.weighted(x).value_and_grad(case.theta) for x in (share, 1 - share)]
    value, gradient = likelihood.value_and_grad(case.theta)
    assert parts[0][0] + parts[1][0] == pytest.approx(value)
    assert_close(parts[0][1] + parts[1][1], gradient)

    # Weight on the first step alone gives the likelihood of that step.
    first = case.record.split(case.demos)[0]
    step = fs.Demonstrations([(first[0][0][:2], first[0][1][:1])])
    if case.record.member(0).observe(first).trajectory_goals is not None:
        step = fs.Demonstrations(step, goals=first.goals[:1])
    expected = case.record.member(0).bind(step).value(case.theta[case.record.member_indices[0]])
    assert likelihood.weighted(np.eye(1, n_steps)[0]).value(case.theta) == pytest.approx(expected)


def test_information_is_the_curvature_at_the_estimate_up_to_sampling_error(case):
    result = fs.fit(case.model, case.demos, prior=None)
    likelihood, columns = case.record.bind(case.demos), record_of(result).independent
    information = likelihood.information(result.theta, columns)
    assert_close(likelihood.information(result.theta, columns[1:]), information[1:, 1:])
    gradient = functools.partial(case.model.value_and_grad, demos=case.demos)
    hessian = twins.central_differences(lambda x: gradient(x)[1], np.array(result.theta), 1e-4)
    for estimate in (
        -hessian[np.ix_(columns, columns)],
        likelihood.score_products(result.theta, columns),
    ):
        ratios = np.linalg.eigvals(np.linalg.solve(information, estimate)).real
        assert 0.5 < ratios.min() <= ratios.max() < 2


def test_a_weighted_fit_and_its_errors_are_those_of_the_repeats(case):
    weighted, repeated = case.result, fs.fit(case.model, case.repeated)
    assert weighted.converged
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-3)
    assert_close(weighted.table()["estimate"], repeated.table()["estimate"], 1e-3)
    for kind in "fisher", "bhhh":
        assert_close(weighted.covariance(kind), repeated.covariance(kind), 1e-3)


def test_the_sandwich_and_the_bootstrap_take_a_person_as_one_unit(case):
    """A person who makes one trip k times is as informative as one trip of weight k.

    In a mixture, repeats would show more of the person's class. So each trip is cut into steps.
    """
    persons = np.repeat(np.arange(N), case.counts)
    tags = iter("abc")
    copies = case.change(
        lambda own: fs.Demonstrations(
            own[persons], persons=np.char.add(next(tags), persons.astype(str))
        )
    )
    if case.name == "classes":
        owners, demos = np.arange(N).repeat(20), case.demos
        steps = demos.states, demos.actions, demos.next_states
        copies = fs.Demonstrations.from_steps(*steps, persons=owners, weights=case.counts[owners])
    clustered = fs.fit(case.model, copies)
    assert_close(clustered.covariance("sandwich"), case.result.covariance("sandwich"), 1e-3)
    assert_close(
        clustered.bootstrap(2).reward_weights, case.result.bootstrap(2).reward_weights, 1e-3
    )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_sampling_weights_changes_neither_estimate_nor_sandwich(case, scale):
    plain = fs.fit(case.model, case.weighted, prior=None)
    demos = case.change(lambda own: fs.Demonstrations(own, weights=scale * case.counts))
    scaled = fs.fit(case.model, demos, prior=None)
    assert scaled.converged
    assert_close(scaled.reward_weights, plain.reward_weights, 1e-3)
    assert_close(scaled.covariance("sandwich"), plain.covariance("sandwich"), 1e-2)


@pytest.mark.filterwarnings("ignore:The fit loses")
def test_a_score_counts_weights_as_repeats(case):
    found = case.result.score(case.weighted)
    assert_allclose(
        found[:4], fs.fit(case.model, case.repeated).score(case.repeated)[:4], atol=1e-5
    )


def test_a_pool_of_halves_is_the_whole(case):
    if isinstance(case.model, fs.Pool):  # pools do not nest, so its members go to workers instead
        model, demos = case.model, case.weighted
    elif isinstance(case.model, fs.Mixture):
        model = fs.Mixture(fs.Pool([case.model.model] * 2))
        demos = [case.weighted[:25], case.weighted[25:]]
    else:
        model, demos = fs.Pool([case.model] * 2), [case.weighted[:25], case.weighted[25:]]
    with ThreadPoolExecutor(1) as executor:
        results = [fs.fit(model, demos), fs.fit(model, demos, executor=executor)]
        draws = [results[0].bootstrap(1), results[1].bootstrap(1, executor=executor)]
    assert_close(draws[1].reward_weights, draws[0].reward_weights, 1e-3)
    for result in results:
        assert_close(result.table()["estimate"], case.result.table()["estimate"], 1e-3)
        for kind in ERRORS:
            assert_close(result.covariance(kind), case.result.covariance(kind), 1e-3)


def test_a_result_is_saved_loaded_and_pickled_whole(case, tmp_path):
    persons = [f"p{i % 20}" for i in range(N)]
    weights = np.resize(case.counts[:20], N) if case.name == "classes" else case.counts
    demos = case.change(lambda own: fs.Demonstrations(own, weights=weights / 3, persons=persons))
    result = fs.fit(case.model, demos)
    result.save(tmp_path / "saved")
    for other in fs.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result)):
        assert_array_equal(other.theta, result.theta)
        assert other.model.log_likelihood(other.theta, other.demos) == pytest.approx(
            result.log_likelihood
        )
        assert other.summary().splitlines()[:3] == result.summary().splitlines()[:3]
        assert_close(other.covariance("sandwich"), result.covariance("sandwich"))
