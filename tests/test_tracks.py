import itertools

import numpy as np
import pytest

import fastserd as fs
from fastserd.terrain import World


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
