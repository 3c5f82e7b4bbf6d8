"""How well a fit predicts new demonstrations, beside what counting alone would."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..problem.demonstrations.steps import UNOBSERVED
from ..problem.records import record_of
from .fitted import Fitted

# A difference in log-likelihood a step up to this is called level.
_LEVEL = 0.005
# With so many visits for each of its actions, a state shows which ones are not in use.
_WELL_VISITED = 10


class Score(NamedTuple):
    """Held-out log-likelihoods a step; see `Result.score`."""

    fitted: float
    uniform: float
    counts: float
    counts_with_memory: float
    n_steps: int
    verdict: str

    def __str__(self) -> str:
        return as_text(self)


def as_text(found: Score, sample: str = "") -> str:
    """The verdict and the table. Scripts read the command's last two lines, so those stay last."""
    rows = {
        "counts with memory": found.counts_with_memory,
        "counts by state": found.counts,
        "fitted policy": found.fitted,
        "uniform policy": found.uniform,
    }
    head = f"Held-out log-likelihood a step ({sample}{found.n_steps:,} steps)"
    lines = (f"  {name:19}{value:9.4f}" for name, value in rows.items())
    return "\n".join([found.verdict, head, *lines])


class _Ways(NamedTuple):
    """Each way in which a step that counts can have come about."""

    step: np.ndarray  # numbered from 0, in order
    choice: np.ndarray
    chance: np.ndarray  # of the step's outcome, given the choice
    options: np.ndarray  # how many choices its state has
    contexts: list[np.ndarray]  # the state; the previous state; the goal


def _ways(likelihood: Any, theta: np.ndarray) -> _Ways:
    seen, steps = likelihood.seen, likelihood.steps
    records, n_states = seen.step_record, likelihood.census.n_states
    step = np.repeat(np.arange(records.size), seen.n_ways[records])
    way = seen.way_starts[records][step] + np.arange(step.size) - np.searchsorted(step, step)
    states, trajectory = seen.nodes[records] % n_states, steps.trajectory_of(seen.steps)
    follows = (np.diff(trajectory) == 0) & (seen.targets[records][:-1] == states[1:])
    contexts = [states, np.append(UNOBSERVED, np.where(follows, states[:-1], UNOBSERVED))]
    if hasattr(seen, "goal_of"):
        contexts.append(seen.codes[seen.goal_of[trajectory]])
    visited, where = np.unique(states, return_inverse=True)
    options = np.bincount(seen.choices.ways(visited, *np.full((2, visited.size), UNOBSERVED))[0])
    chances = seen.chances(likelihood.true_table(theta))[way]
    return _Ways(
        step, seen.way_choice[way], chances, options[where][step], [x[step] for x in contexts]
    )


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number from 0 for each distinct pair. Both are -1 or more."""
    return np.unique(first * (second.max() + 2) + second + 1, return_inverse=True)[1]


def _counted(train: _Ways, test: _Ways) -> list[float]:
    """The test's log-likelihood under the uniform policy, then under counts in ever finer contexts,
    each smoothed towards the one before."""
    choice, chance, options = map(np.append, train[1:4], test[1:4])
    n, policy, context = train.step.size, 1 / options, np.zeros(choice.size, np.int64)

    def total(policy: np.ndarray) -> float:
        return float(np.log(np.bincount(test.step, policy[n:] * test.chance)).sum())

    totals = [total(policy)]
    for more in map(np.append, train.contexts, test.contexts):
        context = _paired(context, more)
        cell, imagined = _paired(context, choice), options / 2 * policy
        # Expectation maximisation shares a step among the actions that it may have been.
        for _ in range(30 if n > train.step[-1] + 1 else 1):
            shares = policy[:n] * chance[:n]
            shares /= np.bincount(train.step, shares)[train.step]
            taken, visits = (np.bincount(x[:n], shares, x.max() + 1)[x] for x in (cell, context))
            policy = (taken + imagined) / (visits + options / 2)
        totals.append(total(policy))
    return totals


def _unused(likelihood: Any, ways: _Ways) -> tuple[int, int, str]:
    """In well-visited states: how many choices no step can have been, of how many, and a state
    that has one."""
    first = np.append(True, np.diff(ways.step) > 0)
    states, place, visits = np.unique(
        ways.contexts[0][first], return_index=True, return_counts=True
    )
    options = ways.options[first][place]
    used = ways.contexts[0][np.unique(ways.choice, return_index=True)[1]]
    idle = (options - np.bincount(np.searchsorted(states, used))) * (
        visits >= _WELL_VISITED * options
    )
    name = likelihood.seen.choices.states.name(states[np.argmax(visits * (idle > 0))])
    return int(idle.sum()), int(options[visits >= _WELL_VISITED * options].sum()), name


def score(fit: Fitted, held_out: Any) -> Score:
    """A pool's members are taken one at a time, each with counts of its own."""
    whole, theta = record_of(fit.model), fit.estimate.theta
    parts = [(lambda: fit.model, fit.demos, held_out, theta)]
    if fit.parameters.pooling:
        each = zip(fit.each_demos, whole.listed(held_out), whole.arrangement.indices, strict=True)
        parts = [(partial(whole.member, i), a, b, theta[own]) for i, (a, b, own) in enumerate(each)]
    totals, n_steps, n_trained, unused = np.zeros(4), 0, 0, []
    for model, *demos, own in parts:
        train, test = map(record_of(model()).bind, demos)
        fitted, trained = test.value(own), _ways(train, own)
        baselines = _counted(trained, _ways(test, own))
        totals += fitted, baselines[0], baselines[1], max(baselines[2:])
        n_steps, n_trained = n_steps + test.census.n_steps, n_trained + train.census.n_steps
        unused.append(_unused(train, trained))
    values = (totals / n_steps).tolist()
    verdict = _verdict(values, fit.estimate.log_likelihood / n_trained, unused)
    return Score(*values, n_steps, verdict)  # type: ignore[call-arg, arg-type]


def _verdict(values: list[float], trained: float, unused: list[tuple[int, int, str]]) -> str:
    fitted, _, counts, remembering = values
    names = "the uniform policy", "counts by state", "counts with memory"
    ahead = [name for name, value in zip(names, values[1:], strict=True) if value > fitted + _LEVEL]
    if not ahead:
        level = max(values[1:]) > fitted - _LEVEL
        return f"The fit {'is level with the best' if level else 'beats every'} baseline."
    causes, (idle, choices) = [], (sum(part[k] for part in unused) for k in (0, 1))  # type: ignore[misc]
    if idle > 0.1 * choices and counts > fitted + _LEVEL:
        causes.append(
            f"{idle:,} of the {choices:,} allowed moves in well-visited states are never taken, "
            f"as in {max(unused)[2]}: forbid them, or give them a feature"
        )
    if trained - fitted > max(0.05, max(values[1:]) - fitted):
        causes.append(
            f"it scores {trained:.4f} on its own demonstrations, so it overfits: use a prior, "
            "or fewer features"
        )
    if remembering > max(fitted, counts) + 2 * _LEVEL:
        causes.append(
            "choices depend on where the agent came from: put that in the state with Memory, "
            "or give trajectories their goals"
        )
    if not causes:
        causes.append("the features miss what tells good moves from bad: add some")
    return f"The fit loses to {' and '.join(ahead)}. Likely cause: {'; and '.join(causes)}."
