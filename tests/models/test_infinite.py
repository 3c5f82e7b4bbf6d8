"""At discount 1, the error for infinite values names a loop and says what would help."""

import re
from itertools import pairwise

import numpy as np
import pytest

import fastserd as fs

# Between states 1 and 2 there are two moves each way, so a weight must be below -ln 2.
MOVES = {"state": [0, 1, 1, 2, 2, 2], "next_state": [1, 2, 2, 1, 1, 3], "km": [1.0] * 6}
TRIP = fs.Demonstrations([([0, 1, 2, 3], None)])
LOOP = "state (1 -> state 2 -> state 1|2 -> state 1 -> state 2)"

CALLS = {
    "log_likelihood": lambda model, theta: model.log_likelihood(theta, TRIP),
    "flows": lambda model, theta: model.flows(theta, 0, 3),
    "sample": lambda model, theta: model.sample(theta, 0, 3),
    "best_routes": lambda model, theta: model.best_routes(theta, 0, 3),
    "fit": lambda model, theta: fs.fit(model, TRIP, start=theta),
    "solve": lambda model, theta: model.towards(3).solve(theta),
    "pool": lambda model, theta: fs.Pool([model]).value_and_grad(theta, [TRIP]),
}


@pytest.mark.parametrize("call", CALLS)
def test_weights_that_are_too_small_get_a_loop_and_a_factor(call):
    with pytest.raises(ValueError, match=f"is infinite.* loop is {LOOP}") as caught:
        CALLS[call](fs.Model.from_network(MOVES), [-0.1])
    factor = float(re.search(r"multiplied by ([\d.]+)$", str(caught.value))[1])
    assert np.log(2) < 0.1 * factor < 1.2 * np.log(2)


def test_weights_of_the_wrong_sign_get_no_factor():
    with pytest.raises(ValueError, match="large number does not make the values finite"):
        fs.Model.from_network(MOVES).values([0.1], 0, 3)


@pytest.mark.parametrize("kind", ["elimination", "batches", "one policy"])
def test_a_fit_names_a_loop_that_costs_nothing(kind, force):
    model = fs.Model.from_network(
        {"state": [0, 1, 2, 2], "next_state": [1, 2, 1, 3], "km": [1, 0, 0, 1]}
    )
    if kind == "batches":
        force("no elimination")
    with pytest.raises(ValueError, match=f"values are infinite.* loop {LOOP}"):
        fs.fit(model.towards(3) if kind == "one policy" else model, TRIP)


def test_the_free_connectors_of_chicago(data):
    rows = np.loadtxt(data / "streets/chicago_sketch_net.tntp", skiprows=9, usecols=(0, 1, 4))
    moves = {"state": rows[:, 0].astype(int), "next_state": rows[:, 1].astype(int)}
    trip = fs.Demonstrations([([1, 547, 548, 2], None)])
    with pytest.raises(ValueError, match="values are infinite") as caught:
        fs.fit(fs.Model.from_network(moves | {"time": rows[:, 2]}), trip)
    loop = [int(x) for x in re.findall(r"state (\d+)", str(caught.value))]
    times = {(u, v): time for u, v, time in rows}
    assert [times[link] for link in pairwise(loop)] == [0, 0]
    # One trip cannot outweigh the prior, which pulls the weight to the edge of finite values.
    with pytest.warns(UserWarning, match="some loop costs too little"):
        result = fs.fit(fs.Model.from_network(moves | {"time": rows[:, 2] + 1e-4}), trip)
    assert np.isfinite(result.log_likelihood)
