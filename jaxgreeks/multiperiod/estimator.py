"""Prices and Greeks from paths that are followed through the dates.

Payoffs step at an early failure, so their slopes on a path miss most of a Greek. Every derivative
is a likelihood ratio, ``E[f * score]``, and none passes through the clearing. Its noise grows with
``f``, so ``f`` is only what a claim gets beyond a part whose mean is known:

    debt      its face;
    equity    ``P (net worth today + gains on external assets)``, where gains have mean 0.

``P`` keeps the firms that are solvent today, and passes their equity on to those who hold it.
Without failures ``f`` is 0, and so is the noise.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, record, safe_sqrt
from jaxgreeks.clearing.system import ByFirm
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.results import DatedGreeks
from jaxgreeks.multiperiod import steps
from jaxgreeks.multiperiod.books import Books, Calendar, follow

_ROUNDS = 8  # of shareholdings in P; any number leaves the mean as it is
_UNSEEN = 2**0.5  # as if two more paths had a failure, after Agresti and Coull
_PASSED_ON = 2  # rounds of an unseen loss; a creditor's creditor may have no other risk
_RARE_SCORE = 3.0  # about the normal draw that an unseen failure needs


@record
class DatedSample:
    """Sums over the pairs of each group, with the groups last.

    Attributes:
        level: Each firm's figures.
        legs: For each date, a CDS's protection, the premium lost to failure, and their sum, whose
            variance gives their covariance.
        greeks: Delta and vega, with the assets before the groups.
    """

    level: DatedGreeks
    legs: Float[Array, "3 dates firms groups"]
    greeks: tuple[DatedGreeks, ...]


def _net_worth(setting: Setting, faces: Array) -> ByFirm:
    """Today's, at face values and without shares."""
    system = setting.system
    lent = system.income([jnp.zeros_like(faces[0]), *faces])
    return system.external(setting.law.spot) + lent - faces.sum(axis=0)


def _to_equity(setting: Setting, faces: Array, x: Block) -> Block:
    """``P x``."""
    system, worth = jax.lax.stop_gradient((setting.system, _net_worth(setting, faces)))
    if not system.equity_is_held:
        return (worth > 0) * x
    shares = system.holdings[0]
    worth = jax.lax.fori_loop(0, _ROUNDS, lambda _, w: worth + shares @ jnp.maximum(w, 0), worth)
    return jax.lax.fori_loop(0, _ROUNDS, lambda _, y: (worth > 0) * (x + shares @ y), 0 * x)


def known_part(calendar: Calendar, setting: Setting) -> Float[Array, "claims firms"]:
    """The mean of what is taken out of equity and of each class of debt."""
    faces = calendar.faces(setting.system, setting.law.rate)
    equity = _to_equity(setting, faces, _net_worth(setting, faces))
    return jnp.concatenate([equity[None], faces])[..., 0]


def _followed(
    calendar: Calendar, setting: Setting, paths: Paths, barrier: Array
) -> tuple[steps.Normals, Books, Float[Array, "claims firms paths"]]:
    """The draws, the books at the end, and ``f``."""
    setting, normals = jax.lax.stop_gradient((setting, paths.shocks.normals))
    system, law = setting.system, setting.law
    normals = normals.reshape(len(calendar.dates), -1, normals.shape[-1])
    faces = calendar.faces(system, law.rate)
    changes = steps.changes(system, law.spot, steps.returns(law, calendar.dates, normals))
    barrier = jnp.reshape(jax.lax.stop_gradient(barrier), (-1, 1)).astype(faces.dtype)
    books, (equity, *debts), gains = follow(
        system, calendar, faces, barrier, system.external(law.spot), changes
    )
    equity -= _to_equity(setting, faces, _net_worth(setting, faces) + gains)
    return normals, books, jnp.concatenate([equity[None], jnp.stack(debts) - faces])


def _by_group(x: Array, paths: Paths) -> Array:
    """The last axis as points and groups."""
    return x.reshape(*x.shape[:-1], -1, len(paths.count))


def price_sums(calendar: Calendar, setting: Setting, paths: Paths, barrier: Array) -> Array:
    """The sums of ``f``, ``[claims, firms, groups]``, differentiable in the market."""
    normals, _, excess = _followed(calendar, setting, paths, barrier)
    weight = steps.twice(paths.weight / 2) * steps.likelihood(setting.law, calendar.dates, normals)
    return _by_group(excess * weight, paths).sum(axis=-2)


def _figures(claims: Array, lost: Array, default: Array) -> DatedGreeks:
    return DatedGreeks(claims[0], claims[1:], claims.sum(axis=0), lost, default)


def premium_weights(calendar: Calendar, rate: Array) -> tuple[Array, Array]:
    """The discount factor of each date, and that times the years since the one before."""
    dates = jnp.asarray(calendar.dates, rate.dtype)[:, None]
    discount = jnp.exp(-rate * dates)
    return discount, discount * jnp.diff(dates, axis=0, prepend=0.0)


