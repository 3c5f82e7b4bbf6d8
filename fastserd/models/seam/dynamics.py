"""The dynamics' blocks of theta, whatever kind of dynamics they belong to."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.process import Process


def parameters_of(dynamics: Any) -> np.ndarray:
    """(n,); known dynamics have none."""
    return np.empty(0) if isinstance(dynamics, Transitions) else dynamics.parameters


def with_parameters(process: Process, parameters: np.ndarray) -> Process:
    """The process with these parameters in its dynamics. It shares the layout."""
    dynamics: Any = process.dynamics
    return (
        replace(process, dynamics=dynamics.with_parameters(parameters))
        if parameters.size
        else process
    )


def possible_outcomes(dynamics: Any) -> np.ndarray:
    """The mask (G, K) of the outcomes that parameters can give a probability to."""
    if isinstance(dynamics, BoltzmannDynamics):
        return dynamics.energies > -np.inf
    return dynamics.probabilities > 0


def chain_rule(dynamics: Any, table_gradient: np.ndarray) -> np.ndarray:
    """From a gradient with respect to the probabilities to one with respect to the parameters."""
    if not isinstance(dynamics, BoltzmannDynamics):
        return table_gradient @ dynamics.jacobian()
    p = dynamics.probabilities
    weighted = p * table_gradient.reshape(p.shape)
    return (weighted - p * weighted.sum(axis=1, keepdims=True)).reshape(-1)


def placed_jacobian(
    dynamics: Any, block: slice | np.ndarray, columns: np.ndarray
) -> sp.csr_array | None:
    """d table / d theta[columns] for the dynamics at `block` of theta, or None if it is zero."""
    indices = np.arange(block.start, block.stop) if isinstance(block, slice) else block
    column_of = np.where(np.isin(indices, columns), np.searchsorted(columns, indices), -1)
    if not (column_of >= 0).any():
        return None
    jacobian = dynamics.jacobian()
    moved = column_of[jacobian.indices]
    kept = (moved >= 0) & (jacobian.data != 0)
    indptr = np.concatenate([[0], np.cumsum(kept)])[jacobian.indptr]
    shape = jacobian.shape[0], columns.size
    return sp.csr_array((jacobian.data[kept], moved[kept], indptr), shape=shape)


def without_states(dynamics: Any) -> Any:
    """Boltzmann dynamics of one state with the same table, which is all that a prior needs."""
    if not isinstance(dynamics, BoltzmannDynamics):
        return dynamics
    energies = dynamics.energies
    return BoltzmannDynamics(np.zeros((1, energies.shape[1]), int), [[0]], energies)
