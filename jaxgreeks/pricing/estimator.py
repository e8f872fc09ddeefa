"""What every Monte Carlo function plugs into a simulation: an estimator, with its steps in order.

::

    tune       where to send the tail paths                 once, before the paths
    sample     the sums over each group of one block        for every block
    estimate   each group's figures, from its sums          linear in those
    result     what the caller gets                         once, from the groups' mean and scatter

A group is one Sobol replicate or one plain path, and is always the last axis.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

from jaxtyping import Array, Float

from jaxgreeks._base.arrays import record
from jaxgreeks._base.guards import Fault, fault_if, not_finite
from jaxgreeks.clearing.faults import FAILED_SOLVE
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.sampling.draws import Drawn
from jaxgreeks.sampling.moments import Moments

Extra = TypeVar("Extra")  # the caller's further arrays
Sampled = TypeVar("Sampled")  # the sums of a block
Figures = TypeVar("Figures")  # what is averaged over the groups
Result = TypeVar("Result")

Counts = Float[Array, " groups"]
"""The number of paths in each group."""


@dataclass(frozen=True)
class Needs:
    """What a simulation must know of an estimator before it starts.

    Attributes:
        errors: Whether standard errors are wanted.
        pilot: Whether the default sampling runs a pilot, and tilts paths towards rare defaults.
        controls: Whether ``sample`` uses the control variates.
        order: The order of the derivatives that are part of the result.
        in_place: Whether ``sample`` sums its largest array as it is made.
        by_group: Whether ``sample`` works on one group at a time.
        fused: Whether it has ``fused_sample``.
        stored: Whether the command line may keep its compiled program on disk. That is only safe if
            the estimator's ``repr`` says all that it does, so it must hold no function.
    """

    errors: bool = True
    pilot: bool = True
    controls: bool = True
    order: int = 0
    in_place: bool = False
    by_group: bool = False
    fused: bool = False
    stored: bool = False


@record
class Summary(Generic[Sampled, Figures]):
    """The figures' means and standard errors, and the sums that they come from."""

    mean: Figures
    stderr: Figures
    sums: Moments[Sampled]


class Estimator(ABC, Generic[Extra, Sampled, Figures, Result]):
    """A subclass is a frozen dataclass, since it is the key of its compiled programs."""

    @property
    def needs(self) -> Needs:
        return Needs()

    @property
    def no_slope(self) -> int:
        """The fault to report if a derivative of the result is NaN."""
        return FAILED_SOLVE

    def tune(self, setting: Setting, extra: Extra) -> Pilot:
        """The pilot, with any tilts of the estimator's own for importance sampling."""
        assert setting.pilot is not None
        return setting.pilot

    @abstractmethod
    def sample(self, setting: Setting, paths: Paths, extra: Extra) -> Sampled:
        """The sums over the paths of each group in one block."""

    def fused_sample(self, setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments[Sampled]:
        """The same from the draws themselves, in one pass of the kernel: ``estimators.fused``."""
        raise NotImplementedError

    def estimate(self, setting: Setting, sums: Sampled, count: Counts) -> Figures:
        """Each group's figures, times its ``count``; by default the sums as they are.

        It is linear, so it may follow each plain path or the sum of a whole replicate.
        """
        return cast(Figures, sums)

    def fault(self, mean: Figures) -> Fault:
        """What went wrong, if a mean is not finite."""
        return fault_if(not_finite(mean), FAILED_SOLVE)

    @abstractmethod
    def result(self, setting: Setting, summary: Summary[Sampled, Figures]) -> Result:
        """What the caller gets."""
