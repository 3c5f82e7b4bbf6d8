"""The paper's terrain world, and its evaluation."""

from .experiment import run_experiment
from .metrics import dynamics_kl, held_out_log_likelihood, policy_kl, transfer
from .world import World

__all__ = [
    "World",
    "dynamics_kl",
    "held_out_log_likelihood",
    "policy_kl",
    "run_experiment",
    "transfer",
]
