"""The soft solve as a forward function of NumPy arrays, and its vector-Jacobian product (VJP).

The adapters register these two functions with their framework's automatic differentiation. Inputs
have leading batch axes, which come from `batched=True` and from `vmap`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...kernels.structure.distributions import normalise, normalise_vjp
from ...models.estimable import WarmStart, guess_of, keep_guess
from ...models.mdp.features import rewarded_actions
from ...models.seam.likelihood import Guess
from ...problem.checks import SUM_TOLERANCE, as_floats, as_indices, first_index
from ...problem.mdp.goals import Goals
from ...problem.mdp.process import MAX_REWARD, Process
from ...solvers.buffers import borrow
from .engines import Problems, engine_for

Arrays = Sequence[Any]  # NumPy arrays, with None for an input that was not given
# A larger incoming gradient could overflow in the backward pass, so it is treated as infinite.
_MAX_GRADIENT = 1e150


class Differentiable(Protocol):
    """A function of NumPy arrays together with its VJP.

    All inputs have the same number of batch axes, and these broadcast against each other.
    """

    def forward(self, inputs: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Return the result, and a float64 array saved for `backward`, both for the whole batch."""

    def backward(
        self,
        inputs: Arrays,
        saved: np.ndarray,
        d_out: np.ndarray,
        wanted: Sequence[bool],
        per_problem: bool,
    ) -> list[Any]:
        """Return the VJP of `d_out` for each input that is `wanted`, and None for the others.

        If `per_problem` is true, every gradient has the whole batch shape. Otherwise the gradient
        for an input that all problems share is summed over the problems, and its batch axes have
        length 1.
        """


def _flatten_batch(array: Any, batch_shape: tuple[int, ...], *, shared: bool = True) -> Any:
    """Return `array` with its batch axes broadcast to `batch_shape` and merged into one axis.

    If `shared` is true, an array with a single row for all problems keeps that single row.
    """
    if array is None:
        return None
    n_axes = len(batch_shape)
    core = array.shape[n_axes:]
    stays_single = shared and array.size == math.prod(core)
    if array.shape[:n_axes] != batch_shape and not stays_single:
        array = np.broadcast_to(array, batch_shape + core)
    return array.reshape(math.prod(array.shape[:n_axes]), *core)


