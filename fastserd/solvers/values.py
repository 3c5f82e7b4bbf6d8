"""A solved problem as the gradients and the likelihoods take it."""

from dataclasses import dataclass

import numpy as np

from ..problem.mdp.process import Process
from ..problem.records import Record
from .linear.chain import Chain


@dataclass(frozen=True, eq=False)
class Values(Record):
    """The content of a `Solution`."""

    process: Process  # what the agent planned with
    world: Process  # what it moves in: the same, unless its belief is wrong
    v: np.ndarray  # these three have a time axis, of length 1 without a horizon
    q: np.ndarray
    policy: np.ndarray
    error_bound: float = 0.0
    method: str = "plain"
    iterations: int = 0
    inner_iterations: int = 0
    one_minus_discount: float = (
        1.0  # 1 - γ, or at discount 1 one over the longest expected time to the end
    )

    def chain(self, process: Process | None = None) -> Chain:
        """M = I - γ P_π, by default under the dynamics that the agent planned with."""
        process = process or self.process
        return Chain(
            process.layout,
            process.probabilities,
            self.policy[0],
            process.discount,
            self.one_minus_discount,
        )
