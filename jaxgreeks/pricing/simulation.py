"""One Monte Carlo run, from the user's arguments to a checked result.

A run has three stages: ``_prepare`` builds the setting, ``accumulate`` sums the job's sample over
blocks of paths, and ``_finish`` turns the sums into the job's result.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base import guards, programs
from jaxgreeks._base.arrays import is_traced, standard_promotion
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks.assets.market import NO_DENSITY, make_law
from jaxgreeks.clearing.components import Connected, find_components
from jaxgreeks.clearing.faults import FAILED_SOLVE, network_checks
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.estimators.boundaries import ALL_VISITED, VISITS
from jaxgreeks.estimators.importance import weighted_paths
from jaxgreeks.estimators.pilot import run_pilot
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import asset_names
from jaxgreeks.pricing.request import Progress, Request, Target
from jaxgreeks.sampling.draws import REPLICATES, Batch, Draws, GivenDraws, Plan, SobolDraws, Span
from jaxgreeks.sampling.loop import Run, accumulate, extend, place
from jaxgreeks.sampling.moments import Moments, pool, summarise

_CHUNK_WORK = 2**23  # firms times solves between two chances to report progress or to be stopped
_SHORT_WORK = 2**21  # up to this, optimising a program takes longer than it saves in one run

_NORMALS = cause(ValueError, "normals: row {index} has an entry that is NaN or infinite")
_NO_JUMPS_DRAWN = cause(
    NotImplementedError,
    "plain sampling draws no jumps at an intensity of 0, so it has no derivative there; use the "
    "default sampling",
)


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
        errors: Whether standard errors are wanted.
        targeted: Whether the default estimator looks for rare defaults.
        controlled: Whether the sample uses the controls.
        order: The order of the derivatives that are part of the result.
        name: Under which the command line may keep the compiled program; only for a job that
            holds no function or number of the caller's.
    """

    sample: Callable[[Setting, Paths, Any], Any]
    finish: Callable[[Setting, Any, Any, Moments], Any]
    combine: Callable[[Setting, Any, Array], Any] = _unchanged
    errors: bool = True
    targeted: bool = True
    controlled: bool = True
    order: int = 0
    name: str = ""


@dataclass(frozen=True)
class _Measure:
    """A job's sums over one batch. ``tail_ratio`` is 0 for plain paths."""

    job: Job
    tail_ratio: int = field(default=0)

    def __call__(self, context: tuple[Setting, Any], batch: Batch) -> Moments:
        (setting, extra), job = context, self.job
        smoothed = job.controlled and setting.has_merton_controls
        total = job.sample(
            setting, weighted_paths(setting, batch, self.tail_ratio, smoothed), extra
        )
        if self.tail_ratio or not job.errors:
            return Moments(batch.count, total)
        return pool(batch.count, job.combine(setting, total, batch.count))


@partial(jax.jit, static_argnames="job")
@standard_promotion
def _prepare(
    job: Job, inputs: Inputs, market: Market, draws: Draws
) -> tuple[Setting, guards.Fault, guards.Fault]:
    """The setting, the first fault in the input, and the cause of any NaN in a derivative."""
    system, sobol = assemble(inputs), isinstance(draws, SobolDraws)
    exposure = system.exposure_transposed
    assets = system.firms if exposure is None else exposure.rows
    law, checks = make_law(market, assets, principal=sobol)
    checks = network_checks(system) + checks
    if isinstance(draws, GivenDraws):
        checks.append((~jnp.isfinite(draws.normals @ jnp.zeros(assets)), _NORMALS))
    if job.order + (system.recovery is not None) >= 2:
        checks.append((law.degenerate, NO_DENSITY))
    pilot = run_pilot(system, law) if sobol and job.targeted else None
    if pilot is None:
        kinds = [replace(kind, intensity=_positive_only(kind.intensity)) for kind in law.jumps]
        law = replace(law, jumps=tuple(kinds))
    in_turns = system.recovery is not None and system.firms > ALL_VISITED
    components = find_components(system, assets) if in_turns else Connected()
    setting = Setting(system, law, pilot, components, inputs.debt.ndim == 2)
    nan_cause = guards.first_fault((law.degenerate, NO_DENSITY), (jnp.array(True), FAILED_SOLVE))
    return setting, guards.first_fault(*checks), nan_cause


def _positive_only(intensity: Array) -> Array:
    fault = guards.fault_if(intensity == 0, _NO_JUMPS_DRAWN)
    return guards.undefined_derivative(intensity, fault, Explainer())


def _run_of(setting: Setting, extra: Any, draws: Draws, start: int, stop: int) -> Run:
    tail = np.False_ if setting.pilot is None else setting.pilot.shifts.count > 0
    return Run((setting, extra), draws, Span(np.int32(start), np.int32(stop)), tail)


