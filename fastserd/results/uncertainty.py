"""Standard errors, and which parameters the demonstrations identify at all."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..models.seam.dynamics import jacobian_in
from ..models.seam.likelihood import Likelihood, NoiseEstimate, require_information_memory
from ..models.seam.parameters import SHARED
from ..models.steps.likelihood import sample_of
from ..problem.checks import check_choice
from ..problem.records import record_of
from ..tasks.blas import one_blas_thread
from .fitted import Fitted
from .units import Units, sampling_units

KINDS = "fisher", "bhhh", "sandwich"


@dataclass(frozen=True, kw_only=True)
class StandardErrors:
    """Standard errors: 0 for what was fixed, and inf for what is not identified or diverges.

    Attributes
    ----------
    reward_weights : ndarray, (d,)
    dynamics, belief : ndarray (G, K), or None for `Transitions`
        The errors of the probabilities, by the delta method. If the members of a pool each have
        their own, or the classes of a mixture, this is a list or dict of them.
    discount, noise : float, or None if it is not learned
    shares : ndarray (classes,), or None unless the model is a mixture
    """

    reward_weights: np.ndarray
    dynamics: Any
    belief: Any
    discount: Any = None
    noise: Any = None
    shares: Any = None


class ErrorArrays(NamedTuple):
    """Standard errors in the order of theta, before they are arranged as `StandardErrors`."""

    of_theta: np.ndarray  # not computed for the parameters of transition models
    of_probabilities: list[np.ndarray]  # (G, K) for each transition model
    of_noises: dict[int, float]  # by the position of the member

    def public(self, fit: Fitted) -> StandardErrors:
        """Return them by block, in the form of the fit's model."""
        by_block = fit.record.by_block(self.of_theta, self.of_probabilities)
        return StandardErrors(**by_block, noise=fit.record.collect_shared(self.of_noises))


class Spectrum:
    """The eigenvectors of an information matrix, split into identified and flat directions."""

    def __init__(self, matrix: np.ndarray, likelihood: Likelihood, columns: np.ndarray) -> None:
        feature_sizes = likelihood.parameters.scales.sizes
        is_weight = columns < feature_sizes.size
        self._sizes = np.ones(columns.size)
        self._sizes[is_weight] = feature_sizes[columns[is_weight]]
        # Information below this is the linear solver's noise, which scaling would make look real.
        noise = likelihood.sizes.total_weight * (1e-7 * self._sizes) ** 2
        self._informed = informed = np.diag(matrix) > noise
        scale = 1 / np.sqrt(np.diag(matrix)[informed])
        correlations = matrix[np.ix_(informed, informed)] * np.outer(scale, scale)
        eigenvalues, vectors = np.linalg.eigh(correlations)
        self._identified = identified = eigenvalues > 1e-11 * eigenvalues.max(initial=0)
        self._directions = np.zeros((columns.size, eigenvalues.size))
        self._directions[informed] = scale[:, None] * vectors
        # root @ root.T is the inverse of the matrix on the identified directions.
        self.root = self._directions[:, identified] / np.sqrt(eigenvalues[identified])
        self.rank = int(identified.sum())

    def identifies(self, gradients: sp.csr_array) -> np.ndarray:
        """Return, for each row of `gradients`, whether it is zero along all flat directions."""
        squares = (gradients @ self._directions) ** 2
        along_flat = squares[:, ~self._identified].sum(axis=1) > 1e-10 * squares.sum(axis=1)
        magnitudes = abs(gradients) @ sp.diags_array(1 / self._sizes)
        return ~along_flat & (magnitudes @ ~self._informed <= 1e-6 * magnitudes.sum(axis=1))


class Covariance(NamedTuple):
    """The covariance root @ root.T of the parameters `Fitted.interior`."""

    spectrum: Spectrum
    root: np.ndarray

    def errors(self, gradients: sp.csr_array) -> np.ndarray:
        """Return the standard errors of quantities with these gradients, by the delta method."""
        errors = np.linalg.norm(gradients @ self.root, axis=1)
        return np.where(self.spectrum.identifies(gradients), errors, np.inf)


def covariance_of(fit: Fitted, kind: str) -> Covariance | None:
    """Return the covariance of this kind, or None if no parameter is free. It is computed once."""
    check_choice(kind, "kind", KINDS)
    if kind not in fit.covariances:
        with one_blas_thread():
            fit.covariances[kind] = _sandwich(fit) if kind == "sandwich" else _inverse(fit, kind)
    return fit.covariances[kind]


def _inverse(fit: Fitted, kind: str) -> Covariance | None:
    """Return the inverse of the Fisher information, or of the scores' outer products (BHHH)."""
    likelihood, theta, columns = fit.likelihood(), fit.estimate.theta, fit.interior
    if not columns.size:
        return None
    if kind == "fisher":
        matrix = likelihood.information(theta, columns)
    else:
        # An outcome that is not expected to occur has tiny scores. Scaled to a unit diagonal, they
        # would look like a feature's, so they are left out.
        occurs = np.ones(theta.size)
        for model in fit.parameters.transition_models:
            if model.is_boltzmann:
                expected = model.at(theta).probabilities * likelihood.sizes.n_steps
                occurs[model.indices] = expected.reshape(-1) > 0.05
        matrix = likelihood.score_products(theta, columns)
        matrix *= np.outer(occurs[columns], occurs[columns])
    spectrum = Spectrum(matrix, likelihood, columns)
    return Covariance(spectrum, spectrum.root)


