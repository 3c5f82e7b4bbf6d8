"""The metrics of the paper's Figure 2, which compare an estimate with the truth of a `World`.

The model of every world has the same 47 parameters, so a theta that was fitted in one world can be
evaluated in another. The metrics are computed from energies, because an estimated probability can
underflow to zero while its logarithm is finite.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_softmax, xlogy

from ..problem.checks import check_type
from ..problem.dynamics.boltzmann import BoltzmannDynamics
from ..problem.records import record_of, wrap
from ..solvers.logsumexp import logsumexp
from ..solvers.solution import Solution
from .world import World


def transfer(world: World, theta: ArrayLike) -> Solution:
    """Solve `world` with an estimated reward and dynamics, which may come from another world.

    Parameters
    ----------
    world : World
    theta : array_like, (47,)

    Returns
    -------
    Solution
        Its values and policy come from theta. Its samples and occupancies use the true dynamics.

    Examples
    --------
    >>> from fastserd.terrain import World, transfer
    >>> transfer(World.generate(12, seed=1), World.generate(8).theta).policy.shape
    (144, 5)
    """
    check_type(world, "world", World)
    return wrap(Solution, replace(record_of(world.model.solve(theta)), world=record_of(world.mdp)))


def held_out_log_likelihood(
    world: World,
    theta: ArrayLike,
    *,
    n: int = 256,
    length: int = 60,
    rng: np.random.Generator | int | None = 1,
) -> float:
    """Return the log-likelihood per step of theta, on new trajectories of the true agent.

    This is the mean of log π(a|s) + log P(s'|s, a) over their steps.

    Parameters
    ----------
    world : World
    theta : array_like, (47,)
    n, length : int
        The number of trajectories to sample, and the number of steps in each.
    rng : numpy Generator or seed
        It should differ from the one that sampled the training set.

    Examples
    --------
    >>> from fastserd.terrain import World, held_out_log_likelihood
    >>> world = World.generate(8)
    >>> held_out_log_likelihood(world, world.theta) > held_out_log_likelihood(world, [0] * 47)
    True
    """
    check_type(world, "world", World)
    demos = world.solution.sample(world.start, n, length, rng)
    s, a = demos.states, demos.actions
    agent = world.model.solve(theta)
    dynamics = _estimated_dynamics(world, theta)
    log_probabilities = log_softmax(dynamics.energies, axis=1)[dynamics.groups[s, a]]
    # At the border of the map, several outcomes lead to the same next state.
    reaches_next_state = dynamics.next_states[s] == demos.next_states[:, None]
    matching = np.where(reaches_next_state, log_probabilities, -np.inf)
    return float((agent.q[s, a] - agent.v[s] + logsumexp(matching)).mean())


def dynamics_kl(world: World, theta: ArrayLike) -> float:
    """Return KL(true ‖ estimated) of the outcome of a move, averaged over the 9 groups.

    Parameters
    ----------
    world : World
    theta : array_like, (47,)

    Examples
    --------
    >>> from fastserd.terrain import World, dynamics_kl
    >>> round(dynamics_kl(World.generate(8), [0] * 47), 3)
    0.623
    """
    check_type(world, "world", World)
    estimate = _estimated_dynamics(world, theta)
    return _mean_kl(world.mdp.dynamics.probabilities, estimate.energies)


def policy_kl(world: World, theta: ArrayLike) -> float:
    """Return KL(true ‖ estimated) of the policy, averaged over all states, visited or not.

    Parameters
    ----------
    world : World
    theta : array_like, (47,)

    Examples
    --------
    >>> from fastserd.terrain import World, policy_kl
    >>> world = World.generate(8)
    >>> policy_kl(world, world.theta) < 1e-9
    True
    """
    estimate = transfer(world, theta)
    return _mean_kl(world.solution.policy, estimate.q)


def _estimated_dynamics(world: World, theta: ArrayLike) -> BoltzmannDynamics:
    """Return the dynamics of `world` with the energies that theta holds."""
    energies = record_of(world.model).parameters.check(theta)[world.weights.size :]
    return world.model.mdp.dynamics.with_parameters(energies)


def _mean_kl(true: np.ndarray, energies: np.ndarray) -> float:
    """Return KL(true ‖ softmax(energies)), averaged over the rows."""
    log_estimate = np.where(true > 0, log_softmax(energies, axis=1), 0.0)
    return max(0.0, float((xlogy(true, true) - true * log_estimate).sum(axis=1).mean()))
