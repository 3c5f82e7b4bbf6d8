"""The PyTorch adapter: values, gradients, dtypes and devices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastserd as fs
from fastserd.interop.torch import log_likelihood, log_policy, soft_q
from tests import twins
from tests.interop import peer
from tests.interop.torch_helpers import (
    ALLOWED,
    DYNAMICS,
    PROBLEMS,
    TARGETS,
    leaf,
    rewards,
    with_zeros,
)
from tests.processes import finish_script, start_script

torch = peer("torch")


def inputs(form):
    """Dynamics, probabilities, keywords, and the same probabilities as `Transitions`."""
    if form == "groups":
        p = with_zeros(4, 3)
        return DYNAMICS, p, {}, fs.Transitions.from_neighbours(TARGETS, p[DYNAMICS.groups])
    if form == "dense":
        p = with_zeros(5, 3, 5)
        return fs.Transitions.from_dense(p), p, {}, fs.Transitions.from_dense(p)
    p, targets = with_zeros(5, 3, 3), TARGETS
    if form == "given lists":
        targets = (np.arange(5)[:, None] + [0, 1, 2]) % 5
    same = fs.Transitions.from_neighbours(targets, p)
    if form == "own lists":
        return DYNAMICS, p, {}, same
    return same, p, {"next_states": torch.tensor(targets)}, same


@pytest.mark.parametrize("form", ["groups", "own lists", "given lists", "dense"])
@pytest.mark.parametrize("kind", PROBLEMS)
@pytest.mark.parametrize(("function", "shape"), [(soft_q, (5, 3)), (log_policy, (5,))])
def test_values_and_gradients(form, kind, function, shape):
    dynamics, p, options, same = inputs(form)
    mdp, reward = fs.MDP(dynamics, **PROBLEMS[kind]), rewards(*shape)
    v, q, _ = twins.solve(mdp, reward, same)
    got = function(mdp, leaf(reward), leaf(p), **options).detach()
    assert_allclose(got, q if function is soft_q else q - v[..., None], atol=1e-8)

    def finite_part(reward, p):
        return function(mdp, reward, p, tol=1e-13, **options)[..., torch.tensor(mdp.allowed)]

    quick = kind != "terminal and allowed"
    assert torch.autograd.gradcheck(
        finite_part, (leaf(reward), leaf(p)), atol=1e-6, rtol=1e-5, fast_mode=quick
    )


@pytest.mark.parametrize("kind", PROBLEMS)
def test_rewards_alone(kind):
    mdp = fs.MDP(twins.random_sparse(5), **PROBLEMS[kind])
    assert torch.autograd.gradcheck(
        lambda r: log_policy(mdp, r, tol=1e-13).exp(), leaf(rewards(5, 3))
    )


def test_against_autograd_through_plain_sweeps():
    """Large enough to be solved iteratively; some probabilities are exactly zero."""
    dynamics = twins.grid(24)
    mdp, targets = fs.MDP(dynamics, 0.8), torch.tensor(dynamics.next_states)
    given = leaf(rewards(576)), leaf(with_zeros(576, 5, 5))
    weights = torch.tensor(rewards(576, 5))
    reward, p, v = given[0], given[1] / given[1].sum(-1, keepdim=True), torch.zeros(576)
    for _ in range(130):
        q = reward[:, None] + 0.8 * (p * v[targets][:, None]).sum(-1)
        v = q.logsumexp(-1)
    expected = torch.autograd.grad((weights * q).sum(), given)
    got = torch.autograd.grad((weights * soft_q(mdp, *given, warm_start=v + 1)).sum(), given)
    for a, b in zip(got, expected, strict=True):
        assert_allclose(a, b, atol=1e-6)
    assert got[1][given[1] == 0].abs().median() > 0.1


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 1e-5), (torch.bfloat16, 0.1)])
def test_narrow_types_keep_their_digits_at_large_values(dtype, atol):
    mdp, results = fs.MDP(DYNAMICS, 0.9999), []
    for kind in torch.float64, dtype:
        reward, logits = leaf(rewards(5), kind), leaf(rewards(5, 3, 3), kind)
        out = log_policy(mdp, reward, logits.softmax(-1))
        out[2, 1].backward()
        assert out.dtype == reward.grad.dtype == logits.grad.dtype == kind
        results.append([x.detach().double() for x in (out, reward.grad, logits.grad)])
    for a, b in zip(*results, strict=True):
        assert_allclose(a, b, atol=atol)


def test_a_large_ring_stays_sparse():
    s = np.arange(n := 200_000)
    reward, p = leaf(np.zeros(n)), leaf(np.broadcast_to(np.eye(2), (n, 2, 2)))
    targets = np.stack([s - 1, s + 1], axis=1) % n
    soft_q(fs.MDP(twins.ring(n), 0.5), reward, p, next_states=targets)[0, 0].backward()
    assert reward.grad.sum().item() == pytest.approx(2)


def test_calls_do_not_disturb_each_other():
    mdp, reward, p = fs.MDP(DYNAMICS, 0.9), leaf(rewards(5)), leaf(with_zeros(5, 3, 3))
    expected = torch.autograd.grad(soft_q(mdp, reward, p).sum(), p)[0]
    q = soft_q(mdp, reward, p)
    assert not torch.allclose(q, soft_q(mdp, reward, p, next_states=TARGETS[::-1]))
    q += 1
    for _ in range(2):
        assert_allclose(torch.autograd.grad(q.sum(), p, retain_graph=True)[0], expected)


def test_arrays_and_integers_are_taken():
    mdp = fs.MDP(DYNAMICS, 0.9)
    assert_allclose(soft_q(mdp, torch.arange(5)), fs.solve(mdp, np.arange(5)).q)
    assert (
        soft_q(mdp, [0.0] * 5, leaf(DYNAMICS.probabilities, torch.float32)).dtype == torch.float32
    )


@pytest.mark.parametrize(
    ("p", "options", "message"),
    [
        (1.075 * with_zeros(5, 3, 3), {}, r"state 0, action 0 sum to 1\.075"),
        (np.tile([1.5, -0.5, 0], (4, 1)), {}, r"group 0 sum to 1 and the least is -0\.5"),
        (np.full((4, 3), np.nan), {}, "sum to nan"),
        (with_zeros(5, 3, 2), {}, "probabilities has shape"),
        (with_zeros(5, 3, 3), {"next_states": TARGETS + 1}, "from 0 to 4"),
    ],
)
def test_bad_input_is_named(p, options, message):
    with pytest.raises(ValueError, match=message):
        soft_q(fs.MDP(DYNAMICS), leaf(rewards(5)), leaf(p), **options)


def test_probabilities_that_never_terminate_give_minus_infinity():
    mdp, reward = fs.MDP(twins.ring(3), 1, terminal=[0]), leaf(rewards(3))
    out = log_policy(mdp, reward, torch.eye(3)[:, None].expand(3, 2, 3))
    assert out[1:].eq(-np.inf).all()
    out.exp().sum().backward()
    assert reward.grad.isfinite().all()


@pytest.mark.parametrize("function", [soft_q, log_policy])
def test_second_derivatives_are_refused(function):
    reward = leaf(rewards(5))
    (gradient,) = torch.autograd.grad(
        function(fs.MDP(DYNAMICS), reward**2)[0, 0], reward, create_graph=True
    )
    with pytest.raises(RuntimeError, match="no second derivatives"):
        gradient.sum().backward()


def scaled_step(loss_of, scale):
    """One step of a small network under autocast: whether it moved, and the scale after it."""
    torch.manual_seed(0)
    net, scaler = torch.nn.Linear(2, 4), torch.amp.GradScaler("cpu", init_scale=scale)
    optimizer, before = torch.optim.SGD(net.parameters(), 0.1), net.weight.detach().clone()
    with torch.autocast("cpu", torch.float16):
        loss = loss_of(net(torch.rand(3, 5, 2)))
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    scaler.update()
    assert net.weight.isfinite().all()
    return not torch.equal(net.weight, before), scaler.get_scale()


@pytest.mark.parametrize(
    "loss_of",
    [
        lambda x: soft_q(fs.MDP(DYNAMICS, 0.5), x[0, :, 0])[0, 0].float(),
        lambda x: (
            log_policy(
                fs.MDP(DYNAMICS, 0.5, allowed=ALLOWED), x[..., 0], x[:, :4, 1:].softmax(-1), True
            )[:, 0, 1]
            .float()
            .sum()
        ),
        lambda x: log_likelihood(
            fs.MDP(DYNAMICS, 0.5), x[0, :, 0], fs.Demonstrations([([0], [1])])
        ).float(),
    ],
)
def test_a_gradient_scaler_skips_an_overflow_and_then_steps(loss_of):
    assert scaled_step(loss_of, 2.0**40) == (False, 2.0**39)
    assert scaled_step(loss_of, 16.0) == (True, 16.0)


def test_a_nan_gradient_affects_only_its_own_problem():
    mdp, reward = fs.MDP(DYNAMICS, 0.9, allowed=ALLOWED), leaf(rewards(3, 5))
    out, weights = log_policy(mdp, reward, batched=True), torch.rand(3, 5, 3, dtype=torch.float64)
    (expected,) = torch.autograd.grad(out, reward, weights, retain_graph=True)
    weights[0, 0, 0] = weights[1, 0, 1] = np.nan  # the first is at an action that is not allowed
    (got,) = torch.autograd.grad(out, reward, weights)
    assert got[1].isnan().all()
    assert_allclose(got[::2], expected[::2], atol=1e-9)


@pytest.mark.parametrize("batched", [False, True])
def test_the_default_device_is_not_used(batched):
    mdp, reward = fs.MDP(DYNAMICS, 0.9), leaf(rewards(2, 5) if batched else rewards(5))
    expected = soft_q(mdp, reward, batched=batched, goals=1)
    with torch.device("meta"):
        got = soft_q(mdp, reward, DYNAMICS.probabilities, batched, goals=1)
        got.sum().backward()
    assert_allclose(got.detach(), expected.detach(), atol=1e-8)
    assert reward.grad.device.type == "cpu"


class Remote(torch.Tensor):
    """A tensor on a device which, like MPS, refuses any conversion that involves float64."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, data):
        self = cls._make_wrapper_subclass(cls, data.shape, dtype=data.dtype, device="meta")
        self.content = data
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments, options=None):
        (given, *rest), options = arguments, dict(options or {})
        device = options.pop("device", None) or given.device
        if options.get("dtype") == torch.float64:
            raise TypeError("this device has no float64")
        result = function(given.content, *rest, **options)
        return result if device.type == "cpu" else cls(result)


