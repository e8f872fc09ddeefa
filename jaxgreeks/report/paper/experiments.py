"""The paper's three examples, with the parameters that its text gives."""

import itertools

import jax
import numpy as np
import pandas as pd

from jaxgreeks import analytic, networks, sweep
from jaxgreeks.clearing.clear import clear
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks

CLAIMS = ("equity", "debt", "value")
GREEKS = ("delta", "vega", "rho", "theta")
_SHARES = (0.0, 0.2, 0.4, 0.6)
_ASSETS = np.arange(1, 201) / 100


def symmetric_payoffs() -> pd.DataFrame:
    """One firm's claims at maturity, from clearing three identical firms with a common asset."""
    tables = []
    for equity_share, debt_share in itertools.product(_SHARES, _SHARES):
        network = Network(
            1.0,
            networks.symmetric(3, weight=debt_share),
            networks.symmetric(3, weight=equity_share),
            asset_holdings=np.ones((3, 1)),
        )
        cleared = clear(network, _ASSETS[:, None])
        columns = {"equity_share": equity_share, "debt_share": debt_share, "assets": _ASSETS}
        claims = {claim: np.asarray(getattr(cleared, claim))[:, 0] for claim in CLAIMS}
        tables.append(pd.DataFrame(columns | claims))
    return pd.concat(tables, ignore_index=True)


def symmetric_prices() -> pd.DataFrame:
    """The same firm's prices a year before, in closed form."""
    grid, result = _symmetric()
    return grid.assign(**{claim: np.asarray(getattr(result.price, claim)) for claim in CLAIMS})


def symmetric_greeks() -> pd.DataFrame:
    """The same firm's Greeks."""
    grid, result = _symmetric()
    for greek, claim in itertools.product(GREEKS, CLAIMS):
        grid[f"{claim}_{greek}"] = np.asarray(getattr(getattr(result, greek), claim))
    return grid


def _symmetric() -> tuple[pd.DataFrame, Greeks]:
    grid = pd.DataFrame(
        itertools.product(_SHARES, _SHARES, (0.1, 0.4), _ASSETS),
        columns=["equity_share", "debt_share", "volatility", "spot"],
    )
    market = Market(grid["spot"], grid["volatility"])
    return grid, analytic.symmetric(
        1.0, market, debt_share=grid["debt_share"], equity_share=grid["equity_share"]
    )


def two_firms() -> pd.DataFrame:
    """Draws of assets and values at maturity for two firms that hold 95% of each other's debt."""
    assets = np.exp(np.asarray(jax.random.normal(jax.random.key(0), (10_000, 2))) - 0.5)
    cleared = clear(Network(11.3, networks.symmetric(2, weight=0.95)), assets)
    columns = {"assets": assets, "value": cleared.value, "solvent": cleared.solvent}
    return pd.DataFrame(
        {f"{name}_{i + 1}": np.asarray(x)[:, i] for name, x in columns.items() for i in (0, 1)}
    )


def random_network_config(*, full: bool = False) -> sweep.Config:
    """The sweep behind figures 5 to 7.

    Args:
        full: The paper's 1,000 networks of 700 plain paths in each cell, on a finer grid, in place
            of 32 networks of 256 Sobol paths.
    """
    degree = [0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5]
    tenths = [*range(1, 14), 15, 17, 20, 25]
    return sweep.Config(
        network={
            "generator": "erdos_renyi",
            "firms": 60,
            "degree": np.arange(21) / 4 if full else degree,
            "weight": _SHARES,
        },
        market={"spot": np.array(range(1, 26) if full else tenths) / 10, "volatility": 0.4},
        networks=1000 if full else 32,
        paths=700 if full else 256,
        sampling="plain" if full else "sobol",
    )
