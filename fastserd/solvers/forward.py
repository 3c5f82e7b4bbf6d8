"""The forward problem: from a reward to soft values and a policy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..problem.checks import as_count, as_floats, as_positive, check_choice, check_shape, check_type
from ..problem.mdp.mdp import MDP
from ..problem.mdp.process import Process
from ..problem.records import record_of, wrap
from .horizon import as_timed_reward, induct_backwards
from .linear.choice import METHODS
from .newton.bellman import Bellman
from .newton.driver import newton
from .newton.undiscounted import (
    InfiniteValuesError,
    Loop,
    first_values,
    refuse_plain_gains,
    solve_undiscounted,
)
from .solution import Solution
from .values import Values

_MAX_ITER = 2_000_000


def solve(
    mdp: MDP,
    reward: ArrayLike | Callable[[int], ArrayLike],
    tol: float = 1e-8,
    method: str = "auto",
    warm_start: Solution | ArrayLike | None = None,
    max_iter: int | None = None,
    *,
    scrap_value: ArrayLike | None = None,
) -> Solution:
    """Solve V(s) = log Σ_a exp Q(s, a) and Q(s, a) = r(s, a) + γ Σ P(s'|s, a) V(s') (Eq. 3, 4).

    Parameters
    ----------
    mdp : MDP
    reward : array_like, (S,) or (S, A)
        With a horizon it may change with time: (H, S, A), (H, S, 1), or a function of t.
    tol : float
        The promise max|V - V*| <= `error_bound` <= `tol`. Where float64 cannot reach `tol`, which
        is below a few eps max|V| / (1 - γ), the solve stops there and `error_bound` says so.
    method : {"auto", "iterative", "direct", "plain"}
        Newton's method with preconditioned BiCGSTAB or with sparse LU, or the paper's sweeps.
        "auto" picks one of the first two from the problem's size and shape. With a horizon
        there is one method, backward induction, which is reported as "plain".
    warm_start : Solution or array_like (S,), optional
        Values to start from. They change the time taken, and the result within `tol`.
    max_iter : int, optional
        The most sweeps and Newton steps together; two million by default.
    scrap_value : array_like (S,), optional
        With a horizon: the value of the state that the last decision leads to. Zero by default.

    Raises
    ------
    ConvergenceError
        If `max_iter` is too few.

    Examples
    --------
    >>> import fastserd as fs
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> fs.solve(mdp, [0.0]).v.round(4).tolist()  # ln 2 / (1 - 0.9)
    [6.9315]
    """
    check_type(mdp, "mdp", MDP)
    check_choice(method, "method", METHODS)
    tol = as_positive(tol, "tol")
    limit = _MAX_ITER if max_iter is None else as_count(max_iter, "max_iter")
    process, start = record_of(mdp), None
    _refuse_goals(process)
    if warm_start is not None:
        start = _as_start(process, warm_start)
    if process.horizon is None:
        if scrap_value is not None or callable(reward):
            raise ValueError("a scrap value, or a reward that changes with time, needs a horizon")
        values = solve_checked(process, process.as_reward(reward), tol, method, start, limit)
    else:
        values = induct_backwards(process, *as_timed_reward(process, reward, scrap_value))
    return wrap(Solution, values)


def _as_start(process: Process, warm_start: Solution | ArrayLike) -> np.ndarray:
    if isinstance(warm_start, Solution):
        values = record_of(warm_start)
        if values.v.shape == (1, process.n_states) and values.process.dead is None:
            return values.v[0]  # which is finite, and needs no check
    given = warm_start.v if isinstance(warm_start, Solution) else warm_start
    given = process.aligned(given, "warm_start", by_action=False)
    start = as_floats(
        given, "warm_start", minus_infinity=process.undiscounted or process.restricted
    )
    timed = {"HS": (process.horizon, process.n_states)} if process.horizon else {}
    check_shape(start, "warm_start", S=(process.n_states,), **timed)
    return np.where(start > -np.inf, start, 0.0)


def _refuse_goals(process: Process) -> None:
    if process.goals is not None:
        raise ValueError(
            "with goals, each has its own values and policy; choose one with mdp.towards(goal) "
            "or model.towards(goal)"
        )


def solve_checked(
    process: Process,
    reward: np.ndarray,
    tol: float,
    method: str = "auto",
    start: np.ndarray | None = None,
    max_iter: int = _MAX_ITER,
) -> Values:
    """`solve`, for a reward from `Process.kernel_reward`.

    So that no sum meets an infinity, a dead state gets a finite v. Its Q is -inf, and its policy 0.
    """
    _refuse_goals(process)
    if process.horizon is not None:
        return induct_backwards(process, reward)
    world, process = process, process.pruned
    bellman = _operator(process, reward, tol, max_iter)
    start = None if start is None else np.minimum(np.maximum(start, -1e120), 1e120)
    used = _converge(process, bellman, start, method)
    bellman.need_policy()
    if (dead := process.dead) is not None:
        bellman.new_v[dead] = bellman.new_v.min()
        bellman.q[dead], bellman.policy[dead] = -np.inf, 0.0
    return Values(
        process,
        world,
        bellman.new_v[None],
        bellman.q[None],
        bellman.policy[None],
        error_bound=float(bellman.error_bound),
        method=used,
        iterations=bellman.iterations,
        one_minus_discount=bellman.one_minus_discount,
        inner_iterations=bellman.inner_iterations,
    )


def _operator(pruned: Process, reward: np.ndarray, tol: float, max_iter: int) -> Bellman:
    if pruned.dead is not None:
        reward = np.where(pruned.allowed, reward, -np.inf)
        reward[pruned.dead] = -np.log(pruned.n_actions)
    return Bellman(pruned.layout, pruned.probabilities, reward, pruned.discount, tol, max_iter)


def _converge(process: Process, bellman: Bellman, start: np.ndarray | None, method: str) -> str:
    """Take `bellman` to the fixed point. Returns the method that got there."""
    v = np.zeros(process.n_states) if start is None else start
    if process.discount == 1:
        refuse_plain_gains(process, bellman)
        # Sweeps need this too, to know that values are finite and how far off they may be.
        used = solve_undiscounted(process, bellman, start, method)
        if method != "plain":
            return used
        v = first_values(process, bellman.reward) if start is None else start
    if method == "plain":
        bellman.iterations = 0
        bellman.apply(v, policy=False)
        bellman.sweep_until()
        return method
    if method == "direct" or process.ends:
        bellman.apply(v, policy=True)
    else:
        bellman.sweep_while_mixing(start)
    if bellman.done:
        return "direct" if method == "direct" else "iterative"
    return newton(bellman, method)


def endless_loop(process: Process, reward: np.ndarray) -> Loop | None:
    """Why values are infinite for a reward from `Process.kernel_reward`; None if they are finite.

    Any reward with finite values has Σ frequencies · reward + entropy < 0, and this one has not.
    """
    pruned = process.pruned
    try:
        solve_undiscounted(pruned, _operator(pruned, reward, 1e-6, _MAX_ITER), None, "auto")
    except InfiniteValuesError as error:
        return error.loop
    return None
