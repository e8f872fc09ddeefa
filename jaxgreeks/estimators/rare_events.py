"""Standard errors for what the scatter of the Sobol replicates cannot show.

**A thin band.** A Merton control steps where the firm would default on its first-round income, and
the payoff where it really does. Few paths fall in between, often none. But a path near the boundary
falls there with a known chance, so the expected number ``L`` of such events and their variance
``V`` are estimated well. Scatter shows ``V`` once ``L`` is large, so ``V / (1 + L)`` is added.

**An event that no path met** gets the size of one path as its error, so that the interval reaches
about two such events; or a proven bound on its probability, if that is less.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, matmul, record
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.implicit import propagate
from jaxgreeks.estimators.conservation import Controls
from jaxgreeks.estimators.payoffs import margins
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.moments import FREEDOM

ByRank = Float[Array, "ranks firms groups"]

_TAIL = 3.0  # standard deviations: roughly where an event lies that no path met
# Fixed, so that errors depend on the key alone. Firms that share a row of signs have their errors
# added and not their variances; with 257 rows, few do.
_SIGNS = np.random.default_rng(0).permuted(np.tile([-1, 1], (257, REPLICATES // 2)), axis=1)


@record
class Encounters:
    """What the paths of each group met at each rank's boundary.

    Attributes:
        paths: Their number, tail paths included.
        losses: The number that took a loss.
        band: The expected number in the thin band.
        weight: The sum of the weights of those that took a loss.
        band_variance: That of the squared weights in the band.
    """

    paths: Float[Array, " groups"]
    losses: ByRank
    band: ByRank | None
    weight: ByRank
    band_variance: ByRank | None


def encounters(
    setting: Setting, paths: Paths, cleared: Settlement, income: Block | None
) -> Encounters:
    """Count a block's encounters. ``income`` is what the Merton controls assume."""
    setting, paths, cleared, income = jax.lax.stop_gradient((setting, paths, cleared, income))
    margin, weight = margins(setting.system, cleared), paths.weight
    real = (weight > 0).astype(weight.dtype)
    lost = (margin <= 0).astype(weight.dtype)
    band = None
    if income is not None:
        # Within half a standard deviation of the boundary the density is nearly flat, so a path
        # there would have fallen in the band with a chance of about its width over the window's.
        window = setting.law.given_others(paths.shocks)[1] * cleared.external / 2
        gap = jnp.abs(cleared.gross - cleared.external - income)
        band = jnp.where((margin > 0) & (margin < window), jnp.minimum(gap / window, 1), 0)
    counts = paths.fold((jnp.ones_like(real), lost, band), real)
    return Encounters(*counts, paths.fold(lost, weight), paths.fold(band, weight**2))


def _signs(rows: int, offset: int) -> Array:
    """For each row, plus or minus one for each replicate, which add up to zero."""
    return jnp.asarray(_SIGNS[offset:][np.arange(rows) % (len(_SIGNS) - offset)], jnp.int8)


def scores(setting: Setting) -> Float[Array, "2 assets"]:
    """The size of the likelihood ratio's score in each spot and each volatility."""
    law = jax.lax.stop_gradient(setting.law)
    width = law.correlation.given_others(jnp.zeros((law.diffusions, 1), law.spot.dtype))[1]
    # For a normal z, the scores are z / (spot deviation) and (z^2 - 1) / volatility; the second
    # has a standard deviation of sqrt(2). Correlation leaves an asset only ``width`` of its own.
    size = width * jnp.stack([law.spot * law.deviation, law.volatility / 2**0.5])
    return jnp.where(size > 0, 1 / size, 0)[..., 0]


def with_pseudo_events(
    setting: Setting, met: Encounters, controls: Controls | None, slopes: Controls | None
) -> tuple[Controls, Controls]:
    """Add the thin band's variance to the controls and their slopes.

    Each replicate gets an event with a sign, and the signs cancel. So no mean changes, but the
    scatter grows, in every result that the controls reach.
    """
    assert met.band is not None and met.band_variance is not None and setting.pilot is not None
    assert controls and controls.merton and slopes and slopes.merton
    system, law = jax.lax.stop_gradient((setting.system, setting.law))
    variance = met.band_variance.sum(-1, keepdims=True) / (1 + met.band.sum(-1, keepdims=True))
    # Events of +-size in every replicate add size^2 REPLICATES^2 / FREEDOM to the sum's variance.
    size = jnp.sqrt(jax.lax.stop_gradient(variance) * FREEDOM) / REPLICATES
    event = size * _signs(system.firms, 0)

    # The asset's own draw at the boundary, and how the asset moves with its parameters there.
    # Beyond 5 deviations the band has no weight, and an infinite draw would make its event NaN.
    strike = jnp.stack(system.boundaries()) - setting.pilot.median_income(system)
    x = jnp.clip(jnp.nan_to_num(jnp.log(strike / setting.pilot.external) / law.deviation), -5, 5)
    moves = jax.vmap(lambda x: law.own_derivatives(lambda law: law.scenario(x))[1], out_axes=1)(x)
    # For second derivatives, an event also carries the score of its path.
    here = jnp.stack([setting.law.spot, setting.law.volatility])[..., 0]
    change = jnp.sum(scores(setting) * (here - jax.lax.stop_gradient(here)), axis=0)
    # The offset gives the scores other signs than the events, or their product would not scatter.
    score = matmul(change, _signs(law.size, 128).astype(change.dtype)) + x * change[:, None]
    step = moves * (event * (1 + score))
    step -= step.mean(axis=-1, keepdims=True)

    loss = slopes.merton.loss + jnp.diff(step, axis=1, prepend=0)
    default = controls.merton.default + event[-1]
    return (
        replace(controls, merton=replace(controls.merton, default=default)),
        replace(slopes, merton=replace(slopes.merton, loss=loss)),
    )


