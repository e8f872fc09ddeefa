"""One Monte Carlo run from the user's arguments to a checked result."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import is_traced
from jaxgreeks.clearing.faults import Code, Explainer, quick_then_thorough
from jaxgreeks.clearing.system import Inputs, unpack
from jaxgreeks.estimators.setting import Model, prepare
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.sampling.draws import REPLICATES, Draws, Plan, Span
from jaxgreeks.sampling.loop import Measure, Tally, accumulate, merge_runs
from jaxgreeks.sampling.moments import summarise
from jaxgreeks.sampling.options import Sampler, SamplingOptions, make_sampler, whole_number

Progress = Callable[[int, int], None]
_PROGRESS_WORK = 2**22  # firms times paths between two progress reports


@dataclass(frozen=True)
class Job:
    """A kind of estimate.

    Attributes:
        measure: What to average.
        finish: Makes the result from the model, the means and the standard errors.
        needs_density: Whether the result itself needs the assets to have a density.
        jacobian: Whether the measure needs the typical inverse.
    """

    measure: Measure
    finish: Callable[[Model, Any, Any, Array], Any]
    needs_density: Callable[[Model], bool] = lambda _: False
    jacobian: bool = False


@dataclass(frozen=True)
class Target:
    """Draw until ``error(result)`` is at most ``level``, or ``max_paths`` are drawn."""

    level: float
    max_paths: int
    error: Callable[[Any], float] = field(compare=False)


def sampler_for(network: Network, market: Market, options: SamplingOptions) -> Sampler:
    """Check that the arguments of a Monte Carlo function fit together."""
    aligned(market, network)
    if "normals" in options:
        options = options | {
            "normals": by_name(options["normals"], "normals", asset_names(network))
        }
    return make_sampler(network.n_assets, options)


@partial(jax.jit, static_argnames="job")
def _finish(
    job: Job, model: Model, tally: Tally, fault: guards.Fault, cause: guards.Fault
) -> tuple[Any, guards.Fault]:
    sobol = model.pilot is not None
    parts = [summarise(moments, sobol) for moments in tally if moments is not None]
    if job.needs_density(model):
        fault = guards.fault_if(cause[0] == Code.DEGENERATE, Code.DEGENERATE, fault)
    finite = jnp.stack([jnp.isfinite(x).all() for mean, _ in parts for x in jax.tree.leaves(mean)])
    fault = guards.fault_if(~finite, Code.SOLVE, fault)
    mean, stderr = ((small.unpack(), *large) for small, *large in zip(*parts, strict=True))
    paths = jnp.sum(tally[0].count[: REPLICATES if sobol else None])
    return job.finish(model, mean, stderr, paths), fault


@partial(jax.jit, static_argnames=("job", "plan", "stop"))
def _in_one_call(
    job: Job, plan: Plan, stop: int, market: Market, draws: Draws, extra: Any, inputs: Inputs
) -> tuple[Any, guards.Fault]:
    """A whole short run. Dispatching its three stages apart would take longer than running it."""
    model, fault, cause = prepare(inputs, market, draws, job.jacobian)
    tally = accumulate(job.measure, plan, model, draws, Span(np.int32(0), np.int32(stop)), extra)
    return _finish(job, model, tally, fault, cause)


def _place(tree: Any, devices: tuple[Any, ...], chosen: bool) -> Any:
    """Copy known arrays to the devices of the run, where they may not be already."""
    if (len(devices) == 1 and not chosen) or is_traced(tree):
        return tree
    return jax.device_put(tree, NamedSharding(Mesh(np.array(devices), ("paths",)), PartitionSpec()))


def simulate(
    job: Job,
    network: Network,
    market: Market,
    sampler: Sampler,
    *,
    extra: Any = None,
    numbers_per_path: int = 0,
    target: Target | None = None,
    progress: Progress | None = None,
) -> tuple[Any, int]:
    """Run ``job`` and return its result and the number of paths drawn.

    Args:
        extra: Arrays for the job's measure.
        numbers_per_path: The size of the largest array that the measure makes for one path.
    """
    if job.measure.errors and sampler.paths < 2:
        raise ValueError("standard errors need at least 2 paths")
    limit = sampler.paths if target is None else sampler.whole(target.max_paths)
    chosen = sampler.devices[0] != jax.local_devices()[0]
    inputs, market, draws, extra = _place(
        (unpack(network), aligned(market, network), sampler.draws(limit), extra),
        sampler.devices,
        chosen,
    )
    explain = Explainer(network.names)
    traced = is_traced((inputs, market, draws, extra))
    if traced and target is not None:
        raise ValueError(
            "target_error decides the number of paths from the results, so it cannot run under "
            "jit, vmap or grad; find the number first and pass it as paths"
        )
    chunk = goal = min(sampler.paths, limit)
    work = max(network.n_firms, numbers_per_path // 16)
    if progress is not None and not traced:
        chunk = min(chunk, sampler.whole(1 << max((_PROGRESS_WORK // work).bit_length() - 1, 6)))
    plan = sampler.plan(chunk, sampler.block_width(network.n_firms, numbers_per_path))

    if not traced and target is None and chunk == goal and goal * work <= _PROGRESS_WORK:
        run = partial(_in_one_call, job, plan, goal // sampler.unit, market, draws, extra)
        result = guards.checked(*quick_then_thorough(run, inputs), explain)
        if progress is not None:
            progress(goal, goal)
        return result, goal

    model, fault, cause = prepare(inputs, market, draws, job.jacobian)
    if not is_traced(fault):
        guards.checked(None, fault, explain)
    model = guards.watch_cotangents(model, cause, explain)
    done, tally = 0, None
    while True:
        stop = min(done + chunk, goal)
        span = Span(np.int32(done // sampler.unit), np.int32(stop // sampler.unit))
        more = accumulate(job.measure, plan, model, draws, span, extra)
        done, tally = stop, more if tally is None else merge_runs(tally, more)
        if progress is not None and not is_traced(tally):
            jax.block_until_ready(tally)
            progress(done, goal)
        if done < goal:
            continue
        result, final_fault = _finish(job, model, tally, fault, cause)
        result = guards.checked(result, final_fault, explain)
        if target is None or _should_stop(target, result, done, limit):
            return guards.watch_tangents(result, cause, explain), done
        goal = min(2 * goal, limit)


def make_target(
    level: float | None, max_paths: int, sampler: Sampler, error: Callable[[Any], float]
) -> Target | None:
    """Check the ``target_error`` and ``max_paths`` arguments."""
    if level is None:
        return None
    if not 0 < level < np.inf:
        raise ValueError(f"target_error is {level}; it must be a positive number")
    if sampler.key is None:
        raise ValueError("target_error needs a key to draw more paths; it cannot extend normals")
    if whole_number(max_paths, "max_paths") < 2:
        raise ValueError("standard errors need max_paths of at least 2")
    return Target(level, max_paths, error)


def _should_stop(target: Target, result: Any, done: int, limit: int) -> bool:
    error = target.error(result)
    if error > target.level and done >= limit:
        warnings.warn(
            f"the target error of {target.level:g} was not met: the largest standard error is "
            f"{error:.3g} at the limit of {done:,} paths. Raise the limit or the target",
            RuntimeWarning,
            stacklevel=5,
        )
    return error <= target.level or done >= limit
