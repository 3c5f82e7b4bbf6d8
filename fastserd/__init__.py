"""Inverse reinforcement learning of rewards and dynamics together."""

from .problem.demonstrations import Demonstrations
from .problem.dynamics import BoltzmannDynamics, Dynamics
from .problem.mdp import MDP
from .problem.tracks import grid_from_tracks
from .problem.transitions import Transitions
from .solvers.errors import ConvergenceError
from .solvers.forward import solve
from .solvers.logsumexp import logsumexp
from .solvers.solution import Solution

__version__ = "0.1.0"

__all__ = [
    "MDP",
    "BoltzmannDynamics",
    "ConvergenceError",
    "Demonstrations",
    "Dynamics",
    "Solution",
    "Transitions",
    "grid_from_tracks",
    "logsumexp",
    "solve",
]
