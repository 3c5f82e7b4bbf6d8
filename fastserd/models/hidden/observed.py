"""Demonstrations with hidden states, matched to a model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...kernels.hidden.trellis import Trellises
from ...problem.demonstrations.matching import match_detection
from ...problem.demonstrations.rejection import NoStepsError
from ...problem.demonstrations.steps import UNOBSERVED, Steps
from ...problem.dynamics.layout import expand_runs
from ..seam.likelihood import ImpossibleStepError
from .gaps import link_recorded
from .numbering import TermKeys, TermList
from .passes import Passes
from .paths import HiddenPaths
from .space import PossibleSteps
from .terms import StepTerms, Terms
from .unroll import unroll_readings
from .variants import MatchedReadings


class HiddenSteps:
    """The paths that can explain some demonstrations in one model, and the terms of those paths.

    Nothing here depends on theta or on the weights of the trajectories.
    """

    matched: MatchedReadings
    paths: HiddenPaths
    term_list: TermList
    terms: Terms
    by_step: bool  # whether each path has exactly one arc for each demonstrated step

    def __init__(self, model: Any, steps: Steps) -> None:
        """Match the steps to a `StepModel`."""
        space = model.step_space
        self.matched = matched = MatchedReadings.of(space, steps)
        possible = PossibleSteps.of(space, by_action=bool((matched.actions != UNOBSERVED).any()))
        telescoping = model.telescoping_terms(matched.regions)
        keys = TermKeys(possible, matched, space.horizon, telescope=telescoping is not None)
        has_fixes = matched.readings.fixes is not None
        if has_fixes and (space.horizon or space.goals is None or space.goals.names):
            raise ValueError(
                "GPS trips need a model in which any state can be a goal, and no horizon, as that "
                "of from_networkx"
            )
        learns_noise = matched.readings.learned_noise is not None
        self.by_step = steps.detection is None and not has_fixes
        if steps.detection is None:
            pieces, reached = unroll_readings(possible, matched)
            _refuse_unexplained(matched, pieces, reached)
            self.term_list = _number_terms(keys, pieces)
            self.paths = HiddenPaths(matched, Passes(pieces, not has_fixes, learns_noise))
        else:
            detection = match_detection(steps.detection, space.states)
            trellises, gaps, self.term_list = link_recorded(keys, detection)
            self.paths = HiddenPaths(matched, Passes([trellises], False, learns_noise), gaps)
        if not self.term_list.steps.states.size:
            raise NoStepsError("the demonstrations have no step outside a terminal state")
        self.terms = (telescoping or partial(StepTerms, model))(self.term_list)


def _refuse_unexplained(
    matched: MatchedReadings, pieces: list[Trellises], reached: np.ndarray
) -> None:
    """Raise for the trajectories none of whose variants has a path, at the furthest one's end."""
    variants, n = matched.variants, matched.source.n_trajectories
    has_path = np.concatenate([np.diff(piece.first_levels) > 0 for piece in pieces])
    is_unexplained = np.bincount(variants.trajectories, has_path, n)[variants.trajectories] == 0
    if is_unexplained.any():
        last_steps = np.full(n, -1)
        steps = variants.first_steps + np.maximum(reached - 1, 0)
        np.maximum.at(last_steps, variants.trajectories[is_unexplained], steps[is_unexplained])
        raise ImpossibleStepError(
            matched.source,
            last_steps[last_steps >= 0],
            lambda _: (
                " is impossible in this model: no sequence of moves fits both what was seen up to "
                "it and the next state that was seen"
            ),
        )


def _number_terms(keys: TermKeys, pieces: list[Trellises]) -> TermList:
    """Replace the labels of the pieces' arcs by the numbers of their terms, and return those."""

    def keys_of_pieces() -> Iterator[np.ndarray]:
        first = 0
        for piece in pieces:
            if not keys.has_layers:
                yield keys.of(piece.terms, 0, 0)
                continue
            variant, position = expand_runs(np.diff(piece.first_levels))
            n_arcs, variant = np.diff(piece.first_arcs), first + variant
            times = keys.matched.start_times[variant] + position - 1
            goals = keys.matched.variants.goals[variant]
            yield keys.of(piece.terms.astype(np.int64), goals.repeat(n_arcs), times.repeat(n_arcs))
            first += piece.first_levels.size - 1

    terms, numbers = keys.number(keys_of_pieces())
    for piece, own_keys in zip(pieces, keys_of_pieces(), strict=True):
        piece.terms[:] = numbers(own_keys)
    return terms