def sample(
    calendar: Calendar,
    greeks: bool,
    full: bool,
    setting: Setting,
    paths: Paths,
    barrier: Array,
    severity: Array | None,
) -> DatedSample:
    """The sums of all figures. ``severity`` is a fixed loss given default, if there is one."""
    weight = steps.twice(paths.weight / 2)
    normals, books, excess = _followed(calendar, setting, paths, barrier)
    firm, path = jnp.indices(books.failure.shape, sparse=True)
    groups = len(paths.count)

    def up_to_date(x: Array, *index: Array, shape: tuple[int, ...]) -> Array:
        """For each date, the sums at ``index`` of ``x`` for the firms that have failed by then."""
        sums = jnp.zeros((len(calendar.dates), *shape), excess.dtype)
        return sums.at[books.failure, *index].add(x, mode="drop").cumsum(axis=0)

    def fold(x: Array) -> Array:
        return _by_group(x * weight, paths).sum(axis=-2)

    failed = partial(up_to_date, shape=(firm.size, groups))
    level = _figures(fold(excess), fold(books.lost), failed(weight, firm, path % groups))
    discount, premium = (x[..., None] for x in premium_weights(calendar, setting.law.rate))
    severity = books.severity if severity is None else severity[:, None]
    loss = discount.ravel().at[books.failure].get(mode="clip") * severity
    protection = failed(loss * weight, firm, path % groups)
    before = jnp.pad(level.default_probability[:-1], ((1, 0), (0, 0), (0, 0)))
    unpaid = jnp.cumsum(premium * before, axis=0)

    if full:
        default = books.failure <= jnp.arange(len(calendar.dates))[:, None, None]
        figures = _figures(excess, books.lost, default.astype(excess.dtype))
    else:
        defaults = up_to_date(jnp.ones((), excess.dtype), path, shape=(path.size,))
        figures = _figures(excess.sum(axis=1), books.lost.sum(axis=0), defaults)

    def weighted(score: Block) -> DatedGreeks:
        score = _by_group(score * weight, paths)
        return jax.tree.map(
            lambda x: jnp.einsum(
                "...pg,apg->...ag", _by_group(x, paths), score, precision="highest"
            ),
            figures,
        )

    scores = steps.scores(setting.law, calendar.dates, normals) if greeks else ()
    return DatedSample(
        level, jnp.stack([protection, unpaid, protection + unpaid]), tuple(map(weighted, scores))
    )


def with_known_part(
    calendar: Calendar, full: bool, setting: Setting, mean: DatedSample
) -> DatedSample:
    """The means of the whole payoffs. Of the Greeks, only equity's Delta has a known part."""
    known, level = known_part(calendar, setting), mean.level
    claims = jnp.concatenate([level.equity[None], level.debt]) + known
    level = _figures(claims, level.deadweight_loss, jnp.minimum(level.default_probability, 1))
    if not mean.greeks:
        return replace(mean, level=level)

    def equity(spot: Array) -> Array:
        each = known_part(calendar, setting.with_law(spot=spot[:, None]))[0]
        return each if full else each.sum()

    slope, (delta, vega) = jax.jacrev(equity)(setting.law.spot[:, 0]), mean.greeks
    delta = replace(delta, equity=delta.equity + slope, value=delta.value + slope)
    return DatedSample(level, mean.legs, (delta, vega))


def with_unseen(
    calendar: Calendar, full: bool, setting: Setting, error: DatedSample, pairs: Array
) -> tuple[DatedSample, Array]:
    """Widen the errors by a failure that no path has met. Also returns that of a CDS's protection.

    Its loss, as a share of the debt, is the default costs and one fall of the assets: a deviation
    up to the last date, and a large jump. The holders of its claims lose their part of that too.
    """
    system, law, dates = setting.system, setting.law, calendar.dates
    faces = calendar.faces(system, law.rate)[..., 0]
    debt, chance = faces.sum(axis=0), _UNSEEN / pairs
    fall = law.deviation + sum(
        (x.intensity > 0) * (jnp.abs(x.mean) + x.deviation) for x in law.jumps
    )
    external = system.external(law.spot)[:, 0]
    fall = system.external(law.spot * fall)[:, 0] / jnp.where(external > 0, external, 1)
    cost = 0 * debt if system.recovery is None else 1 - jnp.minimum(*system.recovery)[:, 0]
    severity = jnp.minimum(cost + jnp.where(external > 0, fall, fall.max()), 1)
    own = lost = severity * debt
    for _ in range(_PASSED_ON):
        claims = jnp.vstack([lost, jnp.minimum(faces, lost)])
        lost = own + system.income(list(claims[..., None]))[:, 0]
    failing = jnp.broadcast_to(debt > 0, (len(dates), len(debt))).astype(lost.dtype)
    one = DatedGreeks(lost, jnp.minimum(faces, lost), lost, cost * debt, failing)
    severity = jnp.minimum(lost / jnp.where(debt > 0, debt, 1), 1)
    level = jax.tree.map(lambda e, x: jnp.hypot(e, chance * x), error.level, one)

    def widened(error: DatedGreeks, score: Array) -> DatedGreeks:
        def size(x: Array) -> Array:
            """In a sum over firms, an asset's failure is that of its own firm, if it has one."""
            if full:
                return x[..., None]
            return x if system.exposure is None else x.max(axis=-1, keepdims=True)

        return jax.tree.map(lambda e, x: jnp.hypot(e, chance * size(x) * score), error, one)

    volatility = law.volatility[:, 0]
    in_spot = _RARE_SCORE / (law.spot[:, 0] * volatility * np.sqrt(dates[0]).item())
    greeks = map(widened, error.greeks, (in_spot, _RARE_SCORE**2 / volatility))
    return DatedSample(level, error.legs, tuple(greeks)), chance * severity * (debt > 0)


def spreads(
    calendar: Calendar, rate: Array, mean: DatedSample, error: DatedSample, unseen: Array
) -> tuple[Array, Array]:
    """The protection over the premium's annuity, and its error by the delta method."""
    (protection, unpaid, _), (first, second, both) = mean.legs, error.legs**2
    annuity = jnp.cumsum(premium_weights(calendar, rate)[1], axis=0) - unpaid
    spread = protection / annuity
    variance = first + spread**2 * second + spread * (both - first - second)
    return spread, safe_sqrt(variance + unseen**2) / annuity
