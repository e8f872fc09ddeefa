"""The three compiled stages of a simulation, in the order in which data flows.

``prepare`` builds the setting, ``sum_block`` sums an estimator's sample over one block of paths,
and ``finish`` turns the sums of all blocks into its result.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxgreeks._base import guards, planner
from jaxgreeks._base.arrays import standard_promotion
from jaxgreeks._base.causes import cause
from jaxgreeks.assets.market import NO_DENSITY, make_law
from jaxgreeks.clearing.components import Connected, find_components
from jaxgreeks.clearing.faults import network_checks
from jaxgreeks.clearing.system import Inputs, assemble
from jaxgreeks.estimators.importance import weighted_paths
from jaxgreeks.estimators.pilot import has_many_boundaries, run_pilot
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.market import Market
from jaxgreeks.pricing.estimator import Estimator, Extra, Figures, Result, Sampled, Summary
from jaxgreeks.sampling.draws import REPLICATES, Drawn, Draws, GivenDraws, SobolDraws, Span
from jaxgreeks.sampling.loop import Stretch, accumulate
from jaxgreeks.sampling.moments import Moments, pool, summarise

_NORMALS = cause(ValueError, "normals: row {index} has an entry that is NaN or infinite")


class Arguments(NamedTuple, Generic[Extra]):
    """The arrays that a simulation is a function of."""

    inputs: Inputs
    market: Market
    draws: Draws
    extra: Extra


@dataclass(frozen=True)
class Stages(Generic[Extra, Sampled, Figures, Result]):
    """The stages for one estimator. They hold no number of paths, so any number can reuse them.

    Attributes:
        sobol: Whether the groups are Sobol replicates, and not plain paths.
        tail_ratio: The ordinary paths for each tail path; 0 if there are none.
        common: Whether this is the case that the kernel can run in one pass.
    """

    estimator: Estimator[Extra, Sampled, Figures, Result]
    sobol: bool
    tail_ratio: int
    common: bool

    @partial(jax.jit, static_argnums=0)
    @standard_promotion
    def prepare(self, arguments: Arguments[Extra]) -> tuple[Setting, guards.Fault]:
        """The setting, and the first fault in the input."""
        inputs, market, draws, extra = arguments
        needs, system = self.estimator.needs, assemble(inputs)
        exposure = system.exposure_transposed
        assets = system.firms if exposure is None else exposure.rows
        law, checks = make_law(market, assets, principal=self.sobol)
        checks = network_checks(system) + checks
        if isinstance(draws, GivenDraws):  # a product with 0 keeps only NaN, and is quick
            checks.append((~jnp.isfinite(draws.normals @ jnp.zeros(assets)), _NORMALS))
        # The derivative of a step needs a density, and so does the second derivative of a kink.
        if needs.order >= (2 if system.recovery is None else 1):
            checks.append((law.degenerate, NO_DENSITY))

        components = find_components(system, assets) if has_many_boundaries(system) else Connected()
        setting = Setting(system, law, None, components, ranked=inputs.debt.ndim == 2)
        if isinstance(draws, SobolDraws) and needs.pilot:
            pilot = run_pilot(system, law, draws.most_tail_paths)
            piloted = jax.lax.stop_gradient((replace(setting, pilot=pilot), extra))
            setting = replace(setting, pilot=self.estimator.tune(*piloted))
        return setting, guards.first_fault(*checks)

    def stretch(
        self, setting: Setting, arguments: Arguments[Extra], start: int, stop: int
    ) -> Stretch[tuple[Setting, Extra]]:
        """The paths from ``start`` to ``stop``, with tail paths if something is rare."""
        unit = REPLICATES if self.sobol else 1
        span = Span(np.int32(start // unit), np.int32(stop // unit))
        tail = np.False_ if setting.pilot is None else setting.pilot.mixture.in_use
        return Stretch((setting, arguments.extra), arguments.draws, span, tail)

    def sum_block(self, context: tuple[Setting, Extra], drawn: Drawn) -> Moments:
        """The sums of each replicate. Plain paths are too many to keep, and are pooled."""
        (setting, extra), estimator = context, self.estimator
        if self.common and planner.hardware().fuses:
            return estimator.fused_sample(setting, drawn, self.tail_ratio)
        smoothed = estimator.needs.controls and setting.has_merton_controls
        paths = weighted_paths(setting, drawn, self.tail_ratio, smoothed)
        sums = estimator.sample(setting, paths, extra)
        if self.sobol or not estimator.needs.errors:
            return Moments(drawn.count, sums)
        return pool(drawn.count, estimator.estimate(setting, sums, drawn.count))

    @partial(jax.jit, static_argnums=0)
    @standard_promotion
    def finish(
        self, setting: Setting, sums: Moments, fault: guards.Fault
    ) -> tuple[Result, guards.Fault]:
        """The result, and the fault: that of the input, or else of a solve that failed."""
        estimator = self.estimator
        if self.sobol:  # several devices may have drawn some replicates too many
            sums = jax.tree.map(lambda x: x[..., :REPLICATES], sums)
        if not estimator.needs.errors:
            sums = jax.tree.map(lambda x: x.sum(axis=-1, keepdims=True), sums)
        if sums.is_pooled:
            figures = cast(Moments[Figures], sums)
        else:
            figures = Moments(sums.count, estimator.estimate(setting, sums.total, sums.count))
        mean, stderr = summarise(figures)
        fault = jnp.where(fault[0] == 0, estimator.fault(mean), fault)
        return estimator.result(setting, Summary(mean, stderr, sums)), fault


@dataclass(frozen=True)
class Simulation(Generic[Extra, Sampled, Figures, Result]):
    """All three stages as one function, planned for the hardware that it is traced for.

    Attributes:
        throw: Whether the caller raises for a fault. If not, the result becomes NaN.
    """

    stages: Stages[Extra, Sampled, Figures, Result]
    work: planner.Workload
    throw: bool

    def __call__(self, arguments: Arguments[Extra]) -> tuple[Result, guards.Fault]:
        stages, plan = self.stages, planner.plan(self.work, planner.hardware())
        setting, fault = stages.prepare(arguments)
        sums = accumulate(stages, plan, stages.stretch(setting, arguments, 0, self.work.paths))
        result, fault = stages.finish(setting, sums, fault)
        if not self.throw:
            moved = (arguments.inputs, arguments.market, arguments.extra)
            result = guards.nan_if(result, fault, moved)
        return result, fault
