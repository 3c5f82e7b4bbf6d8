"""The terrain task of the paper's section 6, and the experiment that evaluates methods on it.

Start with `world.py`. A `World` is built from a picture (`pictures.py`), which may be generated
(`landscape.py`), and from the moves, goal and start cells of its grid (`grid.py`).

The experiment starts in `experiment.py`. Each of its runs (`trial.py`) is scored (`metrics.py`) and
stored (`run_folder.py`), and then all runs are summarised (`statistics.py`).
"""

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
