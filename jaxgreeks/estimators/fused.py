"""The common case in one call of the native kernel, from a block's draws to its sums.

That case is a lognormal asset for each firm, without jumps or default costs. The kernel takes a few
paths at a time through the tilts, the clearing, the adjoints and the controls, so that nothing
leaves the cache. The other estimators define what it computes, and serve every other case, every
other device and every derivative of a run.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base import native
from jaxgreeks._base.arrays import Block
from jaxgreeks.assets.correlation import Independent
from jaxgreeks.clearing.system import Inputs
from jaxgreeks.estimators.conservation import Controls
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.rare_events import Encounters
from jaxgreeks.estimators.sensitivities import Sample
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.estimators.sums import Sums
from jaxgreeks.model.market import Market
from jaxgreeks.sampling.draws import REPLICATES, Drawn
from jaxgreeks.sampling.moments import Moments

_MOST_FIRMS = 4096  # with more, not even a few paths stay in the cache


def is_common_case(inputs: Inputs, market: Market) -> bool:
    """Whether the kernel can run this network and market in one pass."""
    return (
        inputs.recovery is None
        and inputs.asset_holdings is None
        and market.jumps is None
        and any(matrix is not None for matrix in inputs.holdings)
        and inputs.debt.shape[-1] <= _MOST_FIRMS
    )


def _normals(setting: Setting, z: Block) -> tuple[Block | None, Block | None]:
    """Each asset's normal and its mean given the others, where the kernel needs them. Both are
    linear in ``z``, so the same function serves for the tilts."""
    correlation = setting.law.correlation
    if isinstance(correlation, Independent):
        return None, None
    mean = None if setting.pilot is None else correlation.given_others(z)[0]
    return correlation.correlate(z), mean


def run_kernel(
    name: str, shape: tuple[int, int], setting: Setting, drawn: Drawn, tail_ratio: int, greeks: bool
) -> Array:
    """Call an entry point with the arguments that ``next_fused_problem`` reads in ``ffi.cc``."""
    system, law, pilot, z = setting.system, setting.law, setting.pilot, drawn.normals
    correlated, mean = _normals(setting, z)
    tilts = shares = correlated_tilts = mean_tilts = half_squares = None
    tail = choice = width = median = None
    ordinary = tail_share = jnp.zeros((), z.dtype)
    if pilot is not None:
        assert drawn.tail is not None
        tilts, shares = pilot.mixture.tilts.normals, pilot.mixture.shares
        half_squares = jnp.sum(tilts**2, axis=0) / 2
        correlated_tilts, mean_tilts = jax.tree.map(jnp.transpose, _normals(setting, tilts))
        tilts, tail, choice = tilts.T, drawn.tail.astype(z.dtype), drawn.choices[0]
        ordinary, tail_share = pilot.mixture.ordinary, tail_share + 1 / tail_ratio
        width = jnp.broadcast_to(law.correlation.given_others(z)[1], law.spot.shape)
        median = pilot.median_income(system)
    numbers = [law.rate, law.maturity, law.growth, jnp.sqrt(law.maturity), law.discount]
    return native.call(
        name,
        [jax.ShapeDtypeStruct(shape, z.dtype)],
        *system.for_kernel(system.tolerances[0]),
        *(z, shares, tilts, correlated, correlated_tilts, mean, mean_tilts),
        *(drawn.real, tail, choice, half_squares, law.spot, law.volatility, width, median),
        jnp.array([*numbers, system.tolerances[1], ordinary, tail_share, greeks], z.dtype),
    )[0]


def each_firms_rows(table: Array, firms: int) -> Iterator[Float[Array, "firms columns"]]:
    """The kernel writes all of one firm's figures, and then the next firm's."""
    return iter(jnp.moveaxis(table.reshape(firms, -1, table.shape[-1]), 1, 0))


def _take(rows: Iterator[Array], count: int) -> Array:
    return jnp.stack([next(rows) for _ in range(count)])


def _replicate_sums(
    setting: Setting, drawn: Drawn, tail_ratio: int, greeks: bool
) -> tuple[Array, Iterator[Array]]:
    """The sums of the weights and of the paths, and then the rows of ``native/replicates.h``."""
    firms, ranks = setting.system.firms, len(setting.system.debt)
    rows = 3 + ranks
    if setting.pilot is not None:
        rows += ranks + 1
    if greeks:
        rows += 2 * (ranks + 2) + 2 * (ranks + 1) + 4 * ranks
    shape = (2 + firms * rows, REPLICATES)
    table = run_kernel("replicate_sums", shape, setting, drawn, tail_ratio, greeks)
    return table[:2], each_firms_rows(table[2:], firms)


def _payoffs(rows: Iterator[Array], ranks: int) -> Payoffs:
    equity, default = next(rows), next(rows)
    return Payoffs(equity, _take(rows, ranks), default)


def price_sums(setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments:
    """The sums of ``sums.block_sums``. Plain paths are pooled."""
    ranks = len(setting.system.debt)
    counts, rows = _replicate_sums(setting, drawn, tail_ratio, greeks=False)
    assets, payoffs = next(rows), _payoffs(rows, ranks)
    if setting.pilot is None:
        pooled = Moments(drawn.count, Sums(payoffs, None))
        return jax.tree.map(lambda x: x.sum(axis=-1, keepdims=True), pooled)
    merton = Payoffs(None, _take(rows, ranks), next(rows))
    return Moments(drawn.count, Sums(payoffs, Controls(assets, counts[:1], merton)))


def total_sample(setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments:
    """The sums of ``sensitivities.sample`` for the total Greeks, with the default sampling."""
    ranks = len(setting.system.debt)
    counts, rows = _replicate_sums(setting, drawn, tail_ratio, greeks=True)
    assets, payoffs = next(rows), _payoffs(rows, ranks)
    # In spot and then in volatility: the slope of the asset, and of each claim's total.
    slopes = _take(rows, 2 * (ranks + 2)).reshape(2, ranks + 2, *assets.shape)
    # For each rank: the control's loss with its two slopes, and the four counts of encounters.
    by_rank = _take(rows, 7 * ranks).reshape(ranks, 7, *assets.shape).swapaxes(0, 1)
    default = _take(rows, 3)
    merton, merton_slopes = (Payoffs(None, by_rank[k], default[k]) for k in (0, slice(1, 3)))
    sample = Sample(
        sums=Sums(payoffs, Controls(assets, counts[:1], merton)),
        jacobians=slopes[:, 1:, None],
        slopes=Controls(slopes[:, 0], jnp.zeros_like(counts[:, None]), merton_slopes),
        activity=None,
        encounters=Encounters(counts[1], *by_rank[3:]),
    )
    return Moments(drawn.count, sample)
