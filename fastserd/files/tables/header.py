"""Decides from a table's header which column plays which role, such as "state" or "episode"."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

# Names that stand for a role when no column has the role's own name.
_SYNONYMS = {
    "episode": ("episode_id", "trajectory", "trajectory_id", "window"),
    "step": ("time_step",),
    "probability": ("probabilities", "prob", "p"),
    "terminated": ("done", "terminal", "is_terminal", "is_done", "is_terminated"),
}
# If two columns match one of these roles, both are ignored, because most problems need neither.
_RARELY_USED = ("goal", "terminated")
# The only two roles that one column may play at once: each person then has one episode.
_MAY_SHARE = {"episode", "person"}
_MAX_LISTED = 8  # the number of names that a message lists


@dataclass(frozen=True)
class Options:
    """The user's options for reading a table.

    The `format_` members give an option as the user would type it, for use in messages.
    """

    # The name of the column for each role that the user mapped. None leaves the role out.
    columns: Mapping[str, str | None] = field(default_factory=dict)
    encoding: str | None = None
    labels: bool = False  # whether whole numbers are read as labels too
    flags: bool = False  # whether the options came from the command line
    time_zero: str | None = None  # the step at which a horizon starts
    # What a skip in the `step` column is: a "cut", "unseen" steps, or "ignored".
    gaps: str = "cut"

    def format_column(self, role: str, name: str | None = "NAME") -> str:
        return f"--columns {role}={name or ''}" if self.flags else f"columns={ ({role: name}) }"

    @property
    def format_encoding(self) -> str:
        return "--encoding NAME" if self.flags else "encoding='NAME'"

    @property
    def format_unseen(self) -> str:
        return "--gaps unseen" if self.flags else "gaps='unseen'"

    @property
    def format_labels(self) -> str:
        return "--labels" if self.flags else "labels=True"

    @property
    def format_time_zero(self) -> str:
        return "--time-zero STEP" if self.flags else "time_zero=STEP"


@dataclass(frozen=True)
class Roles:
    """The roles that the columns of one kind of table can play."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    keep_others: bool = False  # whether columns without a role are read too, as features are
    on_request: tuple[str, ...] = ()  # roles that are read only if `Options.columns` names them
    # Names that stand for a role in this kind of table only, in order of preference.
    synonyms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def automatic(self) -> tuple[str, ...]:
        """The roles whose columns are recognised by their names alone."""
        return self.required + self.optional

    @property
    def all(self) -> tuple[str, ...]:
        return self.automatic + self.on_request


def normalise_name(name: str) -> str:
    """Return a column's name without differences of case, spaces, punctuation and letter width."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def words_of_name(name: str) -> set[str]:
    """Return the words of a column's name, such as `gpsLon` or `location-long`, in lower case."""
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def find_columns(header: Sequence[str], roles: Roles, options: Options) -> dict[str, list[int]]:
    """Return the indices of the columns that match each role. A role without any is left out."""
    normalised = [normalise_name(name) for name in header]

    def columns_named(name: str) -> list[int]:
        exact = [i for i, cell in enumerate(header) if cell == name]
        return exact or [i for i, x in enumerate(normalised) if x and x == normalise_name(name)]

    mapped = {x: columns_named(name) for x in roles.all if (name := options.columns.get(x))}
    found = {role: columns for role, columns in mapped.items() if columns}
    for role in roles.automatic:
        # One mapping serves several tables. So this table may lack a mapped name, or may require
        # a role that the user left out of another.
        left_out = role in options.columns and options.columns[role] is None
        if role in found or (left_out and role not in roles.required):
            continue
        taken = {i for other in mapped if not may_share(role, other) for i in mapped[other]}
        for name in role, *_SYNONYMS.get(role, ()), *roles.synonyms.get(role, ()):
            if free := [i for i in columns_named(name) if i not in taken]:
                found[role] = free
                break
    return found


def may_share(role: str, other: str) -> bool:
    """Return whether one column may play both roles."""
    return {role, other} == _MAY_SHARE


def choose_columns(
    header: Sequence[str], roles: Roles, options: Options, source: str
) -> dict[str, int]:
    """Return the index of the one column for each role that `header` has.

    Raises ValueError if a required role has no column, if a role has two, or if a column has two
    roles. `source` is what the messages call the table.
    """
    found = find_columns(header, roles, options)
    for role in roles.required:
        if role not in found:
            raise ValueError(describe_missing_column(source, role, header, options))
    chosen: dict[str, int] = {}
    for role, (column, *more) in found.items():
        if more and role in _RARELY_USED and role not in options.columns:
            continue
        if more:
            raise ValueError(
                f"{source} has two columns for {role}, numbers {column + 1} and {more[0] + 1}: "
                "rename or delete one"
            )
        for other, its_column in chosen.items():
            if its_column == column and not may_share(role, other):
                raise ValueError(f"column {header[column]!r} cannot be both {other} and {role}")
        chosen[role] = column
    return chosen


def list_names(names: Sequence[str]) -> str:
    """Return the first few names and the number of the others, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:_MAX_LISTED])
    n_others = len(names) - _MAX_LISTED
    return f"{shown} and {n_others:,} more" if n_others > 0 else shown


def describe_missing_column(source: str, role: str, header: Sequence[str], options: Options) -> str:
    """Return the error message for a role that no column plays."""
    message = (
        f"{source} has no column {options.columns.get(role) or role!r} among "
        f"{list_names([name for name in header if name])}; name the {role} column with "
        f"{options.format_column(role)}"
    )
    if header and not header[0]:
        message += ", or give that name to the first column, which has none"
    return message
