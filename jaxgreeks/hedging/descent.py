"""Compiled gradient descent with any Optax optimiser."""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from jaxgreeks._base.arrays import standard_promotion
from jaxgreeks._base.types import Progress

Loss = Callable[[Any, Any, Array], Array]
"""A function of the trained pytree, of fixed data, and of a key that is new at each step."""

_RUNAWAY = 1e6  # times the first loss


class Descent(NamedTuple):
    """The whole state of a run; the number of losses is the number of steps taken."""

    trained: PyTree
    optimiser_state: optax.OptState
    losses: np.ndarray


def begin(trained: PyTree, optimiser: optax.GradientTransformation) -> Descent:
    """The state before the first step."""
    parameters = eqx.filter(trained, eqx.is_inexact_array)
    if not jax.tree.leaves(parameters):
        raise ValueError("the policy has no floating-point arrays, so there is nothing to train")
    # The first step turns Python numbers into arrays, and a checkpoint must find the same ones.
    return Descent(trained, jax.tree.map(jnp.asarray, optimiser.init(parameters)), np.zeros(0))


@eqx.filter_jit
@standard_promotion
def _advance(
    loss: Loss,
    optimiser: optax.GradientTransformation,
    project: Callable[[PyTree, PyTree], PyTree] | None,
    carry: tuple[PyTree, optax.OptState],
    data: PyTree,
    key: Array,
    span: Array,
    most: int,
) -> tuple[Any, Any, Array]:
    parameters, fixed = eqx.partition(carry[0], eqx.is_inexact_array)
    update = optax.with_extra_args_support(optimiser).update

    def step(i: Array, state: tuple) -> tuple:
        parameters, optimiser_state, losses = state

        def objective(parameters: PyTree) -> Array:
            return loss(eqx.combine(parameters, fixed), data, jax.random.fold_in(key, i))

        value, grad = jax.value_and_grad(objective)(parameters)
        change, optimiser_state = update(
            grad, optimiser_state, parameters, value=value, grad=grad, value_fn=objective
        )
        parameters = optax.apply_updates(parameters, change)
        parameters = parameters if project is None else project(parameters, data)
        # An optimiser that squares an overflowing gradient would stand still without a word.
        size = sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(grad))
        value = jnp.where(jnp.isfinite(size), value, jnp.nan)
        return parameters, optimiser_state, losses.at[i - span[0]].set(value)

    start = (parameters, carry[1], jnp.zeros(most))
    parameters, optimiser_state, losses = jax.lax.fori_loop(span[0], span[1], step, start)
    return eqx.combine(parameters, fixed), optimiser_state, losses


def _show(done: int, steps: int, name: str, loss: float) -> None:
    if sys.stderr.isatty():
        end = "\n" if done == steps else ""
        print(f"\rstep {done:,} of {steps:,}: {name} {loss:<12.5g}", end=end, file=sys.stderr)
    else:
        print(f"step {done:,} of {steps:,}: {name} {loss:.5g}", file=sys.stderr)


def descend(
    loss: Loss,
    state: Descent,
    data: PyTree,
    optimiser: optax.GradientTransformation,
    key: Array,
    steps: int,
    progress: Progress | bool,
    project: Callable[[PyTree, PyTree], PyTree] | None = None,
    every: int = 100,
    name: str = "risk",
) -> Iterator[Descent]:
    """Go on to step ``steps``, and yield the state after every few. Raises if the loss diverges."""
    while (done := len(state.losses)) < steps:
        stop = min(done + every, steps)
        span = jnp.array([done, stop], jnp.int32)
        trained, optimiser_state, new = _advance(
            loss, optimiser, project, state[:2], data, key, span, every
        )
        losses = np.concatenate([state.losses, np.asarray(new)[: stop - done]])
        _check(losses, trained)
        state = Descent(trained, optimiser_state, losses)
        yield state
        if callable(progress):
            progress(stop, steps)
        elif progress:
            _show(stop, steps, name, losses[done:].mean())


def _check(losses: np.ndarray, trained: PyTree) -> None:
    limit = _RUNAWAY * max(np.abs(losses[0]), 1e-3) if np.isfinite(losses[0]) else 0
    bad = np.flatnonzero(~(np.abs(losses) <= limit))
    leaves = jax.tree.leaves(eqx.filter(trained, eqx.is_inexact_array))
    if bad.size or not all(np.isfinite(leaf).all() for leaf in leaves):
        step = bad[0] if bad.size else len(losses) - 1
        raise RuntimeError(
            f"the loss diverged at step {step + 1}: it went from {losses[0]:.4g} to "
            f"{losses[step]:.4g}. Lower the learning rate, set position limits, check that the "
            "risk measure is finite and bounded below, or use float64 for large amounts"
        )
