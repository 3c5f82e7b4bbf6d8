"""The soft solve as a forward and a backward function of NumPy arrays, for any framework."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...kernels.structure.distributions import normalise, pull_through_sums
from ...models.estimable import WarmStart, guess_of, keep_guess
from ...models.goals.problem import paid_actions
from ...problem.checks import SUM_TOLERANCE, as_floats, as_indices, first_place
from ...problem.mdp.goals import Goals
from ...problem.mdp.process import MAX_REWARD, Process
from ...solvers.batch.blocks import borrow
from .engines import Problems, engine_for

Arrays = Sequence[Any]  # of arrays, and None for one that is left out
# A larger gradient could overflow on its way back, and is as good as infinite.
_LARGEST = 1e150


class Pair(Protocol):
    """A differentiable function. All inputs have as many leading axes, which broadcast."""

    def forward(self, inputs: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """The result, and float64 that `backward` needs; both have the leading axes in full."""

    def backward(
        self,
        inputs: Arrays,
        kept: np.ndarray,
        d_out: np.ndarray,
        wanted: Sequence[bool],
        each: bool,
    ) -> list[Any]:
        """The gradient for each input that is `wanted`, and None for the others.

        It has the leading axes in full. But unless `each`, that of an input which all problems
        share is their sum, with leading axes of length 1.
        """


def rows_of(array: Any, lead: tuple[int, ...], *, shared: bool = True) -> Any:
    """An array with its leading axes as one. If `shared` allows, a single row stays single."""
    if array is None:
        return None
    core = array.shape[len(lead) :]
    if array.shape[: len(lead)] != lead and not (shared and array.size == math.prod(core)):
        array = np.broadcast_to(array, lead + core)
    return array.reshape(math.prod(array.shape[: len(lead)]), *core)


@dataclass(frozen=True)
class SoftPair:
    """Q or log π from the inputs reward, probabilities, goals' codes and values to start from."""

    process: Process  # without goals, and with the layout of the probabilities
    goals: Goals
    by_action: bool  # the reward is (S, A)
    policy: bool
    tol: float
    dtype: type  # of the result
    row_tolerance: float = SUM_TOLERANCE
    warm_start: WarmStart | None = None

    @property
    def states(self) -> Any:
        return self.process.states

    def lead(self, arrays: Arrays) -> tuple[int, ...]:
        """The leading axes, in full."""
        count = arrays[0].ndim - 1 - self.by_action
        return np.broadcast_shapes(*(x.shape[:count] for x in arrays if x is not None))

    def shapes(self, lead: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those of what `forward` returns."""
        process = self.process
        times = (process.horizon,) if process.horizon else ()
        return (*lead, *times, *process.allowed.shape), (*lead, process.n_states)

    def _by_time(self, result: np.ndarray, size: int) -> np.ndarray:
        return result.reshape(size, self.process.horizon or 1, *self.process.allowed.shape)

    def forward(self, inputs: Arrays) -> tuple[np.ndarray, np.ndarray]:
        shapes = self.shapes(lead := self.lead(inputs))
        out: np.ndarray = np.empty(shapes[0], self.dtype)
        v = np.empty(shapes[1])
        if out.size:
            problems, start = self._problems(inputs, lead)[0], guess_of(self.warm_start)
            if inputs[3] is not None:
                start = as_floats(inputs[3], "warm_start", minus_infinity=True)
                start = rows_of(np.where(start > -np.inf, start, 0.0), lead, shared=False)
            rows = v.reshape(problems.size, -1)
            start = start if isinstance(start, np.ndarray) and start.shape == rows.shape else None
            engine_for(problems).forward(start, self._by_time(out, problems.size), rows)
            keep_guess(self.warm_start, rows)
        return out, v

    def backward(
        self,
        inputs: Arrays,
        kept: np.ndarray,
        d_out: np.ndarray,
        wanted: Sequence[bool],
        each: bool,
    ) -> list[Any]:
        lead = self.lead([*inputs, kept, d_out])
        size, gradients = math.prod(lead), [None] * len(inputs)
        for i, given in enumerate(inputs[:2]):
            if given is not None and (wanted[i] or i == 0):
                summed = not each and math.prod(given.shape[: len(lead)]) == 1
                shape = given.shape if summed else lead + given.shape[len(lead) :]
                gradients[i] = np.zeros(shape)  # type: ignore[call-overload]
        if size:
            d_reward, d_p = (rows_of(x, lead) for x in gradients[:2])
            v, d_out = (rows_of(x, lead, shared=False) for x in (kept, d_out))
            self._pull_back(inputs, lead, v, self._by_time(d_out, size), d_reward, d_p)
        with np.errstate(over="ignore"):
            return [
                gradient.astype(given.dtype, copy=False) if asked else None  # type: ignore[attr-defined]
                for gradient, given, asked in zip(gradients, inputs, wanted, strict=True)
            ]

    def _pull_back(
        self,
        inputs: Arrays,
        lead: tuple[int, ...],
        v: np.ndarray,
        d_out: np.ndarray,
        d_reward: np.ndarray,
        d_p: np.ndarray | None,
    ) -> None:
        problems, sums = self._problems(inputs, lead)
        engine, spoilt = engine_for(problems), np.zeros(problems.size, bool)
        if not -_LARGEST < float(d_out.min()) <= float(d_out.max()) < _LARGEST:
            # A gradient scaler sends inf and NaN back on purpose, and must find them passed on.
            engine.forward(v, out := np.empty(d_out.shape), np.empty(v.shape))
            d_out = np.where(out > -np.inf, d_out, np.zeros(1))
            spoilt = ~(np.abs(d_out) < _LARGEST).reshape(problems.size, -1).all(axis=1)
            d_out[spoilt] = 0.0
        engine.backward(v, d_out, d_reward, None if d_p is None else d_p.reshape(len(d_p), -1))
        if (
            d_p is not None and problems.probabilities is not None
        ):  # through the division by the sums
            rows = -1, sums[0].size, d_p.shape[-1]
            pull_through_sums(
                d_p.reshape(rows), problems.probabilities.reshape(rows), sums.reshape(rows[:2])
            )
        for gradient in (d_reward, d_p) if spoilt.any() else ():
            if gradient is not None:
                gradient[spoilt if len(gradient) > 1 else ...] = np.nan

    def _problems(self, inputs: Arrays, lead: tuple[int, ...]) -> tuple[Problems, Any]:
        """The problems, checked, and the sums by which their probabilities were divided."""
        reward, p = (rows_of(x, lead) for x in inputs[:2])
        probabilities = sums = goals = None
        if p is not None:
            probabilities, sums = self._normalised(p)
        if (codes := rows_of(inputs[2], lead, shared=False)) is not None:
            limit = self.process.n_states + len(self.goals.names)
            goals = self.goals.regions_for(as_indices(codes, "goals", limit), self.states)
        size, reward = math.prod(lead), self._checked(reward)
        return Problems(
            size, self.process, reward, probabilities, goals, self.tol, self.policy
        ), sums

    def _checked(self, reward: np.ndarray) -> np.ndarray:
        allowed = self.process.allowed
        if self.by_action and self.process.restricted:
            reward = np.where(allowed | (paid_actions(allowed) & np.isfinite(reward)), reward, 0)
        if not -MAX_REWARD <= float(reward.min()) <= float(reward.max()) <= MAX_REWARD:
            reward = reward.astype(float)
            for i, row in enumerate(reward):
                self.process.as_reward(row, f"reward[{i}]" if len(reward) > 1 else "reward")
            reward[~(np.abs(reward) <= MAX_REWARD)] = 0.0  # all that passes is a terminal state's
        return reward

    def _normalised(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        process, rows = self.process, np.require(p, float, ["C", "W"]).reshape(-1, p.shape[-1])
        probabilities, sums = borrow(p.size), np.empty(p.shape[:-1])
        normalise(rows, probabilities.reshape(rows.shape), sums.reshape(-1))
        if p.ndim == 4 and (process.restricted or process.ends):
            sums[(sums == 0) & (~process.allowed | process.terminal[:, None])] = 1.0
        good = np.abs(sums - 1) <= self.row_tolerance
        # A little below zero passes, so that finite differences can be taken at zero.
        if not (good.all() and p.min() >= -SUM_TOLERANCE):
            i, *row = place = first_place(~(good & (p >= -SUM_TOLERANCE).all(axis=-1)))
            where = f"group {row[0]}" if p.ndim == 3 else f"state {row[0]}, action {row[1]}"
            where += f" in problem {i}" * (len(p) > 1)
            raise ValueError(
                f"the probabilities of {where} sum to {sum(p[place].tolist()):.8g} and the least "
                f"is {p[place].min():.3g}; they must be a distribution over the last axis"
            )
        return probabilities.reshape(len(p), -1), sums
