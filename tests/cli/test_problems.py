"""`fastserd fit` on tables with terminal states, horizons, goals and non-feature columns."""

from pathlib import Path

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from tests.cli.helpers import read, write

pytestmark = pytest.mark.usefixtures("empty_folder")

FIT = ["fit", "demos.csv", "--transitions", "t.csv", "--features", "f.csv", "--out", "out"]


def weights(*flags):
    """Run the fit with these flags, and return the weights by feature name."""
    assert main([*FIT, *flags]) == 0
    return {x: float(row["weight"]) for x, row in read("out/weights.csv", "feature").items()}


def write_demos(demos, first=0):
    rows = []
    for episode, (states, actions) in enumerate(demos):
        rows += [(episode, t, *x) for t, x in enumerate(zip(states, [*actions, ""]), first)]  # noqa: B905
    write("demos.csv", "episode step state action", rows)


@pytest.fixture(scope="module")
def lake():
    """The frozen lake: its rows, the model in which holes and goal are terminal, and walks."""
    ends, shifts, rows = [5, 7, 11, 12, 15], [(0, -1), (1, 0), (0, 1), (-1, 0)], []
    p = np.zeros((16, 4, 16))
    for s, a, slip in np.ndindex(16, 4, 3):
        y, x = np.clip(np.add(divmod(s, 4), shifts[(a + slip - 1) % 4]), 0, 3)
        target = s if s in ends else int(4 * y + x)
        rows.append((s, a, target, 1 / 3, target in ends))
        p[s, a, target] += 1 / 3
    model = fs.Model(fs.MDP(fs.Transitions.from_dense(p), 0.95, ends), np.eye(16)[:, 15:])
    return rows, model, model.solve([30.0]).sample(0, 300, 200, rng=0)


@pytest.fixture
def lake_weight(lake):
    write_demos(lake[2])
    write("f.csv", "state goal", [(s, int(s == 15)) for s in range(16)])
    (weight,) = fs.fit(*lake[1:]).reward_weights
    assert weight == pytest.approx(30, abs=4)
    return {"goal": pytest.approx(weight, abs=1e-3)}


@pytest.mark.parametrize("form", ["terminated", "done", "marks the state", "flag", "zeros"])
def test_holes_and_goal_are_terminal_however_the_table_says_so(lake, lake_weight, form, capsys):
    rows, flags = [(*row[:4], row[4] and row[0] == row[2]) for row in lake[0]], []
    if form == "terminated":
        write("t.csv", "state action next_state p terminated", lake[0])
    elif form == "done":
        write("t.csv", "state action next_state p Done", [(*x[:4], "NY"[x[4]]) for x in lake[0]])
    elif form == "marks the state":
        write("t.csv", "state action next_state p terminal", rows)
    elif form == "flag":
        write("t.csv", "state action next_state p", [row[:4] for row in rows])
        flags = ["--terminal", "5,7,11", "--terminal", "12, 15"]
    else:
        write("t.csv", "state action next_state p", [(*x[:3], 0 if x[4] else x[3]) for x in rows])
    assert weights("--discount", "0.95", *flags) == lake_weight
    states = read("out/states.csv", "state")
    assert [s for s in states if states[s]["terminal"] == "1"] == ["5", "7", "11", "12", "15"]
    warned = capsys.readouterr().err
    assert "like 4 more: states 7, 11, 12, 15" in warned if form == "zeros" else not warned


def test_states_that_only_look_terminal_are_pointed_out(lake, lake_weight, capsys):
    write("t.csv", "state action next_state p reward", lake[0])
    assert weights("--discount", "0.95")["goal"] < 10
    ignored, resting = capsys.readouterr().err.splitlines()
    assert "column 'reward' is ignored" in ignored
    assert "which no move leaves" in resting
    assert "--terminal" in resting


@pytest.mark.parametrize("action", ["observed", "unobserved"])
def test_a_move_may_terminate_an_episode_in_a_state_that_others_pass(action, capsys):
    moves = [("a", "on", "b", 0), ("a", "stop", "a", 1), ("b", "on", "a", 0), ("b", "stop", "b", 1)]
    write("t.csv", "state action next_state terminated", moves)
    write("f.csv", "state action on", [(s, a, int(a == "on")) for s, a, *_ in moves])
    walk = [("a", "on"), ("b", "on"), ("a", "on"), ("b", "stop"), ("b", "")]
    write("demos.csv", "episode state action", [(e, *step) for e in range(3) for step in walk])
    hidden = ["--columns", "action="] if action == "unobserved" else []
    # With V = log(1 + exp(w + V)), going on has probability exp(w).
    found = weights("--discount", "1", "--no-prior", *hidden)
    assert found["on"] == pytest.approx(np.log(3 / 4), abs=1e-4)
    assert "added terminal state 'end'" in capsys.readouterr().err


