"""Adapters to other libraries. Each imports its peer only when it needs it."""

from . import imitation, irl_maxent, torch
from .convert import Problem, from_gymnasium, from_imitation, from_quantecon

__all__ = [
    "Problem",
    "from_gymnasium",
    "from_imitation",
    "from_quantecon",
    "imitation",
    "irl_maxent",
    "torch",
]
