"""asv benchmarks of iteration counts, which noise on the machine cannot change.

bench/check_counts.py compares them with the references in bench/counts.json.
"""

import fastserd as fs
from fastserd.models.estimable import guess_of
from fastserd.problem.records import record_of

from .goals import short_trips, together
from .workloads import estimation, nudged, workload


class Solve:
    """The outer iterations and the inner (linear solver) iterations of cold and warm solves."""

    params = ["terrain-128", "shuffled-128", "random-1000", "roads-10000", "chain-100"]
    params += ["walls-128", "eight-128", "heading-64", "weak-128", "slip-128"]
    param_names = ("workload",)
    unit, timeout = "iterations", 600

    def setup(self, name):
        load = workload(name)
        self.cold = fs.solve(mdp := load.mdp(), load.reward)
        self.warm = fs.solve(mdp, load.features @ nudged(load.weights), warm_start=self.cold)

    def track_outer(self, name):
        return self.cold.iterations

    def track_inner(self, name):
        return record_of(self.cold).inner_iterations

    def track_warm(self, name):
        return self.warm.iterations + record_of(self.warm).inner_iterations


class Gradient:
    """The iterations of a `value_and_grad` with a warm start."""

    unit, timeout = "iterations", 600

    def track_warm(self):
        (model, theta, demos), warm = estimation(128, 64, 60), fs.WarmStart()
        model.value_and_grad(nudged(theta), demos, warm_start=warm)
        before = guess_of(warm).iterations
        model.value_and_grad(theta, demos, warm_start=warm)
        return guess_of(warm).iterations - before


class Neighbourhoods:
    """The states per goal that are solved for short trips on a 256² map."""

    unit, timeout = "states", 600

    def track_size(self):
        (model, theta, demos), warm = together(256, short_trips(256, 4)), fs.WarmStart()
        model.log_likelihood(theta, demos, warm_start=warm)
        return sum(group.size for group in guess_of(warm).neighbourhoods[1]) // 4


class Fit:
    """The likelihood evaluations of a whole joint fit."""

    unit, timeout = "evaluations", 600

    def track_evaluations(self):
        model, _, demos = estimation(32, 64, 60)
        return record_of(fs.fit(model, demos)).estimate.evaluations
