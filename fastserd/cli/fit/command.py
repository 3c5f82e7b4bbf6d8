"""`fastserd fit`: reads the tables, fits the model, and fills the output folder."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...estimation.checkpoint import checkpoint_paths
from ...estimation.prior import Prior
from ...fitting import fit
from ...models.estimable import Estimable
from ...models.mixture.mixture import Mixture
from ...problem.demonstrations.demonstrations import Demonstrations
from ...problem.demonstrations.steps import UNOBSERVED
from ...problem.records import record_of, wrap
from ...problem.tables.transitions import TransitionTable
from ...results.result import Result
from ...results.score import format_score, held_out_score
from ..codes import FAILED, INTERRUPTED
from . import folder
from .flags import add_flags
from .problems import read_problem
from .report import Report, naming_of
from .start import start_and_fixed

_USAGE = "fastserd fit DEMOS.csv (--transitions T.csv | --network N.csv | --cell-size S) --out DIR"


def register(subparsers: argparse._SubParsersAction) -> None:
    """Add the subcommand to the parser."""
    parser = subparsers.add_parser(
        "fit",
        usage=f"{_USAGE} [options]",
        help="estimate rewards and dynamics from tables",
        description="Estimate rewards, and dynamics that are not given, from CSV tables. "
        "Ctrl-C keeps the best point so far, and the same command resumes from it.",
    )
    add_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Run the subcommand, and return its exit code."""
    if not args.out:
        raise ValueError(f"name a folder for the result: {_USAGE}")
    if args.no_prior and args.prior:
        raise ValueError("give --prior or --no-prior, not both")
    model, demos, transitions, draw_map, tracks, centres = read_problem(args)
    naming = naming_of(model, transitions.outcomes if transitions else None, centres)
    fitted: Estimable[Any] = model if args.classes is None else Mixture(model, args.classes)
    likelihood = record_of(fitted).bind(demos)  # this refuses an impossible step, held out or not
    # Between detected states, only an evaluation shows that there is no path.
    if record_of(demos).detection and (reasons := list(model.check(demos).values())):
        raise ValueError(
            f"{reasons[0]} (rejected: {len(reasons):,} of {len(demos):,} trajectories)"
        )
    start, fixed = start_and_fixed(
        args.start, args.fixed, likelihood, naming.probability_indices if naming else dict
    )
    del likelihood  # to free its memory before the fit
    training, held_out = _split(demos, tracks, args.holdout, args.seed)
    folder.prepare(
        args.out, [x for x in vars(args).values() if isinstance(x, Path) and x.is_file()]
    )

    checkpoint = args.out / folder.CHECKPOINT
    if checkpoint.exists():
        print(f"Resuming from {checkpoint}")
    result = fit(
        fitted,
        training,
        None if args.no_prior else args.prior or Prior(),
        start=start,
        fixed=fixed,
        checkpoint=checkpoint,
        progress=False if args.quiet else None,
        rng=args.seed,
    )
    note = ""
    if transitions and not (args.features or args.memory):
        result, note = _anchored(result, transitions)
    folder.save(args.out, result)
    if result.converged:
        for path in checkpoint_paths(checkpoint, record_of(fitted).default_starts):
            path.unlink(missing_ok=True)

    report = Report(result, naming, args.errors, demos)
    text = report.text() + note
    if held_out is not None:
        sample = f"{len(held_out):,} of {len(demos):,} trajectories, "
        text += "\n\n" + format_score(held_out_score(record_of(result), held_out), sample)
    written = folder.write_report(args.out, report, text, draw_map)
    print(f"{text}\n\nWrote {', '.join(written)} to {args.out}")
    return INTERRUPTED if result.interrupted else 0 if result.converged else FAILED


def _split(
    demos: Demonstrations, tracks: np.ndarray | None, fraction: float | None, seed: int
) -> tuple[Demonstrations, Demonstrations | None]:
    """Return the demonstrations to fit, and those that --holdout sets aside.

    The trajectories of one person stay together, and so do the pieces of one track. They are more
    alike than others, so splitting them would flatter the score.
    """
    if fraction is None:
        return demos, None
    name, units = "trajectories", np.arange(len(demos)) if tracks is None else tracks
    if demos.persons is not None:
        name, units = "persons", demos.persons
    used = demos.weights > 0
    distinct, unit = np.unique(units[used], return_inverse=True)
    if distinct.size < 2:
        raise ValueError(f"--holdout sets whole {name} aside, and there is only one")
    count = min(max(round(fraction * distinct.size), 1), distinct.size - 1)
    held = np.zeros(len(demos), bool)
    held[used] = np.random.default_rng(seed).permutation(distinct.size)[unit] < count
    return demos[np.flatnonzero(~held)], demos[np.flatnonzero(held)]


def _anchored(result: Result, table: TransitionTable) -> tuple[Result, str]:
    """Mark the most visited state's reward as fixed, so that the others have standard errors.

    If nothing terminates, adding a constant to every state's reward changes no choice. Returns the
    result, whose estimate is unchanged, and a note for the summary.
    """
    used, fitted = table.states.used, record_of(result)
    weights = np.array(fitted.parameters.class_indices)[:, : used.size]
    if table.mdp.goals or table.mdp.terminal[used].any() or not fitted.free[weights].all():
        return result, ""
    seen = result.demos.states[result.demos.states != UNOBSERVED]
    anchor = np.bincount(seen, minlength=table.mdp.n_states)[used].argmax()
    name = table.states.name(used[anchor])
    note = f"\nOnly differences between rewards matter: errors are of the difference from {name}."
    free = fitted.free & ~np.isin(np.arange(fitted.free.size), weights[:, anchor])
    return wrap(Result, replace(fitted, free=free)), note
