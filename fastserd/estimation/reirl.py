"""Relative Entropy IRL (Boularias, Kober and Peters, 2011), the paper's second baseline."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from ..files.memory import require_memory
from ..models.model import Model
from ..models.seam.parameters import Scales
from ..models.single.likelihood import tally_of
from ..models.single.model import TabularModel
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
from .prior import Prior, on_weights
from .start import m_energies

_DEFAULT_PRIOR = Prior()


class _Paths(NamedTuple):
    """Steps end to end, in the MDP's numbering, and how many each trajectory has."""

    states: np.ndarray
    actions: np.ndarray
    next_states: np.ndarray
    lengths: np.ndarray

    @property
    def last(self) -> np.ndarray:
        """The state that each trajectory reached, or UNSEEN."""
        return self.next_states[np.cumsum(self.lengths) - 1]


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
        Whole trajectories, with every action seen.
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
    if record_of(model).world.goals is not None or "discount" in record_of(model).parameters.blocks:
        raise ValueError("reirl takes neither goals nor a learned discount; fit takes both")
    samples, generator = as_count(samples, "samples"), as_rng(rng)
    prior = prior or Prior(reward_scale=None, dynamics_weight=0.0)
    return _estimate(record_of(model), demos, prior, samples, generator)


def _estimate(
    model: TabularModel,
    demos: Demonstrations,
    prior: Prior,
    samples: int,
    generator: np.random.Generator,
) -> np.ndarray:
    shown, count = _as_paths(model, demos), model.features.count
    theta = model.parameters.own.copy()
    if isinstance(dynamics := model.world.dynamics, BoltzmannDynamics):
        weight = prior.dynamics_weight or 1.0
        theta[count:] = m_energies(dynamics, tally_of(model.observe(demos)), weight).reshape(-1)
    policy = _m_policy(model, shown)
    world = model.at(theta)[1]
    sampler = wrap(Solution, Values(world, world, policy[None], policy[None], policy[None]))

    sums, surprise = _describe(model, shown, policy)
    tasks, task_of = np.unique(_tasks(model, shown), axis=0, return_inverse=True)
    what = f"{samples:,} samples for each of {len(tasks):,} starts"
    require_memory(8 * (count + 1) * samples * len(tasks), what, "Lower samples.")
    strata = []
    for task, (start, length) in enumerate(tasks):
        drawn, own = sampler.sample(start, samples, length, generator), task_of.reshape(-1) == task
        paths = _Paths(drawn.states, drawn.actions, drawn.next_states, record_of(drawn).lengths)
        more_sums, more_surprise = _describe(model, paths, policy)
        stratum = np.vstack([sums[own], more_sums]) - sums[own].mean(axis=0)
        strata.append((stratum, np.append(surprise[own], more_surprise), own.sum()))
    theta[:count] = _maximise(model.features.scales, prior, strata)
    return theta


def _as_paths(model: TabularModel, demos: Demonstrations) -> _Paths:
    seen = model.observe(demos)
    if not record_of(demos).timed:
        raise ValueError("reirl needs whole trajectories: pass from_steps its episodes")
    states = seen.nodes[seen.step_record] % model.world.n_states
    actions, targets = seen.actions[seen.step_record], seen.targets[seen.step_record]
    if (actions == UNOBSERVED).any():
        where = record_of(demos).name_step(int(seen.steps[np.argmax(actions == UNOBSERVED)]))
        raise ValueError(f"{where} has no action; reirl needs them all, and fit does not")
    lengths = np.bincount(expand_runs(np.diff(record_of(demos).bounds))[0][seen.steps])
    return _Paths(states, actions, targets, lengths[lengths > 0])


def _m_policy(model: TabularModel, paths: _Paths) -> np.ndarray:
    """The share of each action in each state, after one imagined step of a uniform policy."""
    allowed = model.world.allowed
    counts = allowed / allowed.sum(axis=1, keepdims=True)
    np.add.at(counts, (paths.states, paths.actions), 1)
    return counts / counts.sum(axis=1, keepdims=True)


def _ended(model: TabularModel, paths: _Paths) -> np.ndarray:
    return (paths.last != UNOBSERVED) & model.world.terminal[paths.last]


def _tasks(model: TabularModel, paths: _Paths) -> np.ndarray:
    """What the agent did not choose: each trajectory's start, and the steps it had, (n, 2)."""
    most = model.world.horizon or paths.lengths.max()
    first = paths.states[np.cumsum(paths.lengths) - paths.lengths]
    return np.column_stack([first, np.where(_ended(model, paths), most, paths.lengths)])


def _describe(
    model: TabularModel, paths: _Paths, policy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each trajectory's discounted feature sum, and -log of the policy's chance of its actions."""
    world, features = model.world, model.features
    path, time = expand_runs(paths.lengths)
    surprise = np.bincount(path, -np.log(policy[paths.states, paths.actions]))
    # A terminal state pays once, though no step is taken in it.
    paid = np.flatnonzero(_ended(model, paths) & (paths.lengths != world.horizon))
    path, time = np.append(path, paid), np.append(time, paths.lengths[paid])
    rows = np.append(paths.states, paths.last[paid])
    if features.rows_a_state > 1:
        any_action = world.allowed[paths.last[paid]].argmax(axis=1)
        rows = rows * world.n_actions + np.append(paths.actions, any_action)
    discounts = (world.discount ** np.arange(time.max() + 1))[time]
    shape = paths.lengths.size, features.matrix.shape[0]
    sums = sp.coo_array((discounts, (path, rows)), shape=shape) @ features.matrix
    return sums.toarray() if sp.issparse(sums) else sums.reshape(shape[0], -1), surprise


def _maximise(
    scales: Scales, prior: Prior, strata: list[tuple[np.ndarray, np.ndarray, int]]
) -> np.ndarray:
    """The best weights. A stratum is feature sums less the shown mean, log-weights and a count."""
    total, ranges = sum(count for _, _, count in strata), scales.ranges

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        weights = scaled / ranges
        density, precisions = on_weights(prior, scales, weights)
        value, gradient = -density, precisions * weights
        for sums, surprise, count in strata:
            energies = sums @ weights + surprise
            shares = np.exp(energies - energies.max())
            value += count * (energies.max() + np.log(shares.sum()) - surprise[0])
            gradient += count * (shares @ sums) / shares.sum()
        return value / total, gradient / ranges / total

    with one_blas_thread():
        options = {"ftol": 0.0, "gtol": 1e-8}
        found = minimize(loss, np.zeros(ranges.size), jac=True, method="L-BFGS-B", options=options)
    # The line search may give up at the summit, where rounding hides any further gain.
    size = max(np.abs(sums / ranges).max() for sums, _, _ in strata)
    if not np.abs(found.jac).max() <= 1e-5 * (1 + size):
        raise ConvergenceError(f"reirl did not converge ({found.message}); try a stronger prior")
    return found.x / ranges
