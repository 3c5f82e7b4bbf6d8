"""The `fastserd` command. Start with `main` in this file, which turns errors into exit codes.

The subcommands are `demo.py`, `reproduce.py`, `show.py`, `fit/command.py` and `compile/command.py`.
Each has a function `register(subparsers)`, which adds its parser and sets the default `run`. That
is a function of the parsed arguments, and returns an exit code from `codes.py`, or None for
success.

Every subcommand gets `args.quiet` and `args.seed`. Under --quiet, whatever it prints to stdout is
dropped. It reports a user's mistake by raising ValueError or OSError.
"""

import argparse
import contextlib
import functools
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import fastserd

from .codes import BAD_INPUT, BROKEN_PIPE, FAILED, INTERRUPTED

# The modules of the subcommands, in the order in which --help lists them.
_COMMANDS: list[str] = [
    "demo",
    "reproduce",
    "fit.command",
    "show",
    "compile.command",
]


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports a usage error in one line, like every other error."""

    def error(self, message: str) -> NoReturn:
        _print_message("error", f"{message} (see {self.prog} --help)")
        self.exit(BAD_INPUT)


def _parse_seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"a seed is a whole number from 0, not {text!r}")
    return int(text)


def _build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command, with all subcommands."""
    parser = _Parser(
        prog="fastserd",
        description="Estimate rewards and dynamics together from demonstrations.",
        epilog="Exit codes: 0 done, 1 not converged, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"fastserd {fastserd.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        importlib.import_module(f"fastserd.cli.{name}").register(subparsers)
    # These flags are accepted before or after the subcommand. They have no default, because the
    # subcommand's default would overwrite a value that was given before it.
    for each in {parser, *subparsers.choices.values()}:
        each.allow_abbrev = False  # otherwise every prefix of a flag would have to keep working
        each.add_argument(
            "-q",
            "--quiet",
            action="store_true",
            default=argparse.SUPPRESS,
            help="print only warnings and errors",
        )
        each.add_argument(
            "--seed",
            type=_parse_seed,
            metavar="N",
            default=argparse.SUPPRESS,
            help="the seed of all random numbers (default 0)",
        )
    return parser


def _print_message(level: str, message: object) -> None:
    """Print an error or a warning to stderr, as a single line."""
    print(f"fastserd: {level}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _show_warning_once(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Print a warning unless its text is in `shown`. This replaces `warnings.showwarning`."""
    if str(message) not in shown:
        shown.add(str(message))
        _print_message("warning", message)


def _run(argv: Sequence[str] | None) -> int:
    """Parse the arguments, run the subcommand and return its exit code."""
    parser = _build_parser()
    args = parser.parse_args(argv, argparse.Namespace(quiet=False, seed=0))
    if not hasattr(args, "run"):
        parser.print_help(sys.stderr)
        return BAD_INPUT
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may not be encodable
    output = io.StringIO() if args.quiet else sys.stdout
    with warnings.catch_warnings(), contextlib.redirect_stdout(output):
        warnings.showwarning = functools.partial(_show_warning_once, set())
        code = args.run(args)
    sys.stdout.flush()
    return code or 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    try:
        return _run(argv)
    except SystemExit as stop:  # raised by argparse after --help, --version or a usage error
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("fastserd: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has closed the pipe, as `| head` does. Keep Python's final flush from failing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except OSError as error:
        _print_message("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return BAD_INPUT
    except (ValueError, ImportError, MemoryError) as error:
        _print_message("error", str(error) or "out of memory")
        return BAD_INPUT
    except fastserd.ConvergenceError as error:
        _print_message("error", error)
        return FAILED
