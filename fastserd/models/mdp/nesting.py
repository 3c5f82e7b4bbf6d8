"""Whether one MDP model contains the decision problem of another, for a likelihood-ratio test."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...problem.mdp.process import Process
from ..seam.model import FitPoint, NotNestedError, RewardSpaces


def compare_mdp_models(restricted: FitPoint, full: FitPoint) -> RewardSpaces:
    """Implement `ModelRecord.compare` for two `MDPModel`s.

    Dynamics that `full` learns are trusted to cover those of `restricted`.
    """
    small: Any = restricted.model
    large: Any = full.model
    believed, world = small.at(restricted.theta)
    full_believed, full_world = large.at(full.theta)
    for name in "horizon", "allowed", "terminal":
        if not np.array_equal(getattr(world, name), getattr(full_world, name)):
            raise NotNestedError(f"their MDPs differ in `{name}`")
    if (world.goals is None) != (full_world.goals is None):
        raise NotNestedError("only one of them has goals")
    if not full.learns("discount"):
        if restricted.learns("discount"):
            raise NotNestedError("only `restricted` learns the discount")
        if world.discount != full_world.discount:
            raise NotNestedError(
                f"their discounts are {world.discount:g} and {full_world.discount:g}; to test a "
                "discount, let `full` learn it"
            )
    if restricted.learns("belief") and large.believed is None:
        raise NotNestedError("only `restricted` learns a belief")

    planning = "belief" if small.believed else "dynamics"
    full_planning = "belief" if large.believed else "dynamics"
    for block, process, full_block, full_process in (
        (planning, believed, full_planning, full_believed),
        ("dynamics", world, "dynamics", full_world),
    ):
        if not full.learns(full_block) and (
            restricted.learns(block) or not _same_dynamics(process, full_process)
        ):
            raise NotNestedError(
                f"`full` holds its {full_block} fixed, and `restricted` has others"
            )
    return _reward_spaces(small, large, believed)


def _transition_matrix(process: Process, pairs: np.ndarray) -> sp.csr_array:
    """Return P(s'|s, a) with one row for each of the pairs s * A + a."""
    row, next_state, index = process.layout.outcomes(pairs)
    shape = pairs.size, process.n_states
    return sp.csr_array((process.probabilities[index], (row, next_state)), shape)


def _same_dynamics(one: Process, other: Process) -> bool:
    """Compare two transition matrices by their product with one irregular vector."""
    pairs, vector = np.flatnonzero(one.allowed), np.cos(np.arange(one.n_states))
    products = [_transition_matrix(process, pairs) @ vector for process in (one, other)]
    return np.allclose(products[0], products[1], atol=1e-5)


def _reward_spaces(small: Any, large: Any, believed: Process) -> RewardSpaces:
    """Return the features of both models, and the rewards that change no choice.

    Without a horizon or goals, these include the shaping terms γ P Φ - Φ of any potential Φ.
    """
    pairs, n_actions = np.flatnonzero(believed.allowed), believed.n_actions
    constant = sp.csr_array(np.full((pairs.size, 1), float(small.features.shift_invariant)))
    shaping = constant
    if not (believed.horizon or believed.goals):
        here = sp.eye_array(believed.n_states, format="csr")[pairs // n_actions]
        there = believed.discount * _transition_matrix(believed, pairs)
        shaping = sp.hstack([constant, there - here])
    features = [model.features.of_pairs(pairs, n_actions) for model in (small, large)]
    return RewardSpaces(features[0], features[1], constant, shaping)
