"""Goals, times and labels in demonstrations."""

import numpy as np
import pytest

import fastserd as fs
from fastserd.problem.demonstrations.storage import deserialise_demonstrations, serialise_steps
from fastserd.problem.records import record_of
from tests.problem.helpers import steps

pytestmark = pytest.mark.filterwarnings("error")

TRIPS = [[0, 1, 2], [5, 4], [3, 2, 1]]
CUT = {"episode": [1, 1, 1, 1, 1, 2, 2], "step": [0, 1, 4, 5, 9, 2, 3], "state": list("abcdeab")}


def cut_trips(**more):
    with pytest.warns(UserWarning, match="cut at such gaps"):
        return fs.Demonstrations.from_frame(CUT | more)


def test_trips_of_states_alone_end_at_their_goals():
    demos = fs.Demonstrations(TRIPS)
    assert steps(demos) == steps(fs.Demonstrations([(trip, None) for trip in TRIPS]))
    assert steps(demos)[1] == [(5, None, 4)]
    assert demos.goals.tolist() == [2, 4, 1]
    assert fs.Demonstrations(np.array([[0, 1], [2, 3]])).goals.tolist() == [1, 3]
    assert fs.Demonstrations([([7, 8], [0, 0]), [3]]).goals.tolist() == [8, -1]


@pytest.mark.parametrize(
    ("goals", "expected"),
    [
        (np.array([9, 8, 7]), [9, 8, 7]),
        ([9, None, 7], [9, 4, 7]),
        (["west", None, "east"], ["west", 4, "east"]),
    ],
)
def test_goals_are_given_in_any_form_and_follow_a_slice(goals, expected):
    flat = [3, 0, 5, 1, 2], None, [2, 1, 4, 2, 1]
    episodes = [2, 0, 1, 0, 2]
    each = [goals[i] for i in episodes]
    frame = {"episode": episodes, "state": flat[0], "next_state": flat[2], "Goal": each}
    for demos in (
        fs.Demonstrations(TRIPS, goals),
        fs.Demonstrations.from_steps(*flat, episodes=episodes, goals=goals),
        fs.Demonstrations.from_steps(*flat, episodes=episodes, goals=each),
        fs.Demonstrations.from_frame(frame),
    ):
        assert demos.goals.tolist() == expected
        assert demos[::-1].goals.tolist() == expected[::-1]
        assert demos[[2, 2]].goals.tolist() == [expected[2]] * 2


def test_pieces_keep_the_goal_of_the_whole_trip():
    assert cut_trips().goals.tolist() == ["e", "e", "b"]
    assert cut_trips()[:1].goals.tolist() == ["e"]
    assert cut_trips(goal=[None] * 4 + ["z", None, None]).goals.tolist() == ["z", "z", "b"]


def test_a_goal_column_that_means_something_else_is_refused_only_when_needed():
    frame = {"episode": [0, 0, 0], "state": [0, 1, 2]}
    demos = fs.Demonstrations.from_frame(frame | {"goal": [False, False, True]})
    assert steps(demos) == steps(fs.Demonstrations.from_frame(frame))
    with pytest.raises(ValueError, match="row 0: the goal is 0 here and 1 elsewhere"):
        _ = demos.goals


@pytest.mark.parametrize(
    ("goals", "message"),
    [
        ([1, 2], "one goal for each of the 3"),
        ("west", "must be a list"),
        ([0, -1, 2], r"goals\[1\] is -1"),
        ([[0, 1]] * 3, "Name a set of states"),
    ],
)
def test_mistaken_goals_are_named(goals, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fs.Demonstrations(TRIPS, goals)


def test_goals_and_times_are_stored_only_when_there_are_some():
    meta, arrays = serialise_steps(record_of(fs.Demonstrations(TRIPS)))
    assert set(meta) == {"demos_timed", "demos_state_labels", "demos_action_labels"}
    assert set(arrays) == {"states", "actions", "next_states", "lengths"}
    stored = serialise_steps(record_of(cut_trips(goal=[None] * 6 + ["z"])))
    again = deserialise_demonstrations(*stored)
    assert again.goals.tolist() == ["e", "e", "z"]
    assert record_of(again).times.tolist() == [0, 4, 2]
    stored[1]["demos_goals"] = np.array([0, 1, 0])
    with pytest.raises(ValueError, match="demos_goals"):
        deserialise_demonstrations(*stored)


def test_labels_and_tuples_are_read_as_a_frame_reads_them():
    for states in ["s10", "s2", "hall"], [(0, 0), (np.int64(0), np.int64(1)), (1, 1)]:
        frame = {"episode": [0, 0, 0], "state": states, "action": ["up", None, None]}
        expected = fs.Demonstrations.from_frame(frame)
        for demos in (
            fs.Demonstrations([(states, ["up", None])]),
            fs.Demonstrations.from_steps(states[:2], ["up", None], states[1:], episodes=["a", "a"]),
        ):
            assert steps(demos) == steps(expected)
            assert demos.state_labels == expected.state_labels
    assert expected.state_labels == ("(0, 0)", "(0, 1)", "(1, 1)")


def test_a_list_of_steps_is_not_taken_for_a_trajectory_in_silence():
    two = [(0, 1), (2, 3)]
    with pytest.warns(UserWarning, match=r"read as \(states, actions\).*zip"):
        assert steps(fs.Demonstrations([two])) == [[(0, 2, 1), (1, 3, None)]]
    assert steps(fs.Demonstrations([tuple(zip(*two, strict=True))])) == [[(0, 1, 2), (2, 3, None)]]
    for mistake in [[*two, (4, 5)]], two, ([0, 1, 2], [1, 1]):
        with pytest.raises((TypeError, ValueError), match=r"zip\(\*steps\)"):
            fs.Demonstrations(mistake)


def test_an_impossible_step_names_the_trap_too():
    model = fs.Model(fs.MDP(fs.Transitions.from_dense(np.ones((3, 2, 3)) / 3)), np.eye(3))
    with pytest.raises(ValueError, match=r"not as steps \[\(s, a\), \(s, a\)\].*action is 2"):
        model.log_likelihood([0, 0, 0], fs.Demonstrations(np.array([[[0, 1], [2, 1]]])))


def test_demonstrations_take_new_goals_and_keep_their_labels():
    demos = fs.Demonstrations(cut_trips(), goals=["c", None, None])
    assert demos.goals.tolist() == ["c", "e", "b"]
    assert steps(demos) == steps(cut_trips())


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_columns_with_gaps_are_read_and_whole_frames_are_not(library):
    frames = pytest.importorskip(library)
    actions = frames.Series([1, None], dtype="Int64" if library == "pandas" else None)
    trips = [(frames.Series([0, 1, 2]), actions), [4, 3]]
    demos = fs.Demonstrations(trips, goals=frames.Series([None, 7]))
    assert steps(demos)[0] == [(0, 1, 1), (1, None, 2)]
    assert demos.goals.tolist() == [2, 7]
    frame = frames.DataFrame({"state": [0, 1], "action": [1, 0]})
    for mistake in frame, [frame], [(0, frame)]:
        with pytest.raises(TypeError, match="from_frame"):
            fs.Demonstrations(mistake)
