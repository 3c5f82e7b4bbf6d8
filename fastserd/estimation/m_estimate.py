"""Estimating Boltzmann dynamics by counting transitions, with pseudo-counts."""

import numpy as np

from ..models.seam.likelihood import OutcomeCounts
from ..models.steps.observed import ObservedSteps
from ..problem.checks import as_positive, check_type
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.dynamics.boltzmann import BoltzmannDynamics
from ..problem.mdp.mdp import MDP
from ..problem.records import record_of
from .prior import pseudo_counts


def m_estimate(
    dynamics: BoltzmannDynamics | MDP, demos: Demonstrations, weight: float = 1.0
) -> BoltzmannDynamics:
    """The paper's naive DynamicsEstimator: (counts + weight / K) / (steps + weight) in each group.

    A step that several outcomes explain, as at a border, is shared among them by expectation
    maximisation. Steps whose action or next state was not observed are left out, and each other
    step counts with its trajectory's weight.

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
    boltzmann = mdp.dynamics
    check_type(boltzmann, "dynamics", BoltzmannDynamics)
    check_type(demos, "demos", Demonstrations)
    record_of(demos).require_exact("m_estimate")
    counts = ObservedSteps.in_process(record_of(mdp), record_of(demos)).outcome_counts()
    return boltzmann.with_parameters(m_energies(boltzmann, counts, as_positive(weight, "weight")))


def m_energies(dynamics: BoltzmannDynamics, observed: OutcomeCounts, weight: float) -> np.ndarray:
    """Return the logarithms of the m-estimate, (G, K), by expectation maximisation."""
    prior_counts = pseudo_counts(dynamics, weight)
    probabilities = prior_counts / weight
    for _ in range(200):
        of_entries = probabilities.reshape(-1)[observed.indices]
        of_transitions = np.maximum(np.bincount(observed.transitions, of_entries), 1e-300)
        posteriors = of_entries / of_transitions[observed.transitions]
        expected = np.bincount(observed.indices, observed.counts * posteriors, probabilities.size)
        counts = prior_counts + expected.reshape(probabilities.shape)
        previous, probabilities = probabilities, counts / counts.sum(axis=1, keepdims=True)
        if np.abs(probabilities - previous).max() < 1e-10:
            break
    with np.errstate(divide="ignore"):
        return np.log(probabilities)
