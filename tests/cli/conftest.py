"""Fixtures for the tests of `fastserd fit`."""

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli.fit import folder
from tests.cli.helpers import LIGHT, PASSES, ROOMS, transitions, write


@pytest.fixture(scope="module")
def truth():
    """The model of the ring of rooms, and demonstrations sampled from it."""
    here = np.eye(4)
    p = np.stack([here, PASSES * np.roll(here, 1, axis=1) + (1 - PASSES) * here], axis=1)
    allowed = np.ones((4, 2), bool)
    allowed[3, 0] = False
    model = fs.Model(fs.MDP(fs.Transitions.from_dense(p), 0.9, allowed=allowed), np.c_[LIGHT])
    return model, model.solve([1.0]).sample(0, 40, 50, rng=0)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Run in an empty folder, and skip the figure, which is slow and has a test of its own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(folder, "draw_estimates", lambda *_: None)


@pytest.fixture
def ring_tables(empty_folder, truth):
    """Write the demonstrations, features and transitions of the ring of rooms."""
    demos = truth[1]
    steps = zip(demos.states, demos.actions, demos.next_states, strict=True)
    rows = [(i // 50, ROOMS[s], ["=rest", "on"][a], ROOMS[t]) for i, (s, a, t) in enumerate(steps)]
    write("demos.csv", "episode state action next_state", rows)
    write("f.csv", "state light", list(zip(ROOMS, LIGHT, strict=True))[::-1])
    transitions("probability")
