"""Recorded states with an unknown number of steps between them.

Let W hold the steps' terms, and let D be diagonal with the probability that each state is missed.
The paths from a recorded state u to the next recorded state v then add up to the entry (u, v) of
W (I - D W)⁻¹. Each such *gap* is one arc of the trellis, and one pair of a sparse elimination. The
elimination's graph has a node for each state that is missed, and a sink for each that is recorded.

With a horizon, a state at each time is a node of its own, both there and in the trellis.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...files.memory import TooLargeError, require_memory
from ...kernels.hidden.trellis import NO_STEP, Trellises
from ...problem.demonstrations.steps import UNOBSERVED, TrajectoryError
from ...problem.dynamics.layout import expand_runs, starts_of
from ...problem.mdp.moves import Regions
from ...solvers.paths.assembly import Assembly
from ...solvers.paths.cost import separator_size
from ...solvers.paths.elimination import DivergenceError, Elimination, PathSums
from ...solvers.paths.ordering import symmetric_pattern
from ...solvers.paths.shortest import ShortestPaths, without_negative_costs
from ..seam.likelihood import OutOfBoundsError
from .numbering import TermKeys, TermList
from .space import PossibleSteps
from .variants import MatchedReadings

_BYTES_PER_ARC, _BYTES_PER_TERM = 100, 250
# A separator of this many nodes makes one elimination take about a minute.
_MAX_SEPARATOR = 8000
_MIN_PIVOT = 1e-13
_ADVICE = (
    "Where the number of steps in each gap is known, give None for each unseen state in place of "
    "detection."
)


class _GapArcs(NamedTuple):
    """The arcs of a trellis that cross a gap. A node is numbered time * S + state."""

    arcs: np.ndarray
    goals: np.ndarray
    from_nodes: np.ndarray
    actions: np.ndarray
    to_nodes: np.ndarray


class _Layer(NamedTuple):
    """The gaps of one goal, or of all the goals that share their edges' terms."""

    gaps: slice
    terms: np.ndarray  # of each edge; -1 for one that leaves the goal
    elimination: Elimination


def link_recorded(keys: TermKeys, detection: np.ndarray) -> tuple[Trellises, "Gaps", TermList]:
    """Return the trellises of all variants, their gaps, and the terms that the gaps consist of.

    In the trellises, the term of gap i has the number `TermList.size + i`.
    """
    trellises, goals, crossing = _trellises(keys.steps, keys.matched, detection, keys.horizon)
    gaps = Gaps(keys, detection, crossing)
    arc_keys = keys.of(trellises.terms.astype(np.int64), goals, 0)
    terms, numbers = keys.number([arc_keys, *gaps.edge_keys()])
    gaps.number_edges(numbers)
    arc_terms = numbers(arc_keys)
    arc_terms[crossing.arcs] = terms.size + gaps.gap_of_arc
    return trellises._replace(terms=arc_terms), gaps, terms


