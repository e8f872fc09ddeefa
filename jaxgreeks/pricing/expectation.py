"""The mean of any function of the assets and their clearing, on the pricer's paths."""

from abc import abstractmethod
from dataclasses import dataclass

from jaxgreeks._base.arrays import Block
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.derivatives import any_sums
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.pricing.estimator import Estimator, Extra, Figures, Needs, Summary


@dataclass(frozen=True)
class Expectation(Estimator[Extra, Figures, Figures, tuple[Figures, Figures]]):
    """The mean of ``payoff`` and its error.

    The mean is differentiable in the market, the network and ``extra`` if the payoff steps only
    where a firm defaults. For any other payoff the caller must refuse derivatives.
    """

    @property
    def needs(self) -> Needs:
        return Needs(controls=False)

    @property
    def steps(self) -> bool:
        """Whether the payoff may step at a default that has no costs."""
        return True

    @abstractmethod
    def payoff(self, setting: Setting, assets: Block, cleared: Settlement, extra: Extra) -> Figures:
        """Any arrays that end in ``[rows, paths]``; NaN where the solve failed."""

    def sample(self, setting: Setting, paths: Paths, extra: Extra) -> Figures:
        return any_sums(setting, paths, extra, None, payoff=self.payoff, steps=self.steps)

    def result(
        self, setting: Setting, summary: Summary[Figures, Figures]
    ) -> tuple[Figures, Figures]:
        return summary.mean, summary.stderr
