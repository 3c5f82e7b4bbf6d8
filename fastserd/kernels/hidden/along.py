"""Distances along the links of a network, between the candidates of consecutive GPS fixes.

A state has a length, which is 0 for an origin or a goal. A search labels a state with the distance
to its far end. `match_by_length` is a first, rough map matching, which needs no model.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit.compile import compact, helper, kernel
from ..paths.shortest import heap_push, heap_remove_first
from .trellis import Candidates, StepLists

# The columns of `Fixes.gaps`.
SPACING, SPREAD, STOPPED, PARTIAL, LIMIT = range(5)
# The density at 0 of Student's t distribution with 5 degrees of freedom.
STUDENT_PEAK = 8 / (3 * math.pi * math.sqrt(5))
# In the rough matching, a route this many times the noise longer is e times less likely.
_LENGTH_PER_NAT = 4.0
# A candidate whose log-weight is this far below that of the best one is not searched for.
_BEAM = 16.0


class Places(NamedTuple):
    """Where the C candidates of some fixes lie in a network of S states."""

    positions: np.ndarray  # (C,): the distance from the start of the candidate's link
    lengths: np.ndarray  # (S,)
    noise: float


class Search(NamedTuple):
    """Scratch arrays for Dijkstra's algorithm."""

    labels: np.ndarray  # (S,) float64: inf between searches
    candidate: np.ndarray  # (S,) int64: each state's index among the candidates, or -1
    origins: np.ndarray  # (S,) int64: the candidate from which each state was reached
    visited: np.ndarray  # (S,) int64: the states that have a label
    keys: np.ndarray  # (2 S + 2,) float64: the heap
    items: np.ndarray  # (2 S + 2,) int64


class Matches(NamedTuple):
    """The best route to each of C candidates, from the fixes before it."""

    costs: np.ndarray  # (C,): in units of length
    previous: np.ndarray  # (C,) int64: the candidate of the fix before, or -1
    distances: np.ndarray  # (C,): from that candidate


def empty_search(n_states: int) -> Search:
    """Return the scratch arrays for a network of this size."""
    candidate, origins, visited = np.full((3, n_states), -1, np.int64)
    keys, items = np.empty(2 * n_states + 2), np.empty(2 * n_states + 2, np.int64)
    return Search(np.full(n_states, np.inf), candidate, origins, visited, keys, items)


@helper
def log_density(distance: float, gap: np.ndarray, noise: float) -> float:
    """Return the log-density of the distance between two fixes. See `Fixes.gaps`."""
    z, z_stopped = (distance - gap[SPACING]) / gap[SPREAD], distance / (math.sqrt(2.0) * noise)
    full = STUDENT_PEAK / gap[SPREAD] / (1 + z * z / 5) ** 3
    stopped = math.exp(-z_stopped * z_stopped / 2) / (2 * math.sqrt(math.pi) * noise)
    partial = math.erfc(z / math.sqrt(2.0)) * math.erfc(-z_stopped / math.sqrt(2.0)) / 4
    partial /= math.hypot(gap[SPACING], gap[SPREAD] / 2)
    density = (1 - gap[STOPPED] - gap[PARTIAL]) * full
    return math.log(max(density + gap[STOPPED] * stopped + gap[PARTIAL] * partial, 1e-300))


@kernel
def search_backwards(
    steps: StepLists,
    candidates: Candidates,
    places: Places,
    reading: int,
    limit: float,
    search: Search,
) -> int:
    """Label the states within `limit` of a reading's candidates, and return how many there are.

    A label is the distance from the end of the state's link, so that of a candidate is negative.
    """
    labels, keys, items, n = search.labels, search.keys, search.items, 0
    for i in range(candidates.starts[reading], candidates.starts[reading + 1]):
        state = np.int64(candidates.states[i])
        labels[state], search.visited[n] = places.positions[i] - places.lengths[state], state
        heap_push(keys, items, n, places.positions[i], state)
        n += 1
    size = n
    while size and keys[0] <= limit:
        distance, state = keys[0], items[0]
        size -= 1
        heap_remove_first(keys, items, size)
        for i in range(steps.predecessor_starts[state], steps.predecessor_starts[state + 1]):
            before = np.int64(steps.predecessors[i])
            if labels[before] == math.inf:  # The first label of a state is its smallest.
                labels[before], search.visited[n] = distance, before
                n += 1
                if steps.predecessor_starts[before] < steps.predecessor_starts[before + 1]:
                    heap_push(keys, items, size, distance + places.lengths[before], before)
                    size += 1
    return n


