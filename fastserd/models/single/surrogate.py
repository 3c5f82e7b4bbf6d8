"""The surrogate of a large problem: some trajectories, with only the states near them.

A step that would leave those states stays where it is. Values change little from one state to the
next, so this reflecting boundary disturbs them less than any fixed value outside would.
"""

import numpy as np
import scipy.sparse as sp

from ...kernels.structure.neighbours import states_within
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import Layout
from ..mdp.features import Features
from ..mdp.model import MDPModel
from ..mdp.part import PartModel, process_over
from ..steps.observed import ObservedSteps

# With fewer states, the fixed costs of a second problem use up what it saves.
_MIN_STATES = 100_000
# The share of the states that a surrogate should have, and the share beyond which it saves nothing.
_GOOD_SHARE, _MAX_SHARE = 1 / 8, 1 / 4
# States are kept within one of these numbers of steps of the trajectories. More trajectories help
# more than a larger radius does.
_RADII = 2, 4, 8, 16, 32
# A few trajectories often carry much of the information, so a subsample must not be small.
_MIN_SUBSAMPLE = 400
# If more of its states are on the boundary, a part says little about the whole. That happens where
# moves lead anywhere.
_MAX_SHARE_ON_BOUNDARY = 0.5


def surrogate_problem(
    model: MDPModel, observed: ObservedSteps
) -> tuple[PartModel, ObservedSteps] | None:
    """Return the smaller model and its steps, or None if the problem has no useful surrogate.

    The steps have the same total weight as `observed`. At discount 1 there is no surrogate, because
    the way to a terminal state may lie outside it.
    """
    world = model.world
    if world.n_states < _MIN_STATES or world.horizon is not None or world.undiscounted:
        return None
    chosen = _choose(model, observed)
    if chosen is None:
        return None
    counts, states = chosen
    numbers = np.full(world.n_states, -1)
    numbers[states] = np.arange(states.size)

    processes = {}
    for name, process in model.processes.items():
        layout, on_boundary = _reflecting_layout(process.layout, states, numbers)
        if on_boundary.mean() > _MAX_SHARE_ON_BOUNDARY:
            return None
        processes[name] = process_over(process, states, layout, process.terminal[states])
    own_world, believed = processes["dynamics"], processes.get("belief")
    features = Features(_given_at(model.features, states), own_world, believed)
    part = PartModel(
        own_world, features, believed, learns_discount=model.learns_discount, whole=model
    )

    distinct, kept = observed.distinct, np.flatnonzero(counts)
    next_states = distinct.next_states[kept]
    steps = Steps(
        numbers[distinct.nodes[kept]],
        distinct.actions[kept],
        np.where(next_states == UNOBSERVED, UNOBSERVED, numbers[next_states]),
        np.array([0, kept.size]),
    )
    return part, part.match(steps).weighted(counts[kept] * (observed.total_weight / counts.sum()))


def _choose(model: MDPModel, observed: ObservedSteps) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the weight that is kept of each distinct step, and the states that are kept.

    Every second trajectory is dropped until the states are few enough, or too few would be left.
    """
    n_states, nodes = model.world.n_states, observed.distinct.nodes
    weights = observed.weights.copy()
    trajectories = observed.source.trajectory_of(observed.counted)
    kept = np.flatnonzero(np.bincount(trajectories, weights))
    while True:
        counts = np.bincount(observed.distinct_index, weights)
        states = _states_near(model, nodes[counts > 0], _RADII[0])
        if states.size <= _GOOD_SHARE * n_states or kept.size < 2 * _MIN_SUBSAMPLE:
            break
        weights[np.isin(trajectories, kept[1::2])] = 0.0
        kept = kept[::2]
    if states.size > _MAX_SHARE * n_states:
        return None
    for radius in _RADII[1:]:
        more_states = _states_near(model, nodes[counts > 0], radius)
        if more_states.size > _GOOD_SHARE * n_states:
            break
        states = more_states
    return counts, states


def _states_near(model: MDPModel, sources: np.ndarray, radius: int) -> np.ndarray:
    """Return the sorted states to which `radius` steps or fewer can lead from `sources`."""
    n = model.world.n_states
    is_near, is_found, found = np.zeros(n, bool), np.zeros(n, bool), np.empty(n, np.int64)
    for process in model.processes.values():
        rows = process.layout.rows
        starts = rows.starts[:: 1 if rows.shared else process.n_actions].astype(np.int32)
        pattern = starts, rows.successors.view(np.int32)
        count = states_within(*pattern, sources, np.full(sources.size, radius), is_found, found)
        is_near[found[:count]] = True
    return np.flatnonzero(is_near)


def _reflecting_layout(
    layout: Layout, states: np.ndarray, numbers: np.ndarray
) -> tuple[Layout, np.ndarray]:
    """Return the layout of `states` alone, and the mask of those that had a successor outside.

    `numbers` (S,) has each state's index in `states`, or -1.
    """
    rows, reached = layout.rows_of(states)
    lengths = np.diff(rows.starts)
    origins = np.repeat(np.arange(lengths.size) // (lengths.size // states.size), lengths)
    successors = numbers[reached][rows.successors]
    on_boundary = np.zeros(states.size, bool)
    on_boundary[origins[successors < 0]] = True
    successors = np.where(successors < 0, origins, successors)
    return Layout(lengths, successors, rows.offsets, ordered=False), on_boundary


def _given_at(features: Features, states: np.ndarray) -> np.ndarray | sp.csr_array:
    """Return the features of these states as a user would give them."""
    per_state = features.rows_per_state if sp.issparse(features.given) else 1
    return features.given[(states[:, None] * per_state + np.arange(per_state)).reshape(-1)]
