"""What a loan is worth, as a share of its face value, given the state of the borrower.

The form is that of the network valuation of Barucca et al. (2020).
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import safe_sqrt
from jaxgreeks.assets.lognormal import below


class Borrowers(eqx.Module):
    """What a valuation may depend on. Every array broadcasts to ``[firms, scenarios]``.

    Attributes:
        net_worth: Assets, with loans at their current value, less all debt. It can be negative.
        initial_net_worth: The same before the shock, with loans at face value.
        external_assets: After the shock.
        debt: The nominal debt of the rank being valued; without ranks, all debt.
        senior_debt: The debt that is paid before that rank.
        junior_debt: The debt that is paid after it.
        volatility: Of external assets, or ``None`` if none was given.
        maturity: In years.
        recovery: The recovery that was given, or ``None``.
        recovery_external: ``recovery`` if it was given, else the network's.
        recovery_interbank: Likewise.
    """

    net_worth: Array
    initial_net_worth: Array
    external_assets: Array
    debt: Array
    senior_debt: Array
    junior_debt: Array
    volatility: Array | None
    maturity: Array
    recovery: Array | None
    recovery_external: Array
    recovery_interbank: Array


Valuation = Callable[[Borrowers], Array]


def eisenberg_noe(firm: Borrowers) -> Array:
    """Creditors share all that the firm has (Eisenberg and Noe, 2001)."""
    return jnp.clip(1 + (firm.net_worth + firm.junior_debt) / firm.debt, 0, 1)


def rogers_veraart(firm: Borrowers) -> Array:
    """A firm that cannot pay in full loses part of its assets (Rogers and Veraart, 2013)."""
    owed = firm.senior_debt + firm.debt + firm.junior_debt
    received = firm.net_worth + owed - firm.external_assets
    funds = firm.recovery_external * firm.external_assets + firm.recovery_interbank * received
    pays = firm.net_worth >= -8 * jnp.finfo(owed.dtype).eps * owed  # as in clear
    return jnp.where(pays, 1, jnp.clip((funds - firm.senior_debt) / firm.debt, 0, 1))


def furfine(firm: Borrowers) -> Array:
    """A loan to a firm in default is lost whole (Furfine, 2003; Gai and Kapadia, 2010)."""
    return jnp.where(firm.net_worth > 0, 1.0, 0.0)


def linear_debtrank(firm: Borrowers) -> Array:
    """A loan loses value in step with the borrower's net worth (Bardoscia et al., 2015)."""
    sound = firm.initial_net_worth > 0
    # Exactly 0 without a loss, since any loss can feed itself; the slope there is that of a loss.
    lost = (firm.initial_net_worth - firm.net_worth) / jnp.where(sound, firm.initial_net_worth, 1)
    return jnp.where(firm.net_worth > 0, jnp.where(lost < 0, 1, jnp.maximum(1 - lost, 0)), 0)


def _width(firm: Borrowers) -> Array:
    if firm.volatility is None:
        raise ValueError("the ex-ante models need the volatility of external assets")
    return firm.volatility * safe_sqrt(firm.maturity)


def _below(firm: Borrowers, level: Array) -> tuple[Array, Array]:
    """For driftless lognormal external assets ``A``: ``P(A <= level)``, ``E[A; A <= level]``."""
    assets = firm.external_assets
    _, chance, part = below(assets, _width(firm), level)
    return jnp.where(assets > 0, chance, level >= 0), assets * part


def exante_merton(firm: Borrowers) -> Array:
    """The expected payment if default can happen at maturity only (Barucca et al., 2020).

    Creditors of a firm in default get ``recovery``, by default 1, of their share of its assets.
    """

    def put(strike: Array) -> Array:
        chance, part = _below(firm, strike)
        return strike * chance - part

    boundary = firm.external_assets - firm.net_worth
    default, covered = _below(firm, boundary)[0], boundary - firm.junior_debt
    shortfall = (put(covered) - put(covered - firm.debt)) / firm.debt
    recovery = 1 if firm.recovery is None else firm.recovery
    return jnp.clip(1 - default + recovery * (default - shortfall), 0, 1)


def exante_black_cox(firm: Borrowers) -> Array:
    """The expected payment if default happens once net worth reaches 0 (Bardoscia et al., 2019).

    Creditors of a firm in default get ``recovery``, by default 0, of the face value.
    """
    barrier = firm.external_assets - firm.net_worth
    ends_below, part = _below(firm, barrier)
    touches = ends_below + part / jnp.where(barrier > 0, barrier, 1)  # by reflection
    default = jnp.where(firm.net_worth > 0, jnp.minimum(touches, 1), 1)
    return 1 - (1 - (0 if firm.recovery is None else firm.recovery)) * default


MODELS: dict[str, Valuation] = {
    model.__name__: model
    for model in (
        eisenberg_noe,
        rogers_veraart,
        furfine,
        linear_debtrank,
        exante_merton,
        exante_black_cox,
    )
}
