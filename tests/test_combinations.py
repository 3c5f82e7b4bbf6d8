"""Every cell of the table in docs/combinations.md, apart from the torch and JAX columns."""

import csv
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.cli import main
from tests import twins
from tests.combinations import (
    AS_AN_MDP,
    DISCOUNT,
    FEATURES,
    HORIZON,
    NO,
    WEIGHTS,
    YES,
    build,
    read_table,
    ring_moves,
    rows_marked,
)

ROOT = Path(__file__).parents[1]
TABLE = read_table()
COMMAND = "the command"
FRAMEWORKS = "torch", "JAX"


def pairs_marked(*marks):
    """Return the pairs of model features that have one of `marks`, each in one order only."""
    return [
        (row, column)
        for (row, column), mark in TABLE.items()
        if mark in marks and column in FEATURES and row < column
    ]


def test_every_cell_has_a_test():
    assert {row for row, _ in TABLE} == set(FEATURES)
    assert {column for _, column in TABLE} == {*FEATURES, *FRAMEWORKS, COMMAND}
    assert set(TABLE.values()) <= {YES, AS_AN_MDP, NO}
    for (row, column), mark in TABLE.items():
        assert TABLE.get((column, row), mark) == mark, "the table must be symmetric"
        assert mark != AS_AN_MDP or "networks" in (row, column)
    assert set(pairs_marked(AS_AN_MDP, NO)) == set(REJECTED_CALLS)
    assert set(rows_marked(COMMAND, YES)) == set(FLAGS)
    assert set(rows_marked(COMMAND, AS_AN_MDP, NO)) == set(MISSING_FLAGS)
    for framework in FRAMEWORKS:
        assert (ROOT / "tests" / "interop" / f"test_combinations_{framework.lower()}.py").exists()


# So few trajectories do not always determine the discount, and the fit then warns of that.
@pytest.mark.filterwarnings("ignore:.*discount:UserWarning")
@pytest.mark.parametrize("pair", pairs_marked(YES, AS_AN_MDP), ids=" + ".join)
def test_two_features_agree_with_the_twin_and_fit(pair):
    case = build(*pair)
    value, gradient = case.model.value_and_grad(case.theta, case.demos)
    assert value == pytest.approx(case.reference(case.theta), abs=1e-6)
    assert_allclose(gradient, case.reference_gradient(), atol=1e-5)

    result = fs.fit(case.model, case.demos)
    assert result.converged
    assert result.log_likelihood == pytest.approx(case.reference(result.theta), abs=1e-5)


# For each pair that does not combine directly: the call that a user would try, and its TypeError.
REJECTED_CALLS = {
    ("horizon", "networks"): (
        lambda: fs.Model.from_network(ring_moves(), horizon=HORIZON),
        "unexpected keyword argument 'horizon'",
    ),
    ("belief", "networks"): (
        lambda: fs.Model.from_network(ring_moves(), belief=twins.ring(5)),
        "unexpected keyword argument 'belief'",
    ),
    ("learned discount", "networks"): (
        lambda: fs.Model.from_network(ring_moves(), 0.9, learn_discount=True),
        "unexpected keyword argument 'learn_discount'",
    ),
    ("memory", "networks"): (
        lambda: fs.Memory(fs.Model.from_network(ring_moves())),
        "MDP, not Model",
    ),
}


@pytest.mark.parametrize("pair", pairs_marked(AS_AN_MDP, NO), ids=" + ".join)
def test_two_features_that_do_not_combine_directly_are_rejected(pair):
    call, message = REJECTED_CALLS[pair]
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize(("discount", "same"), [(1, True), (0.9, False)])
def test_a_network_equals_its_mdp_only_at_discount_1(discount, same):
    network, demos = fs.Model.from_network(ring_moves(), discount), build("networks").demos
    as_mdp = fs.Model(network.mdp, network.features)
    difference = network.log_likelihood(WEIGHTS, demos) - as_mdp.log_likelihood(WEIGHTS, demos)
    assert (abs(difference) < 1e-6) == same


