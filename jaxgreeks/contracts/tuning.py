"""Where a contract pays, so that paths and visits can go there. Any answer leaves it unbiased.

The pilot's own tilts lead to rare defaults. A contract may instead need many defaults at once, or a
boom. So it is tried along some lines through the median: a move of all assets, of those that it
cares about, and of single ones. On each line, the point that adds most to its price is where
``|payoff - payoff at the median| * density`` is greatest. If that is far out, it gets a tilt.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, take
from jaxgreeks._base.planner import columns_within
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.clear import Settlement, pay_out, settle
from jaxgreeks.clearing.system import ByFirm
from jaxgreeks.contracts.outcomes import Payoffs
from jaxgreeks.estimators.mixture import crashes, mixed
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.estimators.sides import on_side

Pays = Callable[[Block, Settlement], Payoffs]

_IN_DEFAULT = np.array([0, 0.1, 0.35, 0.7])  # the share of the other firms, in four trials
_MOVE = 4  # the factor by which a firm's value rises or falls in a trial
_DEPTHS = np.array([1, 2, 3, 4, 5, 6, 7, 8, -1, -2, -3, -4, -5, -6, -7, -8])  # standard deviations
_RARE = 3  # a point that is found at this depth lies beyond 2, and a replicate may miss it
_SCATTERED = 6  # copies of a broad line, each with other noise: some firms fail before the rest
_NEGLIGIBLE = 1e-4  # of the best line's part in the price
_MOST_TILTS = 24


def median_path(setting: Setting) -> tuple[Block, Settlement]:
    """The assets at their medians, and their clearing, as a block of one path."""
    assert setting.pilot is not None
    law, system, external = (
        jax.lax.stop_gradient(setting.law),
        setting.system,
        setting.pilot.external,
    )
    gross = external + setting.pilot.median_income(system)
    return law.scenario(jnp.zeros((law.size, 1), gross.dtype)), pay_out(system, external, gross)


def _relative(x: Array) -> Array:
    """Each payoff's entries over the largest, so that all of a book count alike."""
    x = jnp.nan_to_num(x, posinf=0)
    most = x.max(axis=-1, keepdims=True)
    return x / jnp.where(most > 0, most, 1)


def _interest(setting: Setting, pays: Pays) -> tuple[ByFirm, Float[Array, "assets 1"]]:
    """How far the payoffs move with each firm, and each asset. Very many are tried in groups."""
    system, (assets, median) = setting.system, median_path(setting)
    rows = max(system.firms, len(assets))
    groups = min(columns_within(rows, 4, 128), rows)
    of_firm, of_asset = (np.arange(n) * groups // n for n in (system.firms, len(assets)))
    tried, tried_assets = (x[:, None] == np.arange(groups) for x in (of_firm, of_asset))
    debt = system.total_debt

    def paid(others_fail: Array, factor: Array) -> Payoffs:
        solvent = jnp.where(tried, factor > 1, ~others_fail)
        gross = jnp.where(solvent, jnp.maximum(median.gross, debt), debt / _MOVE)
        gross *= jnp.where(tried & solvent, _MOVE, 1)
        moved = assets * jnp.where(tried_assets, factor, 1)
        return pays(moved, on_side(system, median.external + 0 * gross, gross, solvent))

    def change(others_fail: Array) -> Payoffs:
        factors = jnp.array([_MOVE, 1 / _MOVE], debt.dtype)
        high, low = jax.lax.map(lambda factor: paid(others_fail, factor), factors)
        return jnp.abs(high - low)

    draws = np.random.default_rng(0).random((len(_IN_DEFAULT), system.firms, 1))
    changes = jax.lax.map(change, jnp.asarray(draws < _IN_DEFAULT[:, None, None]))
    interest = _relative(changes.sum(axis=0)).sum(axis=0)[:, None]
    firms, own = interest[of_firm], interest[of_asset]
    held = system.exposure_transposed
    return firms, own if held is None else own + (held @ firms)


def _lines(law: Law, interest: Float[Array, "assets 1"]) -> tuple[Block, Block]:
    """Each line's weights on the correlated normals, and the independent ones that it starts at."""
    count = min(columns_within(law.size * len(_DEPTHS), 4, 32), law.size)
    single = jnp.arange(law.size)[:, None] == jax.lax.top_k(interest[:, 0], count)[1]
    broad = jnp.hstack([jnp.ones_like(interest), _relative(interest.T).T ** 0.5])
    weights = jnp.hstack([jnp.tile(broad, _SCATTERED), single])
    noise = np.random.default_rng(0).standard_normal((law.diffusions, 2 * _SCATTERED - 2))
    return weights, jnp.asarray(np.pad(noise, ((0, 0), (2, count))), weights.dtype)


def tuned(setting: Setting, pays: Pays) -> Pilot:
    """The pilot, with the contract's tilts and its interest in each firm."""
    assert setting.pilot is not None
    law, usual = setting.law, setting.pilot.mixture
    in_firms, in_assets = _interest(setting, pays)
    weights, start = _lines(law, in_assets)
    down = -law.on_normals(weights)
    down /= jnp.maximum(jnp.linalg.norm(down, axis=0), 1e-6)
    start -= down * jnp.sum(down * start, axis=0)

    depths = jnp.asarray(_DEPTHS, down.dtype)
    normals = (start[..., None] + down[..., None] * depths).reshape(len(down), -1)
    assets = law.scenario(law.correlation.correlate(normals))
    gain = jnp.abs(pays(assets, settle(setting.system, assets)) - pays(*median_path(setting)))
    # The axes are the payoffs, the two halves of each line, and the depths.
    gain = gain.reshape(len(gain), -1, len(_DEPTHS) // 2)
    gain = jnp.nan_to_num(gain, posinf=0) * jnp.exp(-(depths[: len(_DEPTHS) // 2] ** 2) / 2)
    part, place = _relative(gain.max(axis=-1)), gain.argmax(axis=-1)
    rare = (part > _NEGLIGIBLE) & (place + 1 >= _RARE)
    at_place = place[..., None] == jnp.arange(gain.shape[-1])
    merit = jnp.where(rare[..., None] & at_place, part[..., None], 0).max(axis=0)

    merit, best = jax.lax.top_k(merit.ravel(), _MOST_TILTS)
    line, depth = best // len(_DEPTHS), depths[best % len(_DEPTHS)]
    # The payoff begins somewhere after the depth before, and a tilt should fall short if anything.
    own = crashes(law, take(weights.T, line).T, depth - 0.75 * jnp.sign(depth), merit > 0)
    # Ordinary paths are wasted on a payoff that is the same on nearly all of them.
    all_rare = own.in_use & jnp.all(rare | (part <= _NEGLIGIBLE))
    ordinary = jnp.maximum(usual.ordinary, 0.5 * all_rare)
    mixture = replace(mixed(usual, own, 0.5, ordinary), focus=usual.focus)
    return replace(setting.pilot, mixture=mixture, interest=in_firms)
