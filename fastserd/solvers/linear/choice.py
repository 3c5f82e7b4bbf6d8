"""The cost model by which `method="auto"` chooses between BiCGSTAB and an LU factorisation."""

import math

from ...files.memory import fits_in_memory
from ...kernels.levels.layout import Levels
from ..levels.solver import LevelSolver
from ..paths.columns import COLUMNS_PER_ELIMINATION, ColumnSolver
from .direct import DENSE_STATES, estimate_fill, exact_fill, lu_fits, too_large_for_superlu
from .iterative import Iterative
from .pattern import Pattern, PatternShape

METHODS = ("auto", "iterative", "direct", "plain")

# Costs are in nanoseconds, fitted to the workloads in bench/, and only their ratios matter. They
# use neither the clock nor the number of threads, so that choices and results are reproducible.

# Solves that take at most this many iterations are never replaced by an LU. This spares a short
# solve the analysis of the pattern's shape.
_FEW_ITERATIONS = 40
# Factors with more entries than this must halve the time to be worth their memory.
_GIGABYTE_OF_FILL = 5e7
_MIN_STATES_TO_COUNT_FILL = 20_000
# On a smaller or a narrower problem, the multifrontal kernels would save SuperLU less than a tenth
# of a second, and take seconds to compile.
_MIN_STATES_FOR_FRONTS, _MIN_WIDTH_FOR_FRONTS = 30_000, 64


def _lu_cost(shape: PatternShape, fill: float, columns: int) -> float:
    """Return the cost of an LU with `fill` entries, and of solving for `columns` columns."""
    dense = min(shape.width, math.sqrt(fill)) ** 3
    cost = 2e5 + 300 * shape.n_states + 60 * fill + 0.1 * dense + columns * 0.4 * fill
    return cost * (2 if fill > _GIGABYTE_OF_FILL else 1)


def _lu_costs_less(pattern: Pattern, columns: int, iterative_cost: float) -> bool:
    """Return whether an LU fits in memory and costs less than `iterative_cost`."""
    if too_large_for_superlu(pattern.n_states, pattern.indices.size):
        return False
    shape = pattern.shape
    fill = estimate_fill(shape)
    # A few long links widen the levels of a planar network, but add little fill. Only an exact
    # count can tell that from a three-dimensional problem, so count if the choice is close.
    close = iterative_cost <= _lu_cost(shape, fill, columns) < 2 * iterative_cost
    if (
        close
        and shape.n_states > _MIN_STATES_TO_COUNT_FILL
        and shape.width > 2 * math.sqrt(shape.n_states)
    ):
        fill = exact_fill(pattern)
    return _lu_cost(shape, fill, columns) < iterative_cost and lu_fits(pattern)


def _multifrontal_cost(shape: PatternShape, columns: int) -> float:
    """Return the cost of solving for `columns` columns by multifrontal elimination."""
    eliminations = math.ceil(columns / COLUMNS_PER_ELIMINATION)
    per_column = 10 * shape.n_states + 0.05 * estimate_fill(shape)
    per_elimination = 600 * shape.n_states + 0.4 * shape.width**3
    return 600 * shape.n_states + eliminations * per_elimination + columns * per_column


def multifrontal_solver(pattern: Pattern, columns: int) -> ColumnSolver | None:
    """Return the solver that takes SuperLU's place for many columns, if the problem is a map."""
    n = pattern.n_states
    if n < _MIN_STATES_FOR_FRONTS:
        return None
    if not _MIN_WIDTH_FOR_FRONTS <= pattern.shape.width <= 10 * math.sqrt(n):
        return None
    # The columns, the fronts on the stacks and the transposed matrix come on top of the factor.
    other_floats = n * (min(columns, COLUMNS_PER_ELIMINATION) + 20) + 3 * pattern.indices.size
    if not fits_in_memory(8 * other_floats):
        return None
    solver = pattern.column_solver
    fits = solver is not None and fits_in_memory(8 * (solver.factor_entries + other_floats))
    return solver if fits else None


def _iterative_cost(pattern: Pattern, levels: Levels | None, iterations: float) -> float:
    """Return the cost of one solve by BiCGSTAB: in float32 on `levels`, or else in float64."""
    per_iteration = 4 * pattern.indices.size if levels is None else levels.sources.size
    return 8e4 + (2 + iterations) * per_iteration


def choose_method(pattern: Pattern, one_minus_discount: float, columns: int, digits: float) -> str:
    """Return the cheaper method to gain `digits` digits on each of `columns` systems in M."""
    if pattern.n_states <= DENSE_STATES:
        return "direct"
    if columns == 1:  # factors are worth their cost only if they are reused
        return "iterative"
    shape = pattern.shape
    # The number of iterations grows with the distance over which states affect each other. That is
    # limited by the size of the problem and by the discount.
    distance = min(shape.width, 4 * shape.n_states / shape.width, 3 / one_minus_discount)
    iterations = digits * 0.5 * math.sqrt(distance)
    cost = columns * _iterative_cost(pattern, pattern.levels_for(one_minus_discount), iterations)
    # The elimination must halve the time to be worth its memory.
    if 2 * _multifrontal_cost(shape, columns) < cost and multifrontal_solver(pattern, columns):
        return "direct"
    return "direct" if _lu_costs_less(pattern, columns, cost) else "iterative"


def first_newton_method(pattern: Pattern, method: str) -> str:
    """Return the method with which Newton's steps begin.

    A result of "auto" means BiCGSTAB, with the freedom to change to an LU later.
    """
    return "direct" if method == "auto" and pattern.n_states <= DENSE_STATES else method


def lu_is_cheaper(pattern: Pattern, solver: Iterative | LevelSolver, iterations: int) -> bool:
    """Return whether an LU costs less than a solve for which `solver` takes `iterations`."""
    if iterations <= _FEW_ITERATIONS:
        return False
    levels = solver.levels if isinstance(solver, LevelSolver) else None
    return _lu_costs_less(pattern, 1, _iterative_cost(pattern, levels, iterations))
