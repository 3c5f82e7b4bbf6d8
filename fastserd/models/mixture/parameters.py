"""One theta for all classes: what they share, the copies of each class, and then their shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...problem.checks import SUM_TOLERANCE, check_shape
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ..pool.parameters import PoolParameters, merge_parameters
from ..seam.parameters import SHARED, SHARES, Parameters, TransitionModel


@dataclass(frozen=True, eq=False)
class MixtureParameters(Parameters):
    """The parameters of a mixture.

    The shares are the softmax of K energies. They are declared as dynamics with one group of K
    outcomes, which gives them a Dirichlet prior, and errors and intervals as probabilities.
    """

    merged: PoolParameters = field(kw_only=True)  # the same without the shares
    # For each class, the positions in `transition_models` of its own, in their order in one class.
    models_of_classes: tuple[tuple[int, ...], ...] = field(kw_only=True)

    @classmethod
    def of(cls, one: Parameters, n_classes: int, separate: tuple[Any, ...]) -> "MixtureParameters":
        """Return the parameters of `n_classes` classes that each have those of `one`."""
        merged = merge_parameters([one] * n_classes, range(n_classes), separate)
        models = list(merged.transition_models)
        position_of = {model.indices.tobytes(): i for i, model in enumerate(models)}
        models_of_classes = tuple(
            tuple(position_of[indices[own.indices].tobytes()] for own in one.transition_models)
            for indices in merged.member_indices
        )
        for positions in models_of_classes:  # `member` means that of a pool, and never a class.
            for own, i in zip(one.transition_models, positions, strict=True):
                suffix = own.suffix + merged.transition_models[i].suffix
                models[i] = models[i]._replace(member=own.member, suffix=suffix)
        shares = slice(merged.size, merged.size + n_classes)
        uniform = BoltzmannDynamics(np.zeros((1, n_classes), int), [[0]])
        models.append(TransitionModel(SHARES, np.r_[shares], uniform, np.ones(1, bool)))
        return cls(
            np.append(merged.defaults, np.zeros(n_classes)),
            merged.blocks | {SHARES: shares},
            merged.scales,
            tuple(models),
            has_horizon=merged.has_horizon,
            merged=merged,
            models_of_classes=models_of_classes,
        )

    @property
    def class_indices(self) -> Sequence[np.ndarray]:
        return self.merged.member_indices

    @property
    def _share_names(self) -> tuple[str, ...]:
        return tuple(f"{SHARES}[{k}]" for k in range(self.n_classes))

    @cached_property
    def plain_names(self) -> tuple[str, ...]:
        return self.merged.plain_names + self._share_names

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.merged.names + self._share_names

    @property
    def has_own_names(self) -> bool:
        return True

    def differs(self, block: str) -> bool:
        """Return whether the classes have their own copies of any parameter in a block."""
        return bool((self.merged.owners[self.block(block)] != SHARED).any())

    def check(self, theta: ArrayLike, name: str = "theta") -> np.ndarray:
        values = super().check(theta, name)
        if values[self.blocks[SHARES]].max() == -np.inf:
            raise ValueError(f"{name} has the energy -inf for every share; one must be finite")
        return values

    def as_block(self, block: str, values: np.ndarray) -> np.ndarray:
        if block != SHARES:
            return self.merged.as_block(block, values)
        check_shape(values, SHARES, K=(self.n_classes,))
        if values.min() <= 0 or abs(values.sum() - 1) > SUM_TOLERANCE:
            raise ValueError(f"shares must be above 0 and sum to 1, not {values.tolist()}")
        return np.log(values)
