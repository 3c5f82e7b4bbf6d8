"""The likelihood of a mixture, against a sum over classes of dense references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import fastserd as fs
from fastserd.problem.records import record_of
from tests import combinations, twins

from .problems import COIN, tosses, walkers

CASES = {
    "plain": ((), "reward_weights"),
    "one weight": (("horizon",), [1]),
    "beliefs": (("belief",), "belief"),
    "discounts and rewards": (("learned discount", "goals"), ["discount", "reward_weights"]),
    "dynamics": (("goals",), "dynamics"),
    "network": (("networks",), "reward_weights"),
    "pool": (("pools", "networks"), "km"),
    "memory": (("memory",), "reward_weights"),
}


@pytest.mark.parametrize("name", CASES)
def test_values_gradients_and_memberships_agree_with_the_twin(name):
    features, separate = CASES[name]
    case, rng = combinations.build(*features), np.random.default_rng(0)
    mixture, record = fs.Mixture(case.model, 3, separate), record_of(case.model)
    persons, weights = rng.integers(12, size=30 * len(case.members)), rng.random(12)
    parts = zip(record.split(case.demos), np.split(persons, len(case.members)), strict=True)
    demos = record.collect(fs.Demonstrations(x, persons=p, weights=weights[p]) for x, p in parts)
    indices, theta = record_of(mixture).parameters.class_indices, np.zeros(mixture.n_parameters)
    theta[indices] = case.theta
    theta += 0.05 * rng.normal(size=theta.size)

    def log_joint(theta):
        owners = persons.repeat([len(a) for x in case.members for _, a in x.trajectories])
        of_steps = (
            np.hstack([x.twin.log_steps(theta[own], x.trajectories, x.goals) for x in case.members])
            for own in indices
        )
        totals = np.array([np.bincount(owners, x, 12) for x in of_steps])
        return np.log(softmax(theta[-3:])) + totals.T

    def reference(theta):
        return weights @ logsumexp(log_joint(theta), axis=1)

    value, gradient = mixture.value_and_grad(theta, demos)
    assert value == pytest.approx(reference(theta), abs=1e-6)
    assert_allclose(gradient, twins.central_differences(reference, theta), atol=1e-5)
    memberships = record_of(mixture).bind(demos).memberships(theta)
    assert_allclose(memberships, softmax(log_joint(theta), axis=1)[persons], atol=1e-7)


@pytest.mark.parametrize("path", ["small elimination passes", "no elimination"])
def test_a_network_gives_the_same_gradient_on_every_path(force, path):
    def gradient():
        case = combinations.build("networks")
        return np.append(
            *fs.Mixture(case.model).value_and_grad([-1, -1, -2, -0.5, 0, 1], case.demos)
        )

    expected = gradient()
    force(path)
    assert_allclose(gradient(), expected, atol=1e-6)


def test_hidden_states_are_summed_over_within_each_class():
    mixture, theta, demos = walkers((4, 2), length=4)
    hidden = [([*s[:2], None, *s[3:]], a) for s, a in demos]
    hidden = fs.Demonstrations(hidden, persons=demos.persons)

    def reference(theta):
        thetas = theta[record_of(mixture).parameters.class_indices]
        each = np.array([mixture.model.log_likelihood(x, hidden, each=True) for x in thetas])
        return np.log(softmax(theta[-2:]) @ np.exp(each[:, :6] + each[:, 6:])).sum()

    value, gradient = mixture.value_and_grad(theta, hidden)
    assert value == pytest.approx(reference(theta))
    assert_allclose(gradient, twins.central_differences(reference, theta), atol=1e-5)


def test_a_trajectory_is_filled_in_under_its_most_likely_class():
    moves = {"state": [0, 0, 1, 2], "next_state": [1, 2, 3, 3], "km": [2, 1, 1, 1]}
    mixture = fs.Mixture(fs.Model.from_network(moves))
    demos = fs.Demonstrations(
        [[0, 1, 3], [0, None, 3], [0, 2, 3], [0, None, 3]], persons=list("aabb")
    )
    filled = mixture.most_likely(mixture.pack([-3, 3]), demos)
    assert [states[1] for states, _ in filled] == [1, 1, 2, 2]
    assert filled.persons.tolist() == list("aabb")


def test_each_trajectory_is_conditional_on_the_earlier_ones_of_its_person():
    mixture = fs.Mixture(COIN)
    theta = mixture.pack(np.log([9, 1 / 9]), shares=[0.75, 0.25])
    demos = tosses((4, 1, 0), persons=list("abaa"), weights=[1, 1, 0, 1])
    first, second = 0.75 * 0.9 + 0.25 * 0.1, 0.75 * 0.81 + 0.25 * 0.01
    each = np.exp(mixture.log_likelihood(theta, demos, each=True))
    assert_allclose(each, [first, first, second / first, second / first])


def test_the_scores_of_trajectories_with_persons_equal_finite_differences():
    mixture, theta, demos = walkers((3, 2), per_person=3, length=2)
    scores = record_of(mixture).bind(demos).trajectory_scores(theta, np.arange(theta.size))
    differences = twins.central_differences(
        lambda x: mixture.log_likelihood(x, demos, each=True), theta
    )
    assert_allclose(scores, differences, atol=1e-5)


def test_the_information_of_plain_choices_is_minus_the_hessian():
    mixture, demos = fs.Mixture(COIN), tosses((9, 4, 1), (3, 3, 2), (6, 1, 4), (2, 0, 5))
    theta = np.array(fs.fit(mixture, demos, None, starts=3).theta)
    hessian = twins.central_differences(lambda x: mixture.value_and_grad(x, demos)[1], theta)
    information = record_of(mixture).bind(demos).information(theta, np.arange(3))
    assert_allclose(information, -hessian[:3, :3], atol=1e-4)


def test_classes_whose_likelihoods_differ_beyond_the_range_of_exp():
    value, gradient = fs.Mixture(COIN).value_and_grad([30, -30, 0, 0], tosses((2, 100, 0)))
    assert value == pytest.approx(2 * np.log(0.5))
    assert_allclose(gradient, [0, 0, 1, -1], atol=1e-6)


def test_solve_gives_each_class_its_policy():
    solutions = fs.Mixture(COIN).solve([np.log(3), 0, 0, 0], warm_start=fs.WarmStart())
    assert_allclose([x.policy[0, 1] for x in solutions], [0.75, 0.5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fs.Mixture(COIN.mdp), "must be a Model or a Pool, not MDP"),
        (lambda: fs.Mixture(fs.Mixture(COIN)), "not Mixture"),
        (lambda: fs.Mixture(COIN, 0), "classes must be at least 1"),
        (lambda: fs.Mixture(COIN, 2.0), "classes must be an integer"),
        (lambda: fs.Mixture(COIN, 10**9), "classes must be at most"),
        (lambda: fs.Mixture(COIN, separate="belief"), "none of this model's blocks"),
        (lambda: fs.Mixture(COIN, separate="dynamics"), "classes cannot differ"),
        (lambda: fs.Mixture(COIN).pack([1, 2], shares=[1, 1]), "sum to 1"),
        (lambda: fs.Mixture(COIN).pack([1, 2], shares=[1]), "shares has shape"),
        (
            lambda: fs.fit(fs.Mixture(COIN), tosses((2, 1, 1), persons=["a", "a"], weights=[1, 2])),
            "person 'a' has trajectories of the weights 1 and 2",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_learned_noise_is_refused():
    tracks = 2 + np.sin(np.arange(24.0)).reshape(2, 6, 2)
    grid = fs.grid_from_tracks(tracks, 1, discount=0.9, noise=0.5, learn_noise=True)
    with pytest.raises(ValueError, match="cannot learn the noise"):
        fs.fit(fs.Mixture(fs.Model(grid.mdp, grid.centres)), grid.demos)


def test_a_very_unlikely_class_of_one_person_leaves_the_values_of_others_exact():
    # The second state has huge features, and only the first person comes there.
    mdp = fs.MDP(fs.Transitions.from_dense(np.eye(2)[:, None].repeat(2, axis=1)), discount=0)
    mixture = fs.Mixture(fs.Model(mdp, [[[0], [1]], [[0], [1e17]]]))
    others, theta = [([0, 0], [1, 0])] * 7, mixture.pack([-0.5, 2.0])
    demos = fs.Demonstrations([([1], [0]), *others], persons=[0] + [1] * 7)
    expected = mixture.log_likelihood(theta, fs.Demonstrations(others, persons=[1] * 7), each=True)
    assert_allclose(mixture.log_likelihood(theta, demos, each=True)[1:], expected, rtol=1e-12)


def test_a_theta_in_which_no_class_has_a_share_is_refused():
    with pytest.raises(ValueError, match="theta has the energy -inf for every share"):
        fs.Mixture(COIN).log_likelihood([1, -1, -np.inf, -np.inf], tosses((2, 1, 1)))
