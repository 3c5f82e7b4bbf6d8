"""Which states can be sure of ending, and which actions keep it so."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...kernels.structure.ending import Incoming, prune
from ..dynamics.layout import Layout, expand_runs


class Pruning(NamedTuple):
    """What is left of a problem without the states whose value is -inf."""

    dead: np.ndarray  # (S,) bool
    usable: np.ndarray  # (S, A) bool: allowed, and sure to avoid the dead states
    layout: Layout  # with nothing following a dead state


def incoming_of(layout: Layout) -> Incoming:
    """The layout's lists turned round, which is done on first use."""
    if "incoming" not in layout.derived:
        rows = layout.rows
        starts = rows.starts.astype(np.int32)
        ranks = expand_runs(np.diff(starts))[1].astype(np.int32)
        parts, shape = (ranks, rows.successors.view(np.int32), starts), starts.size - 1
        turned = sp.csr_array(parts, shape=(shape, layout.n_states)).tocsc()
        arrays = turned.indptr, turned.indices, turned.data
        layout.derived["incoming"] = Incoming(*(x.astype(np.uint32) for x in arrays))
    return layout.derived["incoming"]


def find_dead(
    layout: Layout,
    probabilities: np.ndarray,
    terminal: np.ndarray,
    allowed: np.ndarray,
    must_end: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """`Pruning.dead` and `Pruning.usable`. Without `must_end`, a state need only have a choice."""
    dead, usable = np.zeros(layout.n_states, bool), allowed.copy()
    work = np.empty((4, layout.n_states), np.int32)
    prune(layout.rows, probabilities, incoming_of(layout), terminal, must_end, usable, dead, work)
    return dead, usable


def pruning_of(
    layout: Layout,
    probabilities: np.ndarray,
    terminal: np.ndarray,
    allowed: np.ndarray,
    must_end: bool,
) -> Pruning:
    """The same, kept with the layout: a fit changes the table, but seldom which entries are 0."""
    given: tuple[Any, ...] = (probabilities > 0, terminal, allowed, must_end)
    known, found = layout.derived.get("pruning", ((), None))
    if found is None or not all(map(np.array_equal, given, known)):
        dead, usable = find_dead(layout, probabilities, terminal, allowed, must_end)
        found = dead, usable, layout.ending_at(dead) if dead.any() else None
        layout.derived["pruning"] = given, found
    return Pruning(found[0], found[1], found[2] or layout)
