"""Adapters to other libraries. Each imports its library only when it is used.

- Reading problems and demonstrations: `convert.py` (Gymnasium, QuantEcon, imitation) and
  `networkx.py`, whose code is in `streets/`. Start with `convert.py`.
- Drop-in replacements for other libraries' functions: `imitation.py` and `irl_maxent.py`. They are
  built on `dense.py` and `maxent_mdp.py`, and installed by `patching.py`.
- Differentiable solves: `torch.py` and `jax.py`, which share the NumPy code in `autodiff/`.
"""

from . import imitation, irl_maxent, jax, torch
from .convert import Problem, from_gymnasium, from_imitation, from_quantecon
from .networkx import from_networkx

__all__ = [
    "Problem",
    "from_gymnasium",
    "from_imitation",
    "from_networkx",
    "from_quantecon",
    "imitation",
    "irl_maxent",
    "jax",
    "torch",
]