def test_the_mdp_of_a_network_takes_large_ids_as_text():
    moves, trip = ring_moves(), np.array([1, 2, 3]) * 10**9
    ids = {name: moves[name] * 10**9 for name in ("state", "next_state")}
    network = fs.Model.from_network(moves | ids)
    as_mdp = fs.Model(network.mdp, network.features)
    found = as_mdp.log_likelihood(WEIGHTS, fs.Demonstrations([[str(state) for state in trip]]))
    assert found == pytest.approx(network.log_likelihood(WEIGHTS, fs.Demonstrations([trip])))


ON_THE_RING = f"--transitions transitions.csv --features features.csv --discount {DISCOUNT}"
FLAGS = {
    "goals": f"{ON_THE_RING} --goals",
    "horizon": f"{ON_THE_RING} --horizon {HORIZON}",
    "learned discount": f"{ON_THE_RING} --learn-discount",
    "memory": f"{ON_THE_RING} --memory",
    "networks": "--network moves.csv",
}
# For each feature that the command lacks: the word that its help would have, and an attempt at it.
MISSING_FLAGS = {"belief": ("belief", "--belief=transitions.csv"), "pools": ("pool", "more.csv")}


def write_csv(name, header, rows):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def write_tables(member):
    """Write a member's problem as the command's tables, in the current folder."""
    steps = [
        (episode, states[t], action, states[t + 1], member.goals[episode])
        for episode, (states, actions) in enumerate(member.trajectories)
        for t, action in enumerate(actions)
    ]
    header = "episode", "state", "action", "next_state", "goal"
    n_columns = 4 if member.goals[0] is None else 5
    write_csv("demos.csv", header[:n_columns], (step[:n_columns] for step in steps))

    p, features = twins.dense(member.model.mdp.dynamics), member.model.features
    transitions = ((*index, p[index]) for index in zip(*p.nonzero(), strict=True))
    write_csv("transitions.csv", ("state", "action", "next_state", "probability"), transitions)
    rows = ((*pair, *features[pair]) for pair in np.ndindex(features.shape[:2]))
    write_csv("features.csv", ("state", "action", "first", "second"), rows)
    write_csv("moves.csv", ring_moves(), zip(*ring_moves().values(), strict=True))


def with_going_back(case):
    """Return the model of `--memory`, which adds the probability of going back as a feature."""
    mdp = case.members[0].model.mdp
    memory = fs.Memory(mdp)
    has_moved = (memory.previous >= 0) & (memory.previous != memory.current)
    goes_back = twins.dense(mdp.dynamics)[memory.current, :, memory.previous] * has_moved[:, None]
    return fs.Model(memory.mdp, np.dstack([case.model.features, goes_back]))


@pytest.mark.parametrize("feature", rows_marked(COMMAND, YES))
def test_the_command_gives_the_fit_of_python(feature, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = build(feature, known_dynamics=True)
    write_tables(case.members[0])
    assert main(["fit", "demos.csv", *FLAGS[feature].split(), "--out", "out", "--quiet"]) == 0

    found = fs.load("out/result.zip")
    expected = fs.fit(with_going_back(case) if feature == "memory" else case.model, case.demos)
    assert_allclose(found.theta, expected.theta, atol=1e-5)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)


def exit_code(arguments):
    """Run the command and return its exit code, whether it returns or exits."""
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


@pytest.mark.parametrize("feature", rows_marked(COMMAND, NO))
def test_the_command_has_no_flag_for(feature, capsys):
    word, attempt = MISSING_FLAGS[feature]
    assert exit_code(["fit", "--help"]) == 0
    assert word not in capsys.readouterr().out
    assert exit_code(["fit", "demos.csv", attempt, *ON_THE_RING.split()]) == 2
    assert f"unrecognized arguments: {attempt}" in capsys.readouterr().err
