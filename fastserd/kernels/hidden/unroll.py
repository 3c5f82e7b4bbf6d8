"""Builds the trellis of a hidden Markov model, whose readings are one step apart.

A variant with T steps has T + 3 levels: a root, the states at each of the T + 1 times, and a sink.
Only states that lie on some path from the root to the sink are kept.

A trajectory ends when it terminates, so a path cannot reach its goal or a terminal state early and
wait there. Only a trajectory that is seen to be padded with such steps may do that.
"""

from typing import NamedTuple

import numpy as np

from ..jit.compile import compact, kernel
from .trellis import NO_STEP, Candidates, GoalStates, StepLists, Trellises, Variants

# Why `unroll` stopped. A variant that no path explains does not stop it.
DONE, FULL, GAP_TOO_LONG, _NO_PATH = range(4)


class Workspace(NamedTuple):
    """Scratch arrays, all int32. The first four are (S,), and hold -1 between calls."""

    candidate: np.ndarray  # each state's index among the candidates of the next reading
    node: np.ndarray  # each state's node in the next level
    distance: np.ndarray  # the fewest steps to the next reading that has candidates
    goal: np.ndarray  # 1 in the states of the current goal
    queue: np.ndarray  # (S,): the states that have a distance
    new_number: np.ndarray  # one for each node that the output has room for


@kernel
def _find_distances(
    steps: StepLists, candidates: Candidates, reading: int, limit: int, work: Workspace
) -> int:
    """Search backwards from a reading, breadth first. Return how many states are within `limit`."""
    n = 0
    for i in range(candidates.starts[reading], candidates.starts[reading + 1]):
        work.distance[candidates.states[i]] = 0
        work.queue[n] = candidates.states[i]
        n += 1
    expanded = 0
    while expanded < n and work.distance[work.queue[expanded]] < limit:
        state = work.queue[expanded]
        expanded += 1
        for i in range(steps.predecessor_starts[state], steps.predecessor_starts[state + 1]):
            before = steps.predecessors[i]
            if work.distance[before] < 0:
                work.distance[before] = work.distance[state] + 1
                work.queue[n] = before
                n += 1
    return n


@kernel
def _list_of(steps: StepLists, state: int, action: int) -> int:
    """Return the list of a state's successors under an action, or -1 if that is not allowed."""
    if action < 0:
        return state
    for move in range(steps.first_moves[state], steps.first_moves[state + 1]):
        if steps.actions[move] == action:
            return steps.terminal.size + move
    return -1


@kernel
def _is_padded(
    steps: StepLists, candidates: Candidates, first: int, stop: int, work: Workspace
) -> bool:
    """Return whether one of these readings allows only states in which a trajectory has ended."""
    for reading in range(first, stop):
        has_ended = candidates.starts[reading] < candidates.starts[reading + 1]
        for i in range(candidates.starts[reading], candidates.starts[reading + 1]):
            state = candidates.states[i]
            if not (steps.terminal[state] or work.goal[state] > 0):
                has_ended = False
                break
        if has_ended:
            return True
    return False


@kernel
def _prune(out: Trellises, first_level: int, stop_level: int, new_number: np.ndarray) -> None:
    """Remove the nodes of one variant from which its sink cannot be reached, and their arcs."""
    base = out.first_nodes[first_level]
    n_nodes = out.first_nodes[stop_level] - base
    for node in range(n_nodes):
        new_number[node] = 0
    new_number[n_nodes - 1] = 1
    for arc in range(out.first_arcs[stop_level] - 1, out.first_arcs[first_level] - 1, -1):
        new_number[out.sources[arc]] |= new_number[out.targets[arc]]
    kept, node = base, base
    for level in range(first_level + 1, stop_level + 1):
        while node < out.first_nodes[level]:
            is_alive = new_number[node - base]
            new_number[node - base] = kept - base if is_alive else -1
            out.states[kept], out.log_weights[kept] = out.states[node], out.log_weights[node]
            kept += is_alive
            node += 1
        out.first_nodes[level] = kept
    kept = arc = out.first_arcs[first_level]
    for level in range(first_level + 1, stop_level + 1):
        while arc < out.first_arcs[level]:
            source, target = new_number[out.sources[arc]], new_number[out.targets[arc]]
            if target >= 0:
                out.sources[kept], out.targets[kept] = source, target
                out.terms[kept] = out.terms[arc]
                kept += 1
            arc += 1
        out.first_arcs[level] = kept


