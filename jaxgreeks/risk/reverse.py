"""Reverse stress tests: the likeliest scenario in which a given event happens."""

import difflib
import warnings
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import as_floats, epsilon, float_type, is_traced, standard_promotion
from jaxgreeks._base.causes import Explainer
from jaxgreeks._base.types import Numbers
from jaxgreeks.assets.market import make_law
from jaxgreeks.clearing.faults import FAILED_SOLVE, network_checks
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.model.market import Market, aligned, refuse_jumps
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.model.printing import Printed
from jaxgreeks.pricing.request import with_drift
from jaxgreeks.risk.reverse_event import FARTHEST, Event, failure_order, outcome
from jaxgreeks.risk.reverse_search import EventSearch

_MOST_SCENARIOS = 5
_NUDGES = 12  # each four times the one before


class ReverseStress(Printed):
    """A scenario at maturity, in which the event has just happened.

    Attributes:
        assets: The value of each external asset, for :func:`jaxgreeks.clear`.
        distance: The length of the scenario in independent standard normals, from the median.
        move: Each asset's change from today, as a share; -0.1 is a fall of 10%.
        deviations: Each log asset's distance from its median, in its own standard deviations.
        order: The indices of the firms in default, in the order in which they fail as the assets go
            from the median to the scenario. A firm comes after those that bring it down.
        loss: What creditors lose at maturity on all debt, whoever holds it.
        alternatives: Up to four other ways to the event, the likeliest first: the distinct ends
            of other searches, at most 10 standard deviations farther away.
    """

    assets: Float[Array, " assets"]
    distance: float
    move: Float[Array, " assets"]
    deviations: Float[Array, " assets"]
    order: Int[Array, " defaults"]
    loss: float
    alternatives: tuple["ReverseStress", ...] = ()

    def _columns(self) -> dict[str, Array]:
        return {"assets": self.assets, "move": self.move, "deviations": self.deviations}


def firm_index(firm: str | int, network: Network) -> int:
    """The number of a firm, given its name or number. A near miss gets a suggestion."""
    names, count = network.names, network.n_firms
    if isinstance(firm, str):
        if names is None:
            raise ValueError(f"firm is {firm!r}, but the network has no names; give an index")
        if firm not in names:
            close = [name for name in names if firm.casefold() in name.casefold()]
            close = sorted(close, key=len)[:3] or difflib.get_close_matches(firm, names)
            hint = f"; did you mean {' or '.join(map(repr, close))}?" if close else ""
            raise ValueError(f"there is no firm named {firm!r}{hint}")
        return names.index(firm)
    if np.ndim(firm) or np.asarray(firm).dtype.kind not in "iu" or not -count <= firm < count:
        raise ValueError(f"firm is {firm!r}; it must be one name, or an index below {count:,}")
    return int(firm) % count


def _amount(loss: Any) -> float:
    amount = as_floats(loss, "loss")
    if amount.ndim or not np.finfo(float_type()).tiny < amount < np.inf:
        raise ValueError(f"loss is {loss}; it must be one positive amount")
    return float(amount)


@jax.jit
@standard_promotion
def _prepare(inputs: Inputs, market: Market, firm: int, loss: float) -> tuple[Event, guards.Fault]:
    system = assemble(inputs)
    size = system.firms if inputs.asset_holdings is None else market.spot.shape[0]
    law, checks = make_law(market, size)
    event = Event(system, law, jnp.asarray(firm), jnp.asarray(loss, float_type()))
    return event, guards.first_fault(*network_checks(system), *checks)


@jax.jit
@standard_promotion
def _assets_at(event: Event, z: Array) -> tuple[Array, Array]:
    """The assets and their deviations, each as one column."""
    x = event.law.correlation.correlate(z[:, None])
    return event.law.scenario(x), jnp.where(event.law.spot * event.law.deviation > 0, x, 0)


def _cleared(event: Event, assets: np.ndarray) -> Any:
    happens, cleared = jax.device_get(outcome(event, assets.astype(float_type())))
    if not np.isfinite(cleared.gross).all():
        raise Explainer()(FAILED_SOLVE, 0)
    return happens, cleared


