"""The soft solve as a differentiable PyTorch function, whose backward pass is one adjoint solve."""

import functools
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..files.extras import import_extra
from ..models.estimable import WarmStart
from ..models.model import Model
from ..problem.checks import as_floats
from ..problem.demonstrations.demonstrations import Demonstrations
from ..problem.mdp.mdp import MDP
from .autodiff.arguments import Call, prepare_solve
from .autodiff.likelihood import prepare_likelihood
from .autodiff.vjp import Differentiable

if TYPE_CHECKING:
    from torch import Tensor

__all__ = ["log_likelihood", "log_policy", "soft_q"]

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _never_compiled(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make `torch.compile` run a function eagerly, with all that it calls.

    Its tracer, Dynamo, would otherwise follow the calls into Numba's compiler, and fail there.
    """

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        # Importing Dynamo takes seconds, and nothing can be compiling before it is imported.
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        return import_extra("torch", "torch").compiler.disable(function)(*arguments, **keywords)

    return call


@_never_compiled
def soft_q(
    mdp: MDP,
    reward: "Tensor | ArrayLike",
    probabilities: "Tensor | ArrayLike | None" = None,
    batched: bool = False,
    goals: Any = None,
    *,
    next_states: "Tensor | ArrayLike | None" = None,
    tol: float = 1e-8,
    warm_start: "WarmStart | Tensor | ArrayLike | None" = None,
) -> "Tensor":
    """Return the soft Q-values of `fastserd.solve`, differentiable in `reward` and `probabilities`.

    The work is done in float64 on the CPU. The result has the inputs' dtype and device.

    Parameters
    ----------
    mdp : MDP
    reward : Tensor, (S,) or (S, A)
    probabilities : Tensor, optional
        Transition probabilities that replace the MDP's own. The shape (S, A, K) gives the
        probability of each of `next_states`, and (G, K) gives a row for each group of the MDP's
        dynamics. If there is no list of next states, K is S. Rows must sum to 1. They are
        renormalised, and the gradient includes that step. A probability of zero has a gradient
        like any other.
    batched : bool
        Solve N problems at once. `reward`, `probabilities`, `goals` and `warm_start` then have a
        first axis of length N, or else are shared by all problems.
    goals : a state, a state's label or a region's name, optional
        The goal becomes terminal, as in `mdp.towards(goal)`. A tensor must hold state numbers.
    next_states : array_like of int, (S, K) or (S, A, K), optional
        By default `mdp.dynamics.next_states`, which `Transitions` do not have.
    tol : float
        As for `fastserd.solve`.
    warm_start : WarmStart or Tensor (S,), optional
        An object that keeps the values from call to call, or values to start from.

    Returns
    -------
    Tensor, (S, A), or (H, S, A) with a horizon, after the batch axis if there is one
        It is -inf where an action is not allowed, or risks a dead end.

    Examples
    --------
    >>> import torch
    >>> import fastserd as fs
    >>> from fastserd.interop.torch import soft_q
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> reward = torch.zeros(1, requires_grad=True)
    >>> soft_q(mdp, reward)[0, 0].backward()
    >>> reward.grad  # 1 / (1 - 0.9)
    tensor([10.])
    """
    call = Call(mdp, reward, probabilities, batched, goals, next_states, tol, warm_start)
    return _solve(call, policy=False)


@_never_compiled
def log_policy(
    mdp: MDP,
    reward: "Tensor | ArrayLike",
    probabilities: "Tensor | ArrayLike | None" = None,
    batched: bool = False,
    goals: Any = None,
    *,
    next_states: "Tensor | ArrayLike | None" = None,
    tol: float = 1e-8,
    warm_start: "WarmStart | Tensor | ArrayLike | None" = None,
) -> "Tensor":
    """Return log π = Q - V, the logarithm of Eq. 5, as a differentiable function.

    Arguments and shapes are those of `soft_q`. V is subtracted in float64, so a float32 result
    stays accurate even where the values are large.

    Examples
    --------
    >>> import torch
    >>> import fastserd as fs
    >>> from fastserd.interop.torch import log_policy
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> log_policy(mdp, torch.tensor([[0.0, 1.0]])).exp()
    tensor([[0.2689, 0.7311]])
    >>> log_policy(mdp, torch.zeros(64, 1, 2), batched=True).shape
    torch.Size([64, 1, 2])
    """
    call = Call(mdp, reward, probabilities, batched, goals, next_states, tol, warm_start)
    return _solve(call, policy=True)


@_never_compiled
def log_likelihood(
    problem: MDP | Model,
    reward: "Tensor | ArrayLike",
    demos: Demonstrations,
    *,
    warm_start: WarmStart | None = None,
) -> "Tensor":
    """Return the log-likelihood of `demos` under any `reward`, differentiable in that reward.

    It is as fast as `Model.log_likelihood`, and treats goals, unobserved actions and labels in the
    same way. The dynamics are the problem's own.

    Parameters
    ----------
    problem : MDP or Model
        A model's features are not used. The discount is the one that the problem was built with.
        With `learn_discount=True` that is only a fit's start, so to use an estimated discount,
        build the problem with it.
    reward : Tensor, (S,) or (S, A)
        For a network (S, A), or (M,) with an entry for each row of its table of moves.
    demos : Demonstrations
    warm_start : WarmStart, optional

    Examples
    --------
    >>> import torch
    >>> import fastserd as fs
    >>> from fastserd.interop.torch import log_likelihood
    >>> moves = {"state": [0, 0, 1], "next_state": [2, 1, 2], "km": [2.0, 1.0, 1.0]}
    >>> reward = torch.tensor([-2.0, -1.0, -1.0], requires_grad=True)
    >>> trips = fs.Demonstrations([[0, 1, 2]])
    >>> log_likelihood(fs.Model.from_network(moves), reward, trips).backward()
    >>> reward.grad
    tensor([-0.5000,  0.5000,  0.5000])
    """
    torch = import_extra("torch", "torch")
    given: Any = (
        reward if torch.is_tensor(reward) else as_floats(reward, "reward", minus_infinity=True)
    )
    function, entries = prepare_likelihood(problem, given, demos, warm_start)
    index = entries if isinstance(entries, slice) else torch.from_numpy(entries)
    flat = _on_cpu(given).reshape(-1)[index]
    return _convert_like(_autograd_function().apply(function, flat)[0], reward)


def _solve(call: Call, policy: bool) -> "Tensor":
    """Return log π if `policy` is true, and Q otherwise."""
    torch = import_extra("torch", "torch")
    given = call.reward, call.probabilities
    rounding = 0.0
    if torch.is_tensor(call.next_states):
        call = call._replace(next_states=call.next_states.cpu().tolist())
    if torch.is_tensor(call.probabilities) and call.probabilities.is_floating_point():
        rounding = torch.finfo(call.probabilities.dtype).eps
    dtype = np.float64 if _dtype_and_device(given)[0] == torch.float64 else np.float32
    function, (reward, p, goals, start) = prepare_solve(
        call, torch.is_tensor, policy, dtype, rounding
    )
    start = start.detach() if torch.is_tensor(start) else start
    inputs = _on_cpu(reward), _on_cpu(p), _on_cpu(goals, floating=False), _on_cpu(start)
    out = _autograd_function().apply(function, *inputs)[0]
    return _convert_like(out if call.batched else out[0], *given)


def _dtype_and_device(given: tuple[Any, ...]) -> tuple[Any, Any]:
    """Return the dtype and the device of the result, from the floating-point tensors given."""
    torch = import_extra("torch", "torch")
    tensors = [x for x in given if torch.is_tensor(x) and x.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, [x.dtype for x in tensors] or [torch.float64])
    return dtype, tensors[0].device if tensors else "cpu"


def _convert_like(result: "Tensor", *given: Any) -> "Tensor":
    """Convert `result` to the dtype and the device of the `given` inputs."""
    # Here and in `_on_cpu`, the dtype changes only on the CPU, because MPS has no float64.
    dtype, device = _dtype_and_device(given)
    return result.to(dtype).to(device)


def _on_cpu(value: Any, floating: bool = True) -> Any:
    """Return `value` as a CPU tensor with a dtype that NumPy has.

    Integers become float64 unless `floating` is false.
    """
    torch = import_extra("torch", "torch")
    if value is None:
        return None
    tensor = value.cpu() if torch.is_tensor(value) else torch.from_numpy(value)
    if tensor.is_floating_point():
        return tensor if tensor.dtype == torch.float64 else tensor.float()
    return tensor.double() if floating else tensor


@functools.cache
def _autograd_function() -> Any:
    """Return the `torch.autograd.Function` that applies a `Differentiable`.

    It is defined on first use, so that this module can be imported without torch.
    """
    torch: Any = import_extra("torch", "torch")

    def arrays(tensors: Any) -> list[Any]:
        return [None if x is None else x.detach().numpy() for x in tensors]

    def tensors(arrays: Any) -> tuple[Any, ...]:
        return tuple(None if x is None else torch.from_numpy(x) for x in arrays)

    def batch_axis_first(tensors: Any, axes: Any) -> list[Any]:
        """Move the axis of a vmap to the front. A tensor without it gets one of length 1."""
        return [
            None if x is None else x[None] if axis is None else x.movedim(axis, 0)
            for x, axis in zip(tensors, axes, strict=True)
        ]

    class Backward(torch.autograd.Function):
        """The VJP as its own function, so that vmap can batch it and second derivatives raise."""

        @staticmethod
        def forward(
            function: Differentiable,
            wanted: Any,
            per_problem: bool,
            saved: Any,
            d_out: Any,
            *inputs: Any,
        ) -> Any:
            saved, d_out = arrays([saved, d_out])
            return tensors(function.backward(arrays(inputs), saved, d_out, wanted, per_problem))

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
            pass

        @staticmethod
        def backward(ctx: Any, *gradients: Any) -> Any:
            raise RuntimeError("the soft solve has no second derivatives")

        @staticmethod
        def vmap(
            info: Any,
            axes: Any,
            function: Differentiable,
            wanted: Any,
            per_problem: bool,
            *given: Any,
        ) -> Any:
            gradients = Backward.apply(function, wanted, True, *batch_axis_first(given, axes[3:]))
            return gradients, tuple(None if x is None else 0 for x in gradients)

    class Forward(torch.autograd.Function):
        """The forward function. It returns the result and the array saved for the VJP."""

        @staticmethod
        def forward(function: Differentiable, *inputs: Any) -> Any:
            return tensors(function.forward(arrays(inputs)))

        @staticmethod
        def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
            ctx.function = inputs[0]
            ctx.mark_non_differentiable(output[1])
            ctx.save_for_backward(output[1], *inputs[1:])

        @staticmethod
        @_never_compiled  # A compiled training step may call `backward` too.
        def backward(ctx: Any, d_out: Any, _: Any) -> Any:
            saved, *inputs = ctx.saved_tensors
            wanted = tuple(ctx.needs_input_grad[1:])
            gradients = Backward.apply(ctx.function, wanted, False, saved, d_out, *inputs)
            matched = zip(gradients, inputs, strict=True)
            return None, *(None if x is None else x.sum_to_size(like.shape) for x, like in matched)

        @staticmethod
        def vmap(info: Any, axes: Any, function: Differentiable, *inputs: Any) -> Any:
            return Forward.apply(function, *batch_axis_first(inputs, axes[1:])), (0, 0)

    return Forward
