"""The likelihood of hidden states agrees with dense twins, for every kind of model."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import fastserd as fs
from fastserd.problem.records import record_of
from tests import twins
from tests.models import test_contract as kinds
from tests.models.hidden import twin

NAMES = [
    *("single", "horizon", "belief", "undiscounted", "custom dynamics", "memory"),
    *("batched goals", "eliminated goals", "network", "discounted network"),
]


def goals_with_a_horizon():
    model = fs.Model(fs.MDP(kinds.steering(), 1, horizon=30, goals=True), kinds.features(9, 4))
    return kinds.trips(model, [-1.6, -1], [1, 2, 4], [0, 8])


MAKERS = {name: kinds.KINDS[name] for name in NAMES} | {"goals and horizon": goals_with_a_horizon}


class Case:
    """Five short trajectories with noisy, exact and missing readings, and some actions."""

    def __init__(self, name):
        self.model, self.theta, demos = MAKERS[name]()
        self.rng = rng = np.random.default_rng(0)
        n_states = self.model.mdp.n_states
        self.has_goals = self.model.mdp.goals is not None
        self.goals = demos.goals[:5].tolist() if self.has_goals else [None] * 5
        self.states, self.actions, self.rows = [], [], []
        for i, (states, actions) in enumerate(demos[:5]):
            states, actions = states[:8], actions[:7]
            rows = rng.random((len(states), n_states)) * (rng.random((len(states), n_states)) < 0.4)
            rows[rng.random(len(states)) < 0.2] = 0
            rows[np.arange(len(states)), states] = 0.7
            rows[rng.random(len(states)) < 0.25] = 1
            if self.model.mdp.terminal[states[-2]]:  # Padding must be seen to be that.
                rows[-2] = np.eye(n_states)[states[-2]]
            self.states.append(states)
            self.rows.append(rows)
            self.actions.append([a if i % 2 and rng.random() < 0.7 else None for a in actions])

    def demos(self, rows=None, **options):
        goals = self.goals if self.has_goals else None
        return fs.Demonstrations.from_likelihoods(rows or self.rows, self.actions, goals, **options)

    def check(self, demos, expected):
        """Compare values, the gradient and the scores with a twin that gives each trajectory's."""
        found = self.model.log_likelihood(self.theta, demos, each=True)
        assert_allclose(found, expected(self.theta), rtol=0, atol=1e-7)
        direction = self.rng.normal(size=self.theta.size) * 1e-4
        slopes = (expected(self.theta + direction) - expected(self.theta - direction)) / 2
        value, gradient = self.model.value_and_grad(self.theta, demos)
        assert value == pytest.approx(demos.weights @ found)
        assert gradient @ direction == pytest.approx(demos.weights @ slopes, rel=2e-3, abs=1e-8)
        likelihood = record_of(self.model).bind(demos)
        scores = likelihood.trajectory_scores(self.theta, np.arange(self.theta.size))
        assert_allclose(scores @ direction, slopes, rtol=2e-3, atol=1e-8)


@pytest.fixture(params=MAKERS, scope="module")
def case(request):
    return Case(request.param)


def test_noisy_readings_agree_with_the_dense_forward_algorithm(case):
    def expected(theta):
        given = zip(case.rows, case.actions, case.goals, strict=True)
        return np.array([twin.forward(case.model, theta, *own) for own in given])

    case.check(case.demos(weights=[1, 2, 0, 0.5, 1]), expected)


