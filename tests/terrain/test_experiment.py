"""The metrics and the experiment: its statistics, resuming, and running on executors."""

import os
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats

import fastserd as fs
from fastserd import terrain
from fastserd.cli import main, reproduce
from fastserd.terrain import World, run_experiment

PLAN = {"sizes": [32, 48], "seeds": 3, "length": 15}


@pytest.fixture(scope="module")
def worlds():
    return World.generate(8), World.generate(9, seed=1)


@pytest.fixture(scope="module")
def in_process(worlds):
    return run_experiment(*worlds, **PLAN)


@pytest.fixture(scope="module")
def guess():
    return np.append([2.0, 4.0], np.random.default_rng(0).normal(size=45))


def assert_same(one, other):
    np.testing.assert_equal(one._asdict(), other._asdict())


class Limited(Executor):
    """An executor that runs `most` tasks, and interrupts every later one as Ctrl-C would."""

    def __init__(self, most):
        self.most, self.count = most, 0

    def submit(self, function, *arguments):
        future, self.count = Future(), self.count + 1
        if self.count <= self.most:
            future.set_result(function(*arguments))
        else:
            future.set_exception(KeyboardInterrupt())
        return future


def test_divergences_match_scipy(worlds, guess):
    world = worlds[0]
    estimate = world.model.mdp.dynamics.with_parameters(guess[2:])
    policy = fs.solve(fs.MDP(estimate, 0.99), world.features @ guess[:2]).policy
    dynamics = scipy.stats.entropy(world.mdp.dynamics.probabilities, estimate.probabilities, axis=1)
    choices = scipy.stats.entropy(world.solution.policy, policy, axis=1)
    assert terrain.dynamics_kl(world, guess) == pytest.approx(dynamics.mean())
    assert terrain.policy_kl(world, guess) == pytest.approx(choices.mean())
    assert terrain.dynamics_kl(world, world.theta) < 1e-12
    assert np.isfinite(terrain.policy_kl(world, 1e4 * guess))


def test_held_out_log_likelihood_matches_a_sum_over_steps(worlds, guess):
    world = worlds[1]
    demos = world.solution.sample(world.start, 5, 12, rng=7)
    dynamics = world.model.mdp.dynamics.with_parameters(guess[2:])
    policy, total = terrain.transfer(world, guess).policy, 0.0
    for s, a, t in zip(demos.states, demos.actions, demos.next_states, strict=True):
        reached = dynamics.probabilities[dynamics.groups[s, a]] @ (dynamics.next_states[s] == t)
        total += np.log(policy[s, a] * reached)
    found = terrain.held_out_log_likelihood(world, guess, n=5, length=12, rng=7)
    assert found == pytest.approx(total / 60)


def test_an_outcome_whose_probability_underflows_costs_its_energy(worlds):
    world, scores = worlds[0], []
    for energy in -1000, -2000, -3000:
        theta = world.theta.copy()
        theta[[2 + 5 * group + 4 for group in range(4, 8)]] = energy  # getting stuck in forest
        scores.append(terrain.held_out_log_likelihood(world, theta))
    assert scores[0] - scores[1] == pytest.approx(scores[1] - scores[2])
    assert scores[0] - scores[1] > 1
    with pytest.raises(ValueError, match="is below 1e-250"):
        world.model.log_likelihood(theta, world.solution.sample(world.start, 256, 60, rng=1))


def test_a_transferred_agent_moves_by_the_true_dynamics(worlds, guess):
    demos = terrain.transfer(worlds[1], guess).sample(worlds[1].start, 20, 20, rng=0)
    stayed = demos.actions == 4
    assert stayed.sum() > 10
    assert np.array_equal(demos.states[stayed], demos.next_states[stayed])


def test_serd_beats_both_baselines(in_process):
    tests, runs = in_process.tests, in_process.runs
    assert (tests["advantage"][(tests["method"] == "serd") & (tests["size"] == 48)] > 0).all()
    assert runs["converged"][runs["method"] != "serd_no_prior"].all()
    assert (runs["log_likelihood"] < in_process.truth["log_likelihood"]).all()
    counted = [runs["dynamics_kl"][runs["method"] == name] for name in ("mdce_irl", "reirl")]
    np.testing.assert_allclose(*counted)


