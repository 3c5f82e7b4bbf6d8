"""Corrects the spacing of GPS fixes for the detours that a rough matching cannot see.

That matching takes the shortest route across each gap, so it finds long gaps too short. Here a
generic model of route choice is fitted to some of the trips. The spacings are then shifted by the
multiple of their spreads that has the highest likelihood under that model.
"""

import warnings
from dataclasses import replace

import numpy as np

from ...files.memory import TooLargeError
from ...fitting import fit
from ...kernels.hidden.along import LIMIT, SPACING, SPREAD
from ...models.goals.network import NetworkModel
from ...models.model import Model
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.steps import Steps
from ...problem.labels import Axis
from ...problem.records import wrap
from ...problem.tables.network import NetworkTable
from .links import Links

# A gap shorter than this many typical links has no room for a detour.
_MIN_LINKS = 2.5
_MIN_GAPS = 100  # With fewer long gaps than this, nothing is corrected.
_MAX_GAPS = 1000  # The sample of trips has at most about this many long gaps.
_TRIAL_SHIFTS, _SHIFT_RANGE = (0.0, 0.5, 1.0), (-0.5, 1.5)


def with_corrected_spacing(steps: Steps, links: Links) -> Steps:
    """Return GPS trips, which have all their readings in order, with better spacings."""
    readings = steps.own_readings()
    assert readings.fixes is not None
    assert steps.first_readings is not None
    fixes, lengths = readings.fixes, readings.fixes.lengths
    typical = np.median(lengths[lengths > 0])
    is_long = fixes.gaps[:, SPACING] >= _MIN_LINKS * typical
    counts = np.add.reduceat(is_long, steps.first_readings, dtype=int)
    # A trip's last gap says little, and a few long gaps are not worth a trip's many short ones.
    trips = np.flatnonzero((counts > 1) & (2 * counts > steps.lengths))
    if counts[trips].sum() < _MIN_GAPS:
        return steps
    trips = np.random.default_rng(0).permutation(trips)
    trips = trips[np.cumsum(counts[trips]) - counts[trips] < _MAX_GAPS]

    def shifted(shift: float) -> Steps:
        gaps, change = fixes.gaps.copy(), shift * is_long * fixes.gaps[:, SPREAD]
        gaps[:, SPACING] = np.maximum(gaps[:, SPACING] + change, 0)
        gaps[:, LIMIT] += np.maximum(change, 0)
        return replace(steps, readings=replace(readings, fixes=fixes._replace(gaps=gaps)))

    model = _generic_model(links, lengths / typical)
    samples = [wrap(Demonstrations, shifted(shift).take(trips)) for shift in _TRIAL_SHIFTS]
    try:
        with warnings.catch_warnings():  # They would be about a model that the user never sees.
            warnings.simplefilter("ignore")
            theta = fit(model, samples[1], tol=1e-3, max_iter=20, progress=False).theta
        values = [model.log_likelihood(theta, sample) for sample in samples]
    except TooLargeError:  # The user's own fit names the trip, by its own number.
        return steps
    curvature, slope, _ = np.polyfit(_TRIAL_SHIFTS, values, 2)
    if curvature >= 0:
        return shifted(_TRIAL_SHIFTS[np.argmax(values)])
    return shifted(np.clip(-slope / (2 * curvature), *_SHIFT_RANGE))


def _generic_model(links: Links, lengths: np.ndarray) -> Model:
    """Return a model whose features are a link's length plus a little, and the U-turn."""
    sources, targets, _ = links.moves()
    is_link, ends = targets < links.n_links, links.state_ends
    is_u_turn = is_link & (sources < links.n_links) & (ends[sources, 0] == ends[targets, 1])
    features = np.column_stack([lengths[targets] + 0.1 * is_link, is_u_turn])
    table = NetworkTable(
        sources, targets, features, Axis("state", len(ends), None), ("length", "u_turn")
    )
    return wrap(Model, NetworkModel(table, 1.0))
