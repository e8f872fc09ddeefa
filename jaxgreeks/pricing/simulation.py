"""One simulation, from a checked request to a checked result.

Its stages are dispatched in one of three ways. Under ``jit``, ``vmap`` or ``grad`` they are one
planned primitive. With known arguments a short run is one call, and a long one returns to Python
between chunks of paths, to report progress, meet a target or be interrupted.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple

import jax

from jaxgreeks._base import devices, guards, native, planner, programs
from jaxgreeks._base.arrays import count_numbers, is_traced, standard_promotion
from jaxgreeks._base.batching import planned
from jaxgreeks._base.causes import Explainer
from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import Progress
from jaxgreeks.assets.market import guard_derivatives, singularities
from jaxgreeks.clearing.system import Inputs, unpack
from jaxgreeks.estimators.fused import is_common_case
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.estimators.visits import VISITS
from jaxgreeks.model.network import asset_names
from jaxgreeks.pricing.estimator import Estimator, Extra, Figures, Needs, Result, Sampled
from jaxgreeks.pricing.request import Request, Target
from jaxgreeks.pricing.stages import Arguments, Simulation, Stages
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.loop import extend

# What a visit to a default boundary costs, in solves: along a firm's own asset, and by bisection.
_VISIT, _BISECTED_VISIT = 2, 16


class Outcome(NamedTuple, Generic[Result]):
    """An estimator's result, and the number of paths that were drawn for it."""

    result: Result
    paths: int


@standard_promotion
def simulate(
    estimator: Estimator[Extra, Sampled, Figures, Result],
    request: Request,
    extra: Extra,
    *,
    numbers_per_path: int = 0,
    target: Target[Result] | None = None,
    progress: Progress | None = None,
) -> Outcome[Result]:
    """Run ``estimator`` on the paths of ``request``.

    Args:
        extra: Arrays for its sample.
        numbers_per_path: The size of the largest array that the sample keeps for one path.
    """
    network, sampler = request.network, request.sampler
    if estimator.needs.errors and sampler.paths < 2:
        raise ValueError("standard errors need at least 2 paths")
    inputs = unpack(network)
    most = sampler.paths if target is None else sampler.whole(target.max_paths)
    work = _workload(estimator.needs, inputs, request, min(sampler.paths, most), numbers_per_path)
    stages = Stages(estimator, sampler.sobol, work.tail_ratio, work.common)
    simulation = Simulation(stages, work, sampler.throw)
    arguments = Arguments(inputs, request.market, sampler.draws(most, work.tail_ratio), extra)
    explain = Explainer(network.names, asset_names(network)) if sampler.throw else None

    if is_traced(arguments) or guards.under_trace():
        if target is not None:
            raise ValueError(
                "target_error decides the number of paths from the results, so it cannot run under "
                "jit, vmap or grad; find the number first and pass it as paths"
            )
        result = _transformed(simulation, arguments, network.n_assets, sampler.devices, explain)
        return Outcome(result, work.paths)

    drawn = work.paths

    def report(done: int, goal: int) -> None:
        nonlocal drawn
        drawn = done
        if progress is not None:
            progress(done, goal)

    def with_known(arguments: Arguments[Extra], chosen: Sequence[jax.Device]) -> Result:
        platform = chosen[0].platform
        on = planner.local_hardware(platform, native.serves(platform), len(chosen))
        chunk = min(work.paths, sampler.whole(work.paths_between_reports(on)))
        with planner.target(on):
            if target is not None or chunk < work.paths:
                return _in_chunks(simulation, arguments, chunk, most, target, report, explain)
            result = _at_once(simulation, arguments, explain)
        report(work.paths, work.paths)
        return result

    result = devices.run_on(sampler.devices, with_known, arguments)
    return Outcome(result, drawn)


