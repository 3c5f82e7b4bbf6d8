"""`World`, the terrain task of the paper's section 6: a map, its true agent and its model."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.atomic import FilePath
from ..files.memory import require_memory
from ..models.model import Model
from ..problem.checks import as_count, as_floats, check_shape, read_only
from ..problem.dynamics.boltzmann import BoltzmannDynamics
from ..problem.mdp.mdp import MDP
from ..problem.records import Frozen, record_of, wrap
from ..solvers.forward import solve
from ..solvers.solution import Solution
from .grid import MOVES, as_cells, default_goal, default_starts, grid_dynamics, true_probabilities
from .landscape import paint_landscape
from .pictures import as_picture, find_forest, grey_values, resample, scaled_shape

FEATURES = ("grey", "goal")
_DISCOUNT = 0.99
_MIN_SIZE = 4
_BYTES_PER_CELL = 500
# This replaces -inf among free parameters. Its exp is lost in rounding beside any other outcome.
_IMPOSSIBLE_ENERGY = -50.0


class World(Frozen):
    """A map of open ground and forest, with an agent that is rewarded for bright cells and a goal.

    The agent moves north, east, south or west, or stays. On open ground a move succeeds with
    probability 0.8 and slips to either side with 0.1; in forest it succeeds with 0.3, and the
    other four outcomes share the rest. Staying always works. The discount is 0.99, and the goal
    is not terminal. Cell (row, column) is state `row * shape[1] + column`.

    Make one with `World.generate` or `World.from_image`.

    Attributes
    ----------
    shape : (int, int)
        The numbers of rows and columns.
    goal : (int, int)
        The row and column of the goal.
    mdp : MDP
        It has the true dynamics: 9 groups (four moves on open ground, four in forest, staying) of
        5 outcomes (north, east, south, west, stay).

    Examples
    --------
    >>> import fastserd as fs
    >>> world = fs.terrain.World.generate(16)
    >>> demos = world.solution.sample(world.start, 4, 30, rng=0)
    >>> world.mdp.n_states, demos.n_steps
    (256, 120)
    """

    shape: tuple[int, int]
    goal: tuple[int, int]
    mdp: MDP
    _picture: np.ndarray
    _forest: np.ndarray
    _unknown: BoltzmannDynamics  # the dynamics of `model`, whose energies are all zero
    _features: np.ndarray
    _weights: np.ndarray
    _start: np.ndarray

    def __init__(self, *arguments: Any, **options: Any) -> None:
        raise TypeError("a World comes from World.generate or World.from_image")

    @classmethod
    def generate(
        cls,
        size: int,
        *,
        seed: int = 0,
        goal: ArrayLike | None = None,
        starts: ArrayLike | None = None,
        weights: ArrayLike = (6.0, 6.0),
    ) -> "World":
        """Create a world with a synthetic landscape of fields, woods and roads.

        Parameters
        ----------
        size : int
            The number of cells along each side, 4 or more.
        seed : int
            It chooses the landscape. A seed gives the same layout at every size.
        goal, starts, weights
            As for `from_image`.

        Examples
        --------
        >>> from fastserd.terrain import World
        >>> World.generate(8, goal=(2, 5)).goal
        (2, 5)
        """
        size = as_count(size, "size", least=_MIN_SIZE)
        _require_grid_memory((size, size))
        rng = np.random.default_rng(as_count(seed, "seed", least=0))
        picture, forest = paint_landscape(size, rng)
        return cls._build(picture, forest, (size, size), goal, starts, weights)

    @classmethod
    def from_image(
        cls,
        image: FilePath | ArrayLike,
        *,
        size: int | None = None,
        forest: FilePath | ArrayLike | None = None,
        goal: ArrayLike | None = None,
        starts: ArrayLike | None = None,
        weights: ArrayLike = (6.0, 6.0),
    ) -> "World":
        """Create a world from an aerial picture.

        Parameters
        ----------
        image : path or array_like, (H, W), (H, W, 3) or (H, W, 4)
            An array holds floats from 0 to 1, integers from 0 to 255, or uint16.
        size : int, optional
            The number of cells along the longer side, 4 or more. By default each pixel is a cell.
        forest : path or array_like, optional
            A mask with the image's proportions, which is true or white in forest. By default,
            forest is detected where shadows are dense.
        goal : (row, column), optional
            By default a bright open cell away from the border.
        starts : list of (row, column), optional
            The start cells, which are equally likely. By default 16 cells are spread over the map,
            or up to 160 over a large one. A fifth or more are within 48 steps of the goal.
        weights : array_like, (2,)
            The true reward weights of the two features, grey value and goal.

        Examples
        --------
        >>> import numpy as np
        >>> from fastserd.terrain import World
        >>> World.from_image(np.random.default_rng(0).random((20, 40)), size=8).shape
        (4, 8)
        """
        picture = as_picture(image, "image")
        longer = max(picture.shape[:2])
        if size is None and longer < _MIN_SIZE:
            raise ValueError(
                f"image has {longer} pixels on its longer side; pass a size of 4 or more"
            )
        cells = longer if size is None else as_count(size, "size", least=_MIN_SIZE)
        shape = scaled_shape(picture.shape, cells)
        _require_grid_memory(shape)
        mask = find_forest(picture) if forest is None else _as_mask(forest, picture.shape[:2])
        return cls._build(picture, mask, shape, goal, starts, weights)

    @classmethod
    def _build(
        cls,
        picture: np.ndarray,
        mask: np.ndarray,
        shape: tuple[int, int],
        goal: Any,
        starts: Any,
        weights: Any,
    ) -> "World":
        """Create a world of `shape` cells from a picture and the `mask` of its forest."""
        weights = as_floats(weights, "weights")
        check_shape(weights, "weights", d=(2,))
        grey = grey_values(picture, shape)
        forest = resample(mask * 1.0, shape) > 0.5 + 1e-9
        if goal is None:
            goal = default_goal(grey, forest)
        goal = as_cells(goal, "goal", shape, many=False)[0]
        if starts is None:
            starts = default_starts(shape, goal)
        starts = as_cells(starts, "starts", shape, many=True)
        features = np.column_stack([grey.reshape(-1), np.zeros(grey.size)])
        features[goal @ (shape[1], 1), 1] = 1
        # The true dynamics are derived from those of the model, so that both share their arrays and
        # whatever the solvers cache.
        uniform = grid_dynamics(forest, np.zeros_like(true_probabilities()))
        with np.errstate(divide="ignore"):
            dynamics = uniform.with_parameters(np.log(true_probabilities()))
        self = object.__new__(cls)
        self._set(
            shape=shape,
            goal=tuple(goal.tolist()),
            mdp=MDP(dynamics, _DISCOUNT, action_labels=MOVES),
            _picture=np.round(255 * picture).astype(np.uint8),
            _forest=forest,
            _unknown=uniform,
            _features=features,
            _weights=weights,
            _start=np.bincount(starts @ (shape[1], 1), minlength=grey.size) / len(starts),
        )
        return self

    @property
    def image(self) -> np.ndarray:
        """The picture, (H, W, 3) uint8."""
        return read_only(self._picture)

    @property
    def forest(self) -> np.ndarray:
        """The mask of the forest cells, a boolean array of `shape`."""
        return read_only(self._forest)

    @property
    def features(self) -> np.ndarray:
        """The grey value (0 in the darkest cell, 1 in the brightest) and goal indicator, (S, 2)."""
        return read_only(self._features)

    @property
    def weights(self) -> np.ndarray:
        """The true reward weights, (2,)."""
        return read_only(self._weights)

    @property
    def reward(self) -> np.ndarray:
        """The true reward, (S,)."""
        return self._features @ self._weights

    @property
    def start(self) -> np.ndarray:
        """The distribution of the first state, (S,)."""
        return read_only(self._start)

    @cached_property
    def solution(self) -> Solution:
        """The true agent's values and policy, from which demonstrations are sampled."""
        return solve(self.mdp, self.reward)

    @cached_property
    def model(self) -> Model:
        """The model to fit. Its 2 weights and 45 energies are free, and it holds no true values."""
        return Model(
            wrap(MDP, record_of(self.mdp).under(self._unknown)),
            self._features,
            feature_names=FEATURES,
        )

    @property
    def theta(self) -> np.ndarray:
        """The true parameters of `model`, (47,). An impossible outcome has energy -50."""
        return np.concatenate(
            [self._weights, np.maximum(self.mdp.dynamics.parameters, _IMPOSSIBLE_ENERGY)]
        )

    def __repr__(self) -> str:
        cells = f"{self.shape[0]} x {self.shape[1]} cells"
        return f"World({cells}, {self._forest.mean():.0%} forest, goal={self.goal})"


def _require_grid_memory(shape: tuple[int, int]) -> None:
    """Raise a `TooLargeError` unless a world of `shape` cells fits in memory."""
    what = f"a world of {shape[0]:,} x {shape[1]:,} cells"
    require_memory(_BYTES_PER_CELL * shape[0] * shape[1], what, "Choose a smaller size.")


def _as_mask(forest: Any, image_shape: tuple[int, ...]) -> np.ndarray:
    """Return the user's `forest` as a boolean mask, after checking its proportions."""
    mask = as_picture(forest, "forest").mean(axis=2) > 0.5
    if np.abs(np.subtract(scaled_shape(image_shape, max(mask.shape)), mask.shape)).max() > 1:
        raise ValueError(
            f"forest has shape {mask.shape} and the image {image_shape}; the mask must cover "
            "the same ground, at any resolution"
        )
    return mask
