"""Weights and persons in the command, against the same fit in Python."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.cli import main

MOVES = {"state": [0, 0, 1, 1, 2], "next_state": [1, 2, 2, 3, 3], "km": [1, 3, 1, 4, 2]}
ROUTES = [0, 1, 2, 3], [0, 2, 3], [0, 1, 3]
ROLES = {"weight": "factor", "person": "driver"}


@pytest.fixture
def trips(tmp_path, monkeypatch):
    """Write the tables of 40 trips by 10 drivers, and return that of the trips."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    rows = [
        (trip, state, 1 + trip % 3 / 2, f"d{trip // 4}")
        for trip in range(40)
        for state in ROUTES[rng.choice(3, p=[0.6, 0.2, 0.2])]
    ]
    table = pd.DataFrame(rows, columns=["episode", "state", "factor", "driver"])
    table.to_csv("trips.csv", index=False)
    pd.DataFrame(MOVES).to_csv("moves.csv", index=False)
    pd.DataFrame(MOVES).drop(columns="km").assign(action=[0, 1, 0, 1, 0]).to_csv(
        "t.csv", index=False
    )
    return table


def fit(*flags):
    columns = "weight=factor,person=driver"
    assert main(["fit", "trips.csv", "--out", "out", "--columns", columns, *flags]) == 0
    return fs.load("out/result.zip")


def test_estimates_and_errors_equal_those_in_python(trips):
    fit("--network", "moves.csv")
    demos = fs.Demonstrations.from_frame(trips, columns=ROLES)
    expected = fs.fit(fs.Model.from_network(MOVES), demos)
    written = pd.read_csv("out/weights.csv")
    assert_allclose(written["weight"], expected.reward_weights, atol=1e-4)
    errors = expected.standard_errors("sandwich").reward_weights
    assert_allclose(written["sandwich_standard_error"], errors, rtol=1e-4)


def test_persons_add_the_sandwich_to_any_model(trips, capsys):
    fit("--transitions", "t.csv")
    assert re.findall(r"standard errors: (\w+)", capsys.readouterr().out) == ["fisher", "sandwich"]


def test_a_holdout_takes_whole_persons(trips):
    fitted = fit("--network", "moves.csv", "--holdout", "0.3").demos
    assert np.unique(fitted.persons, return_counts=True)[1].tolist() == [4] * 7
