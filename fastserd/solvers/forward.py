"""The forward problem: from a reward to soft values and a policy (Eq. 3, 4 and 5).

`solve` checks a user's arguments. `solve_checked` is the entry point for inner layers, and
`_converge` chooses between sweeps and the variants of Newton's method.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from ..problem.checks import as_count, as_floats, as_positive, check_choice, check_shape, check_type
from ..problem.mdp.mdp import MDP
from ..problem.mdp.process import Process
from ..problem.records import record_of, wrap
from .errors import InfiniteValuesError, PolicyLoop
from .horizon import as_timed_reward, induct_backwards
from .linear.choice import METHODS
from .newton.bellman import MAX_VALUE, Bellman
from .newton.discounted import solve_discounted
from .newton.levels import solve_in_levels, suits_levels
from .newton.undiscounted import reject_obvious_loops, solve_undiscounted, starting_values
from .newton.wide_single import solve_wide
from .solution import Solution
from .values import Values
from .wide_range import moderate_limit

_MAX_ITER = 2_000_000
_EASED_DISCOUNT = 0.9999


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
    """Compute the soft values and the policy for a reward.

    They solve Eq. 3, 4 and 5 of the paper::

        V(s) = log Σ_a exp Q(s, a)
        Q(s, a) = r(s, a) + γ Σ P(s'|s, a) V(s')
        π(s, a) = exp(Q(s, a) - V(s))

    Parameters
    ----------
    mdp : MDP
        The decision process.
    reward : array_like, (S,) or (S, A)
        With a horizon, the reward may change with time. It is then (H, S, A), (H, S, 1), or a
        function of the time t.
    tol : float
        The result satisfies max|V - V*| <= `error_bound` <= `tol`. Float64 cannot reach a `tol`
        below a few times eps max|V| / (1 - γ). The solve then stops at that limit, and
        `error_bound` is larger than `tol`. If only some values are huge, as at a wall with a
        reward of -1e20, the states whose policy avoids them still meet `tol`.
    method : {"auto", "iterative", "direct", "plain"}
        "iterative" is Newton's method with preconditioned BiCGSTAB, and "direct" is Newton's
        method with sparse LU. "auto" chooses between them from the problem's size and shape.
        "plain" is the paper's soft Q-iteration. With a horizon the only method is backward
        induction, which is reported as "plain".
    warm_start : Solution or array_like (S,), optional
        Values to start from. They affect the time taken, and the result only within `tol`.
    max_iter : int, optional
        The maximum number of sweeps and Newton steps together. The default is two million.
    scrap_value : array_like (S,), optional
        With a horizon, the value of the state that the last decision leads to. The default is 0.

    Returns
    -------
    Solution

    Raises
    ------
    ConvergenceError
        If the tolerance is not reached within `max_iter` iterations.
    ValueError
        If an argument is invalid, or if the values are infinite at discount 1.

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
    process = record_of(mdp)
    _reject_goals(process)
    start = None if warm_start is None else _as_start(process, warm_start)
    if process.horizon is None:
        if scrap_value is not None or callable(reward):
            raise ValueError("a scrap value, or a reward that changes with time, needs a horizon")
        values = solve_checked(process, process.as_reward(reward), tol, method, start, limit)
    else:
        values = induct_backwards(process, *as_timed_reward(process, reward, scrap_value))
    return wrap(Solution, values)


def _as_start(process: Process, warm_start: Solution | ArrayLike) -> np.ndarray:
    """Check a user's warm start, and return it as an array in which -inf is replaced by 0."""
    if isinstance(warm_start, Solution):
        values = record_of(warm_start)
        if values.v.shape == (1, process.n_states) and values.process.dead is None:
            return values.v[0]  # these values are finite and need no check
    given = warm_start.v if isinstance(warm_start, Solution) else warm_start
    given = process.aligned(given, "warm_start", by_action=False)
    start = as_floats(
        given, "warm_start", minus_infinity=process.undiscounted or process.restricted
    )
    timed = {"HS": (process.horizon, process.n_states)} if process.horizon else {}
    check_shape(start, "warm_start", S=(process.n_states,), **timed)
    return np.where(start > -np.inf, start, 0.0)


