"""Builds the trellis of GPS fixes, between which an agent travels a roughly known distance.

Between two fixes, a node is a link together with a bin of the distance travelled to its end. Nodes
are expanded in order of that distance. An arc into a node that is already expanded goes to the next
bin, so even links without length make no cycle. A route reaches a candidate of the next fix through
a node whose weight is the density of its distance. Each variant is a single level.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compile import compact, helper, kernel
from ..paths.shortest import heap_push, heap_remove_first
from .along import LIMIT, SPREAD, Places, Search, log_density, search_backwards
from .trellis import NO_STEP, Candidates, StepLists, Trellises, Variants
from .unroll import DONE, FULL, GAP_TOO_LONG

# A bin's width is at most this share of the spread, and of the limit.
_BIN_OF_SPREAD, _BIN_OF_LIMIT = 1.0, 0.125
# A node is left out if the readings alone make every path through it this much less likely, in
# logarithms, than the best path.
_BEAM = 10.0
_EXPANDED = -1.0


class Draft(NamedTuple):
    """One trajectory's trellis with all its goals, with room for n nodes and a arcs."""

    states: np.ndarray  # (n,) int32
    log_weights: np.ndarray  # (n,)
    arrivals: np.ndarray  # (n,): the number of arcs into a node, or `_EXPANDED`
    totals: np.ndarray  # (n,): the sum of those arcs' distances
    shortest: np.ndarray  # (n,): the smallest of them
    bins: np.ndarray  # (n,) int64
    others: np.ndarray  # (n,) int64: the node of the same state that was made before, or -1
    keys: np.ndarray  # (n,): the heap of nodes
    items: np.ndarray  # (n,) int64
    latest: np.ndarray  # (S,) int64: each state's last node in this gap, and -1 between gaps
    arcs: np.ndarray  # (a, 3) uint32: the source, the target and the label
    sizes: np.ndarray  # (2,) int64: the numbers of nodes and of arcs


def empty_draft(n_states: int, n_nodes: int, n_arcs: int) -> Draft:
    """Return room for a trajectory of this size."""
    return Draft(
        states=np.empty(n_nodes, np.int32),
        log_weights=np.empty(n_nodes),
        arrivals=np.empty(n_nodes),
        totals=np.empty(n_nodes),
        shortest=np.empty(n_nodes),
        bins=np.empty(n_nodes, np.int64),
        others=np.empty(n_nodes, np.int64),
        keys=np.empty(n_nodes),
        items=np.empty(n_nodes, np.int64),
        latest=np.full(n_states, -1, np.int64),
        arcs=np.empty((n_arcs, 3), np.uint32),
        sizes=np.zeros(2, np.int64),
    )


@helper
def _add_node(draft: Draft, state: int, log_weight: float) -> int:
    node = draft.sizes[0]
    draft.states[node], draft.log_weights[node], draft.arrivals[node] = state, log_weight, 0.0
    draft.totals[node], draft.shortest[node] = 0.0, math.inf
    draft.sizes[0] += 1
    return node


@helper
def _add_arc(draft: Draft, source: int, target: int, label: int) -> None:
    arc = draft.sizes[1]
    draft.arcs[arc, 0], draft.arcs[arc, 1], draft.arcs[arc, 2] = source, target, label
    draft.arrivals[target] += 1
    draft.sizes[1] += 1


@helper
def _has_room(draft: Draft, count: int) -> bool:
    """Return whether this many more nodes and arcs fit, besides the sink."""
    has_nodes = draft.sizes[0] + count + 1 < draft.states.size
    return has_nodes and draft.sizes[1] + count < draft.arcs.shape[0]


@helper
def _open_node(draft: Draft, state: int, first_bin: int) -> tuple[int, int]:
    """Return the first bin from `first_bin` on that is not expanded, and its node or -1."""
    own_bin, node = first_bin, draft.latest[state]
    while node >= 0:
        if draft.bins[node] != own_bin:
            node = draft.others[node]
        elif draft.arrivals[node] == _EXPANDED:
            own_bin, node = own_bin + 1, draft.latest[state]
        else:
            break
    return own_bin, node


