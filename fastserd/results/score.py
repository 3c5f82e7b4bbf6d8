"""How well a fit predicts new demonstrations, beside what counting alone would achieve."""

import enum
from typing import Any, NamedTuple

import numpy as np

from ..problem.records import record_of
from .baselines import (
    CountedChoices,
    UnusedMoves,
    baseline_log_likelihoods,
    baselines_of_hidden,
    unused_moves,
)
from .fitted import Fitted

# Log-likelihoods per step that differ by no more than this are called level.
_TIE = 0.005
_BASELINE_NAMES = "the uniform policy", "counts by state", "counts with memory"


class Score(NamedTuple):
    """Held-out log-likelihoods per step; see `Result.score`."""

    fitted: float
    uniform: float
    counts: float
    counts_with_memory: float
    n_steps: int
    verdict: str

    def __str__(self) -> str:
        return format_score(self)


class Standing(enum.Enum):
    """How a fit compares with the best baseline."""

    AHEAD = enum.auto()
    LEVEL = enum.auto()
    BEHIND = enum.auto()

    @classmethod
    def of(cls, score: Score) -> "Standing":
        """Return the standing of the fit that has this score."""
        best = max(score.uniform, score.counts, score.counts_with_memory)
        if best > score.fitted + _TIE:
            return cls.BEHIND
        return cls.LEVEL if best > score.fitted - _TIE else cls.AHEAD


class _Evidence(NamedTuple):
    """What the verdict uses besides the score. Log-likelihoods are per step."""

    on_training: float  # of the fit, on its own demonstrations
    with_history: float  # of the counts by state and previous state, without the goal
    unused: list[UnusedMoves]
    has_goals: bool
    advice_on_history: str


def format_score(score: Score, sample: str = "") -> str:
    """Return the verdict and the values. Scripts read the last two lines, so those stay last."""
    rows = {
        "counts with memory": score.counts_with_memory,
        "counts by state": score.counts,
        "fitted policy": score.fitted,
        "uniform policy": score.uniform,
    }
    if score.counts_with_memory == score.counts:  # With hidden states, they are the same baseline.
        del rows["counts with memory"]
    header = f"Held-out log-likelihood per step ({sample}{score.n_steps:,} steps)"
    lines = (f"  {name:19}{value:9.4f}" for name, value in rows.items())
    return "\n".join([score.verdict, header, *lines])


def held_out_score(fit: Fitted, held_out: Any) -> Score:
    """Score the members one at a time, each beside baselines from its own demonstrations."""
    record, totals = fit.record, np.zeros(4)
    n_steps, test_weight, train_weight, unused = 0, 0.0, 0.0, []
    with_history, has_goals = 0.0, False
    parts = zip(fit.member_demos, record.split(held_out), record.member_indices, strict=True)
    for i, (train_demos, test_demos, indices) in enumerate(parts):
        member: Any = record.member(i)
        theta = fit.estimate.theta[indices]
        train: Any = member.bind(train_demos)
        test: Any = member.bind(test_demos)
        fitted = test.value(theta)
        if record_of(train_demos).hidden or record_of(test_demos).hidden:
            uniform, counts = baselines_of_hidden(train, test, theta)
            finer = [counts] * (1 if member.step_space.goals is None else 2)
        else:
            train_pairs, test_pairs = (CountedChoices.of(x, theta) for x in (train, test))
            uniform, counts, *finer = baseline_log_likelihoods(train_pairs, test_pairs)
            unused.append(unused_moves(train, train_pairs))
        totals += fitted, uniform, counts, max(finer)
        with_history += finer[0]
        has_goals |= len(finer) > 1
        n_steps += test.sizes.n_steps
        test_weight += test.sizes.total_weight
        train_weight += train.sizes.total_weight
    if fit.parameters.n_classes > 1:  # Above, only the first class was scored.
        totals[0] = record.bind(held_out).value(fit.estimate.theta)
    fitted, uniform, counts, with_memory = (totals / test_weight).tolist()
    score = Score(fitted, uniform, counts, with_memory, n_steps, verdict="")
    evidence = _Evidence(
        on_training=fit.estimate.log_likelihood / train_weight,
        with_history=with_history / test_weight,
        unused=unused,
        has_goals=has_goals,
        advice_on_history=member.advice_on_history(),
    )
    return score._replace(verdict=_verdict(score, evidence))


def _verdict(score: Score, evidence: _Evidence) -> str:
    """Say how the fit compares with the baselines, and what may be wrong if it loses."""
    on_training, unused = evidence.on_training, evidence.unused
    standing = Standing.of(score)
    if standing is Standing.AHEAD and evidence.has_goals:
        return "The fit beats these counts, but they do not know in which direction a goal lies."
    if standing is Standing.AHEAD:
        return "The fit beats every baseline."
    if standing is Standing.LEVEL:
        return "The fit is level with the best baseline."

    fitted, baselines = score.fitted, (score.uniform, score.counts, score.counts_with_memory)
    n_unused, n_allowed = sum(x.n_unused for x in unused), sum(x.n_allowed for x in unused)
    causes = []
    if n_unused > 0.1 * n_allowed and score.counts > fitted + _TIE:
        causes.append(
            f"{n_unused:,} of the {n_allowed:,} allowed moves in well-visited states are never "
            f"taken, as in {max(unused).state}: forbid them, or give them a feature"
        )
    if on_training - fitted > max(0.05, max(baselines) - fitted):
        causes.append(
            f"it scores {on_training:.4f} on its own demonstrations, so it overfits: use a prior, "
            "or fewer features"
        )
    if evidence.with_history > max(fitted, score.counts) + 2 * _TIE:
        advice = evidence.advice_on_history
        if not evidence.has_goals:
            advice += ", or give trajectories their goals"
        causes.append(f"choices depend on where the agent came from: {advice}")
    elif score.counts_with_memory > max(fitted, score.counts) + 2 * _TIE:
        causes.append(
            "trips to one goal agree on routes that the features do not explain: add features "
            "that tell those routes apart"
        )
    if not causes:
        causes.append("the features miss what tells good moves from bad: add some")
    named = zip(_BASELINE_NAMES, baselines, strict=True)
    winners = [name for name, value in named if value > fitted + _TIE]
    if score.counts_with_memory == score.counts:  # With hidden states, they are the same baseline.
        winners = [name for name in winners if name != _BASELINE_NAMES[-1]]
    return f"The fit loses to {' and '.join(winners)}. Likely cause: {'; and '.join(causes)}."
