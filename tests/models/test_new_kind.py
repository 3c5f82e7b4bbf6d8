"""A kind of model that the package does not know is fitted, pooled and reported like any other."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import fastserd as fs
from fastserd.cli import main
from fastserd.models.seam.model import MODEL_KINDS
from fastserd.problem.records import record_of
from tests import twins
from tests.models.toy_kind import lapsing_problem


def test_it_finds_the_maximum_of_a_direct_sum():
    model, theta, demos = lapsing_problem()
    toy = record_of(model)

    def loss(x):
        moves = toy.transitions[demos.states, demos.actions, demos.next_states]
        return -np.log(toy.policy(x)[0][demos.states, demos.actions] * moves).sum()

    result, direct = fs.fit(model, demos, prior=None), minimize(loss, theta)
    assert result.converged
    assert result.log_likelihood == pytest.approx(-direct.fun, abs=1e-6)
    assert_allclose(result.theta, direct.x, atol=1e-3)
    assert (np.abs(result.theta - theta) < 3 * np.sqrt(np.diag(result.covariance()))).all()


def test_its_own_block_can_be_started_fixed_and_tested():
    model, _, demos = lapsing_problem()
    assert model.parameter_names == ("weight[0]", "weight[1]", "lapse")
    rare = fs.fit(model, demos, None, start={"lapse": -5}, fixed="lapse")
    assert (rare.theta[-1], rare.table()["note"][-1]) == (-5, "fixed")
    test = fs.likelihood_ratio_test(rare, fs.fit(model, demos, None))
    assert test.degrees_of_freedom == 1
    assert test.p_value < 1e-6


def test_it_pools_with_its_own_kind_and_with_another():
    (first, _, ones), (second, _, others) = lapsing_problem(0), lapsing_problem(1)
    result = fs.fit(fs.Pool({"a": first, "b": second}, "lapse"), {"a": ones, "b": others})
    assert result.table()["parameter"][2:] == ["lapse@a", "lapse@b"]
    assert result.member("b").theta[-1] == result.theta[-1]

    planner = fs.Model(fs.MDP(twins.Slippery(7), 0.9), np.random.default_rng(0).random((7, 2)))
    walks = planner.solve([1.5, -1, -1]).sample(0, 30, 10, 0)
    with pytest.raises(ValueError, match="do not correspond"):
        fs.Pool([first, planner])
    mixed = fs.fit(fs.Pool([first, planner], ["lapse", "dynamics"]), [ones, walks])
    assert mixed.converged
    assert mixed.standard_errors().dynamics[0] is None
    assert_allclose(mixed.dynamics[1].slip, twins.Slippery(7).slip, atol=0.08)


def test_it_is_summarised_scored_saved_and_shown(tmp_path, capsys, monkeypatch):
    model, _, demos = lapsing_problem()
    result = fs.fit(model, demos[:100], checkpoint=tmp_path / "checkpoint")
    lapse, error = result.theta[-1], np.sqrt(result.covariance()[-1, -1])
    assert re.search(rf"^lapse +{lapse:.4f} +{error:.3g} +\[", result.summary(), re.M)
    score = result.score(demos[100:])
    assert score.fitted > score.uniform + 0.3

    result.save(tmp_path / "toy")
    assert main(["show", str(tmp_path / "toy")]) == 0
    assert capsys.readouterr().out.strip() == result.summary()
    monkeypatch.delitem(MODEL_KINDS, "lapsing")
    with pytest.raises(ValueError, match="unknown kind 'lapsing'"):
        fs.load(tmp_path / "toy")


def test_what_it_does_not_define_is_refused_clearly():
    model, theta, _ = lapsing_problem(n=2)
    for call in lambda: model.mdp, lambda: model.solve(theta), lambda: model.q_gradient(theta):
        with pytest.raises(ValueError, match="this kind of model does not have"):
            call()


def test_nothing_above_the_seam_asks_for_a_kind():
    package = Path(fs.__file__).parent
    kinds = r"Pool|PoolRecord|\w+Model|\w+Likelihood"
    folders = "estimation", "results", "cli", "plots", "terrain", "interop"
    for path in [
        package / "fitting.py",
        *(x for f in folders for x in (package / f).rglob("*.py")),
    ]:
        assert not re.search(rf"isinstance\(.*\b({kinds})\)", path.read_text("utf-8")), path
