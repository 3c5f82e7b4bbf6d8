"""Noisy positions become readings, and gaps in time become unseen steps."""

import numpy as np
import pytest
from scipy.stats import norm

import fastserd as fs
from fastserd.problem.records import record_of

from .test_losses import LINE, LOST, grid_and_warnings, minutes, steps_by_track, table_of

pytestmark = pytest.mark.filterwarnings("error")


def model_of(grid):
    return fs.Model(
        grid.mdp, np.broadcast_to(-1.0 - (grid.moves != 0), (*grid.mdp.allowed.shape, 2))
    )


def densities(grid, track, noise):
    """Return the density of each position in each cell, with ones for a lost position."""
    values = norm.pdf(np.array(track)[:, None], grid.centres, noise).prod(axis=2)
    return np.nan_to_num(values, nan=1.0)


def seen_times(grid):
    """Return the times of the positions in the first trajectory."""
    return np.flatnonzero(record_of(grid.demos[:1]).own_readings().sizes).tolist()


@pytest.mark.parametrize("neighbours", [4, 8])
def test_the_likelihood_is_that_of_a_dense_forward_algorithm(neighbours):
    track = [(-0.6, 1.0), (2.2, 1.1), LOST, LOST, (5.0, 3.3), (6.5, 3.1), (8.1, 6.4)]
    area = {"extent": (0, 10, 0, 6), "walls": (4, 6, 2, 4), "neighbours": neighbours}
    grid = fs.grid_from_tracks([track], 2, noise=0.9, discount=0.8, **area)
    model, theta = model_of(grid), [0.4, 1.1]
    policy, n = model.solve(theta).policy, grid.mdp.n_states
    chain = np.zeros((n, n))
    for state, action in np.argwhere(grid.mdp.allowed):
        chain[state, state + grid.moves[action] @ (1, 5)] += policy[state, action]
    rows = densities(grid, track, 0.9) * (np.arange(n) != 7)
    forward = rows[0]
    for row in rows[1:]:
        forward = forward @ chain * row
    assert model.log_likelihood(theta, grid.demos) == pytest.approx(np.log(forward.sum()), abs=1e-4)


@pytest.mark.parametrize(("noise", "learn", "radius"), [(0.3, False, 5), (0.7, True, 6.5)])
def test_the_candidates_are_the_free_cells_near_the_nearest(noise, learn, radius):
    rng = np.random.default_rng(0)
    points, walls = rng.uniform(-0.8, (20.8, 7.8), (300, 2)), rng.random((7, 20)) < 0.3
    pairs = [(pair, [None]) for pair in points.reshape(-1, 2, 2)]
    area = {"extent": (0, 20, 0, 7), "walls": walls}
    grid, _ = grid_and_warnings(pairs, noise=noise, learn_noise=learn, **area)
    squares = ((points[:, None] - grid.centres) ** 2).sum(axis=2)
    squares[:, walls.ravel()] = np.inf
    expected = squares - squares.min(axis=1, keepdims=True) <= (radius * noise) ** 2
    readings = record_of(grid.demos).readings
    assert readings.sizes.tolist() == expected.sum(axis=1).tolist()
    assert readings.states.tolist() == np.nonzero(expected)[1].tolist()
    assert readings.learned_noise == (noise if learn else None)


def test_in_degrees_the_noise_is_in_metres():
    walk = {"track": [1, 1, 1], "lon": [10.0, 10.0018, 10.0018], "lat": [60.0, 60.0, 60.0009]}
    on_earth = fs.grid_from_tracks(walk, 100, noise=40)
    flat = fs.grid_from_tracks([[(50, 50), (150.4, 50), (150.4, 150.3)]], 100, noise=40)
    values = [model_of(x).log_likelihood([1, 2], x.demos) for x in (on_earth, flat)]
    assert values[0] == pytest.approx(values[1], abs=1e-2)


def test_actions_are_those_of_the_mdp_that_is_fitted():
    track = [LOST, (0.5, 0.5), LOST, (2.5, 0.5), (9.5, 0.5)]
    tracks = {"a": (track, ["wait", "go", None, "leap"]), "b": LINE[:2]}
    grid, text = grid_and_warnings(tracks, noise=0.4)
    labels = [*grid.demos.action_labels, None]
    assert [labels[i] for i in grid.demos.actions] == ["go", None, "leap", None]
    assert "tracks['a'][0]: a track starts and ends with an observed position" in text
    assert "track 'a' (1 of 5 positions)" in text


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([0, 1, 2, 5, 6], [0, 1, 2, 5, 6]),
        # Errors of rounding do not add up.
        ([0, 10, 20, 30, 40, 64, 88, 112, 136], [0, 1, 2, 3, 4, 6, 9, 11, 14]),
        # A position that is too early is put off, and a later gap makes up for it.
        ([*range(0, 600, 60), 541, 695, 755], [*range(10), 10, 12, 13]),
    ],
)
def test_times_become_steps(times, expected):
    grid, _ = grid_and_warnings(table_of({"a": np.array(times)}), noise=0.5)
    assert seen_times(grid) == expected


