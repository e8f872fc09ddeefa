"""A policy with a memory."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import standard_promotion
from jaxgreeks.hedging.dynamic import State
from jaxgreeks.hedging.perceptron import perceive
from jaxgreeks.hedging.policies import Units, in_band, market_features, price_features
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.static import outcomes


class RecurrentPolicy(eqx.Module):
    """A gated recurrent unit, and a perceptron that sets a no-trade band for each instrument.

    It sees the assets, the time left, who is alive and the instruments' prices, and remembers what
    it chooses of them. That helps where the past tells something that today's state does not, as on
    paths from another model.

    Args:
        problem: The hedging task.
        key: A JAX random key for the initial weights.
        memory: The number of values that it carries from date to date.
        width: The units in the perceptron's hidden layer.
    """

    cell: eqx.nn.GRUCell
    layers: eqx.nn.MLP
    unit: Units
    scatter: Units

    def __init__(self, problem: Problem, *, key: Array, memory: int = 16, width: int = 32) -> None:
        network, count = problem.network, len(problem.prices)
        inputs, keys = network.n_assets + 2 + network.n_firms + count, jax.random.split(key)
        self.cell = eqx.nn.GRUCell(inputs, memory, key=keys[0])
        self.layers = eqx.nn.MLP(inputs + memory, 2 * count, width, 1, jax.nn.silu, key=keys[1])
        _, gains, self.unit = outcomes(problem, jax.random.key(0), 4096)
        self.scatter = gains.std(axis=0)

    @property
    def initial_memory(self) -> Float[Array, " memory"]:
        """What it remembers before the first date."""
        return jnp.zeros(self.cell.hidden_size, self.unit.dtype)

    @standard_promotion
    def __call__(self, problem: Problem, state: State) -> tuple[Units, Float[Array, " memory"]]:
        seen = jnp.hstack(
            [market_features(problem, state), price_features(problem, state, self.scatter)]
        )
        with jax.default_matmul_precision("highest"):
            memory = self.cell(seen, state.memory)
        centre, width = perceive(self.layers, jnp.hstack([seen, memory])).reshape(2, -1)
        return in_band(problem, state, self.unit, centre, width), memory
