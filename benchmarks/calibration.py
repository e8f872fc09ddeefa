"""A fit of the EBA banks to their own model's quotes, and a gradient through it."""

import os
from functools import partial

import jax
import numpy as np

import jaxgreeks as jg
from benchmarks.common import NO_EBA, Rows, eba, in_new_process, seconds

TERMS = {"rate": 0.0, "maturity": 5.0, "correlation": 0.5}


def _quotes() -> tuple[jg.Network, jg.Market, np.ndarray, np.ndarray]:
    """From other draws than those of the fit."""
    network, market = eba()
    market = jg.Market(market.spot, market.volatility, **TERMS)
    found = jg.total_greeks(network, market, key=jax.random.key(1), paths=65536)
    spread = -np.log1p(-np.asarray(found.default_probability)) * 0.6 / TERMS["maturity"]
    return network, market, np.asarray(found.price.equity), spread


def _measure() -> list[float]:
    """The first fit and a warm one, their largest errors, and a gradient in warm fits."""
    network, market, equity, spread = _quotes()
    fit = partial(jg.calibration.calibrate, network, equity, cds_spread=spread, **TERMS)
    first, warm, found = seconds(fit), seconds(fit), fit().market
    errors = [
        np.abs(getattr(found, x) / getattr(market, x) - 1).max() for x in ("spot", "volatility")
    ]

    def all_debt(equity: jax.Array, spread: jax.Array) -> jax.Array:
        implied = jg.calibration.implied_market(network, equity, cds_spread=spread, **TERMS)
        return jg.price(network, implied, key=jax.random.key(0)).debt.sum()

    gradient = partial(jax.grad(all_debt, (0, 1)), equity, spread)
    seconds(gradient)
    return [first, warm, *map(float, errors), seconds(gradient) / warm]


def run() -> Rows:
    if eba() is None:
        yield NO_EBA
        return
    for solver in (os.environ.get("JAXGREEKS_SOLVER", ""), "jax"):
        first, warm, spot, volatility, gradient = in_new_process(__name__, JAXGREEKS_SOLVER=solver)
        yield (
            f"121 banks, to equity and spreads, {solver or 'default'} solver",
            f"first fit {first:.0f} s, then {warm:.1f} s; the gradient in all quotes takes "
            f"{gradient:.1f} fits; largest errors {spot:.2%} in assets and "
            f"{volatility:.2%} in volatility",
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(_measure())
