"""The figure of `fastserd fit`: the estimates with their intervals, and the states by reward."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..files.atomic import FilePath, atomic_write
from .canvas import matplotlib

_MAX_ROWS = 24  # estimates per panel
_COLOUR = "#1f5a8c"


class Estimates(NamedTuple):
    """Named values with standard errors, which are NaN where they were not computed."""

    name: Callable[[int], str | None]  # from an index; called only for the values that are drawn
    values: np.ndarray
    errors: np.ndarray


def draw_estimates(
    path: FilePath, weights: Estimates, rewards: np.ndarray | None, probabilities: Estimates | None
) -> None:
    """Write a PNG with up to three panels.

    They show the reward `weights`, the `rewards` of the states by rank, and the learned transition
    `probabilities`. A panel whose argument is None is left out.
    """
    n_panels = 1 + (rewards is not None) + (probabilities is not None)
    figure = matplotlib("figure").Figure(figsize=(4.8 * n_panels, 5.4), layout="constrained")
    (panels,) = figure.subplots(1, n_panels, squeeze=False)
    order = np.argsort(-weights.values, kind="stable")
    if order.size > _MAX_ROWS:
        order = np.concatenate([order[: _MAX_ROWS // 2], order[-_MAX_ROWS // 2 :]])
    _draw_intervals(panels[0], weights, order, "Reward weights", "highest and lowest")
    panels[0].axvline(0, color="0.6", linewidth=0.8, zorder=0)

    if rewards is not None:
        ranks = np.arange(1, rewards.size + 1)
        marker = "." if rewards.size <= 500 else ""
        panels[1].plot(ranks, np.sort(rewards)[::-1], color=_COLOUR, marker=marker, linewidth=1)
        panels[1].set(title="States by reward", xlabel="rank", ylabel="reward")
        panels[1].locator_params(axis="x", integer=True, nbins=5)
    if probabilities is not None:
        first = np.arange(min(probabilities.values.size, _MAX_ROWS))
        _draw_intervals(panels[-1], probabilities, first, "Learned probabilities", "first")
        panels[-1].set_xlim(-0.03, 1.03)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    with atomic_write(path) as file, warnings.catch_warnings():
        # The font may lack a character of a label. That is harmless, as the tables have the label.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")
        figure.savefig(file, format="png", dpi=150)


def _draw_intervals(
    panel: Any, estimates: Estimates, shown: np.ndarray, title: str, selection: str
) -> None:
    """Draw the estimates at the indices `shown` with their 95% intervals, one per row.

    If only some estimates are shown, `selection` tells the reader which, as in "first".
    """
    values, errors = estimates.values[shown], estimates.errors[shown]
    rows = np.arange(shown.size)
    has_error = np.isfinite(errors)
    panel.errorbar(
        values[has_error], rows[has_error], xerr=1.96 * errors[has_error], fmt="o", color=_COLOUR
    )
    panel.plot(values[~has_error], rows[~has_error], "o", color=_COLOUR, markerfacecolor="white")
    panel.set_yticks(rows, [str(estimates.name(i))[:32] for i in shown], parse_math=False)
    panel.set_ylim(shown.size - 0.5, -0.5)
    if shown.size < estimates.values.size:
        title += f"\n({shown.size} of {estimates.values.size:,}: the {selection})"
    hollow = "" if has_error.all() else " (hollow: no interval)"
    panel.set(title=title, xlabel=f"estimate and 95% interval{hollow}")
