"""The sizes at which a number written without a percent sign probably lacks one.

Such a number is still read as it stands, with a notice. This module imports nothing, since the
command line reads it before it loads JAX.
"""

_LIKELY_PERCENT = {
    "rate": 0.25,
    "drift": 0.5,
    "volatility": 1.0,
    "equity_volatility": 2.0,
    "cds_spread": 0.2,
    "daily_volatility": 0.1,
}


def likely_percent(quantity: str) -> float:
    """The least size that is doubted; infinite for a quantity that is never doubted."""
    return _LIKELY_PERCENT.get(quantity, float("inf"))
