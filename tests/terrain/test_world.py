"""Terrain worlds, generated and from pictures, against the paper's description."""

import pickle

import numpy as np
import pytest

import fastserd as fs
from fastserd.terrain import World
from fastserd.terrain.pictures import resample

STEPS = [(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)]


def dense_twin(forest):
    """Return the dynamics of the paper's section 6 as a dense array, (S, A, S)."""
    height, width = forest.shape
    p = np.zeros((forest.size, 5, forest.size))
    for (row, column), wooded in np.ndenumerate(forest):
        for action, wanted in enumerate(STEPS):
            for step in STEPS:
                if wanted == (0, 0):
                    probability = step == wanted
                elif wooded:
                    probability = 0.3 if step == wanted else 0.7 / 4
                else:
                    sideways = step != (0, 0) and np.dot(step, wanted) == 0
                    probability = 0.8 if step == wanted else 0.1 * sideways
                r, c = row + step[0], column + step[1]
                if not (0 <= r < height and 0 <= c < width):
                    r, c = row, column
                p[row * width + column, action, r * width + c] += probability
    return p


def test_world_is_the_papers():
    rng = np.random.default_rng(0)
    image, forest = rng.random((5, 7)), rng.random((5, 7)) < 0.5
    world = World.from_image(image, forest=forest, goal=(1, 4), starts=[(0, 0), (4, 6), (4, 6)])
    reward = 6 * (image - image.min()) / np.ptp(image)
    reward[1, 4] += 6
    twin = fs.solve(fs.MDP(fs.Transitions.from_dense(dense_twin(forest)), 0.99), reward.ravel())
    np.testing.assert_allclose(fs.solve(world.mdp, world.reward).q, twin.q, atol=1e-7)
    assert world.start[[0, 34]] == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize("size", [4, 5, 17, 100])
def test_generated_worlds_have_both_grounds_and_somewhere_to_go(size):
    world = World.generate(size, seed=size)
    assert world.mdp.dynamics.next_states.shape == (size * size, 5)
    assert 0.1 < world.forest.mean() < 0.6
    assert not world.forest[world.goal]
    assert world.start @ world.features[:, 1] == 0
    demos = fs.solve(world.mdp, world.reward).sample(world.start, 50, 150, rng=0)
    assert np.mean([world.features[demos[i][0][-1], 1] for i in range(50)]) > 0.4


def test_a_seed_is_one_landscape_at_any_size():
    small, large = World.generate(32, seed=3), World.generate(128, seed=3)
    assert np.array_equal(small.image, World.generate(32, seed=3).image)
    assert np.mean((resample(large.forest * 1.0, (32, 32)) > 0.5) == small.forest) > 0.9
    assert np.mean(World.generate(32, seed=4).forest == small.forest) < 0.8


@pytest.mark.parametrize("shape", [(3, 4), (7, 5), (1, 1), (13, 20)])
def test_resampling_averages_over_areas(shape):
    values = np.random.default_rng(0).random((7, 10))
    fine = np.kron(values, np.ones(shape))
    expected = fine.reshape(shape[0], 7, shape[1], 10).mean(axis=(1, 3))
    np.testing.assert_allclose(resample(values, shape), expected)


def test_forest_rule_finds_the_painted_woods():
    painted = World.generate(64, seed=1)
    assert np.mean(World.from_image(painted.image, size=64).forest == painted.forest) > 0.85
    assert not World.from_image(np.full((8, 8), 0.3)).forest.any()


@pytest.mark.parametrize(
    ("name", "shape", "woods", "open_ground"),
    [
        ("naip_virginia_village", (64, 64), [(30, 58), (4, 28), (44, 23)], [(26, 10), (42, 51)]),
        ("neon_yellowstone_road", (53, 64), [(8, 20), (42, 10), (40, 50)], [(12, 11), (46, 29)]),
    ],
)
def test_forest_rule_on_aerial_images(data, name, shape, woods, open_ground):
    world = World.from_image(data / "aerial" / f"{name}.png", size=64)
    assert world.shape == shape
    assert all(world.forest[cell] for cell in woods)
    assert not any(world.forest[cell] for cell in open_ground)


def test_pixel_formats_agree():
    grey = np.random.default_rng(0).integers(0, 256, (6, 6))
    rgba = np.dstack([grey, grey, grey, np.full((6, 6), 255)]).astype(np.uint8)
    for image in grey / 255, grey.tolist(), rgba, (257 * grey).astype(np.uint16):
        np.testing.assert_allclose(
            World.from_image(image).features, World.from_image(grey).features, atol=1e-12
        )


def test_world_is_immutable_and_picklable():
    world = World.generate(6)
    assert np.array_equal(pickle.loads(pickle.dumps(world)).reward, world.reward)
    with pytest.raises(AttributeError):
        world.goal = (0, 0)
    with pytest.raises(ValueError, match="read-only"):
        world.features[0] = 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 3}, "size must be at least 4"),
        ({"size": 10**6}, "memory"),
        ({"goal": (8, 0)}, r"goal: cell \(8, 0\) is outside"),
        ({"goal": [(1, 1), (2, 2)]}, "one .row, column."),
        ({"starts": []}, "starts has shape"),
        ({"starts": [(0, -1)]}, r"starts\[0, 1\] is -1"),
        ({"forest": np.ones((8, 3), bool)}, "same ground"),
        ({"weights": [1.0]}, "weights has shape"),
        ({"image": np.ones((3, 8, 8))}, "image has shape"),
        ({"image": np.full((8, 8), 7.5)}, "floats from 0 to 1"),
        ({"image": np.full((8, 8), np.nan)}, "finite"),
        ({"image": np.ones((2, 2))}, "size of 4"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        World.from_image(**({"image": np.eye(8)} | options))


def test_model_holds_no_true_values_and_theta_is_the_truth():
    world = World.generate(8, weights=(2, -3))
    assert world.model.n_parameters == 47
    assert not world.model.mdp.dynamics.energies.any()
    np.testing.assert_allclose(
        world.model.solve(world.theta).q, fs.solve(world.mdp, world.reward).q, atol=1e-7
    )
