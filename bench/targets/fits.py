"""Targets for gradients and fits against baselines J and P, and for the start-up time."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fastserd as fs

from ..baselines.paper import Algorithm
from ..suite.calls import warm_gradient
from ..suite.workloads import estimation, nudged, terrain
from ..timing import race, ready, show
from . import Row, require_close


def _regional(model: fs.Model, theta: np.ndarray) -> tuple[fs.Model, np.ndarray]:
    """Return the model with 940 groups scattered at random (4,702 parameters), and its theta."""
    dynamics = model.mdp.dynamics
    rng = np.random.default_rng(0)
    groups = dynamics.groups + 9 * rng.integers(104, size=(dynamics.n_states, 1))
    energies = np.resize(theta[2:], (940, 5))
    wide = fs.Model(
        fs.MDP(fs.BoltzmannDynamics(dynamics.next_states, groups, energies)), model.features
    )
    return wide, wide.pack(theta[:2])


def gradient() -> Iterator[Row]:
    """Compare a warm `value_and_grad` with J, and with itself at a hundred times the parameters."""
    from ..baselines.jax_sweeps import likelihood

    model, theta, demos = estimation(256, 100, 200)
    jax = likelihood(terrain(256), demos)
    state = jax(nudged(theta), *np.zeros((2, 256**2)))[2:]
    contenders = warm_gradient(model, theta, demos), warm_gradient(*_regional(model, theta), demos)
    (ours, wide, theirs), answers = race(*contenders, ready(lambda: jax(theta, *state)), seconds=8)
    require_close(answers[0][0], answers[2][0], 1e-4)
    require_close(answers[0][1], answers[2][1], 1e-6 * np.abs(answers[0][1]).max())
    measured = f"{theirs / ours:.1f}× ({show(ours)}; J {show(theirs)})"
    yield Row("warm `value_and_grad`, 256²", "20× J", measured, theirs / ours >= 20)
    measured = f"{wide / ours:.2f}× ({show(wide)})"
    yield Row("with 4,702 parameters, against 47", "within 1.5×", measured, wide / ours <= 1.5)


def tensor(sizes: tuple[int, ...] = (64, 256)) -> Iterator[Row]:
    """Compare the whole Q-gradient tensor with P."""
    for size in sizes:
        model, theta, _ = estimation(size, 1, 1)
        (ours, theirs), (a, b) = race(
            ready(lambda m=model, x=theta: m.q_gradient(x)),
            ready(lambda n=size, x=theta: Algorithm(terrain(n), 1e-9).q_gradient(x)),
        )
        require_close(a, b, 1e-6 * np.abs(b).max())
        measured = f"{theirs / ours:.0f}× ({show(ours)}; P {show(theirs)})"
        yield Row(f"whole `q_gradient`, {size}²", "20× P", measured, theirs / ours >= 20)


def fit() -> Iterator[Row]:
    """Compare a joint fit with P. Both stop within 1e-3 of the highest log-likelihood."""
    model, _, demos = estimation(32, 64, 60)
    target = fs.fit(model, demos, prior=None).log_likelihood - 1e-3
    start = model.pack([0, 0], dynamics=fs.m_estimate(model.mdp.dynamics, demos))

    def has_reached_target(progress) -> bool:
        return progress.log_likelihood >= target

    (ours, whole, theirs), (stopped, _, reached) = race(
        ready(lambda: fs.fit(model, demos[:], prior=None, callback=has_reached_target)),
        ready(lambda: fs.fit(model, demos[:], prior=None)),
        ready(lambda: Algorithm(terrain(32), 1e-6).fit(start, demos, target)),
    )
    require_close(stopped.log_likelihood, target + 5e-4, 5e-4)
    short = "" if reached >= target else f", which stopped {target - reached:.2g} short"
    measured = f"{theirs / ours:.0f}× ({show(ours)}; P {show(theirs)}{short})"
    measured += f"; {theirs / whole:.0f}× if only fastserd runs to convergence ({show(whole)})"
    yield Row(
        "whole joint `fit`, 32², to the same likelihood", "300× P", measured, theirs / ours >= 300
    )


def start_up() -> Iterator[Row]:
    """Time the demo with an empty and with a full compile cache. Importing must compile nothing."""
    with tempfile.TemporaryDirectory() as folder:
        cache = Path(folder, "cache")
        times = []
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(cache)}, "check": True}
        subprocess.run([sys.executable, "-c", "import fastserd"], **options)
        compiled = len(list(cache.rglob("*.nbc")))
        for run in "first", "second":
            out = str(Path(folder, run))
            start = time.perf_counter()
            command = [sys.executable, "-m", "fastserd", "demo", "--out", out]
            subprocess.run(command, stdout=subprocess.DEVNULL, **options)
            times.append(time.perf_counter() - start)
    measured = f"import compiles {compiled} kernels; {show(times[0])}, then {show(times[1])}"
    met = not compiled and times[0] < 60 and times[1] < 10
    yield Row("start-up, the default demo", "60 s, then 10 s", measured, met)