def test_the_step_is_the_shortest_common_interval():
    jitter = np.random.default_rng(0).normal(0, 1, 200)
    times = {"slow": 600 * np.arange(200) + jitter, "fast": 120 * np.arange(40) + jitter[:40]}
    grid, text = grid_and_warnings(table_of(times | {"short": np.array([0, 1.5])}), noise=0.5)
    counts = steps_by_track(grid)
    assert counts == {"slow": pytest.approx(995, abs=3), "fast": 39, "short": 1}
    assert "slower than they are: track 'short'" in text


def test_a_long_gap_cuts_a_track_and_its_pieces_keep_its_goal_weight_and_person():
    slow = minutes(4, 20)
    times = {"a": np.append(minutes(9, 1), minutes(5, 1) + 60), "b": np.append(slow, slow[-1] + 39)}
    table = table_of(times) | {"w": [2] * 14 + [3] * 5}
    table["x"] = table["x"] + 0.5
    columns = {"weight": "w", "person": "track"}
    grid, text = grid_and_warnings(table, noise=0.5, goals=True, columns=columns)
    assert grid.tracks.tolist() == grid.demos.persons.tolist() == ["a", "a", "b"]
    assert grid.demos.weights.tolist() == [2, 2, 3]
    assert grid.demos.goals.tolist() == [13, -1, -1]
    assert steps_by_track(grid) == {"a": 12, "b": 99}
    assert "has a gap of 52 steps, and is cut there" in text
    assert "In all: track 'a' (1 of 13 intervals)." in text


def test_a_jump_gets_the_fewest_steps_that_explain_it():
    track = [(0.5, 0.5), (6.5, 0.5), (6.5, 1.5), (4.5, 1.5)]
    area = {"extent": (0, 7, 0, 5), "walls": (5, 6, 1, 4)}
    grid, text = grid_and_warnings([track], noise=0.1, **area)
    assert seen_times(grid) == [0, 6, 7, 11]
    assert "it gets 6 steps in place of 1. In all: track 0 (2 of 3 intervals)" in text
    assert "invents 8 of all 11 steps" in text


@pytest.mark.parametrize("goals", [None, True, {"east": (9, 12, 0, 12), "west": (0, 3, 0, 12)}])
@pytest.mark.parametrize("noise", [0.15, 0.4])
def test_no_wild_track_is_refused(goals, noise):
    rng = np.random.default_rng(1)
    tracks = np.clip(6 + rng.normal(0, 1.6, (25, 12, 2)).cumsum(axis=1), 0, 12)
    tracks[rng.random((25, 12)) < 0.2] = np.nan
    area = {"extent": (0, 12, 0, 12), "walls": [(5, 6, 0, 9), (3, 5, 4, 5)], "goals": goals}
    grid, _ = grid_and_warnings(tracks, noise=noise, discount=0.9, **area)
    assert grid.demos.n_steps > 100
    assert model_of(grid).check(grid.demos) == {}
    memory = fs.Memory(grid.mdp, of="action")
    remembering = fs.Model(memory.mdp, memory.previous[:, None] == 0)
    assert remembering.check(memory.demonstrations(grid.demos)) == {}


def test_an_uncertain_goal_is_summed_over():
    track, theta = [(0.5, 0.5), (1.4, 0.6), (2.0, 0.5)], [1.0, 1.5]
    grid = fs.grid_from_tracks([track], 1, noise=0.25, goals=True, extent=(0, 4, 0, 1))
    rows, model, total = densities(grid, track, 0.25), model_of(grid), 0
    for goal in (1, 2):
        own = rows * [np.ones(4), np.ones(4), np.arange(4) == goal]
        demos = fs.Demonstrations.from_likelihoods([own], goals=[goal])
        total += np.exp(model.log_likelihood(theta, demos))
    assert model.log_likelihood(theta, grid.demos) == pytest.approx(np.log(total), abs=1e-3)