def _trellises(
    steps: PossibleSteps, matched: MatchedReadings, detection: np.ndarray, horizon: int | None
) -> tuple[Trellises, np.ndarray, _GapArcs]:
    """Join all candidates of consecutive readings. Also return each arc's goal, and the gaps.

    The levels of a variant are a root, its readings and a sink.
    """
    variants, candidates = matched.variants, matched.candidates
    variant, position = expand_runs(variants.lengths + 3)  # of each level
    is_reading = (position > 0) & (position <= variants.lengths[variant] + 1)
    reading = (variants.first_readings[variant] + position - 1) * is_reading
    n_candidates = np.where(is_reading, np.diff(candidates.starts)[reading], 1)
    if not n_candidates.all():
        unseen = (variants.first_steps[variant] + np.maximum(position - 2, 0))[n_candidates == 0]
        why = (
            " has a state that was not seen. With detection, list only the recorded states, and "
            "one action fewer"
        )
        raise TrajectoryError(matched.source, np.unique(unseen), lambda _: why)
    # After the first reading, the time may be any that is left.
    first_time = matched.start_times[variant]
    n_times = np.where(is_reading & (position > 1), horizon - first_time, 1) if horizon else 1
    sizes = n_candidates * n_times
    n_arcs = sizes * np.append(sizes[1:], 0) * (position <= variants.lengths[variant] + 1)
    require_memory(_BYTES_PER_ARC * int(n_arcs.sum()), "the gaps between the readings", _ADVICE)

    level, k = expand_runs(sizes)  # of each node
    later, k = np.divmod(k, n_candidates[level])
    entry = (candidates.starts[reading[level]] + k) * is_reading[level]
    states = np.where(is_reading[level], candidates.states[entry], 0).astype(np.int64)
    times = (first_time[level] + (position[level] > 1) + later) * bool(horizon)
    goals, has_ended = variants.goals[variant[level]], steps.lists.terminal[states]
    in_goal = matched.regions.contain(goals, states) if matched.codes.size else has_ended
    has_ended = has_ended | in_goal
    is_last = position[level] == variants.lengths[variant[level]] + 1
    is_inner = is_reading[level] & (position[level] > 1) & ~is_last & ~has_ended
    with np.errstate(divide="ignore"):
        log_weights = candidates.log_weights[entry] * is_reading[level]
        log_weights += np.log(np.where(is_inner, detection[states], 1.0))
    is_possible = (log_weights > -np.inf) & (
        in_goal | ~is_last | ~variants.ends_in_goal[variant[level]]
    )
    is_possible &= (position[level] != 1) | (states < (matched.readings.n_start_states or np.inf))

    first_nodes = starts_of(sizes)
    from_level, k = expand_runs(n_arcs)
    source, target = np.divmod(k, sizes[from_level + 1])
    source, target = first_nodes[from_level] + source, first_nodes[from_level + 1] + target
    is_between = is_reading[from_level] & is_reading[from_level + 1]
    # Only a trajectory that is seen to be padded may stay where it has terminated. That takes no
    # time, except that the nodes of the second reading start one step after those of the first.
    surely_ended = np.logical_and.reduceat(
        has_ended & is_reading[level] & ~is_last, first_nodes[:-1]
    )
    is_padded = np.bincount(variant, surely_ended)[variant[from_level]] > 0
    wait = (position[from_level] == 1) * bool(horizon)
    stays = is_padded & (states[target] == states[source]) & (times[target] == times[source] + wait)
    goes_on = (times[target] > times[source]) | (not horizon)
    kept = is_possible[source] & is_possible[target]
    kept &= ~is_between | np.where(has_ended[source], stays, goes_on)
    from_level, source, target, is_between = (
        x[kept] for x in (from_level, source, target, is_between)
    )
    labels = np.where(
        position[from_level] == 0,
        steps.start_label(states[target]),
        steps.end_label(states[source]),
    )
    labels[is_between] = NO_STEP

    first_levels = starts_of(variants.lengths + 3)
    base = first_nodes[first_levels[variant[from_level]]]
    trellises = Trellises(
        first_levels,
        first_nodes,
        starts_of(np.bincount(from_level, minlength=sizes.size)),
        states.astype(np.int32),
        np.where(is_possible, log_weights, 0.0),
        *(x.astype(np.uint32) for x in (source - base, target - base, labels)),
    )
    arcs, nodes = np.flatnonzero(is_between & ~has_ended[source]), times * steps.n_states + states
    step = (variants.first_steps[variant] + position - 1)[from_level[arcs]]
    crossing = _GapArcs(
        arcs, goals[source[arcs]], nodes[source[arcs]], matched.actions[step], nodes[target[arcs]]
    )
    return trellises, goals[source], crossing


