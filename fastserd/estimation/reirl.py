"""Relative Entropy IRL (Boularias, Kober and Peters, 2011), the paper's second baseline."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from ..files.memory import require_memory
from ..models.model import Model
from ..models.seam.parameters import Scales
from ..models.single.model import PolicyModel
from ..problem.checks import as_count, as_rng, check_type
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.demonstrations.steps import UNOBSERVED
from ..problem.dynamics.boltzmann import BoltzmannDynamics
from ..problem.dynamics.layout import expand_runs
from ..problem.records import record_of, wrap
from ..solvers.errors import ConvergenceError
from ..solvers.solution import Solution
from ..solvers.values import Values
from ..tasks.blas import one_blas_thread
from .m_estimate import m_energies
from .prior import Prior, reward_log_prior

_DEFAULT_PRIOR = Prior()


class _Trajectories(NamedTuple):
    """Trajectories in the MDP's numbering, with their steps laid end to end."""

    states: np.ndarray
    actions: np.ndarray
    next_states: np.ndarray
    lengths: np.ndarray  # the number of steps of each trajectory

    @property
    def last_states(self) -> np.ndarray:
        """The state that each trajectory reached, or UNOBSERVED."""
        return self.next_states[np.cumsum(self.lengths) - 1]


class _Stratum(NamedTuple):
    """The demonstrations with one start state and length, followed by samples like them."""

    feature_sums: np.ndarray  # (n, d), minus the mean of the demonstrations
    log_importance: np.ndarray  # (n,): the logarithms of the importance weights
    weight: float  # the total weight of the demonstrations


def reirl(
    model: Model,
    demos: Demonstrations,
    prior: Prior | None = _DEFAULT_PRIOR,
    *,
    samples: int = 500,
    rng: np.random.Generator | int | None = 0,
) -> np.ndarray:
    """Estimate reward weights by Relative Entropy IRL, which solves no MDP.

    A trajectory τ with discounted feature sum f(τ) has probability proportional to
    exp(weights · f(τ)) times that of its transitions. The normaliser of each start state is
    estimated by importance sampling, from the m-estimates of the dynamics and of the policy.
    The likelihood is concave, and the search starts at zero.

    This is the model of `fit` only for deterministic dynamics at discount 1. Otherwise it
    credits the agent with its luck, and more demonstrations do not remove the bias.

    Parameters
    ----------
    model : Model
        Without a separate belief. Boltzmann dynamics are m-estimated; others count as known.
    demos : Demonstrations
        Whole trajectories, with every action observed.
    prior : Prior or None
        Its reward part takes the place of the original's L1 term, and its `dynamics_weight` is
        that of the m-estimate (1 if it has none).
    samples : int
        Trajectories drawn for each distinct start state and length. The demonstrations join
        them, which keeps the objective bounded.
    rng : numpy Generator or seed

    Returns
    -------
    theta : ndarray, (model.n_parameters,)
        The weights, then the dynamics that the samples came from.

    Examples
    --------
    >>> import fastserd as fs
    >>> model = fs.Model(fs.MDP(fs.Transitions.from_dense([[[1], [1]]])), [[[0], [1]]])
    >>> demos = fs.Demonstrations([([0], [1])] * 3 + [([0], [0])])
    >>> fs.reirl(model, demos, prior=None, samples=100_000).round(1).tolist()  # ln 3
    [1.1]
    """
    check_type(model, "model", Model)
    if prior is not None:
        check_type(prior, "prior", Prior)
    if model.belief is not None:
        raise ValueError("reirl has no use for a belief: pass a Model without one")
    if record_of(model.mdp).goals is not None or "discount" in record_of(model).parameters.blocks:
        raise ValueError("reirl takes neither goals nor a learned discount; fit takes both")
    samples, generator = as_count(samples, "samples"), as_rng(rng)
    prior = prior or Prior(reward_scale=None, dynamics_weight=0.0)
    # The method has a likelihood of its own, and needs only the MDP and the features.
    return _estimate(
        PolicyModel.create(model.mdp, model.features), demos, prior, samples, generator
    )


def _estimate(
    model: PolicyModel,
    demos: Demonstrations,
    prior: Prior,
    samples: int,
    generator: np.random.Generator,
) -> np.ndarray:
    shown, weights = _demonstrated(model, demos)
    d, theta = model.features.count, model.parameters.defaults.copy()
    if isinstance(model.world.dynamics, BoltzmannDynamics):
        counts = model.observe(demos).outcome_counts()
        energies = m_energies(model.world.dynamics, counts, prior.dynamics_weight or 1.0)
        theta[d:] = energies.reshape(-1)
    policy = _counted_policy(model, shown, weights)
    world = model.at(theta)[1]
    # Sampling reads only the policy, which therefore stands in for V and Q as well.
    sampler = wrap(Solution, Values(world, world, policy[None], policy[None], policy[None]))

    sums, log_importance = _statistics(model, shown, policy)
    log_importance += np.log(weights)
    conditions, condition_of = np.unique(_conditions(model, shown), axis=0, return_inverse=True)
    what = f"{samples:,} samples for each of {len(conditions):,} starts"
    require_memory(8 * (d + 1) * samples * len(conditions), what, "Lower samples.")
    strata = []
    for i, (start, length) in enumerate(conditions):
        drawn = record_of(sampler.sample(start, samples, length, generator))
        sampled = _Trajectories(drawn.states, drawn.actions, drawn.next_states, drawn.lengths)
        sampled_sums, sampled_log_importance = _statistics(model, sampled, policy)
        own = condition_of.reshape(-1) == i
        mean = np.average(sums[own], axis=0, weights=weights[own])
        strata.append(
            _Stratum(
                np.vstack([sums[own], sampled_sums]) - mean,
                np.append(log_importance[own], sampled_log_importance),
                weights[own].sum(),
            )
        )
    theta[:d] = _maximise(model.features.scales, prior, strata)
    return theta


