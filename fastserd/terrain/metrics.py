"""How far an estimate is from a world's truth: the measures of the paper's Figure 2.

Every world's model has the same 47 parameters, so a theta fitted in one can be judged in another.
The measures work from energies, as an estimated probability can underflow where its log is finite.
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
    """Plan in `world` with a reward and dynamics that were estimated, there or elsewhere.

    Parameters
    ----------
    world : World
    theta : array_like, (47,)

    Returns
    -------
    Solution
        Its values and policy come from theta. It samples and visits by the true dynamics.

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
    """The mean of log π(a|s) + log P(s'|s, a) under theta, over new steps of the true agent.

    Parameters
    ----------
    world : World
    theta : array_like, (47,)
    n, length : int
        How many trajectories to draw, and the steps of each.
    rng : numpy Generator or seed
        Use another than the training set's.

    Examples
    --------
    >>> from fastserd.terrain import World, held_out_log_likelihood
    >>> world = World.generate(8)
    >>> held_out_log_likelihood(world, world.theta) > held_out_log_likelihood(world, [0] * 47)
    True
    """
    check_type(world, "world", World)
    demos = world.solution.sample(world.start, n, length, rng)
    s, a, agent = demos.states, demos.actions, world.model.solve(theta)
    dynamics = _estimated(world, theta)
    outcomes = log_softmax(dynamics.energies, axis=1)[dynamics.groups[s, a]]
    ways = np.where(dynamics.next_states[s] == demos.next_states[:, None], outcomes, -np.inf)
    return float((agent.q[s, a] - agent.v[s] + logsumexp(ways)).mean())


def dynamics_kl(world: World, theta: ArrayLike) -> float:
    """KL(true ‖ estimated) of the outcome of a move, averaged over the 9 groups.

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
    estimate = _estimated(world, theta)
    return _mean_kl(world.mdp.dynamics.probabilities, estimate.energies)


def policy_kl(world: World, theta: ArrayLike) -> float:
    """KL(true ‖ estimated) of the choice of action, averaged over all states, visited or not.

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


def _estimated(world: World, theta: ArrayLike) -> BoltzmannDynamics:
    energies = record_of(world.model).parameters.check(theta)[world.weights.size :]
    return world.model.mdp.dynamics.with_parameters(energies)


def _mean_kl(true: np.ndarray, energies: np.ndarray) -> float:
    logs = np.where(true > 0, log_softmax(energies, axis=1), 0.0)
    return max(0.0, float((xlogy(true, true) - true * logs).sum(axis=1).mean()))