def test_detection_agrees_with_following_every_length_of_gap(case):
    n_states = case.model.mdp.n_states
    detection = case.rng.uniform(0.3, 1, n_states)
    kept = [np.unique([0, len(states) // 2, len(states) - 1]) for states in case.states]
    rows = [np.eye(n_states)[x[k]] for x, k in zip(case.states, kept, strict=True)]
    for own, states, k in zip(rows[3:], case.states[3:], kept[3:], strict=True):
        own[:, states[k[1]]] += 0.3  # Two trajectories are noisy as well.
    actions = [[x[i] for i in k[:-1]] for x, k in zip(case.actions, kept, strict=True)]
    goals = case.goals if case.has_goals else None

    def expected(theta):
        given = zip(rows, actions, case.goals, strict=True)
        return np.array(
            [twin.with_detection(case.model, theta, r, detection, a, g, 90) for r, a, g in given]
        )

    demos = fs.Demonstrations.from_likelihoods(rows, actions, goals, weights=[1, 2, 0, 0.5, 1])
    case.check(fs.Demonstrations(demos, detection=detection), expected)
    case.check(fs.Demonstrations(demos[:3], detection=detection), lambda x: expected(x)[:3])


def test_the_sum_and_the_best_path_agree_with_enumeration(case):
    rows = [
        np.where(np.eye(len(own[0]))[states[:4]] + (own[:4] > 0.8) * (own[:4] < 1), own[:4], 0)
        for own, states in zip(case.rows, case.states, strict=True)
    ][:2]
    actions = [own[:3] for own in case.actions[:2]]
    goals = case.goals[:2] if case.has_goals else None
    demos = fs.Demonstrations.from_likelihoods(rows, actions, goals)
    values = case.model.log_likelihood(case.theta, demos, each=True)
    for i, (states, taken) in enumerate(case.model.most_likely(case.theta, demos)):
        paths = twin.all_paths(case.model, case.theta, rows[i], actions[i], case.goals[i])
        assert values[i] == pytest.approx(np.log(sum(paths.values())), abs=1e-7)
        assert paths[tuple(states), tuple(taken)] == pytest.approx(max(paths.values()))


def test_exact_readings_give_the_results_of_exact_states(case):
    goals = case.goals if case.has_goals else None
    exact = fs.Demonstrations(zip(case.states, case.actions, strict=True), goals)
    rows = [np.eye(case.model.mdp.n_states)[states] for states in case.states]
    record, columns = record_of(case.model), np.arange(case.theta.size)
    value, gradient = case.model.value_and_grad(case.theta, exact)
    assert type(record.bind(case.demos(rows))) is type(record.bind(exact))
    halved = record.bind(case.demos([sp.csr_array(own / 2) for own in rows]))
    found = halved.value_and_grad(case.theta)
    assert found[0] == pytest.approx(value - np.log(2) * sum(map(len, rows)))
    assert_allclose(found[1], gradient, atol=1e-6)
    information = record.bind(exact).information(case.theta, columns)
    if np.linalg.eigvalsh(information)[0] > 1e-3 and columns.size > 2:
        assert_allclose(halved.information(case.theta, columns), information, atol=1e-5)


def test_none_is_a_row_of_ones(case):
    goals, n_states = case.goals if case.has_goals else None, case.model.mdp.n_states
    lists = [
        [None if (t + i) % 4 < 2 else state for t, state in enumerate(states)]
        for i, states in enumerate(case.states)
    ]
    demos = fs.Demonstrations(zip(lists, case.actions, strict=True), goals)
    expected = [
        twin.forward(
            case.model,
            case.theta,
            [np.ones(n_states) if s is None else np.eye(n_states)[s] for s in states],
            actions,
            goal,
        )
        for states, actions, goal in zip(lists, case.actions, case.goals, strict=True)
    ]
    assert_allclose(case.model.log_likelihood(case.theta, demos, each=True), expected, atol=1e-7)
    assert demos[0][0].tolist() == lists[0]


@pytest.mark.parametrize("name", ["eliminated goals", "discounted network", "goals and horizon"])
@pytest.mark.parametrize("detection", [None, 0.6])
def test_an_uncertain_goal_is_summed_over(name, detection):
    case = Case(name)
    rows = [np.eye(len(own[0]))[x[:3]] for own, x in zip(case.rows, case.states, strict=True)]
    for own, states in zip(rows, case.states, strict=True):
        own[1:, [states[0], 4, 5, 7]] += 0.2

    def of_goal(theta, own, goal):
        ending = np.vstack([own[:-1], own[-1] * (np.arange(len(own[0])) == goal)])
        with np.errstate(divide="ignore"):
            if detection:
                return twin.with_detection(case.model, theta, ending, detection, None, goal, 60)
            return twin.forward(case.model, theta, ending, None, goal)

    def expected(theta):
        by_goal = [[of_goal(theta, x, g) for g in np.flatnonzero(x[-1]).tolist()] for x in rows[:2]]
        return np.array([logsumexp(own) for own in by_goal])

    demos = fs.Demonstrations(fs.Demonstrations.from_likelihoods(rows[:2]), detection=detection)
    case.check(demos, expected)
    filled = case.model.most_likely(case.theta, demos)
    for (states, _), goal in zip(filled, filled.goals, strict=True):
        assert states[-1:].tolist() in ([goal], [])  # A trip that starts in its goal has no step.
    assert not case.model.check(filled)


@pytest.mark.parametrize("name", ["eliminated goals", "discounted network"])
def test_goals_are_inferred_from_noisy_readings(name):
    case, goals = Case(name), [1, 4, 7]
    rows = [np.eye(len(case.rows[0][0]))[path] for path in ([0, 1, 2], [2, 3, 2])]
    rows[1][1:, 1] = 0.5  # The first trip has passed goal 1, and the second may have ended there.
    rows[1][1, 2] = 0.5
    found = case.model.goal_probabilities(
        case.theta, fs.Demonstrations.from_likelihoods(rows), goals
    )
    logs = [[twin.forward(case.model, case.theta, own, None, g) for g in goals] for own in rows]
    assert_allclose(found, softmax(logs, axis=1), atol=1e-7)
    assert found[0, 0] == 0 < found[1, 0]


@pytest.mark.parametrize("of", ["state", "action"])
@pytest.mark.parametrize("detection", [None, 0.5])
def test_a_memory_without_features_of_its_own_changes_no_likelihood(of, detection):
    mdp, features = fs.MDP(twins.ring(6), 0.9), kinds.features(6)
    memory, theta = fs.Memory(mdp, of), fs.Model(mdp, features).pack([1.0, -2.0])
    rows = np.random.default_rng(0).random((3, 5, 6))
    rows[0, 0] = rows[1, 2] = 0.5 if detection else 1
    demos = fs.Demonstrations(fs.Demonstrations.from_likelihoods(rows), detection=detection)
    remembering = fs.Model(memory.mdp, memory.features(features))
    found = remembering.value_and_grad(theta, memory.demonstrations(demos))
    expected = fs.Model(mdp, features).value_and_grad(theta, demos)
    assert_allclose(np.append(*found), np.append(*expected), atol=1e-7)


def test_a_trip_does_not_wait_in_its_goal_unless_it_is_seen_to():
    moves = {"state": [0, 0, 1, 1, 2], "next_state": [1, 2, 2, 3, 3], "km": [1, 3, 1, 4, 2]}
    model, long = fs.Model.from_network(moves), 1 / (1 + 2 / np.e)
    demos = fs.Demonstrations([[0, None, 3], [0, None, None, 3], [0, None, None, 3, 3]])
    assert_allclose(np.exp(model.log_likelihood([-1], demos, each=True)), [1 - long, long, 1])
    counted = fs.Demonstrations(demos[:2], weights=[1 - long, long])
    assert fs.fit(model, counted, None).theta == pytest.approx(-1, abs=1e-3)
    assert list(model.check(fs.Demonstrations([[0, *[None] * 9, 3], [0, None, 3]]))) == [0]


def test_paths_are_not_lost_to_underflow():
    """The only path that explains the last reading is 1e-900 times as likely before it."""
    model = fs.Model(fs.MDP(fs.Transitions.from_dense(np.eye(2)[:, None])), [[0.0], [1.0]])
    rows = np.array([[1, 1e-300]] * 3 + [[1e-200, 1]] * 5)
    value = model.log_likelihood([0.0], fs.Demonstrations.from_likelihoods([rows]))
    assert value == pytest.approx(-900 * np.log(10))


@pytest.mark.slow
def test_a_long_trajectory_agrees_with_the_dense_forward_algorithm():
    """Its trellis has too many nodes for 16-bit indices, and its likelihood is below 1e-3000."""
    case = Case("single")
    rows = case.rng.random((10_000, 9)) / 2
    value = case.model.log_likelihood(case.theta, fs.Demonstrations.from_likelihoods([rows]))
    assert value == pytest.approx(twin.forward(case.model, case.theta, rows), abs=1e-4)


def test_many_pieces_and_threads_give_the_same_sums(force):
    case = Case("batched goals")
    whole = case.model.value_and_grad(case.theta, case.demos())
    force("small trellises")
    assert_allclose(
        np.append(*case.model.value_and_grad(case.theta, case.demos())), np.append(*whole)
    )
