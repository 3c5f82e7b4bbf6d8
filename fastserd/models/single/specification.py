"""One model as the likelihoods take it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...problem.mdp.process import Process
from ...problem.records import Record
from ..seam.dynamics import parameters_of, with_parameters, without_states
from ..seam.parameters import Parameters, Table
from .features import Features


@dataclass(frozen=True, eq=False)
class Specification(Record):
    """An agent with a linear reward, which plans in `believed` and moves in `world`."""

    world: Process
    features: Features
    believed: Process | None = None  # None if it knows the true dynamics
    feature_names: tuple[str, ...] | None = None
    learns_discount: bool = False

    @property
    def processes(self) -> dict[str, Process]:
        """The process of each block of dynamics parameters, in theta's order."""
        return ({"belief": self.believed} if self.believed else {}) | {"dynamics": self.world}

    @cached_property
    def parameters(self) -> Parameters:
        first = self.features.count
        own, blocks, tables = [np.zeros(first)], {"reward_weights": slice(0, first)}, []
        for name, process in self.processes.items():
            own.append(parameters_of(process.dynamics))
            blocks[name], first = slice(first, first + own[-1].size), first + own[-1].size
            if own[-1].size:
                dynamics = without_states(process.dynamics)
                groups = np.ones(len(dynamics.probabilities), bool)
                tables.append(Table(name, np.arange(blocks[name].start, first), dynamics, groups))
        if self.learns_discount:
            own.append(np.array([self.world.discount]))
            blocks["discount"] = slice(first, first + 1)
        return Parameters(
            np.concatenate(own),
            blocks,
            self.features.scales,
            tuple(tables),
            self.feature_names,
            discount=self.world.discount,
            timed=self.world.horizon is not None,
        )

    @property
    def belief_block(self) -> slice:
        """Where in theta the dynamics are that the agent plans with."""
        return self.parameters.blocks["belief" if self.believed else "dynamics"]

    @property
    def dynamics_block(self) -> slice:
        return self.parameters.blocks["dynamics"]

    def at(self, theta: np.ndarray) -> tuple[Process, Process]:
        """What the agent plans with at theta, and what it moves in."""
        world = with_parameters(self.world, theta[self.dynamics_block])
        believed = self.believed and with_parameters(self.believed, theta[self.belief_block])
        if self.learns_discount:
            world = replace(world, discount=float(theta[-1]))
            believed = believed and replace(believed, discount=world.discount)
        return believed or world, world
