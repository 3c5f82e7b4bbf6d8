"""The flags of `fastserd fit`, with their help texts and the parsers of their values."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path

from ...estimation.prior import Prior
from ...problem.tables.moves import TRANSITION_ROLES
from ...problem.tables.network import COORDINATE_ROLES
from ...problem.tables.steps import GAPS, STEP_ROLES
from ...results.uncertainty import KINDS

_ROLES = tuple(dict.fromkeys(STEP_ROLES.all + TRANSITION_ROLES.all + COORDINATE_ROLES.all))


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Add all arguments of `fastserd fit` to `parser`, in groups."""
    parser.add_argument(
        "demos",
        type=Path,
        metavar="DEMOS.csv",
        help="the demonstrations, with one row per step: episode, state and, if known, step, "
        "action, next_state, goal",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for the result, tables and plots; earlier results are moved to "
        "DIR/earlier-N",
    )
    _add_move_flags(parser.add_argument_group("which moves exist").add_argument)
    _add_problem_flags(parser.add_argument_group("the problem").add_argument)
    _add_grid_flags(parser.add_argument_group("with --cell-size").add_argument)
    _add_hidden_flags(parser.add_argument_group("states that were not seen").add_argument)
    _add_estimation_flags(parser.add_argument_group("the estimate").add_argument)
    _add_reading_flags(parser.add_argument_group("reading the tables").add_argument)


def _add_move_flags(add: Callable[..., object]) -> None:
    add(
        "--transitions",
        type=Path,
        metavar="T.csv",
        help="one row per possible transition: state, action, next_state and optionally "
        "terminated. With a column probability, the dynamics are known. With columns group and "
        "outcome, they are learned per group. Otherwise they are learned per state and action",
    )
    add(
        "--network",
        type=Path,
        metavar="MOVES.csv",
        help="a network for trips that each have their own goal, with one row per move: state, "
        "next_state and a column for each feature",
    )
    add(
        "--coordinates",
        type=Path,
        metavar="PLACES.csv",
        help="with --network, the positions for a map of the flows: state, x, y and, for links, "
        "x2, y2",
    )
    add(
        "--cell-size",
        type=float,
        metavar="SIZE",
        help="read DEMOS.csv as positions (track, x, y and, if known, frame or time), and lay a "
        "grid with cells of this size over them; with columns like lon and lat, it is in metres",
    )


def _add_grid_flags(add: Callable[..., object]) -> None:
    sides = "X0", "X1", "Y0", "Y1"
    repeatable = {"action": "append", "default": []}
    add("--neighbours", type=int, choices=(4, 8), help="neighbours per cell (default 4)")
    add("--extent", type=float, nargs=4, metavar=sides, help="the area that the grid covers")
    add("--wall", type=float, nargs=4, metavar=sides, help="a rectangle to avoid", **repeatable)
    add(
        "--exit", nargs=5, metavar=("NAME", *sides), help="a rectangle that is a goal", **repeatable
    )
    add("--no-memory", action="store_true", help="do not include the previous move in the state")


def _add_problem_flags(add: Callable[..., object]) -> None:
    add(
        "--features",
        type=Path,
        metavar="F.csv",
        help="the reward features: state, optionally action, and a column for each feature; for "
        "tracks, x and y instead of state (default: one feature per state)",
    )
    add(
        "--discount",
        type=float,
        metavar="G",
        help="the discount, from 0 to 1 (default 0.99; 1 for a network, or tracks with goals)",
    )
    add(
        "--learn-discount",
        action="store_true",
        help="estimate the discount, starting from --discount",
    )
    add(
        "--terminal",
        action="append",
        default=[],
        metavar="STATE,...",
        help="the terminal states, in which an episode ends",
    )
    add(
        "--memory",
        action="store_true",
        help="with --transitions, include the previous state in the state. Each move then has its "
        "own weight; with --features, one feature for going back is added instead",
    )
    add("--horizon", type=int, metavar="N", help="the number of decisions (default: infinite)")
    add("--time-zero", metavar="STEP", help="the step at which the horizon starts")
    add(
        "--goals",
        action="store_true",
        help="each trajectory has its own goal: its goal column, or else its last state",
    )
    add(
        "--regions",
        type=Path,
        metavar="R.csv",
        help="goals that are sets of states, with one row per state: goal, state",
    )


