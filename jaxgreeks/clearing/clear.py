"""Values at maturity."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base import devices, guards
from jaxgreeks._base.arrays import (
    Block,
    as_floats,
    broadcast,
    count_numbers,
    float_type,
    is_traced,
    record,
    standard_promotion,
    x64_will_end,
)
from jaxgreeks._base.batching import planned
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.planner import Workload
from jaxgreeks.clearing.equation import distributable, exceeds, waterfall
from jaxgreeks.clearing.faults import FAILED_SOLVE, network_checks
from jaxgreeks.clearing.implicit import firm_values
from jaxgreeks.clearing.system import Inputs, System, assemble, unpack
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.model.results import Clearing

_ASSETS = cause(ValueError, "assets: entry {index} is negative, NaN or infinite")


@record
class Settlement:
    """A cleared block of paths. Every array ends in ``[firms, paths]``."""

    external: Block
    gross: Block  # value before default costs
    value: Block
    equity: Block
    debt: Array  # [ranks, firms, paths]
    solvent: Array

    def flag_failure(self, payoff: Array) -> Array:
        """``payoff``, ``[..., paths]``, but NaN where the solve failed.

        Comparisons turn NaN into False, so a payoff from ``solvent`` or ``equity`` would hide it.
        """
        return jnp.where(jnp.isnan(self.gross).any(axis=0), jnp.nan, payoff)


def settle(system: System, assets: Block) -> Settlement:
    """Clear the network on each path of ``assets``, ``[assets, paths]``."""
    external = system.external(assets)
    return pay_out(system, external, firm_values(system, external))


def pay_out(system: System, external: Block, gross: Block) -> Settlement:
    """Split the firms' values before default costs among their claims."""
    value = distributable(system, external, gross)
    equity, *debt = waterfall(system.debt, value)
    solvent = exceeds(gross, system.total_debt)
    return Settlement(external, gross, value, equity, jnp.stack(debt), solvent)


def clear(network: Network, assets: Any, *, throw: bool = True) -> Clearing:
    """Clear the network at maturity, given the values of the external assets.

    With default costs, this is the greatest clearing solution.

    A gradient through it holds every firm's solvency fixed. So the gradient of a mean over
    scenarios leaves out all that steps at a default: a default's own probability, default costs
    and cascades. For the Greeks of such a mean, use :func:`jaxgreeks.contracts.price`.

    Args:
        network: The firms and their holdings.
        assets: ``[assets]``, one number for all, or ``[..., assets]`` for many scenarios at once.
        throw: As in :func:`price`.

    Examples:
        >>> import jaxgreeks as jg
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0, 0]])
        >>> cleared = jg.clear(network, [0.9, 0.6])  # the first firm gets half of the second's 0.6
        >>> print(cleared.equity.round(2), cleared.debt)
        [0.2 0. ] [1.  0.6]
    """
    inputs = unpack(network)
    assets = as_floats(by_name(assets, "assets", asset_names(network)), "assets")
    if assets.ndim == 0:
        assets = broadcast(assets, (network.n_assets,))
    if assets.shape[-1] != network.n_assets or assets.size == 0:
        raise ValueError(
            f"assets has shape {assets.shape}, but the network holds {network.n_assets} external "
            "assets"
        )
    own = network.asset_holdings is None
    label = validation.firm_label(network.names) if own else validation.asset_label
    if throw:
        validation.check_range(assets, "assets", label)

    explain = Explainer(network.names) if throw else None
    failure: Any = np.array([FAILED_SOLVE, 0], np.int32)
    arguments = guards.watch_cotangents((inputs, assets), failure, explain)
    # The solvers' loops know nothing of meshes, and JAX transposes in the precision of the moment.
    if devices.under_mesh(arguments) or (x64_will_end() and is_traced(arguments)):
        work = Workload(network.n_firms, count_numbers(inputs), assets.size // assets.shape[-1])
        result, fault = planned(_clear, work, *arguments, spread=False)
    else:
        result, fault = _clear(*arguments)
    if not throw:
        return guards.nan_if(result, fault, arguments)
    return guards.watch_tangents(guards.checked(result, fault, explain), failure, explain)


@jax.jit
@standard_promotion
def _clear(inputs: Inputs, assets: Array) -> tuple[Clearing, guards.Fault]:
    system = assemble(inputs)
    block = assets.astype(float_type()).reshape(-1, assets.shape[-1]).T
    out = settle(system, block)
    fault = guards.first_fault(
        *network_checks(system),
        (guards.outside(block).any(axis=1), _ASSETS),
        (~jnp.isfinite(out.gross).all(), FAILED_SOLVE),
    )
    return as_clearing(out, assets.shape[:-1], inputs.debt.ndim == 2), fault


def as_clearing(out: Settlement, batch: tuple[int, ...] | None, ranked: bool) -> Clearing:
    """The public form of a cleared block: its paths come first, in the shape ``batch``.

    Without that, ``out`` is one path under ``vmap``.
    """

    def unflatten(x: Array) -> Array:
        return x if batch is None else jnp.moveaxis(x, -1, 0).reshape(*batch, *x.shape[:-1])

    debt = out.debt if ranked else out.debt[0]
    parts = (out.equity, debt, out.value, out.solvent, out.gross - out.value)
    return Clearing(*map(unflatten, parts))
