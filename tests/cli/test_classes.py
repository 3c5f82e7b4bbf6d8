"""`fastserd fit --classes`, against the same fit in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.cli import main

from .test_weights import MOVES, ROUTES


@pytest.fixture
def trips(tmp_path, monkeypatch):
    """Write the tables of 8 trips each by 12 drivers, of whom 3 like the long route."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [
        (trip, state, f"d{trip // 8}")
        for trip in range(96)
        for state in ROUTES[rng.choice(3, p=[0.1, 0.2, 0.7] if trip < 24 else [0.8, 0.15, 0.05])]
    ]
    table = pd.DataFrame(rows, columns=["episode", "state", "driver"])
    table.to_csv("trips.csv", index=False)
    pd.DataFrame(MOVES).assign(toll=[0, 1, 0, 0, 0]).to_csv("moves.csv", index=False)
    pd.DataFrame(MOVES).drop(columns="km").assign(action=[0, 1, 0, 1, 0]).to_csv(
        "t.csv", index=False
    )
    pd.DataFrame({"state": range(4), "x": [0, 1, 1, 2], "y": [0, 1, -1, 0]}).to_csv(
        "xy.csv", index=False
    )
    return table


def fit(*flags):
    common = "fit", "trips.csv", "--out", "out", "--columns", "person=driver", "--classes", "2"
    assert main([*common, *flags]) == 0
    return fs.load("out/result.zip")


def test_estimates_and_memberships_equal_those_in_python(trips, capsys):
    fit("--network", "moves.csv", "--coordinates", "xy.csv")
    demos = fs.Demonstrations.from_frame(trips, columns={"person": "driver"})
    expected = fs.fit(fs.Mixture(fs.Model.from_network("moves.csv")), demos)
    assert_allclose(pd.read_csv("out/weights.csv")["weight"], expected.reward_weights, atol=1e-4)
    written = pd.read_csv("out/membership.csv")
    assert_allclose(written[["class_0", "class_1"]], expected.membership(), atol=1e-4)
    assert written.groupby("person")["class_1"].mean()[["d0", "d1", "d2"]].min() > 0.9
    assert Path("out/flows.png").exists()
    assert not list(Path("out").glob("checkpoint*"))
    capsys.readouterr()
    assert main(["show", "out"]) == 0
    assert "of 20 starts reached the best point" in capsys.readouterr().out


def test_a_name_without_a_class_means_all_classes(trips):
    result = fit("--network", "moves.csv", "--fixed", "toll=0.5", "--holdout", "0.2")
    assert result.reward_weights[[1, 3]].tolist() == [0.5, 0.5]
    assert len(pd.read_csv("out/membership.csv")) == 96 > len(result.demos)
    again = fit("--network", "moves.csv", "--fixed", "toll", "--holdout", "0.2", "--start", "out")
    assert_allclose(again.shares, result.shares, atol=1e-3)


def test_states_and_policies_are_listed_for_each_class(trips, capsys):
    result = fit("--transitions", "t.csv")
    assert "States of highest reward in class 1" in capsys.readouterr().out
    policy = pd.read_csv("out/policy.csv").set_index(["class", "state", "action"])["probability"]
    assert_allclose(policy[:, 1, 1], [x.policy[1, 1] for x in result.solution])
    assert pd.read_csv("out/states.csv")["class"].tolist() == [0] * 4 + [1] * 4
