"""A model over some of the states of another model, with which it shares its parameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...problem.demonstrations.steps import Steps
from ...problem.dynamics.layout import Layout
from ...problem.labels import Axis
from ...problem.mdp.process import Process
from ..seam.parameters import Parameters
from ..steps.observed import ObservedSteps
from .model import MDPModel


@dataclass(frozen=True, eq=False)
class PartModel(MDPModel):
    """A model whose dynamics are those of `whole`, read through another layout."""

    whole: MDPModel = field(kw_only=True)

    @cached_property
    def parameters(self) -> Parameters:
        return self.whole.parameters

    def at(self, theta: np.ndarray) -> tuple[Process, Process]:
        believed, world = self.whole.at(theta)
        own_world = replace(self.world, dynamics=world.dynamics, discount=world.discount)
        if self.believed is None:
            return own_world, own_world
        changed = replace(self.believed, dynamics=believed.dynamics, discount=believed.discount)
        return changed, own_world

    def match(self, steps: Steps) -> ObservedSteps:
        return ObservedSteps.in_process(self.world, steps)

    def likelihood(self, observed: Any, guess: Any) -> Any:
        raise NotImplementedError("the likelihood that made this part evaluates it")


def process_over(
    process: Process, states: np.ndarray, layout: Layout, terminal: np.ndarray
) -> Process:
    """Return a process without goals over copies of these states, which `layout` joins."""
    allowed = process.allowed[states]
    allowed |= (terminal & ~allowed.any(axis=1))[:, None]
    return replace(
        process,
        layout=layout.with_terminal(terminal),
        terminal=terminal,
        allowed=allowed,
        has_terminal=bool(terminal.any()),
        restricted=not allowed.all(),
        states=Axis("state", states.size, None),
        actions=replace(process.actions, ids=False),  # Steps in a part have numbers, not labels.
        goals=None,
    )