def write_roads(lane, last_row=True):
    roads = [("a", "short", "goal", 1), ("a", "long", "goal", 1), *lane]
    write("t.csv", "state action next_state p", roads)
    metres = {"short": 400, "long": 500, "lane": 50}
    write("f.csv", "state action metres", {(s, a, metres[a]) for s, a, *_ in roads})
    rows = [(e, "a", "short" if e < 73 else "long") for e in range(100)]
    write(
        "demos.csv", "episode state action", rows + [(e, "goal", "") for e in range(100 * last_row)]
    )


@pytest.mark.parametrize(
    ("lane", "last_row"),
    [
        ([("a", "lane", "dead_end", 1)], True),
        ([("a", "lane", "b", 0.9), ("a", "lane", "a", 0.1), ("b", "lane", "dead_end", 1)], False),
    ],
)
def test_a_dead_end_is_not_a_second_goal(lane, last_row, capsys):
    write_roads(lane, last_row)
    found = weights("--discount", "1", "--no-prior")
    assert found["metres"] == pytest.approx(np.log(27 / 73) / 100, rel=1e-4)
    terminal, dead = capsys.readouterr().err.splitlines()
    assert "state 'goal' has no rows of its own, so it is terminal" in terminal
    assert "no demonstration reaches state 'dead_end'" in dead
    assert read("out/policy.csv", "state", "action")["a,lane"]["probability"] == "0.0"
    weights("--discount", "1", "--holdout", "0.2")
    assert "uniform policy" in capsys.readouterr().out
    assert weights("--discount", "1", "--no-prior", "--terminal", "dead_end")["metres"] > 0


def test_a_final_state_that_was_risked_is_terminal_though_nobody_reached_it(capsys):
    write_roads([])
    roads = [
        ("a", "short", "goal", 0.999),
        ("a", "short", "ditch", 0.001),
        ("a", "long", "goal", 1),
    ]
    write("t.csv", "state action next_state p", roads)
    found = weights("--discount", "1", "--no-prior")
    assert found["metres"] == pytest.approx(np.log(27 / 73) / 100, rel=1e-4)
    assert "like 1 more: state 'ditch'. No demonstration reaches" in capsys.readouterr().err


def test_an_action_with_a_row_of_zeros_is_not_allowed():
    write_roads([("a", "lane", "goal", 0), ("a", "lane", "a", 0)])
    assert weights("--no-prior")["metres"] == pytest.approx(np.log(27 / 73) / 100, rel=1e-4)
    assert "a,lane" not in read("out/policy.csv", "state", "action")


def test_a_horizon_and_its_time_zero(lake, capsys):
    model = fs.Model(fs.MDP(lake[1].mdp.dynamics, 1, lake[1].mdp.terminal, horizon=10), np.c_[:16])
    late = fs.Model(fs.MDP(model.mdp.dynamics, 1, model.mdp.terminal, horizon=4), np.c_[:16])
    demos = late.solve([0.2]).sample(0, 100, 4, rng=0)
    write_demos(demos, first=6)
    write("t.csv", "state action next_state p terminated", lake[0])
    write("f.csv", "state x", [(s, s) for s in range(16)])
    found = weights("--discount", "1", "--horizon", "10", "--time-zero", "0")
    assert found["x"] == pytest.approx(fs.fit(late, demos).reward_weights[0], abs=1e-5)
    assert not capsys.readouterr().err
    assert len(read("out/policy.csv", "time", "state", "action")) == 10 * 11 * 4
    found = weights("--discount", "1", "--horizon", "10")
    assert found["x"] == pytest.approx(fs.fit(model, demos).reward_weights[0], abs=1e-5)
    assert capsys.readouterr().err.count("--time-zero") == 1


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("Unnamed: 0", np.arange(16)),
        ("Unnamed: 0.1", np.arange(16) % 8),
        ("index", np.arange(16)[::-1] * 2),
        ("X", np.arange(1, 17)),
        ("...1", np.arange(1, 17)),
    ],
)
def test_row_numbers_are_not_features(lake, lake_weight, name, numbers, capsys):
    write("t.csv", "state action next_state p terminated", lake[0])
    lines = [f"{name},state,goal", *(f"{n},{s},{s // 15}" for s, n in enumerate(numbers))]
    Path("f.csv").write_text("\n".join(lines))
    assert weights("--discount", "0.95") == lake_weight
    assert f"row numbers are not features: {name!r}" in capsys.readouterr().err


