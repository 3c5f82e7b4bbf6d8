"""The exceptions that a solve raises when it cannot return values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class ConvergenceError(RuntimeError):
    """A solve stopped before it reached its tolerance.

    Examples
    --------
    >>> import fastserd as fs
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]))
    >>> try:
    ...     fs.solve(mdp, [0.0], method="plain", max_iter=3)
    ... except fs.ConvergenceError:
    ...     print("three sweeps are too few")
    three sweeps are too few
    """


class PolicyLoop(NamedTuple):
    """The long-run behaviour of a policy that never terminates.

    Its average gain per step is Σ frequencies · reward + entropy.
    """

    frequencies: np.ndarray  # (S, A) the share of steps with each state and action; they sum to 1
    entropy: float  # the policy's average entropy per step
    problem: int = 0  # in a batch, the index of the problem that has this loop


class InfiniteValuesError(ValueError):
    """At discount 1, the agent gains by never terminating. `loop` shows how, if that is known."""

    # A model sets this. It returns the states of such a loop as text, which may take a few solves.
    name_loop: Callable[[], str] | None = None

    def __init__(self, state: str, loop: PolicyLoop | None = None) -> None:
        super().__init__(
            f"with discount 1 the value of {state} is infinite, or too large to compute: the agent "
            "gains by never reaching a terminal state (each choice also earns entropy). Lower the "
            "rewards, or use a horizon or a discount below 1"
        )
        self.loop = loop

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        """Pickle as a plain ValueError with the same message."""
        return ValueError, self.args
