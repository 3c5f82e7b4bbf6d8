"""The forward problem: from a reward to soft values and a policy."""

import numpy as np
from numpy.typing import ArrayLike

from ..files.memory import require_memory
from ..kernels.backup import soft_backup
from ..problem.checks import as_count, as_floats, as_positive, check_choice, check_shape, check_type
from ..problem.mdp import MDP
from .bellman import Bellman, rounding_error
from .choice import METHODS
from .errors import ConvergenceError
from .newton import newton
from .solution import Solution
from .undiscounted import solve_undiscounted

_MAX_ITER = 2_000_000


def solve(
    mdp: MDP,
    reward: ArrayLike,
    tol: float = 1e-8,
    method: str = "auto",
    warm_start: Solution | ArrayLike | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Solve V(s) = log Σ_a exp Q(s, a) and Q(s, a) = r(s, a) + γ Σ P(s'|s, a) V(s') (Eq. 3, 4).

    Parameters
    ----------
    mdp : MDP
    reward : array_like, (S,) or (S, A)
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
    start = None
    if warm_start is not None:
        start = as_floats(getattr(warm_start, "v", warm_start), "warm_start")
        timed = {"HS": (mdp.horizon, mdp.n_states)} if mdp.horizon else {}
        check_shape(start, "warm_start", S=(mdp.n_states,), **timed)
    return solve_checked(mdp, mdp._as_reward(reward), tol, method, start, limit)


def solve_checked(
    mdp: MDP,
    reward: np.ndarray,
    tol: float,
    method: str = "auto",
    start: np.ndarray | None = None,
    max_iter: int = _MAX_ITER,
) -> Solution:
    """`solve`, for a reward from `MDP._kernel_reward`."""
    if mdp.horizon is not None:
        return _induct_backwards(mdp, reward, mdp.horizon)
    bellman = Bellman(mdp._layout, mdp._table, reward, mdp.discount, tol, max_iter)
    v = np.zeros(mdp.n_states) if start is None else np.clip(start, -1e120, 1e120)
    if mdp.discount == 1:
        bellman.tol = min(tol, 1e-6)  # its error bound needs a policy close to the optimal one
        used = solve_undiscounted(mdp, bellman, v, "auto" if method == "plain" else method)
        if bellman.iterations > max_iter:
            raise ConvergenceError(
                f"the solve needs {bellman.iterations} iterations; raise max_iter"
            )
    if method == "plain":
        bellman.iterations, used = 0, method
        bellman.apply(v, policy=False)
        bellman.sweep_until()
    elif mdp.discount < 1:
        if method == "direct" or mdp._ends:
            bellman.apply(v, policy=True)
        else:
            bellman.sweep_while_mixing(None if start is None else v)
        used = "direct" if method == "direct" else "iterative"
        if not bellman.done:
            used = newton(bellman, method)
    bellman.need_policy()
    return Solution._build(
        mdp,
        (bellman.new_v[None], bellman.q[None], bellman.policy[None]),
        error_bound=float(bellman.error_bound),
        method=used,
        iterations=bellman.iterations,
        _gap=bellman.gap,
        _inner_iterations=bellman.inner_iterations,
    )


def _induct_backwards(mdp: MDP, reward: np.ndarray, horizon: int) -> Solution:
    shape = horizon, mdp.n_states, mdp.n_actions
    size = 8 * horizon * mdp.n_states * (2 * mdp.n_actions + 1)
    require_memory(size, f"a solution of shape {shape}", "Shorten the horizon, or use a discount.")
    # As one block they get huge pages sooner, and malloc keeps it for the next solve.
    v, (q, policy) = np.empty(shape[:2]), np.empty((2, *shape))
    rows, table, later, largest = mdp._layout.rows, mdp._table, np.zeros(mdp.n_states), 0.0
    for t in reversed(range(horizon)):
        swept = soft_backup(rows, table, reward, mdp.discount, later, v[t], q[t], policy[t])
        later, largest = v[t], max(largest, swept.size)
    steps = horizon if mdp.discount == 1 else min(horizon, 1 / (1 - mdp.discount))
    bound = steps * rounding_error(mdp._layout, largest)
    return Solution._build(
        mdp, (v, q, policy), error_bound=bound, method="plain", iterations=horizon
    )
