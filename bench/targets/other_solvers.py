"""Targets against other solvers: mdpsolver and QuantEcon (hard maximum), and PyAMG."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

import fastserd as fs
from fastserd.problem.records import record_of

from ..suite.workloads import Workload, workload
from ..timing import race, ready, show
from . import Row, require_close

# With the reward multiplied by `_SCALE`, the soft maximum is the hard one to about `_HARD_TOL`.
_SCALE = 1e4
_HARD_TOL = 1e-4
_SYSTEM_TOL = 1e-6


def _ours(load: Workload) -> Callable:
    """Prepare fastserd's solve of the hard maximum, as a soft maximum with a scaled reward."""
    mdp, reward = load.mdp(), _SCALE * load.reward
    return lambda: fs.solve(mdp, reward, tol=0.1 * _SCALE * _HARD_TOL).v / _SCALE


def _mdpsolver(load: Workload) -> Callable:
    """Prepare mdpsolver's modified policy iteration."""
    import mdpsolver

    model = mdpsolver.model()
    p = load.sparse()
    n_states, n_actions = load.groups.shape

    def nested(entries: np.ndarray) -> list:
        lists = [x.tolist() for x in np.split(entries, p.indptr[1:-1])]
        return [lists[s * n_actions : (s + 1) * n_actions] for s in range(n_states)]

    rewards = np.repeat(load.reward[:, None], n_actions, axis=1).tolist()
    transitions = {"tranMatProbs": nested(p.data), "tranMatColumns": nested(p.indices)}
    model.mdp(discount=load.discount, rewards=rewards, **transitions)

    def solve() -> list:
        model.solve(algorithm="mpi", tolerance=_HARD_TOL)
        return model.getValueVector()

    return solve


def _quantecon(load: Workload, method: str) -> Callable:
    """Prepare one of the methods of QuantEcon's `DiscreteDP`."""
    from quantecon.markov import DiscreteDP

    states, actions = np.divmod(np.arange(load.groups.size), load.groups.shape[1])
    problem = DiscreteDP(
        load.reward[states], sp.csr_matrix(load.sparse()), load.discount, states, actions
    )
    return lambda: problem.solve(method, epsilon=_HARD_TOL, max_iter=10_000).v


def _row(what: str, other: str, ours: float, theirs: float) -> Row:
    """Return a row whose target is to be at least as fast as the other solver."""
    measured = f"{theirs / ours:.1f}× ({show(ours)}; {other} {show(theirs)})"
    return Row(what, f"1× {other}", measured, theirs >= ours)


def hard_maximum(names: tuple[str, ...] = ("terrain-256",)) -> Iterator[Row]:
    """Yield the rows of the hard maximum for each workload."""
    for name in names:
        yield from _hard_maximum(name)


def _hard_maximum(name: str) -> Iterator[Row]:
    """Compare with mdpsolver, and with the faster of two QuantEcon methods."""
    methods = "policy_iteration", "modified_policy_iteration"
    makers = [_ours, _mdpsolver, *(functools.partial(_quantecon, method=x) for x in methods)]
    for make in makers:  # QuantEcon compiles too
        make(workload("terrain-10"))()
    load = workload(name)
    times, answers = race(*(functools.partial(make, load) for make in makers), seconds=1)
    for answer in answers[1:]:
        require_close(answers[0], answer, 3 * _HARD_TOL)
    yield _row(f"hard maximum, {name}", "mdpsolver", times[0], times[1])
    yield _row(f"hard maximum, {name}", "QuantEcon", times[0], min(times[2:]))


def linear_system(names: tuple[str, ...] = ("terrain-256", "weak-256")) -> Iterator[Row]:
    """Yield the row of one linear system for each workload."""
    yield from map(_linear_system, names)


def _linear_system(name: str) -> Row:
    """Compare solves of (I - γ P_π) x = reward under the optimal policy, including set-up."""
    import pyamg

    load = workload(name)
    values = record_of(fs.solve(load.mdp(), load.reward))
    b = load.reward
    pairs = np.arange(load.groups.size + 1)
    policy = sp.csr_array((values.policy.reshape(-1), pairs[:-1], pairs[:: load.groups.shape[1]]))
    m = sp.csr_array(sp.eye_array(b.size) - load.discount * policy @ load.sparse())
    m = sp.csr_array((m.data, m.indices.astype(np.int32), m.indptr.astype(np.int32)))

    def ours() -> Callable:
        values.process.layout.derived.clear()
        return lambda: values.chain().solve(b, "iterative", tol=_SYSTEM_TOL)

    def multigrid(build: Callable) -> np.ndarray:
        return build(m).solve(b, tol=_SYSTEM_TOL, accel="bicgstab")

    others = (functools.partial(multigrid, x) for x in (pyamg.air_solver, pyamg.pairwise_solver))
    times, answers = race(ours, *map(ready, others), seconds=1)
    for x in answers:  # PyAMG's tolerance is in the 2-norm, which is the easier test
        require_close(np.linalg.norm(m @ x - b) / np.linalg.norm(b), 0, 2 * _SYSTEM_TOL)
    return _row(f"one linear system, {name}", "PyAMG", times[0], min(times[1:]))
