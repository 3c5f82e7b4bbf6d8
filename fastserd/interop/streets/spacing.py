"""Estimates how far an agent travels between two GPS fixes, from roughly matched distances.

Each track has a rate, and the spacing of a gap is that rate times the gap's interval. The distance
is a mixture of a stop, a part of the spacing, and the full spacing; see `Fixes.gaps`. The rates of
all tracks have a common distribution on a grid, which is found by expectation maximisation
(empirical Bayes). So a short track borrows its rate from those that are like it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from ...kernels.hidden.along import STUDENT_PEAK
from ...problem.dynamics.layout import expand_runs

# The spreads that are tried, as shares of the spacing. The noise comes on top of them.
_JITTERS = 0.0, 0.04, 0.08, 0.14, 0.22, 0.35
_GAPS_PER_TRACK, _TRACKS_TO_CHOOSE, _TRACKS_TO_FIT, _ROUNDS = 10, 100, 1000, 20
_FIRST, _INNER, _LAST = range(3)
# The probabilities of a stop, a partial gap and a full one, for each kind of gap. They start the
# estimate, and count as much as a few gaps in it.
_PRIOR_SHARES = np.array([[0.02, 0.2, 0.78], [0.02, 0.08, 0.9], [0.05, 0.75, 0.2]])
_PRIOR_GAPS = 3.0
# About this share of the gaps may have any length, because a fix beside them is a stray.
_STRAY_SHARE = 0.01


class Spacing(NamedTuple):
    """The distribution of the distance across each of n gaps. All arrays are (n,)."""

    spacings: np.ndarray
    spreads: np.ndarray
    stopped: np.ndarray
    partial: np.ndarray


class _Gaps(NamedTuple):
    """Some gaps, track after track."""

    tracks: np.ndarray
    kinds: np.ndarray
    distances: np.ndarray
    intervals: np.ndarray

    def select(self, chosen: np.ndarray) -> "_Gaps":
        return _Gaps(*(column[chosen] for column in self))

    def of_some_tracks(self, count: int) -> "_Gaps":
        tracks = np.random.default_rng(0).permutation(np.unique(self.tracks))
        return self.select(np.isin(self.tracks, tracks[:count]))


class _Mixture(NamedTuple):
    """The distribution of the distances, with K possible rates."""

    rates: np.ndarray  # (K,), ascending
    jitter: float
    noise: float
    prior: np.ndarray  # (K,)
    shares: np.ndarray  # like `_PRIOR_SHARES`

    def densities(self, gaps: _Gaps) -> np.ndarray:
        """Return the density of each gap as a stop, as partial and as full, (n, 3, K)."""
        spacings, distances = np.outer(gaps.intervals, self.rates), gaps.distances[:, None]
        at_rest = math.sqrt(2) * self.noise
        spreads = np.hypot(at_rest, self.jitter * spacings)
        z, z_stopped = (distances - spacings) / spreads, distances / at_rest
        stopped = np.exp(-(z_stopped**2) / 2) / (math.sqrt(2 * math.pi) * at_rest)
        partial = ndtr(-z) * ndtr(z_stopped) / np.hypot(spacings, spreads / 2)
        inverse = 1 / (1 + z * z / 5)
        full = STUDENT_PEAK / spreads * inverse * inverse * inverse
        full += _STRAY_SHARE / (np.abs(distances) + spacings)
        return np.stack(np.broadcast_arrays(stopped, partial, full), axis=1)

    def log_joint(self, gaps: _Gaps, densities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-probability of each track and rate, and the gaps' densities (n, K)."""
        mixed = np.einsum("nc,nck->nk", self.shares[gaps.kinds], densities)
        firsts = np.flatnonzero(np.diff(gaps.tracks, prepend=-1))
        return np.add.reduceat(np.log(mixed), firsts) + np.log(self.prior), mixed

    def fitted(self, gaps: _Gaps) -> tuple[float, "_Mixture"]:
        """Return the log-likelihood, and the mixture with its prior and its shares estimated."""
        densities, mixture = self.densities(gaps), self
        _, track, counts = np.unique(gaps.tracks, return_inverse=True, return_counts=True)
        # In a track with few gaps, a detour cannot be told from a lower rate.
        weights = np.clip(counts - 2, 0.1, 2) ** 2
        for _ in range(_ROUNDS):
            log_joint, mixed = mixture.log_joint(gaps, densities)
            posterior = softmax(log_joint, axis=1)
            parts = np.einsum("nk,nck->nc", posterior[track] / mixed, densities)
            shares = _PRIOR_GAPS * _PRIOR_SHARES + mixture.shares * (
                np.eye(3)[gaps.kinds].T @ parts
            )
            prior = weights @ posterior / weights.sum() + 1e-4 / self.rates.size
            mixture = self._replace(prior=prior, shares=shares / shares.sum(axis=1, keepdims=True))
        return float(np.logaddexp.reduce(log_joint, axis=1).sum()), mixture


