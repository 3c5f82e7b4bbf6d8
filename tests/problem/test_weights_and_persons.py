"""Each trajectory has a weight and a person, from lists, tables and tracks alike."""

import pickle
import warnings

import numpy as np
import pytest

import fastserd as fs
from tests import twins

pytestmark = pytest.mark.filterwarnings("error")

TRIPS = [[0, 1, 2], [5, 4], [3, 2, 1]]
WEIGHTS, PERSONS = [2.0, 0.0, 0.5], ["7", "7", "9"]
ROLES = {"weight": "w", "person": "who"}
HEADER = "episode,state,action,w,who\n"


def of(demos):
    """Return the weights and the persons as lists."""
    return demos.weights.tolist(), None if demos.persons is None else demos.persons.tolist()


def test_by_default_weights_are_ones_and_there_are_no_persons():
    assert of(fs.Demonstrations(TRIPS)) == ([1, 1, 1], None)


def test_every_form_gives_the_same_and_keeps_it(read):
    flat, episodes = ([3, 0, 5, 1, 2], None, [2, 1, 4, 2, 1]), [2, 0, 1, 0, 2]
    weights, persons = np.array(WEIGHTS)[episodes], np.array([7.0, 7, 9])[episodes]
    frame = {"episode": episodes, "state": flat[0], "next_state": flat[2]}
    rows = "0,0,0,2,7\n2,3,0,1/2,9\n0,1,0,2.0,7.0\n1,5,0,0,7\n"
    for given in (
        fs.Demonstrations(TRIPS, weights=WEIGHTS, persons=[7, 7.0, "9"]),
        fs.Demonstrations(TRIPS, weights=np.float32(WEIGHTS), persons=iter(PERSONS)),
        fs.Demonstrations.from_steps(*flat, episodes=episodes, weights=WEIGHTS, persons=PERSONS),
        fs.Demonstrations.from_steps(*flat, episodes=episodes, weights=weights, persons=persons),
        fs.Demonstrations.from_frame(frame | {"w": weights, "who": persons}, columns=ROLES),
        read(HEADER + rows, columns=ROLES),
    ):
        demos = pickle.loads(pickle.dumps(given))
        assert of(demos) == (WEIGHTS, PERSONS)
        assert of(demos[::-1]) == (WEIGHTS[::-1], PERSONS[::-1])
        assert of(demos[[2, 2, 1]]) == ([0.5, 0.5, 0], ["9", "9", "7"])
        assert not demos.weights.flags.writeable
        assert not demos.persons.flags.writeable


def test_existing_demonstrations_keep_what_is_not_given():
    weights = np.array(WEIGHTS)
    demos = fs.Demonstrations(TRIPS, goals=[9, 9, 9], weights=weights)
    weights[:] = 7
    demos = fs.Demonstrations(demos, persons=PERSONS)
    assert (of(demos), demos.goals.tolist()) == ((WEIGHTS, PERSONS), [9, 9, 9])
    assert of(fs.Demonstrations(demos, weights=[1, 2, 3])) == ([1, 2, 3], PERSONS)


