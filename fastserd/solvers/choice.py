"""The rule by which `method="auto"` picks between iterating and factorising."""

import math

from .direct import estimate_fill, lu_fits
from .pattern import Shape

METHODS = ("auto", "iterative", "direct", "plain")


def choose_method(shape: Shape, gap: float, columns: int, digits: float) -> str:
    """The cheaper way to gain `digits` digits on each of `columns` systems in M.

    `gap` is 1 - γ. Costs are in nanoseconds on one core; only their ratios matter.
    """
    fill = estimate_fill(shape)
    direct = 1e5 + 500 * shape.n_states + 40 * fill + 2 * shape.width**3 + columns * 2 * fill
    # Iterations grow with the distance that values travel, until that spans the problem.
    reach = min(1 / math.sqrt(gap), shape.width, 4 * shape.n_states / shape.width)
    iterative = columns * (3e4 + digits * (1 + reach / 3) * 6 * shape.entries)
    return "direct" if direct < iterative and lu_fits(shape) else "iterative"