@kernel
def _cross_gap(
    steps: StepLists,
    candidates: Candidates,
    places: Places,
    gap: np.ndarray,
    reading: int,
    first_nodes: tuple[int, int],
    max_nodes: int,
    draft: Draft,
    search: Search,
) -> int:
    """Add the routes to a reading from the one before it, and return a status.

    `first_nodes` are the nodes of the two readings' first candidates. `search` has the distances
    to the reading, and the indices of its candidates.
    """
    before, first = candidates.starts[reading - 1], candidates.starts[reading]
    lengths, keys, items, size = places.lengths, draft.keys, draft.items, 0
    limit, is_direct = gap[LIMIT], gap[LIMIT] == 0
    width = min(_BIN_OF_SPREAD * gap[SPREAD], _BIN_OF_LIMIT * limit)
    for i in range(before, first):
        node = first_nodes[0] + i - before
        if draft.arrivals[node] > 0:
            distance = lengths[draft.states[node]] - places.positions[i]
            draft.arrivals[node], draft.totals[node], draft.shortest[node] = 1.0, distance, distance
            heap_push(keys, items, size, distance, node)
            size += 1
    while size:
        key, node = keys[0], items[0]
        size -= 1
        heap_remove_first(keys, items, size)
        state, shortest = np.int64(draft.states[node]), draft.shortest[node]
        distance = draft.totals[node] / draft.arrivals[node]
        draft.arrivals[node] = _EXPANDED
        if draft.sizes[0] - first_nodes[1] > max_nodes:
            return GAP_TOO_LONG
        if not _has_room(draft, 2 + steps.starts[state + 1] - steps.starts[state]):
            return FULL
        i = search.candidate[state]
        if i >= 0 and shortest + search.labels[state] <= limit:
            log_weight = log_density(distance + search.labels[state], gap, places.noise)
            closing = _add_node(draft, state, log_weight)
            _add_arc(draft, node, closing, NO_STEP)
            _add_arc(draft, closing, first_nodes[1] + i - first, NO_STEP)
        for step in range(steps.starts[state], steps.starts[state + 1]):
            after = np.int64(steps.successors[step])
            if is_direct:
                if search.candidate[after] >= 0:
                    _add_arc(
                        draft, node, first_nodes[1] + search.candidate[after] - first, 1 + step
                    )
                continue
            if shortest + lengths[after] + search.labels[after] > limit:
                continue
            own_key = max(key, distance + lengths[after])
            own_bin, target = _open_node(draft, after, int(own_key / width))
            if target < 0:
                if own_bin * width > 2 * limit + lengths[after]:  # It circles on tiny links.
                    continue
                target = _add_node(draft, after, 0.0)
                draft.bins[target], draft.others[target] = own_bin, draft.latest[after]
                draft.latest[after] = target
                heap_push(keys, items, size, max(own_key, own_bin * width), target)
                size += 1
            draft.totals[target] += distance + lengths[after]
            draft.shortest[target] = min(draft.shortest[target], shortest + lengths[after])
            _add_arc(draft, node, target, 1 + step)
    return DONE


@kernel
def _draft_trajectory(
    steps: StepLists,
    candidates: Candidates,
    places: Places,
    gaps: np.ndarray,
    readings: tuple[int, int],
    max_nodes: int,
    draft: Draft,
    search: Search,
) -> tuple[int, int, int]:
    """Draft the trellis from the first of `readings` to the last, without its sink.

    Returns a status, the last reading that was reached, and the node of its first candidate.
    """
    draft.sizes[0] = draft.sizes[1] = 0
    before = _add_node(draft, -1, 0.0)
    for reading in range(readings[0], readings[1] + 1):
        first, stop = candidates.starts[reading], candidates.starts[reading + 1]
        own, status, is_reached = draft.sizes[0], DONE, False
        if not _has_room(draft, stop - first):
            return FULL, reading, own
        for i in range(first, stop):
            node = _add_node(draft, np.int64(candidates.states[i]), candidates.log_weights[i])
            if reading == readings[0]:
                _add_arc(draft, 0, node, 1 + steps.successors.size + candidates.states[i])
        if reading > readings[0]:
            gap, nodes = gaps[reading], (before, own)
            n_labelled = search_backwards(steps, candidates, places, reading, gap[LIMIT], search)
            for i in range(first, stop):
                search.candidate[candidates.states[i]] = i
            status = _cross_gap(
                steps, candidates, places, gap, reading, nodes, max_nodes, draft, search
            )
            for i in range(n_labelled):
                state = search.visited[i]
                search.labels[state], search.candidate[state] = math.inf, -1
                draft.latest[state] = -1
        for node in range(own, own + stop - first):
            is_reached |= draft.arrivals[node] > 0
        if status != DONE or not is_reached:
            return status, reading, own
        before = own
    return DONE, readings[1], before


