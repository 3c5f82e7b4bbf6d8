"""From the tables that `fastserd fit` is given to a model and its demonstrations."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...files.tables.header import Options
from ...files.tables.readers import read_csv
from ...models.model import Model
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.memory import Memory
from ...problem.records import wrap
from ...problem.tables.features import FEATURE_ROLES, read_features, state_features
from ...problem.tables.moves import TRANSITION_ROLES, read_moves
from ...problem.tables.steps import STEP_ROLES, check_mapping, read_steps
from ...problem.tables.transitions import REGION_ROLES, Setting, TransitionTable, build_world
from ...results.result import Result
from . import network, tracks
from .memory import each_move, with_going_back

# The flags that say which moves exist, each with the flags that only some of them take.
_SOURCES = {
    "transitions": ("features", "terminal", "horizon", "regions", "learn_discount", "memory"),
    "network": ("coordinates",),
    "cell_size": (
        "features",
        "learn_discount",
        "neighbours",
        "extent",
        "wall",
        "exit",
        "no_memory",
    ),
}


class Problem(NamedTuple):
    model: Model
    demos: Demonstrations
    world: TransitionTable | None = None  # of a transitions table
    draw_map: Callable[[Result, Path], None] | None = None
    owners: np.ndarray | None = None  # the track of each trajectory
    centres: np.ndarray | None = None  # of each state's cell


def read_problem(args: argparse.Namespace) -> Problem:
    source = _source(args)
    if args.time_zero is not None and args.horizon is None:
        raise ValueError("--time-zero says where a horizon starts, so it needs --horizon")
    options = Options(dict(args.columns), args.encoding, args.labels, True, args.time_zero)
    on_a_grid_to_goals = source == "cell_size" and (args.goals or args.exit)
    undiscounted = source == "network" or (on_a_grid_to_goals and not args.learn_discount)
    discount = (1.0 if undiscounted else 0.99) if args.discount is None else args.discount
    if source == "cell_size":
        model, demos, owners, centres = tracks.read_problem(args, discount, options)
        return Problem(model, demos, owners=owners, centres=centres)
    if source == "network":
        found = network.read_problem(args.demos, args.network, args.coordinates, discount, options)
        return Problem(found.model, found.demos, draw_map=found.draw)
    return _from_transitions(args, discount, options)


def _source(args: argparse.Namespace) -> str:
    """The one source of moves that was given. A flag that it would ignore is refused."""

    def given(name: str) -> bool:
        return (
            not any(getattr(args, name) is x for x in (None, False)) and getattr(args, name) != []
        )

    def flag(name: str) -> str:
        return f"--{name.replace('_', '-')}"

    sources = list(filter(given, _SOURCES))
    if len(sources) != 1:
        raise ValueError(
            f"say which moves exist, with one of {', '.join(map(flag, _SOURCES))} (see fastserd "
            "fit --help)"
        )
    for other, names in _SOURCES.items():
        for name in filter(given, names):
            if name not in _SOURCES[sources[0]]:
                raise ValueError(f"{flag(name)} goes with {flag(other)}, not {flag(sources[0])}")
    return sources[0]


def _from_transitions(args: argparse.Namespace, discount: float, options: Options) -> Problem:
    steps = read_csv(args.demos, STEP_ROLES, options)
    transitions = read_csv(args.transitions, TRANSITION_ROLES, options)
    # To hide the demonstrations' actions must not turn this table's into a feature.
    named = replace(options, columns={role: x for role, x in options.columns.items() if x})
    features = args.features and read_csv(args.features, FEATURE_ROLES, named)
    regions = args.regions and read_csv(args.regions, REGION_ROLES, options)
    check_mapping(steps, transitions, *filter(None, [features, regions]))
    moves = read_moves(transitions)
    setting = Setting(discount, args.horizon, tuple(args.terminal), regions or args.goals)
    world = build_world(moves, read_steps(steps, moves.states, moves.actions), setting)
    values, names = read_features(features, world) if features else state_features(world.states)
    mdp, demos = world.mdp, wrap(Demonstrations, world.steps)
    if args.memory:
        memory = Memory(mdp)
        values, names = with_going_back(memory, values, names) if features else each_move(memory)
        mdp, demos = memory.mdp, memory.demonstrations(demos)
    model = Model(mdp, values, feature_names=names, learn_discount=args.learn_discount)
    return Problem(model, demos, world)
