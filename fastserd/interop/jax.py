"""The soft solve as a differentiable JAX function, whose custom VJP is one adjoint solve."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..files.extras import import_extra
from ..problem.mdp.mdp import MDP
from .autodiff.arguments import Call, prepare_solve
from .autodiff.vjp import SoftSolve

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
    """Return the soft Q-values of `fastserd.solve`, differentiable in `reward` and `probabilities`.

    It works under `jit`, `grad`, `vmap` and `shard_map`, and solves the problems of a `vmap`
    together. The work is done in float64 on the CPU, and the result has the inputs' dtype.
    Arguments and shapes are those of `fastserd.interop.torch.soft_q`; `next_states` cannot be
    traced.

    Examples
    --------
    >>> import jax
    >>> import fastserd as fs
    >>> from fastserd.interop.jax import soft_q
    >>> mdp = fs.MDP(fs.Transitions.from_dense([[[1.0], [1.0]]]), discount=0.9)
    >>> gradient = jax.jit(jax.grad(lambda reward: soft_q(mdp, reward)[0, 0]))
    >>> round(gradient(jax.numpy.zeros(1)).item(), 4)  # 1 / (1 - 0.9)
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
    """Return log π = Q - V, the logarithm of Eq. 5, as a differentiable function.

    Arguments and shapes are those of `soft_q`. V is subtracted in float64, so a float32 result
    stays accurate even where the values are large.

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
    """Return log π if `policy` is true, and Q otherwise."""
    jax = import_extra("jax", "jax")
    jnp = jax.numpy

    def is_floating(value: Any) -> bool:
        return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating)

    def with_numpy_dtype(value: Any) -> Any:
        """Return `value` as a JAX array with a floating-point dtype that NumPy has too."""
        if value is None:
            return None
        narrow = is_floating(value) and value.dtype.itemsize <= 4
        return jnp.asarray(value, np.float32 if narrow else float)

    given = [
        x for x in (call.reward, call.probabilities) if isinstance(x, jax.Array) and is_floating(x)
    ]
    dtype = jnp.result_type(*given or [float])
    p = call.probabilities
    rounding = max(
        jnp.finfo(jnp.result_type(float)).eps, jnp.finfo(p.dtype).eps if is_floating(p) else 0
    )
    working = np.float64 if dtype == np.float64 else np.float32
    function, (reward, p, goals, start) = prepare_solve(
        call, lambda x: isinstance(x, jax.Array), policy, working, float(rounding)
    )
    others = jax.lax.stop_gradient((goals, with_numpy_dtype(start)))
    inputs = with_numpy_dtype(reward), with_numpy_dtype(p), *others
    # Under `shard_map`, each device has its own gradient even for an input that all devices share.
    # Marking that input as varying makes JAX add those gradients up.
    out = _with_custom_vjp(function)(*_varying_like(inputs, inputs)).astype(dtype)
    return out if call.batched else out[0]


def _varying_axes(array: Any) -> frozenset[Any]:
    """Return the axes of a `shard_map`'s mesh along which an array differs between devices."""
    array_type = getattr(array, "aval", None)
    if hasattr(array_type, "manual_axis_type"):
        return array_type.manual_axis_type.varying  # type: ignore[union-attr]
    return getattr(array_type, "vma", frozenset())  # the name in older versions of JAX


def _varying_like(arrays: Any, others: Any) -> Any:
    """Mark `arrays` as varying along every mesh axis along which one of `others` varies.

    Outside a `shard_map` there is no such axis, and the arrays are returned as they are.
    """
    jax = import_extra("jax", "jax")
    axes = frozenset[Any]().union(*map(_varying_axes, jax.tree.leaves(others)))

    def mark(array: Any) -> Any:
        missing = tuple(sorted(axes - _varying_axes(array), key=str))
        if not missing:
            return array
        if hasattr(jax.lax, "pcast"):
            return jax.lax.pcast(array, missing, to="varying")
        return jax.lax.pvary(array, missing)  # the name in older versions of JAX

    return jax.tree.map(mark, arrays) if axes else arrays


def _on_mesh(arrays: Any, like: Any = None) -> Any:
    """Put arrays on the current mesh if it has explicit axes, sharded as `like` or not at all.

    The sharding is then part of an array's type, and a result from the host has none.
    """
    jax = import_extra("jax", "jax")
    if not hasattr(jax.sharding, "reshard") or not jax.sharding.get_abstract_mesh().explicit_axes:
        return arrays
    spec = jax.sharding.PartitionSpec() if like is None else jax.typeof(like).sharding.spec
    return jax.sharding.reshard(arrays, spec)


def _as_words(array: np.ndarray) -> np.ndarray:
    """View float64 as a last axis of two uint32, which JAX never rounds. Other dtypes are kept."""
    return array[..., None].view(np.uint32) if array.dtype == np.float64 else array


def _from_words(array: Any) -> np.ndarray:
    """View a last axis of two uint32 as float64."""
    return np.ascontiguousarray(array).view(np.float64)[..., 0]