def _sandwich(fit: Fitted) -> Covariance | None:
    """Return F⁻¹ C F⁻¹, for the Fisher information F and the total score's covariance C."""
    likelihood, theta, columns = fit.likelihood(), fit.estimate.theta, fit.interior
    units = sampling_units(likelihood.sample(), 'kind="sandwich"')
    bread = covariance_of(fit, "fisher")
    if bread is None:
        return None
    # The score of a shared parameter sums to zero only over all members, so they form one sample.
    if (fit.parameters.owners[columns] == SHARED).any():
        units = units._replace(strata=np.zeros_like(units.strata))
    meat = _covariance_of_total(likelihood.trajectory_scores(theta, columns), units)
    eigenvalues, vectors = np.linalg.eigh(bread.root.T @ meat @ bread.root)
    return bread._replace(root=bread.root @ (vectors * np.sqrt(np.maximum(eigenvalues, 0))))


def _covariance_of_total(trajectory_scores: Any, units: Units) -> np.ndarray:
    """Estimate the covariance of the weighted total score from its spread over the units.

    A stratum of n units contributes n / (n - 1) times the sum of squares about its own mean. A
    stratum of one unit has no spread, and contributes its square about zero.
    """

    def gram(rows: Any, factors: np.ndarray) -> np.ndarray:
        product = rows.T @ (sp.diags_array(factors) @ rows)
        return product.toarray() if sp.issparse(product) else product

    _, stratum, n = np.unique(units.strata, return_inverse=True, return_counts=True)
    unit_scores = units.weights @ trajectory_scores
    membership = sp.csr_array((np.ones(stratum.size), (stratum, np.arange(stratum.size))))
    freedom = np.maximum(n - 1, 1)
    squares = gram(unit_scores, (n / freedom)[stratum])
    return squares - gram(membership @ unit_scores, (n > 1) / freedom)


def errors_of(fit: Fitted, kind: str) -> ErrorArrays:
    """Return the standard errors of the probabilities, and of all other parameters."""
    covariance, parameters = covariance_of(fit.whole, kind), fit.parameters

    def errors(gradients: sp.csr_array | None, shape: tuple[int, ...]) -> np.ndarray:
        if gradients is None or covariance is None:
            return np.zeros(shape)
        return covariance.errors(gradients).reshape(shape)

    of_probabilities, is_plain = [], np.ones(parameters.size, bool)
    for model in parameters.transition_models:
        dynamics = model.at(fit.estimate.theta)
        jacobian = jacobian_in(dynamics, fit.indices_in_whole[model.indices], fit.whole.interior)
        of_probabilities.append(errors(jacobian, dynamics.probabilities.shape))
        is_plain[model.indices] = False
    of_theta, plain = np.zeros(parameters.size), np.flatnonzero(is_plain)
    of_theta[plain] = errors(_selection(fit)[plain], plain.shape)
    of_theta[fit.estimate.limits.no_standard_error] = np.inf
    noises = fit.noise_estimates(fit.whole.interior)
    of_noises = {noise.member: _noise_error(fit, noise, kind) for noise in noises}
    return ErrorArrays(of_theta, of_probabilities, of_noises)


def _noise_error(fit: Fitted, noise: NoiseEstimate, kind: str) -> float:
    """Return the error of a learned noise: its own, together with what it inherits from theta."""
    covariance, own = covariance_of(fit.whole, kind), noise.error
    if kind == "sandwich" and own < np.inf:
        steps = record_of(fit.member_demos[noise.member])
        units = sampling_units(sample_of(steps, steps.lengths > 0), 'kind="sandwich"')
        own = np.sqrt(_covariance_of_total(noise.influences[:, None], units)[0, 0])
    inherited = 0.0 if covariance is None else np.linalg.norm(noise.gradient @ covariance.root)
    return float(np.hypot(own, inherited))


def _selection(fit: Fitted) -> sp.csr_array:
    """Return the gradient of each entry of theta in the parameters that a covariance is over."""
    identity = sp.eye_array(fit.whole.free.size, format="csr")
    return identity[fit.indices_in_whole][:, fit.whole.interior]


def covariance_matrix(fit: Fitted, kind: str) -> np.ndarray:
    """Return the covariance of theta. An entry without an error has variance inf."""
    covariance, size = covariance_of(fit.whole, kind), fit.free.size
    require_information_memory(size)
    infinite, root = fit.estimate.limits.no_standard_error, np.zeros((size, 0))
    if covariance is not None:
        selection = _selection(fit)
        infinite = infinite | np.isinf(covariance.errors(selection))
        root = selection @ covariance.root * ~infinite[:, None]
    return root @ root.T + np.diag(np.where(infinite, np.inf, 0.0))


def is_identified(fit: Fitted, i: int) -> bool:
    """Return whether the demonstrations identify theta[i], even if it lies at a limit."""
    whole, index = fit.whole, fit.indices_in_whole[i]
    if whole.estimate.limits.no_standard_error[index]:
        whole = whole.without_limits
    covariance = covariance_of(whole, "fisher")
    return covariance is None or covariance.errors(_selection(whole)[[index]])[0] < np.inf
