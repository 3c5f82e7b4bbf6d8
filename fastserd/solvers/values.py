"""The result of a solve in the form that gradients and likelihoods use."""

from dataclasses import dataclass

import numpy as np

from ..problem.dynamics.layout import Layout
from ..problem.mdp.process import Process
from ..problem.records import Record
from .linear.by_state import ChainByState
from .linear.chain import Chain
from .wide_range import relative_sizes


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
    wide_range: bool = False  # whether some rewards are huge beside the others

    def chain(self, process: Process | None = None) -> Chain:
        """Return M = I - γ P_π, by default under the dynamics that the agent planned with."""
        process = process or self.process
        return self.chain_in(process.layout, process, self.policy[0])

    def chain_in(self, layout: Layout, process: Process, policy: np.ndarray) -> Chain:
        """Return M for a process and a policy (S, A), with `layout` in place of the process's."""
        matrix = layout, process.probabilities, policy, process.discount, self.one_minus_discount
        if self.wide_range:
            return ChainByState(*matrix, relative_sizes(self.v[0]))
        return Chain(*matrix)

    def log_policy(self, nodes: np.ndarray | slice, actions: np.ndarray | slice) -> np.ndarray:
        """Return log π[nodes, actions], where the node of a state at time t is t * S + state."""
        q, policy = (x.reshape(self.v.size, -1) for x in (self.q, self.policy))
        v = np.broadcast_to(self.v.reshape(-1, 1), q.shape)
        log_policy = q[nodes, actions] - v[nodes, actions]
        if self.wide_range:  # Q - V has no digits left where V is huge
            probabilities = policy[nodes, actions]
            np.log(probabilities, out=log_policy, where=probabilities > 1e-300)
        return log_policy

    def log_policy_of(self, choices: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return log π for entries of the flattened policy, given the node of each."""
        if self.wide_range:
            return self.log_policy(nodes, choices % self.q.shape[-1])
        return self.q.reshape(-1)[choices] - self.v.reshape(-1)[nodes]

    def centre(self, v: np.ndarray) -> float:
        """Return a constant to subtract from the values `v` (S,), which costs no state digits."""
        return float(v[np.abs(v).argmin()] if self.wide_range else v.mean())
