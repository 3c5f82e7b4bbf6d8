"""The result of a solve in the form that gradients and likelihoods use."""

from dataclasses import dataclass

import numpy as np

from ..problem.mdp.process import Process
from ..problem.records import Record
from .linear.chain import Chain


@dataclass(frozen=True, eq=False)
class Values(Record):
    """The record of a `Solution`. Its arrays have a time axis, of length 1 without a horizon."""

    process: Process  # the process that the agent planned with
    world: Process  # the process that it moves in, which differs only if its belief is wrong
    v: np.ndarray  # (H, S)
    q: np.ndarray  # (H, S, A)
    policy: np.ndarray  # (H, S, A)
    error_bound: float = 0.0
    method: str = "plain"
    iterations: int = 0  # sweeps and Newton steps
    inner_iterations: int = 0  # BiCGSTAB iterations
    # This is 1 - γ. At discount 1 it is one over the longest expected time to termination.
    one_minus_discount: float = 1.0

    def chain(self, process: Process | None = None) -> Chain:
        """Return M = I - γ P_π, by default under the dynamics that the agent planned with."""
        process = process or self.process
        return Chain(
            process.layout,
            process.probabilities,
            self.policy[0],
            process.discount,
            self.one_minus_discount,
        )
