"""Finds the states near some given states, in a time that does not depend on the graph's size."""

import numpy as np

from ..jit.compile import kernel


@kernel
def states_within(
    indptr: np.ndarray,
    indices: np.ndarray,
    sources: np.ndarray,
    radii: np.ndarray,
    is_found: np.ndarray,
    found: np.ndarray,
) -> int:
    """List the states at most `radii[i]` edges from some `sources[i]`, and return their number.

    This is a breadth-first search of a CSR pattern, which each source joins when the search has its
    radius left to go. The radii must be in descending order. `is_found` (S,) must be all False, and
    is so again afterwards. `found` (S,) receives the states.
    """
    n_found = n_expanded = n_joined = 0
    for remaining in range(radii[0], -1, -1):
        level_end = n_found
        for i in range(n_expanded, level_end):
            for entry in range(indptr[found[i]], indptr[found[i] + 1]):
                state = indices[entry]
                if not is_found[state]:
                    is_found[state] = True
                    found[n_found] = state
                    n_found += 1
        n_expanded = level_end
        while n_joined < sources.size and radii[n_joined] == remaining:
            state = sources[n_joined]
            if not is_found[state]:
                is_found[state] = True
                found[n_found] = state
                n_found += 1
            n_joined += 1
    for i in range(n_found):
        is_found[found[i]] = False
    return n_found
