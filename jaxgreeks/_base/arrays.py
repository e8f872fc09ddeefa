"""Small array and pytree helpers that every layer shares."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

import jaxgreeks._base.contexts  # noqa: F401  (it says why)

T = TypeVar("T")
P = ParamSpec("P")

Block = Float[Array, "rows paths"]
"""One number for each firm or asset on many paths. Paths are always the last axis."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    """Make an internal frozen dataclass a pytree. It flattens faster than an Equinox module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


STATIC = {"static": True}
"""Field metadata for the parts of a record that are not arrays."""


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """Run ``function`` under JAX's usual broadcasting and type rules, whatever the user has set.

    JAX calls a derivative rule after the function that uses it has returned, so it needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return wrapped


def is_x64() -> bool:
    """Whether JAX is set to 64 bits."""
    return bool(jax.enable_x64.value)


def x64_will_end() -> bool:
    """Whether 64 bits are set by a ``with`` block only, which a pullback may outlive."""
    return is_x64() and not jax.enable_x64.get_global()


def keep_precision(function: Callable[P, T]) -> Callable[P, T]:
    """``function``, to run later in the precision that JAX is set to now.

    A pullback or a lowering may come after the block of ``jax.enable_x64`` that made its program.
    """
    x64 = is_x64()

    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(x64):
            return function(*args, **kwargs)

    return wrapped


def is_symbolic(size: int) -> bool:
    """Whether a size is one that ``jax.export`` leaves open until the program is called."""
    return jax.export.is_symbolic_dim(size)


def float_type() -> np.dtype:
    """The precision JAX is set to."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    """The machine epsilon of the precision JAX is set to."""
    return float(np.finfo(float_type()).eps)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf belongs to a running JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def count_numbers(tree: PyTree) -> int:
    """The size of all leaves together."""
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def as_floats(value: Any, argument: str) -> Any:
    """Convert user input: to a JAX array if it is traced, else to NumPy so it can be checked."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float_type())
    try:
        if np.iscomplexobj(value) or value is None:
            raise TypeError(f"got {type(value).__name__}")
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must be an array of real numbers: {error}") from None


def to_device(value: Any) -> Array:
    """A JAX array in the working precision. Known values stay known, also under ``jit``."""
    if is_traced(value):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, dtype=float_type()))


def broadcast(value: Any, shape: tuple[int, ...]) -> Any:
    """``broadcast_to`` that leaves NumPy input in NumPy."""
    return (jnp if is_traced(value) else np).broadcast_to(value, shape)


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision, so that a GPU does not round float32 to TF32."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def sum_last(x: Array) -> Array:
    """Sum the last axis. On small arrays XLA's product with ones is faster than its reduction."""
    return matmul(x, jax.lax.optimization_barrier(jnp.ones(x.shape[-1], x.dtype)))


def sum_first(x: Array) -> Array:
    """Sum the first of two axes, in the same way as :func:`sum_last`."""
    if len(x) == 1:
        return x[0]
    return matmul(jax.lax.optimization_barrier(jnp.ones(len(x), x.dtype)), x)


def take(array: Array, index: Array) -> Array:
    """Rows of ``array``. Skipping the bounds checks lets XLA vectorise the gather."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def safe_sqrt(x: Array) -> Array:
    """The square root, with value and derivative 0 where ``x`` is not positive.

    XLA may round ``x`` differently in the two tests, so the stand-in must have a negligible root.
    """
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, epsilon() ** 2)), 0)
