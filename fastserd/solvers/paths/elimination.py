"""The numerical phase of the multifrontal method: path sums for many pairs, with derivatives.

For an origin s and a goal g, Z(s, g) is the sum of exp(total reward) over all paths from s to g. So
-log Z is the length of the soft shortest path. This file prepares the weights and the memory for
the kernels in `kernels/paths`, and runs them on threads.
"""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...files.memory import release_freed_memory
from ...kernels.jit.threads import usable_threads
from ...kernels.paths.adjoint import reverse_elimination
from ...kernels.paths.blocks import MatrixBlock
from ...kernels.paths.fronts import Tape, eliminate
from ...kernels.paths.panels import MAX_PANEL_PIVOTS, TILE_COLUMNS, TILE_ROWS, FrontalWorkspace
from ...problem.dynamics.layout import starts_of
from ..buffers import BufferPool
from .assembly import Assembly, PairGroup

# The number of floats that one pass may use for the columns of its pairs, or for more than one
# direction. Beyond it, the pairs or the directions are split over several passes.
_MAX_PASS_FLOATS = 2**26
_MAX_DIRECTIONS_PER_PASS = 8
# Up to two passes run at once, so there is room to keep the memory of two.
_pool = BufferPool(max_size=2**25, max_idle=2 * 2**25, exact=False)

# Takes a weight for each pair, and returns the flows. It may be called only once.
Adjoint = Callable[[np.ndarray], np.ndarray]


class DivergenceError(ArithmeticError):
    """The sum of the paths through a state is infinite, or too close to that to be accurate.

    The first argument is that state.
    """


class PathSums(NamedTuple):
    """log Z(s, g) for Q pairs, and its derivatives in k directions and in E edge rewards."""

    logs: np.ndarray  # (Q,); -inf where there is no path
    derivatives: np.ndarray  # (k, Q): of `logs`, in each direction
    flows: (
        np.ndarray
    )  # (E,): the gradient of Σ pair_weights * logs with respect to the edge rewards
    curvature: np.ndarray  # (k, k): the Hessian of that sum, in the directions


