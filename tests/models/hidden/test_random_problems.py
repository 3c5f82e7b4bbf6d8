"""On random problems with dead ends and forbidden actions, hidden states agree with the twins."""

import numpy as np
import pytest

import fastserd as fs
from fastserd.problem.records import record_of
from tests.models import test_contract as kinds
from tests.models.hidden import twin


def random_problem(seed):
    """Return a model and its theta. The seed chooses the discount, the horizon and the goals."""
    rng = np.random.default_rng(seed)
    n_states, n_actions, n_outcomes = 7, 3, 1 + seed % 2
    next_states = rng.integers(n_states, size=(n_states, n_actions, n_outcomes))
    dynamics = fs.Transitions.from_neighbours(
        next_states, rng.dirichlet(np.ones(n_outcomes), (n_states, n_actions))
    )
    allowed = rng.random((n_states, n_actions)) < 0.7
    allowed[:, 0] = True
    discount, horizon = [(1, None), (0.9, None), (1, 6)][seed // 2 % 3]
    has_goals = seed // 6 % 2 == 1
    terminal = [6] if not has_goals or seed // 12 % 2 else None
    mdp = fs.MDP(dynamics, discount, terminal, allowed, horizon, goals=has_goals or None)
    return fs.Model(mdp, 1 + rng.random((n_states, n_actions, 2))), np.array([-1.0, -0.7]), rng


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("detection", [None, 0.5])
def test_a_trajectory_has_its_twins_value_or_is_refused_if_that_is_zero(seed, detection, force):
    force("small trellises")
    model, theta, rng = random_problem(seed)
    rows = rng.random((4, 7)) * (rng.random((4, 7)) < 0.5)
    rows[np.arange(4), rng.integers(7, size=4)] = 0.5
    actions = [None if rng.random() < 0.7 else int(rng.integers(3)) for _ in range(3)]
    goal = None if model.mdp.goals is None else int(rng.integers(6))
    demos = fs.Demonstrations.from_likelihoods([rows], [actions], None if goal is None else [goal])
    demos = fs.Demonstrations(demos, detection=detection)

    def expected(x):
        with np.errstate(divide="ignore"):
            if detection:
                return twin.with_detection(model, x, rows, detection, actions, goal, 40)
            return twin.forward(model, x, rows, actions, goal)

    try:
        value, gradient = model.value_and_grad(theta, demos)
    except ValueError as error:  # Either no path is possible, or every one is only padding.
        assert expected(theta) == -np.inf or "no step outside" in str(error)  # noqa: PT017
        return
    assert value == pytest.approx(expected(theta), abs=1e-6)
    slope = (expected(theta + 1e-4) - expected(theta - 1e-4)) / 2e-4
    assert gradient.sum() == pytest.approx(slope, abs=1e-3)
    assert np.isfinite(record_of(model).bind(demos).information(theta, np.arange(2))).all()
    filled = model.most_likely(theta, demos)
    reasons = model.check(filled).values() if filled.n_steps else []
    assert all("cannot reach its goal" in reason for reason in reasons)  # The goal is random.


def test_short_noisy_trips_on_a_large_map_agree_with_the_whole_map(force):
    model, theta, exact = kinds.short_trips_on_a_large_map()
    lists = [([*states[:2], None, *states[3:]], None) for states, _ in exact[:6]]
    demos = fs.Demonstrations(lists, exact.goals[:6])
    local = np.append(*model.value_and_grad(theta, demos))
    force("no neighbourhoods")
    assert local == pytest.approx(np.append(*model.value_and_grad(theta, demos)), abs=1e-4)
