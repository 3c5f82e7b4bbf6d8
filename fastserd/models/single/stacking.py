"""Small members of a pool joined into one model, which Python calls once for them all."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.boltzmann import BoltzmannDynamics
from ...problem.dynamics.layout import starts_of
from ...problem.dynamics.transitions import Transitions
from ...problem.mdp.mdp import MDP
from ...problem.records import record_of, wrap
from ..model import Model
from ..seam.likelihood import Fittable, Likelihood
from .likelihood import PolicyLikelihood

# From this size on, the kernels take nearly all of an evaluation's time.
_STACK_STATES = 2**15


def plan_stacks(members: Sequence[Likelihood], indices: Sequence[np.ndarray]) -> list[list[int]]:
    """Which members to evaluate together. It ignores the cores, so that results do too."""
    alike = collections.defaultdict(list)
    for i, member in enumerate(members):
        kind = _kind(member)
        alike[i if kind is None else (kind, indices[i].tobytes())].append(i)
    stacks = []
    for group in alike.values():
        ends = np.cumsum([members[i].census.n_states for i in group])
        # An even number, which two or four cores can share.
        count = max(2 * round(ends[-1] / (2 * _STACK_STATES)), 2 if ends[-1] > 4096 else 1)
        stack_of = (ends - 1) * count // ends[-1]
        stacks += [np.array(group)[stack_of == k].tolist() for k in np.unique(stack_of)]
    return sorted(stacks)


def _kind(member: Likelihood) -> tuple[Any, ...] | None:
    """What members must have in common to be stacked; None for one that stands alone."""
    if type(member) is not PolicyLikelihood or 2 * member.census.n_states > _STACK_STATES:
        return None
    world, features = member.model.world, member.model.features
    kinds = [process.dynamics for process in member.model.processes.values()]
    if not all(isinstance(dynamics, Transitions | BoltzmannDynamics) for dynamics in kinds):
        return None
    lists = tuple(getattr(dynamics, "next_states", np.empty(0)).ndim for dynamics in kinds)
    reward = features.rows_a_state, sp.issparse(features.matrix)
    return world.n_actions, world.discount, world.horizon, world.ends, lists, reward


def stack_models(members: Sequence[Any]) -> Fittable:
    """One model with the states of all the `PolicyLikelihood`s' models, and their parameters."""
    models = [member.model for member in members]
    first, offsets = models[0], starts_of(np.array([x.world.n_states for x in models]))
    dynamics = {
        name: _stack_dynamics([x.processes[name].dynamics for x in models], offsets)
        for name in first.processes
    }
    terminal = np.concatenate([x.world.terminal for x in models])
    allowed = np.concatenate([x.world.allowed for x in models])
    mdp = MDP(dynamics["dynamics"], first.world.discount, terminal, allowed, first.world.horizon)
    matrices = [x.features.matrix for x in models]
    if sp.issparse(matrices[0]):
        features = sp.vstack(matrices)
    else:
        rows = (first.features.rows_a_state,) * (first.features.rows_a_state > 1)
        features = np.concatenate(matrices).reshape(offsets[-1], *rows, -1)
    return record_of(
        Model(mdp, features, dynamics.get("belief"), learn_discount=first.learns_discount)
    )


def _stack_dynamics(parts: list[Any], offsets: np.ndarray) -> Any:
    if isinstance(parts[0], Transitions):
        return Transitions.from_sparse(sp.block_diag([part.to_sparse() for part in parts]))
    targets = [part.next_states + offset for part, offset in zip(parts, offsets, strict=False)]
    groups = np.concatenate([part.groups for part in parts])
    return BoltzmannDynamics(np.concatenate(targets), groups, parts[0].energies)


def stack_demonstrations(members: Sequence[Any]) -> Demonstrations:
    """The steps that count of all the `PolicyLikelihood`s, in the numbering of `stack_models`."""
    parts, offset = [], 0
    for member in members:
        seen, n_states = member.seen, member.census.n_states
        times, states = np.divmod(seen.nodes[seen.step_record], n_states)
        targets = seen.targets[seen.step_record]
        targets = np.where(targets == UNOBSERVED, UNOBSERVED, targets + offset)
        trajectories = member.steps.trajectory_of(member.counted)
        lengths = np.bincount(trajectories, minlength=member.steps.n_trajectories)
        parts.append((states + offset, seen.actions[seen.step_record], targets, lengths, times))
        offset += n_states
    states, actions, targets, lengths, times = map(np.concatenate, zip(*parts, strict=True))
    return wrap(Demonstrations, Steps(states, actions, targets, starts_of(lengths), times=times))