@dataclass(frozen=True)
class SoftSolve:
    """The soft solve as a `Differentiable`, which returns Q or log π and saves V.

    Its four inputs are the reward, the transition probabilities, the codes of the goals, and the
    values to start from. All but the first may be None. Only the first two have gradients.
    """

    process: Process  # has no goals, and has the layout that the input probabilities use
    goals: Goals
    by_action: bool  # whether the reward is (S, A) and not (S,)
    policy: bool  # whether the result is log π and not Q
    tol: float
    dtype: type  # of the result
    row_tolerance: float = SUM_TOLERANCE  # how far from 1 a row of probabilities may sum
    warm_start: WarmStart | None = None

    @property
    def states(self) -> Any:
        return self.process.states

    def batch_shape(self, arrays: Arrays) -> tuple[int, ...]:
        """Return the broadcast shape of the batch axes of `arrays`, whose first is the reward."""
        count = arrays[0].ndim - (2 if self.by_action else 1)
        return np.broadcast_shapes(*(x.shape[:count] for x in arrays if x is not None))

    def shapes(self, batch_shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the shapes of the two arrays that `forward` returns."""
        process = self.process
        times = (process.horizon,) if process.horizon else ()
        return (*batch_shape, *times, *process.allowed.shape), (*batch_shape, process.n_states)

    def _with_time_axis(self, result: np.ndarray, size: int) -> np.ndarray:
        """Reshape a result to (size, H, S, A), with H = 1 if there is no horizon."""
        return result.reshape(size, self.process.horizon or 1, *self.process.allowed.shape)

    def forward(self, inputs: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Solve every problem, and return the result and V (at time 0, if there is a horizon)."""
        batch_shape = self.batch_shape(inputs)
        out_shape, v_shape = self.shapes(batch_shape)
        out: np.ndarray = np.empty(out_shape, self.dtype)
        v = np.empty(v_shape)
        if not out.size:
            return out, v
        problems, _ = self._checked_problems(inputs, batch_shape)
        rows = v.reshape(problems.size, -1)
        start = guess_of(self.warm_start).values
        if inputs[3] is not None:
            start = as_floats(inputs[3], "warm_start", minus_infinity=True)
            start = _flatten_batch(np.where(start > -np.inf, start, 0.0), batch_shape, shared=False)
        if start is not None and start.shape != rows.shape:
            start = None  # a `WarmStart` may hold the values of some other problem
        engine_for(problems).forward(start, self._with_time_axis(out, problems.size), rows)
        keep_guess(self.warm_start, Guess(rows))
        return out, v

    def backward(
        self,
        inputs: Arrays,
        saved: np.ndarray,
        d_out: np.ndarray,
        wanted: Sequence[bool],
        per_problem: bool,
    ) -> list[Any]:
        """Return the gradients for the inputs, from one adjoint solve per problem."""
        batch_shape = self.batch_shape([*inputs, saved, d_out])
        size, n_axes = math.prod(batch_shape), len(batch_shape)

        def zero_gradient(given: np.ndarray) -> np.ndarray:
            summed = not per_problem and math.prod(given.shape[:n_axes]) == 1
            return np.zeros(given.shape if summed else batch_shape + given.shape[n_axes:])

        gradients: list[Any] = [None] * len(inputs)
        gradients[0] = zero_gradient(inputs[0])  # the engines always compute this one
        if inputs[1] is not None and wanted[1]:
            gradients[1] = zero_gradient(inputs[1])
        if size:
            d_reward, d_p = (_flatten_batch(x, batch_shape) for x in gradients[:2])
            v, d_out = (_flatten_batch(x, batch_shape, shared=False) for x in (saved, d_out))
            d_out = self._with_time_axis(d_out, size)
            self._pull_back(inputs, batch_shape, v, d_out, d_reward, d_p)
        with np.errstate(over="ignore"):
            return [
                gradient.astype(given.dtype, copy=False) if is_wanted else None
                for gradient, given, is_wanted in zip(gradients, inputs, wanted, strict=True)
            ]

    def _pull_back(
        self,
        inputs: Arrays,
        batch_shape: tuple[int, ...],
        v: np.ndarray,
        d_out: np.ndarray,
        d_reward: np.ndarray,
        d_p: np.ndarray | None,
    ) -> None:
        """Fill in the gradients `d_reward` and `d_p`, which start as zeros.

        A problem whose `d_out` is huge or not finite gets gradients of NaN.
        """
        problems, sums = self._checked_problems(inputs, batch_shape)
        engine = engine_for(problems)
        overflowed = np.zeros(problems.size, bool)
        if not -_MAX_GRADIENT < float(d_out.min()) <= float(d_out.max()) < _MAX_GRADIENT:
            # A gradient scaler for mixed precision detects an overflow by inf and NaN, so they must
            # be passed on. They are ignored only where the result is -inf.
            out = np.empty(d_out.shape)
            engine.forward(v, out, np.empty(v.shape))
            d_out = np.where(out > -np.inf, d_out, np.zeros(1))
            overflowed = ~(np.abs(d_out) < _MAX_GRADIENT).reshape(problems.size, -1).all(axis=1)
            d_out[overflowed] = 0.0
        engine.backward(v, d_out, d_reward, None if d_p is None else d_p.reshape(len(d_p), -1))
        if d_p is not None and problems.probabilities is not None:
            # Apply the chain rule to the normalisation of the probabilities.
            rows = -1, sums[0].size, d_p.shape[-1]
            normalise_vjp(
                d_p.reshape(rows), problems.probabilities.reshape(rows), sums.reshape(rows[:2])
            )
        if overflowed.any():
            for gradient in d_reward, d_p:
                if gradient is not None:
                    gradient[overflowed if len(gradient) > 1 else ...] = np.nan

    def _checked_problems(
        self, inputs: Arrays, batch_shape: tuple[int, ...]
    ) -> tuple[Problems, Any]:
        """Return the checked problems, and the sums by which their probabilities were divided."""
        reward, p = (_flatten_batch(x, batch_shape) for x in inputs[:2])
        probabilities = sums = goals = None
        if p is not None:
            probabilities, sums = self._normalised_probabilities(p)
        codes = _flatten_batch(inputs[2], batch_shape, shared=False)
        if codes is not None:
            limit = self.process.n_states + len(self.goals.names)
            goals = self.goals.regions_for(as_indices(codes, "goals", limit), self.states)
        size = math.prod(batch_shape)
        reward = self._checked_reward(reward)
        problems = Problems(size, self.process, reward, probabilities, goals, self.tol, self.policy)
        return problems, sums

    def _checked_reward(self, reward: np.ndarray) -> np.ndarray:
        """Check the rewards of all problems, and return them with zeros for unused entries."""
        allowed = self.process.allowed
        if self.by_action and self.process.restricted:
            reward = np.where(
                allowed | (rewarded_actions(allowed) & np.isfinite(reward)), reward, 0
            )
        if not -MAX_REWARD <= float(reward.min()) <= float(reward.max()) <= MAX_REWARD:
            reward = reward.astype(float)
            for i, row in enumerate(reward):
                self.process.as_reward(row, f"reward[{i}]" if len(reward) > 1 else "reward")
            # Any invalid entry that passed this check belongs to a terminal state.
            reward[~(np.abs(reward) <= MAX_REWARD)] = 0.0
        return reward

    def _normalised_probabilities(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Check the probabilities `p`, (n, G, K) or (n, S, A, K), and divide each row by its sum.

        Returns them with one flat row per problem, and the sums.
        """
        process = self.process
        rows = np.require(p, float, ["C", "W"]).reshape(-1, p.shape[-1])
        probabilities = borrow(p.size)
        sums = np.empty(p.shape[:-1])
        normalise(rows, probabilities.reshape(rows.shape), sums.reshape(-1))
        if p.ndim == 4 and (process.restricted or process.has_terminal):
            # A pair that is never used may have a row of zeros.
            sums[(sums == 0) & (~process.allowed | process.terminal[:, None])] = 1.0
        sums_to_one = np.abs(sums - 1) <= self.row_tolerance
        # Slightly negative entries are accepted, so that finite differences can be taken at zero.
        if not (sums_to_one.all() and p.min() >= -SUM_TOLERANCE):
            index = first_index(~(sums_to_one & (p >= -SUM_TOLERANCE).all(axis=-1)))
            i, *row = index
            where = f"group {row[0]}" if p.ndim == 3 else f"state {row[0]}, action {row[1]}"
            if len(p) > 1:
                where += f" in problem {i}"
            raise ValueError(
                f"the probabilities of {where} sum to {sum(p[index].tolist()):.8g} and the least "
                f"is {p[index].min():.3g}; they must be a distribution over the last axis"
            )
        return probabilities.reshape(len(p), -1), sums
