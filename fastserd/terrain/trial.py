"""One run of the experiment: sample demonstrations, fit them with each method, score the fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimation.m_estimate import m_estimate
from ..estimation.prior import Prior
from ..estimation.reirl import reirl
from ..estimation.run import Run, Status
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.records import record_of
from ..tasks.blas import one_blas_thread
from .metrics import dynamics_kl, held_out_log_likelihood, policy_kl
from .world import World

BASELINES = "mdce_irl", "reirl"
METHODS = "serd", "serd_no_prior", *BASELINES
METRICS = "log_likelihood", "dynamics_kl", "policy_kl", "transfer_log_likelihood"
COLUMNS = (
    *(("size", int), ("repeat", int), ("method", str), ("converged", bool)),
    *((name, float) for name in ("grey_weight", "goal_weight", *METRICS)),
)
Row = dict[str, Any]
# Without a prior, the likelihood of a few demonstrations often has no maximum, and the weights grow
# without bound. So the iterations are limited.
MAX_ITER = 200
_TOL = 1e-4


@dataclass(frozen=True)
class Trial:
    """The settings that all runs share. Calling it performs one run.

    It is picklable, so that it can be sent to a worker.
    """

    world: World
    transfer_world: World
    length: int
    prior: Prior
    seed: int
    methods: tuple[str, ...] = METHODS

    def __call__(self, run: tuple[int, int]) -> list[Row]:
        """Perform the run (size, repeat), independently of all others. Returns a row per method."""
        size, repeat = run
        rng = np.random.default_rng([self.seed, size, repeat])
        rows = []
        with one_blas_thread():
            demos = self.world.solution.sample(self.world.start, size, self.length, rng)
            weights = rng.uniform(-10, 10, 2)
            for method in self.methods:
                theta, converged = self._estimate(method, demos, weights, rng)
                values = size, repeat, method, converged, *theta[:2], *self.score(theta).values()
                rows.append(
                    {name: kind(x) for (name, kind), x in zip(COLUMNS, values, strict=True)}
                )
        return rows

    def _estimate(
        self, method: str, demos: Demonstrations, weights: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, bool]:
        """Fit `demos` from the initial `weights`. Returns theta and whether the fit converged."""
        model = self.world.model
        prior = None if method == "serd_no_prior" else self.prior
        if method == "reirl":
            return reirl(model, demos, prior, rng=rng), True
        counted = m_estimate(model.mdp.dynamics, demos, self.prior.dynamics_weight or 1.0)
        likelihood = record_of(model).bind(demos)
        free = np.ones(model.n_parameters, bool)
        free[weights.size :] = method != "mdce_irl"  # MDCE IRL keeps the counted dynamics
        # Unlike `fit`, a `Run` does not warn. The experiment counts the unconverged fits instead.
        run = Run(
            likelihood=likelihood,
            prior=prior,
            free=free,
            tol=_TOL,
            max_iter=MAX_ITER,
            rewards_first=True,
        )
        estimate = run((model.pack(weights, dynamics=counted), None))
        if estimate.status is Status.INTERRUPTED:  # an unfinished fit must not be stored
            raise KeyboardInterrupt
        return estimate.theta, estimate.status is Status.CONVERGED

    def score(self, theta: np.ndarray) -> dict[str, float]:
        """Return the METRICS of theta. Every run is scored on the same held-out trajectories."""
        log_likelihood, after_transfer = (
            # No training set has size 0, so this seed differs from those of all training sets.
            held_out_log_likelihood(
                world, theta, length=self.length, rng=np.random.default_rng([self.seed, 0, i])
            )
            for i, world in enumerate((self.world, self.transfer_world))
        )
        divergences = dynamics_kl(self.world, theta), policy_kl(self.world, theta)
        values = log_likelihood, *divergences, after_transfer
        return dict(zip(METRICS, values, strict=True))
