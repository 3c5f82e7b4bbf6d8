"""The log-likelihood of Eq. 11 and its gradient, Eq. 13, at one theta."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...kernels.linear.chain import push_forward
from ...solvers.adjoint import pull_back
from ...solvers.forward import solve_checked
from ...solvers.linear.chain import EPS, TOL
from ...solvers.values import Values
from ..seam.dynamics import chain_rule
from ..seam.likelihood import VALUE_TOL
from ..steps.observed import Observations, Records
from .specification import Specification


class Guess(NamedTuple):
    """What one evaluation leaves for the next to start from."""

    v: np.ndarray | None = None
    adjoint: np.ndarray | None = None
    iterations: int = 0  # BiCGSTAB's, in all calls
    tol: float = VALUE_TOL  # of `v`; an adjoint need be no more exact than the policy


def solve_at(
    model: Specification,
    theta: np.ndarray,
    guess: Any,
    tol: float = VALUE_TOL,
    centred: bool = False,
) -> tuple[Values, Guess]:
    """Algorithm 1's SoftQIteration and DerivePolicy. A guess that does not suit is ignored.

    If `centred`, V and Q lack the level that `Features` takes off, and so keep more digits.
    """
    believed, world = model.at(theta)
    if not isinstance(guess, Guess) or guess.v is None or guess.v.size != world.n_states:
        guess = Guess()
    reward = believed.kernel_reward(
        model.features.reward(theta[: model.features.count], centred=True)
    )
    values = solve_checked(believed, reward, tol, start=guess.v)
    iterations = guess.iterations + values.inner_iterations
    guess = Guess(values.v[0], guess.adjoint, iterations, tol)
    if not centred and model.features.offsets.any():
        values = _raised(values, float(model.features.offsets @ theta[: model.features.count]))
    return replace(values, world=world), guess


def _raised(values: Values, level: float) -> Values:
    """The solution with `level` more reward at every step, where nothing ends."""
    process = values.process
    if process.horizon:
        steps = np.cumsum(process.discount ** np.arange(process.horizon))[::-1]
    else:
        steps = np.array([1 / (1 - process.discount)])
    shift = level * steps[:, None] * ~process.terminal
    bound = values.error_bound + 4 * EPS * abs(level) * steps[0]
    return replace(values, v=values.v + shift, q=values.q + shift[:, :, None], error_bound=bound)


class Evaluation:
    """The likelihood of some demonstrations under the policy and true dynamics of a solution."""

    def __init__(self, model: Specification, values: Values, seen: Observations) -> None:
        self.model, self.values, self.seen = model, values, seen
        log_records, self.shares, self.chances = self.weigh(seen)
        seen.refuse(log_records == -np.inf, values.world.probabilities)
        self.value = float((seen.counts * log_records).sum())  # Eq. 11

    def weigh(self, records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-probability of each record; the share and the table entry of each way."""
        q, v = self.values.q.reshape(-1), self.values.v.reshape(-1)
        chances = records.chances(self.values.world.probabilities)
        return *records.weigh(q[records.way_pair] - v[records.way_node], chances), chances

    def gradient(self, wanted: np.ndarray, guess: Guess) -> tuple[np.ndarray, Guess]:
        """Eq. 13, by one adjoint solve. A block with nothing in the mask `wanted` stays zero."""
        model, values, seen = self.model, self.values, self.seen
        counts = seen.counts[seen.way_record] * self.shares  # expected, where ways are several
        # Eq. 14: Σ N d log π = Σ c dQ, with c = N - π Σ_a N.
        policy = values.policy.reshape(-1, model.world.n_actions)
        c = np.zeros(policy.shape)
        c[seen.visited] = -seen.visits[:, None] * policy[seen.visited]
        np.add.at(c.reshape(-1), seen.way_pair, counts)
        believed, true = model.belief_block, model.dynamics_block
        back = pull_back(
            values,
            c.reshape(values.q.shape),
            probabilities=True in wanted[believed],
            guess=guess.adjoint,
            tol=guess.tol if guess.tol > VALUE_TOL else TOL,
            nodes=seen.visited,
        )

        gradient = np.zeros(wanted.size)
        gradient[: model.features.count] = model.features.pull_back(back.reward)
        if back.probabilities is not None:
            gradient[believed] = chain_rule(values.process.dynamics, back.probabilities)
        if wanted[true].any():
            used = (seen.way_place >= 0) & (self.chances > 0)
            slopes = counts[used] / self.chances[used]
            probabilities = np.bincount(
                seen.way_place[used], slopes, values.world.probabilities.size
            )
            gradient[true] += chain_rule(values.world.dynamics, probabilities)
        if model.learns_discount and wanted[-1]:
            u = c if values.process.horizon else back.reward
            gradient[-1] = self._discount_slope(u.reshape(values.q.shape))
        return gradient, Guess(guess.v, back.adjoint, guess.iterations + back.iterations)

    def _discount_slope(self, u: np.ndarray) -> float:
        """Σ u B, where the discount's constant term B is the expected next value."""
        process, v, slope = self.values.process, self.values.v, 0.0
        for mass, later in zip(u, v[1:] if process.horizon else v, strict=False):
            arriving = np.zeros(process.n_states)
            push_forward(process.layout.rows, process.probabilities, mass, arriving)
            slope += arriving @ (later - later.mean() if self.model.features.level_free else later)
        return float(slope)
