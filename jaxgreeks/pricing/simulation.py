"""One Monte Carlo run, from the user's arguments to a checked result.

The stages of ``stages`` are dispatched in one of three ways. Under ``jit``, ``vmap`` or ``grad``
they are one planned primitive. With known arguments a short run is one call, and a long one
returns to Python between chunks of paths, to report progress, meet a target or be interrupted.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from jaxgreeks._base import devices, guards, native, planner, programs
from jaxgreeks._base.arrays import count_numbers, is_traced, standard_promotion
from jaxgreeks._base.batching import planned
from jaxgreeks._base.causes import Explainer
from jaxgreeks._base.messages import caution
from jaxgreeks.assets.market import guard_derivatives, singularities
from jaxgreeks.clearing.faults import FAILED_SOLVE
from jaxgreeks.clearing.system import Inputs, unpack
from jaxgreeks.estimators.fused import is_common_case
from jaxgreeks.estimators.visits import VISITS
from jaxgreeks.model.network import asset_names
from jaxgreeks.pricing.request import Progress, Request, Target
from jaxgreeks.pricing.stages import Job, Measure, WholeRun, finish, prepare, run_of
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.loop import extend

__all__ = ["Job", "simulate"]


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
    inputs = unpack(network)
    limit = sampler.paths if target is None else sampler.whole(target.max_paths)
    work = _workload(job, inputs, request, min(sampler.paths, limit), numbers_per_path)
    run = WholeRun(Measure(job, sampler.sobol, work.tail_ratio, work.common), work, sampler.throw)
    arguments = (inputs, request.market, sampler.draws(limit, work.tail_ratio), extra)
    explain = Explainer(network.names, asset_names(network)) if sampler.throw else None

    if is_traced(arguments) or guards.under_trace():
        if target is not None:
            raise ValueError(
                "target_error decides the number of paths from the results, so it cannot run under "
                "jit, vmap or grad; find the number first and pass it as paths"
            )
        return _transformed(run, arguments, network.n_assets, sampler.devices, explain), work.paths

    drawn = [work.paths]

    def report(done: int, goal: int) -> None:
        drawn.append(done)
        if progress is not None:
            progress(done, goal)

    def with_known(arguments: Any, chosen: Sequence[Any]) -> Any:
        platform = chosen[0].platform
        on = planner.local_hardware(platform, native.serves(platform), len(chosen))
        chunk = min(work.paths, sampler.whole(work.paths_between_reports(on)))
        with planner.target(on):
            if target is not None or chunk < work.paths:
                return _in_chunks(run, arguments, chunk, limit, target, report, explain)
            result = _at_once(run, arguments, explain)
        report(work.paths, work.paths)
        return result

    return devices.run_on(sampler.devices, with_known, arguments), drawn[-1]


def _workload(
    job: Job, inputs: Inputs, request: Request, paths: int, per_path: int
) -> planner.Workload:
    sampler = request.sampler
    visits = 0 if inputs.recovery is None or not job.order else VISITS
    tail_ratio = sampler.tail_ratio if inputs.recovery is None else 1  # cascades are in the tail
    return planner.Workload(
        rows=sampler.rows,
        holdings=count_numbers(inputs),
        paths=paths,
        replicates=REPLICATES if sampler.sobol else 0,
        tail_ratio=tail_ratio if sampler.sobol and job.targeted else 0,
        per_path=per_path,
        in_place=job.in_place and (sampler.sobol or inputs.recovery is None),
        solves=1 + visits * (2 if inputs.asset_holdings is None else 16),
        common=job.fused is not None and is_common_case(inputs, request.market),
    )


def _transformed(
    run: WholeRun, arguments: Any, assets: int, chosen: devices.Devices, explain: guards.Explain
) -> Any:
    """The guards stand outside the primitive, so that outside ``jit`` they raise directly."""
    inputs, market, draws, extra = devices.claim_devices(arguments, chosen)
    nan_cause, singular = singularities(market, assets, FAILED_SOLVE)
    market = guard_derivatives(market, singular, explain, plain=not run.work.tail_ratio)
    inputs, market = guards.watch_cotangents((inputs, market), nan_cause, explain)
    spread = chosen is None or len(chosen) > 1
    result, fault = planned(run, run.work, inputs, market, draws, extra, spread=spread)
    return guards.watch_tangents(_checked(result, fault, explain), nan_cause, explain)


def _checked(result: Any, fault: guards.Fault, explain: guards.Explain) -> Any:
    return result if explain is None else guards.checked(result, fault, explain)


@partial(jax.jit, static_argnums=0)
def _in_one_call(run: WholeRun, *arguments: Any) -> tuple[Any, guards.Fault]:
    return run(*arguments)


def _at_once(run: WholeRun, arguments: Any, explain: guards.Explain) -> Any:
    """Dispatching the stages of a short run apart would take longer than running it."""
    name, on = run.measure.job.name, planner.hardware()
    if name and programs.folder and run.work.is_short(on) and jax.device_count() == 1:
        key = f"{name} {run.work} {run.throw} {planner.plan(run.work, on)}"
        result, fault = programs.run(key, _in_one_call, (run,), arguments)
    else:
        result, fault = _in_one_call(run, *arguments)
    return _checked(result, fault, explain)


def _in_chunks(
    run: WholeRun,
    arguments: Any,
    chunk: int,
    limit: int,
    target: Target | None,
    progress: Progress,
    explain: guards.Explain,
) -> Any:
    (inputs, market, draws, extra), measure, on = arguments, run.measure, planner.hardware()
    plan = planner.plan(replace(run.work, paths=chunk), on)
    first, last = map(programs.hasty, (prepare, finish)) if on.cpu else (prepare, finish)
    setting, fault = first(measure.job, inputs, market, draws, extra)
    _checked(None, fault, explain)
    done, goal, sums = 0, run.work.paths, None
    while True:
        start, done = done, min(done + chunk, goal)
        sums = extend(measure, plan, sums, run_of(setting, extra, draws, start, done))
        jax.block_until_ready(sums)
        progress(done, goal)
        if done < goal:
            continue
        result, fault = last(measure, setting, sums, fault)
        result = guards.checked(result, fault, explain)
        if target is None or _should_stop(target, result, done, limit):
            return result
        goal = min(2 * goal, limit)


def _should_stop(target: Target, result: Any, done: int, limit: int) -> bool:
    error = target.error(result)
    if error > target.level and done >= limit:
        caution(
            f"the target error of {target.level:g} was not met: the largest standard error is "
            f"{error:.3g} at the limit of {done:,} paths. Raise the limit or the target"
        )
    return not error > target.level or done >= limit
