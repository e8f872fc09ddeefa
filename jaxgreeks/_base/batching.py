"""A primitive that holds a whole run, so that the planner sees the batch and the hardware.

``jax.vmap`` would multiply every array of a run by the batch. Here it only notes one more axis.
When the program is lowered, the platform and the devices are known, and the members run in a loop,
as many at a time as the planner allows. A derivative is one more run of the same kind, which keeps
nothing of the first: so memory grows with the answer only, however ``vmap`` and ``grad`` nest.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxgreeks._base import devices, native, planner
from jaxgreeks._base.arrays import is_symbolic, is_traced, is_x64, standard_promotion
from jaxgreeks._base.loops import Axis, Flat, over_batch
from jaxgreeks._base.rules import Lowered, MappedAxis, Places, operand_types

T = TypeVar("T")

_ANY_BATCH = 2**20  # what a symbolic size is planned as: so many that only memory limits a step


def _pick(items: Sequence[T], places: Sequence[int]) -> list[T]:
    return [items[place] for place in places]


@dataclass(frozen=True)
class _Run:
    """``function`` of the leaves of its arguments, and the precision that its caller had set."""

    function: Callable[..., PyTree]
    structure: jax.tree_util.PyTreeDef
    x64: bool

    def __call__(self, *leaves: Array) -> PyTree:
        return self.function(*jax.tree.unflatten(self.structure, leaves))


@dataclass(frozen=True)
class _Derivative:
    """The linear map from the arguments ``moved`` to the ``results`` of ``of``, or its transpose.

    It takes the ``count`` arguments of ``of``, and then what the map is applied to.
    """

    of: "_Function"
    count: int
    moved: tuple[int, ...]
    results: tuple[int, ...]
    transposed: bool = False

    @property
    def x64(self) -> bool:
        return self.of.x64

    def __call__(self, *arguments: Array) -> list[Array]:
        point, linear = arguments[: self.count], arguments[self.count :]

        def function(*moved: Array) -> list[Array]:
            changed = dict(enumerate(point)) | dict(zip(self.moved, moved, strict=True))
            return _pick(_flat(self.of)(*changed.values()), self.results)

        start = tuple(_pick(point, self.moved))
        with planner.target(replace(planner.hardware(), differentiated=True)):
            if self.transposed:
                return list(jax.vjp(function, *start)[1](list(linear)))
            return jax.jvp(function, start, linear)[1]

    def axes(self, of: Sequence[Axis]) -> tuple[Axis, ...]:
        """The batch of this derivative, from that of its function."""

        def one(axis: Axis) -> Axis:
            ends = [_pick(axis.inputs, self.moved), _pick(axis.outputs, self.results)]
            source, image = reversed(ends) if self.transposed else ends
            return replace(axis, inputs=(*axis.inputs, *source), outputs=tuple(image))

        return tuple(map(one, of))


_Function = _Run | _Derivative


@partial(jax.jit, static_argnums=0)
@standard_promotion
def _traced(function: _Function, *arguments: Array) -> PyTree:
    """One trace serves the types of the results and the lowering."""
    return function(*arguments)


def _flat(function: _Function) -> Flat:
    return lambda *arguments: jax.tree.leaves(_traced(function, *arguments))


def _trace_member(
    function: _Function, arguments: Sequence[ShapedArray], axes: Sequence[Axis] = ()
) -> jax.stages.Traced:
    leading = [sum(axis.inputs[i] for axis in axes) for i in range(len(arguments))]
    with devices.without_mesh(), planner.target(native.default_hardware()):
        types = map(devices.plain_type, arguments, leading)
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
        return _traced.trace(function, *shapes)


def planned(
    function: Callable[..., T], work: planner.Workload, *arguments: PyTree, spread: bool = True
) -> T:
    """``function(*arguments)``, traced with ``planner.target`` set to the hardware that runs it.

    Args:
        function: It keys the compilation, and must give the same types on any hardware.
        spread: Whether the devices of the caller's program may share the work.
    """
    leaves, structure = jax.tree.flatten(arguments)
    run = _Run(function, structure, is_x64())
    traced = _trace_member(run, [jax.typeof(x) for x in leaves])
    if is_traced(traced.jaxpr.consts):  # a payoff closes over a tracer, which cannot wait
        return function(*arguments)
    results = _planned.bind(
        *devices.vary_alike(leaves),
        function=run,
        work=work,
        axes=(),
        own=len(leaves),
        spread=spread,
    )
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)


def _types(
    *arguments: ShapedArray, function: _Function, axes: tuple[Axis, ...], **_: object
) -> list[ShapedArray]:
    """A batch axis is sharded as in the arguments, and a member's results are whole."""
    like = max(arguments, key=lambda x: (x.sharding.mesh.size, len(x.manual_axis_type.varying)))

    def sharded_as(level: int) -> str | tuple[str, ...] | None:
        mapped = [i for i, has_axis in enumerate(axes[level].inputs) if has_axis]
        specs = (arguments[i].sharding.spec[sum(a.inputs[i] for a in axes[:level])] for i in mapped)
        return next(filter(None, specs), None)

    def result(place: int, member: jax.ShapeDtypeStruct) -> ShapedArray:
        levels = [level for level, axis in enumerate(axes) if axis.outputs[place]]
        spec = PartitionSpec(*map(sharded_as, levels), *[None] * len(member.shape))
        return like.update(
            shape=(*(axes[level].size for level in levels), *member.shape),
            dtype=member.dtype,
            weak_type=False,
            sharding=NamedSharding(like.sharding.mesh, spec),
        )

    members = jax.tree.leaves(_trace_member(function, arguments, axes).out_info)
    return [result(*member) for member in enumerate(members)]


