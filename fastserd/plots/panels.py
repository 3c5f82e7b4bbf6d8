"""The paper's Figure 1: a world, and its true reward, values and visits above the learned ones."""

from typing import Any

import numpy as np

from ..results.result import Result
from ..terrain.world import World
from .canvas import matplotlib

_PATHS_SHOWN = 32
# Sizes in inches. Placing the panels explicitly takes a third of the time of a layout engine.
_SIDE, _MARGIN, _TITLE, _FOOTER = 3.0, 0.14, 0.34, 0.72


def draw_panels(world: World, result: Result) -> Any:
    """Return a figure of two rows and four columns.

    The first column shows the map and its terrain. The others show the reward, the value and the
    state frequency: the true one above, and the one that `result` learned below.
    """
    panel_height = _SIDE * np.clip(world.shape[0] / world.shape[1], 0.2, 1.5)
    size = np.array([4 * _SIDE + 5 * _MARGIN, 2 * (panel_height + _TITLE) + _FOOTER + 0.04])
    figure = matplotlib("figure").Figure(figsize=tuple(size))

    def add_axes(column: int, bottom: float, height: float, inset: float = 0.0) -> Any:
        """Add axes to a column, narrowed by `inset` on both sides. Lengths are in inches."""
        left = _MARGIN + column * (_SIDE + _MARGIN) + inset
        return figure.add_axes(np.array([left, bottom, _SIDE - 2 * inset, height]) / [*size, *size])

    columns = [
        [add_axes(i, y, panel_height) for y in (_FOOTER + panel_height + _TITLE, _FOOTER)]
        for i in range(4)
    ]
    for axes in figure.axes:
        axes.set(xticks=[], yticks=[])
    _draw_map(columns[0][0], world, result)
    _draw_terrain(columns[0][1], world)
    figure.legend(
        loc="center",
        bbox_to_anchor=((_MARGIN + _SIDE / 2) / size[0], _FOOTER / 2 / size[1]),
        ncols=3,
        frameon=False,
        handlelength=1.2,
        columnspacing=1.0,
        handletextpad=0.4,
    )

    colors = matplotlib("colors")
    agents = world.solution, result.solution
    rewards = world.reward, world.features @ result.reward_weights
    values = [agent.v for agent in agents]
    visits = [agent.occupancy(world.start) for agent in agents]
    # The goal is left out of the colour scale, because this one cell would take up half of it.
    rewards_without_goal = np.delete(rewards, np.ravel_multi_index(world.goal, world.shape), axis=1)
    min_visits = min(1e-4, 4 / world.mdp.n_states)
    reward_scale = colors.Normalize(rewards_without_goal.min(), rewards_without_goal.max())
    visits = [np.maximum(x, 1e-9) for x in visits]  # a logarithmic scale cannot show zero
    fields = (
        ("reward", rewards, "cividis", reward_scale, "max"),
        ("value", values, "viridis", colors.Normalize(np.min(values), np.max(values)), "neither"),
        ("state frequency", visits, "magma", colors.LogNorm(min_visits, 1e4 * min_visits), "both"),
    )
    units = "reward per step", "soft value", "expected discounted visits"
    for i, (name, true_and_learned, cmap, norm, extend) in enumerate(fields, 1):
        for axes, kind, field in zip(
            columns[i], ("True", "Learned"), true_and_learned, strict=True
        ):
            shown = axes.imshow(field.reshape(world.shape), cmap=cmap, norm=norm)
            axes.set_title(f"{kind} {name}")
            if name == "reward":
                _mark_goal(axes, world)
        bar = add_axes(i, _FOOTER - 0.2, 0.1, inset=0.15)
        figure.colorbar(shown, bar, orientation="horizontal", extend=extend, label=units[i - 1])
    return figure


def _draw_map(axes: Any, world: World, result: Result) -> None:
    """Draw the aerial picture, with the first demonstrations and the goal on it."""
    height, width = world.shape
    axes.imshow(world.image, extent=(-0.5, width - 0.5, height - 0.5, -0.5))
    shown = result.demos[: max(_PATHS_SHOWN, np.count_nonzero(world.start))]
    for states, _ in shown:
        rows, columns = np.divmod(states, width)
        axes.plot(columns, rows, color="#d7263d", linewidth=0.7, alpha=0.6)
    _mark_goal(axes, world)
    axes.set_title(f"Map, with {len(shown)} demonstrations")


def _draw_terrain(axes: Any, world: World) -> None:
    """Draw the forest and the open ground, with the start cells and the goal on them."""
    axes.imshow(np.where(world.forest, 0.38, 0.88), cmap="gray", vmin=0, vmax=1)
    rows, columns = np.nonzero(world.start.reshape(world.shape))
    dot = 6 if rows.size <= 32 else 3.5
    axes.plot(columns, rows, "o", color="#d7263d", mec="white", mew=dot / 9, ms=dot, label="start")
    _mark_goal(axes, world, label="goal")
    axes.plot([], [], "s", color="0.38", ms=8, label="forest")
    axes.set_title(f"Terrain, {world.shape[0]} × {world.shape[1]} cells")


def _mark_goal(axes: Any, world: World, **options: Any) -> None:
    axes.plot(*world.goal[::-1], "*", color="#2ee65f", mec="black", mew=0.6, ms=12, **options)
