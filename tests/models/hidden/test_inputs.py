"""Demonstrations with hidden states: their forms, their errors, and what needs exact states."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fastserd as fs
from tests import twins

from_likelihoods = fs.Demonstrations.from_likelihoods
LINE = fs.Model.from_network(
    {"state": [0, 1, 2, 0], "next_state": [1, 2, 3, 2], "km": [1, 1, 1, 3]}
)
TOWNS = fs.Model.from_network(
    {"state": list("aabbc"), "next_state": list("bccdd"), "km": [1, 2, 1, 3, 1]}
)


def ring(n=6, **options):
    return fs.Model(fs.MDP(twins.ring(n), 0.9, **options), np.arange(n)[:, None] / n)


@pytest.mark.parametrize(
    ("likelihoods", "actions", "message"),
    [
        (np.ones((3, 2)), None, "put a single array in a list"),
        ([], None, "there are no trajectories"),
        ([np.ones(3)], None, r"likelihoods\[0\] has shape \(3,\)"),
        ([np.ones((1, 3))], None, "at least one step"),
        ([np.ones((2, 3)), np.ones((2, 4))], None, r"likelihoods\[1\] has other columns"),
        ([[[1, 0], [0.5, -2]]], None, r"likelihoods\[0\]\[1, 1\] is -2.*np.exp"),
        ([sp.csr_array([[1, 0], [np.nan, 1]])], None, r"likelihoods\[0\]\[1, 0\] is nan"),
        ([[[1, 0], [0, 0]]], None, r"row 1 of likelihoods\[0\] is all zeros"),
        ([np.ones((3, 2))], [[0]], r"actions\[0\] has shape \(1,\)"),
        ([np.ones((3, 2))], [0, 1], "one list, or None, for each of the 1 trajectories"),
    ],
)
def test_bad_likelihoods_are_named(likelihoods, actions, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_likelihoods(likelihoods, actions)


@pytest.mark.parametrize("detection", [0, -0.1, 1.5, np.nan, [[0.5]], "half"])
def test_bad_detection_is_named(detection):
    with pytest.raises((TypeError, ValueError), match="detection"):
        fs.Demonstrations([[0, 3]], detection=detection)


@pytest.mark.parametrize(
    ("demos", "message"),
    [
        (
            from_likelihoods([np.full((2, 5), 0.5)]),
            "readings are for 5 states, and the model has 4",
        ),
        (from_likelihoods([np.eye(3)]), "readings are for 3 states"),
        (from_likelihoods([[[1, 0, 0, 0], [1, 1, 1, 1]]]), "last state does not tell its goal"),
        (
            fs.Demonstrations(
                fs.Demonstrations.from_steps([0, 2], None, [1, 3], episodes=[0, 0]), detection=0.5
            ),
            "step 0 does not lead to the state after it",
        ),
        (fs.Demonstrations([[0, 3]], detection=[0.5, 0.5]), "detection has 2 entries"),
        (fs.Demonstrations([[0, None, 3]], detection=0.5), "list only the recorded states"),
        (fs.Demonstrations([[0, 1, None, None]]), "last state does not tell its goal"),
        (fs.Demonstrations([[0, 2, 3], [1, None, 2]]), "trajectory 1, step 1 is impossible"),
        (fs.Demonstrations([[0, 2, 1, 3]], detection=0.5), "trajectory 0, step 1 is impossible"),
        (fs.Demonstrations([[0, 3]], detection=[1, 1, 1, 1]), "trajectory 0, step 0 is impossible"),
    ],
)
def test_demonstrations_that_do_not_fit_the_model_are_named(demos, message):
    if message.startswith("trajectory 1"):
        demos = fs.Demonstrations(demos, goals=[3, 3])
    with pytest.raises(ValueError, match=message):
        fs.fit(LINE, demos)


def test_check_lists_every_trajectory_without_a_path():
    trips = [[0, None, 3], [2, None, 1], [0, None, None, 3], [1, None, 0], [0, None, 9]]
    assert list(LINE.check(fs.Demonstrations(trips))) == [1, 3, 4]
    assert list(LINE.check(fs.Demonstrations([[0, 3], [2, 1, 3], [1, 3]], detection=0.5))) == [1]


def test_labels_match_for_states_columns_and_detection():
    assert TOWNS.mdp.state_labels == tuple("abcd")
    frame = pd.DataFrame({"d": [0, 0, 1], "c": [0, 0.2, 0], "a": [1, 0, 0], "b": [0, 0.6, 0]})
    detection = {"d": 1, "c": 0.2, "b": 0.6, "a": 0.5}
    pairs = [
        (fs.Demonstrations([["a", None, "d"]]), fs.Demonstrations([[0, None, 3]])),
        (from_likelihoods([frame]), from_likelihoods([frame[list("abcd")].to_numpy()])),
        (
            fs.Demonstrations([["a", "d"]], detection=detection),
            fs.Demonstrations([[0, 3]], detection=[0.5, 0.6, 0.2, 1]),
        ),
    ]
    for labelled, numbered in pairs:
        assert TOWNS.log_likelihood([-1], labelled) == TOWNS.log_likelihood([-1], numbered)
    filled = TOWNS.most_likely([-1], pairs[2][0])
    assert [filled.state_labels[state] for state in filled[0][0]] == ["a", "c", "d"]


def test_a_frame_allows_only_the_states_of_its_columns():
    def value(rows, columns):
        frame = pd.DataFrame(rows, columns=list(columns))
        return TOWNS.log_likelihood([-1], from_likelihoods([frame], goals=["d"]))

    assert value([[1, 0], [1, 1]], "bc") == value([[0, 1, 0, 0], [0, 1, 1, 0]], "abcd") < 0
    signed = fs.Model.from_network({"state": [-5, -4], "next_state": [-4, -3], "km": [1, 1]})
    twice = pd.DataFrame([[1, 0, 0], [0, 0.2, 0.3]], columns=["-5", "-4", "-4.0"])
    with pytest.raises(ValueError, match="two columns of the likelihoods name state '-4'"):
        signed.log_likelihood([-1], from_likelihoods([twice]))


def test_filled_in_gaps_keep_the_time_at_which_their_trajectory_starts():
    model = ring(horizon=8)
    frame = {"episode": [0, 0, 1, 1], "step": [0, 1, 5, 6], "state": [0, 1, 1, 3]}
    demos = fs.Demonstrations(fs.Demonstrations.from_frame(frame), detection=0.5)
    late = {"episode": [0, 0, 1, 1, 1], "step": [0, 1, 5, 6, 7], "state": [0, 1, 1, 2, 3]}
    filled = model.most_likely([1.0], demos)
    expected = model.most_likely([1.0], fs.Demonstrations.from_frame(late))
    assert model.log_likelihood([1.0], filled) == model.log_likelihood([1.0], expected)


def test_a_selection_keeps_its_own_readings():
    rows = np.random.default_rng(0).random((4, 3, 6))
    model, demos = ring(), from_likelihoods(rows, weights=[1, 2, 3, 4])
    theta = model.pack([1.0])
    each = model.log_likelihood(theta, demos, each=True)
    assert_allclose(model.log_likelihood(theta, demos[[3, 0, 3]], each=True), each[[3, 0, 3]])


def test_most_likely_fills_in_the_actions_of_exact_steps_and_keeps_the_rest():
    model = fs.Model(ring(goals=True).mdp, np.ones((6, 1)))
    steps = fs.Demonstrations.from_steps(
        [0, 3, 1], None, [1, 2, None], episodes=[0, 0, 1], goals=[2, 2], persons=["x", "y"]
    )
    filled = model.most_likely(model.pack([-3.0]), steps)
    assert filled.states.tolist() == [0, 3, 1]
    assert filled.next_states.tolist() == [1, 2, 2]
    assert filled.actions[0] == filled.actions[2] == 1 - filled.actions[1]
    assert (filled.goals.tolist(), filled.persons.tolist()) == ([2, 2], ["x", "y"])


def test_a_gap_that_is_too_long_is_refused_and_a_large_map_is_not_searched():
    model = ring(20_000)
    theta = model.pack([0.0])
    with pytest.raises(MemoryError, match=r"trajectory 1, step \d+ lies in a gap that is too long"):
        model.log_likelihood(theta, fs.Demonstrations([[0, None, 2], [0, *[None] * 9999, 0]]))
    near = fs.Demonstrations([[None, 5, None, None, 6, None]])
    small = ring(20)
    assert model.log_likelihood(theta, near) == pytest.approx(
        small.log_likelihood(small.pack([0.0]), near)
    )


def test_what_needs_exact_states_says_so():
    model, demos = ring(), fs.Demonstrations([([0, None, 2], [1, 1])])
    calls = (
        lambda: fs.m_estimate(fs.BoltzmannDynamics([[0, 1, 2]] * 3, [[0, 0]] * 3), demos),
        lambda: fs.reirl(model, demos),
    )
    for call in calls:
        with pytest.raises(ValueError, match=r"needs exact states.*most_likely"):
            call()
