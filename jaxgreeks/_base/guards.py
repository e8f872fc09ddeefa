"""Errors that survive ``jit``, ``vmap`` and ``grad``.

Our own programs hold no host callbacks: those would bar them from the persistent compilation cache
and from ``jax.export``. A program marks a failure with a fault code or NaN, and the guards turn
that into an exception at the edge of the public function. With known values they raise directly,
under ``jit`` they raise from a callback, and in an exported program, which cannot call Python,
they give NaN. So they do where ``explain`` is None, which is what ``throw=False`` asks for.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int, PyTree

from jaxgreeks._base import devices
from jaxgreeks._base.arrays import float_type, is_traced, keep_precision, standard_promotion
from jaxgreeks._base.rules import Lowered, MappedAxis, Places, operand_types

T = TypeVar("T")
Fault = Int[Array, "2"]
"""A code, 0 for no fault, and the index of the firm or asset at fault."""
Check = tuple[Array, int]
"""Where something is wrong, and the code of that fault."""
Explain = Callable[[int, int], Exception] | None
LinearCheck = Callable[[Array, Array], Array]
_Batched = tuple[Array | np.int32, int | None]  # a result, and where it has the axis of the batch


def _same_shape(x: ShapedArray, *_: ShapedArray, **__: object) -> ShapedArray:
    return x


def _register_batching(primitive: Primitive, rule: Callable[..., _Batched]) -> None:
    """``rule(args, axes, **params)`` is called only if some argument is batched."""

    def batch(_: MappedAxis, args: Sequence[Array], axes: Places, **params: object) -> _Batched:
        if all(axis is None for axis in axes):
            return primitive.bind(*args, **params), None
        return rule(args, axes, **params)

    batching.fancy_primitive_batchers[primitive] = batch


_batch_max = Primitive("batch_max")
_batch_max.def_impl(lambda x: x)
_batch_max.def_abstract_eval(_same_shape)
mlir.register_lowering(_batch_max, lambda _, x: [x])
_register_batching(
    _batch_max, lambda args, axes: (_batch_max.bind(jnp.max(args[0], axes[0], initial=0)), None)
)


def batch_max(x: Array) -> Array:
    """The largest ``x`` over all enclosing ``vmap`` axes; for booleans, whether any is true.

    A branch or loop on the result stays a real one under ``vmap``, where it would otherwise run
    every branch and select.
    """
    return _batch_max.bind(x)


def under_trace() -> bool:
    """Whether a program is being built, so that even known arguments give no known result."""
    return is_traced(_batch_max.bind(np.int32(0)))


def _raise_now(fault: Array, *, explain: Callable[[int, int], Exception]) -> np.int32:
    """A fault from a batch is followed by the member's place on each axis, outermost first."""
    code, index, *member = (int(part) for part in np.asarray(fault))
    if not code:
        return np.int32(0)
    error = explain(code, index)
    if member:
        place = member[0] if len(member) == 1 else tuple(member)
        error.args = (f"{error.args[0]} (in member {place} of the batch)",)
    raise error


def _lower_halt(
    ctx: mlir.LoweringRuleContext, fault: mlir.ir.Value, *, explain: Callable[[int, int], Exception]
) -> Lowered:
    def call_host(fault: Array) -> Array:
        shape = jax.ShapeDtypeStruct((), jnp.int32)
        return jax.pure_callback(partial(_raise_now, explain=explain), shape, fault)

    def halt_if_faulty(fault: Array) -> Array:
        if ctx.module_context.lowering_parameters.for_export:
            return jnp.int32(0)
        return jax.lax.cond(fault[0] != 0, call_host, lambda _: jnp.int32(0), fault)

    mesh = jax.sharding.get_abstract_mesh()
    automatic = set(mesh.axis_names) - set(mesh.manual_axes)
    if mesh.manual_axes and automatic:
        # Inside `shard_map`, JAX allows a callback only where every axis of the mesh is manual.
        whole = devices.WHOLE
        on_each = jax.shard_map(
            halt_if_faulty, in_specs=whole, out_specs=whole, axis_names=automatic, check_vma=False
        )
        return mlir.lower_fun(on_each, multiple_results=False)(ctx, fault)
    with devices.without_mesh():
        ctx = ctx.replace(avals_in=list(map(devices.plain_type, operand_types(ctx))))
        return mlir.lower_fun(halt_if_faulty, multiple_results=False)(ctx, fault)


@jax.jit
def _first_in_batch(faults: Array) -> Array:
    member = jnp.argmax(faults[:, 0] != 0).astype(jnp.int32)
    chosen = jnp.arange(faults.shape[0], dtype=jnp.int32)[:, None] == member
    fault = jnp.where(chosen, faults, 0).sum(axis=0, dtype=jnp.int32)  # also if they are sharded
    return jnp.concatenate([fault[:2], member[None], fault[2:]])


