"""Time fastserd's drop-in against imitation's own functions, in one run.

Run `python -m bench.peers.imitation_speed` in the environment of .ci/peers.txt. Every call gets the
environment with its dense matrix, so fastserd's times include converting that matrix. The exit
status is 1 if the two disagree or if a ratio misses its target.
"""

import argparse
import contextlib
import statistics
import tempfile
import time

import numba
import numpy as np
import torch
from imitation.algorithms import mce_irl
from imitation.rewards.reward_nets import BasicRewardNet
from imitation.util import logger
from seals.base_envs import TabularModelPOMDP
from seals.diagnostics.cliff_world import CliffWorldEnv

from fastserd.interop.imitation import patch

HORIZON = 100
TRAINING_STEPS = 20


def _environment(p):
    """Return an environment with the transition matrix `p` and a random linear reward."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(len(p), 8)).astype(np.float32)
    return TabularModelPOMDP(
        transition_matrix=p,
        observation_matrix=features,
        reward_matrix=features @ rng.normal(size=8) / 8,
        horizon=HORIZON,
        initial_state_dist=np.full(len(p), 1 / len(p)),
    )


def grid(side):
    """Return a grid with five actions, each of which can slip into any of the other four."""
    states = np.arange(side * side)
    y, x = np.divmod(states, side)
    p = np.zeros((side * side, 5, side * side))
    for k, (i, j) in enumerate([(-1, 0), (0, 1), (1, 0), (0, -1), (0, 0)]):
        targets = np.clip(y + i, 0, side - 1) * side + np.clip(x + j, 0, side - 1)
        p[states, :, targets] += 0.05 + 0.75 * (np.arange(5) == k)
    return _environment(p)


def cliff(side):
    """Return imitation's own example, which has four actions with two outcomes each."""
    return CliffWorldEnv(width=side, height=side, horizon=HORIZON, use_xy_obs=True)


def dense(side):
    """Return a problem with five actions, each of which can lead to any state."""
    p = np.random.default_rng(1).random((side * side, 5, side * side))
    return _environment(p / p.sum(axis=2, keepdims=True))


def occupancy(env):
    """Return a call that computes the occupancy measure."""
    return lambda: mce_irl.mce_occupancy_measures(env)[1]


def training(env):
    """Return a call that runs `MCEIRL.train` from a fixed seed, for a fixed number of steps."""
    expert = mce_irl.mce_occupancy_measures(env)[1]
    spaces = env.observation_space, env.action_space

    def run():
        torch.manual_seed(0)
        net = BasicRewardNet(*spaces, use_action=False, hid_sizes=[32])
        with tempfile.TemporaryDirectory() as folder:
            options = {"linf_eps": 0, "grad_l2_eps": 0, "log_interval": None}
            rng, log = np.random.default_rng(0), logger.configure(folder, [])
            trainer = mce_irl.MCEIRL(expert, env, net, rng, custom_logger=log, **options)
            return trainer.train(TRAINING_STEPS)

    return run


# Each is (task, problem, side of the grid, smallest acceptable ratio).
CASES = [
    (occupancy, grid, 5, 1),
    (occupancy, grid, 32, 20),
    (occupancy, grid, 64, 20),
    (occupancy, cliff, 32, 20),
    (occupancy, dense, 5, 1),
    (occupancy, dense, 16, 1),
    (occupancy, dense, 32, 1),
    (occupancy, dense, 64, 1),
    (training, grid, 5, 1),
    (training, grid, 32, 1),
]
# Training keeps its weights in float32, where a difference in the last digit can flip a rounding.
TOLERANCE = {occupancy: 1e-9, training: 1e-4}


def measure(run, context, budget):
    """Return the median time of `run` inside `context`, and its result.

    It is called at least once, and then until `budget` seconds are used.
    """
    times = []
    with context:
        while sum(times) < budget or not times:
            began = time.perf_counter()
            result = run()
            times.append(time.perf_counter() - began)
    return statistics.median(times), result


def main():
    """Print a row for each case, and return the exit status."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-states", type=int, default=4096, help="leave out larger problems")
    parser.add_argument("--seconds", type=float, default=1.0, help="time to spend on each library")
    arguments = parser.parse_args()
    print(f"horizon {HORIZON}, {numba.config.NUMBA_NUM_THREADS} threads, median seconds")
    print("task       problem  states  imitation   fastserd   ratio  target  difference")
    failed = False
    for task, problem, side, target in CASES:
        if side * side > arguments.max_states:
            continue
        run = task(problem(side))
        measure(run, patch(), 0)  # compiles, and warms up what both sides share
        ours, result = measure(run, patch(), arguments.seconds)
        theirs, expected = measure(run, contextlib.nullcontext(), arguments.seconds)
        difference = np.abs(result - expected).max()
        good = theirs / ours >= target and difference <= TOLERANCE[task]
        failed |= not good
        print(
            f"{task.__name__:10} {problem.__name__:7} {side * side:7} {theirs:10.4f} {ours:10.4f} "
            f"{theirs / ours:7.1f} {target:7} {difference:11.1e}{'' if good else '  MISSED'}",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