def test_statistics_match_scipy(in_process):
    runs, curves, tests, _ = in_process

    def sample(table, i, role):
        chosen = (runs["method"] == table[role][i]) & (runs["size"] == table["size"][i])
        return runs[table["metric"][i]][chosen]

    assert tests["t"].size == 4 * 2 * 2 * 2
    for i, metric in enumerate(tests["metric"]):
        ours, theirs = sample(tests, i, "method"), sample(tests, i, "baseline")
        welch = scipy.stats.ttest_ind(ours, theirs, equal_var=False)
        assert tests["p_value"][i] == pytest.approx(welch.pvalue)
        assert tests["t"][i] == pytest.approx(welch.statistic * (-1 if "kl" in metric else 1))
    for i, mean in enumerate(curves["mean"]):
        assert mean == pytest.approx(sample(curves, i, "method").mean())
        assert curves["low"][i] < mean < curves["high"][i]


def test_threads_give_the_same(worlds, in_process):
    with ThreadPoolExecutor(3) as pool:
        assert_same(run_experiment(*worlds, **PLAN, executor=pool), in_process)


def test_an_experiment_resumes_and_grows(worlds, in_process, tmp_path):
    run_experiment(*worlds, **PLAN | {"sizes": [48], "seeds": 2}, folder=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run_experiment(*worlds, **PLAN, folder=tmp_path, executor=Limited(2))
    stored, rest = len(list(tmp_path.iterdir())), Limited(6)
    assert_same(run_experiment(*worlds, **PLAN, folder=tmp_path, executor=rest), in_process)
    assert rest.count == 6 - stored <= 4


def test_a_fit_cut_short_is_not_stored(worlds, tmp_path, monkeypatch):
    calls = []

    def interrupt(*_):
        calls.append(len(list(tmp_path.iterdir())))
        if calls[-1] == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr("fastserd.estimation.run.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run_experiment(*worlds, **PLAN, folder=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["run-0032-0000.json"]


def test_other_settings_and_damaged_runs_are_refused(worlds, tmp_path):
    plan = PLAN | {"sizes": [48], "seeds": 2, "folder": tmp_path}
    run_experiment(*worlds, **plan)
    for name, value in ("length", 16), ("seed", 1), ("prior", fs.Prior(reward_scale=3)):
        with pytest.raises(ValueError, match=f"another {name}"):
            run_experiment(*worlds, **plan | {name: value})
    with pytest.raises(ValueError, match="another transfer world"):
        run_experiment(worlds[0], World.generate(9, seed=1, goal=(0, 0)), **plan)
    (tmp_path / "run-0048-0001.json").write_text('{"settings": ')
    with pytest.raises(ValueError, match=r"0001\.json is damaged"):
        run_experiment(*worlds, **plan)


@pytest.mark.parametrize(
    "options", [{"sizes": []}, {"sizes": [0]}, {"seeds": 1}, {"length": 0}, {"prior": None}]
)
def test_bad_options_are_named(worlds, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        run_experiment(*worlds, **options)


def test_the_two_worlds_share_their_weights(worlds):
    with pytest.raises(ValueError, match="true weights"):
        run_experiment(worlds[0], World.generate(8, weights=(1, 2)))


def test_dask_gives_the_same_when_a_worker_dies_midway(worlds, in_process, cluster, tmp_path):
    marker = tmp_path / "died"

    def die_once(function, *arguments):
        if arguments[-1] == (48, 0) and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)
        return function(*arguments)

    with cluster.get_client() as client:

        class Fragile(Executor):
            inner = client.get_executor(pure=False)

            def submit(self, function, *arguments):
                return self.inner.submit(die_once, function, *arguments)

        assert_same(run_experiment(*worlds, **PLAN, executor=Fragile()), in_process)
        assert int(marker.read_text()) not in client.run(os.getpid).values()


def test_reproduce_writes_the_same_files_with_a_scheduler(cluster, tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(reproduce._QUICK, "sizes", (32, 64))
    pytest.importorskip("matplotlib")
    command = ["reproduce", "--quick", "--size", "8", "--seeds", "2", "--out"]
    assert main([*command, str(tmp_path / "here")]) == 0
    assert "Log-likelihood after transfer" in capsys.readouterr().out
    assert main([*command, str(tmp_path / "there"), "--scheduler", cluster.scheduler_address]) == 0
    for name in "runs.csv", "curves.csv", "tests.csv":
        assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "there" / name).read_bytes()
    assert len((tmp_path / "here" / "runs.csv").read_text().splitlines()) == 1 + 2 * 2 * 4
    assert (tmp_path / "here" / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, str(tmp_path / "here"), "--seed", "1"]) == 2
    assert "holds runs with another" in capsys.readouterr().err
