"""Where a fit starts."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..models.estimable import pack
from ..models.seam.likelihood import Likelihood, Tally
from ..models.seam.parameters import BLOCKS, Parameters
from ..models.single.likelihood import tally_of
from ..models.steps.observed import Observations
from ..problem.checks import as_positive, check_choice, check_type
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.dynamics.boltzmann import BoltzmannDynamics
from ..problem.mdp.mdp import MDP
from ..problem.records import record_of
from .finite import with_finite_values
from .limits import at_an_end
from .prior import pseudo_counts


def m_estimate(
    dynamics: BoltzmannDynamics | MDP, demos: Demonstrations, weight: float = 1.0
) -> BoltzmannDynamics:
    """The paper's naive DynamicsEstimator: (counts + weight / K) / (steps + weight) in each group.

    A step that several outcomes explain, as at a border, is shared among them by expectation
    maximisation. Steps whose action or next state was not seen are left out.

    Parameters
    ----------
    dynamics : BoltzmannDynamics, or an MDP that has them
        Gives the structure and the impossible outcomes; its other energies are ignored. Pass the
        MDP if its labels or terminal states matter.
    demos : Demonstrations
    weight : float
        The weight of the uniform prior, in steps.

    Examples
    --------
    >>> import fastserd as fs
    >>> dynamics = fs.BoltzmannDynamics([[0, 1], [1, 0]], groups=[[0], [0]])
    >>> demos = fs.Demonstrations([([0, 1, 0, 1], [0, 0, 0])])
    >>> fs.m_estimate(dynamics, demos).probabilities.round(3).tolist()
    [[0.125, 0.875]]
    """
    mdp = dynamics if isinstance(dynamics, MDP) else MDP(dynamics)
    own = mdp.dynamics
    check_type(own, "dynamics", BoltzmannDynamics)
    check_type(demos, "demos", Demonstrations)
    seen = Observations(record_of(mdp), record_of(demos))
    return own.with_parameters(m_energies(own, tally_of(seen), as_positive(weight, "weight")))


def m_energies(dynamics: BoltzmannDynamics, tally: Tally, weight: float) -> np.ndarray:
    """The energies of the m-estimate, (G, K)."""
    record, place, steps = tally
    imagined = pseudo_counts(dynamics, weight)
    table = imagined / weight
    for _ in range(200):
        chances = table.reshape(-1)[place]
        shares = chances / np.maximum(np.bincount(record, chances), 1e-300)[record]
        counts = imagined + np.bincount(place, steps * shares, table.size).reshape(table.shape)
        table, last = counts / counts.sum(axis=1, keepdims=True), table
        if np.abs(table - last).max() < 1e-10:
            break
    with np.errstate(divide="ignore"):
        return np.log(table)


def starting_point(likelihood: Likelihood, start: Any, free: np.ndarray) -> np.ndarray:
    """Theta from `start`. What that leaves out is zero for weights, the m-estimate for free
    energies, and otherwise the model's own."""
    parameters = likelihood.parameters
    if start is not None and not isinstance(start, Mapping):
        return _inside(parameters, parameters.check(start, "start"), free)
    given, movable = dict(start or {}), free[: parameters.n_weights]
    for name in given:
        check_choice(name, "a key of start", BLOCKS)
    if "reward_weights" not in given and not movable.any():
        raise ValueError('to hold the reward fixed, give it: start={"reward_weights": ...}')
    completed = _completed_weights(likelihood, given.get("reward_weights", {}), movable)
    if completed is not None:
        given["reward_weights"] = completed
    theta = _inside(parameters, parameters.check(pack(parameters, given), "start"), free)
    theta = _with_counted_energies(likelihood, theta, free, given)
    if likelihood.census.undiscounted and completed is not None:
        return with_finite_values(likelihood, theta, free)
    return theta


def _completed_weights(likelihood: Likelihood, weights: Any, movable: np.ndarray) -> Any:
    """A dict of weights, with neutral ones for those that it leaves out; None if it is whole."""
    if not isinstance(weights, Mapping):
        return None
    if not weights:
        return likelihood.neutral_weights(movable)
    parameters, named = likelihood.parameters, {str(key): x for key, x in weights.items()}
    names = zip(parameters.names[: movable.size], parameters.plain_names, strict=False)
    left = np.array([named.keys().isdisjoint(both) for both in names])
    if not left.any():
        return None
    neutral = likelihood.neutral_weights(movable & left)
    return named | {parameters.names[i]: neutral[i] for i in np.flatnonzero(left)}


def _with_counted_energies(
    likelihood: Likelihood, theta: np.ndarray, free: np.ndarray, given: dict[str, Any]
) -> np.ndarray:
    parameters = likelihood.parameters
    # With few actions seen, the model's own energies are all that tells the actions apart.
    if likelihood.census.n_unseen > 0.5 * likelihood.census.n_steps:
        _warn_if_alike(parameters, theta, free)
        return theta
    unset = free.copy()
    tallies = likelihood.tallies()
    for table in parameters.tables:
        if table.block not in given and (table.block, table.member) in tallies:
            estimate = m_energies(table.dynamics, tallies[table.block, table.member], 1.0)
            own, moves = (x[table.indices].reshape(estimate.shape) for x in (theta, unset))
            known = (own > -np.inf) & (estimate > -np.inf)
            # A held energy sets its row's constant.
            offset = np.subtract(own, estimate, out=np.zeros(own.shape), where=known & ~moves)
            shift = offset.sum(axis=1) / np.maximum((known & ~moves).sum(axis=1), 1)
            np.copyto(own, estimate + shift[:, None], where=known & moves)
            theta[table.indices], unset[table.indices] = own.reshape(-1), False
    return theta


def _inside(parameters: Parameters, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A free discount at an end starts a little way in: on the logit scale it could not move."""
    return np.where(at_an_end(parameters, theta, free), np.clip(theta, 0.01, 0.99), theta)


def _warn_if_alike(parameters: Parameters, theta: np.ndarray, free: np.ndarray) -> None:
    for table in parameters.tables:
        energies = theta[table.indices]
        learned = table.block == "dynamics" and table.is_boltzmann and free[table.indices].any()
        if learned and np.ptp(energies[energies > -np.inf]) == 0:
            warnings.warn(
                "most actions are unseen and the dynamics start with all outcomes alike, so the "
                "fit may mix the actions up and mislead the rewards; give known probabilities, "
                "or start the dynamics from a rough guess",
                UserWarning,
                stacklevel=5,
            )
            return


def random_starts(
    likelihood: Likelihood, theta: np.ndarray, free: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    """`n` copies of theta, with random free weights."""
    count, spans = likelihood.parameters.n_weights, likelihood.parameters.scales.spans
    thetas = np.tile(theta, (n, 1))
    drawn = rng.uniform(-10, 10, (n, count)) / spans
    if likelihood.census.undiscounted:
        drawn = theta[:count] * (1 + np.abs(drawn * spans))  # dearer steps
    thetas[:, :count] = np.where(free[:count], drawn, theta[:count])
    for row in thetas if likelihood.census.undiscounted else ():
        for _ in range(30):  # the weights with finite values are a convex set around theta's
            if not likelihood.loops(row):
                break
            row[:count] = (row[:count] + theta[:count]) / 2
    return thetas
