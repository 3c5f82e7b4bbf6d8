"""Linear systems in the matrices M = I - γ P_π of some blocks of problems."""

import math

import numpy as np

from ...files.memory import fits_in_memory
from ...kernels.batch import linear
from ...kernels.batch.linear import Request, Space
from ...kernels.batch.lu import Triangle
from ...kernels.simd.vectors import WIDTH
from ..errors import ConvergenceError
from .blocks import aligned, zeros
from .pattern import BatchPattern

# Products with M that a first try may take: with incomplete factors, and with complete ones.
_PRODUCTS, _FEW_PRODUCTS, _ROUNDS = 300, 6, 11
# Old factors serve until the policy's logarithms have moved by about this much.
_DRIFT = 0.1
# Beyond this, finding an order of elimination takes longer than it can save.
_WORTH_AN_ORDER = 300_000


def choose_factors(pattern: BatchPattern, one_minus_discount: float, solves: int) -> Triangle:
    """The cheaper factors for a solve, and so many more systems in its matrix.

    The costs are nanoseconds, fitted to grids and road networks. They ignore the clock and the
    number of threads, so that a choice repeats.
    """
    n, width = pattern.states.size, pattern.width
    # Wider fronts than a map's belong to chains that mix fast, and whose factors are dense.
    if width > 16 + 8 * math.sqrt(n) or n > _WORTH_AN_ORDER or pattern.complete is None:
        return pattern.own
    lengths = np.diff(pattern.complete.starts).astype(float)
    complete = 7 * np.square(lengths).sum() + (10 + solves) * 7 * lengths.sum()
    products = (2.5 + solves) * 8 * math.sqrt(min(width, 0.5 / max(one_minus_discount, 1e-9)))
    # At discount 1, loose solves also cost Newton's method more steps.
    incomplete = (
        products * (5 * pattern.own.columns.size + 15 * n) * (1 if one_minus_discount else 2)
    )
    return pattern.complete if complete < incomplete else pattern.own


class Systems:
    """A matrix for each problem, and factors of it or of an earlier one."""

    def __init__(self, pattern: BatchPattern, blocks: int, part: Triangle) -> None:
        self._pattern, n = pattern, pattern.states.size
        self.matrix = aligned(blocks, pattern.n_entries)
        vectors, marks = aligned(blocks, linear.N_VECTORS, n), np.empty((blocks, n), np.uint32)
        self._space = Space(self.matrix, self.matrix, vectors, marks)
        self.products = 0
        self._use(part)

    def _use(self, part: Triangle) -> None:
        self._part, blocks = part, len(self.matrix)
        self.complete = part is not self._pattern.own
        if self.complete:
            self._space = self._space._replace(factors=aligned(blocks, 2 * part.columns.size))
        self._drift = np.full(blocks, np.inf)

    def note_change(self, blocks: np.ndarray, drift: np.ndarray | float = np.inf) -> None:
        """Say that some blocks have new matrices, and about how far their log π has moved."""
        self._drift[blocks] += np.maximum(drift, 1e-300) if self.complete else np.inf

    def refresh(self) -> None:
        """Make new factors for the next solve, as many will follow."""
        self._drift[self._drift > 1e-9] = np.inf

    def improve(
        self,
        given: np.ndarray,
        out: np.ndarray,
        enough: np.ndarray,
        *,
        transposed: bool = False,
        damping: float = 0.0,
        rounds: int = 3,
    ) -> bool:
        """Add M⁻¹ `given` to `out`, leaving a residual of at most `enough` (blocks, 8) in `given`.

        Returns whether every lane got there, or as far as float64 allows.
        """
        pattern, left, used = self._pattern, np.zeros(enough.shape), np.zeros(len(out), int)
        blocks, budget = np.flatnonzero((enough < np.inf).any(axis=1)), _PRODUCTS
        for attempt in range(rounds):
            factor = self._drift > (0.0 if attempt else _DRIFT)
            most = _FEW_PRODUCTS * (attempt + 1) if self.complete else budget
            plain = attempt % 2 == 1 and not self.complete  # a new place to start BiCGSTAB from
            request = Request(transposed, damping, most, plain, factor, enough, left, used)
            work = 16 * blocks.size * (pattern.n_entries + 2 * self._part.columns.size)
            arrays = self._space, request, pattern.states, pattern.shadow, given, out
            linear.improve(work, blocks, pattern.own, self._part, *arrays, passes=most)
            self._drift[blocks[factor[blocks]]] = 0.0
            self.products += int(used[blocks].sum())
            blocks, budget = blocks[(left > enough)[blocks].any(axis=1)], budget * (1 + plain)
            if not blocks.size:
                return True
            if not self.complete and (attempt > 1 or used[blocks].max() >= most):
                self._complete_if_possible()
        return False

    def _complete_if_possible(self) -> None:
        part = self._pattern.complete
        if part is not None and fits_in_memory(16 * WIDTH * part.columns.size * len(self.matrix)):
            self._use(part)

    def solve(self, given: np.ndarray, tol: float, *, transposed: bool = False) -> np.ndarray:
        """M⁻¹ b or M⁻ᵀ b, with max|residual| <= tol max|b| in each lane. It spoils b."""
        out, enough = zeros(*given.shape[:2]), tol * linear.largest(given)
        if not self.improve(given, out, enough, transposed=transposed, rounds=_ROUNDS):
            raise ConvergenceError(f"a linear solve did not reach a relative residual of {tol:.2g}")
        return out