def _scenario(event: Event, z: np.ndarray, spot: np.ndarray) -> ReverseStress:
    """The scenario at ``z``, moved just so far into the event that no rounding can undo it.

    The move lowers every asset, which can only add to defaults and losses. A step outwards along
    ``z`` could leave the event, at a corner where one firm's assets have risen.
    """
    z, slack = z.astype(float_type()), max(1e-11, 4 * epsilon())
    assets, deviations = jax.device_get(_assets_at(event, z))
    step = slack * (deviations != 0)
    assets = (assets * np.exp(-step * np.append(0, 4.0 ** np.arange(_NUDGES - 1)))).astype(z.dtype)
    happens, cleared = _cleared(event, assets)
    if not happens.any():
        raise RuntimeError("the search ended outside the event; try float64")
    safely = happens & _cleared(event, assets * (1 + step))[0]
    i = np.argmax(safely if safely.any() else happens)
    steps = int(np.clip(2**20 // max(event.system.firms, len(z)), 16, 512))
    order = np.asarray(failure_order(event, z, assets[:, i], steps))
    move = np.divide(assets[:, i] - spot, spot, out=np.zeros_like(spot), where=spot > 0)
    return ReverseStress(
        assets=jnp.asarray(assets[:, i]),
        distance=float(np.linalg.norm(z)),
        move=jnp.asarray(move),
        deviations=jnp.asarray(deviations[:, 0]),
        order=jnp.asarray(order[~cleared.solvent[order, i]]),
        loss=float(np.sum(np.asarray(event.system.debt)[..., 0] - cleared.debt[..., i])),
    )


def _check_possible(event: Event, median: np.ndarray, wanted: str) -> None:
    debt = np.asarray(event.system.debt)[..., 0]
    if not event.loss and not debt[:, event.firm].any():
        raise ValueError(f"{wanted} cannot happen: it has no debt")
    moving = np.asarray(event.law.deviation) > 0
    happens, cleared = _cleared(event, median * np.where(moving, 64 * epsilon(), 1))
    if not happens[0]:
        lost = np.sum(debt - cleared.debt[..., 0])
        then = f"creditors lose only {lost:,.6g}" if event.loss else "it can pay its debt"
        raise ValueError(
            f"{wanted} cannot happen: {then} even as all assets that have a volatility approach 0"
        )


@standard_promotion
def reverse_stress(
    network: Network,
    market: Market,
    *,
    firm: str | int | None = None,
    loss: float | None = None,
    drift: Numbers | None = None,
) -> ReverseStress:
    """The likeliest assets at maturity at which a firm defaults, or creditors lose an amount.

    Likeliest means nearest to the median in independent standard normals. Clearing the result
    always gives the event. The search is local, from many starts, so in a large network with
    default costs a likelier scenario can exist. If the event happens at the median, that is
    returned, with a warning. This does not run under ``jit``, ``vmap`` or ``grad``.

    Args:
        market: It must have no jumps.
        firm: The name or index of the firm that is to default.
        loss: In place of ``firm``: the least loss at maturity on all debt, whoever holds it.
        drift: As in :func:`jaxgreeks.default_probability`; without it, the measure is risk-neutral.

    Examples:
        >>> import jaxgreeks as jg
        >>> market = jg.Market(spot=[1.0, 1.2], volatility=0.2)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> found = jg.risk.reverse_stress(network, market, firm=0)
        >>> print(found.assets.round(1), found.order)
        [0.5 1.2] [0]
    """
    market = aligned(market, network)
    if is_traced((network, market, firm, loss, drift)):
        raise NotImplementedError(
            "reverse_stress is a search, and cannot run under jit, vmap or grad"
        )
    if (firm is None) == (loss is None):
        raise ValueError("give either firm, the one that is to default, or loss, an amount")
    refuse_jumps(market, "reverse_stress", "its distance is in normals, so leave them out")
    index, amount = (0, _amount(loss)) if firm is None else (firm_index(firm, network), 0.0)
    name = repr(network.names[index]) if network.names else index
    wanted = f"a loss of {amount:,.6g}" if firm is None else f"the default of firm {name}"

    spot = np.broadcast_to(np.asarray(market.spot, float_type()), network.n_assets)
    market = with_drift(eqx.tree_at(lambda m: m.spot, market, spot), network, drift)
    event, fault = _prepare(unpack(network), market, index, amount)
    guards.checked((), fault, Explainer(network.names, asset_names(network)))
    origin = np.zeros(event.law.diffusions, float_type())
    median = np.repeat(np.asarray(_assets_at(event, origin)[0]), _NUDGES, axis=1)  # one shape
    _check_possible(event, median, wanted)
    if _cleared(event, median)[0][0]:
        warnings.warn(
            f"{wanted} happens even with every asset at its median, so the distance is 0",
            stacklevel=3,
        )
        return _scenario(event, origin, spot)

    points = EventSearch(event).run(_MOST_SCENARIOS)
    if not len(points):
        raise ValueError(
            f"{wanted} cannot happen in any scenario found within {FARTHEST:,.0f} standard "
            "deviations: the volatilities are too low, or the correlation keeps the assets from "
            "falling together"
        )
    first, *others = (_scenario(event, z, spot) for z in points)
    return replace(first, alternatives=tuple(others))
