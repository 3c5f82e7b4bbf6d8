"""The rule by which `method="auto"` picks between iterating and factorising."""

import math

from .direct import estimate_fill, lu_fits
from .pattern import Pattern

METHODS = ("auto", "iterative", "direct", "plain")


def choose_method(pattern: Pattern, gap: float, columns: int, digits: float) -> str:
    """The cheaper way to gain `digits` digits on each of `columns` systems in M.

    `gap` is 1 - γ. The costs are nanoseconds, fitted to the workloads in bench/; only their
    ratio matters. They ignore the number of threads, so that the choice does too.
    """
    n, entries, _, width = pattern.shape
    fill = estimate_fill(pattern.shape)
    direct = 2e5 + 300 * n + 75 * fill + 0.1 * width**3 + columns * 1.5 * fill
    # Iterations grow with how far values travel: across the problem, or until discounted away.
    iterations = digits * 0.5 * math.sqrt(min(width, 4 * n / width, 3 / gap))
    iterative = columns * (8e4 + (2 + iterations) * 4 * entries)
    return "direct" if direct < iterative and lu_fits(pattern) else "iterative"
