"""`fastserd show`: print a saved result."""

import argparse
from pathlib import Path

from .fit.flags import add_errors_flag
from .fit.folder import RESULT, load_result
from .fit.report import Report, naming_of


def register(subparsers: argparse._SubParsersAction) -> None:
    """Add the parser of `fastserd show`."""
    parser = subparsers.add_parser(
        "show",
        help="print a saved result",
        description="Print the summary of a saved result, and its states of highest reward.",
    )
    parser.add_argument(
        "result",
        type=Path,
        metavar="RESULT",
        help=f"a file from result.save(), or a folder with a {RESULT}",
    )
    add_errors_flag(parser.add_argument)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Load the result and print its report."""
    result = load_result(args.result)
    print(Report(result, naming_of(result.model), args.errors).text())
