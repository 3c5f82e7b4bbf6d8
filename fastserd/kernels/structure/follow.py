"""Follows uncertain readings through a graph, to find how many steps lie between them."""

import numpy as np

from ..jit.compile import compact


@compact
def follow_readings(
    successors: np.ndarray,
    starts: np.ndarray,
    candidates: np.ndarray,
    goal_at: np.ndarray,
    goals: np.ndarray,
    limits: np.ndarray,
    n_steps: np.ndarray,
    reachable: np.ndarray,
    work: np.ndarray,
) -> None:
    """Lengthen the intervals between R readings until some path passes through all of them.

    A breadth-first search leads from the reachable candidates of each reading to those of the
    next. The graph is `successors` (S, A), and a path may also stay where it is. Reading i has the
    `candidates` from `starts[i]` up to `starts[i + 1]`. On the way to it, a path cannot leave a
    state whose entry of `goal_at` (S,) is `goals[i]`. It can wait in such a state only if the
    reading before allows no other.

    `n_steps` (R,) has the steps that lead to each reading, or 0 if a trajectory starts with it. An
    entry that is too small is raised, or set to 0 if even `limits[i]` steps are too few.
    `reachable` receives whether a path leads to each candidate. `work` (3, S) holds -1.
    """
    visited, wanted, queue = work[0], work[1], work[2]  # The first two hold numbers of readings.
    for reading in range(n_steps.size):
        first, stop = starts[reading], starts[reading + 1]
        if n_steps[reading] > 0:
            for i in range(first, stop):
                wanted[candidates[i]] = reading
            n_queued = n_found = 0
            has_arrived = True
            for i in range(starts[reading - 1], first):
                has_arrived &= goal_at[candidates[i]] == goals[reading]
            for i in range(starts[reading - 1], first):
                if reachable[i] and (has_arrived or goal_at[candidates[i]] != goals[reading]):
                    visited[candidates[i]], queue[n_queued] = reading, candidates[i]
                    n_queued += 1
                    n_found += wanted[candidates[i]] == reading
            expanded = depth = 0
            while expanded < n_queued and n_found < stop - first:
                if depth >= (n_steps[reading] if n_found else limits[reading]):
                    break
                depth, end_of_level = depth + 1, n_queued
                while expanded < end_of_level:
                    state = queue[expanded]
                    expanded += 1
                    if goal_at[state] == goals[reading]:
                        continue
                    for action in range(successors.shape[1]):
                        reached = successors[state, action]
                        if visited[reached] != reading:
                            visited[reached], queue[n_queued] = reading, reached
                            n_queued += 1
                            n_found += wanted[reached] == reading
            n_steps[reading] = max(n_steps[reading], depth) if n_found else 0
        for i in range(first, stop):
            reachable[i] = n_steps[reading] == 0 or visited[candidates[i]] == reading
