"""Drawing trips, each from the policy for its own goal."""

import numpy as np

from ...problem.demonstrations.steps import Steps
from ...problem.dynamics.layout import starts_of
from ...solvers.batch.blocks import flags_at
from .problem import GoalModel
from .values import GoalValues, places_in


def sample_trips(
    model: GoalModel,
    theta: np.ndarray,
    origins: np.ndarray,
    codes: np.ndarray,
    length: int,
    rng: np.random.Generator,
) -> Steps:
    """One trip for each origin and goal's code, of at most `length` steps."""
    codes, goal = np.unique(codes, return_inverse=True)
    at, moves = (
        GoalValues(model, theta, codes, model.goals.regions_for(codes, model.states)),
        model.moves,
    )
    steps = [np.empty((4, 0), np.int64)]
    for chunk in at.chunks():
        going = np.flatnonzero((goal >= chunk.span.start) & (goal < chunk.span.stop))
        here = origins[going]
        for t in range(min(length, model.horizon or length)):
            lanes = goal[going] - chunk.span.start
            for i in np.flatnonzero(flags_at(chunk.lost, lanes, here))[:1]:
                raise ValueError(
                    f"from {model.states.name(here[i])} the agent cannot be sure of reaching "
                    f"{model.goals.name(codes[goal[going[i]]], model.states)}, "
                    "so it has no policy there"
                )
            if not (away := ~flags_at(chunk.ends, lanes, here)).any():
                break
            going, here = going[away], here[away]
            owner, options = moves.of(here)
            layers = goal[going] * model.horizon + t if model.horizon else goal[going]
            places = places_in(chunk, layers[owner] * moves.n_moves + options, moves.n_moves)
            move = options[_draw(owner, chunk.policy.reshape(-1)[places], rng)]
            owner, targets, places = moves.outcomes(move)
            there = targets[_draw(owner, at.world.probabilities[places], rng)]
            steps.append(np.stack([going, here, moves.actions[move], there]))
            here = there
    every = np.hstack(steps)
    trip, states, actions, next_states = every[:, np.argsort(every[0], kind="stable")]
    n, labels = model.states.size, model.states.labels
    names = (model.goals.names[x - n] if x >= n else labels[x] if labels else str(x) for x in codes)
    return Steps(
        states,
        actions,
        next_states,
        starts_of(np.bincount(trip, minlength=origins.size)),
        state_labels=labels,
        goals=goal if labels or model.goals.names else codes[goal],
        goal_labels=tuple(names) if labels or model.goals.names else None,
    )


def _draw(owner: np.ndarray, chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One entry from each run of equal owners: the winner of a race of exponential clocks."""
    speeds = chances / rng.exponential(size=owner.size)
    return np.lexsort((speeds, owner))[np.append(owner[1:] != owner[:-1], True)]