def test_a_device_without_float64():
    mdp, reward = fs.MDP(DYNAMICS, 0.9), Remote(torch.zeros(5))
    with pytest.raises(TypeError, match="no float64"):
        reward.double()
    options = {"warm_start": reward, "goals": Remote(torch.tensor(1))}
    out = soft_q(mdp, reward, Remote(torch.tensor(DYNAMICS.probabilities).float()), **options)
    assert (out.device, out.dtype, out.shape) == (reward.device, torch.float32, (5, 3))


def check_compiled(name, backend):
    """Compare a compiled training step, which runs first, with the eager one."""
    mdp, demos = fs.MDP(DYNAMICS, 0.9), fs.Demonstrations([([0], [1])])
    layer = {
        "soft_q": lambda x: soft_q(mdp, x)[0, 1],
        "log_policy": lambda x: log_policy(mdp, torch.stack([x, -x]), batched=True)[:, 0, 1].sum(),
        "vmap": lambda x: torch.vmap(lambda y: log_policy(mdp, y))(x[None])[0, 0, 1],
        "log_likelihood": lambda x: log_likelihood(mdp, x, demos),
    }[name]

    def step(weights):
        loss = 2 * layer(weights.tanh())
        loss.backward()
        return loss.detach(), weights.grad

    found, expected = (
        function(torch.linspace(-1, 1, 5, requires_grad=True))
        for function in (torch.compile(step, backend=backend), step)
    )
    assert expected[1].any()
    torch.testing.assert_close(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("soft_q", "eager"),
        ("log_policy", "aot_eager"),
        ("vmap", "eager"),
        ("log_likelihood", "aot_eager"),
    ],
)
def test_torch_compile_as_the_first_call_of_a_process(tmp_path, name, backend):
    code = f"from tests.interop.test_torch import check_compiled; check_compiled{name, backend}"
    finish_script(start_script(tmp_path, code))


def test_a_learned_discount_stays_at_that_of_the_mdp():
    mdp, reward = fs.MDP(DYNAMICS, 0.6), np.linspace(-1, 1, 5)
    model = fs.Model(mdp, np.eye(5), learn_discount=True)
    value = log_likelihood(model, torch.tensor(reward), fs.Demonstrations([([0], [1])]))
    assert value.item() == pytest.approx(np.log(fs.solve(mdp, reward).policy[0, 1]))
