"""Standard errors, and which parameters the demonstrations identify at all."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..estimation.limits import Limits
from ..models.seam.dynamics import placed_jacobian
from ..models.seam.likelihood import Likelihood, require_information_memory
from ..models.seam.parameters import Table
from ..problem.checks import check_choice
from ..tasks.blas import one_blas_thread
from .fitted import Fitted, by_block

KINDS = "fisher", "bhhh", "sandwich"


@dataclass(frozen=True, kw_only=True)
class StandardErrors:
    """Standard errors: 0 for what was held fixed, and inf for what is not identified or has no
    maximum.

    Attributes
    ----------
    reward_weights : ndarray, (d,)
    dynamics, belief : ndarray (G, K), or None for `Transitions`
        Those of the probabilities, by the delta method. Where the members of a pool each have
        their own, a list or dict of them.
    discount : float, or None if it is not learned
    """

    reward_weights: np.ndarray
    dynamics: Any
    belief: Any
    discount: Any = None


class Spectrum:
    """An information matrix, split into the directions that it knows and those that it does not."""

    def __init__(self, matrix: np.ndarray, likelihood: Likelihood, columns: np.ndarray) -> None:
        sizes = likelihood.parameters.scales.sizes
        self._sizes = np.ones(columns.size)
        self._sizes[columns < sizes.size] = sizes[columns[columns < sizes.size]]
        # Scores below this are the linear solver's noise, and scaling would pass them for signal.
        noise = likelihood.census.n_steps * (1e-7 * self._sizes) ** 2
        self._informed = informed = np.diag(matrix) > noise
        scale = 1 / np.sqrt(np.diag(matrix)[informed])
        values, vectors = np.linalg.eigh(
            matrix[np.ix_(informed, informed)] * np.outer(scale, scale)
        )
        known = values > 1e-11 * values.max(initial=0)
        directions = np.zeros((columns.size, values.size))
        directions[informed] = scale[:, None] * vectors
        self._directions, self._known = directions, known
        self.root = directions[:, known] / np.sqrt(values[known])  # root rootᵀ is the inverse
        self.rank = int(known.sum())

    def identifies(self, gradients: sp.csr_array) -> np.ndarray:
        """Whether each of the quantities with these gradients stands still along every flat
        direction."""
        along = (gradients @ self._directions) ** 2
        flat = along[:, ~self._known].sum(axis=1) > 1e-10 * along.sum(axis=1)
        sizes = abs(gradients) @ sp.diags_array(1 / self._sizes)
        return ~flat & (sizes @ ~self._informed <= 1e-6 * sizes.sum(axis=1))


class Covariance(NamedTuple):
    """That of the independent free parameters, as a square root."""

    spectrum: Spectrum
    root: np.ndarray

    def errors(self, gradients: sp.csr_array) -> np.ndarray:
        """Those of some quantities, by the delta method."""
        spread = np.linalg.norm(gradients @ self.root, axis=1)
        return np.where(self.spectrum.identifies(gradients), spread, np.inf)


def covariance_of(fit: Fitted, kind: str) -> Covariance | None:
    """None if no parameter is free."""
    check_choice(kind, "kind", KINDS)
    if kind not in fit.covariances:
        with one_blas_thread():
            fit.covariances[kind] = _covariance(fit, kind)
    return fit.covariances[kind]


def _covariance(fit: Fitted, kind: str) -> Covariance | None:
    likelihood, theta, columns = fit.likelihood(), fit.estimate.theta, fit.interior
    if kind == "sandwich":
        n, bread = likelihood.census.n_trajectories, covariance_of(fit, "fisher")
        if n < 2:
            raise ValueError(
                'kind="sandwich" needs at least 2 trajectories, and dozens to be accurate'
            )
        if bread is None:
            return None
        meat = likelihood.trajectory_scores(theta, columns).covariance(n)
        values, vectors = np.linalg.eigh(bread.root.T @ meat @ bread.root)
        return bread._replace(root=bread.root @ (vectors * np.sqrt(np.maximum(values, 0))))
    if not columns.size:
        return None
    if kind == "bhhh":
        # Scaled up, the scores of an outcome that never happens would pass for a feature's.
        possible = np.ones(theta.size)
        for table in fit.parameters.tables:
            if table.is_boltzmann:
                expected = table.at(theta).probabilities * likelihood.census.n_steps
                possible[table.indices] = expected.reshape(-1) > 0.05
        outer = likelihood.scores(theta, columns).of_steps
        spectrum = Spectrum(outer * np.outer(*[possible[columns]] * 2), likelihood, columns)
    else:
        spectrum = Spectrum(likelihood.information(theta, columns), likelihood, columns)
    return Covariance(spectrum, spectrum.root)


def standard_errors(fit: Fitted, kind: str) -> StandardErrors:
    """The errors of the weights and of the probabilities."""
    covariance, columns, indices = covariance_of(fit.whole, kind), fit.whole.interior, fit.indices

    def errors(gradients: sp.csr_array | None, shape: tuple[int, ...]) -> np.ndarray:
        if gradients is None or covariance is None:
            return np.zeros(shape)
        return covariance.errors(gradients).reshape(shape)

    def of_table(table: Table) -> np.ndarray:
        dynamics = table.at(fit.estimate.theta)
        jacobian = placed_jacobian(dynamics, indices[table.indices], columns)
        return errors(jacobian, dynamics.probabilities.shape)

    plain = np.r_[: fit.parameters.n_weights, fit.parameters.block("discount")]
    spread = np.zeros(indices.size)
    spread[plain] = errors(_picking(fit)[plain], plain.shape)
    spread[fit.estimate.limits.lost] = np.inf
    return StandardErrors(
        reward_weights=spread[: fit.parameters.n_weights],
        discount=fit.by_discount(spread),
        **by_block(fit.parameters, of_table),
    )


def _picking(fit: Fitted) -> sp.csr_array:
    """The gradient of each entry of theta with respect to those that a covariance is over."""
    return sp.eye_array(fit.whole.free.size, format="csr")[fit.indices][:, fit.whole.interior]


def covariance_matrix(fit: Fitted, kind: str) -> np.ndarray:
    """That of theta. What has no standard error has variance inf, and zeros beside it."""
    covariance, size = covariance_of(fit.whole, kind), fit.free.size
    require_information_memory(size)
    lost, root = fit.estimate.limits.lost, np.zeros((size, 0))
    if covariance is not None:
        picking = _picking(fit)
        lost = lost | np.isinf(covariance.errors(picking))
        root = picking @ covariance.root * ~lost[:, None]
    return root @ root.T + np.diag(np.where(lost, np.inf, 0.0))


def discount_note(fit: Fitted, i: int) -> str:
    """Why the discount at index `i` has no standard error, if it has none."""
    whole, index = fit.whole, fit.indices[i]
    if not whole.free[index]:
        return ""
    if whole.estimate.limits.lost[index]:
        # A prior can push a discount to an end of which the demonstrations say nothing.
        unheld = whole.estimate._replace(limits=Limits.none(whole.free.size))
        whole = whole.covariances.setdefault("unheld", replace(whole, estimate=unheld))
    covariance = covariance_of(whole, "fisher")
    if covariance and covariance.errors(_picking(whole)[[index]])[0] == np.inf:
        return "not identified"
    return f"runs to {round(fit.estimate.theta[i])}" if fit.estimate.limits.lost[i] else ""
