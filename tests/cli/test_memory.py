"""`fastserd fit --memory`, which includes the previous state in the state."""

from pathlib import Path

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main

ROOMS = ["hall", "den", "attic"]


@pytest.fixture
def argv(tmp_path, monkeypatch):
    """Three rooms in a ring, and a walker who goes on three times as often as back."""
    monkeypatch.chdir(tmp_path)
    moves = [
        f"{ROOMS[s]},{a},{ROOMS[(s + k) % 3]}" for s in range(3) for a, k in (("l", -1), ("r", 1))
    ]
    Path("t.csv").write_text("\n".join(["state,action,next_state", *moves]))
    walk = np.cumsum([0, *np.tile([1] * 4 + [-1] * 4, 30), 1])
    Path("d.csv").write_text("\n".join(["episode,state", *(f"0,{ROOMS[s % 3]}" for s in walk)]))
    Path("f.csv").write_text("state,light\nhall,1\nden,0\nattic,0\n")
    return ["fit", "d.csv", "--transitions", "t.csv", "--memory", "--out", "out", "--quiet"]


def test_going_back_gets_a_weight(argv):
    assert main([*argv, "--features", "f.csv", "--fixed", "light=0", "--no-prior"]) == 0
    result = fs.load("out/result.zip")
    assert list(result.model.parameter_names[:2]) == ["light", "goes back"]
    assert result.reward_weights[1] == pytest.approx(np.log(1 / 3), abs=1e-3)


def test_each_move_gets_a_weight(argv):
    assert main([*argv, "--prior", "reward_scale=30"]) == 0
    rows = [line.split(",") for line in Path("out/policy.csv").read_text("utf-8-sig").splitlines()]
    policy = {(state, action): p for state, action, p, _ in rows}
    # Coming from the hall, the walker is in the den twice in each round, and once turns back.
    assert float(policy["den after hall", "l"]) == pytest.approx(0.5, abs=0.01)
    assert float(policy["attic after den", "r"]) > 0.95