def _add_hidden_flags(add: Callable[..., object]) -> None:
    add(
        "--gaps",
        choices=GAPS,
        help="where the step column skips, cut the trajectory (the default), or keep the skipped "
        "steps as unseen; an empty state is then unseen too",
    )
    add(
        "--detection",
        type=float,
        metavar="P",
        help="the rows are only the states that were recorded, each with probability P, and how "
        "many steps lie between them is unknown",
    )
    add(
        "--noise",
        type=float,
        metavar="SIGMA",
        help="with --cell-size, the standard deviation of a position about its cell's centre, per "
        "axis and in the units of the cell size; real tracks have at least 0.29 cells. Lost "
        "positions and longer intervals then have unseen states",
    )
    add("--learn-noise", action="store_true", help="estimate the noise, starting from --noise")


def _add_estimation_flags(add: Callable[..., object]) -> None:
    add(
        "--classes",
        type=int,
        metavar="K",
        help="fit K latent classes of persons, each with its own reward weights",
    )
    add("--no-prior", action="store_true", help="use maximum likelihood, without a prior")
    add(
        "--prior",
        type=_parse_prior,
        metavar="NAME=VALUE,...",
        help="the arguments of fs.Prior (default reward_scale=1,dynamics_weight=2)",
    )
    add(
        "--start",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="initial values of weights or probabilities, named as in the summary; or the file or "
        "folder of an earlier result",
    )
    add(
        "--fixed",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="weights to keep fixed. Without a value, a weight or 'dynamics' keeps its initial "
        "value",
    )
    add_errors_flag(add)
    add(
        "--holdout",
        type=_parse_fraction,
        metavar="FRACTION",
        help="hold out this fraction of the trajectories, and score the fit on them",
    )


def add_errors_flag(add: Callable[..., object]) -> None:
    """Add --errors, which `fastserd show` has too."""
    add(
        "--errors",
        type=_parse_error_kinds,
        default=(),
        metavar="KIND,...",
        help=f"kinds of standard error: {', '.join(KINDS)} (default fisher; for a network, the "
        "sandwich too)",
    )


def _add_reading_flags(add: Callable[..., object]) -> None:
    add(
        "--columns",
        type=_parse_columns,
        action="extend",
        default=[],
        metavar="ROLE=NAME,...",
        help="the names of the columns in your tables, as in episode=trial,state=cell; ROLE= "
        "ignores that column. The roles weight and person are read only if they are named here",
    )
    add("--labels", action="store_true", help="read state and action numbers as labels")
    add("--encoding", metavar="NAME", help="the encoding of tables that are not UTF-8 or UTF-16")


def _parse_fraction(text: str) -> float:
    """Parse a number strictly between 0 and 1."""
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a fraction between 0 and 1, like 0.2, not {text!r}")


def _parse_assignments(
    text: str, left: str, right: str, known: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Parse "key=value,key=value", in which every key must be one of `known`.

    An error message calls the keys `left` and the values `right`.
    """
    assignments = [part.partition("=") for part in text.split(",")]
    for key, equals, value in assignments:
        if not equals or key.strip() not in known:
            raise argparse.ArgumentTypeError(
                f"{key + equals + value!r} is not {left}={right} with a {left} of "
                + ", ".join(known)
            )
    return [(key.strip(), value.strip()) for key, _, value in assignments]


def _parse_columns(text: str) -> list[tuple[str, str | None]]:
    """Parse --columns into (role, column name). The name is None for a role that is left out."""
    return [(role, name or None) for role, name in _parse_assignments(text, "ROLE", "NAME", _ROLES)]


def _parse_prior(text: str) -> Prior:
    """Parse --prior into a `Prior`. The value "none" stands for None."""
    assignments = _parse_assignments(
        text, "NAME", "VALUE", tuple(field.name for field in fields(Prior))
    )
    try:
        values: dict = {name: None if x.lower() == "none" else float(x) for name, x in assignments}
        return Prior(**values)
    except (TypeError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _parse_error_kinds(text: str) -> tuple[str, ...]:
    """Parse --errors into distinct kinds of standard error, in the given order."""
    kinds = tuple(dict.fromkeys(kind.strip().lower() for kind in text.split(",")))
    if not set(kinds) <= set(KINDS):
        raise argparse.ArgumentTypeError(f"the kinds are {', '.join(KINDS)}, not {text!r}")
    return kinds
