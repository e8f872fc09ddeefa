"""First-order Greeks with standard errors."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base.arrays import matmul, sum_first
from jaxgreeks.estimators.block import Sums, fix_network
from jaxgreeks.estimators.errors import with_remainder, with_rounding
from jaxgreeks.estimators.matrices import full_jacobians
from jaxgreeks.estimators.setting import Model
from jaxgreeks.estimators.totals import as_claims, total_gradients
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims, Greeks, SystemTotals
from jaxgreeks.pricing.price import bounded_prices, clip_value
from jaxgreeks.pricing.simulation import Job, Progress, make_target, sampler_for, simulate
from jaxgreeks.sampling.draws import REPLICATES, Batch
from jaxgreeks.sampling.loop import Measure
from jaxgreeks.sampling.options import Sampler, SamplingOptions

NETWORK_DERIVATIVE = (
    "Greeks cannot be differentiated in the network (debts, holdings or recoveries) without bias. "
    "Differentiate price in the network; that gradient can then be differentiated in the market"
)
_MAX_PATHS = 2**20


def _shared(model: Model, sums: Sums, prices: Array, along: Array) -> dict[str, Any]:
    """The small arrays of both kinds of Greeks.

    ``prices`` is ``[claims, firms, groups]``, and ``along`` holds its derivatives along the four
    common moves, at a fixed discount factor. In both, the firms may be summed into one.
    """
    moves = along + model.dynamics.common_moves()[1][:, None, None, None] * prices
    payoffs, debt = sums.at_maturity, sum(sums.debt[1:], sums.debt[0])
    deadweight = (
        None if payoffs.deadweight is None else model.dynamics.discount * payoffs.deadweight
    )
    value = sum(jnp.unstack(moves[:, 1:], axis=1), moves[:, 0])
    defaults = sum_first(payoffs.default)
    delta, vega = map(sum_first, value[:2])
    system = [sum_first(prices[0]), sum_first(sum(prices[2:], prices[1])), defaults]
    system += [0 * defaults if deadweight is None else sum_first(deadweight)]
    return {
        "equity": sums.equity,
        "value": sums.equity + debt,
        "loss": payoffs.loss,
        "default": payoffs.default,
        "deadweight": deadweight,
        "remainder": sums.remainder,
        "term": jnp.concatenate([moves[2:], value[2:, None]], axis=1),
        "system": jnp.stack([*system, delta / len(model.dynamics.forward), vega]),
    }


def _sample_totals(model: Model, batch: Batch, _: None) -> tuple[Any, Any]:
    model = fix_network(model, NETWORK_DERIVATIVE)
    sums, delta, vega = total_gradients(model.copies(len(batch.count)), batch)
    directions = model.dynamics.common_moves()[0].reshape(4, -1)
    along = [matmul(directions, jnp.concatenate(pair)) for pair in zip(delta, vega, strict=True)]
    prices = jnp.stack([sum_first(claim) for claim in (sums.equity, *sums.debt)])
    totals = {"delta": as_claims(model, *delta), "vega": as_claims(model, *vega)}
    return _shared(model, sums, prices[:, None], jnp.stack(along, 1)[:, :, None]) | totals, None


def _sample_full(model: Model, batch: Batch, _: None) -> tuple[Any, Any]:
    model = fix_network(model, NETWORK_DERIVATIVE)
    sums, along, matrices = full_jacobians(model, batch)
    return _shared(model, sums, jnp.concatenate([sums.equity[None], sums.debt]), along), matrices


def _by_name(model: Model, small: dict[str, Any], matrices: Array | None = None) -> dict[str, Any]:
    def claims(names: tuple[str, str], pair: Array) -> dict[str, Claims]:
        parts = (Claims(x[0], model.by_rank(x[1:-1]), x[-1]) for x in pair)
        return dict(zip(names, parts, strict=True))

    named = small | {"system": SystemTotals(*small["system"])}
    if matrices is None:
        return named | claims(("rho", "theta"), small["term"][..., 0])
    return named | claims(("rho", "theta"), small["term"]) | claims(("delta", "vega"), matrices)


def _finish(model: Model, means: Any, errors: Any, paths: Array) -> Greeks:
    mean, error = _by_name(model, *means), _by_name(model, *errors)
    mean["theta"] = jax.tree.map(jnp.negative, mean["theta"])
    if mean["remainder"] is not None:
        error = with_remainder(model, error, mean["remainder"], paths)
    discount, maturity = model.dynamics.discount, model.dynamics.parameters.maturity
    nominal = model.system.debt[..., 0]
    price = bounded_prices(model, mean["equity"], discount * (nominal - mean["loss"]))
    per_unit = 1 / jnp.where(nominal > 0, nominal, 1)
    lost = clip_value(mean["loss"] * per_unit, 0, 1)
    spread = -jnp.log1p(-lost) / maturity
    probability = clip_value(mean["default"], 0, 1)

    def build(source: Any, price: Claims, probability: Array, spread: Array) -> Greeks:
        deadweight = source["deadweight"]
        return Greeks(
            price=price,
            delta=source["delta"],
            vega=source["vega"],
            rho=source["rho"],
            theta=source["theta"],
            default_probability=probability,
            spread=model.by_rank(spread),
            deadweight_loss=jnp.zeros_like(probability) if deadweight is None else deadweight,
            system=source["system"],
            stderr=None,  # type: ignore[arg-type]
            paths=0,
        )

    result = build(mean, price, probability, spread)
    stderr = build(
        error,
        Claims(error["equity"], model.by_rank(discount * error["loss"]), error["value"]),
        error["default"],
        error["loss"] * per_unit / (jnp.where(lost < 1, 1 - lost, 1) * maturity),
    )
    if model.pilot is not None:
        stderr = with_rounding(model, result, stderr, paths)
    return replace(result, stderr=jax.lax.stop_gradient(stderr))


def _has_jumps(model: Model) -> bool:
    return model.system.recovery is not None


_TOTALS = Job(Measure(_sample_totals), _finish, _has_jumps)
_FULL = Job(Measure(_sample_full), _finish, _has_jumps, jacobian=True)


def _largest_error(result: Greeks) -> float:
    """The standard error that ``target_error`` bounds; all three parts are free of units."""
    price, error = jax.device_get((result.price, result.stderr))
    size = np.where(price.value > 0, price.value, np.inf)
    parts = [x / size for x in jax.tree.leaves(error.price)]
    parts += [*jax.tree.leaves(error.delta), error.default_probability]
    return float(max(np.max(part) for part in parts))


def _run(
    job: Job,
    network: Network,
    market: Market,
    sampler: Sampler,
    numbers_per_path: int,
    target_error: float | None,
    max_paths: int,
    progress: Progress | None,
) -> Greeks:
    target = make_target(target_error, max_paths, sampler, _largest_error)
    result, paths = simulate(
        job,
        network,
        market,
        sampler,
        numbers_per_path=numbers_per_path,
        target=target,
        progress=progress,
    )
    # The result is ours alone so far, and rebuilding a module would take a tenth of a short run.
    object.__setattr__(result, "paths", paths)
    return result


def greeks(
    network: Network,
    market: Market,
    *,
    target_error: float | None = None,
    max_paths: int = _MAX_PATHS,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> Greeks:
    """Prices and every first-order Greek of every firm, each with a standard error.

    Delta and vega are matrices, ``[firms, assets]``. The sampling arguments are those of
    :func:`price`, and with the same ones the result equals ``jax.jacfwd`` of :func:`price`.

    Args:
        target_error: Double the paths until this bounds the standard error of every Delta, every
            default probability, and every price as a share of its firm's value. Not available
            under ``jit``, ``vmap`` or ``grad``.
        max_paths: Where that stops, with a ``RuntimeWarning`` if the target is not met.
        progress: Called with the paths done and the paths planned as the run goes on.
    """
    sampler = sampler_for(network, market, options)
    n, assets = network.n_firms, network.n_assets
    matrices = 2 * (2 + network.debt.size // n)
    slots = REPLICATES if sampler.sobol else 2
    sampler.check_memory(
        slots * (2 * matrices * n * assets + 3 * n * n),
        f"the full Delta and vega matrices of {n:,} firms and {assets:,} assets",
        "Use total_greeks for the sums over firms, or jax.grad of price for one portfolio",
    )
    size = n * max(n, assets)
    return _run(_FULL, network, market, sampler, size, target_error, max_paths, progress)


def total_greeks(
    network: Network,
    market: Market,
    *,
    target_error: float | None = None,
    max_paths: int = _MAX_PATHS,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> Greeks:
    """Prices of every firm, and the Greeks summed over firms, each with a standard error.

    Delta and vega are ``[assets]``; rho and theta are numbers. The cost is that of a few prices,
    whatever the number of firms. The arguments are those of :func:`greeks`.
    """
    sampler = sampler_for(network, market, options)
    return _run(_TOTALS, network, market, sampler, 0, target_error, max_paths, progress)