@kernel
def _write_variant(draft: Draft, last: int, end_label: int, out: Trellises, level: int) -> bool:
    """Copy the likely paths that end in the node `last` as a level. Return whether they fit."""
    n_nodes, n_arcs, arcs = draft.sizes[0], draft.sizes[1], draft.arcs
    forward, backward, numbers = draft.totals, draft.shortest, draft.bins
    node_out, arc_out = out.first_nodes[level], out.first_arcs[level]
    if node_out + n_nodes + 1 > out.states.size or arc_out + n_arcs + 1 > out.terms.size:
        return False
    for node in range(n_nodes):
        forward[node] = backward[node] = -math.inf
    forward[0] = backward[last] = 0.0
    for arc in range(n_arcs):
        source, target = arcs[arc, 0], arcs[arc, 1]
        forward[target] = max(forward[target], forward[source] + draft.log_weights[target])
    for arc in range(n_arcs - 1, -1, -1):
        source, target = arcs[arc, 0], arcs[arc, 1]
        backward[source] = max(backward[source], backward[target] + draft.log_weights[target])
    base = node_out
    for node in range(n_nodes):
        numbers[node] = -1
        if forward[node] + backward[node] >= forward[last] - _BEAM:
            numbers[node] = node_out - base
            out.states[node_out] = draft.states[node]
            out.log_weights[node_out] = draft.log_weights[node]
            node_out += 1
    for arc in range(n_arcs):
        source, target = numbers[arcs[arc, 0]], numbers[arcs[arc, 1]]
        if source >= 0 and target >= 0:
            out.sources[arc_out], out.targets[arc_out] = source, target
            out.terms[arc_out] = arcs[arc, 2]
            arc_out += 1
    out.states[node_out], out.log_weights[node_out] = -1, 0.0
    out.sources[arc_out], out.targets[arc_out] = numbers[last], node_out - base
    out.terms[arc_out] = end_label
    out.first_nodes[level + 1], out.first_arcs[level + 1] = node_out + 1, arc_out + 1
    return True


@compact
def link_fixes(
    steps: StepLists,
    candidates: Candidates,
    places: Places,
    gaps: np.ndarray,
    variants: Variants,
    goal_states: np.ndarray,
    max_nodes: int,
    out: Trellises,
    reached: np.ndarray,
    draft: Draft,
    search: Search,
) -> tuple[int, int]:
    """Write the trellises of the variants into `out`, until all are done or one is too large.

    `gaps` (R, 5) is `Fixes.gaps`, and `goal_states` (G,) has the one state of each goal. One gap
    may have `max_nodes` nodes. `reached` and the result are as for `unroll`.
    """
    level = out.first_levels[0] = out.first_nodes[0] = out.first_arcs[0] = 0
    reading = own = 0
    for v in range(variants.lengths.size):
        first = variants.first_readings[v]
        last = first + variants.lengths[v]
        if v == 0 or variants.trajectories[v] != variants.trajectories[v - 1]:
            status, reading, own = _draft_trajectory(
                steps, candidates, places, gaps, (first, last), max_nodes, draft, search
            )
            if status != DONE:
                reached[v] = reading - first
                return v, status
        reached[v], goal = reading - first, goal_states[variants.goals[v]]
        n_candidates = candidates.starts[last + 1] - candidates.starts[last]
        for node in range(own, own + n_candidates if reading == last else own):
            if draft.states[node] == goal and draft.arrivals[node] > 0:
                end_label = 1 + steps.successors.size + steps.terminal.size + goal
                if not _write_variant(draft, node, end_label, out, level):
                    return v, FULL
                level += 1
        out.first_levels[v + 1] = level
    return variants.lengths.size, DONE
