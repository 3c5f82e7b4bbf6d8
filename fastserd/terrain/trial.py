"""One run of the evaluation: draw demonstrations, fit them by each method, and score the fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimation.prior import Prior
from ..estimation.reirl import reirl
from ..estimation.run import Run, Status
from ..estimation.start import m_estimate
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
# Without a prior, few demonstrations often have no best fit, and the weights grow without end.
MAX_ITER = 200
_TOL = 1e-4


@dataclass(frozen=True)
class Trial:
    """Everything that the runs share. Picklable, so that it can go to a worker."""

    world: World
    transfer_world: World
    length: int
    prior: Prior
    seed: int
    methods: tuple[str, ...] = METHODS

    def __call__(self, run: tuple[int, int]) -> list[Row]:
        """A row for each method. It depends on (size, repeat) and on no other run."""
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
        model, prior = self.world.model, None if method == "serd_no_prior" else self.prior
        if method == "reirl":
            return reirl(model, demos, prior, rng=rng), True
        counted = m_estimate(model.mdp.dynamics, demos, self.prior.dynamics_weight or 1.0)
        likelihood, free = record_of(model).bind(demos), np.ones(model.n_parameters, bool)
        free[weights.size :] = method != "mdce_irl"
        # A run, unlike `fit`, does not warn: the experiment counts those that do not converge.
        run = Run(
            likelihood=likelihood,
            prior=prior,
            free=free,
            tol=_TOL,
            max_iter=MAX_ITER,
            rewards_first=True,
        )
        estimate = run((model.pack(weights, dynamics=counted), None))
        if estimate.status is Status.INTERRUPTED:  # half a fit must not be stored as a run
            raise KeyboardInterrupt
        return estimate.theta, estimate.status is Status.CONVERGED

    def score(self, theta: np.ndarray) -> dict[str, float]:
        """The value of each of METRICS. All runs are tested on the same held-out trajectories."""
        here, there = (
            # Size 0 is no training set's, so these draws are apart from all of them.
            held_out_log_likelihood(
                world, theta, length=self.length, rng=np.random.default_rng([self.seed, 0, i])
            )
            for i, world in enumerate((self.world, self.transfer_world))
        )
        values = here, dynamics_kl(self.world, theta), policy_kl(self.world, theta), there
        return dict(zip(METRICS, values, strict=True))
