"""Finds the dead states, whose value is -inf, and the actions that risk entering one.

At discount 1 without a horizon, a state is dead if no policy takes it to a terminal state with
probability 1, that is, if it has no proper policy. Otherwise a state is dead only if it has no
action that avoids the dead states. The search itself is the kernel `prune`.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...kernels.structure.termination import Incoming, prune
from ..dynamics.layout import Layout, expand_runs


class Pruning(NamedTuple):
    """The dead states of a problem, and what is left without them."""

    dead: np.ndarray  # (S,) bool
    usable: np.ndarray  # (S, A) bool: the allowed actions that cannot lead to a dead state
    layout: Layout  # in which a dead state has no successors


def incoming_of(layout: Layout) -> Incoming:
    """Return the transpose of a layout: the entries that lead to each state. It is cached."""
    if "incoming" not in layout.derived:
        starts = layout.rows.starts.astype(np.int32)
        ranks = expand_runs(np.diff(starts))[1].astype(np.int32)
        parts = ranks, layout.rows.successors.view(np.int32), starts
        by_target = sp.csr_array(parts, shape=(starts.size - 1, layout.n_states)).tocsc()
        arrays = by_target.indptr, by_target.indices, by_target.data
        layout.derived["incoming"] = Incoming(*(x.astype(np.uint32) for x in arrays))
    return layout.derived["incoming"]


def find_dead(
    layout: Layout,
    probabilities: np.ndarray,
    terminal: np.ndarray,
    allowed: np.ndarray,
    must_terminate: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask (S,) of the dead states and the mask (S, A) of the usable actions.

    With `must_terminate` a state needs a proper policy. Without it, it only needs a usable action.
    """
    dead, usable = np.zeros(layout.n_states, bool), allowed.copy()
    work = np.empty((4, layout.n_states), np.int32)
    prune(
        layout.rows,
        probabilities,
        incoming_of(layout),
        terminal,
        must_terminate,
        usable,
        dead,
        work,
    )
    return dead, usable


def pruning_of(
    layout: Layout,
    probabilities: np.ndarray,
    terminal: np.ndarray,
    allowed: np.ndarray,
    must_terminate: bool,
) -> Pruning:
    """Return the result of `find_dead` as a `Pruning`.

    The last result is cached with the layout, because a fit changes the probabilities at every
    iteration, but seldom changes which of them are 0.
    """
    key: tuple[Any, ...] = (probabilities > 0, terminal, allowed, must_terminate)
    cached_key, found = layout.derived.get("pruning", ((), None))
    if found is None or not all(map(np.array_equal, key, cached_key)):
        dead, usable = find_dead(layout, probabilities, terminal, allowed, must_terminate)
        # None stands for the layout itself, which would otherwise be part of a reference cycle.
        found = dead, usable, layout.with_terminal(dead) if dead.any() else None
        layout.derived["pruning"] = key, found
    dead, usable, pruned_layout = found
    return Pruning(dead, usable, pruned_layout or layout)
