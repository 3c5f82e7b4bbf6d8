"""Targets for demonstrations with hidden states."""

from collections.abc import Iterator

import numpy as np

import fastserd as fs

from ..baselines.recursive_logit import ThinnedLogit
from ..suite import hidden, networks
from ..suite.calls import warm_gradient
from ..timing import race, ready, show
from . import Row, require_close


def noisy_walks(size: int = 256, n: int = 10_000, length: int = 100) -> Iterator[Row]:
    """Compare a gradient from noisy positions with that from exact states, and with JAX."""
    from ..baselines import jax_forward

    model, theta, _, fewer, _ = hidden.noisy_walks(size, n // 10, length)
    of_fewer = warm_gradient(model, theta, fewer)
    _, _, exact, noisy, windows = hidden.noisy_walks(size, n, length)
    jax = jax_forward.likelihood(*windows, exact.actions.reshape(n, length))
    table = jax_forward.step_table(model, theta, size)
    jax(table)
    contenders = warm_gradient(model, theta, noisy), warm_gradient(model, theta, exact), of_fewer
    times, answers = race(*contenders, ready(lambda: jax(table)), seconds=6)
    (ours, of_exact, of_tenth, theirs), step = times, np.full(theta.size, 1e-4)
    step[::2] *= -1
    tables = [jax_forward.step_table(model, theta + x, size) for x in (step, -step)]
    slope = np.vdot(answers[3][1], tables[0] - tables[1]) / 2
    require_close(answers[0][0] / answers[3][0], 1, 1e-9)
    require_close(answers[0][1] @ step / slope, 1, 1e-3)

    what = f"warm `value_and_grad`, {n:,} noisy walks of {length} steps on {size}²"
    measured = f"{ours / of_exact:.1f}× ({show(ours)}; exact {show(of_exact)})"
    yield Row(what, "at most 5× exact states", measured, ours <= 5 * of_exact)
    measured = f"{theirs / ours:.1f}× (JAX, given the policy, {show(theirs)})"
    yield Row("against the forward algorithm in JAX", "faster", measured, ours < theirs)
    measured = f"{ours / of_tenth:.1f}× ({show(of_tenth)})"
    yield Row("against a tenth of the walks", "at most about 10×", measured, ours < 12 * of_tenth)


def thinned_trips() -> Iterator[Row]:
    """Compare a gradient on Borlänge with SciPy, when a tenth of the links were recorded."""
    what, data = "`value_and_grad`, Borlänge with a tenth of its links", networks.borlange()
    if data is None:
        yield Row(what, "50× SciPy", "not run: FASTSERD_DATA has no borlange/", False)
        return
    recorded, theta = hidden.thinned(data[1], 0.1), networks.ROAD_WEIGHTS
    model, demos = (
        fs.Model.from_network(data[0].table()),
        fs.Demonstrations(recorded, detection=0.1),
    )
    scipy = ThinnedLogit(data[0], recorded, 0.1)
    model.value_and_grad(theta, demos)
    (ours, theirs), answers = race(
        ready(lambda: model.value_and_grad(theta, demos)),
        ready(lambda: scipy.value_and_grad(theta)),
    )
    require_close(np.append(*answers[0]), np.append(*answers[1]), 1e-6)
    measured = f"{theirs / ours:.0f}× ({show(ours)}; SciPy {show(theirs)})"
    yield Row(what, "50× SciPy", measured, theirs / ours >= 50)
