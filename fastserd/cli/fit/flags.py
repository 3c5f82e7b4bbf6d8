"""The flags of `fastserd fit`."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from ...estimation.prior import Prior
from ...problem.tables.moves import TRANSITION_ROLES
from ...problem.tables.network import PLACE_ROLES
from ...problem.tables.steps import STEP_ROLES
from ...results.uncertainty import KINDS

_ROLES = tuple(dict.fromkeys(STEP_ROLES.all + TRANSITION_ROLES.all + PLACE_ROLES.all))


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "demos",
        type=Path,
        metavar="DEMOS.csv",
        help="one row a step: episode, state and, if known, step, action, next_state, goal",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="folder for the result, tables and plots; earlier ones move to DIR/earlier-N",
    )
    _add_world(parser.add_argument_group("which moves exist").add_argument)
    _add_problem(parser.add_argument_group("the problem").add_argument)
    _add_grid(parser.add_argument_group("with --cell-size").add_argument)
    _add_estimation(parser.add_argument_group("the estimate").add_argument)
    _add_reading(parser.add_argument_group("reading the tables").add_argument)


def _add_world(add: Callable[..., object]) -> None:
    add(
        "--transitions",
        type=Path,
        metavar="T.csv",
        help="one row a possible move: state, action, next_state, with probability (known "
        "dynamics), with group and outcome (learned for each group), or alone (learned for each "
        "state and action); optionally terminated",
    )
    add(
        "--network",
        type=Path,
        metavar="MOVES.csv",
        help="for trips that each have their own goal, one row a move: state, next_state and a "
        "column for each feature",
    )
    add(
        "--coordinates",
        type=Path,
        metavar="PLACES.csv",
        help="with --network, to draw the flows: state, x, y and, for links, x2, y2",
    )
    add(
        "--cell-size",
        type=float,
        metavar="SIZE",
        help="DEMOS.csv has positions (track, x, y and, if known, frame or time): lay a grid of "
        "such cells over them",
    )


def _add_grid(add: Callable[..., object]) -> None:
    sides = "X0", "X1", "Y0", "Y1"
    several = {"action": "append", "default": []}
    add("--neighbours", type=int, choices=(4, 8), help="of a cell (default 4)")
    add("--extent", type=float, nargs=4, metavar=sides, help="the area to cover")
    add("--wall", type=float, nargs=4, metavar=sides, help="a rectangle to avoid", **several)
    add("--exit", nargs=5, metavar=("NAME", *sides), help="a rectangle that is a goal", **several)
    add("--no-memory", action="store_true", help="keep the previous move out of the state")


def _add_problem(add: Callable[..., object]) -> None:
    add(
        "--features",
        type=Path,
        metavar="F.csv",
        help="state, optionally action, and a column for each feature (default: one feature for "
        "each state); for tracks, x and y in place of state",
    )
    add(
        "--discount",
        type=float,
        metavar="G",
        help="from 0 to 1 (default 0.99; 1 for a network, or tracks with goals)",
    )
    add("--learn-discount", action="store_true", help="estimate it, starting from --discount")
    add(
        "--terminal",
        action="append",
        default=[],
        metavar="STATE,...",
        help="states in which an episode ends",
    )
    add(
        "--memory",
        action="store_true",
        help="with --transitions, put the previous state into the state. Each move then has a "
        "weight; or with --features, going back has one",
    )
    add("--horizon", type=int, metavar="N", help="the number of decisions (default: no end)")
    add("--time-zero", metavar="STEP", help="the step at which the horizon starts")
    add(
        "--goals",
        action="store_true",
        help="each trajectory has its own goal: its goal column, or else where it ends",
    )
    add(
        "--regions",
        type=Path,
        metavar="R.csv",
        help="goals that are sets of states, with one row a state: goal, state",
    )


def _add_estimation(add: Callable[..., object]) -> None:
    add("--no-prior", action="store_true", help="plain maximum likelihood")
    add(
        "--prior",
        type=_prior,
        metavar="NAME=VALUE,...",
        help="as for fs.Prior (default reward_scale=1,dynamics_weight=2)",
    )
    add(
        "--start",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="first values of weights or probabilities, named as in the summary; or an earlier "
        "result's file or folder",
    )
    add(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="weights to hold; without a value, a weight or 'dynamics' is held at its start",
    )
    add_errors(add)
    add(
        "--holdout",
        type=_fraction,
        metavar="FRACTION",
        help="leave out this share of the trajectories, and score the fit on them",
    )


def add_errors(add: Callable[..., object]) -> None:
    add(
        "--errors",
        type=_kinds,
        default=(),
        metavar="KIND,...",
        help=f"kinds of standard error: {', '.join(KINDS)} (default fisher; for a network, the "
        "sandwich too)",
    )


def _add_reading(add: Callable[..., object]) -> None:
    add(
        "--columns",
        type=_mapping,
        action="extend",
        default=[],
        metavar="ROLE=NAME,...",
        help="the tables' own column names, as in episode=trial,state=cell; ROLE= leaves one out",
    )
    add("--labels", action="store_true", help="read state and action numbers as names")
    add("--encoding", metavar="NAME", help="code page of tables that are not UTF-8 or UTF-16")


def _fraction(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a share between 0 and 1, like 0.2, not {text!r}")


def _pairs(text: str, left: str, right: str, known: tuple[str, ...]) -> list[tuple[str, str]]:
    pairs = [part.partition("=") for part in text.split(",")]
    for key, equals, value in pairs:
        if not equals or key.strip() not in known:
            raise argparse.ArgumentTypeError(
                f"{key + equals + value!r} is not {left}={right} with a {left} of "
                + ", ".join(known)
            )
    return [(key.strip(), value.strip()) for key, _, value in pairs]


def _mapping(text: str) -> list[tuple[str, str | None]]:
    return [(role, name or None) for role, name in _pairs(text, "ROLE", "NAME", _ROLES)]


def _prior(text: str) -> Prior:
    pairs = _pairs(text, "NAME", "VALUE", tuple(field.name for field in fields(Prior)))
    try:
        values: dict = {name: None if x.lower() == "none" else float(x) for name, x in pairs}
        return Prior(**values)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _kinds(text: str) -> tuple[str, ...]:
    kinds = tuple(dict.fromkeys(kind.strip().lower() for kind in text.split(",")))
    if not set(kinds) <= set(KINDS):
        raise argparse.ArgumentTypeError(f"the kinds are {', '.join(KINDS)}, not {text!r}")
    return kinds
