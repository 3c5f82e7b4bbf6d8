"""Fisher scoring on functions whose maximum is known."""

import numpy as np
import pytest

from fastserd.optimisers.objective import Point
from fastserd.optimisers.scoring import fisher_scoring


class Poisson:
    """The function Σ (x - exp x), with its maximum at 0. A rough gradient is off by `bias`."""

    noise, columns_per_evaluation = 1e-12, 1.0

    def __init__(self, bias=0.0):
        self.bias, self.evaluations, self.curvatures = bias, [], 0

    def try_at(self, x, gain=0.0):
        self.evaluations.append(x[0])
        is_rough = gain > 1e-3
        gradient = 1 - np.exp(x) + self.bias * is_rough
        return Point(x, float((x - np.exp(x)).sum()), gradient, error=0.01 * is_rough)

    def curvature(self, point):
        self.curvatures += 1
        return np.diag(np.exp(point.x))


def test_an_approximation_follows_the_point_and_replaces_the_fisher_matrix():
    objective, seen = Poisson(), []

    def approximation(point):
        seen.append(point.x)
        return 1.1 * np.diag(np.exp(point.x))

    start = objective.try_at(np.array([1.0, -0.5, 0.3]))
    point, converged = fisher_scoring(objective, start, 1e-12, lambda _: None, approximation)
    assert converged
    assert point.x == pytest.approx(0, abs=1e-5)
    assert objective.curvatures == 0
    np.testing.assert_array_equal(seen[-1], point.x)


def test_a_rough_gradient_that_misleads_a_step_is_computed_again():
    objective = Poisson(bias=0.01)
    start = objective.try_at(np.array([1e-3]), gain=1.0)
    point, converged = fisher_scoring(objective, start, 1e-12, lambda _: None)
    assert converged
    assert point.x == pytest.approx(0, abs=1e-5)
    assert objective.evaluations.count(start.x[0]) == 2
