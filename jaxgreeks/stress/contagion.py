"""The fixed point that carries a shock through the network, under any valuation of loans."""

import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import as_floats, broadcast, epsilon, float_type
from jaxgreeks.clearing.equation import collect, exceeds, held_only
from jaxgreeks.clearing.iteration import iterate
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.stress.valuations import (
    MODELS,
    Borrowers,
    Valuation,
    eisenberg_noe,
    exante_black_cox,
    exante_merton,
    furfine,
    linear_debtrank,
)

_MOST_STEPS = 1_000_000
_OUT_OF_RANGE, _UNSETTLED, _BAD_SHOCK = 1, 2, 3


class StressResult(eqx.Module):
    """Each firm's net worth before and after a shock, and what took the difference.

    Attributes:
        initial_net_worth: Before the shock, with loans at face value.
        first_round_loss: The loss on the firm's own external assets.
        network_loss: The loss on its loans to other firms and its shares in them.
        net_worth: What remains, before any default costs of its own. It can be negative.
        first_round_defaulted: Whether the first-round loss alone leaves no net worth.
        defaulted: Whether both losses do. A firm without debt does not default.
    """

    initial_net_worth: Float[Array, "*batch firms"]
    first_round_loss: Float[Array, "*batch firms"]
    network_loss: Float[Array, "*batch firms"]
    net_worth: Float[Array, "*batch firms"]
    first_round_defaulted: Bool[Array, "*batch firms"]
    defaulted: Bool[Array, "*batch firms"]

    def _columns(self) -> dict[str, Array]:
        if self.net_worth.ndim != 1:
            raise ValueError("the result holds a batch of scenarios; make a table of one at a time")
        return dict(vars(self))


