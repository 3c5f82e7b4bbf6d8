"""What the agent was seen to do."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...files.atomic import FilePath
from ...files.tables.frames import read_frame
from ...files.tables.readers import read_csv
from ...files.tables.table import Table
from ..checks import read_only
from ..records import Wrapper, record_of, wrap
from ..tables.steps import STEP_ROLES, as_options, check_mapping, read_steps
from .lists import read_flat, read_trajectories, with_goals, with_persons, with_weights
from .steps import UNOBSERVED, Steps


class Demonstrations(Wrapper[Steps]):
    """Trajectories of states and actions.

    `len(demos)` is the number of trajectories and `demos[i]` is one, as (states, actions).
    A slice or a list of indices gives new `Demonstrations`.

    Parameters
    ----------
    trajectories : iterable of (states, actions), or of states alone
        `states` is as long as `actions`, or one longer with the last state reached. An action
        that was not seen is None, and `actions=None` means that none was. States and actions are
        whole numbers from 0, or labels such as strings and tuples.

        A list of steps, `[(s, a), (s, a), ...]`, is not a trajectory: pass `tuple(zip(*steps))`.
        Beware of exactly two such steps, which have the shape of (states, actions).
    goals : iterable, optional
        For an MDP with goals, where each trajectory was going: a state, a label or a region's
        name. By default, and for an entry that is None, it is where the trajectory ends.
    weights : array_like, optional
        How much each trajectory counts: 0 or more, and 1 by default.
    persons : iterable, optional
        Who made each trajectory, as a number or a label.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.Demonstrations([([0, 1, 2], [1, 1]), ([2, 1], [0, None])])
    Demonstrations(2 trajectories, 4 steps)
    >>> fs.Demonstrations([["inn", "ford", "mill"], ["inn", "ford"]], goals=[None, "farm"]).goals
    array(['mill', 'farm'], dtype=object)
    """

    def __init__(
        self,
        trajectories: Iterable[Any],
        goals: Iterable[Any] | None = None,
        *,
        weights: ArrayLike | None = None,
        persons: Iterable[Any] | None = None,
    ) -> None:
        if isinstance(trajectories, Demonstrations):  # one by one, they would lose their labels
            steps = record_of(trajectories)
        else:
            steps = read_trajectories(trajectories)
        if goals is not None:
            steps = with_goals(steps, goals)
        if weights is not None:
            steps = with_weights(steps, weights)
        if persons is not None:
            steps = with_persons(steps, persons)
        self._set(_record=steps)

    @classmethod
    def from_steps(
        cls,
        states: ArrayLike,
        actions: ArrayLike | None,
        next_states: ArrayLike,
        *,
        episodes: ArrayLike | None = None,
        goals: Iterable[Any] | None = None,
    ) -> "Demonstrations":
        """From single steps, which need not follow on from each other.

        Parameters
        ----------
        states, actions, next_states : array_like of numbers or labels, (n,)
            An action or next state that was not seen is None.
        episodes : array_like, (n,), optional
            Steps with one number form a trajectory, in the order given. Without it each step
            stands alone and has no time, which a problem with a horizon needs.
        goals : array_like, optional
            One for each step, or one for each episode in the order of their numbers.

        Examples
        --------
        >>> import fastserd as fs
        >>> demos = fs.Demonstrations.from_steps([0, 5, 1], None, [1, 4, 2], episodes=[0, 1, 0])
        >>> demos.goals.tolist()
        [2, 4]
        """
        return wrap(cls, read_flat(states, actions, next_states, episodes, goals))

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        *,
        columns: Mapping[str, str | None] | None = None,
        labels: bool = False,
        encoding: str | None = None,
        time_zero: Any = None,
    ) -> "Demonstrations":
        """From a table with one row a step: text, or with PyArrow or Polars, Parquet or Feather.

        The columns are `episode`, `state` and, if known, `step`, `action`, `next_state` and `goal`;
        others are ignored. `step` orders the rows, and a trajectory is cut where it skips. An empty
        action was not seen. States and actions are whole numbers from 0, or labels. The separator,
        the decimal mark and a title above the header are found by themselves.

        Parameters
        ----------
        path : str or path
        columns : dict, optional
            The table's own names, as in `{"episode": "trial"}`. None leaves a column out.
        labels : bool
            Read whole numbers as labels too, as for identifiers with large gaps.
        encoding : str, optional
            The code page of a file that is neither UTF-8 nor UTF-16.
        time_zero : number or date, optional
            The step at which a horizon starts. By default it is the table's smallest.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import fastserd as fs
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "walks.csv")
        ...     _ = path.write_text("episode,state,action\\n1,hall,left\\n1,den,\\n")
        ...     fs.Demonstrations.from_csv(path).state_labels
        ('den', 'hall')
        """
        options = as_options(columns, encoding, labels, time_zero)
        return cls._from_table(read_csv(path, STEP_ROLES, options))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        columns: Mapping[str, str | None] | None = None,
        labels: bool = False,
        time_zero: Any = None,
    ) -> "Demonstrations":
        """From a data frame with one row a step, read as `from_csv` reads a file.

        Parameters
        ----------
        frame : pandas or Polars DataFrame, or dict of columns
            Messages count its rows from 0.
        columns, labels, time_zero
            As for `from_csv`.

        Examples
        --------
        >>> import fastserd as fs
        >>> frame = {"trial": [1, 1, 1], "state": [0, 4, 2], "action": ["up", None, None]}
        >>> fs.Demonstrations.from_frame(frame, columns={"episode": "trial"}).actions.tolist()
        [0, -1]
        """
        options = as_options(columns, None, labels, time_zero)
        return cls._from_table(read_frame(frame, STEP_ROLES, options))

    @classmethod
    def _from_table(cls, table: Table) -> "Demonstrations":
        check_mapping(table)
        return wrap(cls, read_steps(table))

    @property
    def state_labels(self) -> tuple[str, ...] | None:
        """What the numbers of states stand for, when they were read as labels."""
        return self._record.state_labels

    @property
    def action_labels(self) -> tuple[str, ...] | None:
        """What the numbers of actions stand for, when they were read as labels."""
        return self._record.action_labels

    @property
    def states(self) -> np.ndarray:
        """The state of every step, trajectory after trajectory, (n_steps,)."""
        return read_only(self._record.states)

    @property
    def actions(self) -> np.ndarray:
        """The action of every step, or -1 where it was not seen, (n_steps,)."""
        return read_only(self._record.actions)

    @property
    def next_states(self) -> np.ndarray:
        """The state that every step reached, or -1 where it was not seen, (n_steps,)."""
        return read_only(self._record.next_states)

    @property
    def goals(self) -> np.ndarray:
        """Each trajectory's goal, as a number or a label, (len(demos),).

        Where none was given it is the last state seen, or -1 for a trajectory without a step. The
        pieces of a trip that was cut at a gap share the goal of the whole trip.
        """
        steps = self._record
        steps.check_goals(used=True)
        ends = _named(steps.ends, steps.state_labels)
        if steps.goals is None:
            return read_only(ends)
        given = _named(steps.goals, steps.goal_labels)
        return read_only(np.where(steps.goals == UNOBSERVED, ends, given))

    @property
    def n_steps(self) -> int:
        """The number of steps in all trajectories."""
        return self._record.states.size

    def __len__(self) -> int:
        return self._record.bounds.size - 1

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, which: Any) -> Any:
        if isinstance(which, int | np.integer):
            if not -len(self) <= which < len(self):
                raise IndexError(f"there is no trajectory {which} among {len(self)}")
            steps = slice(*self._record.bounds[which % len(self) :][:2])
            if (
                gaps := self._record.next_states[steps][:-1] != self._record.states[steps][1:]
            ).any():
                where = self._record.name_step(steps.start + int(gaps.argmax()))
                raise ValueError(
                    f"{where} does not lead to the state after it, so this is no (states, "
                    "actions) pair; use the flat attributes"
                )
            last, actions = self._record.next_states[steps][-1:], self._record.actions[steps].copy()
            if (actions == UNOBSERVED).any():
                actions = np.where(actions == UNOBSERVED, None, actions)  # type: ignore[call-overload]
            return np.concatenate([self._record.states[steps], last[last != UNOBSERVED]]), actions
        chosen = np.arange(len(self))[which].reshape(-1)
        if not chosen.size:
            raise ValueError(f"{which!r} selects none of the {len(self)} trajectories")
        return wrap(type(self), self._record.take(chosen))

    def __repr__(self) -> str:
        return f"Demonstrations({len(self)} trajectories, {self.n_steps} steps)"


def _named(numbers: np.ndarray, labels: tuple[str, ...] | None) -> np.ndarray:
    return numbers if labels is None else np.array([*labels, UNOBSERVED], object)[numbers]