def _demonstrated(model: PolicyModel, demos: Demonstrations) -> tuple[_Trajectories, np.ndarray]:
    """Return the trajectories that have a step with a positive weight, and their weights."""
    observed, source = model.observe(demos), record_of(demos)
    source.require_exact("reirl")
    if not source.timed:
        raise ValueError("reirl needs whole trajectories: pass from_steps its episodes")
    used = observed.weights > 0
    steps, index, distinct = (
        observed.counted[used],
        observed.distinct_index[used],
        observed.distinct,
    )
    actions = distinct.actions[index]
    if (actions == UNOBSERVED).any():
        where = source.name_step(int(steps[np.argmax(actions == UNOBSERVED)]))
        raise ValueError(f"{where} has no action; reirl needs them all, and fit does not")
    _, first, lengths = np.unique(
        source.trajectory_of(steps), return_index=True, return_counts=True
    )
    shown = _Trajectories(distinct.states[index], actions, distinct.next_states[index], lengths)
    return shown, observed.weights[used][first]


def _counted_policy(model: PolicyModel, shown: _Trajectories, weights: np.ndarray) -> np.ndarray:
    """Return the frequencies of the actions in each state, after one uniform pseudo-count."""
    allowed = model.world.allowed
    counts = allowed / allowed.sum(axis=1, keepdims=True)
    np.add.at(counts, (shown.states, shown.actions), weights.repeat(shown.lengths))
    return counts / counts.sum(axis=1, keepdims=True)


def _terminated(model: PolicyModel, trajectories: _Trajectories) -> np.ndarray:
    last_states = trajectories.last_states
    return (last_states != UNOBSERVED) & model.world.terminal[last_states]


def _conditions(model: PolicyModel, shown: _Trajectories) -> np.ndarray:
    """Return what the agent did not choose: each start state and the steps available, (n, 2)."""
    longest = model.world.horizon or shown.lengths.max()
    starts = shown.states[np.cumsum(shown.lengths) - shown.lengths]
    return np.column_stack([starts, np.where(_terminated(model, shown), longest, shown.lengths)])


def _statistics(
    model: PolicyModel, trajectories: _Trajectories, policy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each trajectory's discounted feature sum, and -Σ log policy(s, a) over its steps."""
    world, features = model.world, model.features
    states, actions, _, lengths = trajectories
    trajectory, time = expand_runs(lengths)
    log_importance = np.bincount(trajectory, -np.log(policy[states, actions]))
    # A terminal state gives its reward once, although no step is taken in it.
    rewarded = np.flatnonzero(_terminated(model, trajectories) & (lengths != world.horizon))
    terminal_states = trajectories.last_states[rewarded]
    trajectory, time = np.append(trajectory, rewarded), np.append(time, lengths[rewarded])
    rows = np.append(states, terminal_states)
    if features.rows_per_state > 1:  # all allowed actions of a terminal state have the same row
        any_action = world.allowed[terminal_states].argmax(axis=1)
        rows = rows * world.n_actions + np.append(actions, any_action)
    discounts = (world.discount ** np.arange(time.max() + 1))[time]
    shape = lengths.size, features.matrix.shape[0]
    sums = sp.coo_array((discounts, (trajectory, rows)), shape=shape) @ features.matrix
    return sums.toarray() if sp.issparse(sums) else sums.reshape(shape[0], -1), log_importance


def _maximise(scales: Scales, prior: Prior, strata: list[_Stratum]) -> np.ndarray:
    """Return the reward weights that maximise the sampled likelihood times the prior."""
    total, ranges = sum(stratum.weight for stratum in strata), scales.ranges

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        weights = scaled / ranges
        log_prior, precisions = reward_log_prior(prior, scales, weights)
        value, gradient = -log_prior, precisions * weights
        for sums, log_importance, weight in strata:
            energies = sums @ weights + log_importance
            terms = np.exp(energies - energies.max())
            # Subtracting a constant keeps the loss small, and so keeps its digits.
            value += weight * (energies.max() + np.log(terms.sum()) - log_importance[0])
            gradient += weight * (terms @ sums) / terms.sum()
        return value / total, gradient / ranges / total

    with one_blas_thread():
        options = {"ftol": 0.0, "gtol": 1e-8}
        found = minimize(loss, np.zeros(ranges.size), jac=True, method="L-BFGS-B", options=options)
    # The line search may give up at the maximum, where rounding hides any further gain.
    size = max(np.abs(stratum.feature_sums / ranges).max() for stratum in strata)
    if not np.abs(found.jac).max() <= 1e-5 * (1 + size):
        raise ConvergenceError(f"reirl did not converge ({found.message}); try a stronger prior")
    return found.x / ranges