@partial(jax.jit, static_argnames="valuation")
def _propagate(
    valuation: Valuation, inputs: Inputs, assets: Array, shock: Array, terms: dict[str, Any]
) -> tuple[StressResult, guards.Fault]:
    system = assemble(inputs)
    assets, shock, terms = jax.tree.map(lambda x: x.astype(float_type()), (assets, shock, terms))
    before = system.external(assets[:, None])
    direct = system.external(shock.reshape(-1, shock.shape[-1]).T)
    total, tolerance = system.total_debt, jnp.asarray(max(1e-13, 8 * epsilon()), float_type())

    def held(equity: Array, debts: Any) -> Array:
        claims = held_only(system, [equity, *debts])
        return collect(system.forward.kernels, jnp.zeros_like(equity), claims)

    def book(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return (before + held(jnp.maximum(state[0], 0), system.debt) - total,)

    (initial,), moving = iterate(book, (before - total,), [total], tolerance, _MOST_STEPS)

    def values(net_worth: Array) -> list[Array]:
        firms = (
            Borrowers(
                net_worth=net_worth,
                initial_net_worth=initial,
                external_assets=before - direct,
                debt=jnp.where(nominal > 0, nominal, 1),
                senior_debt=level - nominal,
                junior_debt=total - level,
                **terms,
            )
            for nominal, level in zip(system.debt, system.boundaries(), strict=True)
        )
        return [
            jnp.where(nominal > 0, valuation(firm), jnp.ones_like(net_worth))
            for nominal, firm in zip(system.debt, firms, strict=True)
        ]

    def spread(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # In losses, so that no shock gives exactly no loss.
        net_worth = initial - direct - state[0]
        lost = [d * (1 - value) for d, value in zip(system.debt, values(net_worth), strict=True)]
        return (held(jnp.maximum(initial, 0) - jnp.maximum(net_worth, 0), lost),)

    exposed = held(jnp.maximum(initial, 0), system.debt)
    (loss,), unsettled = iterate(spread, (0 * direct,), [exposed], tolerance, _MOST_STEPS)
    net_worth = initial - direct - loss
    final = jnp.stack(values(net_worth))
    fault = guards.fault_if(~(direct <= before * (1 + 4 * epsilon())).all(axis=1), _BAD_SHOCK)
    fault = guards.fault_if(~((final >= 0) & (final <= 1)).all(axis=(0, 2)), _OUT_OF_RANGE, fault)
    fault = guards.fault_if(moving | unsettled | ~jnp.isfinite(net_worth).all(), _UNSETTLED, fault)

    def fails(worth: Array) -> Array:
        return ~exceeds(worth + total, total)

    parts = (
        initial + 0 * direct,
        direct,
        loss,
        net_worth,
        fails(initial - direct),
        fails(net_worth),
    )
    return StressResult(*(x.T.reshape(*shock.shape[:-1], system.firms) for x in parts)), fault


def _explain(names: tuple[str, ...] | None, code: int, index: int) -> Exception:
    firm = validation.firm_label(names)(index)
    if code == _BAD_SHOCK:
        return ValueError(f"the shock to {firm} is more than its external assets")
    if code == _OUT_OF_RANGE:
        return ValueError(f"the valuation of a loan to {firm} is not a number between 0 and 1")
    return RuntimeError(
        f"the losses did not settle in {_MOST_STEPS:,} rounds. A valuation must not fall as net "
        "worth rises; for debt that is almost wholly held inside the network, use clear"
    )


def _vector(value: Any, argument: str, size: int, label: Any, high: float = np.inf) -> Any:
    value = as_floats(value, argument)
    if value.shape not in ((), (size,)):
        raise ValueError(
            f"{argument} must be one number or have shape ({size},), not {value.shape}"
        )
    validation.check_range(value, argument, label, 0, high)
    return broadcast(value, (size,))


def _terms(
    network: Network, valuation: Valuation, volatility: Any, maturity: Any, recovery: Any
) -> dict[str, Any]:
    """The fields of :class:`Borrowers` that stay the same in every round."""
    costs = network.recovery_external is not None
    if valuation in (eisenberg_noe, furfine, linear_debtrank) and (costs or recovery is not None):
        warnings.warn(f"{valuation.__name__} has no recovery, so it is not used", stacklevel=3)
    elif valuation in (exante_merton, exante_black_cox) and costs and recovery is None:
        message = f"{valuation.__name__} does not use the network's recoveries; give recovery"
        warnings.warn(message, stacklevel=3)
    given = {"volatility": volatility, "maturity": maturity, "recovery": recovery}
    for key in ("recovery_external", "recovery_interbank"):
        given[key] = recovery if recovery is not None else getattr(network, key) if costs else 1
    n, label = network.n_firms, validation.firm_label(network.names)
    return {
        key: None
        if value is None
        else _vector(
            by_name(value, key, network.names), key, n, label, 1 if "recovery" in key else np.inf
        )[:, None]
        for key, value in given.items()
    }


def stress_test(
    network: Network,
    assets: Any,
    shock: Any,
    model: str | Valuation = "eisenberg_noe",
    *,
    recovery: Any = None,
    volatility: Any = None,
    maturity: Any = 1.0,
) -> StressResult:
    """Subtract ``shock`` from the external assets, and revalue all holdings until they settle.

    Loans are valued by ``model``, and shares at the issuer's net worth if that is positive. The
    result is the fixed point with the least losses. It has no derivatives.

    Args:
        network: The firms and their holdings.
        assets: The external assets before the shock, ``[assets]`` or one number.
        shock: The amounts lost, ``[assets]``, or ``[..., assets]`` for many scenarios at once.
        model: The name of a valuation, or a JAX function from :class:`Borrowers` to the value of
            their loans, between 0 and 1, that does not fall as net worth rises.
        recovery: For ``rogers_veraart``, in place of the network's two, and the ex-ante models.
        volatility: Of each firm's external assets, for the ex-ante models.
        maturity: Their horizon in years.
    """
    inputs = unpack(network)
    if isinstance(model, str) and model not in MODELS:
        raise ValueError(f"unknown model {model!r}; choose from {', '.join(MODELS)}")
    valuation = MODELS[model] if isinstance(model, str) else model
    own = network.asset_holdings is None
    label = validation.firm_label(network.names) if own else validation.asset_label
    assets = by_name(assets, "assets", asset_names(network))
    shock = by_name(shock, "shock", asset_names(network))
    assets, shock = _vector(assets, "assets", network.n_assets, label), as_floats(shock, "shock")
    shock = broadcast(shock, assets.shape) if shock.ndim == 0 else shock
    if shock.shape[-1] != network.n_assets or shock.size == 0:
        raise ValueError(f"shock has shape {shock.shape}, but there are {len(assets)} assets")
    validation.check_range(shock, "shock", label, low=-np.inf)
    arguments = guards.refuse_derivative(
        (inputs, assets, shock, _terms(network, valuation, volatility, maturity, recovery)),
        message="a stress test has no derivatives; differentiate clear or price",
    )
    result, fault = _propagate(valuation, *arguments)
    return guards.checked(result, fault, partial(_explain, network.names))
