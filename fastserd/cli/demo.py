"""`fastserd demo`: fit sampled demonstrations of the paper's terrain task, and draw the result."""

import argparse
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..fitting import fit
from ..models.pool.pool import Pool
from ..plots.canvas import matplotlib, save
from ..plots.panels import draw_panels
from ..problem.checks import as_count
from ..results.result import Result
from ..terrain.grid import GROUPS, MOVES
from ..terrain.metrics import dynamics_kl, policy_kl
from ..terrain.world import FEATURES, World
from .codes import FAILED, INTERRUPTED

_DEFAULT_FOLDER = "fastserd-demo"


def register(subparsers: Any) -> None:
    """Add the parser of `fastserd demo`."""
    parser = subparsers.add_parser(
        "demo",
        help="learn reward and dynamics on a map, and draw them beside the truth",
        description="Sample demonstrations on a map, fit reward and dynamics together, and "
        "print and draw the estimates beside the truth.",
    )
    add = parser.add_argument
    cell = {"type": int, "nargs": 2, "metavar": ("ROW", "COLUMN")}
    files = {"metavar": "FILE", "nargs": "+", "action": "extend"}
    add(
        "--image", help="aerial pictures, fitted together (default: a generated landscape)", **files
    )
    add("--forest", help="a mask for each image, white in forest (default: detected)", **files)
    add("--size", type=int, default=64, metavar="N", help="cells on the longer side (default 64)")
    add("--goal", help="the goal's cell, counted from 0 at the top left", **cell)
    add("--start", action="append", help="a start cell; may be repeated", **cell)
    add(
        "--trajectories",
        type=int,
        default=512,
        metavar="N",
        help="trajectories to sample per map (default 512)",
    )
    add("--out", metavar="DIR", help=f"the folder for demo.png (default {_DEFAULT_FOLDER})")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int | None:
    """Sample, fit, print and draw. Several images are fitted together, as a pool."""
    count = as_count(args.trajectories, "--trajectories")
    worlds = _make_worlds(args)
    folder = _figure_folder(args.out)
    # Trajectories are long enough to cross the map, but no longer than the agent looks ahead.
    length = min(max(2 * args.size, 30), 200)
    rng = np.random.default_rng(args.seed)
    demos = []
    for world in worlds:
        print(f"{world}: fitting {count:,} trajectories of {length} steps", flush=True)
        demos.append(world.solution.sample(world.start, count, length, rng))
    several = len(worlds) > 1
    progress = False if args.quiet else None
    began = time.perf_counter()
    if several:
        result = fit(Pool([world.model for world in worlds]), demos, progress=progress)
    else:
        result = fit(worlds[0].model, demos[0], progress=progress)
    if result.interrupted:
        return INTERRUPTED
    outcome = "Converged" if result.converged else "Did not converge"
    print(f"{outcome} in {result.iterations} iterations, {time.perf_counter() - began:.1f} s\n")
    print(_format_comparison(worlds, result), end="\n\n", flush=True)
    if folder:
        for i, world in enumerate(worlds):
            path = folder / (f"demo-{i + 1}.png" if several else "demo.png")
            save(draw_panels(world, result.member(i) if several else result), path)
            print(f"Wrote {path}")
    return None if result.converged else FAILED


def _make_worlds(args: argparse.Namespace) -> list[World]:
    """Return one world per --image, or a single generated world."""
    cells = {"goal": args.goal, "starts": args.start}
    if args.image is None:
        if args.forest is not None:
            raise ValueError("--forest is a mask for --image; a generated landscape has its own")
        return [World.generate(args.size, seed=args.seed, **cells)]
    masks = args.forest or [None] * len(args.image)
    if len(masks) != len(args.image):
        raise ValueError(
            f"there are {len(args.image)} images and {len(masks)} forest masks; give a mask for "
            "each image, in the same order, or none"
        )
    return [
        World.from_image(image, size=args.size, forest=mask, **cells)
        for image, mask in zip(args.image, masks, strict=True)
    ]


def _figure_folder(out: str | None) -> Path | None:
    """Create and return the folder for the figures, or return None if Matplotlib is missing.

    This runs before the fit, to fail early. A missing Matplotlib is an error only if --out was
    given.
    """
    try:
        matplotlib("figure")
    except ImportError as error:
        if out is not None:
            raise
        warnings.warn(f"no figure is drawn: {error}", stacklevel=1)
        return None
    folder = Path(_DEFAULT_FOLDER if out is None else out)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _format_comparison(worlds: list[World], result: Result) -> str:
    """Return the true and the estimated parameters side by side, and their KL divergences."""
    world = worlds[0]
    lines = [f"{'reward weight':14}{'true':>6}{'estimated':>11}"]
    for name, true, estimated in zip(FEATURES, world.weights, result.reward_weights, strict=True):
        lines.append(f"{name:14}{true:6.3f}{estimated:11.3f}")
    moves = "".join(f"{move:>6}" for move in MOVES)
    lines += ["", f"{'':15}{'true outcome':33}estimated outcome", f"{'action':14}{moves}   {moves}"]
    probabilities = world.mdp.dynamics.probabilities, result.dynamics.probabilities
    for name, *rows in zip(GROUPS, *probabilities, strict=True):
        lines.append(f"{name:14}" + "   ".join("".join(f"{p:6.3f}" for p in row) for row in rows))
    dynamics = dynamics_kl(world, result.theta)
    policy = np.mean([policy_kl(world, result.theta) for world in worlds])
    return "\n".join(
        [*lines, "", f"KL from the truth: dynamics {dynamics:.2g}, policy {policy:.2g}"]
    )
