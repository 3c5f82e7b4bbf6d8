"""Lists the trajectories that a model rejects, where a fit stops at the first.

Each check on the way from demonstrations to a likelihood raises a `TrajectoryError` for all the
trajectories that fail it. Those are emptied, which keeps the numbers of the others, and the checks
run again until none fails.
"""

from dataclasses import replace

import numpy as np

from ..problem.demonstrations.rejection import find_rejected
from ..problem.demonstrations.steps import Steps
from .infinite import with_finite_values
from .seam.likelihood import OutOfBoundsError
from .seam.model import ModelRecord


def rejected_trajectories(model: ModelRecord, steps: Steps) -> dict[int, str]:
    """Return the reason for each trajectory that does not match the model, or is impossible."""

    def evaluate(remaining: Steps) -> None:
        likelihood = model.bind_matched(model.match_any(remaining))
        # Whether a step is possible does not depend on the reward, so any finite values will do.
        theta, d = model.parameters.defaults.copy(), model.parameters.n_weights
        free = np.ones(theta.size, bool)
        theta[:d] = likelihood.initial_reward_weights(free[:d])
        try:
            theta = with_finite_values(likelihood, theta, free)
        except OutOfBoundsError:
            return  # No weights give finite values, which is not the fault of a trajectory.
        likelihood.value(theta)

    reasons: dict[int, str] = {}
    for error in find_rejected(evaluate, replace(steps, weights=None)):
        reasons |= error.reasons()
    return dict(sorted(reasons.items()))
