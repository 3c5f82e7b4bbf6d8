"""The input of `fastserd fit --transitions`: an MDP from a table, and its reward features."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...files.tables.header import Options
from ...files.tables.readers import read_csv
from ...models.model import Model
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.likelihoods import with_detection
from ...problem.memory import Memory
from ...problem.records import record_of, wrap
from ...problem.tables.features import FEATURE_ROLES, read_features, state_features
from ...problem.tables.moves import TRANSITION_ROLES, read_moves
from ...problem.tables.steps import STEP_ROLES, check_mapping, read_steps
from ...problem.tables.transitions import (
    REGION_ROLES,
    Setting,
    TransitionTable,
    build_transition_table,
)


def read_problem(
    args: argparse.Namespace, discount: float, options: Options
) -> tuple[Model, Demonstrations, TransitionTable]:
    """Read the tables, and return the model, the demonstrations and the parsed transitions."""
    steps = read_csv(args.demos, STEP_ROLES, options)
    transitions = read_csv(args.transitions, TRANSITION_ROLES, options)
    features = regions = None
    if args.features:
        # `--columns action=` hides the demonstrations' actions. It must not apply to this table,
        # whose action column would then be read as a feature.
        renamed = {role: name for role, name in options.columns.items() if name}
        features = read_csv(args.features, FEATURE_ROLES, replace(options, columns=renamed))
    if args.regions:
        regions = read_csv(args.regions, REGION_ROLES, options)
    check_mapping(steps, transitions, *filter(None, [features, regions]))

    moves = read_moves(transitions)
    setting = Setting(discount, args.horizon, tuple(args.terminal), regions or args.goals)
    recorded = with_detection(read_steps(steps, moves.states, moves.actions), args.detection)
    parsed = build_transition_table(moves, recorded, setting)
    values, names = read_features(features, parsed) if features else state_features(parsed.states)
    mdp, demos = parsed.mdp, wrap(Demonstrations, parsed.steps)
    if args.memory:
        memory = Memory(mdp)
        mdp, demos = memory.mdp, memory.demonstrations(demos)
        if features:
            values, names = _add_going_back_feature(memory, values, names)
        else:
            values, names = _one_feature_per_move(memory)
    model = Model(mdp, values, feature_names=names, learn_discount=args.learn_discount)
    return model, demos, parsed


def _one_feature_per_move(memory: Memory) -> tuple[Any, list[str]]:
    """Return an indicator feature for each allowed action of each non-terminal state, and names."""
    mdp = memory.mdp
    pairs = np.flatnonzero(mdp.allowed & ~mdp.terminal[:, None])
    entries = np.ones(pairs.size), (pairs, np.arange(pairs.size))
    states = mdp.state_labels or ()
    actions = mdp.action_labels or range(mdp.n_actions)
    names = [f"{states[x // mdp.n_actions]}: {actions[x % mdp.n_actions]}" for x in pairs.tolist()]
    return sp.csr_array(entries, shape=(mdp.allowed.size, pairs.size)), names


def _add_going_back_feature(memory: Memory, values: Any, names: list[str]) -> tuple[Any, list[str]]:
    """Return the features `values` on the states of `memory`, with one more, and their names.

    The new feature is the probability that an action leads back to the previous state.
    """
    process = record_of(memory.mdp)
    current, previous = memory.current, memory.previous
    pair, target, index = process.layout.outcomes(np.arange(process.allowed.size))
    source = pair // process.n_actions
    goes_back = (current[target] == previous[source]) & (current[target] != current[source])
    p_back = np.bincount(pair, process.probabilities[index] * goes_back, process.allowed.size)
    given = memory.features(values).reshape(process.n_states, -1, len(names))
    given = np.broadcast_to(given, (*process.allowed.shape, len(names)))
    return np.dstack([given, p_back.reshape(process.allowed.shape)]), [*names, "goes back"]
