"""Everything that is worked out once for each call, before the loop over paths."""

from dataclasses import field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import STATIC, record, sum_last
from jaxgreeks._base.guards import Fault, fault_if
from jaxgreeks.assets.law import Dynamics, make_dynamics
from jaxgreeks.clearing.equation import held_only, slopes
from jaxgreeks.clearing.faults import Code, network_fault
from jaxgreeks.clearing.response import Typical, typical_response
from jaxgreeks.clearing.system import Inputs, System, assemble
from jaxgreeks.estimators.importance import Pilot, median_scenario, run_pilot
from jaxgreeks.model.market import Market
from jaxgreeks.sampling.draws import Batch, Draws, GivenDraws, SobolDraws


@record
class Model:
    """A network and a market, ready to simulate.

    Attributes:
        pilot: Present with Sobol points, which come with the other variance reduction.
        ranked: Whether results keep a rank axis.
        typical: Present when full Jacobians are wanted.
    """

    system: System
    dynamics: Dynamics
    pilot: Pilot | None
    ranked: bool = field(metadata=STATIC)
    typical: Typical | None = None

    @property
    def controlled(self) -> bool:
        """Whether Merton claims serve as controls. A basket of shared assets has none."""
        return self.pilot is not None and self.system.exposure is None

    def moved(self, **parameters: Array) -> "Model":
        return replace(self, dynamics=self.dynamics.moved(**parameters))

    def copies(self, count: int) -> "Model":
        return replace(self, dynamics=self.dynamics.copies(count))

    def default_weight(self, batch: Batch) -> Array:
        """The weight of each path for each firm's default: importance-sampled if that is rare."""
        if self.pilot is None:
            return batch.weight
        return jnp.where(self.pilot.rare, batch.tail_weight, batch.weight)

    def by_rank(self, x: Array, axis: int = 0) -> Array:
        """Drop the rank axis of ``x`` if the user's debt has none."""
        return x if self.ranked else jnp.squeeze(x, axis)


@partial(jax.jit, static_argnames="jacobian")
def prepare(
    inputs: Inputs, market: Market, draws: Draws, jacobian: bool
) -> tuple[Model, Fault, Fault]:
    """The model, the first fault in the input, and the cause of any NaN in a derivative."""
    system, sobol = assemble(inputs), isinstance(draws, SobolDraws)
    dynamics, market_fault = make_dynamics(market, draws.assets, principal=sobol)
    fault = network_fault(system)
    fault = jnp.where(fault[0] != 0, fault, market_fault)
    if isinstance(draws, GivenDraws):
        normals = draws.normals
        fault = jax.lax.cond(
            jnp.isfinite(sum_last(normals).sum()),
            lambda: fault,
            lambda: fault_if(~jnp.isfinite(normals).all(axis=1), Code.NORMALS, fault),
        )
    typical = None
    if jacobian:
        known = jax.lax.stop_gradient(system)
        slope = slopes(known, *median_scenario(system, dynamics))
        typical = typical_response(known, held_only(system, slope))
    pilot = run_pilot(system, dynamics) if sobol else None
    cause = fault_if(dynamics.degenerate, Code.DEGENERATE)
    cause = fault_if(jnp.array(True), Code.SOLVE, cause)
    return Model(system, dynamics, pilot, inputs.debt.ndim == 2, typical), fault, cause
