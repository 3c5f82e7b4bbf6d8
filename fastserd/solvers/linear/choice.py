"""The rule by which `method="auto"` picks between iterating and factorising."""

import math

from ..levels.linear import fronts_for
from .direct import DENSE_STATES, estimate_fill, exact_fill, lu_fits, too_large_for_superlu
from .pattern import Pattern, Shape

METHODS = ("auto", "iterative", "direct", "plain")

# Costs are nanoseconds, fitted to the workloads in bench/; only their ratios matter. They ignore
# the clock and the number of threads, so that a choice, and with it a result, repeats.
_FEW_ITERATIONS = 40
# Factors this large must halve the time to be worth their memory.
_GIGABYTE_OF_FILL = 5e7
_WORTH_A_COUNT = 20_000  # states


def _lu_cost(shape: Shape, fill: float, columns: int) -> float:
    dense = min(shape.width, math.sqrt(fill)) ** 3
    cost = 2e5 + 300 * shape.n_states + 60 * fill + 0.1 * dense + columns * 0.4 * fill
    return cost * (2 if fill > _GIGABYTE_OF_FILL else 1)


def _lu_wins(pattern: Pattern, columns: int, iterative_cost: float) -> bool:
    if too_large_for_superlu(pattern.n_states, pattern.indices.size):
        return False
    shape, fill = pattern.shape, estimate_fill(pattern.shape)
    # A few long links widen the fronts of a flat network, but add little fill. Only a count can
    # tell that from a problem in three dimensions, so make one where the choice is close.
    close = iterative_cost <= _lu_cost(shape, fill, columns) < 2 * iterative_cost
    if close and shape.n_states > _WORTH_A_COUNT and shape.width > 2 * math.sqrt(shape.n_states):
        fill = exact_fill(pattern)
    return _lu_cost(shape, fill, columns) < iterative_cost and lu_fits(pattern)


def _iterative_cost(pattern: Pattern, one_minus_discount: float, iterations: float) -> float:
    fronts = fronts_for(pattern, one_minus_discount, 1.0)
    return 8e4 + (2 + iterations) * (fronts.sources.size if fronts else 4 * pattern.indices.size)


def choose_method(pattern: Pattern, one_minus_discount: float, columns: int, digits: float) -> str:
    """The cheaper way to gain `digits` digits on each of `columns` systems in M."""
    if pattern.n_states <= DENSE_STATES:
        return "direct"
    if columns == 1:  # factors pay only when they are used again
        return "iterative"
    shape = pattern.shape
    # Iterations grow with how far values travel: across the problem, or until discounted away.
    reach = min(shape.width, 4 * shape.n_states / shape.width, 3 / one_minus_discount)
    iterative = columns * _iterative_cost(
        pattern, one_minus_discount, digits * 0.5 * math.sqrt(reach)
    )
    return "direct" if _lu_wins(pattern, columns, iterative) else "iterative"


def method_of_newton(pattern: Pattern, method: str) -> str:
    """The method with which Newton's steps begin. "auto" iterates, but may yet turn to an LU."""
    return "direct" if method == "auto" and pattern.n_states <= DENSE_STATES else method


def lu_is_cheaper(pattern: Pattern, iterations: int, one_minus_discount: float = 0.0) -> bool:
    """Whether an LU would have beaten solves that turned out to take so many iterations each.

    Without a `one_minus_discount`, they are taken to be in float64.
    """
    if iterations <= _FEW_ITERATIONS:  # spares a short solve the analysis of its shape
        return False
    return _lu_wins(pattern, 1, _iterative_cost(pattern, one_minus_discount, iterations))