def test_a_feature_may_count_the_rows_too(lake, lake_weight, capsys):
    write("t.csv", "state action next_state p terminated", lake[0])
    Path("f.csv").write_text('"state" "X"\n' + "".join(f'"{s + 1}" {s} {s}\n' for s in range(16)))
    assert list(weights()) == ["X"]
    assert not capsys.readouterr().err


def test_features_by_outcome_are_rejected_with_advice(capsys):
    write_roads([])
    write("f.csv", "state action next_state x", [("a", "long", t, 1) for t in ("a", "goal")])
    assert main(FIT) == 2
    assert "only the expectation matters" in capsys.readouterr().err


@pytest.mark.parametrize(("state", "action"), [(6_000_000, 1), (10**12, 1), (1, 5_000_000)])
def test_sparse_numbers_are_read_as_labels(state, action, capsys):
    moves = [(s, a, t) for s in (0, state) for a, t in ((0, 0), (action, state))]
    write("t.csv", "state action next_state", moves)
    write("f.csv", "state action x", [(s, a, int(a > 0)) for s, a, _ in moves])
    write("demos.csv", "episode state", [(0, s) for s in (0, state, state, 0, state)])
    assert weights("--no-prior")["x"] == pytest.approx(np.log(3), abs=1e-4)
    assert "as with --labels" in capsys.readouterr().err
    assert fs.load("out/result.zip").model.mdp.allowed.shape == (2, 2)


def test_cells_that_play_no_part_may_be_empty():
    write_roads([("a", "lane", "goal", 0)])
    Path("t.csv").write_text(Path("t.csv").read_text() + "goal,,,\n")
    Path("f.csv").write_text("metres,state,action\n400,a,short\n500,a,long\n,a,lane\n7,goal,\n")
    found = weights("--no-prior")["metres"]
    assert found == pytest.approx(np.log(27 / 73) / 100, rel=1e-4)
    assert float(read("out/states.csv", "state")["goal"]["reward"]) == pytest.approx(7 * found)


@pytest.mark.parametrize("regions", [False, True])
def test_goals_from_a_column_or_from_where_a_cut_trip_ends(regions, capsys):
    rooms = [f"r{i}" for i in range(6)]
    targets = np.clip(np.arange(6)[:, None] + [-1, 1], 0, 5)
    goals = {"west": [0, 1], "east": [5]} if regions else True
    dynamics = fs.Transitions.from_neighbours(targets[:, :, None], np.ones((6, 2, 1)))
    model = fs.Model(fs.MDP(dynamics, 1, goals=goals), np.ones((6, 2, 1)))
    write(
        "t.csv",
        "state action next_state",
        [(rooms[s], a, rooms[t]) for (s, a), t in np.ndenumerate(targets)],
    )
    write("f.csv", "state action step", [(room, a, 1) for room in rooms for a in (0, 1)])
    write("r.csv", "goal state", [("west", "r0"), ("west", "r1"), ("east", "r5")])
    west = "west" if regions else 1
    rows = [(0, t, rooms[s], "") for t, s in [(0, 2), (1, 3), (2, 2), (5, 3), (6, 4), (7, 5)]]
    rows += [(1, t, rooms[s], "west" if regions else "r1") for t, s in enumerate([4, 3, 4, 3, 2])]
    write("demos.csv", "episode step state goal", rows)
    east = "east" if regions else 5
    demos = fs.Demonstrations([[2, 3, 2], [3, 4, 5], [4, 3, 4, 3, 2]], [east, east, west])
    flags = ["--regions", "r.csv"] if regions else ["--goals"]
    expected = fs.fit(model, demos)
    assert weights("--discount", "1", *flags)["step"] == pytest.approx(expected.theta[0], abs=1e-4)
    printed = capsys.readouterr().out
    assert main(["show", "out"]) == 0
    assert printed.startswith(capsys.readouterr().out)
    assert fs.load("out/result.zip").demos.goals.tolist()[:2] == ["r5", "r5"]
    assert main(FIT) == 0
    assert "goals, and they are not used" in capsys.readouterr().err
