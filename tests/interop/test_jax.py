"""The JAX adapter: values and gradients, also under jit and vmap."""

import doctest

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.interop import jax as adapter
from fastserd.interop.jax import log_policy, soft_q
from tests import twins
from tests.interop import peer, run_examples
from tests.processes import finish_script, start_script

jax = peer("jax")
jnp, check_grads = jax.numpy, peer("jax.test_util").check_grads
DYNAMICS = twins.random_boltzmann(5)
ALLOWED = np.arange(15).reshape(5, 3) % 4 > 0
PROBLEMS = {
    "plain": {"discount": 0.9},
    "undiscounted": {"discount": 1, "terminal": [1, 4], "allowed": ALLOWED},
    "horizon": {"discount": 0.8, "horizon": 3, "terminal": [4]},
}


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


def given(*lead):
    rng = np.random.default_rng(0)
    return rng.normal(-2, 0.5, (*lead, 5, 3)), rng.normal(size=(*lead, 4, 3))


def layer(function, mdp, **options):
    def apply(reward, energies, goal=None):
        out = function(mdp, reward, jax.nn.softmax(energies), goals=goal, **options)
        return jnp.where(out > -np.inf, out, 0.0)

    return apply


def test_docstring_examples():
    failed, attempted = doctest.testmod(adapter)
    assert attempted
    assert not failed


@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize("function", [soft_q, log_policy])
def test_values_and_gradients(function, kind, x64):
    mdp, (reward, energies) = fs.MDP(DYNAMICS, **PROBLEMS[kind]), given()
    v, q, _ = twins.solve(mdp, reward, DYNAMICS.with_parameters(energies))
    apply, expected = layer(function, mdp, tol=1e-12), q if function is soft_q else q - v[..., None]
    for form in apply, jax.jit(apply):
        assert_allclose(
            form(jnp.array(reward), energies), np.where(mdp.allowed, expected, 0), atol=1e-9
        )
        check_grads(form, (reward, energies), 1, modes=["rev"])
    batch = jax.jit(jax.vmap(apply))
    check_grads(lambda *x: batch(*x, jnp.array([0, 2, 3])), given(3), 1, modes=["rev"])


@pytest.mark.parametrize("kind", PROBLEMS)
def test_a_batch_equals_its_members(kind, x64):
    mdp, rewards, energies, goals = (
        fs.MDP(DYNAMICS, **PROBLEMS[kind]),
        given(10)[0],
        given()[1],
        np.arange(10) % 5,
    )

    def loss(*x, **options):
        return jnp.square(layer(log_policy, mdp, **options)(*x)).sum()

    one = jax.value_and_grad(loss, (0, 1))
    members = [one(x, energies, int(goal)) for x, goal in zip(rewards, goals, strict=True)]
    expected = jax.tree.map(lambda *x: np.stack(x), *members)
    got = jax.jit(jax.vmap(one, (0, None, 0)))(rewards, energies, goals)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), got, expected)
    total, (d_rewards, d_energies) = jax.jit(lambda *x: one(*x, batched=True))(
        rewards, energies, goals
    )
    assert total == pytest.approx(expected[0].sum())
    assert_allclose(d_rewards, expected[1][0], atol=1e-6)
    assert_allclose(d_energies, expected[1][1].sum(axis=0), atol=1e-6)
    table = jax.vmap(jax.vmap(one, (0, None, None)), (None, None, 0))(rewards, energies, goals)
    assert_allclose(table[1][1][np.arange(10), np.arange(10)], expected[1][1], atol=1e-6)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 1e-5), (jnp.bfloat16, 0.1)])
def test_narrow_types_keep_their_digits_at_large_values(dtype, atol):
    apply = layer(log_policy, fs.MDP(DYNAMICS, 0.9999))
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda *x: apply(*x)[2, 1], (0, 1))))
    with jax.enable_x64(True):
        expected = jax.tree.map(np.asarray, both(*given(3)))
    got = both(*(jnp.asarray(x, dtype) for x in given(3)))
    assert {x.dtype for x in jax.tree.leaves(got)} == {np.dtype(dtype)}
    jax.tree.map(lambda a, b: assert_allclose(np.asarray(a, float), b, atol=atol), got, expected)
    if dtype == np.float32:
        check_grads(apply, [x.astype(dtype) for x in given()], 1, modes=["rev"], eps=1e-2)


def test_float64_keeps_its_digits_where_the_callback_runs_without_it(x64):
    """This happens on XLA's own threads, as `enable_x64` holds only in the thread that sets it."""
    mdp, reward = fs.MDP(DYNAMICS, 0.9), jnp.asarray(given()[0])
    apply = jax.jit(lambda x: soft_q(mdp, x)).lower(reward).compile()
    with jax.enable_x64(False):
        q = np.asarray(apply(reward))
    assert_allclose(q, fs.solve(mdp, given()[0]).q, rtol=0, atol=1e-12)


def test_the_example_of_the_docs():
    gradients = run_examples("jax")["gradients"]
    assert gradients.shape == (64, 256)
    assert (gradients[:, 18] < 0).all()  # more reward to the east makes that step less surprising


