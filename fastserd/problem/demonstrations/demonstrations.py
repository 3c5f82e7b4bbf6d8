"""`Demonstrations`, the public class for observed trajectories. Its record is `Steps`."""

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
from .likelihoods import read_likelihoods, with_detection
from .lists import read_single_steps, read_trajectories, with_trajectory_data
from .steps import UNOBSERVED, Labels, Steps, check_total_weight


class Demonstrations(Wrapper[Steps]):
    """Trajectories of states and actions.

    `len(demos)` is the number of trajectories and `demos[i]` is one, as (states, actions).
    A slice or a list of indices gives new `Demonstrations`.

    Parameters
    ----------
    trajectories : iterable of (states, actions), or of states alone
        `states` is as long as `actions`, or one longer with the last state reached. An action
        that was not observed is None, and `actions=None` means that none was. A state that was not
        seen is None too. States and actions are whole numbers from 0, or labels such as strings
        and tuples.

        A list of steps, `[(s, a), (s, a), ...]`, is not a trajectory: pass `tuple(zip(*steps))`.
        Beware of exactly two such steps, which have the shape of (states, actions).

        Existing `Demonstrations` are taken too. They keep whatever is not given here.
    goals : iterable, optional
        For an MDP with goals, where each trajectory was going: a state, a label or a region's
        name. By default, and for an entry that is None, it is where the trajectory ends.
    weights : array_like, optional
        How much each trajectory counts: one of weight 2 counts as two in the likelihood. Weights
        are 0 or more and not all 0. By default they are 1.
    persons : iterable, optional
        Who made each trajectory, as a number or a label; 7, 7.0 and "7" are one person. Sandwich
        errors and the bootstrap take whole persons as their units. By default each trajectory is
        a person of its own.
    detection : float or array_like (S,), optional
        The probability that a state on the way was recorded. A trajectory then lists only its
        recorded states, and how many lie between them is unknown. The first and the last are
        always recorded. An action is the one that was taken in its recorded state.

    Examples
    --------
    >>> import fastserd as fs
    >>> fs.Demonstrations([([0, 1, 2], [1, 1]), ([2, 1], [0, None])])
    Demonstrations(2 trajectories, 4 steps)
    >>> fs.Demonstrations([["inn", "ford", "mill"], ["inn", "ford"]], goals=[None, "farm"]).goals
    array(['mill', 'farm'], dtype=object)
    >>> demos = fs.Demonstrations([[0, 1], [1, 2], [2, 0]], weights=[1, 2, 1], persons=[7, 7, 9])
    >>> demos[1:].weights.tolist(), demos[1:].persons.tolist()
    ([2.0, 1.0], ['7', '9'])
    """

    def __init__(
        self,
        trajectories: Iterable[Any],
        goals: Iterable[Any] | None = None,
        *,
        weights: ArrayLike | None = None,
        persons: Iterable[Any] | None = None,
        detection: Any = None,
    ) -> None:
        if isinstance(trajectories, Demonstrations):  # one by one, they would lose their labels
            steps = record_of(trajectories)
        else:
            steps = read_trajectories(trajectories)
        steps = with_detection(steps, detection)
        self._set(_record=with_trajectory_data(steps, goals, weights, persons))

    @classmethod
    def from_likelihoods(
        cls,
        likelihoods: Iterable[Any],
        actions: Iterable[Any] | None = None,
        goals: Iterable[Any] | None = None,
        *,
        weights: ArrayLike | None = None,
        persons: Iterable[Any] | None = None,
    ) -> "Demonstrations":
        """Make demonstrations from readings that leave each state uncertain.

        The likelihood of a trajectory is the sum over all its possible paths of Π π P, times the
        likelihood of each reading in the path's state. The work grows with the nonzero entries, so
        set negligible ones to zero. `demos[i]` shows an uncertain state as None, so select
        trajectories with a slice or a list, which keeps their readings.

        Parameters
        ----------
        likelihoods : iterable of dense or sparse arrays, each (steps + 1, S)
            Row t has the likelihood of reading t in each state. Row 0 includes whatever is believed
            of the start. A row of ones is a state that was not seen. The columns of a data frame
            are matched to the states by label.
        actions : iterable, optional
            For each trajectory, its actions as for `Demonstrations`, or None.
        goals : iterable, optional
            By default a trip's goal is the state in which it ends, which is then uncertain too.
        weights, persons
            As for `Demonstrations`.

        Examples
        --------
        >>> import fastserd as fs
        >>> swap = fs.MDP(fs.Transitions.from_dense([[[1, 0], [0, 1]], [[0, 1], [1, 0]]]))
        >>> demos = fs.Demonstrations.from_likelihoods([[[1, 0], [0.2, 0.6]]])
        >>> round(fs.Model(swap, [[0], [1]]).log_likelihood([0.0], demos), 3)  # ln 0.4
        -0.916
        """
        steps = read_likelihoods(likelihoods, actions)
        return wrap(cls, with_trajectory_data(steps, goals, weights, persons))

    @classmethod
    def from_steps(
        cls,
        states: ArrayLike,
        actions: ArrayLike | None,
        next_states: ArrayLike,
        *,
        episodes: ArrayLike | None = None,
        goals: Iterable[Any] | None = None,
        weights: ArrayLike | None = None,
        persons: Iterable[Any] | None = None,
    ) -> "Demonstrations":
        """Make demonstrations from single steps, which need not follow on from each other.

        Parameters
        ----------
        states, actions, next_states : array_like of numbers or labels, (n,)
            An action or next state that was not observed is None.
        episodes : array_like, (n,), optional
            Steps with one number form a trajectory, in the order given. Without it each step
            stands alone and has no time, which a problem with a horizon needs.
        goals, weights, persons : array_like, optional
            As for `Demonstrations`. Each has one entry per step, which is the same for all steps of
            an episode, or one entry per episode in the order of their numbers.

        Examples
        --------
        >>> import fastserd as fs
        >>> demos = fs.Demonstrations.from_steps([0, 5, 1], None, [1, 4, 2], episodes=[0, 1, 0])
        >>> demos.goals.tolist()
        [2, 4]
        """
        steps, order = read_single_steps(states, actions, next_states, episodes)
        return wrap(cls, with_trajectory_data(steps, goals, weights, persons, order))

    @classmethod
    def from_csv(
        cls,
        path: FilePath,
        *,
        columns: Mapping[str, str | None] | None = None,
        labels: bool = False,
        encoding: str | None = None,
        time_zero: Any = None,
        gaps: str = "cut",
    ) -> "Demonstrations":
        """Read a CSV file with one row per step, or with PyArrow or Polars, Parquet or Feather.

        The columns are `episode`, `state` and, if known, `step`, `action`, `next_state` and `goal`;
        others are ignored. `step` orders the rows. An empty action was not observed. States and
        actions are whole numbers from 0, or labels. The separator, the decimal mark and a title
        above the header are detected.

        Parameters
        ----------
        path : str or path
        columns : dict, optional
            The table's own names, as in `{"episode": "trial"}`. None leaves a column out.
            The roles `weight` and `person` are read only if they are named here.
        labels : bool
            Read whole numbers as labels too, as for identifiers with large gaps.
        encoding : str, optional
            The code page of a file that is neither UTF-8 nor UTF-16.
        time_zero : number or date, optional
            The step at which a horizon starts. By default it is the table's smallest.
        gaps : {"cut", "unseen"}
            Where `step` skips, cut the trajectory, or keep the skipped steps with states that were
            not seen. With "unseen", an empty state was not seen either.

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
        options = as_options(columns, encoding, labels, time_zero, gaps, keys=STEP_ROLES.all)
        return cls._from_table(read_csv(path, STEP_ROLES, options))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        columns: Mapping[str, str | None] | None = None,
        labels: bool = False,
        time_zero: Any = None,
        gaps: str = "cut",
    ) -> "Demonstrations":
        """Read a data frame with one row per step, as `from_csv` reads a file.

        Parameters
        ----------
        frame : pandas or Polars DataFrame, or dict of columns
            Messages count its rows from 0.
        columns, labels, time_zero, gaps
            As for `from_csv`.

        Examples
        --------
        >>> import fastserd as fs
        >>> frame = {"trial": [1, 1, 1], "state": [0, 4, 2], "action": ["up", None, None]}
        >>> fs.Demonstrations.from_frame(frame, columns={"episode": "trial"}).actions.tolist()
        [0, -1]
        >>> frame = {"episode": [1, 1], "step": [0, 3], "state": [0, 4]}
        >>> fs.Demonstrations.from_frame(frame, gaps="unseen")[0][0].tolist()
        [0, None, None, 4]
        """
        options = as_options(columns, None, labels, time_zero, gaps, keys=STEP_ROLES.all)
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
        """The state of every step, trajectory after trajectory, or -1 if hidden, (n_steps,)."""
        return read_only(self._record.states)

    @property
    def actions(self) -> np.ndarray:
        """The action of every step, or -1 where it was not observed, (n_steps,)."""
        return read_only(self._record.actions)

    @property
    def next_states(self) -> np.ndarray:
        """The state that every step reached, or -1 where it was not observed, (n_steps,)."""
        return read_only(self._record.next_states)

    @property
    def goals(self) -> np.ndarray:
        """Each trajectory's goal, as a number or a label, (len(demos),).

        Where none was given it is the last observed state, or -1 if that is hidden or the
        trajectory has no step. The pieces of a trip that was cut at a gap share the goal of the
        whole trip.
        """
        steps = self._record
        steps.check_goals(used=True)
        ends = _as_labels(steps.ends, steps.state_labels)
        if steps.goals is None:
            return read_only(ends)
        given = _as_labels(steps.goals, steps.goal_labels)
        return read_only(np.where(steps.goals == UNOBSERVED, ends, given))

    @property
    def weights(self) -> np.ndarray:
        """How much each trajectory counts, (len(demos),). All are 1 if no weights were given."""
        weights = self._record.weights
        return read_only(np.ones(len(self)) if weights is None else weights)

    @property
    def persons(self) -> np.ndarray | None:
        """Each trajectory's person as text, (len(demos),), or None if no persons were given."""
        persons = self._record.persons
        return None if persons is None else read_only(persons)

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
            return _states_and_actions(self._record, int(which) % len(self))
        chosen = np.arange(len(self))[which].reshape(-1)
        if not chosen.size:
            raise ValueError(f"{which!r} selects none of the {len(self)} trajectories")
        steps = self._record.take(chosen)
        if steps.weights is not None:
            check_total_weight(steps.weights, "the weights of the selected trajectories")
        return wrap(type(self), steps)

    def __repr__(self) -> str:
        return f"Demonstrations({len(self)} trajectories, {self.n_steps} steps)"