@kernel
def _unroll_variant(
    steps: StepLists,
    candidates: Candidates,
    actions: np.ndarray,
    first_reading: int,
    ends_in_goal: bool,
    limits: tuple[int, int],
    out: Trellises,
    level: int,
    work: Workspace,
) -> tuple[int, int]:
    """Write one variant from `level` on. Return a status, and the time at which it arose."""
    n_start_states, max_gap_nodes = limits
    n_states, n_steps, length = steps.terminal.size, steps.successors.size, actions.size
    base, n_arcs = out.first_nodes[level], out.first_arcs[level]
    if base + 1 >= out.states.size or level + length + 4 > out.first_nodes.size:
        return FULL, 0
    out.states[base], out.log_weights[base] = -1, 0.0
    n_nodes = out.first_nodes[level + 1] = base + 1
    is_padded = _is_padded(steps, candidates, first_reading, first_reading + length, work)
    next_seen, n_queued, gap_start, status = -1, 0, base, DONE
    for time in range(length + 1):
        reading = first_reading + time
        first, stop = candidates.starts[reading], candidates.starts[reading + 1]
        if first == stop and next_seen < time:  # A gap starts.
            next_seen, gap_start = time + 1, n_nodes
            while next_seen <= length and (
                candidates.starts[first_reading + next_seen + 1] == first
            ):
                next_seen += 1
            if next_seen <= length:
                limit = next_seen - time
                n_queued = _find_distances(steps, candidates, reading + limit, limit, work)
        for i in range(first, stop):
            work.candidate[candidates.states[i]] = i
        must_be_goal = ends_in_goal and time == length
        steps_left = next_seen - time if first == stop and next_seen <= length else -1

        for source in range(out.first_nodes[level + time], out.first_nodes[level + time + 1]):
            state, begin, end = out.states[source], 0, 1
            stays = time > 0 and (steps.terminal[state] or work.goal[state] > 0)
            if time == 0:
                end = stop - first if first < stop else n_queued if steps_left >= 0 else n_states
            elif stays and not is_padded:
                continue
            elif not stays:
                own = _list_of(steps, state, actions[time - 1])
                if own < 0:
                    continue
                begin, end = steps.starts[own], steps.starts[own + 1]
            if n_nodes + end - begin >= out.states.size or n_arcs + end - begin > out.terms.size:
                status = FULL
                break
            for i in range(begin, end):
                if time > 0:
                    reached = state if stays else steps.successors[i]
                    label = NO_STEP if stays else 1 + i
                else:
                    reached = i if steps_left < 0 else work.queue[i]
                    reached = candidates.states[first + i] if first < stop else reached
                    label = 1 + n_steps + reached
                    if reached >= n_start_states:
                        continue
                if work.node[reached] < 0:
                    candidate = work.candidate[reached]
                    if (first < stop and candidate < 0) or (
                        must_be_goal and work.goal[reached] < 0
                    ):
                        continue
                    if steps_left >= 0 and not 0 <= work.distance[reached] <= steps_left:
                        continue
                    work.node[reached] = n_nodes - base
                    out.states[n_nodes] = reached
                    out.log_weights[n_nodes] = (
                        candidates.log_weights[candidate] if first < stop else 0.0
                    )
                    n_nodes += 1
                out.sources[n_arcs], out.targets[n_arcs] = source - base, work.node[reached]
                out.terms[n_arcs] = label
                n_arcs += 1

        for i in range(first, stop):
            work.candidate[candidates.states[i]] = -1
        for node in range(out.first_nodes[level + time + 1], n_nodes):
            work.node[out.states[node]] = -1
        out.first_arcs[level + time + 1], out.first_nodes[level + time + 2] = n_arcs, n_nodes
        if status == DONE and n_nodes == out.first_nodes[level + time + 1]:
            status = _NO_PATH
        elif first == stop and n_nodes - gap_start > max_gap_nodes:
            status = GAP_TOO_LONG
        if steps_left == 1 or status != DONE:
            for i in range(n_queued):
                work.distance[work.queue[i]] = -1
            n_queued = 0
        if status != DONE:
            return status, time

    last = level + length + 1
    if n_arcs + n_nodes - out.first_nodes[last] > out.terms.size:
        return FULL, length
    for source in range(out.first_nodes[last], n_nodes):
        out.sources[n_arcs], out.targets[n_arcs] = source - base, n_nodes - base
        out.terms[n_arcs] = 1 + n_steps + n_states + out.states[source]
        n_arcs += 1
    out.states[n_nodes], out.log_weights[n_nodes] = -1, 0.0
    out.first_nodes[last + 2] = n_nodes + 1
    out.first_arcs[last + 1] = out.first_arcs[last + 2] = n_arcs
    _prune(out, level, last + 2, work.new_number)
    return DONE, length


@compact
def unroll(
    steps: StepLists,
    candidates: Candidates,
    actions: np.ndarray,
    variants: Variants,
    regions: GoalStates,
    limits: tuple[int, int],
    out: Trellises,
    reached: np.ndarray,
    work: Workspace,
) -> tuple[int, int]:
    """Write the trellises of the variants into `out`, until all are done or one is too large.

    `actions` has those of all demonstrated steps, with -1 where unobserved. `limits` are the number
    of states in which a trajectory can start, and the most nodes that one gap may have. `reached`
    (V,) receives the time up to which each variant was followed. Returns the number of variants
    that were written, and why the next one was not.
    """
    level = out.first_levels[0] = out.first_nodes[0] = out.first_arcs[0] = 0
    for v in range(variants.lengths.size):
        goal, first_step = variants.goals[v], variants.first_steps[v]
        begin, end = (regions.starts[goal], regions.starts[goal + 1]) if goal >= 0 else (0, 0)
        for i in range(begin, end):
            work.goal[regions.states[i]] = 1
        own_actions = actions[first_step : first_step + variants.lengths[v]]
        reading, ends_in_goal = variants.first_readings[v], variants.ends_in_goal[v]
        status, reached[v] = _unroll_variant(
            steps, candidates, own_actions, reading, ends_in_goal, limits, out, level, work
        )
        for i in range(begin, end):
            work.goal[regions.states[i]] = -1
        if status == DONE:
            level += own_actions.size + 3
        elif status != _NO_PATH:
            return v, status
        out.first_levels[v + 1] = level
    return variants.lengths.size, DONE