def test_training_in_a_scan_with_warm_starts():
    mdp = fs.MDP(twins.grid(3), 0.9)
    target = fs.solve(mdp, np.arange(9) / 9).policy

    def loss(reward, v):
        q = soft_q(mdp, reward, warm_start=v)
        return -(target * jax.nn.log_softmax(q)).sum(), jax.nn.logsumexp(q, axis=1)

    def step(state, _):
        gradient, v = jax.grad(loss, has_aux=True)(*state)
        return (state[0] - 0.05 * gradient, v), None

    reward = jax.lax.scan(step, (jnp.zeros(9), jnp.zeros(9)), length=400)[0][0]
    assert_allclose(jnp.exp(log_policy(mdp, reward)), target, atol=0.01)


def test_errors_name_their_cause():
    mdp, reward = fs.MDP(DYNAMICS), jnp.array([0, 0, np.nan, 0, 0])
    with pytest.raises(ValueError, match=r"reward\[2\] is nan"):
        soft_q(mdp, reward)
    with pytest.raises(Exception, match=r"reward\[2\] is nan"):
        jax.jit(lambda x: soft_q(mdp, x))(reward).block_until_ready()
    with pytest.raises(ValueError, match="reward has shape"):
        jax.jit(lambda x: soft_q(mdp, x))(reward[1:])
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.hessian(lambda x: soft_q(mdp, x)[0, 0])(jnp.zeros(5))


@pytest.mark.parametrize("form", ["vmap", "vmap of grad", "grad of vmap", "nested", "jacrev"])
def test_vmap_without_jit_compiles_nothing_after_the_first_call(form, caplog):
    def transformed(mdp):
        def one(reward):
            return log_policy(mdp, reward)[0, 1]

        return {
            "vmap": jax.vmap(one),
            "vmap of grad": jax.vmap(jax.grad(one)),
            "grad of vmap": jax.grad(lambda x: jax.vmap(one)(x).sum()),
            "nested": lambda x: jax.vmap(jax.vmap(one))(x[None])[0],
            "jacrev": jax.jacrev(lambda x: log_policy(mdp, x, batched=True)[:, 0, 1]),
        }[form]

    rewards = given(2)[0]
    transformed(fs.MDP(DYNAMICS, 0.5))(jnp.asarray(rewards + 1))
    mdp = fs.MDP(DYNAMICS, 0.9)
    with jax.log_compiles():
        found = transformed(mdp)(jnp.asarray(rewards))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x)(found)
        assert "Compiling" in caplog.text  # The log does show a compilation.

    def exact(x):
        return np.log([fs.solve(mdp, reward).policy[0, 1] for reward in x])

    if form in ("vmap", "nested"):
        assert_allclose(found, exact(rewards), atol=1e-5)
    else:
        step = np.random.default_rng(1).normal(size=rewards.shape)
        expected = (exact(rewards + 1e-3 * step) - exact(rewards - 1e-3 * step)) / 2e-3
        assert_allclose((np.asarray(found) * step).reshape(2, -1).sum(1), expected, atol=1e-4)


def check_shard_map(n_devices):
    """Compare `shard_map` with one batch, for split rewards and goals and shared probabilities."""
    mdp, split = fs.MDP(DYNAMICS, 0.9, goals=True), jax.sharding.PartitionSpec("maps")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:n_devices]), ["maps"])
    inputs = jnp.asarray(given(4)[0]), jnp.asarray(given()[1]), jnp.arange(1, 5)
    batch = layer(log_policy, mdp, batched=True)

    def differentiated(function):
        return jax.value_and_grad(lambda *x: function(*x)[:, 0, 1].sum(), (0, 1))

    expected = jax.tree.leaves(differentiated(batch)(*inputs))
    for function in batch, jax.vmap(layer(log_policy, mdp), (0, None, 0)):
        specs = split, jax.sharding.PartitionSpec(), split
        sharded = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split)
        found = jax.tree.leaves(jax.jit(differentiated(sharded))(*inputs))
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, atol=1e-5)


def check_a_sharded_batch(n_devices):
    mdp, rewards = fs.MDP(DYNAMICS, 0.9), jnp.asarray(given(4)[0])
    mesh = jax.make_mesh((n_devices,), ("maps",), (jax.sharding.AxisType.Explicit,))
    gradients = jax.vmap(jax.grad(lambda reward: log_policy(mdp, reward)[0, 1]))
    of_batch = jax.grad(lambda x: log_policy(mdp, x, batched=True)[:, 0, 1].sum())
    expected = gradients(rewards)
    with jax.set_mesh(mesh):
        sharded = jax.device_put(rewards, jax.sharding.PartitionSpec("maps"))
        for function in gradients, jax.jit(gradients), jax.jit(of_batch):
            assert_allclose(function(sharded), expected, atol=1e-6)


def test_sharding_on_one_device():
    check_shard_map(1)
    check_a_sharded_batch(1)


@pytest.mark.slow
def test_sharding_over_two_devices(tmp_path):
    code = """
    from tests.interop import test_jax
    test_jax.check_shard_map(2)
    test_jax.check_a_sharded_batch(2)
    """
    flags = "--xla_force_host_platform_device_count=2"
    finish_script(start_script(tmp_path, code, XLA_FLAGS=flags, JAX_PLATFORMS="cpu"))
