"""Map a function over a batch, a few members at a time, without a copy of arguments or results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base import devices
from jaxgreeks._base.arrays import is_symbolic

Flat = Callable[..., list[Array]]


@dataclass(frozen=True)
class Axis:
    """One axis of a batch. It comes first in the arrays that have it.

    Attributes:
        inputs: Which arguments have it. The members share the others.
        outputs: Which results have it. The others are summed over the members.
        looped: Whether it may be cut into steps.
    """

    size: int
    inputs: tuple[bool, ...]
    outputs: tuple[bool, ...]
    looped: bool = True


def _sum_where(counts: Array, x: Array) -> Array:
    return jnp.where(counts.reshape(-1, *[1] * (x.ndim - 1)), x, 0).sum(axis=0)


def _in_steps(
    member: Flat, axis: Axis, width: int, arguments: Sequence[Array], real: Array | int
) -> list[Array]:
    """The last step overlaps the one before. Members from ``real`` onwards are padding."""
    mapped = jax.vmap(member, [0 if has else None for has in axis.inputs])

    def each(change: Callable[[Array], Array]) -> list[Array]:
        return [change(x) if has else x for x, has in zip(arguments, axis.inputs, strict=True)]

    def run(start: Array) -> list[Array]:
        if width == 1:
            return [y[None] for y in member(*each(lambda x: x[start]))]
        return mapped(*each(lambda x: jax.lax.dynamic_slice_in_dim(x, start, width)))

    def step(k: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(k * width, axis.size - width)
        index = start + jnp.arange(width, dtype=start.dtype)
        return [
            jax.lax.dynamic_update_slice_in_dim(old, new, start, 0)
            if stacked
            else old + _sum_where((index >= k * width) & (index < real), new)
            for old, new, stacked in zip(results, run(start), axis.outputs, strict=True)
        ]

    one = jax.eval_shape(member, *each(lambda x: jnp.zeros(x.shape[1:], x.dtype)))
    blank = [
        jnp.zeros((axis.size,) * stacked + y.shape, y.dtype)
        for y, stacked in zip(one, axis.outputs, strict=True)
    ]
    return jax.lax.fori_loop(0, -(-axis.size // width), step, blank) if axis.size != 0 else blank


def _over_axis(member: Flat, axis: Axis, width: int, count: int) -> Flat:
    if count == 1:
        return lambda *arguments: _in_steps(member, axis, width, arguments, axis.size)
    share = replace(axis, size=-(-axis.size // count))

    def on_device(device: Array, *arguments: Array) -> list[Array]:
        real = axis.size - device * share.size
        return _in_steps(member, share, min(width, share.size), arguments, real)

    def padded(x: Array) -> Array:
        return jnp.concatenate([x, *[x[-1:]] * (count * share.size - axis.size)])

    def run(*arguments: Array) -> list[Array]:
        arguments = tuple(padded(x) if axis.inputs[i] else x for i, x in enumerate(arguments))
        results = devices.spread(on_device, count, axis.inputs)(*arguments)
        return [
            jax.lax.collapse(y, 0, 2)[: axis.size] if stacked else y.sum(axis=0)
            for y, stacked in zip(results, axis.outputs, strict=True)
        ]

    return run


def over_batch(member: Flat, axes: Sequence[Axis], members: int, count: int) -> Flat:
    """``member`` over all ``axes``, outermost first, with up to ``members`` in each step.

    The first looped axis of a known size is spread over ``count`` devices.
    """
    known = (axis for axis in axes if not is_symbolic(axis.size))
    first = next((axis for axis in known if axis.looped and axis.size > 1), None)
    for axis in reversed(axes):
        width = jax.core.max_dim(axis.size, 1)
        if axis.looped:
            width = jax.core.min_dim(width, members)
            members = 1 if is_symbolic(width) else members // width
        member = _over_axis(member, axis, width, count if axis is first else 1)
    return member
