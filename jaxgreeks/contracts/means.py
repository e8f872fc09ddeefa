"""The estimators of a contract's price: with failure at maturity alone, and on several dates.

Each averages the payoff less what it is on one central path, and adds that back. So a bond that is
almost always repaid has no more noise than its losses.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgreeks._base.arrays import Block, record
from jaxgreeks._base.causes import cause
from jaxgreeks._base.guards import Fault, first_fault
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.faults import FAILED_SOLVE
from jaxgreeks.contracts.outcomes import Payoffs, paid_at_maturity
from jaxgreeks.contracts.tracing import Program, Traced
from jaxgreeks.contracts.tuning import median_path, tuned
from jaxgreeks.estimators.derivatives import any_sums
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sides import on_side
from jaxgreeks.estimators.sums import clear_paths
from jaxgreeks.model.results import DatedClearing, Estimate
from jaxgreeks.multiperiod import steps
from jaxgreeks.multiperiod.books import Calendar
from jaxgreeks.multiperiod.outcomes import ON_PATHS, dated_outcomes
from jaxgreeks.pricing.estimator import Estimator, Needs, Summary

Rows = Float[Array, "payoffs+1 ..."]
"""A row for each payoff, and a last one that is 0, or NaN if a solve failed."""

Segments = Callable[[Float[Array, " paths"]], Payoffs]
"""The payoffs at a share of the way from each path to another, on which the same firms default."""


@record
class Deal:
    """A contract, and what else its price needs.

    Attributes:
        elsewhere: The payoffs that step where no firm defaults, if any may.
        barrier: That of the schedule.
        maturity: On the contract's own clock, if that began before today.
    """

    contract: Traced
    elsewhere: Bool[Array, " payoffs"] | None = None
    barrier: Array | None = None
    maturity: Array | None = None


def _with_solved(payoffs: Payoffs, solved: Block) -> Rows:
    return jnp.vstack([payoffs, 0 * jax.lax.stop_gradient(solved).sum(axis=0)])


def _finite(centre: Payoffs) -> Payoffs:
    return jnp.where(jnp.isfinite(centre), centre, 0)


@dataclass(frozen=True)
class Mean(Estimator[Deal, Rows, Rows, Estimate]):
    """The discounted mean of each payoff of ``program``."""

    program: Program

    def about(self, error: type[Exception], problem: str) -> int:
        """Declare a fault of this contract's."""
        entry = "entry {index} of " if math.prod(self.program.shape) > 1 else ""
        name = repr(self.program.name).replace("{", "{{").replace("}", "}}")
        return cause(error, f"{entry}the payoff of the contract {name} {problem}")

    @property
    def no_slope(self) -> int:
        return cause(
            ValueError,
            "the contract's payoff has a slope that is NaN or infinite on some path. Look for a "
            "root, logarithm or division of 0, also in the unused branch of a jnp.where",
        )

    def fault(self, mean: Rows) -> Fault:
        unusable = self.about(ValueError, "is not finite: it is NaN or infinite on some path")
        bad = ~jnp.isfinite(mean)
        return first_fault((bad[-1], FAILED_SOLVE), (bad[:-1], unusable))

    @abstractmethod
    def segments(self, setting: Setting, paths: Paths, deal: Deal) -> tuple[Segments, int]:
        """Where to look for steps, and in how many segments."""

    def result(self, setting: Setting, summary: Summary[Rows, Rows]) -> Estimate:
        return Estimate(summary.mean[:-1], summary.stderr[:-1])


def _excess(
    setting: Setting, assets: Block, cleared: Settlement, arrays: tuple[Deal, Payoffs]
) -> Rows:
    deal, centre = arrays
    paid = paid_at_maturity(deal.contract, setting, assets, cleared, deal.maturity)
    return _with_solved(paid - centre, cleared.gross)