@partial(jax.jit, static_argnames="measure")
@standard_promotion
def _finish(
    measure: _Measure, setting: Setting, sums: Moments, fault: guards.Fault
) -> tuple[Any, guards.Fault]:
    job, estimates = measure.job, sums
    if measure.tail_ratio:  # several devices may have drawn some replicates too many
        estimates = sums = jax.tree.map(lambda x: x[..., :REPLICATES], sums)
    if not job.errors:
        sums = jax.tree.map(lambda x: x.sum(axis=-1, keepdims=True), sums)
    if sums.scatter is None:
        estimates = Moments(sums.count, job.combine(setting, sums.total, sums.count))
    mean, error = summarise(estimates)
    failed = ~jnp.isfinite(sum(jnp.sum(0 * x) for x in jax.tree.leaves(mean)))
    fault = jnp.where((fault[0] == 0) & failed, np.array([FAILED_SOLVE, 0], np.int32), fault)
    return job.finish(setting, mean, error, sums), fault


@partial(jax.jit, static_argnames=("measure", "plan", "stop"))
def _in_one_call(
    measure: _Measure,
    plan: Plan,
    stop: int,
    inputs: Inputs,
    market: Market,
    draws: Draws,
    extra: Any,
) -> tuple[Any, guards.Fault]:
    """A whole short run. Dispatching its three stages apart would take longer than running it."""
    setting, fault, _ = _prepare(measure.job, inputs, market, draws)
    sums = accumulate(measure, plan, _run_of(setting, extra, draws, 0, stop))
    return _finish(measure, setting, sums, fault)


def _work_per_path(job: Job, request: Request, numbers_per_path: int) -> int:
    network = request.network
    visits = 0 if network.recovery_external is None or not job.order else VISITS
    solves = 1 + visits * (2 if network.asset_holdings is None else 16)
    return max(network.n_firms, numbers_per_path // 16) * solves


@standard_promotion
def simulate(
    job: Job,
    request: Request,
    *,
    extra: Any = None,
    numbers_per_path: int = 0,
    target: Target | None = None,
    progress: Progress | None = None,
) -> tuple[Any, int]:
    """Run ``job`` and return its result and the number of paths drawn.

    Args:
        extra: Arrays for the job's sample.
        numbers_per_path: The size of the largest array that the sample keeps for one path.
    """
    network, sampler = request.network, request.sampler
    if job.errors and sampler.paths < 2:
        raise ValueError("standard errors need at least 2 paths")
    limit = sampler.paths if target is None else sampler.whole(target.max_paths)
    arguments = place(
        (unpack(network), request.market, sampler.draws(limit), extra), sampler.devices
    )
    traced, explain = is_traced(arguments), Explainer(network.names, asset_names(network))
    if traced and target is not None:
        raise ValueError(
            "target_error decides the number of paths from the results, so it cannot run under "
            "jit, vmap or grad; find the number first and pass it as paths"
        )
    work = _work_per_path(job, request, numbers_per_path)
    chunk = goal = min(sampler.paths, limit)
    if not traced:
        affordable = _CHUNK_WORK // work
        chunk = min(chunk, sampler.whole(1 << max(affordable.bit_length() - 1, 6)))
    measure = _Measure(job, sampler.tail_ratio if sampler.sobol else 0)
    plan = sampler.plan(chunk, numbers_per_path)
    plan = plan if job.targeted else replace(plan, tail_steps=0)

    if not traced and target is None and chunk == goal:
        static = (measure, plan, goal // sampler.unit)
        if job.name and programs.folder and goal * work <= _SHORT_WORK and sampler.on_one_cpu:
            name = f"{job.name} {measure.tail_ratio} {plan} {goal}"
            result, fault = programs.run(name, _in_one_call, static, arguments)
        else:
            result, fault = _in_one_call(*static, *arguments)
        result = guards.checked(result, fault, explain)
        if progress is not None:
            progress(goal, goal)
        return result, goal

    inputs, market, draws, extra = arguments
    setting, fault, nan_cause = _prepare(job, inputs, market, draws)
    if not is_traced(fault):
        guards.checked(None, fault, explain)
    setting = guards.watch_cotangents(setting, nan_cause, explain)
    done, sums = 0, None
    while True:
        stop = min(done + chunk, goal)
        run = _run_of(setting, extra, draws, done // sampler.unit, stop // sampler.unit)
        done, sums = stop, extend(measure, plan, sums, run)
        if not is_traced(sums):
            jax.block_until_ready(sums)
            if progress is not None:
                progress(done, goal)
        if done < goal:
            continue
        result, fault = _finish(measure, setting, sums, fault)
        result = guards.checked(result, fault, explain)
        if target is None or _should_stop(target, result, done, limit):
            return guards.watch_tangents(result, nan_cause, explain), done
        goal = min(2 * goal, limit)


def _should_stop(target: Target, result: Any, done: int, limit: int) -> bool:
    error = target.error(result)
    if error > target.level and done >= limit:
        warnings.warn(
            f"the target error of {target.level:g} was not met: the largest standard error is "
            f"{error:.3g} at the limit of {done:,} paths. Raise the limit or the target",
            RuntimeWarning,
            stacklevel=6,
        )
    return error <= target.level or done >= limit