def _batch_halt(args: Sequence[Array], axes: Sequence[int], *, explain: Explain) -> _Batched:
    faults = jnp.moveaxis(args[0], axes[0], 0)
    if faults.shape[0] == 0:
        return np.int32(0), None
    return _halt.bind(_first_in_batch(faults), explain=explain), None


# Zero, unless it raises.
_halt = Primitive("halt")
_halt.def_impl(_raise_now)
_halt.def_abstract_eval(
    lambda x, **_: x.update(shape=(), sharding=x.sharding.update(spec=devices.WHOLE))
)
mlir.register_lowering(_halt, _lower_halt, cacheable=False)
_register_batching(_halt, _batch_halt)


def fault_if(bad: Array, code: int, otherwise: Fault | None = None) -> Fault:
    """The fault ``code`` at the first true entry of ``bad``. An earlier fault comes first."""
    bad = jnp.ravel(bad)
    fault = jnp.stack(
        [jnp.where(jnp.any(bad), np.int32(code), 0), jnp.argmax(bad).astype(jnp.int32)]
    )
    return fault if otherwise is None else jnp.where(otherwise[0] != 0, otherwise, fault)


def first_fault(*checks: Check) -> Fault:
    """The fault at the first true entry of the first check that has one, in a single reduction."""
    flags = [jnp.ravel(bad) for bad, _ in checks]
    starts = np.cumsum([0, *map(len, flags)], dtype=np.int32)
    place = jnp.argmax(jnp.concatenate([*flags, jnp.ones(1, bool)])).astype(jnp.int32)
    fault = jnp.zeros(2, jnp.int32)
    for start, end, (_, code) in zip(starts, starts[1:], checks, strict=False):
        found = jnp.where(np.array([True, False]), np.int32(code), place - start)
        fault = jnp.where((start <= place) & (place < end), found, fault)
    return fault


def outside(values: Array, low: float = 0, high: float = np.inf) -> Array:
    """Where ``values`` are not finite or not in ``[low, high]``."""
    return ~(jnp.isfinite(values) & (values >= low) & (values <= high))


def not_finite(tree: PyTree) -> Array:
    """Whether any number in ``tree`` is NaN or infinite."""
    return ~jnp.isfinite(sum((jnp.sum(0 * x) for x in jax.tree.leaves(tree)), jnp.zeros(())))


def _nan_where(failed: Array, otherwise: int, dtype: np.dtype) -> Array:
    """A choice between plain numbers would lose the mesh of a sharded batch, in recent JAX."""
    return jnp.where(failed, jnp.full_like(failed, jnp.nan, dtype), otherwise)


def checked(tree: T, fault: Fault, explain: Explain) -> T:
    """Return ``tree``, or raise ``explain(code, index)`` if there is a fault."""
    passed = 0
    if explain is not None:
        passed = _halt.bind(fault, explain=explain)
        if not is_traced(passed):
            return tree
    failed = (fault[0] | passed) != 0

    def tie(leaf: Array) -> Array:
        # A product, so that the check stays in a program that keeps only the derivative.
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf * _nan_where(failed, 1, leaf.dtype)
        return jnp.where(failed, jnp.zeros((), leaf.dtype), leaf)

    return jax.tree.map(tie, tree)


def _moving_zero(inputs: PyTree) -> Array:
    """0, with a derivative in every real number of ``inputs``."""
    real = [x for x in jax.tree.leaves(inputs) if eqx.is_inexact_array(x)]
    return sum((jnp.sum(x - jax.lax.stop_gradient(x)) for x in real), jnp.zeros((), float_type()))


