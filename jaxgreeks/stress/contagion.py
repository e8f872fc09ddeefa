"""A shock, carried through loans, shares and fire sales until the losses settle."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import (
    as_floats,
    broadcast,
    epsilon,
    float_type,
    is_traced,
    standard_promotion,
    to_device,
)
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.types import Numbers
from jaxgreeks.clearing.equation import exceeds
from jaxgreeks.clearing.faults import network_checks
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name, labels_of
from jaxgreeks.model.network import Network, asset_names, per_firm
from jaxgreeks.model.printing import Printed
from jaxgreeks.stress.fire_sales import FireSales, in_order_of
from jaxgreeks.stress.fixed_point import MOST_STEPS, Iterate
from jaxgreeks.stress.losses import LossMap, book_net_worth
from jaxgreeks.stress.valuations import (
    MODELS,
    Valuation,
    eisenberg_noe,
    exante_black_cox,
    exante_merton,
    furfine,
    linear_debtrank,
)

_Debtors = TypeVar("_Debtors", Network, Inputs)

_SHOCK = cause(ValueError, "the shock to firm {name} is more than its external assets")
_SECURITIES = cause(
    ValueError,
    "the securities of firm {name} must be a part of its external assets, but they are more than "
    "those, or negative; check that both are in the same unit",
)
_LEVERAGE = cause(ValueError, "max_leverage must be at least 1")
_IMPACT = cause(ValueError, "the impact gave market {name} a negative discount, or NaN")
_WORTHLESS = cause(
    ValueError,
    "the discount in market {name} reaches 100%: more is sold than the impact can price. Check "
    "that its coefficient suits the unit of the securities, or use an exponential impact",
)
_VALUATION = cause(
    ValueError, "the valuation of a loan to firm {name} is not a number between 0 and 1"
)
_UNSETTLED = cause(
    RuntimeError,
    f"the losses did not settle in {MOST_STEPS:,} rounds. A valuation must not fall as net worth "
    "rises, nor a discount as more is sold; for debt that is almost wholly held inside the "
    "network, use clear",
)
_NO_DERIVATIVE = cause(
    RuntimeError,
    "the stress test has no finite derivative here: the smallest further loss would set off a "
    "cascade, or a valuation or impact of your own has the slope NaN",
)


class StressResult(Printed):
    """Each firm's net worth before and after a shock, and what took the difference.

    The last four fields are ``None`` without fire sales.

    Attributes:
        initial_net_worth: Before the shock, with loans at face value.
        first_round_loss: The shock to the firm's own external assets.
        network_loss: The loss on its loans to other firms and its shares in them.
        net_worth: What remains, before any default costs of its own. It can be negative.
        first_round_defaulted: Whether the first-round loss alone leaves no net worth.
        defaulted: Whether all losses do. A firm without debt does not default.
        fire_sale_loss: The loss on its securities, whether it sold or kept them.
        sold: What it sold in each market, at today's value.
        discount: The fall in each market's price, as a share of today's.
        equilibria_differ: Whether the best and the worst equilibrium differ.
    """

    initial_net_worth: Float[Array, "*batch firms"]
    first_round_loss: Float[Array, "*batch firms"]
    network_loss: Float[Array, "*batch firms"]
    net_worth: Float[Array, "*batch firms"]
    first_round_defaulted: Bool[Array, "*batch firms"]
    defaulted: Bool[Array, "*batch firms"]
    fire_sale_loss: Float[Array, "*batch firms"] | None = None
    sold: Float[Array, "*batch firms markets"] | None = None
    discount: Float[Array, "*batch markets"] | None = None
    equilibria_differ: Bool[Array, "*batch"] | None = None

    def _columns(self) -> dict[str, Array]:
        if self.net_worth.ndim != 1:
            raise ValueError("the result holds a batch of scenarios; make a table of one at a time")
        columns = {key: value for key, value in vars(self).items() if value is not None}
        if self.sold is not None:
            columns["sold"] = self.sold.sum(axis=1)
            del columns["discount"], columns["equilibria_differ"]
        return columns


def _first_fault(losses: LossMap, state: Iterate, unsettled: Array) -> guards.Fault:
    ceiling, sales = losses.external * (1 + 16 * epsilon()), losses.sales
    checks = [*network_checks(losses.system), (~(losses.shock <= ceiling).all(axis=1), _SHOCK)]
    if sales is not None:
        # Finite differences may take a holding of 0 a little below it.
        negative = (sales.securities < -1e-4 * ceiling).any(axis=1)
        checks += [
            (negative | ~(sales.securities.sum(axis=1) <= ceiling[:, 0]), _SECURITIES),
            (~(sales.max_leverage >= 1), _LEVERAGE),
            (~(state[1] >= 0).all(axis=1), _IMPACT),
            ((state[1] >= 1).any(axis=1), _WORTHLESS),
        ]
    values = jnp.stack(losses.loan_values(state))
    return guards.first_fault(
        *checks,
        (guards.outside(values, 0, 1).any(axis=(0, 2)), _VALUATION),
        (unsettled | ~jnp.isfinite(losses.net_worth(state)).all(), _UNSETTLED),
    )


def _differ(losses: LossMap, one: Iterate, other: Iterate) -> Bool[Array, " scenarios"]:
    """Whether two equilibria are further apart than a slow approach to one could leave them."""
    gaps = [
        ~(jnp.abs(a - b) <= epsilon() ** 0.5 * scale).all(axis=0)
        for a, b, scale in zip(one, other, losses.scales(), strict=True)
    ]
    return jnp.stack(gaps).any(axis=0)


@eqx.filter_jit
@standard_promotion
def _propagate(
    valuation: Valuation,
    worst: Array,
    inputs: Inputs,
    assets: Array,
    shock: Array,
    terms: dict[str, Array],
    sales: FireSales | None,
) -> tuple[StressResult, guards.Fault]:
    system, batch = assemble(inputs), shock.shape[:-1]
    assets, shock, terms = jax.tree.map(lambda x: x.astype(float_type()), (assets, shock, terms))
    external = system.external(assets[:, None])
    direct = system.external(shock.reshape(-1, shock.shape[-1]).T)
    initial, moving = book_net_worth(system, external)
    losses = LossMap(system, valuation, terms, sales, external, initial, direct)
    state, unsettled = losses.settle(worst)

    def fails(net_worth: Array) -> Array:
        return ~exceeds(net_worth + system.total_debt, system.total_debt)

    result = StressResult(
        initial_net_worth=jnp.broadcast_to(initial, direct.shape),
        first_round_loss=direct,
        network_loss=state[0],
        net_worth=losses.net_worth(state),
        first_round_defaulted=fails(initial - direct),
        defaulted=fails(losses.net_worth(state)),
    )
    if sales is not None:
        other = jax.lax.stop_gradient(losses.settle(~worst)[0])
        result = replace(
            result,
            fire_sale_loss=losses.fire_sale_loss(state),
            sold=losses.sold(state)[0][:, None] * sales.securities[..., None],
            discount=state[1],
            equilibria_differ=_differ(losses, state, other),
        )
    result = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0).reshape(batch + x.shape[:-1]), result)
    return result, _first_fault(losses, state, moving | unsettled)


def _explain(
    names: tuple[str, ...] | None, markets: tuple[str, ...] | None, code: int, index: int
) -> Exception:
    return Explainer(markets if code in (_IMPACT, _WORTHLESS) else names)(code, index)


def _terms(
    network: Network,
    valuation: Valuation,
    volatility: Numbers | None,
    maturity: Numbers,
    recovery: Numbers | None,
) -> dict[str, Any]:
    """The fields of :class:`Borrowers` that stay the same in every round."""
    costs = network.recovery_external is not None
    if valuation in (eisenberg_noe, furfine, linear_debtrank) and (costs or recovery is not None):
        message = f"{valuation.__name__} has no recovery, so it is not used; rogers_veraart has one"
        warnings.warn(message, stacklevel=3)
    elif valuation in (exante_merton, exante_black_cox) and costs and recovery is None:
        message = f"{valuation.__name__} does not use the network's recoveries; give recovery"
        warnings.warn(message, stacklevel=3)
    given = {"volatility": volatility, "maturity": maturity, "recovery": recovery}
    for key in ("recovery_external", "recovery_interbank"):
        given[key] = recovery if recovery is not None else getattr(network, key) if costs else 1
    return {
        key: None
        if value is None
        else per_firm(value, key, network, 0, 1 if "recovery" in key else np.inf)[:, None]
        for key, value in given.items()
    }


def due_now(network: _Debtors, rate: Numbers, maturity: Numbers) -> _Debtors:
    """The network with every debt at its present value, ``debt * exp(-rate * maturity)``.

    Today's assets must be set against this, and not against what is owed at maturity.
    """
    rate = as_floats(rate, "rate")
    if rate.ndim:
        raise ValueError(f"rate must be one number, not shape {rate.shape}")
    validation.check_range(rate, "rate", str, low=-np.inf)
    if is_traced((network, rate, maturity)):
        debt = network.debt * jnp.exp(-rate * maturity).astype(network.debt.dtype)
    else:  # in NumPy, since JAX would compile the product anew for each number of firms
        debt = to_device(np.asarray(network.debt) * np.exp(-rate * np.asarray(maturity)))
    return eqx.tree_at(lambda n: n.debt, network, debt)


def stress_test(
    network: Network,
    assets: Numbers,
    shock: Numbers,
    model: str | Valuation = "eisenberg_noe",
    *,
    recovery: Numbers | None = None,
    volatility: Numbers | None = None,
    maturity: Numbers = 1.0,
    rate: Numbers = 0.0,
    fire_sales: FireSales | None = None,
    equilibrium: Literal["best", "worst"] = "best",
) -> StressResult:
    """Subtract ``shock`` from the external assets, and revalue all holdings until they settle.

    Loans are valued by ``model``, and shares at the issuer's net worth if that is positive. With
    ``fire_sales``, the prices of securities settle in the same fixed point. The result is
    differentiable in every array, for the present set of defaults and sellers.

    Args:
        network: The firms and their holdings.
        assets: The external assets before the shock, ``[assets]`` or one number.
        shock: The amounts lost, ``[assets]``, or ``[..., assets]`` for many scenarios at once.
        model: The name of a valuation, or a JAX function from :class:`Borrowers` to the value of
            their loans, between 0 and 1, that does not fall as net worth rises.
        recovery: For ``rogers_veraart``, in place of the network's two, and the ex-ante models.
        volatility: Of each firm's external assets, for the ex-ante models.
        maturity: Years until the debt is due, which is also the horizon of those models.
        rate: The riskless rate. Debts and loans count at their present value.
        fire_sales: The securities that firms sell when their leverage is too high.
        equilibrium: The fixed point with the least losses, ``"best"``, or the most, ``"worst"``.

    Examples:
        >>> import jaxgreeks as jg
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> found = jg.stress.stress_test(network, assets=[0.7, 0.9], shock=[0.0, 0.4])
        >>> print(f"{found.network_loss[0]:.2f}", found.defaulted)  # half of what firm 1 lacks
        0.10 [False  True]
    """
    inputs = unpack(network)
    if isinstance(model, str) and model not in MODELS:
        raise ValueError(f"unknown model {model!r}; choose from {', '.join(MODELS)}")
    if equilibrium not in ("best", "worst"):
        raise ValueError(f"equilibrium must be 'best' or 'worst', not {equilibrium!r}")
    fire_sales = None if fire_sales is None else in_order_of(network, fire_sales)
    valuation = MODELS[model] if isinstance(model, str) else model
    own = network.asset_holdings is None
    label = validation.firm_label(network.names) if own else validation.asset_label
    shock = by_name(shock, "shock", asset_names(network) or labels_of(assets))
    assets = validation.per_item(assets, "assets", network.n_assets, asset_names(network), label)
    shock = as_floats(shock, "shock")
    shock = broadcast(shock, assets.shape) if shock.ndim == 0 else shock
    if shock.shape[-1] != network.n_assets or shock.size == 0:
        raise ValueError(f"shock has shape {shock.shape}, but there are {len(assets)} assets")
    validation.check_range(shock, "shock", label, low=-np.inf)
    terms = _terms(network, valuation, volatility, maturity, recovery)
    inputs = due_now(inputs, rate, terms["maturity"][:, 0])

    explain = partial(_explain, network.names, None if fire_sales is None else fire_sales.markets)
    failure: Any = np.array([_NO_DERIVATIVE, 0], np.int32)
    arrays, rest = eqx.partition((inputs, assets, shock, terms, fire_sales), eqx.is_array)
    arguments = eqx.combine(guards.watch_cotangents(arrays, failure, explain), rest)
    result, fault = _propagate(valuation, jnp.asarray(equilibrium == "worst"), *arguments)
    return guards.watch_tangents(guards.checked(result, fault, explain), failure, explain)