class Gaps:
    """The distinct gaps of some trellises, and the graph whose paths cross them."""

    def __init__(self, keys: TermKeys, detection: np.ndarray, crossing: _GapArcs) -> None:
        self._keys = keys
        origins, ends = self._make_graph(detection, crossing)
        # Goals without moves need no edge of their own to be removed, so they can share a layer.
        goals, regions = crossing.goals, keys.matched.regions
        if keys.telescope:
            has_moves = np.diff(keys.steps.lists.first_moves)[regions.states] > 0
            goals = np.where(has_moves[goals], goals, -1)
        pairs, pair_of_arc = np.unique(origins * self._n_nodes + ends, return_inverse=True)
        gaps, self.gap_of_arc = np.unique(goals * pairs.size + pair_of_arc, return_inverse=True)
        self._goals, first_gaps = np.unique(gaps // max(pairs.size, 1), return_index=True)
        self._spans = list(map(slice, first_gaps, [*first_gaps[1:], gaps.size]))
        self._origins, self._ends = np.divmod(pairs[gaps % max(pairs.size, 1)], self._n_nodes)
        self.size = gaps.size
        n_bytes = (
            self._goals.size * self._sources.size * (40 if keys.telescope else _BYTES_PER_TERM)
        )
        require_memory(n_bytes, f"detection with {self._goals.size:,} goals", _ADVICE)
        self._layers: list[_Layer] = []

    def _make_graph(self, detection: np.ndarray, gaps: _GapArcs) -> tuple[np.ndarray, np.ndarray]:
        """List the edges, and return the nodes at which each gap starts and ends.

        The nodes are the missed states, the recorded states with an observed action, and the sinks.
        """
        steps, horizon = self._keys.steps, self._keys.horizon
        n_states, lists = steps.n_states, steps.lists
        n_missed = n_states * (horizon or 1)
        require_memory(
            _BYTES_PER_ARC * (horizon or 1) * lists.starts[n_states], "detection", _ADVICE
        )
        has_action, n_actions = gaps.actions != UNOBSERVED, gaps.actions.max(initial=0) + 1
        acting, acting_of_gap = np.unique(
            (gaps.from_nodes * n_actions + gaps.actions)[has_action], return_inverse=True
        )
        origins = gaps.from_nodes.copy()
        origins[has_action] = n_missed + acting_of_gap
        recorded, sink_of_gap = np.unique(gaps.to_nodes, return_inverse=True)
        first_sink = n_missed + acting.size
        self._n_nodes = first_sink + recorded.size

        times, states = np.divmod(np.append(np.arange(n_missed), acting // n_actions), n_states)
        own_lists = steps.lists_of(states, np.append(np.full(n_missed, -1), acting % n_actions))
        source, k = expand_runs(np.diff(lists.starts)[own_lists] * (own_lists >= 0))
        entry = lists.starts[own_lists[source]] + k
        next_states = lists.successors[entry]
        reached = next_states + (times[source] + 1) * n_states * bool(horizon)
        sink_of_node = np.full(n_missed + n_states, -1)
        sink_of_node[recorded] = first_sink + np.arange(recorded.size)
        is_missed = (detection[next_states] < 1) & (reached < n_missed)
        missed, found = np.flatnonzero(is_missed), np.flatnonzero(sink_of_node[reached] >= 0)
        edges = np.append(missed, found)
        self._sources = source[edges]
        self._targets = np.append(reached[missed], sink_of_node[reached[found]])
        self._constants = np.append(np.log1p(-detection[next_states[missed]]), np.zeros(found.size))
        self._labels = 1 + entry[edges]
        self._times, self._states = times[self._sources], states[self._sources]
        return origins, first_sink + sink_of_gap

    def _usable_edges(self, goal: int) -> np.ndarray:
        """Return the mask of the edges that do not leave the goal."""
        if goal < 0:
            return np.ones(self._sources.size, bool)
        return ~np.isin(self._states, self._keys.matched.regions.members(np.array([goal]))[1])

    def edge_keys(self) -> Iterator[np.ndarray]:
        """Yield the keys of the edges' terms in each layer, with 0 for an edge that is unusable."""
        for goal in self._goals.tolist():
            yield self._keys.of(self._labels, goal, self._times) * self._usable_edges(goal)

    def number_edges(self, numbers: Callable[[np.ndarray], np.ndarray]) -> None:
        """Prepare the eliminations, given the function that numbers the `edge_keys`."""
        if not self.size:
            return
        pattern = symmetric_pattern(self._n_nodes, self._sources, self._targets)
        acceptable = max(10 * self._n_nodes**0.5, _MAX_SEPARATOR)
        if separator_size(pattern, acceptable) > acceptable:
            raise TooLargeError(
                "detection needs a sparse elimination over all states, and these are connected "
                f"too richly for that, unlike those of a map. {_ADVICE}"
            )
        assembly = Assembly(self._n_nodes, self._sources, self._targets)
        for span, keys in zip(self._spans, self.edge_keys(), strict=True):
            elimination = Elimination(assembly, self._origins[span], self._ends[span])
            terms = np.where(keys > 0, numbers(keys).astype(np.int32), -1)
            self._layers.append(_Layer(span, terms, elimination))

    def _log_weights(self, layer: _Layer, log_terms: np.ndarray) -> np.ndarray:
        return np.where(layer.terms < 0, -np.inf, log_terms[layer.terms] + self._constants)

    def sums(
        self, log_terms: np.ndarray, counts: np.ndarray | None, scores: np.ndarray
    ) -> PathSums:
        """Return the gaps' log-weights, and their derivatives given the terms' `scores` (T, k).

        Given the `counts` of the gaps, the flows are the expected counts of the terms within them,
        and the curvature is the sum of the covariances of their scores.
        """
        k = scores.shape[1]
        total = PathSums(
            np.empty(self.size),
            np.empty((k, self.size)),
            np.zeros(log_terms.size),
            np.zeros((k, k)),
        )
        for layer in self._layers:
            weights = None if counts is None else counts[layer.gaps]
            directions = np.ascontiguousarray(scores[layer.terms].T)
            try:
                part = layer.elimination(
                    self._log_weights(layer, log_terms), directions, weights, _MIN_PIVOT
                )
            except DivergenceError:
                raise OutOfBoundsError(
                    "the agent can go on for ever between two recorded states, so the sum over its "
                    "paths is infinite; give the states on its loops a higher detection"
                ) from None
            total.logs[layer.gaps] = part.logs
            total.derivatives[:, layer.gaps] = np.where(part.logs > -np.inf, part.derivatives, 0.0)
            total.flows[:] += np.bincount(np.maximum(layer.terms, 0), part.flows, log_terms.size)
            total.curvature[:] += part.curvature
        return total

    def best(self, log_terms: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each gap's best path: its log-weight, its number of steps, and all their terms."""
        search = ShortestPaths(self._n_nodes, self._sources, self._targets) if self.size else None
        logs, lengths, terms = np.empty(self.size), np.zeros(self.size, int), [np.empty(0, int)]
        for layer in self._layers:
            assert search is not None
            log_weights = self._log_weights(layer, log_terms)
            edges = self._n_nodes, self._sources, self._targets
            with np.errstate(invalid="ignore"):
                costs = without_negative_costs(*edges, -log_weights, max_rounds=self._n_nodes)
            if costs is None:
                raise OutOfBoundsError("a loop has a positive reward, so no path is the best")
            ends, end_of_gap = np.unique(self._ends[layer.gaps], return_inverse=True)
            regions = Regions(np.arange(ends.size + 1), ends)
            paths = search(costs, self._origins[layer.gaps], end_of_gap, regions)
            lengths[layer.gaps] = np.maximum(paths.lengths, 0)
            gap = expand_runs(lengths[layer.gaps])[0]
            totals = np.bincount(gap, log_weights[paths.edges], end_of_gap.size)
            logs[layer.gaps] = np.where(paths.lengths < 0, -np.inf, totals)
            terms.append(layer.terms[paths.edges])
        return logs, lengths, np.concatenate(terms)
