"""With gaps="unseen", skipped steps and empty states are states that were not seen."""

import numpy as np
import pytest

import fastserd as fs

pytestmark = pytest.mark.filterwarnings("error")


def read(**columns):
    return fs.Demonstrations.from_frame(columns, gaps="unseen")


def as_lists(demos):
    return [(states.tolist(), actions.tolist()) for states, actions in demos]


def chain(**options):
    """Return a model of five states in a row. Action 0 goes left and action 1 goes right."""
    targets = np.clip(np.arange(5)[:, None, None] + [[-1], [1]], 0, 4)
    mdp = fs.MDP(fs.Transitions.from_neighbours(targets, np.ones(targets.shape)), 0.9, **options)
    return fs.Model(mdp, np.c_[[0.0, 1, -1, 2, 0.5]])


def test_skips_and_empty_cells_in_any_order_of_rows():
    demos = read(
        episode=["b", "a", "a", "b", "a", "b"],
        step=[2, 4, 0, 0, 1, 1],
        state=[2, 4, 0, 0, 1, None],
        action=[None, None, 1, 1, 0, 1],
    )
    assert as_lists(demos) == [([0, 1, None, None, 4], [1, 0, None, None]), ([0, None, 2], [1, 1])]


def test_a_stated_next_state_is_kept():
    demos = read(episode=[0] * 3, step=[0, 3, 4], state=[0, 3, None], next_state=[1, 4, 3])
    assert as_lists(demos)[0][0] == [0, 1, None, 3, 4, 3]


def test_whole_numbers_count_steps_even_if_none_follows_another():
    assert read(episode=[0] * 3, step=[0, 5, 10], state=[0, 1, 2]).n_steps == 10
    with pytest.warns(UserWarning, match="rise by at least 60, and every number between"):
        assert read(episode=[0] * 3, step=[0, 60, 180], state=[0, 1, 2]).n_steps == 180
    days = np.datetime64("2024-05-01") + np.cumsum([0, 1, 3, 3, 4, 3])
    assert read(episode=[0] * 6, step=days, state=[0] * 6).n_steps == 14


def test_dates_and_labels():
    days = ["2024-05-01", "2024-05-02", "2024-05-05"]
    demos = read(episode=[0] * 3, step=days, state=["inn", "ford", "mill"])
    assert [demos.state_labels[x] if x >= 0 else x for x in demos.states] == ["inn", "ford", -1, -1]


def test_each_step_counts_at_its_own_time_of_a_horizon():
    demos = read(episode=[0, 0, 1, 1, 1], step=[0, 1, 1, 3, 4], state=[0, 1, 2, 2, 3])
    policy = chain(horizon=5).solve([1.0]).policy
    either_way = policy[1, 2, 0] * policy[2, 1, 1] + policy[1, 2, 1] * policy[2, 3, 0]
    expected = np.log([policy[0, 0, 1], either_way * policy[3, 2, 1]])
    assert chain(horizon=5).log_likelihood([1.0], demos, each=True) == pytest.approx(expected)


def test_an_episode_keeps_its_goal_weight_and_person():
    table = {"episode": [0, 0, 0, 1, 1], "step": [0, 1, 3, 0, 2], "state": [0, 1, 3, 4, 2]}
    table |= {"goal": [None, 4, None, None, None], "w": [2, 2, 2, 3, 3]}
    columns = {"weight": "w", "person": "episode"}
    demos = fs.Demonstrations.from_frame(table, columns=columns, gaps="unseen")
    assert (demos.goals.tolist(), demos.weights.tolist()) == ([4, 2], [2, 3])
    assert demos.persons.tolist() == ["0", "1"]


def test_a_message_names_the_line_after_a_gap(tmp_path):
    path = tmp_path / "walk.csv"
    path.write_text("episode,step,state\n0,0,0\n0,3,1\n0,4,4\n")
    (reason,) = chain().check(fs.Demonstrations.from_csv(path, gaps="unseen")).values()
    assert f"step 3 ({path}, line 3) is impossible" in reason


def test_the_default_names_the_option():
    table = {"episode": [0, 0, 0], "step": [0, 1, 3], "state": [0, 1, 3]}
    with pytest.warns(UserWarning, match="cut at such gaps.*use gaps='unseen'"):
        assert fs.Demonstrations.from_frame(table).n_steps == 1
    with pytest.raises(ValueError, match=r"row 1: the state is missing.*use gaps='unseen'"):
        fs.Demonstrations.from_frame(table | {"state": [0, None, 3]})


def test_bad_input():
    with pytest.raises(ValueError, match=r"row 2: step 10+ follows step 1, and filling.*memory"):
        read(episode=[0, 0, 0], step=[0, 1, 10**14], state=[0, 1, 2])
    with pytest.raises(ValueError, match="has no state"):
        read(episode=[0, 0], state=[None, None])
    with pytest.raises(ValueError, match="gaps must be"):
        fs.Demonstrations.from_frame({"episode": [0, 0], "state": [0, 1]}, gaps="ignored")