@jax.jit
@standard_promotion
def nan_if(tree: T, fault: Fault, inputs: PyTree) -> T:
    """``tree``, but if there is a fault NaN, as is its derivative in each of ``inputs``."""
    mark = _nan_where(fault[0] != 0, 0, float_type()) * _moving_zero(inputs)

    def marked(leaf: Array) -> Array:
        return leaf + mark.astype(leaf.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(marked, checked(tree, fault, None))


def _apply_linear(x: Array, fault: Array, *, forward: LinearCheck, backward: LinearCheck) -> Array:
    return forward(x, fault)


def _batch_linear(args: Sequence[Array], axes: Places, **checks: LinearCheck) -> _Batched:
    """Each member keeps its own fault, unless they share the tangent or the fault."""
    x, fault = args
    if axes[0] is None:
        return _linear.bind(x, jnp.max(fault, axes[1], initial=0), **checks), None
    if axes[1] is None:
        return _linear.bind(jnp.moveaxis(x, axes[0], -1), fault, **checks), x.ndim - 1
    mapped = {name: jax.vmap(check) for name, check in checks.items()}
    return _linear.bind(jnp.moveaxis(x, axes[0], 0), jnp.moveaxis(fault, axes[1], 0), **mapped), 0


# The identity on a tangent, with one check for forward mode and one for its transpose.
_linear = Primitive("checked_tangent")
_linear.def_impl(_apply_linear)
_linear.def_abstract_eval(_same_shape)
mlir.register_lowering(
    _linear, mlir.lower_fun(_apply_linear, multiple_results=False), cacheable=False
)
_register_batching(_linear, _batch_linear)
ad.defjvp(_linear, lambda dx, _, fault, **checks: _linear.bind(dx, fault, **checks), None)
ad.primitive_transposes[_linear] = lambda cotangent, _, fault, forward, backward: [
    None
    if isinstance(cotangent, ad.Zero)
    else _linear.bind(cotangent, fault, forward=backward, backward=forward),
    None,
]


@eqx.filter_custom_jvp
def _watch(tree: T, fault: Fault, *, forward: LinearCheck, backward: LinearCheck) -> T:
    return tree


@_watch.def_jvp
def _watch_jvp(
    primals: tuple[T, Fault], tangents: tuple[T, None], **checks: LinearCheck
) -> tuple[T, T]:
    tree, fault = primals
    kept = {name: keep_precision(check) for name, check in checks.items()}

    def watched(leaf: Array) -> Array:
        return _linear.bind(leaf, fault, **kept)

    return _watch(tree, fault, **checks), jax.tree.map(watched, tangents[0])


def _unchanged(x: Array, _: Array) -> Array:
    return x


def _raise_on_nan(explain: Explain, x: Array, cause: Array) -> Array:
    fault = jnp.where(jnp.any(jnp.isnan(x)), cause, 0)
    return checked(x, fault, explain)


def watch_tangents(tree: T, cause: Fault, explain: Explain) -> T:
    """Raise ``explain(*cause)`` if forward mode brings NaN to ``tree``, a program's output."""
    if explain is None or not is_traced(tree):
        return tree
    return _watch(tree, cause, forward=partial(_raise_on_nan, explain), backward=_unchanged)


def watch_cotangents(tree: T, cause: Fault, explain: Explain) -> T:
    """Raise ``explain(*cause)`` if reverse mode brings NaN to ``tree``, a program's input."""
    if explain is None or not is_traced(tree):
        return tree
    return _watch(tree, cause, forward=_unchanged, backward=partial(_raise_on_nan, explain))


def undefined_derivative(tree: T, fault: Fault, explain: Explain) -> T:
    """Mark ``tree`` as having no derivative if there is a fault.

    Forward mode raises when it moves ``tree``. Reverse mode cannot tell whether the caller wants
    this part of a gradient, so it gives NaN there and leaves the other parts usable.
    """

    def forward(x: Array, fault: Array) -> Array:
        return checked(x, jnp.where(jnp.any(x != 0), fault, 0), explain)

    def backward(x: Array, fault: Array) -> Array:
        return jnp.where(fault[0] != 0, jnp.nan, x)

    return _watch(tree, fault, forward=forward, backward=backward) if is_traced(tree) else tree


@standard_promotion
def refuse_entries(
    result: Array, refused: Array | bool, inputs: PyTree, code: int, explain: Explain
) -> Array:
    """``result``, whose ``refused`` entries have no derivative in ``inputs``.

    Reverse mode raises the fault ``code`` if it starts from one of them. Forward mode cannot tell
    which entries the caller wants, so it gives NaN in those.
    """
    if not is_traced(inputs):
        return result

    def forward(x: Array, _: Array) -> Array:
        return x * jnp.nan

    def backward(x: Array, fault: Array) -> Array:
        return checked(0 * x, jnp.where(jnp.any(x != 0), fault, 0), explain)

    zero, fault = (
        jnp.broadcast_to(_moving_zero(inputs), result.shape),
        jnp.array([code, 0], "int32"),
    )
    return result + jnp.where(refused, _watch(zero, fault, forward=forward, backward=backward), 0)


@eqx.filter_custom_jvp
def refuse_derivative(tree: T, *, message: str) -> T:
    """The identity, but differentiating through it raises ``NotImplementedError(message)``."""
    return tree


@refuse_derivative.def_jvp
def _refuse_jvp(primals: tuple[T], tangents: tuple[T], *, message: str) -> tuple[T, T]:
    if jax.tree.leaves(tangents):
        raise NotImplementedError(message)
    return primals[0], tangents[0]