def estimate_spacing(
    tracks: np.ndarray, distances: np.ndarray, clocks: list[np.ndarray], noise: float
) -> Spacing:
    """Return the distribution of each of n gaps, which come track after track.

    `distances` (n,) may be inf, though not all. Each of the `clocks` has the gaps' intervals in
    some unit, (n,), and the one that explains the distances best is used.
    """
    _, tracks, counts = np.unique(tracks, return_inverse=True, return_counts=True)
    position, count = expand_runs(counts)[1], counts[tracks]
    kinds = np.where(position == count - 1, _LAST, np.where(position == 0, _FIRST, _INNER))
    stride = np.maximum(-((2 - count) // (_GAPS_PER_TRACK - 2)), 1)
    is_used = ((kinds != _INNER) | (position % stride == 0)) & np.isfinite(distances)
    is_used = is_used if is_used.any() else np.isfinite(distances)
    trials = []
    for intervals in clocks:
        gaps = _Gaps(tracks, kinds, distances, intervals).select(is_used)
        rates, few = _possible_rates(gaps, noise), gaps.of_some_tracks(_TRACKS_TO_CHOOSE)
        for jitter in _JITTERS:
            start = _Mixture(rates, jitter, noise, np.ones(rates.size) / rates.size, _PRIOR_SHARES)
            trials.append((*start.fitted(few), gaps, intervals))
    _, mixture, gaps, intervals = max(trials, key=lambda trial: trial[0])
    mixture = mixture.fitted(gaps.of_some_tracks(_TRACKS_TO_FIT))[1]

    posterior = np.tile(mixture.prior / mixture.prior.sum(), (counts.size, 1))
    cuts = np.searchsorted(gaps.tracks, np.unique(gaps.tracks)[_TRACKS_TO_FIT::_TRACKS_TO_FIT])
    for chunk in map(gaps.select, np.split(np.arange(gaps.tracks.size), cuts)):
        log_joint = mixture.log_joint(chunk, mixture.densities(chunk))[0]
        posterior[np.unique(chunk.tracks)] = softmax(log_joint, axis=1)
    cumulative, rates = posterior.cumsum(axis=1), mixture.rates
    low, middle, high = ((cumulative < level).sum(axis=1) for level in (0.16, 0.5, 0.84))
    errors = np.hypot((rates[high] - rates[low]) / 2, np.gradient(rates)[middle] / 3)
    spacings = rates[middle][tracks] * intervals
    variances = 2 * noise**2 + (mixture.jitter * spacings) ** 2 + (errors[tracks] * intervals) ** 2
    return Spacing(spacings, np.sqrt(variances), *mixture.shares[kinds, :2].T)


def _possible_rates(gaps: _Gaps, noise: float) -> np.ndarray:
    """Return a grid of rates that spans those of the gaps, and is finest where most of them are."""
    seen = np.maximum(gaps.distances, noise / 4) / gaps.intervals
    common = np.quantile(seen, np.linspace(0.02, 0.98, 40))
    return np.union1d(common, np.geomspace(common[0], 1.1 * seen.max(), 32))
