"""What `fastserd fit --network` reads and draws."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...files.tables.header import Options
from ...files.tables.readers import read_csv
from ...models.goals.network import Network
from ...models.model import Model
from ...plots.flows import plot_flows
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.records import record_of, wrap
from ...problem.tables.network import NETWORK_ROLES, PLACE_ROLES, read_moves, read_places
from ...problem.tables.steps import STEP_ROLES, check_mapping, read_steps
from ...results.result import Result


class NetworkProblem(NamedTuple):
    model: Model
    demos: Demonstrations
    places: np.ndarray | None

    def draw(self, result: Result, path: Path) -> None:
        """The flows that the estimate predicts from where each trajectory starts to its goal."""
        if self.places is None:
            return
        trips = record_of(self.model).observe(result.demos)
        steps, some = trips.source, np.flatnonzero(trips.goal_of >= 0)
        origins, goals = steps.states[steps.bounds[some]], trips.codes[trips.goal_of[some]]
        labels = record_of(self.model).goal_model.states.labels
        ends = ([labels[i] for i in x] if labels else x for x in (origins, goals))
        plot_flows(self.model, self.model.flows(result.theta, *ends), self.places, path)


def read_problem(
    demos: Path, network: Path, coordinates: Path | None, discount: float, options: Options
) -> NetworkProblem:
    """From the command's files."""
    tables = [read_csv(demos, STEP_ROLES, options), read_csv(network, NETWORK_ROLES, options)]
    if coordinates:
        tables.append(read_csv(coordinates, PLACE_ROLES, options))
    check_mapping(*tables)
    moves, states = read_moves(tables[1])
    return NetworkProblem(
        wrap(Model, Network(moves, discount)),
        wrap(Demonstrations, read_steps(tables[0], states)),
        read_places(tables[2], moves.states) if coordinates else None,
    )