def test_memory_keeps_them():
    demos = fs.Demonstrations(TRIPS, weights=WEIGHTS, persons=PERSONS)
    memory = fs.Memory(fs.MDP(twins.ring(6), goals=True))
    assert of(memory.demonstrations(demos)) == (WEIGHTS, PERSONS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1]}, r"weights\[1\] is -1"),
        ({"weights": [1, np.nan, 1]}, r"weights\[1\] is nan"),
        ({"weights": [0, 0, 0]}, "weights are all 0"),
        ({"weights": [1, 1e300, 1]}, r"largest is 1e\+300"),
        ({"weights": [0, 1e-300, 0]}, "largest is 1e-300"),
        ({"weights": [1, 1]}, "each of the 3 trajectories"),
        ({"weights": 2}, "each of the 3 trajectories"),
        ({"weights": ["1", "2", "3"]}, "weights must hold real numbers"),
        ({"persons": [1, None, 2]}, r"persons\[1\] is None"),
        ({"persons": np.array([1, 2, np.nan])}, r"persons\[2\] is nan"),
        ({"persons": ["a", "", "b"]}, r"persons\[1\] is ''"),
        ({"persons": np.eye(3)}, r"persons\[0\] is \["),
        ({"persons": [1, 2]}, "each of the 3 trajectories"),
        ({"persons": "ann"}, "persons must be a list"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fs.Demonstrations(TRIPS, **options)


@pytest.mark.parametrize("name", ["weights", "persons"])
def test_the_steps_of_an_episode_must_agree(name):
    with pytest.raises(ValueError, match=rf"{name}\[2\] is .* and {name}\[0\] is"):
        fs.Demonstrations.from_steps(
            [0, 1, 2], None, [2, 1, 0], episodes=[0, 1, 0], **{name: [1, 2, 3]}
        )


def test_a_slice_without_weight_is_rejected():
    with pytest.raises(ValueError, match="weights of the selected trajectories are all 0"):
        fs.Demonstrations(TRIPS, weights=WEIGHTS)[1:2]


def test_columns_are_not_read_unless_they_are_named(read):
    content = "episode,state,action,weight,person\n0,0,0,70,a\n0,1,0,71,b\n"
    with pytest.warns(UserWarning, match="'weight' is ignored; to weight the episodes by it"):
        assert of(read(content)) == ([1], None)
    assert of(read(content, columns={"weight": None})) == ([1], None)
    with pytest.raises(ValueError, match="no column 'mass'"):
        read(content, columns={"weight": "mass"})
    with pytest.raises(ValueError, match="its keys are"):
        fs.Model.from_network({"state": [0], "next_state": [1], "x": [1]}, columns={"weight": "x"})


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,0,0,1,a\n1,0,0,3,a\n0,1,0,2,a\n", "line 4: the weight is 2.0 here and 1.0 on line 2"),
        ("0,0,0,1,a\n0,1,0,1,b\n", "line 3: the person is 'b' here and 'a' on line 2"),
        ("0,0,0,1,a\n1,1,0,-1,a\n", "line 3: the weight is -1"),
        ("0,0,0,1,a\n0,1,0,,a\n", "line 3: w is empty"),
        ("0,0,0,1,a\n0,1,0,1,\n", "line 3: the person is missing"),
        ("0,0,0,0,a\n1,1,,1,a\n", "weights in .*demos.csv are all 0"),
    ],
)
def test_mistakes_in_a_table_name_the_line(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read(HEADER + rows, columns=ROLES)


def test_the_weights_show_the_decimal_mark(read):
    content = "episode;state;action;w\n0;0;0;1.250\n1;0;0;0.5\n"
    assert of(read(content, columns={"weight": "w"})) == ([1.25, 0.5], None)


def test_pieces_share_the_weight_and_person_of_their_episode():
    frame = {"episode": [1, 1, 1, 1, 2, 3, 3], "step": [0, 1, 4, 5, 0, 0, 1], "state": range(7)}
    frame |= {"w": [3, 3, 3, 3, 9, 4, 4], "who": list("aaaabcc")}
    with pytest.warns(UserWarning, match="cut at such gaps"):
        demos = fs.Demonstrations.from_frame(frame, columns=ROLES)
    assert of(demos) == ([3, 3, 4], ["a", "a", "c"])


def test_one_column_may_be_both_episode_and_person(read):
    content = "{},state,action\nbo,0,0\nann,1,0\n"
    both = {"episode": "who", "person": "who"}
    assert of(read(content.format("who"), columns=both))[1] == ["ann", "bo"]
    assert of(read(content.format("episode"), columns={"person": "episode"}))[1] == ["ann", "bo"]
    with pytest.raises(ValueError, match="cannot be both"):
        read(content.format("who"), columns={"episode": "who", "weight": "who"})


def test_tracks_pass_them_to_their_pieces():
    table = {"person": list("bbbbbaa"), "x": [0, 1, np.nan, 2, 3, 0, 1], "y": [0] * 7}
    table |= {"weight": [2] * 5 + [5] * 2}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert of(fs.grid_from_tracks(table, 1).demos) == ([1, 1, 1], None)
    assert ["'weight' is ignored" in str(x.message) for x in caught] == [True]
    roles = {"weight": "weight", "person": "person"}
    assert of(fs.grid_from_tracks(table, 1, columns=roles).demos) == ([5, 2, 2], ["a", "b", "b"])
    with pytest.raises(ValueError, match=r"row 6: the weight is 6\.0 here and 5\.0 on row 5"):
        fs.grid_from_tracks(table | {"weight": range(7)}, 1, columns=roles)
