"""Which column of a table plays which role."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

# Names that stand for a role when no column has the role's own name.
_ALSO = {
    "episode": ("episode_id", "trajectory", "trajectory_id", "window"),
    "step": ("time_step",),
    "probability": ("probabilities", "prob", "p"),
    "terminated": ("done", "terminal", "is_terminal", "is_done", "is_terminated"),
}
# Two columns that claim one of these roles are ignored, as most problems need neither.
_RARELY_USED = ("goal", "terminated")


@dataclass(frozen=True)
class Options:
    """What the user said about a table, and how to spell those options in a message."""

    columns: Mapping[str, str | None] = field(default_factory=dict)  # None: leave it out
    encoding: str | None = None
    labels: bool = False  # whole numbers are names too
    flags: bool = False  # the user is at the command line
    time_zero: str | None = None  # the step at which a horizon starts

    def spell_column(self, role: str, name: str | None = "NAME") -> str:
        return f"--columns {role}={name or ''}" if self.flags else f"columns={ ({role: name}) }"

    @property
    def spell_encoding(self) -> str:
        return "--encoding NAME" if self.flags else "encoding='NAME'"

    @property
    def spell_labels(self) -> str:
        return "--labels" if self.flags else "labels=True"

    @property
    def spell_time_zero(self) -> str:
        return "--time-zero STEP" if self.flags else "time_zero=STEP"


@dataclass(frozen=True)
class Roles:
    """The columns that one kind of table has."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    keep_others: bool = False

    @property
    def all(self) -> tuple[str, ...]:
        return self.required + self.optional


def plain(name: str) -> str:
    """A name without what people vary: case, spaces, punctuation and letter width."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def find_columns(header: Sequence[str], roles: Roles, options: Options) -> dict[str, list[int]]:
    """For each role that `header` has, the positions of the columns that claim it."""
    plains = [plain(name) for name in header]

    def positions(name: str) -> list[int]:
        exact = [i for i, cell in enumerate(header) if cell == name]
        return exact or [i for i, cell in enumerate(plains) if cell and cell == plain(name)]

    found = {role: positions(name) for role in roles.all if (name := options.columns.get(role))}
    taken = {i for places in found.values() for i in places}
    for role in roles.all:
        # One mapping serves several tables: this one may lack a mapped name, or need a role that
        # another does without.
        wanted = role in roles.required or options.columns.get(role, role) is not None
        if wanted and not found.get(role):
            free = (
                [i for i in positions(n) if i not in taken] for n in (role, *_ALSO.get(role, ()))
            )
            found[role] = next(filter(None, free), [])
    return {role: places for role, places in found.items() if places}


def choose_columns(
    header: Sequence[str], roles: Roles, options: Options, source: str
) -> dict[str, int]:
    """The one column of each role that `header` has. The required roles are all there."""
    found = find_columns(header, roles, options)
    for role in roles.required:
        if role not in found:
            raise ValueError(no_column(source, role, header, options))
    owners: dict[int, str] = {}
    for role, (place, *more) in found.items():
        if more and role in _RARELY_USED and role not in options.columns:
            continue
        if more:
            raise ValueError(
                f"{source} has two columns for {role}, numbers {place + 1} and {more[0] + 1}: "
                "rename or delete one"
            )
        if owners.setdefault(place, role) != role:
            raise ValueError(f"column {header[place]!r} cannot be both {owners[place]} and {role}")
    return {role: place for place, role in owners.items()}


def list_names(names: Sequence[str], most: int = 8) -> str:
    """The first few names, for a message."""
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def no_column(source: str, role: str, header: Sequence[str], options: Options) -> str:
    """The message for a role that no column plays."""
    return (
        f"{source} has no column {options.columns.get(role) or role!r} among "
        f"{list_names([name for name in header if name])}; name the {role} column with "
        f"{options.spell_column(role)}"
        + (", or head the first column so if that is it" if header and not header[0] else "")
    )
