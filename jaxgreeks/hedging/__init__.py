"""Hedging and intervention by gradients, from small parts that can each be replaced."""

from jaxgreeks.hedging.books import Instruments, Portfolio
from jaxgreeks.hedging.checkpoint import load_policy
from jaxgreeks.hedging.delta import Hedge, delta_hedge
from jaxgreeks.hedging.dynamic import State, profit_and_loss, train
from jaxgreeks.hedging.intervention import Allocation, allocate_capital, creditor_risk
from jaxgreeks.hedging.policies import (
    BuyAndHold,
    MertonDelta,
    NetworkDelta,
    NeuralPolicy,
    NoHedge,
    NoTradeBand,
)
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import (
    EntropicRisk,
    ExpectedLoss,
    ExpectedShortfall,
    Variance,
    evaluate,
)
from jaxgreeks.hedging.static import static_hedge

__all__ = [
    "Allocation",
    "BuyAndHold",
    "EntropicRisk",
    "ExpectedLoss",
    "ExpectedShortfall",
    "Hedge",
    "Instruments",
    "MertonDelta",
    "NetworkDelta",
    "NeuralPolicy",
    "NoHedge",
    "NoTradeBand",
    "Portfolio",
    "Problem",
    "State",
    "Variance",
    "allocate_capital",
    "creditor_risk",
    "delta_hedge",
    "evaluate",
    "load_policy",
    "profit_and_loss",
    "static_hedge",
    "train",
]
