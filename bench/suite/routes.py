"""asv benchmarks of the time and peak memory on networks."""

import numpy as np

import fastserd as fs

from .costs import _Benchmark
from .networks import ROAD_WEIGHTS, lattice, roads, staircases, trips


class _Routes(_Benchmark):
    """Sets up "roads-N", a network of N links, or "cost-C", a 256² lattice with step cost C."""

    param_names = ("workload",)

    def setup(self, name):
        if not hasattr(fs.Model, "from_network"):
            raise NotImplementedError  # which makes asv skip an older commit
        kind, size = name.split("-")
        if kind == "roads":
            self.network, self.theta = roads(int(size)), ROAD_WEIGHTS
            paths = trips(self.network, self.theta, min(int(size) // 10, 10_000))
        else:
            self.network, self.theta = lattice(256), np.array([-float(size)])
            paths = staircases(256, 1000)
        self.demos = fs.Demonstrations([(path, None) for path in paths])
        self.model = fs.Model.from_network(self.network.table())
        self.model.value_and_grad(self.theta, self.demos)


class RouteGradient(_Routes):
    """The log-likelihood and its gradient, after a first call has analysed the network."""

    params = ["roads-8000", "roads-100000", "cost-2", "cost-10"]

    def time_warm(self, name):
        self.model.value_and_grad(self.theta, self.demos)

    def peakmem_warm(self, name):
        self.model.value_and_grad(self.theta, self.demos)


class RoutePredictions(_Routes):
    """Best routes and samples for the origins and goals of the trips."""

    params = ["roads-8000"]

    def setup(self, name):
        super().setup(name)
        self.pairs = np.array([(states[0], states[-1]) for states, _ in self.demos]).T

    def time_best_routes(self, name):
        self.model.best_routes(self.theta, *self.pairs)

    def time_sample(self, name):
        self.model.sample(self.theta, *self.pairs, rng=0)


class RouteFit(_Routes):
    """The fit of a new model, with standard errors."""

    params = ["roads-8000"]

    def time_with_errors(self, name):
        fs.fit(fs.Model.from_network(self.network.table()), self.demos).standard_errors()