class Elimination:
    """Computes the path sums of the pairs (origins[i], goals[i]) in one graph, for any rewards.

    It stores only the plan and no results, so threads may share it.
    """

    def __init__(self, assembly: Assembly, origins: np.ndarray, goals: np.ndarray) -> None:
        self._assembly = assembly
        self._origins, self._goals = origins, goals
        # Sorting by goal keeps together the pairs of one goal, which share a column, and the goals
        # that are close in the tree, which share fronts.
        by_goal = np.argsort(assembly.step_of[goals], kind="stable")
        self._groups = list(self._split_pairs(by_goal))

    @cached_property
    def _serial_groups(self) -> list[PairGroup]:
        """The same groups with a single task each, which needs smaller stacks."""
        plan_pairs = partial(self._assembly.plan_pairs, self._origins, self._goals, threaded=False)
        return [
            plan_pairs(group.pairs) if len(group.tasks) > 1 else group for group in self._groups
        ]

    def _split_pairs(self, chosen: np.ndarray) -> Iterator[PairGroup]:
        """Yield the chosen pairs in groups, halving them until each group's memory is moderate."""
        group = self._assembly.plan_pairs(self._origins, self._goals, chosen)
        factor_entries = self._assembly.factor_entries
        extra_entries = group.panel_entries.sum() + group.stack_entries - factor_entries
        if extra_entries > max(_MAX_PASS_FLOATS, 1.5 * factor_entries) and chosen.size > 1:
            for half in np.array_split(chosen, 2):
                yield from self._split_pairs(half)
        else:
            yield group

    def __call__(
        self,
        rewards: np.ndarray,
        directions: np.ndarray | None = None,
        pair_weights: np.ndarray | None = None,
        min_pivot: float = 0.0,
    ) -> PathSums:
        """Return the path sums for the edge rewards (E,), which may be -inf.

        `directions` (k, E) are the changes of the rewards in which to differentiate. `pair_weights`
        (Q,) weights the pairs. Without it, the flows and the curvature are not computed, and are
        zero. Raises `DivergenceError` if a pivot is not above `min_pivot`.
        """
        edge_order = self._assembly.edge_order
        edge_weights = _edge_weights(rewards[edge_order])
        if directions is None:
            directions = np.empty((0, edge_order.size))
        ordered_directions = directions[:, edge_order]
        k = len(directions)
        # The kernels' safe range leaves room only for derivatives of about the size of the values,
        # so each direction is scaled to a largest entry of 1.
        scales = np.abs(ordered_directions).max(axis=1, initial=1e-300)[:, None]
        splits = [_split_directions(group, k) for group in self._groups]
        # A pass has only one thread near the root, so on few cores two whole passes are faster.
        # They also take twice the memory, so huge ones with derivatives run one after the other.
        two_at_once = sum(map(len, splits)) > 1 and 1 < usable_threads() < 4
        if max(map(_floats_per_plane, self._groups)) > _MAX_PASS_FLOATS:
            two_at_once &= k == 0
            release_freed_memory()
        groups = self._serial_groups if two_at_once else self._groups
        jobs = [
            (group, part) for group, split in zip(groups, splits, strict=True) for part in split
        ]

        def run_pass(job: tuple[PairGroup, np.ndarray]) -> tuple[np.ndarray, Any, Any]:
            """Return the planes of log Z, the flows, and the scaled rows of the curvature."""
            group, direction_indices = job
            weights = edge_weights  # Passes only read it, so they can share it.
            if direction_indices.size:
                mantissas, exponents = edge_weights
                scaled = ordered_directions[direction_indices] / scales[direction_indices]
                weights = np.vstack([mantissas, mantissas * scaled, exponents])
            with _EliminationPass(
                self._assembly,
                group,
                weights,
                keep_panels=pair_weights is not None,
            ) as one_pass:
                logs = one_pass.forward(min_pivot)
                if pair_weights is None:
                    return logs, 0.0, 0.0
                flows = one_pass.backward(pair_weights[group.pairs], logs)
            return logs, flows[0].copy() if k else flows[0], flows[1:] @ ordered_directions.T

        n_pairs = self._origins.size
        sums = PathSums(
            logs=np.full(n_pairs, -np.inf),
            derivatives=np.zeros((k, n_pairs)),
            flows=np.zeros(edge_order.size),
            curvature=np.zeros((k, k)),
        )
        try:
            with ThreadPoolExecutor(2) as executor:
                results = executor.map(run_pass, jobs) if two_at_once else map(run_pass, jobs)
                for (group, direction_indices), (logs, flows, curvature) in zip(
                    jobs, results, strict=True
                ):
                    sums.logs[group.pairs] = logs[0]
                    sums.derivatives[direction_indices[:, None], group.pairs] = (
                        logs[1:] * scales[direction_indices]
                    )
                    sums.curvature[direction_indices] += curvature * scales[direction_indices]
                    if (
                        not direction_indices.size or direction_indices[0] == 0
                    ):  # Count each group's flows only once.
                        sums.flows[edge_order] += flows
        finally:
            _pool.trim()  # Until now, even very large buffers went from one pass to the next.
        return sums

    def with_adjoint(
        self, rewards: np.ndarray, min_pivot: float
    ) -> tuple[np.ndarray, Adjoint] | None:
        """Return `PathSums.logs`, and keep the panels until the weights of the pairs are known.

        The result is None if they take so much memory that eliminating twice is better.
        """
        group, order = self._groups[0], self._assembly.edge_order
        if len(self._groups) > 1 or _floats_per_plane(group) > _MAX_PASS_FLOATS:
            return None
        weights = _edge_weights(rewards[order])
        with contextlib.ExitStack() as stack:
            stack.callback(_pool.trim)
            one_pass = _EliminationPass(self._assembly, group, weights, keep_panels=True)
            planes = stack.enter_context(one_pass).forward(min_pivot)
            kept = stack.pop_all()

        def adjoint(pair_weights: np.ndarray) -> np.ndarray:
            flows = np.empty(order.size)
            with kept:
                flows[order] = one_pass.backward(pair_weights[group.pairs], planes)[0]
            return flows

        logs = np.full(self._origins.size, -np.inf)
        logs[group.pairs] = planes[0]
        return logs, adjoint


