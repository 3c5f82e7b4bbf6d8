"""The public `Mixture`: latent classes of agents."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...problem.checks import as_count
from ..estimable import Estimable, WarmStart, guess_of, keep_guess, pack
from ..model import Model
from ..pool.pool import Pool
from ..seam.likelihood import Guess
from ..seam.parameters import SHARES, as_selection
from .record import MixtureRecord

# The time of a default fit grows with the square of the number of classes, or faster.
_MAX_CLASSES = 100


class Mixture(Estimable[MixtureRecord]):
    """Latent classes: each person follows `model` with the parameters of one of several classes.

    The likelihood of a person is Σ_k share_k Π P(trajectory | class k), over their trajectories.
    Without `persons` in the demonstrations, each trajectory is a person. A weight counts a whole
    person. A mixture has the estimation methods of its model, and takes the same demonstrations.

    Parameters
    ----------
    model : Model or Pool
    classes : int
    separate : block names, parameter names or indices, or a boolean mask over the model's theta
        What each class has its own copy of. Theta is laid out as for a `Pool`, with names such as
        "time@0". It ends with the block "shares": one energy per class, whose softmax they are.

    Examples
    --------
    >>> import fastserd as fs
    >>> coin = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> heads, tails = ([0] * 10, [1] * 9 + [0]), ([0] * 10, [0] * 9 + [1])
    >>> result = fs.fit(fs.Mixture(coin), fs.Demonstrations([heads] * 6 + [tails] * 2), None)
    >>> result.shares.round(2).tolist(), result.reward_weights.round(1).tolist()  # ± ln 9
    ([0.75, 0.25], [2.2, -2.2])
    """

    def __init__(
        self, model: Model | Pool, classes: int = 2, separate: Any = "reward_weights"
    ) -> None:
        if not isinstance(model, Model | Pool):
            raise TypeError(f"model must be a Model or a Pool, not {type(model).__name__}")
        if as_count(classes, "classes") > _MAX_CLASSES:
            raise ValueError(f"classes must be at most {_MAX_CLASSES}, not {classes}")
        record = MixtureRecord(model, int(classes), as_selection(separate, "separate"))
        if not any(map(record.parameters.differs, record.parameters.merged.blocks)) and classes > 1:
            raise ValueError(
                f"separate={separate!r} names no parameter of the model, so the classes cannot "
                "differ"
            )
        self._set(_record=record)

    @property
    def model(self) -> Any:
        """The `Model` or `Pool` that each class follows."""
        return self._record.model

    @property
    def classes(self) -> int:
        """The number of classes."""
        return self._record.n_classes

    def pack(
        self,
        reward_weights: ArrayLike,
        *,
        dynamics: Any = None,
        belief: Any = None,
        discount: Any = None,
        shares: ArrayLike | None = None,
    ) -> np.ndarray:
        """Make a theta from its blocks, as a pool does. The `shares` are equal by default."""
        given = {"reward_weights": reward_weights, "belief": belief, "dynamics": dynamics}
        return pack(self._record.parameters, given | {"discount": discount, SHARES: shares})

    def solve(self, theta: ArrayLike, *, warm_start: WarmStart | None = None) -> list[Any]:
        """Return a list with the model's `solve` for each class."""
        thetas = self._record.thetas(self._record.parameters.check(theta))
        solutions, warm_starts = [], [WarmStart() for _ in thetas]
        guesses = guess_of(warm_start).split(self.classes)
        for own_theta, own, guess in zip(thetas, warm_starts, guesses, strict=True):
            keep_guess(own, guess)
            solutions.append(self.model.solve(own_theta, warm_start=own))
        keep_guess(warm_start, Guess(members=tuple(map(guess_of, warm_starts))))
        return solutions

    def check(self, demos: Any) -> Any:
        """Return the model's `check`: a trajectory is possible in all classes, or in none."""
        return self.model.check(demos)

    def __repr__(self) -> str:
        separate = list(self._record.separate)
        return f"Mixture({self.model!r}, classes={self.classes}, separate={separate})"
