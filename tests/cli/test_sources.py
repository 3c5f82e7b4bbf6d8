"""The command on networks and on tracks."""

from pathlib import Path

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from tests.cli.helpers import read, scores, write

pytestmark = pytest.mark.usefixtures("empty_folder")

NETWORK = ["fit", "trips.csv", "--network", "moves.csv", "--out", "out"]


@pytest.fixture(params=[("a", "b", "c", "d"), (9_000_000_001, 17, 5_000_000_000, 42)])
def roads(request):
    """From a to d, 73 trips take 400 m by way of b, and 27 take 500 m by way of c."""
    a, b, c, d = request.param
    moves = [(a, b, 100, 0), (b, d, 300, 0), (a, c, 250, 1), (c, d, 250, 0)]
    write("moves.csv", "state next_state metres toll", moves)
    trips = [(a, b, d)] * 73 + [(a, c, d)] * 27
    write("trips.csv", "episode state", [(i, x) for i, trip in enumerate(trips) for x in trip])
    write("places.csv", "state lon y", [(a, 0, 0), (b, 1, 1), (c, 1, -1), (d, 2, 0)])


def test_a_network_gives_the_logit_of_its_routes(roads, capsys):
    assert main([*NETWORK, "--no-prior", "--fixed", "toll=-0.5"]) == 0
    printed = capsys.readouterr().out
    metres = read("out/weights.csv", "feature")["metres"]
    assert float(metres["weight"]) == pytest.approx((np.log(27 / 73) + 0.5) / 100, rel=1e-4)
    error = 1 / np.sqrt(100 * 0.27 * 0.73) / 100
    assert float(metres["standard_error"]) == pytest.approx(error, rel=1e-4)
    assert float(metres["sandwich_standard_error"]) == pytest.approx(error / 0.99**0.5, rel=1e-4)
    assert main(["show", "out"]) == 0
    assert printed.startswith(capsys.readouterr().out)


def test_a_network_is_scored_and_drawn(roads, capsys):
    pytest.importorskip("matplotlib")
    flags = ["--holdout", "0.2", "--coordinates", "places.csv", "--columns", "x=lon"]
    assert main([*NETWORK, *flags]) == 0
    assert scores(capsys.readouterr().out)["uniform policy"] == pytest.approx(-np.log(2) / 2, 1e-3)
    assert Path("out/flows.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--transitions", "moves.csv"], "one of --transitions, --network"),
        (["--horizon", "0"], "--horizon goes with --transitions, not --network"),
        (["--wall", "0", "1", "-2", "3"], "--wall goes with --cell-size"),
        (["--features", "f.csv"], "--features goes with"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(flags, message, capsys):
    assert main([*NETWORK, *flags]) == 2
    assert message in capsys.readouterr().err


def test_one_command_gives_the_published_fit_of_borlange(data):
    trips, moves = (str(data / "borlange" / name) for name in ("trips.csv", "moves.csv"))
    assert main(["fit", trips, "--network", moves, "--no-prior", "--out", "out"]) == 0
    rows = read("out/weights.csv", "feature").values()
    weights, fisher, sandwich = np.array([list(row.values())[1:] for row in rows], float).T
    assert weights == pytest.approx([-2.49412, -0.93308, -0.41112, -4.45882], abs=2e-5)
    assert fisher == pytest.approx([0.0644, 0.0263, 0.0103, 0.1128], abs=1e-4)
    assert sandwich == pytest.approx([0.0980, 0.0297, 0.0127, 0.1140], abs=1e-4)
    assert fs.load("out/result.zip").log_likelihood == pytest.approx(-6302.929, abs=1e-3)


TRACKS = ["fit", "tracks.csv", "--cell-size", "1", "--out", "out"]


@pytest.fixture
def walks():
    """Walks east, each of which loses its sixth position."""
    rng = np.random.default_rng(0)
    points = np.linspace([-3.5, 1], [3.5, 1], 12) + rng.normal(0, [0.1, 0.4], (10, 12, 2))
    points[:, 5] = np.nan
    rows = [(f"w{i}", t, *points[i, t]) for i, t in np.ndindex(10, 12)]
    write("tracks.csv", "track frame x y", rows[::-1])
    return points


def test_tracks_with_an_exit_a_wall_and_features_of_cells(walks):
    write("f.csv", "x y shade", [(0.2, 1.5, 1), (0.7, 1.1, 3), (-1.5, 0.5, 1)])
    area = "--extent -4 4 -1 3 --neighbours 8 --wall -4 -3 2 3 --exit east 3 4 -1 3"
    assert main([*TRACKS, *area.split(), "--no-memory", "--features", "f.csv"]) == 0
    options = {"neighbours": 8, "walls": (-4, -3, 2, 3), "goals": {"east": (3, 4, -1, 3)}}
    grid = fs.grid_from_tracks(walks, 1, discount=1, extent=(-4, 4, -1, 3), **options)
    shade = np.bincount(grid.cell_of([(0.5, 1.5), (-1.5, 0.5)]), [2, 1], 32)
    features = np.broadcast_arrays(np.hypot(*grid.moves.T), 1, shade[:, None])
    expected = fs.fit(fs.Model(grid.mdp, np.stack(features, axis=-1)), grid.demos)
    found = fs.load("out/result.zip")
    assert found.model.parameter_names == ("distance", "time", "shade")
    assert found.theta == pytest.approx(expected.theta, abs=1e-3)


def test_tracks_alone_give_a_reward_for_each_cell_and_are_held_out_whole(walks, capsys):
    assert main([*TRACKS, "--discount", "0.8", "--holdout", "0.3"]) == 0
    printed = capsys.readouterr().out
    assert "(6 of 20 trajectories" in printed
    assert scores(printed)["fitted policy"] > scores(printed)["uniform policy"]
    states = read("out/states.csv", "state")
    assert states["'(2.5, 0.5) after east"]["x"] == "2.5"
    kept = fs.load("out/result.zip").demos
    first_halves = [visited[0] % 8 < 2 for visited, _ in kept]  # the grid is 8 cells wide
    assert first_halves == [True, False] * 7
    assert float(read("out/weights.csv", "feature")["back"]["weight"]) < 0
