"""Which devices a run uses, and how it keeps out of the way of the caller's own mesh.

A run is spread over the devices of the program that it is part of. So to choose devices is to put
the arguments on them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxgreeks._base import contexts

T = TypeVar("T")
R = TypeVar("R")
Devices = tuple[jax.Device, ...] | None

_AXIS = "jaxgreeks"
_NO_MESH = AbstractMesh((), ())
WHOLE = PartitionSpec()
# JAX looks for the axis of a collective in the mesh that is set, so a run borrows its axes.
_callers_axes = contexts.callers_axes


def _everywhere(devices: Sequence[jax.Device]) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), (_AXIS,), (AxisType.Auto,)), WHOLE)


def _place(tree: T, devices: Sequence[jax.Device]) -> T:
    """Copy known arrays to ``devices``, which may belong to several processes."""
    everywhere = _everywhere(devices)
    if everywhere.is_fully_addressable:
        return jax.device_put(tree, devices[0] if len(devices) == 1 else everywhere)

    def from_host(x: Array | np.ndarray) -> Array:
        """JAX checks on the way that all processes give the same values."""
        if isinstance(x, jax.Array) and not x.is_fully_addressable:
            return jax.device_put(x, everywhere)
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            data = from_host(jax.random.key_data(x))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
        return jax.device_put(np.asarray(x), everywhere)

    return jax.tree.map(from_host, tree)


def callers_mesh(tree: PyTree) -> Mesh | None:
    """The mesh that is set, or that known arrays are spread over."""
    if not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    if jax.device_count() == 1:
        return None
    shardings = (getattr(x, "sharding", None) for x in jax.tree.leaves(tree))
    meshes = (s.mesh for s in shardings if isinstance(s, NamedSharding))
    return next((mesh for mesh in meshes if isinstance(mesh, Mesh)), None)


def _usual_devices(tree: PyTree) -> tuple[jax.Device, ...]:
    """Those that known arrays are committed to, or ``jax.default_device``, or all local ones."""
    committed = [x for x in jax.tree.leaves(tree) if getattr(x, "committed", False)]
    if committed:
        return tuple(sorted({d for x in committed for d in x.devices()}, key=lambda d: d.id))
    default = jax.default_device.value
    if isinstance(default, str):  # the name of a platform
        return (jax.local_devices(backend=default)[0],)
    return tuple(jax.local_devices()) if default is None else (default,)


def run_on(devices: Devices, run: Callable[[T, Sequence[jax.Device]], R], arguments: T) -> R:
    """``run(arguments, devices)`` for known arguments. The result returns to the caller's mesh.

    By default the devices are those of that mesh, or else the usual ones.
    """
    home = callers_mesh(arguments)
    if home is None:
        usual = _usual_devices(arguments)
        devices = devices or usual
        if devices == usual[:1]:  # JAX runs it there by itself
            return run(arguments, devices)
    else:
        devices = devices or tuple(home.devices.flat)
    with nullcontext() if home is None else jax.set_mesh(None):
        result = run(_place(arguments, devices), devices)
        return result if home is None else jax.device_put(result, NamedSharding(home, WHOLE))


def claim_devices(tree: T, devices: Devices) -> T:
    """Make the program that is being traced run on ``devices``, unless it has a mesh already."""
    if devices is None or not jax.sharding.get_abstract_mesh().empty:
        return tree
    if len(devices) > 1:
        return jax.lax.with_sharding_constraint(tree, _everywhere(devices))
    if any(jax.typeof(x).sharding.mesh.size > 1 for x in jax.tree.leaves(tree)):
        return tree
    # Under `jit`, a sharding chooses the program's device, and a bare device does not.
    there = jax.sharding.make_single_device_sharding(devices[0])
    # Leaf by leaf, since one call for all would give each a tangent as soon as any has one.
    return jax.tree.map(lambda x: jax.device_put(x, there), tree)


def under_mesh(tree: PyTree) -> bool:
    """Whether a mesh is set, or the type of an array says how it is sharded."""
    if not jax.sharding.get_abstract_mesh().empty:
        return True
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in arrays)


def spread(function: Callable[..., T], devices: int, split: Sequence[bool]) -> Callable[..., T]:
    """``function(device, *arguments)`` on each of the program's devices.

    The arguments marked in ``split`` are divided along their first axis. Results gain a first axis
    for the device.
    """

    def share(device: Array, *arguments: PyTree) -> T:
        return jax.tree.map(lambda x: x[None], function(device[0], *arguments))

    sizes, names = _callers_axes.value or ((devices,), (_AXIS,))
    automatic = (AxisType.Auto,) * len(names)  # the default differs between releases of JAX
    mesh, each = AbstractMesh(sizes, names, automatic), PartitionSpec(names)
    inputs = tuple(each if divided else WHOLE for divided in (True, *split))
    mapped: Callable[..., T] = jax.shard_map(
        share, mesh=mesh, in_specs=inputs, out_specs=each, check_vma=False
    )
    return partial(mapped, np.arange(devices, dtype=np.int32))


@contextmanager
def without_mesh() -> Iterator[None]:
    """Trace as if the caller had no mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    axes = _callers_axes.value if mesh.empty else (mesh.axis_sizes, mesh.axis_names)
    with jax.sharding.use_abstract_mesh(_NO_MESH), _callers_axes(axes):
        yield


def plain_type(x: ShapedArray, leading: int = 0) -> ShapedArray:
    """The type of ``x`` without its sharding, and without its ``leading`` axes."""
    with without_mesh():
        return ShapedArray(x.shape[leading:], x.dtype, getattr(x, "weak_type", False))


def vary_alike(arrays: Sequence[Array]) -> list[Array]:
    """Inside ``shard_map``, let each array vary over every axis that one of them varies over.

    Reverse mode then sums the gradient of a shared argument over the devices.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return list(arrays)
    own = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    missing = [tuple(frozenset().union(*own) - axes) for axes in own]
    pairs = zip(arrays, missing, strict=True)
    return [jax.lax.pcast(x, axes, to="varying") if axes else x for x, axes in pairs]
