"""Hedging and intervention by gradients, from small parts that can each be replaced."""

import sys as _sys

from jaxgreeks.hedging.books import Instruments, Portfolio
from jaxgreeks.hedging.capital import RequiredCapital, required_capital
from jaxgreeks.hedging.checkpoint import load_policy
from jaxgreeks.hedging.delta import Hedge, delta_hedge
from jaxgreeks.hedging.dynamic import Backtest, State, backtest, profit_and_loss
from jaxgreeks.hedging.indifference import indifference_price
from jaxgreeks.hedging.intervention import Allocation, allocate_capital, creditor_risk
from jaxgreeks.hedging.learned_prices import LearnedPrices, load_prices
from jaxgreeks.hedging.limits import PositionLimits
from jaxgreeks.hedging.policies import (
    BuyAndHold,
    MertonDelta,
    NetworkDelta,
    NeuralPolicy,
    NoHedge,
    NoTradeBand,
)
from jaxgreeks.hedging.price_fitting import learn_prices
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.projection import project_network
from jaxgreeks.hedging.recurrent import RecurrentPolicy
from jaxgreeks.hedging.risk_measures import (
    EntropicRisk,
    ExpectedLoss,
    ExpectedShortfall,
    Variance,
    evaluate,
)
from jaxgreeks.hedging.static import static_hedge
from jaxgreeks.hedging.training import train

# Pickles of release 0.2.0 name this module.
_sys.modules[f"{__name__}.learned"] = _sys.modules[LearnedPrices.__module__]

__all__ = [
    "Allocation",
    "Backtest",
    "BuyAndHold",
    "EntropicRisk",
    "ExpectedLoss",
    "ExpectedShortfall",
    "Hedge",
    "Instruments",
    "LearnedPrices",
    "MertonDelta",
    "NetworkDelta",
    "NeuralPolicy",
    "NoHedge",
    "NoTradeBand",
    "Portfolio",
    "PositionLimits",
    "Problem",
    "RecurrentPolicy",
    "RequiredCapital",
    "State",
    "Variance",
    "allocate_capital",
    "backtest",
    "creditor_risk",
    "delta_hedge",
    "evaluate",
    "indifference_price",
    "learn_prices",
    "load_policy",
    "load_prices",
    "profit_and_loss",
    "project_network",
    "required_capital",
    "static_hedge",
    "train",
]
