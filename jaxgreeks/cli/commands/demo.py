"""``jaxgreeks demo``."""

from typing import TYPE_CHECKING

from jaxgreeks.cli import options, output

if TYPE_CHECKING:
    import numpy as np

    from jaxgreeks import Claims, Market, Network
    from jaxgreeks.io import BalanceSheets

# An invented system: two large banks that borrow widely, and six smaller ones around them.
_FIRMS = [
    ("Atlas", 900, 720, 0.07),
    ("Borealis", 640, 500, 0.08),
    ("Cedar", 210, 262, 0.06),
    ("Dune", 160, 205, 0.07),
    ("Ember", 150, 130, 0.10),
    ("Fjord", 90, 125, 0.05),
    ("Garnet", 70, 84, 0.08),
    ("Harbour", 45, 62, 0.06),
]
_LOANS = [
    ("Atlas", "Borealis", 60),
    ("Atlas", "Ember", 25),
    ("Borealis", "Atlas", 45),
    ("Borealis", "Cedar", 20),
    ("Cedar", "Atlas", 70),
    ("Cedar", "Borealis", 25),
    ("Dune", "Atlas", 30),
    ("Dune", "Borealis", 40),
    ("Ember", "Dune", 10),
    ("Ember", "Garnet", 12),
    ("Fjord", "Atlas", 25),
    ("Fjord", "Borealis", 20),
    ("Garnet", "Atlas", 33),
    ("Harbour", "Borealis", 22),
]
_STAKES = [("Atlas", "Cedar", "equity", 0.2), ("Borealis", "Ember", "equity", 0.3)]
_CHECK_PATHS = 256
_AGREEMENT = 1e-9


def _system() -> "BalanceSheets":
    import pandas as pd

    from jaxgreeks.io import BalanceSheets

    columns = ["name", "external_assets", "external_liabilities", "volatility"]
    loans = pd.DataFrame(_LOANS, columns=["lender", "borrower", "amount"])
    stakes = pd.DataFrame(_STAKES, columns=["holder", "issuer", "kind", "fraction"])
    return BalanceSheets(pd.DataFrame(_FIRMS, columns=columns), [loans, stakes])


def _against_w(network: "Network", market: "Market", normals: "np.ndarray") -> dict[str, float]:
    """How far ``jax.jacfwd`` of the price is from the W formula, relative to the largest entry."""
    import jax
    import numpy as np

    import jaxgreeks as jg

    def price(at: "Market") -> "tuple[Claims, Claims]":
        claims = jg.price(network, at, normals=normals)
        return claims, claims

    def derivative(claims: "Claims", field: str, sign: int = 1) -> np.ndarray:
        return sign * np.array([getattr(x, field) for x in (claims.equity, claims.debt)])

    moves, prices = jax.jit(jax.jacfwd(price, has_aux=True))(market)
    autodiff = {
        "price": np.array([prices.equity, prices.debt]),
        "delta": derivative(moves, "spot"),
        "vega": derivative(moves, "volatility"),
        "rho": derivative(moves, "rate"),
        "theta": derivative(moves, "maturity", sign=-1),
    }
    formula, gaps = jg.analytic.greeks(network, market, normals=normals), {}
    for greek, ours in autodiff.items():
        claims = getattr(formula, greek)
        theirs = np.array([claims.equity, claims.debt])
        gaps[greek] = float(np.abs(ours - theirs).max() / np.abs(theirs).max())
    return gaps


def command(
    to: options.Destination,
    paths: options.PathCount = 4096,
    seed: options.SeedOption = 0,
) -> None:
    """Rank a built-in synthetic banking system, and check autodiff against the W formula."""
    import jax
    import numpy as np

    from jaxgreeks.report.views import greeks

    sheets = _system()
    network, market = sheets.network(), sheets.market(rate=0.02, correlation=0.4)
    normals = np.random.default_rng(seed).standard_normal((_CHECK_PATHS, network.n_firms))
    with output.progress_bar() as progress:
        key = jax.random.key(seed)
        (priced,) = greeks.price_all(
            [(network, market, None)], key=key, paths=paths, progress=progress
        )

    gaps = _against_w(network, market, normals)
    if not all(gap < _AGREEMENT for gap in gaps.values()):
        raise RuntimeError(f"autodiff and the W formula disagree: {gaps}")

    check = (
        "The banks are synthetic. Autodiff agrees with the W-matrix formula, which shares no code "
        f"with it. On the same {_CHECK_PATHS} draws, prices, Delta, vega, rho and theta have "
        f"relative differences of at most {max(gaps.values()):.1e}."
    )
    output.emit(to, greeks.greeks(priced).adding(check, seed=seed, w_formula_difference=gaps))