@helper
def _offer(
    matches: Matches, target: int, source: int, distance: float, gap: np.ndarray, noise: float
) -> None:
    """Keep a route from one candidate to another, if it is the best to its target so far."""
    misfit = (min(distance, 0.0) / (2 * noise)) ** 2  # Noise can put a fix behind the one before.
    if gap[SPREAD] > 0:
        misfit = log_density(gap[SPACING], gap, noise) - log_density(distance, gap, noise)
    cost = matches.costs[source] + distance + _LENGTH_PER_NAT * noise * misfit
    if cost < matches.costs[target]:
        matches.costs[target], matches.previous[target] = cost, source
        matches.distances[target] = distance


@kernel
def _extend(
    steps: StepLists,
    candidates: Candidates,
    places: Places,
    reading: int,
    gap: np.ndarray,
    matches: Matches,
    search: Search,
) -> None:
    """Extend the best routes to a reading, by one search from all candidates of the one before."""
    labels, keys, items, costs = search.labels, search.keys, search.items, matches.costs
    first, stop = candidates.starts[reading], candidates.starts[reading + 1]
    for i in range(first, stop):
        search.candidate[candidates.states[i]] = i
    n = 0
    for source in range(candidates.starts[reading - 1], first):
        if costs[source] < math.inf:
            state = np.int64(candidates.states[source])
            labels[state] = costs[source] + places.lengths[state] - places.positions[source]
            search.origins[state], search.visited[n] = source, state
            heap_push(keys, items, n, labels[state], state)
            n += 1
            target = search.candidate[state]
            if target >= 0:
                distance = places.positions[target] - places.positions[source]
                _offer(matches, target, source, distance, gap, places.noise)
    size, enough, has_changed = n, math.inf, True
    while size:
        if has_changed:
            best, worst, has_changed = math.inf, -math.inf, False
            for i in range(first, stop):
                best, worst = min(best, costs[i]), max(worst, costs[i])
            if worst < math.inf:  # All candidates are reached, so few routes remain to be tried.
                enough = min(enough, worst, keys[0] + _LENGTH_PER_NAT * places.noise)
            enough = min(enough, best + _BEAM * _LENGTH_PER_NAT * places.noise)
        cost, state = keys[0], items[0]
        if cost >= enough:
            break
        size -= 1
        heap_remove_first(keys, items, size)
        source = search.origins[state]
        if cost > labels[state] or cost - costs[source] > gap[LIMIT]:
            continue
        for i in range(steps.starts[state], steps.starts[state + 1]):
            after = np.int64(steps.successors[i])
            target = search.candidate[after]
            if target >= 0:
                distance = cost - costs[source] + places.positions[target]
                _offer(matches, target, source, distance, gap, places.noise)
                has_changed = True
            if cost + places.lengths[after] < labels[after] and not steps.terminal[after]:
                if labels[after] == math.inf:
                    search.visited[n] = after
                    n += 1
                labels[after], search.origins[after] = cost + places.lengths[after], source
                heap_push(keys, items, size, labels[after], after)
                size += 1
    for i in range(n):
        labels[search.visited[i]] = math.inf
    for i in range(first, stop):
        search.candidate[candidates.states[i]] = -1


@compact
def match_by_length(
    steps: StepLists,
    candidates: Candidates,
    places: Places,
    gaps: np.ndarray,
    matches: Matches,
    search: Search,
    distances: np.ndarray,
) -> None:
    """Match R fixes to the network by the Viterbi algorithm, with length as a route's only cost.

    `gaps` (R, 5) is like `Fixes.gaps`. A limit of 0 starts a track, and a spread of 0 means that
    the spacing is not known. The result is approximate, as a link keeps only its cheapest route.
    `distances` (R,) receives the length of the route to each fix from the one before. That is inf
    where there is none, and the matching then starts anew.
    """
    starts, costs = candidates.starts, matches.costs
    for reading in range(distances.size):
        for i in range(starts[reading], starts[reading + 1]):
            costs[i], matches.previous[i], matches.distances[i] = math.inf, -1, math.inf
        if gaps[reading, LIMIT] > 0:
            _extend(steps, candidates, places, reading, gaps[reading], matches, search)
        is_reached = False
        for i in range(starts[reading], starts[reading + 1]):
            is_reached |= costs[i] < math.inf
        for i in range(starts[reading], starts[reading + 1]):
            misfit = -_LENGTH_PER_NAT * places.noise * candidates.log_weights[i]
            costs[i] = misfit + (costs[i] if is_reached else 0.0)
    chosen = -1
    for reading in range(distances.size - 1, -1, -1):
        if chosen < 0:
            chosen = starts[reading]
            for i in range(starts[reading], starts[reading + 1]):
                chosen = i if costs[i] < costs[chosen] else chosen
        distances[reading], chosen = matches.distances[chosen], matches.previous[chosen]
