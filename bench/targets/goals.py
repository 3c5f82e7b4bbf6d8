"""The target for a batch of goals, against a loop over the goals in the last release."""

from collections.abc import Iterator

import numpy as np

from ..release import Side
from ..suite.goals import apart, simulate, together, warm_gradient
from ..timing import show
from . import Row, require_close


def batch_of_goals() -> Iterator[Row]:
    """Compare a warm `value_and_grad` of one model with 64 goals with that of 64 models."""
    trips = simulate(64, 64)
    with Side(release=False) as new, Side(release=True) as old:
        turns = [
            (
                new.time(warm_gradient, together, 64, trips),
                old.time(warm_gradient, apart, 64, trips),
            )
            for _ in range(3)
        ]
    ours, theirs = (min(turn[side][0] for turn in turns) for side in (0, 1))
    (_, found), (_, expected) = turns[0]
    require_close(found[0], expected[0], 1e-5)
    require_close(found[1:], expected[1:], 1e-7 * np.abs(expected[1:]).max())
    yield Row(
        "warm `value_and_grad`, 64² with slipping, discount 1, 64 goals",
        "10× a loop over the goals in the release",
        f"{theirs / ours:.1f}× ({show(ours)}; loop {show(theirs)})",
        theirs / ours >= 10,
    )
