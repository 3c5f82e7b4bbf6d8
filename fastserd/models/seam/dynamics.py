"""Parameters and derivatives of dynamics, whether known, Boltzmann or of a user's own class."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.moves import StepSpace
from ...problem.mdp.process import Process, moves_of

# A probability below this is too small to divide by, and counts as zero.
SMALLEST_PROBABILITY = 1e-250


def parameters_of(dynamics: Any) -> np.ndarray:
    """Return the flat parameters of the given dynamics. Known dynamics have none."""
    return np.empty(0) if isinstance(dynamics, Transitions) else dynamics.parameters


def with_parameters(process: Process, parameters: np.ndarray) -> Process:
    """Return the process with these parameters in its dynamics. It shares the sparse layout."""
    if not parameters.size:
        return process
    dynamics: Any = process.dynamics
    return replace(process, dynamics=dynamics.with_parameters(parameters))


def possible_outcomes(dynamics: Any) -> np.ndarray:
    """Return the mask (G, K) of the outcomes that can have a positive probability."""
    if isinstance(dynamics, BoltzmannDynamics):
        return dynamics.energies > -np.inf
    return dynamics.probabilities > 0


def step_space_of(process: Process) -> StepSpace:
    """Return the steps of a process. In a user's own class of dynamics, any outcome may occur."""
    possible = np.ones(process.probabilities.size, bool)
    if isinstance(process.dynamics, BoltzmannDynamics):
        possible = possible_outcomes(process.dynamics).reshape(-1)
    elif isinstance(process.dynamics, Transitions):
        possible = process.probabilities > 0
    axes = process.states, process.actions
    return StepSpace(moves_of(process), possible, *axes, process.horizon, process.goals)


def chain_rule(dynamics: Any, probability_gradient: np.ndarray) -> np.ndarray:
    """Apply the chain rule from the flat probabilities to the parameters of the dynamics."""
    if not isinstance(dynamics, BoltzmannDynamics):
        return probability_gradient @ dynamics.jacobian()
    p = dynamics.probabilities
    weighted = p * probability_gradient.reshape(p.shape)
    return (weighted - p * weighted.sum(axis=1, keepdims=True)).reshape(-1)


def jacobian_in(
    dynamics: Any, block: slice | np.ndarray, columns: np.ndarray
) -> sp.csr_array | None:
    """Return the Jacobian of the flat probabilities in theta[columns], or None if it is zero.

    The parameters of the dynamics are theta[block].
    """
    indices = np.arange(block.start, block.stop) if isinstance(block, slice) else block
    first, end = (np.searchsorted(columns, indices, side) for side in ("left", "right"))
    column_of = np.where(first < end, first, -1)
    if not (column_of >= 0).any():
        return None
    jacobian = dynamics.jacobian()
    new_columns = column_of[jacobian.indices]
    kept = (new_columns >= 0) & (jacobian.data != 0)
    indptr = np.concatenate([[0], np.cumsum(kept)])[jacobian.indptr]
    shape = jacobian.shape[0], columns.size
    return sp.csr_array((jacobian.data[kept], new_columns[kept], indptr), shape=shape)


def without_states(dynamics: Any) -> Any:
    """Shrink Boltzmann dynamics to one state with the same energies, which is all a prior needs."""
    if not isinstance(dynamics, BoltzmannDynamics):
        return dynamics
    energies = dynamics.energies
    return BoltzmannDynamics(np.zeros((1, energies.shape[1]), int), [[0]], energies)