def _workload(
    needs: Needs, inputs: Inputs, request: Request, paths: int, per_path: int
) -> planner.Workload:
    sampler, has_costs = request.sampler, inputs.recovery is not None
    tail_ratio = 0
    if sampler.sobol and needs.pilot:
        tail_ratio = 1 if has_costs else sampler.tail_ratio  # cascades are in the tail
    solves = 1
    if has_costs and needs.order:
        solves += VISITS * (_VISIT if inputs.asset_holdings is None else _BISECTED_VISIT)
    return planner.Workload(
        rows=sampler.rows,
        holdings=count_numbers(inputs),
        paths=paths,
        replicates=REPLICATES if sampler.sobol else 0,
        tail_ratio=tail_ratio,
        per_path=per_path,
        in_place=needs.in_place and (sampler.sobol or not has_costs),
        by_group=needs.by_group,
        solves=solves,
        common=needs.fused and is_common_case(inputs, request.market),
    )


def _transformed(
    simulation: Simulation[Extra, Sampled, Figures, Result],
    arguments: Arguments[Extra],
    assets: int,
    chosen: devices.Devices,
    explain: guards.Explain,
) -> Result:
    """The guards stand outside the primitive, so that outside ``jit`` they raise directly."""
    inputs, market, draws, extra = devices.claim_devices(arguments, chosen)
    nan_cause, singular = singularities(market, assets, simulation.stages.estimator.no_slope)
    market = guard_derivatives(market, singular, explain, plain=not simulation.work.tail_ratio)
    inputs, market, extra = guards.watch_cotangents((inputs, market, extra), nan_cause, explain)
    spread = chosen is None or len(chosen) > 1
    arguments = Arguments(inputs, market, draws, extra)
    result, fault = planned(simulation, simulation.work, arguments, spread=spread)
    return guards.watch_tangents(_checked(result, fault, explain), nan_cause, explain)


def _checked(result: Result, fault: guards.Fault, explain: guards.Explain) -> Result:
    """Without ``explain``, the simulation itself has turned a fault into NaN."""
    return result if explain is None else guards.checked(result, fault, explain)


@partial(jax.jit, static_argnums=0)
def _in_one_call(
    simulation: Simulation[Extra, Sampled, Figures, Result], arguments: Arguments[Extra]
) -> tuple[Result, guards.Fault]:
    return simulation(arguments)


def _at_once(
    simulation: Simulation[Extra, Sampled, Figures, Result],
    arguments: Arguments[Extra],
    explain: guards.Explain,
) -> Result:
    """Dispatching the stages of a short run apart would take longer than running it."""
    work, on = simulation.work, planner.hardware()
    may_store = simulation.stages.estimator.needs.stored and programs.folder is not None
    if may_store and work.is_short(on) and jax.device_count() == 1:
        key = f"{simulation} {planner.plan(work, on)}"
        result, fault = programs.run(key, _in_one_call, (simulation,), (arguments,))
    else:
        result, fault = _in_one_call(simulation, arguments)
    return _checked(result, fault, explain)


def _in_chunks(
    simulation: Simulation[Extra, Sampled, Figures, Result],
    arguments: Arguments[Extra],
    chunk: int,
    most: int,
    target: Target[Result] | None,
    progress: Progress,
    explain: guards.Explain,
) -> Result:
    stages, on = simulation.stages, planner.hardware()
    plan = planner.plan(replace(simulation.work, paths=chunk), on)
    prepare: Callable[..., tuple[Setting, guards.Fault]] = Stages.prepare
    finish: Callable[..., tuple[Result, guards.Fault]] = Stages.finish
    if on.cpu:  # they run once, so optimising them would take longer than it saves
        prepare, finish = programs.hasty(prepare), programs.hasty(finish)
    setting, fault = prepare(stages, arguments)
    _checked(None, fault, explain)
    done, goal, sums = 0, simulation.work.paths, None
    while True:
        start, done = done, min(done + chunk, goal)
        sums = extend(stages, plan, sums, stages.stretch(setting, arguments, start, done))
        jax.block_until_ready(sums)
        progress(done, goal)
        if done < goal:
            continue
        result, fault = finish(stages, setting, sums, fault)
        result = guards.checked(result, fault, explain)
        if target is None or _should_stop(target, result, done, most):
            return result
        goal = min(2 * goal, most)


def _should_stop(target: Target[Result], result: Result, done: int, most: int) -> bool:
    error = target.error(result)
    if error > target.level and done >= most:
        caution(
            f"the target error of {target.level:g} was not met: the largest standard error is "
            f"{error:.3g} at the limit of {done:,} paths. Raise the limit or the target"
        )
    return not error > target.level or done >= most
