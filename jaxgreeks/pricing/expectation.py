"""The mean of any function of the assets at maturity, on the pricer's paths."""

from abc import abstractmethod
from dataclasses import dataclass

import jax

from jaxgreeks._base.arrays import Block
from jaxgreeks.estimators.derivatives import fix_network
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.pricing.estimator import Estimator, Extra, Figures, Needs, Summary

_NETWORK_DERIVATIVE = (
    "this measure jumps at default, so its derivative in the network (debts, holdings or "
    "recoveries) cannot be estimated without bias; differentiate in the market only"
)


@dataclass(frozen=True)
class Expectation(Estimator[Extra, Figures, Figures, tuple[Figures, Figures]]):
    """The mean of ``payoff`` and its error. Derivatives in the market are likelihood ratios.

    Attributes:
        rare: Whether to importance-sample. That is right for payoffs that vanish without a default.
    """

    rare: bool = True

    @property
    def needs(self) -> Needs:
        return Needs(pilot=self.rare, controls=False)

    @abstractmethod
    def payoff(self, setting: Setting, assets: Block, extra: Extra) -> Figures:
        """Any arrays whose last axis is the path."""

    def sample(self, setting: Setting, paths: Paths, extra: Extra) -> Figures:
        setting, law = fix_network(setting, _NETWORK_DERIVATIVE), setting.law
        values = self.payoff(setting, jax.lax.stop_gradient(law.assets(paths.shocks)), extra)
        return paths.fold(values, paths.frozen(law).weight_under(law))

    def result(
        self, setting: Setting, summary: Summary[Figures, Figures]
    ) -> tuple[Figures, Figures]:
        return summary.mean, summary.stderr
