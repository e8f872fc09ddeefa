"""The three compiled stages of a Monte Carlo run, in the order in which data flows.

``prepare`` builds the setting, ``Measure`` sums a job's sample over one block of paths, and
``finish`` turns the sums of all blocks into the job's result.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base import guards, planner
from jaxgreeks._base.arrays import standard_promotion
from jaxgreeks._base.causes import cause
from jaxgreeks.assets.market import NO_DENSITY, make_law
from jaxgreeks.clearing.components import Connected, find_components
from jaxgreeks.clearing.faults import FAILED_SOLVE, network_checks
from jaxgreeks.clearing.system import Inputs, assemble
from jaxgreeks.estimators.importance import weighted_paths
from jaxgreeks.estimators.pilot import has_many_boundaries, run_pilot
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.shifts import Shifts
from jaxgreeks.model.market import Market
from jaxgreeks.sampling.draws import REPLICATES, Batch, Draws, GivenDraws, SobolDraws, Span
from jaxgreeks.sampling.loop import Run, accumulate
from jaxgreeks.sampling.moments import Moments, pool, summarise

_NORMALS = cause(ValueError, "normals: row {index} has an entry that is NaN or infinite")


def _unchanged(_: Setting, total: Any, __: Array) -> Any:
    return total


@dataclass(frozen=True, eq=False)
class Job:
    """A kind of estimate.

    Attributes:
        sample: Maps the setting, a block of paths and the run's extra arguments to a pytree of sums
            over each group, with the groups last.
        finish: Makes the result from the setting, the means, their standard errors, and the sums
            of the samples.
        combine: Maps such sums and each group's number of paths to the group's estimates. It is
            linear, so it can follow each plain path or the sum of a whole replicate.
        fused: Where the kernel can, it does the work of ``sample`` in one pass from the draws.
        errors: Whether standard errors are wanted.
        targeted: Whether the default estimator looks for rare defaults.
        aim: Maps the setting and the extra arguments to shifts that replace the pilot's.
        controlled: Whether the sample uses the controls.
        order: The order of the derivatives that are part of the result.
        in_place: Whether the sample sums its largest array as it is made.
        name: Under which the command line may keep the compiled program; only for a job that
            holds no function or number of the caller's.
    """

    sample: Callable[[Setting, Paths, Any], Any]
    finish: Callable[[Setting, Any, Any, Moments], Any]
    combine: Callable[[Setting, Any, Array], Any] = _unchanged
    fused: Callable[[Setting, Batch, int], Moments] | None = None
    errors: bool = True
    targeted: bool = True
    aim: Callable[[Setting, Any], Shifts] | None = None
    controlled: bool = True
    order: int = 0
    in_place: bool = False
    name: str = ""


@partial(jax.jit, static_argnames="job")
@standard_promotion
def prepare(
    job: Job, inputs: Inputs, market: Market, draws: Draws, extra: Any
) -> tuple[Setting, guards.Fault]:
    """The setting, and the first fault in the input."""
    system, sobol = assemble(inputs), isinstance(draws, SobolDraws)
    exposure = system.exposure_transposed
    assets = system.firms if exposure is None else exposure.rows
    law, checks = make_law(market, assets, principal=sobol)
    checks = network_checks(system) + checks
    if isinstance(draws, GivenDraws):
        checks.append((~jnp.isfinite(draws.normals @ jnp.zeros(assets)), _NORMALS))
    if job.order + (system.recovery is not None) >= 2:
        checks.append((law.degenerate, NO_DENSITY))
    pilot = None
    if isinstance(draws, SobolDraws) and job.targeted:
        pilot = run_pilot(system, law, draws.most_tail_paths)
    components = find_components(system, assets) if has_many_boundaries(system) else Connected()
    setting = Setting(system, law, pilot, components, inputs.debt.ndim == 2)
    if pilot is not None and job.aim is not None:
        shifts = job.aim(*jax.lax.stop_gradient((setting, extra)))
        setting = replace(setting, pilot=replace(pilot, shifts=shifts))
    return setting, guards.first_fault(*checks)


def run_of(setting: Setting, extra: Any, draws: Draws, start: int, stop: int) -> Run:
    """The paths from ``start`` to ``stop``, with tail paths if something is rare."""
    unit = REPLICATES if isinstance(draws, SobolDraws) else 1
    tail = np.False_ if setting.pilot is None else setting.pilot.shifts.in_use
    return Run((setting, extra), draws, Span(np.int32(start // unit), np.int32(stop // unit)), tail)


@dataclass(frozen=True)
class Measure:
    """A job's sums over one block."""

    job: Job
    sobol: bool
    tail_ratio: int
    common: bool

    def __call__(self, context: tuple[Setting, Any], batch: Batch) -> Moments:
        (setting, extra), job = context, self.job
        if job.fused is not None and self.common and planner.hardware().fuses:
            return job.fused(setting, batch, self.tail_ratio)
        smoothed = job.controlled and setting.has_merton_controls
        paths = weighted_paths(setting, batch, self.tail_ratio, smoothed)
        total = job.sample(setting, paths, extra)
        if self.sobol or not job.errors:
            return Moments(batch.count, total)
        return pool(batch.count, job.combine(setting, total, batch.count))


@partial(jax.jit, static_argnames="measure")
@standard_promotion
def finish(
    measure: Measure, setting: Setting, sums: Moments, fault: guards.Fault
) -> tuple[Any, guards.Fault]:
    """The result and its fault."""
    job, estimates = measure.job, sums
    if measure.sobol:  # several devices may have drawn some replicates too many
        estimates = sums = jax.tree.map(lambda x: x[..., :REPLICATES], sums)
    if not job.errors:
        sums = jax.tree.map(lambda x: x.sum(axis=-1, keepdims=True), sums)
    if sums.scatter is None:
        estimates = Moments(sums.count, job.combine(setting, sums.total, sums.count))
    mean, error = summarise(estimates)
    failed = ~jnp.isfinite(sum(jnp.sum(0 * x) for x in jax.tree.leaves(mean)))
    fault = jnp.where((fault[0] == 0) & failed, np.array([FAILED_SOLVE, 0], np.int32), fault)
    return job.finish(setting, mean, error, sums), fault


@dataclass(frozen=True)
class WholeRun:
    """All three stages as one function, planned for the hardware that it is traced for."""

    measure: Measure
    work: planner.Workload
    throw: bool

    def __call__(
        self, inputs: Inputs, market: Market, draws: Draws, extra: Any
    ) -> tuple[Any, guards.Fault]:
        setting, fault = prepare(self.measure.job, inputs, market, draws, extra)
        plan = planner.plan(self.work, planner.hardware())
        sums = accumulate(self.measure, plan, run_of(setting, extra, draws, 0, self.work.paths))
        result, fault = finish(self.measure, setting, sums, fault)
        return result if self.throw else guards.nan_if(
            result, fault, (inputs, market, extra)
        ), fault
