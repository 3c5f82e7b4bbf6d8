"""Every form of a valid input gives one result, and every bad one an error that says where."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import fastserd as fs
from tests import twins

P = twins.dense(twins.random_sparse(4, 2))
GRID = twins.grid(2)
MDP = fs.MDP(GRID, 0.9)
MODEL = fs.Model(MDP, np.eye(4)[:, :2])
THETA = MODEL.pack([1, 2])
DEMOS = fs.Demonstrations([([0, 1, 3], [1, 2]), ([0, 2], [2])])
TARGETS, GROUPS = np.array(GRID.next_states), np.array(GRID.groups)

# Each array argument of the public interface: a valid value, and a call that takes it.
ARRAYS = {
    "p": (P, fs.Transitions.from_dense),
    "next_states": (TARGETS, lambda x: fs.Transitions.from_neighbours(x, np.full((4, 1, 5), 0.2))),
    "probabilities": (
        np.full((4, 1, 5), 0.2),
        lambda x: fs.Transitions.from_neighbours(TARGETS, x),
    ),
    "Boltzmann next_states": (TARGETS, lambda x: fs.BoltzmannDynamics(x, GROUPS)),
    "groups": (GROUPS, lambda x: fs.BoltzmannDynamics(TARGETS, x)),
    "energies": (GRID.energies, lambda x: fs.BoltzmannDynamics(TARGETS, GROUPS, x)),
    "parameters": (GRID.parameters, GRID.with_parameters),
    "terminal": (np.array([1, 2]), lambda x: fs.MDP(GRID, terminal=x)),
    "allowed": (np.ones((4, 5)), lambda x: fs.MDP(GRID, allowed=x)),
    "reward": (np.ones(4), lambda x: fs.solve(MDP, x)),
    "warm_start": (np.ones(4), lambda x: fs.solve(MDP, np.ones(4), warm_start=x)),
    "occupancy start": (np.full(4, 0.25), lambda x: MODEL.solve(THETA).occupancy(x)),
    "sample start": (np.full(4, 0.25), lambda x: MODEL.solve(THETA).sample(x, 1, 1)),
    "trajectory states": (np.arange(3), lambda x: fs.Demonstrations([(x, [0, 0])])),
    "trajectory actions": (np.arange(2), lambda x: fs.Demonstrations([([0, 0, 0], x)])),
    "step states": (np.arange(2), lambda x: fs.Demonstrations.from_steps(x, [0, 0], [0, 0])),
    "step actions": (np.arange(2), lambda x: fs.Demonstrations.from_steps([0, 0], x, [0, 0])),
    "step next_states": (np.arange(2), lambda x: fs.Demonstrations.from_steps([0, 0], [0, 0], x)),
    "weights": (np.ones(2), lambda x: fs.Demonstrations(DEMOS, weights=x)),
    "features": (np.eye(4), lambda x: fs.Model(MDP, x)),
    "reward_weights": (np.ones(2), MODEL.pack),
    "log_likelihood theta": (THETA, lambda x: MODEL.log_likelihood(x, DEMOS)),
    "value_and_grad theta": (THETA, lambda x: MODEL.value_and_grad(x, DEMOS)),
    "q_gradient theta": (THETA, MODEL.q_gradient),
    "fit start": (THETA, lambda x: fs.fit(MODEL, DEMOS, start=x)),
}


def spoiled(array, value):
    """Return a float copy of `array` whose first entry is `value`."""
    array = np.array(array, float)
    array.flat[0] = value
    return array


FAULTS = {
    "nan": lambda x: spoiled(x, np.nan),
    "inf": lambda x: spoiled(x, np.inf),
    "more axes": lambda x: x[None, None],
    "text": lambda x: x.astype(str),
    "complex": lambda x: x + 1j,
    "ragged": lambda x: [x.tolist(), [1]],
    "a dict": lambda x: {"values": x},
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("argument", ARRAYS)
def test_a_bad_array_is_refused_by_name(argument, fault):
    value, call = ARRAYS[argument]
    with pytest.raises((ValueError, TypeError), match=argument.split()[-1]):
        call(FAULTS[fault](value))


@pytest.mark.parametrize("argument", ARRAYS)
def test_any_layout_is_taken_and_never_kept(argument):
    value, call = ARRAYS[argument]
    frozen = np.asfortranarray(value).astype(value.dtype.newbyteorder())
    frozen.flags.writeable = False
    for form in value.tolist(), value.astype(np.float32), frozen:
        call(form)
    mine = value.copy()
    made = call(mine)
    before = pickle.dumps(made)
    np.testing.assert_array_equal(mine, value)
    mine[...] = 7
    assert pickle.dumps(made) == before


NUMBERS = {
    "discount": lambda x: fs.MDP(GRID, x),
    "horizon": lambda x: fs.MDP(GRID, horizon=x),
    "tol": lambda x: fs.solve(MDP, np.ones(4), tol=x),
    "max_iter": lambda x: fs.solve(MDP, np.ones(4), max_iter=x),
    "method": lambda x: fs.solve(MDP, np.ones(4), method=x),
    "q_gradient method": lambda x: MODEL.q_gradient(THETA, x),
    "axes": lambda x: fs.Transitions.from_dense(P, x),
    "start": lambda x: MODEL.solve(THETA).occupancy(x),
    "n": lambda x: MODEL.solve(THETA).sample(0, x, 1),
    "length": lambda x: MODEL.solve(THETA).sample(0, 1, x),
    "rng": lambda x: MODEL.solve(THETA).sample(0, 1, 1, x),
    "reward_scale": lambda x: fs.Prior(reward_scale=x),
    "dynamics_weight": lambda x: fs.Prior(dynamics_weight=x),
    "weight": lambda x: fs.m_estimate(GRID, DEMOS, x),
    "dynamics": fs.MDP,
    "belief": lambda x: fs.Model(MDP, np.eye(4), x),
    "mdp": lambda x: fs.solve(x, np.ones(4)),
    "demos": lambda x: fs.fit(MODEL, x),
    "warm_start": lambda x: MODEL.solve(THETA, warm_start=x),
    "kind": lambda x: fs.fit(MODEL, DEMOS).standard_errors(x),
    **{
        f"fit {name}": lambda x, name=name: fs.fit(MODEL, DEMOS, **{name: x})
        for name in "prior fixed optimizer tol max_iter starts rng callback executor".split()  # noqa: SIM905
    },
}


@pytest.mark.parametrize("value", [np.nan, np.inf, -1, "many"])
@pytest.mark.parametrize("argument", NUMBERS)
def test_a_bad_option_is_refused_by_name(argument, value):
    with pytest.raises((ValueError, TypeError), match=argument.split()[-1]):
        NUMBERS[argument](value)


@pytest.mark.parametrize("index", [4, -1, 2**32, 1.5])
def test_an_index_out_of_range_is_refused(index):
    for argument in "next_states", "Boltzmann next_states", "terminal":
        value, call = ARRAYS[argument]
        with pytest.raises(ValueError, match=rf"\[0(, 0)?\] is {index}"):
            call(spoiled(value, index))
    with pytest.raises(ValueError, match="trajectory 0"):
        MODEL.log_likelihood(THETA, fs.Demonstrations([([0, index], [0])]))
    broken = sp.csr_array(np.eye(4))
    broken.indices[0] = 4 if index == 4 else -1
    for call in fs.Transitions.from_sparse, lambda x: fs.Model(MDP, x):
        with pytest.raises(ValueError, match="not a valid sparse matrix"):
            call(broken)


def test_one_model_in_every_form():
    flat = sp.coo_array(P.reshape(8, 4))
    halves = np.tile(flat.data / 2, 2), (np.tile(flat.row, 2), np.tile(flat.col, 2))
    forms = [
        *(fs.Transitions.from_dense(np.einsum(f"sat->{x}", P), x) for x in ("ast", "sta", "ats")),
        fs.Transitions.from_sparse(sp.csr_matrix(flat)),
        fs.Transitions.from_sparse(sp.coo_array(halves, shape=(8, 4))),
        fs.Transitions.from_sparse([sp.csc_array(P[:, a]) for a in range(2)]),
        fs.Transitions.from_neighbours(np.tile([0, 1, 2, 3] * 2, (4, 1)), np.tile(P / 2, 2)),
    ]
    for form in forms:
        np.testing.assert_allclose(twins.dense(form), P, atol=1e-15)


def test_row_sums():
    thirds = fs.Transitions.from_dense(np.full((3, 1, 3), 1 / 3, np.float32))
    np.testing.assert_allclose(twins.dense(thirds), 1 / 3, rtol=1e-15)
    bad = P.copy()
    bad[2, 1] *= 1.075
    with pytest.raises(ValueError, match=r"state 2, action 1 sum to 1\.075"):
        fs.Transitions.from_dense(bad)
    with pytest.raises(ValueError, match=r"state 0, action 0 -> state 0 is -0\.5"):
        fs.Transitions.from_neighbours([[0, 0]], [[[1.5, -0.5]]])


@pytest.mark.parametrize("n_actions", [2, 4])
def test_a_wrong_axis_order_suggests_the_right_one(n_actions):
    p = twins.dense(twins.random_sparse(4, n_actions))
    with pytest.raises(ValueError, match="axes='sta'"):
        fs.Transitions.from_dense(p.transpose(0, 2, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fs.MDP(GRID, allowed=np.arange(20).reshape(4, 5) < 15), "state 3 has no allowed"),
        (lambda: fs.MDP(GRID, terminal=[0, 0, 1, 0]), "indices or a mask"),
        (lambda: fs.MDP(GRID, state_labels=list("abca")), "'a' twice"),
        (lambda: GRID.with_parameters(np.full(50, -np.inf)), "group 0 is -inf"),
        (lambda: fs.solve(MDP, [0, 0, -np.inf, 0]), r"reward\[2\] is -inf"),
        (lambda: fs.solve(MDP, [0, 1e300, 0, 0]), "reward of state 1"),
        (lambda: MODEL.solve(THETA).occupancy([1, 1, 0, 0]), "sums to 2"),
        (lambda: MODEL.solve(spoiled(THETA, -np.inf)), r"theta\[0\] is -inf"),
        (lambda: fs.Model(MDP, np.eye(4), twins.grid(3)), "belief has shape"),
        (lambda: fs.fit(MODEL, DEMOS, fixed=np.arange(52) % 2), "pass booleans"),
        (lambda: MODEL.pack([1, 1], dynamics=GRID.energies.T), "dynamics has shape"),
        (lambda: fs.Model(MDP, 1e160 * np.eye(4)), "rescale"),
        (
            lambda: fs.Demonstrations.from_steps([0, 2], [0, 0], [1, 3], episodes=[0, 0])[0],
            "step 0",
        ),
        (lambda: fs.Demonstrations([]), "no trajectories"),
        (lambda: fs.Demonstrations([([0, 1, 2, 3], [0])]), "trajectory 0 has states"),
        (lambda: fs.fit(MODEL, DEMOS, fixed="reward_weights"), "give it"),
        (lambda: fs.fit(MODEL, DEMOS, optimizer="ascent"), "needs a step_size"),
    ],
)
def test_other_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_faulty_custom_dynamics_are_named():
    class Leaky(twins.Slippery):
        def jacobian(self):
            return np.full((6, 1), np.nan)

        def with_parameters(self, parameters):
            return self

    leaky = Leaky(4)
    with pytest.raises(ValueError, match=r"Leaky.jacobian\(\)\[0, 0\] is nan"):
        fs.Model(fs.MDP(leaky), np.eye(4)).q_gradient(np.zeros(5))
    leaky.probabilities[1] *= 0.5
    with pytest.raises(ValueError, match=r"Leaky.probabilities\[1\]"):
        fs.MDP(leaky)


def test_objects_are_immutable_and_picklable():
    result = fs.fit(MODEL, DEMOS)
    for thing in twins.ring(3), GRID, MDP, DEMOS, MODEL, result.solution, result, fs.Prior():
        for each in thing, pickle.loads(pickle.dumps(thing)):
            assert repr(each) == repr(thing)
            with pytest.raises(AttributeError):
                each.discount = 0.5
            members = [getattr(each, name) for name in dir(each) if not name.startswith("_")]
            assert not any(x.flags.writeable for x in members if isinstance(x, np.ndarray))
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()
