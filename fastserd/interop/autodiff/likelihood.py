"""The log-likelihood of demonstrations as a differentiable function of the reward array.

It is the likelihood of a model with one weight for each entry of the reward.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.estimable import WarmStart, guess_of, keep_guess
from ...models.model import Model
from ...models.seam.likelihood import Likelihood
from ...models.seam.model import ModelRecord
from ...problem.checks import as_floats, check_shape
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.mdp.mdp import MDP
from ...problem.records import record_of
from .vjp import Arrays

# For each of a user's problems: its record, and the results of `with_free_rewards` by their
# number of axes.
_models: "weakref.WeakKeyDictionary[Any, tuple[ModelRecord, dict[int, Any]]]" = (
    weakref.WeakKeyDictionary()
)


@dataclass(frozen=True)
class DifferentiableLikelihood:
    """A `Differentiable` with one input, the flat reward.

    The forward pass saves the gradient, which costs little more than the value.
    """

    likelihood: Likelihood
    warm_start: WarmStart | None

    def forward(self, inputs: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood for each reward of the batch, and its gradient."""
        (reward,) = inputs
        values, gradients = np.empty(reward.shape[:-1], reward.dtype), np.empty(reward.shape)
        theta, size = self.likelihood.parameters.defaults.copy(), reward.shape[-1]
        wanted = np.arange(theta.size) < size
        for index in np.ndindex(values.shape):
            theta[:size] = as_floats(reward[index], "reward")
            values[index], gradient = self.likelihood.value_and_grad(theta, wanted)
            gradients[index] = gradient[:size]
        keep_guess(self.warm_start, self.likelihood.guess)
        return values, gradients

    def backward(
        self,
        inputs: Arrays,
        saved: np.ndarray,
        d_out: np.ndarray,
        wanted: Sequence[bool],
        per_problem: bool,
    ) -> list[Any]:
        """Scale the saved gradients by `d_out`."""
        with np.errstate(over="ignore", invalid="ignore"):  # a gradient scaler's inf must pass
            return [(d_out[..., None] * saved).astype(inputs[0].dtype, copy=False)]


def prepare_likelihood(
    problem: MDP | Model, reward: Any, demos: Demonstrations, warm_start: WarmStart | None
) -> tuple[DifferentiableLikelihood, np.ndarray | slice]:
    """Return the function for a reward of this shape, and the flat entries that it takes."""
    if not isinstance(problem, MDP | Model):
        raise TypeError(f"problem must be an MDP or a Model, not {type(problem).__name__}")
    if problem not in _models:
        model = (
            Model(problem, np.ones((problem.n_states, 1))) if isinstance(problem, MDP) else problem
        )
        _models[problem] = record_of(model), {}
    record, free_models = _models[problem]
    check_shape(reward, "reward", **record.reward_shapes())
    if reward.ndim not in free_models:
        free_models[reward.ndim] = record.with_free_rewards(by_pair=reward.ndim == 2)
    free_model, entries = free_models[reward.ndim]
    likelihood = free_model.bind(demos, guess_of(warm_start))
    return DifferentiableLikelihood(likelihood, warm_start), entries