@dataclass(frozen=True)
class AtMaturity(Mean):
    """Firms fail only at maturity.

    Attributes:
        rare: Whether to look for rare events. That does not pay in a run of a few paths.
    """

    rare: bool = True

    @property
    def steps(self) -> bool:
        """Whether the payoff may step at a default that has no costs."""
        return self.program.reads_default or self.program.compares

    @property
    def needs(self) -> Needs:
        return Needs(pilot=self.rare, controls=False)

    def tune(self, setting: Setting, extra: Deal) -> Pilot:
        def pays(assets: Block, cleared: Settlement) -> Payoffs:
            return paid_at_maturity(extra.contract, setting, assets, cleared, extra.maturity)

        return tuned(setting, pays)

    def sample(self, setting: Setting, paths: Paths, extra: Deal) -> Rows:
        centre = jnp.zeros((math.prod(self.program.shape), 1), paths.count.dtype)
        if setting.pilot is not None:
            fixed = replace(setting, law=jax.lax.stop_gradient(setting.law))
            median = median_path(setting)
            centre = _finite(paid_at_maturity(extra.contract, fixed, *median, extra.maturity))
        elsewhere = None if extra.elsewhere is None else jnp.append(extra.elsewhere, False)
        sums = any_sums(
            setting, paths, (extra, centre), elsewhere, payoff=_excess, steps=self.steps
        )
        return setting.law.discount * sums.at[:-1].add(centre * paths.count)

    def segments(self, setting: Setting, paths: Paths, deal: Deal) -> tuple[Segments, int]:
        system, cleared = setting.system, clear_paths(setting, paths)

        def on_own_side(external: Block, gross: Block) -> tuple[Block, Block]:
            kept = on_side(system, external, gross, cleared.solvent)
            return kept.external, kept.gross

        path = (setting.law.assets(paths.shocks), cleared.external, cleared.gross)
        other = [jnp.roll(x, 1, axis=1) for x in path]
        ends = [(assets, *on_own_side(*values)) for assets, *values in (path, other)]

        def along(share: Array) -> Payoffs:
            assets, external, gross = (a + share * (b - a) for a, b in zip(*ends, strict=True))
            between = on_side(system, external, gross, cleared.solvent)
            return paid_at_maturity(deal.contract, setting, assets, between, deal.maturity)

        return along, len(paths.weight)


def _paid(contract: Traced, assets: Block, cleared: DatedClearing) -> Payoffs:
    return jax.vmap(contract, in_axes=(-1, ON_PATHS), out_axes=-1)(assets, cleared)


@dataclass(frozen=True)
class OnDates(Mean):
    """Firms fail on the dates of ``calendar``. Derivatives in the market are likelihood ratios."""

    calendar: Calendar

    @property
    def needs(self) -> Needs:
        return Needs(pilot=False, controls=False)

    def _outcomes(
        self, setting: Setting, paths: Paths, deal: Deal
    ) -> tuple[steps.Normals, Block, DatedClearing]:
        """The draws and the outcomes. The first path is a further one, on which nothing moves."""
        assert deal.barrier is not None
        setting, normals = jax.lax.stop_gradient((setting, paths.shocks.normals))
        normals = normals.reshape(len(self.calendar.dates), -1, normals.shape[-1])
        returns = steps.returns(setting.law, self.calendar.dates, normals)
        returns = jnp.pad(returns, ((0, 0), (0, 0), (1, 0)), constant_values=1)
        return normals, *dated_outcomes(setting, self.calendar, deal.barrier, returns)

    def sample(self, setting: Setting, paths: Paths, extra: Deal) -> Rows:
        normals, assets, cleared = self._outcomes(setting, paths, extra)
        paid = _paid(extra.contract, assets, cleared)
        centre = _finite(paid[:, :1])
        weight = steps.likelihood(setting.law, self.calendar.dates, normals)
        weight *= steps.twice(paths.weight / 2)
        sums = paths.fold(_with_solved(paid - centre, cleared.value)[:, 1:], weight)
        return setting.law.discount * sums.at[:-1].add(centre * paths.count)

    def segments(self, setting: Setting, paths: Paths, deal: Deal) -> tuple[Segments, int]:
        _, assets, cleared = self._outcomes(setting, paths, deal)
        alike = cleared.solvent == jnp.roll(cleared.solvent, 1, axis=1)

        def along(share: Array) -> Payoffs:
            def moved(x: Array, where: Array | bool = alike) -> Array:
                return x + share * where * (jnp.roll(x, 1, axis=-1) - x)

            between = replace(
                cleared,
                equity=moved(cleared.equity),
                debt=moved(cleared.debt),
                value=moved(cleared.value),
                deadweight_loss=moved(cleared.deadweight_loss),
                loss_given_default=moved(cleared.loss_given_default),
            )
            return _paid(deal.contract, moved(assets, True), between)

        return along, assets.shape[1]
