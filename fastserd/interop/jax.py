"""The soft solve as a differentiable JAX function, whose custom VJP is one adjoint solve."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.extras import import_extra
from ..problem.mdp.mdp import MDP
from .autodiff.arguments import Call, arrange
from .autodiff.pair import SoftPair

if TYPE_CHECKING:
    from jax import Array

__all__ = ["log_policy", "soft_q"]


def soft_q(
    mdp: MDP,
    reward: "Array | ArrayLike",
    probabilities: "Array | ArrayLike | None" = None,
    batched: bool = False,
    goals: Any = None,
    *,
    next_states: ArrayLike | None = None,
    tol: float = 1e-8,
    warm_start: Any = None,
) -> "Array":
    """The soft Q-values of `fastserd.solve`, differentiable in `reward` and `probabilities`.

    It works under `jit`, `grad` and `vmap`, whose problems are solved together. The work is done
    in float64 on the CPU, and the result has the inputs' dtype. Arguments and shapes are those of
    `fastserd.interop.torch.soft_q`; `next_states` cannot be traced.

    Examples
    --------
    >>> import jax
    >>> import fastserd as fs
    >>> from fastserd.interop.jax import soft_q
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> slope = jax.jit(jax.grad(lambda reward: soft_q(mdp, reward)[0, 0]))
    >>> round(slope(jax.numpy.zeros(1)).item(), 4)  # 1 / (1 - 0.9)
    10.0
    """
    call = Call(mdp, reward, probabilities, batched, goals, next_states, tol, warm_start)
    return _solve(call, policy=False)


def log_policy(
    mdp: MDP,
    reward: "Array | ArrayLike",
    probabilities: "Array | ArrayLike | None" = None,
    batched: bool = False,
    goals: Any = None,
    *,
    next_states: ArrayLike | None = None,
    tol: float = 1e-8,
    warm_start: Any = None,
) -> "Array":
    """Q - V, the logarithm of Eq. 5. Arguments and shapes are those of `soft_q`.

    V is taken off in float64, so a float32 result keeps its digits where values are large.

    Examples
    --------
    >>> import jax
    >>> import fastserd as fs
    >>> from fastserd.interop.jax import log_policy
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> jax.vmap(lambda reward: log_policy(mdp, reward))(jax.numpy.zeros((64, 1, 2))).shape
    (64, 1, 2)
    """
    call = Call(mdp, reward, probabilities, batched, goals, next_states, tol, warm_start)
    return _solve(call, policy=True)


def _solve(call: Call, policy: bool) -> "Array":
    jax = import_extra("jax", "jax")
    jnp = jax.numpy

    def floating(value: Any) -> bool:
        return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)

    def widened(value: Any) -> Any:
        """An array of a type that NumPy has."""
        if value is None:
            return None
        narrow = floating(value) and value.dtype.itemsize <= 4
        return jnp.asarray(value, np.float32 if narrow else float)

    given = [
        x for x in (call.reward, call.probabilities) if isinstance(x, jax.Array) and floating(x)
    ]
    dtype = jnp.result_type(*given or [float])
    p = call.probabilities
    rounding = max(
        jnp.finfo(jnp.result_type(float)).eps, jnp.finfo(p.dtype).eps if floating(p) else 0
    )
    working = np.float64 if dtype == np.float64 else np.float32
    pair, (reward, p, goals, start) = arrange(
        call, lambda x: isinstance(x, jax.Array), policy, working, float(rounding)
    )
    others = jax.lax.stop_gradient((goals, widened(start)))
    out = _function(pair)(widened(reward), widened(p), *others).astype(dtype)
    return out if call.batched else out[0]


def _as_words(array: np.ndarray) -> np.ndarray:
    """float64 as a last axis of two uint32, which JAX never rounds."""
    return array[..., None].view(np.uint32) if array.dtype == np.float64 else array


def _from_words(array: Any) -> np.ndarray:
    return np.ascontiguousarray(array).view(np.float64)[..., 0]


def _on_host(function: Callable[..., Any], shapes: Any, *arrays: Any) -> Any:
    """Call a function of NumPy arrays: at once if it can be, so that its errors keep their type."""
    jax = import_extra("jax", "jax")
    each, cast = jax.tree.map, jax.lax.bitcast_convert_type
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arrays)):
        return each(jax.numpy.asarray, function(*each(np.asarray, arrays)))

    # A callback may run on a thread where `jax.enable_x64` does not hold, so float64 goes as words.
    wide, wide_results = each(lambda x: x.dtype == np.float64, (arrays, shapes))

    def call(*given: Any) -> Any:
        given = each(lambda x, wide: _from_words(x) if wide else np.asarray(x), given, wide)
        return each(_as_words, function(*given))

    def in_words(like: Any, wide: bool) -> Any:
        return jax.ShapeDtypeStruct((*like.shape, 2), np.uint32) if wide else like

    words = each(lambda x, wide: cast(x, np.uint32) if wide else x, arrays, wide)
    shapes = each(in_words, shapes, wide_results)
    results = jax.pure_callback(call, shapes, *words, vmap_method="expand_dims")
    return each(lambda x, wide: cast(x, np.float64) if wide else x, results, wide_results)


def _function(pair: SoftPair) -> Callable[..., Any]:
    jax = import_extra("jax", "jax")
    like = jax.ShapeDtypeStruct

    def run(*inputs: Any) -> tuple[Any, Any]:
        def forward(*inputs: Any) -> tuple[np.ndarray, np.ndarray]:
            out, v = pair.forward(inputs)
            return out, _as_words(v)  # JAX may have no float64 to keep them in

        shape, kept = pair.shapes(pair.lead(inputs))
        shapes = like(shape, pair.dtype), like((*kept, 2), np.uint32)
        return _on_host(forward, shapes, *inputs)

    def run_and_keep(*primals: Any) -> tuple[Any, Any]:
        inputs = [None if x is None else x.value for x in primals]
        out, kept = run(*inputs)
        # Which gradients are wanted must be static, so it travels as the shape of a tuple.
        return out, (inputs, kept, [() if x is not None and x.perturbed else None for x in primals])

    def pull_back(residuals: Any, d_out: Any) -> tuple[Any, ...]:
        inputs, kept, marks = residuals
        wanted, lead = [x is not None for x in marks], pair.lead(inputs)
        if not any(wanted) or isinstance(d_out, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(inputs)

        def backward(kept: np.ndarray, d_out: np.ndarray, *inputs: Any) -> list[Any]:
            return pair.backward(inputs, _from_words(kept), d_out, wanted, each=True)

        pairs = zip(inputs, wanted, strict=True)
        shapes = [like(lead + x.shape[1:], x.dtype) if asked else None for x, asked in pairs]
        gradients = _on_host(backward, shapes, kept, d_out, *inputs)
        return tuple(
            x.sum(axis=0, keepdims=True) if x is not None and len(given) == 1 else x
            for x, given in zip(gradients, inputs, strict=True)
        )

    function = jax.custom_vjp(lambda *inputs: run(*inputs)[0])
    function.defvjp(run_and_keep, pull_back, symbolic_zeros=True)
    return function
