"""Builds the trellises of readings or of GPS fixes, a piece of bounded size at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from ...files.memory import TooLargeError, require_memory
from ...kernels.hidden.along import Places, empty_search
from ...kernels.hidden.fixes import empty_draft, link_fixes
from ...kernels.hidden.trellis import Trellises, Variants
from ...kernels.hidden.unroll import DONE, GAP_TOO_LONG, Workspace, unroll
from ...problem.checks import check_entries
from ...problem.demonstrations.readings import Fixes
from ...tasks.parallel import map_on_threads
from .space import PossibleSteps
from .variants import MatchedReadings

# A piece has room for this many nodes, unless a single variant needs more.
_NODES_PER_PIECE, _ARCS_PER_NODE = 2**19, 5
# The variants are split into up to this many runs, each with at least so many candidates.
_MAX_RUNS, _CANDIDATES_PER_RUN = 8, 50_000
# The most nodes that one run of unseen states may have.
_MAX_GAP_NODES = 2**21
_TYPES = np.int64, np.int64, np.int64, np.int32, np.float64, np.uint32, np.uint32, np.uint32
_ADVICE = "Cut the trajectories at their longest gaps, or give each reading fewer candidate states."

# Writes variants into the trellises and fills in how far each was followed, as `unroll` does.
_Builder = Callable[[Variants, Trellises, np.ndarray], tuple[int, int]]


def unroll_readings(
    steps: PossibleSteps, matched: MatchedReadings
) -> tuple[list[Trellises], np.ndarray]:
    """Return the trellises of all variants in order, and the time up to which each has a path."""
    variants, starts = matched.variants, matched.candidates.starts
    sizes = starts[variants.first_readings + variants.lengths + 1] - starts[variants.first_readings]
    ends = np.cumsum(sizes + variants.lengths)
    n_runs = int(np.clip(ends[-1] // _CANDIDATES_PER_RUN, 1, _MAX_RUNS))
    cuts = np.searchsorted(ends, np.arange(1, n_runs) * ends[-1] // n_runs).tolist()
    runs = list(map(range, [0, *cuts], [*cuts, ends.size]))
    reached = np.zeros(ends.size, np.int64)
    pieces = map_on_threads(lambda run: list(_pieces(steps, matched, run, reached)), runs)
    return [piece for own in pieces for piece in own], reached


def _builder_of_steps(steps: PossibleSteps, matched: MatchedReadings) -> _Builder:
    """Return a builder for readings that are one step apart."""
    limits = matched.readings.n_start_states or steps.n_states, _MAX_GAP_NODES
    by_state = np.full((5, steps.n_states), -1, np.int32)
    problem, goals = (steps.lists, matched.candidates, matched.actions), matched.goal_states

    def build(variants: Variants, out: Trellises, reached: np.ndarray) -> tuple[int, int]:
        work = Workspace._make([*by_state, np.empty(out.states.size, np.int32)])
        return unroll(*problem, variants, goals, limits, out, reached, work)

    return build


def _builder_of_fixes(steps: PossibleSteps, matched: MatchedReadings, fixes: Fixes) -> _Builder:
    """Return a builder for GPS fixes, whose goals are single states."""
    places = Places(fixes.positions, fixes.lengths, fixes.noise)
    problem = steps.lists, matched.candidates, places, fixes.gaps
    search, goals = empty_search(steps.n_states), matched.goal_states.states

    def build(variants: Variants, out: Trellises, reached: np.ndarray) -> tuple[int, int]:
        draft = empty_draft(steps.n_states, out.states.size, out.terms.size)
        return link_fixes(*problem, variants, goals, _MAX_GAP_NODES, out, reached, draft, search)

    return build


def _pieces(
    steps: PossibleSteps, matched: MatchedReadings, run: range, reached: np.ndarray
) -> Iterator[Trellises]:
    """Yield the pieces of a run of variants, and fill in their entries of `reached`."""
    first, room, n_bytes, fixes = run.start, _NODES_PER_PIECE, 0, matched.readings.fixes
    build = _builder_of_fixes(steps, matched, fixes) if fixes else _builder_of_steps(steps, matched)
    while first < run.stop:
        variants = Variants(*(column[first : run.stop] for column in matched.variants))
        out = _empty_trellises(run.stop - first, room, room, _ARCS_PER_NODE * room)
        count, status = build(variants, out, reached[first:])
        if status == GAP_TOO_LONG:
            step = variants.first_steps[count] + max(reached[first + count] - 1, 0)
            raise TooLargeError(
                f"{matched.source.name_step(step)} lies in a gap that is too long: the agent may "
                f"have been in more than {_MAX_GAP_NODES:,} pairs of a "
                f"{'distance' if fixes else 'time'} and a state during it. Cut the trajectory there"
            )
        if not count:
            room *= 4
            check_entries(_ARCS_PER_NODE * room, "possible steps in one trajectory")
            what = f"the hidden states of trajectory {variants.trajectories[0]}"
            require_memory((32 + 12 * _ARCS_PER_NODE) * room * (3 if fixes else 1), what, _ADVICE)
            continue
        piece = _used_part(out, count)
        yield piece
        first += count
        n_bytes += sum(array.nbytes for array in piece)
        if status != DONE:  # Refuse now if the remaining variants are as large as these.
            n_variants = matched.variants.lengths.size
            needed = n_bytes / (first - run.start) * (n_variants - first)
            require_memory(needed, "the hidden states of these trajectories", _ADVICE)


def _empty_trellises(n_variants: int, n_levels: int, n_nodes: int, n_arcs: int) -> Trellises:
    """Return uninitialised trellises of these sizes, for a builder to write into."""
    sizes = n_variants + 1, n_levels + 1, n_levels + 1, n_nodes, n_nodes, n_arcs, n_arcs, n_arcs
    return Trellises._make(map(np.empty, sizes, _TYPES))


def _used_part(out: Trellises, n_variants: int) -> Trellises:
    """Return a copy of the first variants that a builder has written."""
    n_levels = out.first_levels[n_variants]
    n_nodes, n_arcs = out.first_nodes[n_levels], out.first_arcs[n_levels]
    sizes = n_variants + 1, n_levels + 1, n_levels + 1, n_nodes, n_nodes, n_arcs, n_arcs, n_arcs
    return Trellises(*(array[:size].copy() for array, size in zip(out, sizes, strict=True)))
