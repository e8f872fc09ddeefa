"""Run a function on the native kernel where that is possible, and in JAX everywhere else.

The choice is made when a program is lowered: the kernel serves a CPU, but not an accelerator or
``jax.export``. Only the chosen side is traced. Neither side is ever differentiated, so every caller
wraps its call in a derivative rule.
"""

import ctypes
from collections.abc import Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jaxgreeks._base import library, planner
from jaxgreeks._base.arrays import is_symbolic, keep_precision, standard_promotion
from jaxgreeks._base.loops import Flat
from jaxgreeks._base.rules import Lowered, MappedAxis, Places, operand_types

_TARGET = "jaxgreeks_kernel"


@cache
def kernel() -> ctypes.CDLL | str:
    """The kernel, registered with XLA, or the reason why it is not in use."""
    found = library.load()
    if isinstance(found, str):
        return found
    try:
        jax.local_devices(backend="cpu")  # so that XLA checks the handler now
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(found.jaxgreeks_kernel), "cpu")
    except RuntimeError as error:
        return library.unusable(f"XLA did not accept the native kernel: {error}")
    return found


def serves(platform: str | None) -> bool:
    """Whether computations on ``platform`` run on the kernel."""
    return platform == "cpu" and not isinstance(kernel(), str)


def in_use() -> bool:
    """The same for the default device."""
    return serves(jax.default_backend())


def default_hardware() -> planner.Hardware:
    """What runs a program that is called now."""
    return planner.local_hardware(jax.default_backend(), in_use(), 1)


def hardware_of(
    ctx: mlir.LoweringRuleContext, platform: str | None, devices: int = 1
) -> planner.Hardware:
    """What a lowering is for. ``platform`` is "cpu", or None for any other."""
    if ctx.module_context.lowering_parameters.for_export:
        return planner.Hardware(platform == "cpu", devices=devices)
    name = platform or ctx.module_context.platforms[0]
    return planner.local_hardware(name, serves(platform), devices)


def call(
    name: str,
    results: Sequence[Array | jax.ShapeDtypeStruct],
    *arguments: Array | np.ndarray | None,
) -> list[Array]:
    """Call the entry point ``name`` of ``native/ffi.cc``. ``None`` is an absent argument.

    Under ``vmap`` the kernel gets the whole batch, and gives each thread whole members.
    """
    shapes = [jax.ShapeDtypeStruct(result.shape, result.dtype) for result in results]
    types = (x.dtype for x in (*shapes, *arguments) if x is not None)
    precision = next(dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating))
    arrays = [np.zeros(0, precision) if x is None else x for x in arguments]
    entry = jax.ffi.ffi_call(_TARGET, shapes, vmap_method="expand_dims")
    return list(entry(np.zeros((), precision), *arrays, name=name))


def either(on_kernel: Flat, in_jax: Flat, shared: PyTree, blocks: PyTree = ()) -> list[Array]:
    """``on_kernel(shared, blocks)`` or ``in_jax(shared, blocks)``, which give the same arrays.

    Args:
        shared: Any pytree of arrays.
        blocks: Arrays ``[rows, paths]``, if the results are such too and each path stands alone.
            A ``vmap`` over these then becomes more paths.
    """
    shared, blocks = jax.lax.stop_gradient((shared, blocks))
    leaves, structure = jax.tree.flatten((shared, blocks))

    def flat(function: Flat) -> Flat:
        settled = keep_precision(standard_promotion(function))
        return lambda *leaves: settled(*jax.tree.unflatten(structure, leaves))

    count = len(jax.tree.leaves(shared))
    return _either.bind(*leaves, on_kernel=flat(on_kernel), in_jax=flat(in_jax), shared=count)


def _shapes(*arguments: ShapedArray, on_kernel: Flat, **_: object) -> list[ShapedArray]:
    return [ShapedArray(x.shape, x.dtype) for x in jax.eval_shape(on_kernel, *arguments)]


def _path_by_path(side: Flat, shared: int) -> Flat:
    """``side`` mapped over blocks of one path, since it can only cut up a known number of them."""

    def run(*arguments: Array) -> list[Array]:
        def one(*columns: Array) -> list[Array]:
            return [y[:, 0] for y in side(*arguments[:shared], *(x[:, None] for x in columns))]

        return jax.vmap(one, 1, 1)(*arguments[shared:])

    return run


def _lower(
    platform: str | None,
    ctx: mlir.LoweringRuleContext,
    *arguments: mlir.ir.Value,
    on_kernel: Flat,
    in_jax: Flat,
    shared: int,
) -> Lowered:
    with planner.target(on := hardware_of(ctx, platform)):
        side = on_kernel if on.kernel else in_jax
        if any(is_symbolic(block.shape[-1]) for block in operand_types(ctx)[shared:]):
            side = _path_by_path(side, shared)
        return mlir.lower_fun(side, multiple_results=True)(ctx, *arguments)


def _batch(
    axis: MappedAxis, arguments: Sequence[Array], axes: Places, *, shared: int, **sides: Flat
) -> tuple[list[Array], Places]:
    if all(place is None for place in axes):
        results = _either.bind(*arguments, shared=shared, **sides)
        return results, [None] * len(results)
    if axis.size == 0 or any(place is not None for place in axes[:shared]):
        sides = {side: jax.vmap(function, tuple(axes)) for side, function in sides.items()}
        results = _either.bind(*arguments, shared=len(arguments), **sides)
        return results, [0] * len(results)

    def as_paths(block: Array, place: int | None) -> Array:
        block = jnp.stack([block], 1) if place is None else jnp.moveaxis(block, place, 1)
        rows, _, paths = block.shape
        return jnp.broadcast_to(block, (rows, axis.size, paths)).reshape(rows, -1)

    blocks = map(as_paths, arguments[shared:], axes[shared:])
    results = _either.bind(*arguments[:shared], *blocks, shared=shared, **sides)
    return [x.reshape(x.shape[0], axis.size, -1) for x in results], [1] * len(results)


_either = Primitive("native_or_jax")
_either.multiple_results = True
_either.def_impl(lambda *xs, on_kernel, in_jax, **_: (on_kernel if in_use() else in_jax)(*xs))
_either.def_abstract_eval(_shapes)
mlir.register_lowering(_either, partial(_lower, None))
mlir.register_lowering(_either, partial(_lower, "cpu"), platform="cpu")
batching.fancy_primitive_batchers[_either] = _batch
