"""Summaries of an experiment's runs: learning curves, and Welch's t-tests between methods."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import stdtr

from .trial import BASELINES, METHODS, METRICS

Columns = dict[str, np.ndarray]
_BOOTSTRAP_RESAMPLES = 2000


def as_columns(rows: Iterable[Mapping[str, Any]]) -> Columns:
    """Convert a table from a sequence of rows to a dict of columns."""
    rows = list(rows)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _metric_values(runs: Columns, metric: str, size: int, method: str) -> np.ndarray:
    """Return the values of `metric` over all repeats of one size and method."""
    return runs[metric][(runs["size"] == size) & (runs["method"] == method)]


def curves(runs: Columns) -> Columns:
    """Return the mean over repeats, its 95% interval and the median, by metric, method and size.

    The interval comes from a bootstrap. With one outlying fit, Student's t interval for a KL
    divergence would reach below zero.
    """
    rng = np.random.default_rng(0)
    rows = []
    for metric, method, size in itertools.product(METRICS, METHODS, np.unique(runs["size"])):
        values = _metric_values(runs, metric, size, method)
        means = rng.choice(values, (_BOOTSTRAP_RESAMPLES, values.size)).mean(axis=1)
        low, high = np.quantile(means, [0.025, 0.975])
        case = {"metric": metric, "method": method, "size": size, "median": np.median(values)}
        rows.append(case | {"mean": values.mean(), "low": low, "high": high})
    return as_columns(rows)


def welch_tests(runs: Columns) -> Columns:
    """Test each variant of SERD against each baseline, for every metric and size.

    A positive advantage means that SERD is better.
    """
    rows = []
    variants = [method for method in METHODS if method not in BASELINES]
    sizes = np.unique(runs["size"])
    for metric, method, baseline, size in itertools.product(METRICS, variants, BASELINES, sizes):
        sign = -1 if metric.endswith("_kl") else 1  # a smaller divergence is better
        of_method = sign * _metric_values(runs, metric, size, method)
        of_baseline = sign * _metric_values(runs, metric, size, baseline)
        case = {"metric": metric, "method": method, "baseline": baseline, "size": size}
        rows.append(case | _welch(of_method, of_baseline))
    return as_columns(rows)


def _welch(of_method: np.ndarray, of_baseline: np.ndarray) -> dict[str, float]:
    """Return Welch's two-sided t-test of two samples of equal size.

    It does not use scipy.stats, because importing that would slow down `import fastserd`.
    """
    advantage = of_method.mean() - of_baseline.mean()
    n = of_method.size
    variances = np.array([of_method.var(ddof=1), of_baseline.var(ddof=1)]) / n + 1e-100
    degrees_of_freedom = (n - 1) * variances.sum() ** 2 / (variances**2).sum()
    t = advantage / np.sqrt(variances.sum())
    return {"advantage": advantage, "t": t, "p_value": 2 * stdtr(degrees_of_freedom, -abs(t))}
