"""Saved results come back whole, from every version of the format."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from fastserd.files.archive import read_archive, write_archive
from fastserd.problem.records import record_of, wrap
from tests import twins

SAVED = Path(__file__).parents[1] / "saved"


def problem(kind):
    """Between them, the kinds use every field of the format."""
    features = np.sin(np.arange(18.0)).reshape(9, 2)
    if kind == "boltzmann":
        labels = {"state_labels": list("abcdefghé"), "action_labels": list("NESW.")}
        mdp = fs.MDP(twins.grid(3), 0.9, [8], np.arange(45).reshape(9, 5) != 7, **labels)
        model = fs.Model(mdp, features, twins.grid(3), feature_names=["food", "mud"])
    else:
        belief = twins.Slippery(9) if kind == "custom" else None
        model = fs.Model(fs.MDP(twins.ring(9), 1, horizon=6), sp.csr_array(features), belief)
    demos = twins.without_actions(model.solve(model.pack([1, -1])).sample(0, 30, 6, 0), 0.2)
    if kind == "boltzmann":
        demos = wrap(
            fs.Demonstrations,
            replace(record_of(demos), **{name: tuple(names) for name, names in labels.items()}),
        )
    return model, demos


@pytest.mark.parametrize("kind", ["boltzmann", "known", "custom"])
def test_a_result_comes_back_whole(tmp_path, kind):
    prior = None if kind == "known" else fs.Prior(reward_scale=2, dynamics_weight=3)
    result = fs.fit(*problem(kind), prior, start={"reward_weights": [0, -1]}, fixed=[1])
    result.save(tmp_path / "a")
    loaded = fs.load(tmp_path / "a")
    np.testing.assert_array_equal(loaded.theta, result.theta)
    np.testing.assert_allclose(loaded.solution.q, result.solution.q, atol=1e-7)
    assert (loaded.prior, loaded.summary("bhhh")) == (prior, result.summary("bhhh"))
    loaded.save(tmp_path / "b")
    assert (tmp_path / "b").read_bytes() == (tmp_path / "a").read_bytes()


@pytest.mark.parametrize("kind", ["boltzmann", "known", "custom"])
def test_version_1_files_open(kind):
    result = fs.load(SAVED / f"version-1-{kind}.fastserd")
    assert (result.converged, len(result.demos), result.reward_weights[1]) == (True, 30, -1)
    assert result.model.mdp.horizon == (None if kind == "boltzmann" else 6)
    assert result.demos.state_labels == (tuple("abcdefghé") if kind == "boltzmann" else None)
    # Every part of the model and the data goes into this number.
    again = result.model.log_likelihood(result.theta, result.demos)
    assert again == pytest.approx(result.log_likelihood, abs=1e-6)
    assert result.standard_errors().reward_weights[1] == 0  # it was held fixed


def test_a_version_1_checkpoint_resumes(tmp_path):
    saved, steps = fs.load(SAVED / "version-1-boltzmann.fastserd"), []
    path = tmp_path / "checkpoint"
    path.write_bytes((SAVED / "version-1.checkpoint").read_bytes())
    fs.fit(saved.model, saved.demos, saved.prior, checkpoint=path, callback=steps.append)
    assert steps[0].iteration == 3


def test_saved_custom_dynamics_say_why_they_cannot_move():
    result = fs.load(SAVED / "version-1-custom.fastserd")
    with pytest.raises(ValueError, match="your own class"):
        result.model.log_likelihood(result.theta + 1, result.demos)


@pytest.mark.parametrize("kind", ["boltzmann", "custom"])
def test_an_archive_with_wrong_content_is_refused(tmp_path, kind):
    meta, arrays = read_archive(SAVED / f"version-1-{kind}.fastserd", "result", 1)
    for name, array in arrays.items():
        for wrong in {}, {name: np.full(array.shape, np.nan)}, {name: array[..., None, None]}:
            rest = {other: x for other, x in arrays.items() if other != name}
            write_archive(tmp_path / "wrong", "result", 1, meta, rest | wrong)
            with pytest.raises(ValueError, match="wrong is damaged"):
                fs.load(tmp_path / "wrong")
    write_archive(tmp_path / "newer", "result", 6, meta, arrays)
    with pytest.raises(ValueError, match="newer"):
        fs.load(tmp_path / "newer")


def weighted_problem():
    """A pool in which one member has weights and persons, and the other has neither."""
    model, trips = later_problem("network")
    given = {"weights": [0.5, 2, 1, 0, 3], "persons": [7, "ann", 7, "bo", "ann"]}
    return fs.Pool([model, model]), [fs.Demonstrations(trips, **given), trips]


def test_version_3_files_open():
    result, (pool, demos) = fs.load(SAVED / "version-3-weights.fastserd"), weighted_problem()
    assert result.demos[0].weights.tolist() == [0.5, 2, 1, 0, 3]
    assert result.demos[0].persons.tolist() == ["7", "ann", "7", "bo", "ann"]
    assert result.demos[1].persons is None
    for own, steps in (result.model, result.demos), (pool, demos):
        assert own.log_likelihood(result.theta, steps) == pytest.approx(result.log_likelihood)


def named_actions_problem():
    moves = {"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [4.0, 2.0, 3.0]}
    model = fs.Model.from_network(moves | {"action": ["ring", "centre", "ring"]})
    return model, fs.Demonstrations([([0, 2], ["ring"])] * 3 + [([0, 1, 2], ["centre", "ring"])])


def test_named_actions_of_a_network_need_version_3(tmp_path):
    result, (model, demos) = fs.load(SAVED / "version-3-actions.fastserd"), named_actions_problem()
    assert result.model.mdp.action_labels == ("centre", "ring")
    for own in result.model, model:
        assert own.log_likelihood(result.theta, demos) == pytest.approx(result.log_likelihood)
    result.save(tmp_path / "again")
    with pytest.raises(ValueError, match="newer"):  # an older release would number them by row
        read_archive(tmp_path / "again", "result", 2)


def test_weights_and_persons_need_version_3(tmp_path):
    fs.fit(*later_problem("network")).save(tmp_path / "plain")
    assert read_archive(tmp_path / "plain", "result", 2)[0]["model"] == "network"
    fs.fit(*weighted_problem()).save(tmp_path / "weighted")
    with pytest.raises(ValueError, match="newer"):  # an older release must not drop the weights
        read_archive(tmp_path / "weighted", "result", 2)


@pytest.mark.parametrize("name", ["0/demos_weights", "0/demos_persons"])
def test_damaged_weights_and_persons_are_refused(tmp_path, name):
    meta, arrays = read_archive(SAVED / "version-3-weights.fastserd", "result", 3)
    for wrong in arrays[name] - 5, arrays[name][1:]:
        write_archive(tmp_path / "wrong", "result", 3, meta, arrays | {name: wrong})
        with pytest.raises(ValueError, match="wrong is damaged"):
            fs.load(tmp_path / "wrong")


def hidden_problem():
    """Return a pool whose members use every field that version 4 added, except those of GPS."""
    mdp = fs.MDP(twins.ring(4), 0.9, state_labels=list("abcd"))
    ring, memory = fs.Model(mdp, np.arange(4.0)[:, None]), fs.Memory(mdp)
    readings = fs.Demonstrations.from_likelihoods(np.sin(np.arange(24.0)).reshape(2, 3, 4) ** 2)
    tracks = 1.5 + np.sin(np.arange(48.0)).reshape(3, 8, 2) * np.linspace(0.2, 0.9, 8)[:, None]
    grid = fs.grid_from_tracks(tracks, 1, discount=0.9, noise=0.5, learn_noise=True)
    members = {
        "unseen": (ring, fs.Demonstrations([["a", None, "c", None], [None, "d", "a"]])),
        "detected": (ring, fs.Demonstrations([list("acb")], detection=dict.fromkeys("dcba", 0.4))),
        "memory": (
            fs.Model(memory.mdp, memory.features(ring.features)),
            memory.demonstrations(readings),
        ),
        "noisy": (fs.Model(grid.mdp, grid.centres[:, :1]), grid.demos),
    }
    return fs.Pool({k: x[0] for k, x in members.items()}), {k: x[1] for k, x in members.items()}


def test_version_4_files_open(tmp_path):
    result, (model, demos) = fs.load(SAVED / "version-4-hidden.fastserd"), hidden_problem()
    gps = fs.load(SAVED / "version-4-gps.fastserd")
    for fit, own, steps in (result, model, demos), *((x, x.model, x.demos) for x in (result, gps)):
        assert own.log_likelihood(fit.theta, steps) == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert result.noise["noisy"] == pytest.approx(fs.fit(model, demos).noise["noisy"], rel=1e-4)
    for fit in result, gps:
        fit.save(tmp_path / "again")
        assert fs.load(tmp_path / "again").summary() == fit.summary()
        with pytest.raises(ValueError, match="newer"):  # An older release must not drop readings.
            read_archive(tmp_path / "again", "result", 3)


@pytest.mark.parametrize(
    "name", ["1/demos_detection", "2/readings_sizes", "2/readings_states", "3/readings_states"]
)
def test_damaged_readings_are_refused(tmp_path, name):
    meta, arrays = read_archive(SAVED / "version-4-hidden.fastserd", "result", 4)
    for wrong in arrays[name] - 5, arrays[name] + 500, arrays[name][1:]:
        write_archive(tmp_path / "wrong", "result", 4, meta, arrays | {name: wrong})
        with pytest.raises(ValueError, match="wrong is damaged"):
            fs.load(tmp_path / "wrong")


def signposts(origin, goal):
    return np.cos(np.arange(5) * (1 + "abcd".index(origin) + "abcd".index(goal)))


def differing_problem():
    """Return a mixture of a model with trip features, which uses what version 5 added."""
    model = later_problem("network")[0]
    routes = ["abcd"] * 15 + ["acd"] + ["abd"] * 8 + ["bcd", "bd", "abc", "ac"]
    demos = fs.Demonstrations([(list(x), None) for x in routes], persons=np.arange(28) // 4)
    return fs.Mixture(model.with_trip_features(signposts, ["sign"], "pair"), 2, "km"), demos


def test_version_5_files_open(tmp_path):
    result, (model, demos) = fs.load(SAVED / "version-5-classes.fastserd"), differing_problem()
    for own, steps in (result.model, result.demos), (model, demos):
        assert own.log_likelihood(result.theta, steps) == pytest.approx(result.log_likelihood)
    assert " of 4 starts reached" in result.summary()
    for fit in result, result.member(1), fs.fit(model.model, demos):
        fit.save(tmp_path / "again")
        assert fs.load(tmp_path / "again").summary() == fit.summary()
        with pytest.raises(ValueError, match="newer"):  # An older release must not drop a part.
            read_archive(tmp_path / "again", "result", 4)


@pytest.mark.parametrize("name", ["trip_features_0", "trip_feature_codes", "theta"])
def test_damaged_trip_features_and_classes_are_refused(tmp_path, name):
    meta, arrays = read_archive(SAVED / "version-5-classes.fastserd", "result", 5)
    for wrong in arrays[name] * np.nan, arrays[name][:1]:
        write_archive(tmp_path / "wrong", "result", 5, meta, arrays | {name: wrong})
        with pytest.raises(ValueError, match="wrong is damaged"):
            fs.load(tmp_path / "wrong")


LATER = "pool", "member", "regions", "network", "no-maximum"


def later_problem(kind):
    """Between them, the kinds use every field that version 2 added."""
    if kind in ("pool", "member"):
        (model, demos), features = problem("boltzmann"), np.cos(np.arange(8.0)).reshape(4, 2)
        late = fs.Model(fs.MDP(twins.ring(4), 0.5, horizon=6), features, learn_discount=True)
        walks = late.solve([2, -1, 0.6]).sample(0, 60, 4, 0)
        frame = {"episode": np.arange(240) // 4, "step": np.arange(240) % 4 + 2}
        frame |= {"state": walks.states, "action": walks.actions}
        pool = fs.Pool({7: model, "b": late}, ["mud", "belief", "dynamics", "discount"])
        return pool, {7: demos, "b": fs.Demonstrations.from_frame(frame, time_zero=0)}
    if kind == "regions":
        mdp = fs.MDP(twins.Slippery(9), 0.9, goals={"west": [0, 1], "east": [5]})
        model = fs.Model(mdp, np.ones((9, 1)))
        return model, model.sample([-1, -1], [3, 7] * 20, ["west"] * 20 + ["east"] * 20, 6, rng=0)
    moves = {"state": list("aabbc"), "next_state": list("bccdd"), "km": [1, 3, 1, 4, 1]}
    routes = ["abcd", "abd", "acd", "abc", "abcd"] if kind == "network" else ["abcd"] * 2
    return fs.Model.from_network(moves), fs.Demonstrations([(list(x), None) for x in routes])


@pytest.mark.parametrize("kind", LATER)
def test_version_2_files_open(kind, tmp_path):
    result, (model, demos) = fs.load(SAVED / f"version-2-{kind}.fastserd"), later_problem(kind)
    if kind == "member":
        model, demos = model.models["b"], demos["b"]
    # The file's own model and data, and those stated above, both give the number that it holds.
    for own, steps in (result.model, result.demos), (model, demos):
        assert own.log_likelihood(result.theta, steps) == pytest.approx(
            result.log_likelihood, abs=1e-6
        )
    lost = np.isinf(result.standard_errors().reward_weights).any()
    assert (result.converged, lost) == (kind != "no-maximum", kind == "no-maximum")
    result.save(tmp_path / "again")
    assert fs.load(tmp_path / "again").summary() == result.summary()
