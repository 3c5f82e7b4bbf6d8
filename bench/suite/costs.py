"""asv benchmarks of the time and peak memory of solves, gradients and fits."""

import copy

import fastserd as fs

from .workloads import GRIDS, estimation, nudged, workload


class _Benchmark:
    """The asv settings that the timing benchmarks share."""

    number, repeat, rounds, warmup_time = 1, (5, 30, 3.0), 2, 0
    timeout = 600  # seconds; the first benchmark to run also compiles the kernels


class Solve(_Benchmark):
    """Cold and warm solves of each kind of workload."""

    params = [
        "terrain-32",
        "terrain-256",
        "shuffled-256",
        *GRIDS,
        "random-1000",
        "roads-1000",
        "chain-10000",
    ]
    param_names = ("workload",)

    def setup(self, name):
        load = workload(name)
        self.reward, self.fresh, self.used = load.reward, load.mdp(), load.mdp()
        self.before = fs.solve(self.used, load.features @ nudged(load.weights))

    def time_cold(self, name):
        fs.solve(self.fresh, self.reward)

    def time_warm(self, name):
        fs.solve(self.used, self.reward, warm_start=self.before)

    def peakmem_cold(self, name):
        fs.solve(self.fresh, self.reward)


class Estimate(_Benchmark):
    """Gradients and whole fits on the terrain world."""

    params = [32, 128]
    param_names = ("side",)

    def setup(self, side):
        self.model, self.theta, self.demos = estimation(side, 64, 60)
        self.warm = fs.WarmStart()
        self.model.value_and_grad(nudged(self.theta), self.demos, warm_start=self.warm)
        self.model.q_gradient(self.theta)

    def time_value_and_grad(self, side):
        self.model.value_and_grad(self.theta, self.demos, warm_start=copy.copy(self.warm))

    def time_q_gradient(self, side):
        self.model.q_gradient(self.theta)

    def time_fit(self, side):
        fs.fit(self.model, self.demos)

    def peakmem_fit(self, side):
        fs.fit(self.model, self.demos)