def _batch(
    axis: MappedAxis,
    arguments: Sequence[Array],
    places: Places,
    *,
    function: _Function,
    axes: tuple[Axis, ...],
    own: int,
    **rest: object,
) -> tuple[list[Array], Places]:
    mapped = tuple(place is not None for place in places)
    if any(mapped):
        pairs = zip(arguments, places, strict=True)
        arguments = [x if place is None else jnp.moveaxis(x, place, 0) for x, place in pairs]
        inner = (Axis(axis.size, mapped, ()), *axes)
        results = _trace_member(function, list(map(jax.typeof, arguments)), inner).out_info
        stacked = (True,) * len(jax.tree.leaves(results))
        # The directions of a Jacobian share one run, so a loop over them would repeat it.
        axes = (Axis(axis.size, mapped, stacked, looped=any(mapped[:own])), *axes)
    results = _planned.bind(*arguments, function=function, axes=axes, own=own, **rest)
    return results, [0 if any(mapped) else None] * len(results)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Array],
    *,
    function: _Function,
    axes: tuple[Axis, ...],
    **rest: object,
) -> tuple[list[Array], list[Array | ad.Zero]]:
    results = _planned.bind(*primals, function=function, axes=axes, **rest)
    moved = tuple(i for i, dx in enumerate(tangents) if not isinstance(dx, ad.Zero))
    real = tuple(i for i, y in enumerate(results) if jnp.issubdtype(y.dtype, jnp.inexact))
    derivative = _Derivative(function, len(primals), moved, real)
    arguments = devices.vary_alike([*primals, *_pick(tangents, moved)])
    found = _planned.bind(*arguments, function=derivative, axes=derivative.axes(axes), **rest)
    changes = dict(zip(real, found, strict=True))
    zeros = (ad.Zero(jax.typeof(y).to_tangent_aval()) for y in results)
    return results, [changes.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(
    seeds: Sequence[Array],
    *arguments: Array,
    function: _Derivative,
    axes: tuple[Axis, ...],
    **rest: object,
) -> list[Array | None]:
    """The transpose of a derivative is the same derivative, run the other way.

    Only a ``_Derivative`` is linear, so JAX asks for no other. Its first ``count`` arguments are
    the point, and the rest are the tangents that it maps from its source side to its image side:
    from ``moved`` to ``results``, or back if it is itself a transpose. The transpose keeps the
    point, takes the ``seeds`` on the image side, and returns cotangents on the source side. Batch
    axes swap sides in the same way. Tangents that are known, and seeds that are zero, drop out,
    so that no Jacobian is computed for what nobody asked.
    """
    count = function.count
    wanted = [i for i in range(count, len(arguments)) if ad.is_undefined_primal(arguments[i])]
    given = [i for i, seed in enumerate(seeds) if not isinstance(seed, ad.Zero)]
    if not given:
        return [None] * len(arguments)
    sources = [i - count for i in wanted]
    moved, results = (given, sources) if function.transposed else (sources, given)
    axes = tuple(
        replace(
            axis,
            inputs=(*axis.inputs[:count], *_pick(axis.outputs, given)),
            outputs=tuple(_pick(axis.inputs, wanted)),
        )
        for axis in axes
    )
    function = replace(
        function,
        moved=tuple(_pick(function.moved, moved)),
        results=tuple(_pick(function.results, results)),
        transposed=not function.transposed,
    )
    inputs = devices.vary_alike([*arguments[:count], *_pick(seeds, given)])
    found = _planned.bind(*inputs, function=function, axes=axes, **rest)
    cotangents = dict(zip(wanted, found, strict=True))
    return [_sharded_like(cotangents.get(i), x) for i, x in enumerate(arguments)]


def _sharded_like(cotangent: Array | None, argument: Array | ad.UndefinedPrimal) -> Array | None:
    if cotangent is None or not argument.aval.sharding.mesh.explicit_axes:
        return cotangent
    return jax.sharding.reshard(cotangent, argument.aval.sharding)


def _lower(
    platform: str | None,
    ctx: mlir.LoweringRuleContext,
    *arguments: mlir.ir.Value,
    function: _Function,
    work: planner.Workload,
    axes: tuple[Axis, ...],
    spread: bool,
    **_: object,
) -> Lowered:
    # Inside `shard_map` the caller has spread the work, and the context has no count.
    count = getattr(ctx.module_context.axis_context, "num_devices", 1) if spread else 1
    sizes = [axis.size for axis in axes if axis.looped]
    batch = math.prod(_ANY_BATCH if is_symbolic(size) else size for size in sizes)
    on = native.hardware_of(ctx, platform, devices=count if batch == 1 else 1)
    on = replace(on, differentiated=isinstance(function, _Derivative))
    members = planner.plan(work, on, batch).members
    run = over_batch(_flat(function), axes, members, count if batch > 1 else 1)
    with devices.without_mesh(), planner.target(on):
        ctx = ctx.replace(avals_in=list(map(devices.plain_type, operand_types(ctx))))
        return mlir.lower_fun(standard_promotion(run), multiple_results=True)(ctx, *arguments)


@partial(jax.jit, static_argnums=0)
def _compiled(
    parameters: tuple[tuple[str, object], ...], arguments: Sequence[Array]
) -> list[Array]:
    return _planned.bind(*arguments, **dict(parameters))


def _run_now(*arguments: Array, **parameters: object) -> list[Array]:
    run = partial(_compiled, tuple(parameters.items()))
    with jax.disable_jit(False):
        if not parameters["spread"] or devices.callers_mesh(arguments) is not None:
            return run(arguments)
        return devices.run_on(None, lambda arguments, _: run(arguments), arguments)


def _in_its_precision(rule: Callable[..., T]) -> Callable[..., T]:
    """JAX may call a rule after the block of ``jax.enable_x64`` in which the run was made."""

    def wrapped(*arguments: object, function: _Function, **rest: object) -> T:
        with jax.enable_x64(function.x64):
            return rule(*arguments, function=function, **rest)

    return wrapped


_planned = Primitive("planned_run")
_planned.multiple_results = True
_planned.def_impl(_in_its_precision(_run_now))
_planned.def_abstract_eval(_in_its_precision(_types))
mlir.register_lowering(_planned, _in_its_precision(partial(_lower, None)))
mlir.register_lowering(_planned, _in_its_precision(partial(_lower, "cpu")), platform="cpu")
batching.fancy_primitive_batchers[_planned] = _in_its_precision(_batch)
ad.primitive_jvps[_planned] = _in_its_precision(_jvp)
ad.primitive_transposes[_planned] = _in_its_precision(_transpose)
