"""From (x, y) tracks to an MDP on a grid and demonstrations in it."""

import itertools
import pickle

import numpy as np
import pytest

import fastserd as fs
from fastserd.terrain import World

# These tests make long jumps and lone positions on purpose. `test_losses.py` checks the warnings.
pytestmark = pytest.mark.filterwarnings("ignore:.*(jumps from|a position makes no step)")


def test_the_grid_and_its_actions():
    grid = fs.grid_from_tracks([[(-0.05, 0.3), (0.15, 0.45)]], 0.1)
    assert grid.shape == (2, 3)
    np.testing.assert_allclose(grid.extent, (-0.1, 0.2, 0.3, 0.5))
    assert grid.mdp.action_labels == ("stay", "north", "east", "south", "west")
    reached = grid.mdp.dynamics.to_sparse().toarray().argmax(axis=1).reshape(6, 5)
    moves = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]) * 0.1
    for state, action in itertools.product(range(6), range(5)):
        distances = np.abs(grid.centres - grid.centres[state] - moves[action]).sum(axis=1)
        assert grid.mdp.allowed[state, action] == (distances.min() < 1e-9)
        assert not grid.mdp.allowed[state, action] or reached[state, action] == distances.argmin()
    assert (grid.demos.actions == -1).all()


@pytest.mark.parametrize("seed", range(5))
def test_jumps_visit_the_cells_that_a_fine_walk_does(seed):
    tracks = np.random.default_rng(seed).uniform(-4, 4, (3, 4, 2))
    grid = fs.grid_from_tracks(tracks, 1.0, extent=(-4, 4, -4, 4))
    for track, (states, _) in zip(tracks, grid.demos, strict=True):
        fine = np.concatenate([np.linspace(a, b, 20_000) for a, b in itertools.pairwise(track)])
        cells = (np.floor(fine + 4) @ [1, 8]).tolist()
        assert [k for k, _ in itertools.groupby(states)] == [k for k, _ in itertools.groupby(cells)]


def test_staying_corners_borders_and_lost_positions():
    track = [(0, 0), (0, 0), (2, 2), (np.nan, 1), (3, 3), (1, 3), (np.nan, np.nan), (1, 1)]
    grid = fs.grid_from_tracks([[], track], 1, extent=(0, 3, 0, 3))
    assert [states.tolist() for states, _ in grid.demos] == [[0, 0, 1, 4, 5, 8], [8, 7]]
    assert grid.tracks.tolist() == [1, 1]


def paths(grid):
    return [states.tolist() for states, _ in grid.demos]


def test_each_piece_tells_its_track():
    tracks = {"ann": [(0, 0)], "bo": [(0, 0), (1, 0)], "cy": [(2, 0), (1, 0), (np.nan, 0)] * 2}
    grid = pickle.loads(pickle.dumps(fs.grid_from_tracks(tracks, 1)))
    assert (grid.tracks.tolist(), paths(grid)) == (["bo", "cy", "cy"], [[0, 1], [2, 1], [2, 1]])
    assert len(grid) == 5  # `tracks` is not among the attributes that unpack


@pytest.mark.parametrize("form", ["file", "semicolons", "frame"])
def test_a_table_of_tracks(tmp_path, form):
    rows = ["b,2,1.5,0.5", "a,1,2.5,0.5", "b,1,0.5,0.5", "b,3,,", "b,4,2.5,1.5", "a,2,2.5,1.5"]
    text = "\n".join(["walker,frame,x,Y", *rows, "b,5,1.5,1.5"])
    path = tmp_path / "tracks.csv"
    path.write_text(text.replace(",", ";").replace(".", ",") if form == "semicolons" else text)
    table = pytest.importorskip("pandas").read_csv(path) if form == "frame" else path
    with pytest.raises(ValueError, match="name the episode column"):
        fs.grid_from_tracks(table, 1)
    grid = fs.grid_from_tracks(table, 1, columns={"episode": "walker"})
    assert (grid.tracks.tolist(), paths(grid)) == (["a", "b", "b"], [[2, 5], [0, 1], [5, 4]])


@pytest.mark.parametrize("seed", range(3))
def test_eight_neighbours_keep_close_to_the_line(seed):
    tracks = np.random.default_rng(seed).uniform(-4, 4, (20, 2, 2))
    grid = fs.grid_from_tracks(tracks, 0.5, neighbours=8)
    np.testing.assert_array_equal(grid.cell_of(grid.centres), np.arange(grid.mdp.n_states))
    for track, states in zip(tracks, paths(grid), strict=True):
        first, last = ends = grid.centres[grid.cell_of(track)]
        assert np.abs(ends - track).max() <= 0.25
        line = np.linspace(first, last, max(round(np.abs(last - first).max() / 0.5), 1) + 1)
        assert np.abs(grid.centres[states] - line).max() <= 0.25 + 1e-9
    reached = grid.mdp.dynamics.to_sparse().indices.reshape(-1, 9)
    shifts = (grid.centres[reached] - grid.centres[:, None]) / 0.5
    np.testing.assert_allclose(shifts, grid.mdp.allowed[:, :, None] * grid.moves, atol=1e-9)


