"""`fastserd fit` and `show` on a transitions table: results, output files and error messages."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from fastserd.cli.fit import command, folder
from tests.cli.helpers import (
    FIT,
    LIGHT,
    PASSES,
    ROOMS,
    WITH_FEATURES,
    read,
    scores,
    transitions,
    write,
)

pytestmark = pytest.mark.usefixtures("ring_tables")


def test_known_dynamics_give_the_fit_of_the_python_api(truth, capsys):
    assert main(WITH_FEATURES) == 0
    printed = capsys.readouterr()
    expected = fs.fit(*truth)
    light = read("out/weights.csv", "feature")["light"]
    assert float(light["weight"]) == pytest.approx(expected.reward_weights[0], abs=1e-6)
    assert float(light["standard_error"]) == pytest.approx(
        expected.standard_errors().reward_weights[0], rel=1e-4
    )
    ranks = {state: row["rank"] for state, row in read("out/states.csv", "state").items()}
    assert ranks == {"'007": "3", "café": "1", "den": "2", "hall": "4"}
    policy = read("out/policy.csv", "state", "action")
    assert "hall,'=rest" not in policy
    assert float(policy["den,on"]["probability"]) == pytest.approx(expected.solution.policy[2, 1])
    assert not printed.err
    assert not Path("out/checkpoint.zip").exists()

    assert main(["show", "out"]) == 0
    shown = capsys.readouterr().out
    assert "highest reward: café" in shown
    assert printed.out.startswith(shown)
    assert Path("out/summary.txt").read_text(encoding="utf-8") == shown


@pytest.mark.parametrize(("extra", "n_free"), [((), 5), (("group", "outcome"), 2)])
def test_learned_dynamics_can_be_read_back(extra, n_free, capsys):
    transitions(*extra)
    assert main(WITH_FEATURES) == 0
    assert ("door: pass" if extra else "den, on -> hall") in capsys.readouterr().out
    learned = fs.load("out/result.zip")
    assert learned.n_free == n_free
    moves = read("out/dynamics.csv", "state", "action", "next_state")
    assert float(moves["den,on,hall"]["probability"]) == pytest.approx(PASSES, abs=0.06)
    if extra:
        passes = read("out/outcomes.csv", "group", "outcome")["door,pass"]
        assert (
            abs(float(passes["probability"]) - PASSES) < 3 * float(passes["standard_error"]) < 0.1
        )
    assert main([*WITH_FEATURES, "--transitions", "out/dynamics.csv", "--out", "again"]) == 0
    assert fs.load("again/result.zip").log_likelihood == pytest.approx(learned.log_likelihood)


def test_default_features_have_errors_of_differences():
    assert main(FIT) == 0
    rows = read("out/weights.csv", "feature").values()
    weights, errors = np.array([(row["weight"], row["standard_error"]) for row in rows], float).T
    assert errors[1] == 0  # the café, where most steps are
    assert errors.max() < 0.3
    assert (np.abs(weights - weights[1] - (np.array(LIGHT) - 1)) <= 3 * errors).all()


def test_action_features_and_terminal_states():
    write("t.csv", "state action next_state", [(1, 1, 1), (1, 2, 5)])
    write("f.csv", "action state leave", [(1, 1, 0), (2, 1, 1), (1, 5, 3)])
    write("demos.csv", "episode state", [(e, s) for e in range(500) for s in (1, 1, 1, 1, 5)])
    assert main([*WITH_FEATURES, "--discount", "0"]) == 0
    result = fs.load("out/result.zip")
    plain = fs.fit(result.model, result.demos, prior=None)
    assert plain.reward_weights == pytest.approx([np.log(1 / 3)], abs=1e-4)
    (weight,) = result.reward_weights
    rewards = {
        state: float(row["reward"]) for state, row in read("out/states.csv", "state").items()
    }
    assert rewards == pytest.approx({"1": weight / 2, "5": 3 * weight})


def test_holdout_is_seeded_and_scored_beside_the_uniform_policy(capsys):
    write("t.csv", "state action next_state", [(0, a, 0) for a in range(3)])
    write("f.csv", "state action x", [(0, a, a == 0) for a in range(3)])
    write(
        "demos.csv",
        "episode state action",
        [(e, 0, a) for e in range(10) for a in 1 * (np.arange(10) < e)],
    )
    texts = []
    for seed in "0", "0", "1", "2":
        assert main(["--seed", seed, *WITH_FEATURES, "--holdout", "0.3", "--quiet"]) == 0
        texts.append(Path("out/summary.txt").read_text())
    assert capsys.readouterr() == ("", "")
    assert texts[0] == texts[1]
    assert len(set(texts)) > 1
    assert "(3 of 10 trajectories, 30 steps)" in texts[0]
    assert float(texts[0].split()[-1]) == scores(texts[0])["uniform policy"]
    assert scores(texts[0])["uniform policy"] == pytest.approx(-np.log(3), abs=1e-4)
    assert len(fs.load("out/result.zip").demos) == 7


def test_earlier_results_move_aside(capsys):
    transitions()
    main(FIT)
    earlier = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    transitions("probability")
    main(FIT)
    assert "earlier-1" in capsys.readouterr().out
    assert {path.name: path.read_bytes() for path in Path("out/earlier-1").iterdir()} == earlier
    assert not Path("out/dynamics.csv").exists()


def test_ctrl_c_keeps_the_best_point_and_the_same_command_resumes(monkeypatch, capsys):
    def press(progress):
        if progress.iteration == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(command, "fit", lambda *a, **k: fs.fit(*a, callback=press, **k))
        assert main(FIT) == 130
    assert capsys.readouterr().err.startswith("fastserd: warning: the fit was interrupted")
    stopped = fs.load("out/result.zip")
    assert stopped.log_likelihood > stopped.model.log_likelihood(np.zeros(4), stopped.demos)
    assert main(FIT) == 0
    assert "Resuming" in capsys.readouterr().out
    assert fs.load("out/result.zip").log_likelihood > stopped.log_likelihood


def test_the_picture_is_drawn_or_its_absence_explained(monkeypatch, capsys):
    from fastserd.plots.estimates import draw_estimates

    pytest.importorskip("matplotlib")
    monkeypatch.setattr(folder, "draw_estimates", draw_estimates)
    transitions()
    write("f.csv", "state $\\光^$", zip(ROOMS, LIGHT, strict=True))
    assert main(WITH_FEATURES) == 0
    assert Path("out/estimates.png").read_bytes().startswith(b"\x89PNG")
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(WITH_FEATURES) == 0
    assert "'plot' extra" in capsys.readouterr().err


def test_tables_that_spell_things_differently(truth):
    text = Path("t.csv").read_text(encoding="utf-8").replace(",", ";").replace(".", ",")
    Path("t.csv").write_text(text.replace("probability", "Chance"), encoding="utf-16")
    Path("f.csv").write_text(Path("f.csv").read_text("utf-8").replace("007", "7"), "cp850")
    Path("demos.csv").write_text(
        Path("demos.csv").read_text("utf-8").replace("state,", "room,"), "cp850"
    )
    flags = [
        "--columns",
        "state=room",
        "--columns",
        "probability=chance,next_state=",
        "--encoding",
        "cp850",
    ]
    assert main([*WITH_FEATURES, *flags]) == 0
    assert fs.load("out/result.zip").theta == pytest.approx(fs.fit(*truth).theta, abs=1e-6)
    assert (fs.load("out/result.zip").demos.next_states == -1).sum() == 40


T, G = "state,action,next_state", "state,action,next_state,group,outcome\na,x,a,g,1\n"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "t.csv",
            f"{T},p\na,x,a,0.5\na,x,b,0.575",
            "line 2: the probabilities of state 'a', action",
        ),
        ("t.csv", f"{T},p\na,x,a,75", "line 2: the probability is 75"),
        ("t.csv", f"{T},p\na,x,a,0", "every probability is 0"),
        ("t.csv", f"{T},group\na,x,a,g", "none for outcome"),
        ("t.csv", f"{T},group,outcome,p\na,x,a,g,1,1", "both probabilities and groups"),
        ("t.csv", f"{G}a,x,a,h,2", "line 3: state 'a', action 'x' is in group 'h' here"),
        ("t.csv", f"{G}a,x,b,g,1", "has outcome 1 already, on line 2"),
        (
            "t.csv",
            f"{G}a,x,b,g,2\nb,x,b,g,1",
            "line 4: state 'b', action 'x' has no row for outcome 2",
        ),
        ("f.csv", "state,x\n007,1\nden,2", "no row for state 'café', nor for 1 more"),
        ("f.csv", "state,x\nden,1\nden,2", "line 3: state 'den' has a row already"),
        ("f.csv", "state,x,x\nden,1,2", "two columns named 'x'"),
        ("f.csv", "state,x\nden,dark", "has no feature"),
        ("demos.csv", "episode,state\n0,den\n0,attic", "line 3: state 'attic' is not in t.csv"),
        ("demos.csv", "episode,state,action\n0,den,on\n0,hall,=rest", "line 3) is impossible"),
        ("demos.csv", "trial,state\n0,den", "--columns episode=NAME"),
        ("out", "", "--out must be a folder"),
    ],
)
def test_a_mistake_in_a_table_gives_one_line(name, content, message, capsys):
    Path(name).write_text(content, encoding="utf-8")
    assert main(WITH_FEATURES) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("fastserd: error: ")
    assert message in line


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["fit", "demos.csv"], "--transitions"),
        ([*FIT, "--features", "nowhere.csv"], "nowhere.csv: No such file"),
        ([*FIT, "--discount", "nan"], "discount"),
        ([*FIT, "--discount", "1"], "terminal"),
        ([*FIT, "--holdout", "20"], "between 0 and 1"),
        ([*FIT, "--terminal", "den,attic"], "state 'attic' is not in t.csv"),
        ([*FIT, "--horizon", "0"], "horizon must be at least 1"),
        ([*FIT, "--horizon", "10"], "line 12) is beyond the horizon"),
        ([*FIT, "--time-zero", "0"], "needs --horizon"),
        ([*FIT, "--prior", "reward_scale=0"], "must be above 0"),
        ([*FIT, "--prior", "reward_scale=2", "--no-prior"], "not both"),
        ([*FIT, "--errors", "robust"], "the kinds are"),
        ([*FIT, "--fixed", "attic=1"], "'attic' is not NAME=VALUE"),
        ([*FIT, "--start", "den=high"], "is not NAME=VALUE"),
        ([*FIT, "--seed", "-1"], "whole number"),
        ([*FIT, "--columns", "trial=episode"], "ROLE=NAME"),
        ([*FIT, "--columns", "group=kind"], "t.csv has no column 'kind'"),
        ([*FIT, "--features", "weights.csv", "--out", "."], "is an input"),
        (["show", "demos.csv"], "not a fastserd result"),
        (["show", "."], "result.zip: No such file"),
    ],
)
def test_a_mistake_in_the_command_gives_one_line(argv, message, capsys):
    Path("weights.csv").write_bytes(Path("f.csv").read_bytes())
    assert main(argv) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_rounded_probabilities_warn(capsys):
    write("t.csv", "state action next_state p", [(0, 0, t, 0.33) for t in range(3)])
    write("demos.csv", "episode state", [(0, 0), (0, 1)])
    assert main(FIT) == 0
    rounding, terminal = capsys.readouterr().err.splitlines()
    assert "sum to 0.99" in rounding
    assert "line 3: state 1 has no rows of its own, so it is terminal, like 1 more" in terminal


def test_learning_dynamics_without_any_action_warns(capsys):
    transitions()
    assert main([*FIT, "--columns", "action="]) == 0
    assert "most actions are unobserved" in capsys.readouterr().err


def test_huge_numbers_work_as_labels():
    write("t.csv", "state action next_state", [(s, t, t) for s in (7, 10**12) for t in (7, 10**12)])
    write("demos.csv", "episode state", [(0, 7), (0, 10**12), (0, 10**12)])
    assert main([*FIT, "--labels"]) == 0
    assert read("out/states.csv", "rank")["1"]["state"] == f"'{10**12}"


def test_help_and_version(capsys):
    assert main(["fit", "--help"]) == 0
    assert "--transitions" in capsys.readouterr().out
    assert main([]) == 2
    environment = os.environ | {"PYTHONPATH": str(Path(fs.__file__).parents[1])}
    run = [sys.executable, "-m", "fastserd", "--version"]
    assert (
        subprocess.check_output(run, env=environment, text=True) == f"fastserd {fs.__version__}\n"
    )


def test_state_rewards_for_the_mice_beat_the_uniform_policy_and_lose_to_counts(data):
    walks, moves = (data / "mouse_labyrinth" / f"{x}.csv" for x in ("trajectories", "transitions"))
    argv = ["fit", str(walks), "--transitions", str(moves), "--holdout", "0.2", "--out", "out"]
    assert main(argv) == 0
    text = Path("out/summary.txt").read_text()
    _, counts, fitted, uniform = scores(text).values()
    assert counts > fitted + 0.3
    assert "The fit loses to counts by state" in text
    assert "are never taken" in text
    assert uniform == pytest.approx(-np.log(4), abs=1e-4)
    assert fitted > uniform + 0.05
    # The same score from the raw file: all steps, minus those that were fitted.
    result, rows = fs.load("out/result.zip"), np.loadtxt(walks, int, delimiter=",", skiprows=1)
    total = np.log(result.solution.policy[rows[:, 2], rows[:, 3]]).sum()
    assert len(result.demos) == 190
    assert fitted == pytest.approx((total - result.log_likelihood) / (48 * 500), abs=1e-4)
