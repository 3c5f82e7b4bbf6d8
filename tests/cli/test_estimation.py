"""The command's prior, errors, start, fixed weights and discount, against the Python API."""

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from tests.cli.helpers import FIT, LIGHT, PASSES, ROOMS, WITH_FEATURES, read, transitions, write

pytestmark = pytest.mark.usefixtures("ring_tables")


@pytest.mark.parametrize(
    ("flags", "prior"),
    [
        (["--no-prior"], None),
        (["--prior", "reward_scale=0.01, dynamics_weight=0"], {"reward_scale": 0.01}),
        (["--prior", "reward_scale=none"], {"reward_scale": None}),
    ],
)
def test_the_prior_and_the_kinds_of_error(truth, flags, prior, capsys):
    assert main([*WITH_FEATURES, *flags, "--errors", "sandwich,bhhh"]) == 0
    expected = fs.fit(*truth, prior and fs.Prior(**prior))
    light = read("out/weights.csv", "feature")["light"]
    assert float(light["weight"]) == pytest.approx(expected.reward_weights[0], abs=1e-5)
    for column, kind in ("standard_error", "sandwich"), ("bhhh_standard_error", "bhhh"):
        (error,) = expected.standard_errors(kind).reward_weights
        assert float(light[column]) == pytest.approx(error, rel=1e-4)
    printed = capsys.readouterr().out
    assert (printed.count("log-likelihood"), printed.count("standard errors: ")) == (1, 2)
    assert main(["show", "out", "--errors", "sandwich,bhhh"]) == 0
    assert printed.startswith(capsys.readouterr().out)


def test_fixed_weights_by_names_that_have_commas(truth):
    rows = [(room, light, room == "den", room == "hall") for room, light in zip(ROOMS, LIGHT)]  # noqa: B905
    write("f.csv", "state light x=1 (0,1)", rows)
    assert main([*WITH_FEATURES, "--fixed", "(0,1),x=1=-0.5", "--start", "light=3"]) == 0
    model = fs.Model(truth[0].mdp, np.array([row[1:] for row in rows], float))
    expected = fs.fit(model, truth[1], start=[0, -0.5, 0], fixed=[1, 2])
    assert fs.load("out/result.zip").theta == pytest.approx(expected.theta, abs=1e-5)


def test_a_start_from_probabilities_or_from_an_earlier_result():
    transitions("group", "outcome")
    assert main([*WITH_FEATURES, "--start", f"door: pass={PASSES}", "--fixed", "dynamics"]) == 0
    outcomes = read("out/outcomes.csv", "outcome")
    assert float(outcomes["stick"]["probability"]) == pytest.approx(1 - PASSES)
    first = fs.load("out/result.zip")
    assert main([*WITH_FEATURES, "--start", "out", "--fixed", "dynamics"]) == 0
    again = fs.load("out/result.zip")
    assert again.iterations < first.iterations
    assert again.theta == pytest.approx(first.theta, abs=1e-5)
    assert main([*FIT, "--start", "out"]) == 2


def test_show_prints_a_pool(truth, capsys):
    model, demos = truth
    result = fs.fit(fs.Pool({"a": model, "b": model}), {"a": demos[:20], "b": demos[20:]})
    result.save("pool.zip")
    assert main(["show", "pool.zip"]) == 0
    assert capsys.readouterr().out == result.summary() + "\n"


def test_the_discount_as_a_parameter(truth):
    assert main([*WITH_FEATURES, "--learn-discount", "--start", "discount=0.5"]) == 0
    expected = fs.fit(fs.Model(truth[0].mdp, np.c_[LIGHT], learn_discount=True), truth[1])
    row = read("out/estimates.csv", "parameter")["discount"]
    assert float(row["estimate"]) == pytest.approx(expected.discount, abs=1e-4)
    assert float(row["high"]) == pytest.approx(expected.table()["high"][-1], abs=1e-3)
