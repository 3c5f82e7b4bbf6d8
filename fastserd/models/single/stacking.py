"""Several small MDP models joined into one, whose transition matrix is block diagonal.

A pool evaluates such a stack in one call, which saves Python's overhead for each member.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.layout import starts_of
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.mdp import MDP
from ..mdp.model import MDPModel
from ..steps.observed import ObservedSteps


def stack_key(model: MDPModel) -> Hashable | None:
    """Return what models must have in common to be stacked, or None for custom dynamics."""
    all_dynamics = [process.dynamics for process in model.processes.values()]
    if not all(isinstance(dynamics, Transitions | BoltzmannDynamics) for dynamics in all_dynamics):
        return None
    forms = tuple(
        x.next_states.ndim if isinstance(x, BoltzmannDynamics) else 0 for x in all_dynamics
    )
    world, features = model.world, model.features
    reward_form = features.rows_per_state, sp.issparse(features.matrix)
    return world.n_actions, world.discount, world.horizon, world.has_terminal, forms, reward_form


def stack_models(models: Sequence[MDPModel]) -> MDPModel:
    """Return one model with the states of all `models`, and with the parameters of each."""
    first = models[0]
    offsets = starts_of(np.array([model.world.n_states for model in models]))
    dynamics = {
        block: _stack_dynamics([model.processes[block].dynamics for model in models], offsets)
        for block in first.processes
    }
    terminal = np.concatenate([model.world.terminal for model in models])
    allowed = np.concatenate([model.world.allowed for model in models])
    mdp = MDP(dynamics["dynamics"], first.world.discount, terminal, allowed, first.world.horizon)
    matrices = [model.features.matrix for model in models]
    if sp.issparse(matrices[0]):
        features = sp.vstack(matrices)
    elif first.features.rows_per_state > 1:
        features = np.concatenate(matrices).reshape(*allowed.shape, -1)
    else:
        features = np.concatenate(matrices)
    belief = dynamics.get("belief")
    return first.create(mdp, features, belief, learns_discount=first.learns_discount)


def _stack_dynamics(parts: list[Any], offsets: np.ndarray) -> Any:
    if isinstance(parts[0], Transitions):
        return Transitions.from_sparse(sp.block_diag([part.to_sparse() for part in parts]))
    next_states = [part.next_states + offset for part, offset in zip(parts, offsets, strict=False)]
    groups = np.concatenate([part.groups for part in parts])
    return BoltzmannDynamics(np.concatenate(next_states), groups, parts[0].energies)


def stack_steps(members: Sequence[ObservedSteps]) -> Steps:
    """Return the counted steps of all members, with states numbered as in `stack_models`."""
    parts, offset = [], 0
    for observed in members:
        distinct, index, source = observed.distinct, observed.distinct_index, observed.source
        n_states, n = distinct.choices.states.size, source.n_trajectories
        times, states = np.divmod(distinct.nodes[index], n_states)
        next_states = distinct.next_states[index]
        next_states = np.where(next_states == UNOBSERVED, UNOBSERVED, next_states + offset)
        lengths = np.bincount(source.trajectory_of(observed.counted), minlength=n)
        weights = np.ones(n) if source.weights is None else source.weights
        parts.append(
            (states + offset, distinct.actions[index], next_states, times, lengths, weights)
        )
        offset += n_states
    states, actions, next_states, times, lengths, weights = map(
        np.concatenate, zip(*parts, strict=True)
    )
    return Steps(states, actions, next_states, starts_of(lengths), times=times, weights=weights)