@record
class Unmet:
    """Bounds for the events that no path met. Amounts are at maturity."""

    default: Float[Array, " firms"]
    loss: Float[Array, "ranks firms"]
    equity: Float[Array, " firms"]
    jacobians: Float[Array, "2 claims rows assets"]


def _reach(setting: Setting) -> Float[Array, "firms assets"]:
    """About the most that each firm's value can move with each asset; 0 if it cannot."""
    system, size = setting.system, setting.law.size
    total = sum(system.share_held, jnp.zeros_like(system.total_debt))
    slope = jnp.minimum(0.99 / total, 1)  # as if every claim moved; below 1, so the rounds end
    direct = system.external(jnp.eye(size, dtype=slope.dtype))
    return propagate(system, [slope] * (len(system.debt) + 1), direct)


def unmet(setting: Setting, met: Encounters, jacobians: Array, count: Array, full: bool) -> Unmet:
    """The bounds, from the encounters and the uncorrected Jacobians of all replicates."""
    setting, jacobians = jax.lax.stop_gradient((setting, jacobians))
    system, law, pilot, paths = setting.system, setting.law, setting.pilot, count.sum()
    assert pilot is not None
    met = jax.tree.map(lambda x: x.sum(axis=-1), met)
    owes = system.debt[..., 0] > 0
    # For a loss and for none: the number of paths, and the probability that one stands for.
    hits = jnp.stack([met.losses, met.paths - met.losses])
    one_path = jnp.stack([met.weight / jnp.maximum(met.losses, 1), jnp.ones_like(met.weight)])
    size = jnp.minimum(jnp.where(hits > 0, one_path, 1) / paths, pilot.bounds)

    # The controls price a firm that holds nothing exactly.
    ones = jnp.ones_like(system.total_debt)
    holds = system.income([ones] * (len(system.debt) + 1))[:, 0] > 0
    sampled = holds | (not setting.has_merton_controls)
    missing = jnp.where((hits == 0) & owes & sampled, size, 0).max(axis=0)
    chance = missing.max(axis=0)
    at_stake = system.external(law.forward * law.deviation) + system.income(
        [0 * ones, *system.debt]
    )
    at_stake = at_stake if system.recovery is None and not law.jumps else system.total_debt
    loss = missing * jnp.minimum(at_stake, system.debt)[..., 0]
    equity = loss.sum(axis=0) + system.income([0 * ones, *loss[..., None]])[:, 0]

    if full:
        # An entry moves only where its claim is marginal, and so is a held claim on the asset.
        marginal = jnp.concatenate(
            [jnp.where(owes.any(0), size[1, -1:], 1 / paths), size[0] * owes]
        )
        bound = marginal[..., None] * jnp.ones(law.size, chance.dtype)
        if system.exposure is None and system.held:
            passed = jnp.stack(system.held_only(marginal)).max(axis=0)
            bound = jnp.minimum(bound, jnp.where(jnp.eye(law.size, dtype=bool), 1, passed))
        silent = jnp.all(jacobians[0] == 0, axis=-1) & sampled[:, None]
        bound = jnp.where(silent, bound * _reach(setting), 0)
        delta = jnp.maximum(bound, pilot.marginal * bound.max(axis=0))
    else:
        exposed = system.exposure_transposed
        delta = chance if exposed is None else (exposed @ chance[:, None])[:, 0]
        delta = jnp.broadcast_to(delta, jacobians.shape[1:-1])
    # At a draw z, an asset moves with its volatility by about spot z sqrt(maturity).
    per_volatility = _TAIL * jnp.sqrt(law.maturity) * law.spot[:, 0]
    return Unmet(chance, loss, equity, jnp.stack([delta, delta * per_volatility]))
