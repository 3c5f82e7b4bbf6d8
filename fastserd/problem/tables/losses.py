"""Lists, for a warning, the episodes or tracks that lose some of their data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

_MAX_WITH_AMOUNTS = 10
_MAX_BY_NAME = 200


def list_losses(
    noun: str,
    names: Sequence[Any],
    losses: np.ndarray,
    totals: np.ndarray,
    unit: str,
    detail: Callable[[int], str] | None = None,
) -> str:
    """Return a text like "track 'a' (all 9 steps), track 'b' (2 of 30 steps)".

    Item i, a `noun`, loses `losses[i]` of its `totals[i]` `unit`. Those that lose the largest share
    come first, each with `detail(i)`. Of many items, the later ones are given only by name.
    """
    items = np.flatnonzero(losses)
    items = items[np.argsort(-losses[items] / totals[items], kind="stable")]

    def describe(i: int) -> str:
        amount = f"{losses[i]:,} of {totals[i]:,}"
        if losses[i] == totals[i] > 1:
            amount = f"all {totals[i]:,}"
        return f"{noun} {names[i]!r} ({amount} {unit}{detail(i) if detail else ''})"

    text = ", ".join(map(describe, items[:_MAX_WITH_AMOUNTS]))
    others = items[_MAX_WITH_AMOUNTS:]
    if others.size:
        listed = ", ".join(repr(names[i]) for i in others[:_MAX_BY_NAME])
        listed += ", ..." if others.size > _MAX_BY_NAME else ""
        text += (
            f", and {others.size:,} more ({losses[others].sum():,} of {totals[others].sum():,} "
            f"{unit}: {listed})"
        )
    return text
