"""Inverse reinforcement learning of rewards and dynamics together."""

from . import interop, terrain
from .estimation.m_estimate import m_estimate
from .estimation.prior import Prior
from .estimation.reirl import reirl
from .fitting import fit
from .models.estimable import WarmStart
from .models.mixture.mixture import Mixture
from .models.model import Model
from .models.pool.pool import Pool
from .plots.flows import plot_flows
from .problem.demonstrations.demonstrations import Demonstrations
from .problem.dynamics.boltzmann import BoltzmannDynamics, Dynamics
from .problem.dynamics.transitions import Transitions
from .problem.mdp.mdp import MDP
from .problem.memory import Memory
from .problem.tracks.grid import grid_from_tracks
from .results.comparison import likelihood_ratio_test
from .results.result import Result, load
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
    "Memory",
    "Mixture",
    "Model",
    "Pool",
    "Prior",
    "Result",
    "Solution",
    "Transitions",
    "WarmStart",
    "fit",
    "grid_from_tracks",
    "interop",
    "likelihood_ratio_test",
    "load",
    "logsumexp",
    "m_estimate",
    "plot_flows",
    "reirl",
    "solve",
    "terrain",
]
