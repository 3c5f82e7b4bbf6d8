"""The input of `fastserd fit --network`, and the map of flows that it draws."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...files.tables.header import Options
from ...files.tables.readers import read_csv
from ...models.goals.network import NetworkModel
from ...models.model import Model
from ...plots.flows import plot_flows
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.likelihoods import with_detection
from ...problem.records import record_of, wrap
from ...problem.tables.network import (
    COORDINATE_ROLES,
    NETWORK_ROLES,
    read_coordinates,
    read_network_table,
)
from ...problem.tables.steps import STEP_ROLES, check_mapping, read_steps
from ...results.result import Result
from .states import class_results, exact_demos


class NetworkProblem(NamedTuple):
    """A network model, its trips and, if they were given, the coordinates of its states."""

    model: Model
    demos: Demonstrations
    coordinates: np.ndarray | None

    def draw(self, result: Result, path: Path) -> None:
        """Draw the flows that the estimate predicts for the trips' origins, goals and weights."""
        if self.coordinates is None:
            return
        record = record_of(self.model)
        trips = record.observe(exact_demos(result))
        steps = trips.source
        has_steps = steps.lengths > 0
        origins, goals = (
            steps.states[steps.bounds[:-1][has_steps]],
            trips.trajectory_goals[has_steps],
        )
        labels = record.goal_problem.states.labels
        if labels:
            origins, goals = [labels[i] for i in origins], [labels[i] for i in goals]
        amounts = (result.demos.weights * result.membership().T)[:, has_steps]
        flows = sum(
            self.model.flows(own.theta, origins, goals, own_amounts)
            for own, own_amounts in zip(class_results(result), amounts, strict=True)
        )
        plot_flows(self.model, flows, self.coordinates, path)


def read_problem(args: argparse.Namespace, discount: float, options: Options) -> NetworkProblem:
    """Read the tables of trips, of moves and of coordinates."""
    tables = [
        read_csv(args.demos, STEP_ROLES, options),
        read_csv(args.network, NETWORK_ROLES, options),
    ]
    if args.coordinates:
        tables.append(read_csv(args.coordinates, COORDINATE_ROLES, options))
    check_mapping(*tables)
    moves, states = read_network_table(tables[1])
    return NetworkProblem(
        wrap(Model, NetworkModel(moves, discount)),
        wrap(Demonstrations, with_detection(read_steps(tables[0], states), args.detection)),
        read_coordinates(tables[2], moves.states) if args.coordinates else None,
    )
