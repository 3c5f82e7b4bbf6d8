"""The arrays of a trellis, and of what it is built from.

A trellis is a directed acyclic graph. Each path from its first node to its last is one way in which
a trajectory may have gone. The weight of a path is the product of its nodes' weights, which are the
likelihoods of the readings, and of its arcs' terms, which are mostly the probabilities of steps.

A *variant* is a trajectory with one of the goals that it may have had. Each has its own trellis.
"""

from typing import NamedTuple

import numpy as np

# The label of an arc that takes no step. With E possible steps and S states, the other labels are
# 1 + e for step e, 1 + E + s for starting in state s, and 1 + E + S + s for ending in it.
NO_STEP = 0


class Trellises(NamedTuple):
    """The trellises of V variants, laid end to end: L levels, with N nodes and A arcs in all.

    A variant that no path explains has no level. Within a variant, all arcs into a node come before
    all arcs out of it.
    """

    first_levels: np.ndarray  # (V + 1,) int64: each variant's first level
    first_nodes: np.ndarray  # (L + 1,) int64: each level's first node
    first_arcs: np.ndarray  # (L + 1,) int64: the first arc that leaves each level
    states: np.ndarray  # (N,) int32
    log_weights: np.ndarray  # (N,) float64
    # (A,) each: nodes, counted from the variant's first. They are built as uint32, and may then be
    # narrowed to uint16.
    sources: np.ndarray
    targets: np.ndarray
    terms: np.ndarray  # (A,) uint32: a builder writes labels, which then become numbers of terms


class StepLists(NamedTuple):
    """The E possible steps of a problem with S states and M moves. All but `terminal` are int32.

    List s holds the distinct successors of state s, under any action. If actions were observed,
    list S + m holds those of move m.
    """

    starts: np.ndarray  # (S + 1,) or (S + M + 1,): where each list starts
    successors: np.ndarray  # (E,)
    first_moves: np.ndarray  # (S + 1,)
    actions: np.ndarray  # (M,)
    predecessor_starts: np.ndarray  # (S + 1,)
    predecessors: np.ndarray
    terminal: np.ndarray  # (S,) bool


class Candidates(NamedTuple):
    """The states that each of R readings allows. A reading without any allows every state."""

    starts: np.ndarray  # (R + 1,) int64
    states: np.ndarray  # int32
    log_weights: np.ndarray  # float64; the largest of each reading is 0


class Variants(NamedTuple):
    """V variants, in the order of their trajectories. All but `ends_in_goal` are int64."""

    trajectories: np.ndarray
    first_readings: np.ndarray
    first_steps: np.ndarray  # the index of the first step among the demonstrations' steps
    lengths: np.ndarray  # the number of steps, which is one less than that of the readings
    goals: np.ndarray  # an index into the goals' regions, or -1 without goals
    ends_in_goal: np.ndarray  # bool: whether the goal was not given, and is where the trip ends


class GoalStates(NamedTuple):
    """The states of G goals. Both arrays are int64."""

    starts: np.ndarray  # (G + 1,)
    states: np.ndarray
