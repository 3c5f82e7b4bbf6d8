"""The command on gaps, detected states and noisy tracks."""

from pathlib import Path

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from tests.cli.helpers import FIT, PASSES, ROOMS, WITH_FEATURES, read, scores, transitions, write

pytestmark = pytest.mark.usefixtures("empty_folder")

UNSEEN, DETECTED = ["--gaps", "unseen"], ["--detection", "0.6"]


@pytest.fixture
def thinned(ring_tables, truth):
    """Write the ring's walks with 60% of their inner rows, and return their states."""
    rng, walks, rows = np.random.default_rng(0), [], []
    for i, (states, _) in enumerate(truth[1]):
        is_seen = np.r_[True, rng.random(states.size - 2) < 0.6, True]
        walks.append(np.where(is_seen, states, None).tolist())
        rows += [(i, t, ROOMS[states[t]]) for t in np.flatnonzero(is_seen)]
    write("demos.csv", "episode step state", rows)
    return walks


@pytest.mark.parametrize("flags", [UNSEEN, DETECTED])
def test_the_estimate_is_that_of_the_library(thinned, truth, flags, capsys):
    demos = fs.Demonstrations(thinned)
    if flags == DETECTED:
        demos = fs.Demonstrations([[x for x in y if x is not None] for y in thinned], detection=0.6)
    assert main([*WITH_FEATURES, *flags]) == 0
    assert not capsys.readouterr().err
    expected = fs.fit(truth[0], demos).reward_weights[0]
    weight = float(read("out/weights.csv", "feature")["light"]["weight"])
    assert weight == pytest.approx(expected, abs=1e-4)
    n_steps = sum(int(row["steps"]) for row in read("out/states.csv", "state").values())
    assert n_steps == 2000 if flags == UNSEEN else demos.n_steps < n_steps < 2000
    assert main(["show", "out"]) == 0


@pytest.mark.parametrize("flags", [UNSEEN, DETECTED])
@pytest.mark.parametrize("more", [[], ["--memory", "--features", "f.csv"]])
def test_scores_memory_and_a_reward_per_state(thinned, flags, more, capsys):
    assert main([*FIT, *flags, *more, "--holdout", "0.3"]) == 0
    score = scores(capsys.readouterr().out)
    assert score["fitted policy"] > score["uniform policy"]


def test_dynamics_are_learned_across_gaps(ring_tables, truth):
    transitions("group", "outcome")
    walks = truth[0].solve([1.0]).sample(0, 40, 50, rng=1)
    rows = [(i, t, ROOMS[x[t]]) for i, (x, _) in enumerate(walks) for t in range(51) if t % 3 != 1]
    write("demos.csv", "episode step state", rows)
    assert main([*WITH_FEATURES, *UNSEEN]) == 0
    row = read("out/outcomes.csv", "outcome")["pass"]
    assert abs(float(row["probability"]) - PASSES) < 3 * float(row["standard_error"]) < 0.15


@pytest.mark.parametrize("flags", [UNSEEN, DETECTED])
def test_trips_through_their_goals_are_refused_before_the_fit(thinned, flags, capsys):
    assert main([*WITH_FEATURES, *flags, "--goals"]) == 2
    assert "is impossible" in capsys.readouterr().err
    assert not Path("out").exists()


def test_a_state_that_only_a_gap_could_hide_is_a_dead_end(capsys):
    moves = [("a", "on", "b"), ("b", "on", "c"), ("c", "on", "end"), ("a", "off", "pit")]
    write("t.csv", "state action next_state", moves)
    write("demos.csv", "episode step state", [(0, 0, "a"), (0, 2, "c"), (0, 3, "end")])
    assert main([*FIT, *UNSEEN, "--discount", "1"]) == 0
    assert "no demonstration reaches state 'pit'" in capsys.readouterr().err


def test_an_unseen_move_that_may_have_terminated_is_refused(capsys):
    moves = [("a", "on", "b", 0), ("b", "on", "c", 0), ("b", "stop", "c", 1), ("c", "on", "a", 0)]
    write("t.csv", "state action next_state terminated", moves)
    write("demos.csv", "episode step state", [(0, 0, "c"), (0, 1, "a"), (0, 3, "c")])
    assert main([*FIT, *UNSEEN]) == 2
    assert "the move that led there was not seen" in capsys.readouterr().err


@pytest.mark.parametrize("flags", [UNSEEN, DETECTED])
def test_a_network_is_fitted_scored_and_drawn(flags):
    pytest.importorskip("matplotlib")
    moves = [("a", "b", 1), ("b", "d", 3), ("a", "c", 2), ("c", "d", 3)]
    write("moves.csv", "state next_state km", moves)
    write("places.csv", "state x y", [("a", 0, 0), ("b", 1, 1), ("c", 1, -1), ("d", 2, 0)])
    trips = ["abd"] * 30 + ["acd"] * 10 + ["a-d"] * 20
    rows = [(i, t, x) for i, trip in enumerate(trips) for t, x in enumerate(trip) if x != "-"]
    write("trips.csv", "episode step state", rows)
    command = ["fit", "trips.csv", "--network", "moves.csv", "--out", "out", "--no-prior", *flags]
    assert main([*command, "--coordinates", "places.csv"]) == 0
    assert fs.load("out/result.zip").theta == pytest.approx([np.log(1 / 3)], abs=1e-4)
    assert Path("out/flows.png").exists()
    assert main([*command, "--holdout", "0.2"]) == 0


@pytest.mark.parametrize(
    "flags", [["--no-memory", "--learn-noise"], ["--goals"], ["--exit", "east", "4", "5", "0", "3"]]
)
def test_noisy_tracks(flags, capsys):
    rng = np.random.default_rng(0)
    walks = np.c_[[0.5, 1.5, 1.5, 2.5, 3.5, 4.5], [1.5] * 6] + rng.normal(0, 0.3, (20, 6, 2))
    rows = [(i, t, *walk[t]) for i, walk in enumerate(walks) for t in range(6) if t != 1 + i % 5]
    write("tracks.csv", "track frame x y", rows)
    grid = ["--cell-size", "1", "--extent", "0", "5", "0", "3", "--noise", "0.35"]
    assert main(["fit", "tracks.csv", *grid, *flags, "--holdout", "0.2", "--out", "out"]) == 0
    score = scores(capsys.readouterr().out)
    assert score["fitted policy"] > score["uniform policy"]
    cells = read("out/states.csv", "state").values()
    in_lane = [int(row["steps"]) for row in cells if float(row["y"]) == 1.5]
    assert sum(in_lane) > 0.9 * sum(int(row["steps"]) for row in cells)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*FIT, *UNSEEN, *DETECTED], "not both"),
        ([*FIT, "--detection", "1.5"], "it is a probability"),
        ([*FIT, "--noise", "1"], "--noise goes with --cell-size"),
        (["fit", "x.csv", "--out", "out", "--cell-size", "1", *UNSEEN], "--transitions or --net"),
        (["fit", "x.csv", "--out", "out", "--cell-size", "1", "--learn-noise"], "give --noise too"),
    ],
)
def test_flags_that_do_not_go_together(ring_tables, arguments, message, capsys):
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_fishers(data, capsys):
    flags = ["--cell-size", "2000", "--noise", "600", "--discount", "0.9", "--no-memory"]
    assert main(["fit", str(data / "fishers" / "tracks.csv"), *flags, "--out", "out"]) == 0
    assert "44,8" in capsys.readouterr().out  # steps of two minutes