@pytest.mark.parametrize(
    "walls",
    [
        [(1, 2, 0, 1), (2.5, 2.5, 1.2, 1.4)],
        np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]], bool),
        lambda x, y: x - y == 1,
    ],
)
def test_walls_forbid_moves_and_cut_tracks(walls):
    tracks = [
        [(0.5, 0.5), (1.5, 1.5), (1.5, 2.5)],
        [(0.5, 1.5), (0.5, 0.5), (2.5, 0.5), (2.5, 0.6)],
    ]
    with pytest.warns(UserWarning, match=r"track 1, at \[0.5, 0.5\], touches a wall"):
        grid = fs.grid_from_tracks(tracks, 1, neighbours=8, walls=walls)
    assert (grid.tracks.tolist(), paths(grid)) == ([0, 1, 1], [[0, 4, 7], [3, 0], [2, 2]])
    assert grid.mdp.allowed[2].sum() == 1  # it cannot squeeze between the two
    assert np.flatnonzero(~grid.mdp.allowed[4]).tolist() == [2, 3, 6]


def test_the_goal_is_where_the_whole_track_ends():
    tracks = [[(0, 0), (1, 0), (np.nan, 0), (2, 0), (3, 0), (3, 0)], [(0, 0), (2, 0), (1, 0)]]
    with pytest.warns(UserWarning, match="track 1, .* leaves its goal and comes back"):
        grid = fs.grid_from_tracks(tracks, 1, goals=True)
    assert paths(grid) == [[0, 1], [2, 3], [0, 1], [2, 1]]
    assert (grid.demos.goals.tolist(), grid.mdp.goals) == ([3, 3, 1, 1], True)


def test_named_exits():
    tracks = [[(2, 0), (0, 0)], [(1, 0), (2, 0)], [(0, 0), (4, 0)]]
    exits = {"west": (-np.inf, 1, 0, 1), "east": lambda x, y: x > 3}
    with pytest.warns(UserWarning, match="track 1, .* ends in no exit"):
        grid = fs.grid_from_tracks(tracks, 1, discount=1, goals=exits)
    assert (paths(grid), grid.demos.goals.tolist()) == ([[2, 1, 0], [0, 1, 2, 3]], ["west", "east"])
    assert grid.mdp.goals["east"].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("tracks", "options", "message"),
    [
        ([(0, 0), (1, 1)], {}, "single track in a list"),
        ([[(0, 0)], [(1, 1)]], {}, "no step"),
        ([[(0, 0), (np.inf, 1)]], {}, r"tracks\[0\]\[1, 0\] is inf"),
        ([[(0, 0), (1e7, 1e7)]], {}, "GB .* larger cell_size"),
        ([[(0, 0), (1e308, 1)]], {"cell_size": 1e-9}, "larger cell_size"),
        ([[(0, 0), (1, 1)]], {"cell_size": 0}, "above 0"),
        ([[(0, 0), (1, 5)]], {"extent": (0, 2, 0, 2)}, "outside the extent"),
        ([[(0, 0), (1, 1)]], {"extent": (0, 0, 2, 2)}, "x_min, x_max"),
        ([[(0, 0), (1, 1)]], {"neighbours": 6}, "4 or 8"),
        ([[(0, 0), (1, 1)]], {"walls": np.zeros((3, 3), bool)}, r"\(rows, columns\) = \(2, 2\)"),
        ([[(0, 0), (1, 1)]], {"goals": {"far": (5, 6, 5, 6)}}, "has no state"),
        ([[(0, 0), (1, 1)]], {"goals": {"a": (0, 2, 1, 2), "b": (1, 2, 0, 2)}}, "share a cell"),
    ],
)
def test_mistakes_are_named(tracks, options, message):
    with pytest.raises(ValueError, match=message):
        fs.grid_from_tracks(tracks, **({"cell_size": 1} | options))


def test_weights_are_recovered_from_positions_alone():
    empty = fs.grid_from_tracks([[(0, 0), (7.9, 5.9)]], 1, discount=0.9)
    x, y = empty.centres.T
    features, weights = np.column_stack([x / 8, np.abs(y - 3) / 3]), [2.0, -1.0]
    walks = fs.solve(empty.mdp, features @ weights).sample(np.full(48, 1 / 48), 200, 40, rng=0)
    rng = np.random.default_rng(0)
    tracks = [empty.centres[s] + rng.uniform(-0.49, 0.49, (s.size, 2)) for s, _ in walks]
    grid = fs.grid_from_tracks(tracks, 1, discount=0.9, extent=empty.extent)
    np.testing.assert_array_equal(grid.demos.next_states, walks.next_states)
    result = fs.fit(fs.Model(grid.mdp, features), grid.demos)
    assert result.converged
    np.testing.assert_allclose(result.reward_weights, weights, rtol=0.1)


def test_terrain_weights_are_recovered_with_the_actions_removed():
    world = World.generate(12)
    starts = np.full(world.mdp.n_states, 1 / world.mdp.n_states)
    walks = fs.solve(world.mdp, world.reward).sample(starts, 2000, 20, rng=0)
    table = {
        "episode": np.repeat(np.arange(len(walks)), 21),
        "state": np.concatenate([states for states, _ in walks]),
    }
    result = fs.fit(
        fs.Model(world.mdp, world.features), fs.Demonstrations.from_frame(table), fixed="dynamics"
    )
    assert (result.demos.actions == -1).all()
    assert result.converged
    np.testing.assert_allclose(result.reward_weights, world.weights, rtol=0.1)