def _states_and_actions(steps: Steps, trajectory: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one trajectory in the form that `Demonstrations` takes, as (states, actions)."""
    start, stop = steps.bounds[trajectory : trajectory + 2]
    states, targets = steps.states[start:stop], steps.next_states[start:stop]
    gaps = targets[:-1] != states[1:]
    if gaps.any():
        raise ValueError(
            f"{steps.name_step(start + int(gaps.argmax()))} does not lead to the state after it, "
            "so this is not a (states, actions) pair; use the flat attributes"
        )
    last = targets[-1:] if steps.hidden else targets[-1:][targets[-1:] != UNOBSERVED]
    return _with_none(np.concatenate([states, last])), _with_none(steps.actions[start:stop].copy())


def _with_none(numbers: np.ndarray) -> np.ndarray:
    """Return the numbers with None in place of `UNOBSERVED`."""
    if (numbers == UNOBSERVED).any():
        return np.where(numbers == UNOBSERVED, None, numbers)  # type: ignore[call-overload]
    return numbers


def _as_labels(numbers: np.ndarray, labels: Labels) -> np.ndarray:
    """Return the label of each number, if there are labels. `UNOBSERVED` stays as it is."""
    return numbers if labels is None else np.array([*labels, UNOBSERVED], object)[numbers]