def _on_host(function: Callable[..., Any], shapes: Any, *arrays: Any) -> Any:
    """Call a NumPy function on JAX arrays. `shapes` gives the shapes and dtypes of its results.

    The function must accept further leading axes, which broadcast. Traced arrays need a callback.
    Without them the call is direct, so that nothing is compiled and errors keep their type.
    """
    jax = import_extra("jax", "jax")
    tree_map = jax.tree.map
    if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arrays)):
        results = function(*tree_map(np.asarray, arrays))
        return _on_mesh(tree_map(jax.numpy.asarray, results))

    @jax.custom_batching.custom_vmap
    def call(*arrays: Any) -> Any:
        return _varying_like(_on_mesh(_by_callback(function, shapes, arrays)), arrays)

    # The callback's own rule for `vmap` would have XLA compile it anew in every call outside `jit`.
    # This rule receives the arrays of the whole batch, which are then not traced.
    @call.def_vmap
    def call_on_batch(size: int, is_batched: list[Any], *arrays: Any) -> tuple[Any, Any]:
        arrays = tree_map(lambda x, batched: x if batched else x[None], arrays, tuple(is_batched))
        larger = tree_map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), shapes)
        return _on_host(function, larger, *arrays), tree_map(lambda _: True, shapes)

    return call(*arrays)


def _by_callback(function: Callable[..., Any], shapes: Any, arrays: tuple[Any, ...]) -> Any:
    """Call a NumPy function on traced arrays, with the arguments of `_on_host`."""
    jax = import_extra("jax", "jax")
    tree_map = jax.tree.map
    bitcast = jax.lax.bitcast_convert_type
    # A callback may run on a thread where `jax.enable_x64` is not in force, and JAX would round
    # float64 there. So such arrays travel as 32-bit words.
    is_float64, result_is_float64 = tree_map(lambda x: x.dtype == np.float64, (arrays, shapes))

    def call(*given: Any) -> Any:
        given = tree_map(
            lambda x, wide: _from_words(x) if wide else np.asarray(x), given, is_float64
        )
        return tree_map(_as_words, function(*given))

    def in_words(like: Any, is_float64: bool) -> Any:
        return jax.ShapeDtypeStruct((*like.shape, 2), np.uint32) if is_float64 else like

    words = tree_map(lambda x, wide: bitcast(x, np.uint32) if wide else x, arrays, is_float64)
    shapes = tree_map(in_words, shapes, result_is_float64)
    results = jax.pure_callback(call, shapes, *words, vmap_method="expand_dims")
    return tree_map(
        lambda x, wide: bitcast(x, np.float64) if wide else x, results, result_is_float64
    )


def _as_gradient_of(given: Any, gradients: Any) -> Any:
    """Give the gradients of all problems, or None, the shape and the sharding of their input."""
    if gradients is None:
        return None
    # The gradient of an input that all problems share is the sum over the problems.
    return _on_mesh(gradients.sum(axis=0, keepdims=True) if len(given) == 1 else gradients, given)


def _with_custom_vjp(function: SoftSolve) -> Callable[..., Any]:
    """Return a JAX function that calls `function.forward`, with `function.backward` as its VJP."""
    jax = import_extra("jax", "jax")
    like = jax.ShapeDtypeStruct

    def run(*inputs: Any) -> tuple[Any, Any]:
        def forward(*inputs: Any) -> tuple[np.ndarray, np.ndarray]:
            out, v = function.forward(inputs)
            return out, _as_words(v)  # JAX may have float64 disabled

        out_shape, saved_shape = function.shapes(function.batch_shape(inputs))
        shapes = like(out_shape, function.dtype), like((*saved_shape, 2), np.uint32)
        return _on_host(forward, shapes, *inputs)

    def run_and_save(*primals: Any) -> tuple[Any, Any]:
        inputs = [None if x is None else x.value for x in primals]
        out, saved = run(*inputs)
        # Which gradients are wanted must be static. So it is encoded in the structure of the
        # residuals: () for a wanted gradient, and None for any other.
        marks = [() if x is not None and x.perturbed else None for x in primals]
        return out, (inputs, saved, marks)

    def pull_back(residuals: Any, d_out: Any) -> tuple[Any, ...]:
        inputs, saved, marks = residuals
        wanted = [x is not None for x in marks]
        batch_shape = function.batch_shape(inputs)
        if not any(wanted) or isinstance(d_out, jax.custom_derivatives.SymbolicZero):
            return (None,) * len(inputs)

        def backward(saved: np.ndarray, d_out: np.ndarray, *inputs: Any) -> list[Any]:
            return function.backward(inputs, _from_words(saved), d_out, wanted, per_problem=True)

        matched = zip(inputs, wanted, strict=True)
        shapes = [
            like(batch_shape + x.shape[1:], x.dtype) if is_wanted else None
            for x, is_wanted in matched
        ]
        gradients = _on_host(backward, shapes, saved, d_out, *inputs)
        return tuple(map(_as_gradient_of, inputs, gradients))

    wrapped = jax.custom_vjp(lambda *inputs: run(*inputs)[0])
    wrapped.defvjp(run_and_save, pull_back, symbolic_zeros=True)
    return wrapped
