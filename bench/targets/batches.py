"""Targets for the forward and backward passes on batches of maps, in torch and in JAX."""

import bisect
from collections.abc import Callable, Iterator

import numpy as np

from ..suite.maps import BATCHES, DISCOUNT, Maps, maps
from ..suite.networks import ROAD_WEIGHTS, roads, trips
from ..suite.workloads import TOL
from ..timing import race, ready, show
from . import Row, require_close
from .routes import problem

# The key says whether each map has its own dynamics and goal. If so, the loss is differentiated in
# the probabilities as well as in the reward.
_KINDS = {False: "own rewards", True: "own rewards, goals and slipping"}


def _rows(contenders: Callable, baseline: str, target: float) -> Iterator[Row]:
    """Yield a row for each batch and each kind of problem.

    `contenders` returns fastserd's call and the baseline's. Each call returns log π and then its
    gradients.
    """
    for count, side in BATCHES:
        batch = maps(count, side)
        for own_dynamics, kind in _KINDS.items():
            given = batch if own_dynamics else batch._replace(p=batch.p[:1], goals=None)
            calls = contenders(given, own_dynamics)
            (ours, theirs), (found, expected) = race(*map(ready, calls), seconds=1.5)
            require_close(found[0], expected[0], 3 * TOL)
            for a, b in zip(found[1:], expected[1:], strict=True):
                require_close(a, b, 1e-6 * np.abs(np.asarray(b)).max())
            what = f"forward and backward, {count} maps of {side}², {kind}"
            measured = f"{theirs / ours:.1f}× ({show(ours)}; {show(theirs)})"
            yield Row(what, f"{target}× {baseline}", measured, theirs / ours >= target)


def _in_torch(batch: Maps, own_dynamics: bool) -> list[Callable]:
    """Return fastserd's call and that of unrolled sweeps, in torch."""
    import torch

    from fastserd.interop.torch import log_policy

    from ..baselines import unrolled

    reward, p, goals, counts = (None if x is None else torch.tensor(x) for x in batch[1:])
    leaves = [x.requires_grad_() for x in ((reward, p) if own_dynamics else (reward,))]
    next_states = torch.tensor(batch.mdp.dynamics.next_states).long()

    def theirs(sweeps: int):
        normalised = p / p.sum(-1, keepdim=True)
        return unrolled.log_policy(reward, normalised, goals, next_states, DISCOUNT, sweeps)

    def forward_and_backward(out):
        return out.detach(), *torch.autograd.grad(out, leaves, counts)

    # The baseline gets the smallest multiple of ten sweeps that brings log π within the tolerance.
    choices = range(10, 640, 10)
    with torch.no_grad():
        exact = log_policy(batch.mdp, reward, p, True, goals, tol=1e-11)
        fewest = bisect.bisect(
            choices, False, key=lambda n: bool((theirs(n) - exact).abs().max() <= TOL)
        )
    return [
        lambda: forward_and_backward(log_policy(batch.mdp, reward, p, True, goals)),
        lambda: forward_and_backward(theirs(choices[fewest])),
    ]


def _in_jax(batch: Maps, own_dynamics: bool) -> list[Callable]:
    """Return fastserd's call and that of baseline J, both compiled by JAX."""
    import jax

    from fastserd.interop.jax import log_policy

    from ..baselines import jax_batch

    theirs = jax_batch.log_policy(batch.mdp.dynamics.next_states, DISCOUNT)
    arrays = jax.device_put((batch.reward, batch.p if own_dynamics else batch.p[0], *batch[3:]))

    def compiled(apply: Callable) -> Callable:
        def forward_and_backward(reward, p, goal, counts):
            primals = (reward, p) if own_dynamics else (reward,)
            out, pull_back = jax.vjp(lambda r, p=p: apply(r, p, goal), *primals)
            return out, *pull_back(counts)

        call = jax.jit(jax.vmap(forward_and_backward, (0, 0 if own_dynamics else None, 0, 0)))
        jax.block_until_ready(call(*arrays))
        return lambda: jax.block_until_ready(call(*arrays))

    return [
        compiled(lambda reward, p, goal: log_policy(batch.mdp, reward, p, goals=goal)),
        compiled(lambda reward, p, goal: theirs(reward, p / p.sum(-1, keepdims=True), goal)),
    ]


def _road_costs() -> Row:
    """Compare torch's `log_likelihood` on a network with `Model.value_and_grad`."""
    import torch

    from fastserd.interop.torch import log_likelihood

    network = roads(20_000)
    model, demos = problem(network, trips(network, ROAD_WEIGHTS, 2000))
    reward = torch.tensor(network.features @ ROAD_WEIGHTS, requires_grad=True)
    calls = (
        lambda: torch.autograd.grad(log_likelihood(model, reward, demos), reward)[0].numpy(),
        lambda: model.value_and_grad(ROAD_WEIGHTS, demos)[1],
    )
    require_close(calls[0]() @ network.features, calls[1](), 1e-6)
    ours, linear = race(*map(ready, calls), seconds=1)[0]
    what = "`log_likelihood` and its gradient for each move's reward, 20,000 links, 2,000 trips"
    measured = f"{ours / linear:.2f}× ({show(ours)}; {show(linear)})"
    return Row(what, "within 1.5× of `value_and_grad`", measured, ours / linear <= 1.5)


def in_torch() -> Iterator[Row]:
    """Yield the rows of the torch layers."""
    yield from _rows(_in_torch, "unrolled torch", 30)
    yield _road_costs()


def in_jax() -> Iterator[Row]:
    """Yield the rows of the JAX layers."""
    return _rows(_in_jax, "`jit(vmap(J))`", 5)