def test_an_exit_is_uncertain_only_between_two():
    exits = {"low": (3, 4, 0, 1), "high": (3, 4, 1, 2)}
    tracks = [[(1.5, y), (2.5, y), (3.5, y)] for y in (0.3, 1.0, 1.7)] + [[(1.5, 1), (0.2, 1)]]
    grid, text = grid_and_warnings(tracks, noise=0.3, goals=exits, extent=(0, 4, 0, 2))
    assert grid.demos.goals.tolist() == ["low", -1, "high"]
    assert "ends in no exit, and is left out. In all: track 3 (1 of 1 intervals)" in text


@pytest.mark.parametrize(
    ("track", "options", "message"),
    [
        ([(1, 1)], {}, "track 'part' (1 of 1 positions)"),
        ([LOST, LOST], {}, "track 'part' (all 2 positions)"),
        ([(0, 1), (1, 1), (90, 1), (2, 1), (3, 1)], {}, "track 'part' (1 of 5 positions)"),
        ([(0, 1), (9, 9), (1, 1)], {"walls": (3, 20, 3, 20)}, "track 'part' (1 of 3 positions)"),
        (LINE * 20, {"noise": 0.1}, "noise=0.1 is too small: the positions lie 0.5 from"),
    ],
)
def test_what_is_left_out_or_doubtful_is_named(track, options, message):
    _, text = grid_and_warnings({"whole": LINE, "part": track}, **{"noise": 0.5} | options)
    assert message in text


@pytest.mark.parametrize(
    ("tracks", "options", "message"),
    [
        ([LINE], {"noise": 0}, "noise must be above 0"),
        ([LINE], {"noise": np.nan}, "noise"),
        ([LINE], {"noise": 1e-200}, "in the units of cell_size"),
        ([LINE], {"learn_noise": True}, "give noise= too"),
        ([(LINE, [0, 0, 0])], {}, "actions only with noise="),
        ([LINE, (LINE, [0, 0])], {"noise": 1}, r"the actions of tracks\[1\] has shape \(2,\)"),
        ([[LOST, (0, 0)]], {"noise": 1}, "no track has two positions"),
        ([[(0, 0), (99, 0)]], {"noise": 1}, "there is no step.*jumps too far"),
        ([[(0, 0), (9, 0)]], {"noise": 0.3, "extent": (0, 2, 0, 1)}, "outside the extent"),
        ([np.full((10**5, 2), 9)], {"noise": 500, "extent": (0, 700, 0, 700)}, "candidate cells"),
    ],
)
def test_bad_input(tracks, options, message):
    with pytest.raises(ValueError, match=message):
        fs.grid_from_tracks(tracks, 1, **options)


def test_seen_actions_on_the_terrain_recover_the_noise():
    world, rng = fs.terrain.World.generate(12, seed=0), np.random.default_rng(0)
    walks = world.solution.sample(np.full(144, 1 / 144), 100, 12, rng=rng)
    tracks = [(np.c_[x % 12, x // 12] + rng.normal(0.5, 0.3, (13, 2)), a) for x, a in walks]
    grid = fs.grid_from_tracks(tracks, 1, extent=(0, 12, 0, 12), noise=0.4, learn_noise=True)
    assert grid.demos.actions.tolist() == walks.actions.tolist()
    assert fs.fit(world.model, grid.demos).noise == pytest.approx(0.3, abs=0.015)


@pytest.mark.slow
def test_all_four_fishers_are_fitted(data):
    path = data / "fishers" / "tracks.csv"
    grid, text = grid_and_warnings(path, 200, noise=60, discount=0.9)
    assert set(grid.tracks) == {"Leroy", "Lucile", "Lupe", "Ricky T"}
    assert np.count_nonzero(record_of(grid.demos).readings.sizes) == 14_230 - 11
    assert "'Leroy' (3 of 919 positions), track 'Lupe' (5 of 3,004 positions)" in text
    held_out = np.arange(len(grid.demos)) % 5 == 0
    moves = np.broadcast_to(grid.moves.any(axis=1), grid.mdp.allowed.shape)[:, :, None]
    result = fs.fit(fs.Model(grid.mdp, moves), grid.demos[~held_out])
    score = result.score(grid.demos[held_out])
    assert result.converged
    assert score.fitted > score.counts > score.uniform


def test_a_noisy_track_that_ends_in_an_exit_has_arrived_there():
    track = [(0.5, 0.5), (1.5, 0.5), (2.5, 0.5), (2.9, 0.5)]  # It ends just short of the exit.
    goals = {"east": (3, 4, 0, 1)}
    grid = fs.grid_from_tracks([track], 1, extent=(0, 4, 0, 1), noise=0.4, goals=goals)
    filled = fs.Model(grid.mdp, np.ones((4, 1))).most_likely([0.0], grid.demos)
    assert filled[0][0].tolist() == [0, 1, 2, 3]