def _edge_weights(rewards: np.ndarray) -> np.ndarray:
    """Return exp(rewards) as mantissas and powers of two, (2, E). `rewards` is overwritten.

    Only extreme rewards get an exponent other than zero, so that most fronts stay plain.
    """
    extreme = np.flatnonzero((rewards < -150) | (rewards > 15))
    weights = np.zeros((2, rewards.size))
    mantissas, exponents = weights
    # A reward below -1e290 counts as -inf. It gets the exponent 0 and the mantissa 0.
    finite_rewards = np.where(rewards[extreme] > -1e290, rewards[extreme], 0)
    exponents[extreme] = np.rint(finite_rewards / np.log(2))
    remainders = np.clip(rewards[extreme] - exponents[extreme] * np.log(2), -1, 1)
    rewards[extreme] = np.where(exponents[extreme] != 0, remainders, -np.inf)
    np.exp(rewards, out=mantissas)
    return weights


def _floats_per_plane(group: PairGroup) -> int:
    """Return about how much memory each plane takes in a pass that keeps its panels."""
    return int(group.panel_entries.sum()) + 2 * group.stack_entries


def _split_directions(group: PairGroup, k: int) -> list[np.ndarray]:
    """Split the indices of k directions into one array for each pass. There is at least one."""
    per_pass = max(1, min(_MAX_DIRECTIONS_PER_PASS, _MAX_PASS_FLOATS // _floats_per_plane(group)))
    return np.array_split(np.arange(k), max(1, -(-k // per_pass)))


class _EliminationPass:
    """One elimination and its adjoint, as a context manager that holds their memory and threads.

    `weights` is (planes + 1, edges): the mantissas of the edge weights, their derivatives in each
    direction, and their exponents. Results have a row of values and then a row for each direction.
    """

    def __init__(
        self,
        assembly: Assembly,
        group: PairGroup,
        weights: np.ndarray,
        *,
        keep_panels: bool,
    ) -> None:
        self._assembly = assembly
        self._group = group
        self._weights = weights
        self._keep_panels = keep_panels
        self._threaded = usable_threads() > 1
        stored_planes, n_edges = weights.shape
        n_pairs = group.pairs.size

        # The memory has four shared areas, and then four areas for each task. All have room for a
        # plane of exponents, which is seldom touched and then costs nothing.
        panel_size = (MAX_PANEL_PIVOTS + 1) * group.max_panel_columns
        scratch_size = max(panel_size, assembly.sizes.max() ** 2, n_pairs)
        sizes = [group.max_panel_columns, n_pairs, n_edges, group.stack_entries]
        for entries in group.panel_entries:
            panels_size = panel_size + (entries if keep_panels else 0)
            sizes += TILE_ROWS * TILE_COLUMNS, panel_size, scratch_size, panels_size
        starts = (stored_planes * starts_of(np.array(sizes))).tolist()
        zeros, sums, edges, stacks, *task_starts, end = starts

        self._memory = memory = _pool.take(end)
        memory[:edges] = 0.0
        self._sums = memory[sums:edges].reshape(stored_planes, n_pairs)
        self._edges = memory[edges:stacks].reshape(stored_planes, n_edges)
        self._workspaces = []
        self._panels_ends = []
        for i in range(0, len(task_starts), 4):
            tile, adjoint, scratch, panels = task_starts[i : i + 4]
            workspace = FrontalWorkspace(memory, stored_planes - 1, zeros, tile, adjoint, scratch)
            self._workspaces.append(workspace)
            self._panels_ends.append(panels)
        self._tape = Tape(
            edges=MatrixBlock(edges, 1, n_edges, n_edges, n_edges, 0),
            sums=MatrixBlock(sums, 1, n_pairs, n_pairs, n_pairs, 0),
            stacks_start=stacks,
            extended=np.empty(assembly.sizes.size, bool),
            panel_pivots=np.empty(assembly.step_of.size, np.uint8),
        )
        # The calling thread runs task 0 and one other task.
        self._executor = ThreadPoolExecutor(max(1, len(group.tasks) - 2))

    def __enter__(self) -> "_EliminationPass":
        return self

    def __exit__(self, *_: object) -> None:
        self._executor.shutdown()
        _pool.give_back(self._memory)

    def _run(self, kernel: Any, task: int, front_indices: np.ndarray, *options: Any) -> int:
        """Run a kernel on the given fronts in the memory of one task, and return its result."""
        shared = self._group.plan, self._tape
        panels_end = self._panels_ends[task]
        return kernel(self._workspaces[task], *shared, front_indices, panels_end, *options)

    def _run_subtrees(self, kernel: Any, *options: Any) -> list[int]:
        """Run a kernel for every task except task 0, and return the results."""

        def run_task(task: int) -> int:
            return self._run(kernel, task, self._group.tasks[task], *options)

        tasks = range(1, len(self._group.tasks))
        n_here = 1 if self._threaded else len(tasks)
        futures = [self._executor.submit(run_task, task) for task in tasks[n_here:]]
        results = [run_task(task) for task in tasks[:n_here]]
        return results + [future.result() for future in futures]

    def forward(self, min_pivot: float) -> np.ndarray:
        """Eliminate all states, and return log Z and its derivatives, (planes, pairs)."""
        assembly, sums = self._assembly, self._sums
        options = min_pivot, self._keep_panels
        self._edges[:] = self._weights
        subtree_ends = self._run_subtrees(eliminate, *options)
        near_root = self._group.tasks[0]
        failed_step = _first_failed_step(subtree_ends)
        if failed_step is not None:
            # Go as far as a single thread would have, so that the error names the same state.
            near_root = near_root[near_root < assembly.front_of[failed_step]]
        self._panels_ends = [self._run(eliminate, 0, near_root, *options), *subtree_ends]
        failed_step = _first_failed_step(self._panels_ends)
        if failed_step is not None:
            raise DivergenceError(int(np.flatnonzero(assembly.step_of == failed_step)[0]))
        mantissas, exponents = sums[0], sums[-1]
        has_path = mantissas > 0
        logs = np.divide(sums[:-1], mantissas, out=np.zeros(sums[:-1].shape), where=has_path)
        logs[0] = np.log(mantissas, out=np.full(has_path.size, -np.inf), where=has_path)
        logs[0] += exponents * np.log(2)
        return logs

    def backward(self, pair_weights: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return the rewards' gradient of Σ pair_weights log Z, with its derivatives.

        `logs` is the result of `forward`. The result is (planes, edges).
        """
        sums, edges, weights = self._sums, self._edges, self._weights
        # The adjoint of Z is pair_weights / Z. Its derivative is that times -d log Z.
        sums[0] = np.divide(
            pair_weights, sums[0], out=np.zeros(pair_weights.size), where=sums[0] > 0
        )
        sums[1:-1] = -sums[0] * logs[1:]
        sums[-1] = -sums[-1]
        edges[-1] = weights[-1]  # The elimination has overwritten the exponents.
        self._run(reverse_elimination, 0, self._group.tasks[0])
        self._run_subtrees(reverse_elimination)
        # A flow is the weight times its adjoint. The product rule gives its derivatives.
        np.copyto(edges, 0.0, where=weights[0] == 0)
        flows = edges[:-1] * weights[0]
        flows[1:] += edges[0] * weights[1:-1]
        return flows


def _first_failed_step(results: list[int]) -> int | None:
    """Return the earliest step at which a call of `eliminate` failed, or None if none did."""
    return min((-1 - result for result in results if result < 0), default=None)
