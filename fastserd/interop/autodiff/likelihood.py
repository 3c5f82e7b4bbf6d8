"""The log-likelihood of demonstrations as a differentiable function of the reward itself."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...models.estimable import WarmStart, guess_of, keep_guess
from ...models.goals.network import Network
from ...models.goals.problem import paid_actions
from ...models.model import Model
from ...models.seam.likelihood import Likelihood
from ...models.seam.parameters import Parameters, Scales
from ...problem.checks import as_floats, check_shape
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.mdp.mdp import MDP
from ...problem.records import record_of
from .pair import Arrays

# For each of a user's problems, models in which every entry of the reward is a weight.
_models: "weakref.WeakKeyDictionary[Any, dict[int, Any]]" = weakref.WeakKeyDictionary()


class _FreeNetwork(Network):
    """A network whose features are a sparse identity."""

    @cached_property
    def parameters(self) -> Parameters:
        ones = np.ones(size := self.table.sources.size)
        blocks = {"reward_weights": slice(0, size), "dynamics": slice(size, size)}
        return Parameters(
            0 * ones, blocks, Scales(0 * ones, ones, ones, ones), discount=self.discount
        )


@dataclass(frozen=True)
class LikelihoodPair:
    """A `Pair` of one input, a flat reward. It keeps the gradient, which costs little more."""

    likelihood: Likelihood
    warm_start: WarmStart | None

    def forward(self, inputs: Arrays) -> tuple[np.ndarray, np.ndarray]:
        (reward,), likelihood = inputs, self.likelihood
        values, gradients = np.empty(reward.shape[:-1], reward.dtype), np.empty(reward.shape)
        theta, size = likelihood.parameters.own.copy(), reward.shape[-1]
        for place in np.ndindex(values.shape):
            theta[:size] = as_floats(reward[place], "reward")
            values[place], gradient = likelihood.value_and_grad(theta, np.arange(theta.size) < size)
            gradients[place] = gradient[:size]
        keep_guess(self.warm_start, likelihood.guess)
        return values, gradients

    def backward(
        self,
        inputs: Arrays,
        kept: np.ndarray,
        d_out: np.ndarray,
        wanted: Sequence[bool],
        each: bool,
    ) -> list[Any]:
        with np.errstate(over="ignore", invalid="ignore"):  # a gradient scaler's inf passes on
            return [(d_out[..., None] * kept).astype(inputs[0].dtype, copy=False)]


def arrange_likelihood(
    problem: MDP | Model, reward: Any, demos: Demonstrations, warm_start: WarmStart | None
) -> tuple[LikelihoodPair, np.ndarray | slice]:
    """The pair for a reward of this shape, and the entries of the flat reward that it takes."""
    if not isinstance(problem, MDP | Model):
        raise TypeError(f"problem must be an MDP or a Model, not {type(problem).__name__}")
    known = _models.setdefault(problem, {})
    record = record_of(problem) if isinstance(problem, Model) else None
    if isinstance(record, Network):
        pairs = record.goal_model.states.size, record.goal_model.actions.size
        check_shape(reward, "reward", M=record.table.sources.shape, SA=pairs)
    else:
        mdp = problem if isinstance(problem, MDP) else problem.mdp
        check_shape(reward, "reward", S=(mdp.n_states,), SA=mdp.allowed.shape)
    if reward.ndim not in known:
        known[reward.ndim] = _free_model(problem, by_pair=reward.ndim == 2)
    model, entries = known[reward.ndim]
    return LikelihoodPair(model.bind(demos, guess_of(warm_start)), warm_start), entries


def _free_model(problem: Any, by_pair: bool) -> tuple[Any, np.ndarray | slice]:
    if isinstance(record := record_of(problem), Network):
        table, moves = record.table, record.goal_model.moves
        identity = sp.eye_array(moves.n_moves, format="csr")
        pairs = np.empty(moves.n_moves, int)
        pairs[np.argsort(table.sources, kind="stable")] = (
            moves.states * record.goal_model.actions.size + moves.actions
        )
        free = _FreeNetwork(table._replace(features=identity), record.discount)
        return free, pairs if by_pair else slice(None)
    mdp, belief = (problem, None) if isinstance(problem, MDP) else (problem.mdp, problem.belief)
    used = paid_actions(mdp.allowed).reshape(-1) if by_pair else np.ones(mdp.n_states, bool)
    entries = np.flatnonzero(used)
    features = sp.eye_array(used.size, format="csr")[:, entries]
    return record_of(Model(mdp, features, belief)), slice(None) if used.all() else entries