def _reject_goals(process: Process) -> None:
    if process.goals is not None:
        raise ValueError(
            "each goal has its own values and policy; choose one with mdp.towards(goal) "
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
    """Solve for a reward in the form of `Process.kernel_reward`, without checking the arguments.

    A dead state has the value -inf. Here it gets a finite v instead, so that later sums meet no
    infinity. Its Q is -inf and its policy is 0.
    """
    _reject_goals(process)
    if process.horizon is not None:
        return induct_backwards(process, reward)
    world, process = process, process.pruned
    bellman = _bellman_for(process, reward, tol, max_iter)
    if start is not None:
        start = np.minimum(np.maximum(start, -MAX_VALUE), MAX_VALUE)
    limit = moderate_limit(reward)
    if limit is None:
        method_used = _converge(process, bellman, start, method)
    else:
        solve_cold = partial(_converge, process, bellman, None, method)
        method_used = solve_wide(process, bellman, limit, start, method, solve_cold)
    return _values_of(bellman, process, world, method_used, wide_range=limit is not None)


def solve_to_residual(
    process: Process, reward: np.ndarray, residual: float, start: np.ndarray | None
) -> Values:
    """Return values that a backup changes by at most `residual`. They must be known to be finite.

    On a large map this is much faster than `solve_checked`, as it needs no bound on their error.
    """
    pruned = process.pruned
    if moderate_limit(reward) is None:
        bellman = _swept_once(pruned, reward, residual, start)
        if suits_levels(bellman) and not solve_in_levels(bellman):
            # Values far from the solution can lead to a policy that almost never terminates.
            # With a slight discount its linear systems stay solvable, and the solution is close.
            start = None
            eased = _swept_once(pruned, reward, 1.0, None, min(process.discount, _EASED_DISCOUNT))
            if suits_levels(eased) and solve_in_levels(eased):
                bellman.apply(eased.new_v, policy=False)
                if suits_levels(bellman):
                    solve_in_levels(bellman)
        if bellman.done:
            return _values_of(bellman, pruned, process, "iterative", wide_range=False)
    return solve_checked(process, reward, residual / 2, start=start)


def _swept_once(
    pruned: Process,
    reward: np.ndarray,
    residual: float,
    start: np.ndarray | None,
    discount: float | None = None,
) -> Bellman:
    """Return T after one sweep from `start`, set to stop at `residual`."""
    bellman = _bellman_for(pruned, reward, residual, _MAX_ITER)
    if discount is not None:
        bellman.discount = discount
    # The solver tunes its steps to this guess of how slowly the policy terminates.
    bellman.one_minus_discount = 1 - bellman.discount if bellman.discount < 1 else 1e-3
    bellman.tol = residual / bellman.one_minus_discount
    bellman.apply(starting_values(pruned, reward) if start is None else start, policy=False)
    return bellman


def _values_of(
    bellman: Bellman, process: Process, world: Process, method: str, *, wide_range: bool
) -> Values:
    """Return the results of the last sweep over a pruned process."""
    bellman.need_policy()
    if (dead := process.dead) is not None:
        bellman.new_v[dead] = bellman.new_v.min()
        bellman.q[dead] = -np.inf
        bellman.policy[dead] = 0.0
    return Values(
        process,
        world,
        bellman.new_v[None],
        bellman.q[None],
        bellman.policy[None],
        error_bound=float(bellman.error_bound),
        method=method,
        iterations=bellman.iterations,
        one_minus_discount=bellman.one_minus_discount,
        inner_iterations=bellman.inner_iterations,
        wide_range=wide_range,
    )


def _bellman_for(pruned: Process, reward: np.ndarray, tol: float, max_iter: int) -> Bellman:
    """Return T for a pruned process. Its dead states act as terminal states of value 0."""
    shape = pruned.allowed.shape
    size = 8 * pruned.n_states * (2 * pruned.n_actions + 3)
    require_memory(size, f"a solution of shape {shape}", "Use fewer states or actions.")
    if pruned.dead is not None:
        reward = np.where(pruned.allowed, reward, -np.inf)
        reward[pruned.dead] = -np.log(pruned.n_actions)
    return Bellman(pruned.layout, pruned.probabilities, reward, pruned.discount, tol, max_iter)


def _converge(process: Process, bellman: Bellman, start: np.ndarray | None, method: str) -> str:
    """Take `bellman` to the fixed point, and return the name of the method that did so."""
    v = np.zeros(process.n_states) if start is None else start
    if process.discount == 1:
        reject_obvious_loops(process, bellman)
        # Plain sweeps need this solve too. It shows that the values are finite, and measures the
        # time to termination for the error bound.
        method_used = solve_undiscounted(process, bellman, start, method)
        if method != "plain":
            return method_used
        v = starting_values(process, bellman.reward) if start is None else start
    if method == "plain":
        bellman.iterations = 0
        bellman.apply(v, policy=False)
        bellman.sweep_until()
        return method
    if method == "direct" or process.has_terminal:
        bellman.apply(v, policy=True)
    else:
        bellman.sweep_while_mixing(start)
    if bellman.done:
        return "direct" if method == "direct" else "iterative"
    return solve_discounted(bellman, method)


def gaining_loop(process: Process, reward: np.ndarray) -> PolicyLoop | None:
    """Return a loop that makes the values infinite at discount 1, or None if they are finite.

    `reward` is in the form of `Process.kernel_reward`. Any reward with finite values satisfies
    Σ frequencies · reward + entropy < 0 for the loop, and the given reward does not.
    """
    pruned = process.pruned
    bellman = _bellman_for(pruned, reward, 1e-6, _MAX_ITER)
    solve_cold = partial(solve_undiscounted, pruned, bellman, None, "auto")
    try:
        if (limit := moderate_limit(reward)) is None:
            solve_cold()
        else:
            solve_wide(pruned, bellman, limit, None, "auto", solve_cold)
    except InfiniteValuesError as error:
        return error.loop
    return None
