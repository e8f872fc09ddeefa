"""The least new capital that brings each firm's default probability down to a target.

A firm invests its capital like its other external assets, which so grow by a factor ``exp(x)``. Its
distance to default, ``z = -ndtri(probability)``, is nearly linear in ``x``. The solution has, for
every firm, either ``z`` at its target or ``x = 0``.

One firm's capital also helps its creditors. So each step divides a firm's miss by the slope of its
``z`` when all who need capital get some, which is one forward derivative. Those slopes are the row
sums of the Jacobian, whose entries have one sign, so the steps do not overshoot.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from jaxgreeks._base.arrays import float_type, standard_promotion
from jaxgreeks._base.messages import caution, first_few
from jaxgreeks._base.types import EitherArray, Numbers, Progress
from jaxgreeks.clearing.system import assemble, unpack
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import Sums
from jaxgreeks.hedging.intervention import external_today, investable, recapitalise
from jaxgreeks.hedging.valuation import spots
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network, per_firm
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.results import Estimate
from jaxgreeks.model.validation import firm_label
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.price import DefaultProbabilities, default_probability
from jaxgreeks.pricing.request import make_request, with_drift
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.draws import Drawn
from jaxgreeks.sampling.moments import Moments
from jaxgreeks.sampling.options import whole_number

_ROUGH_PATHS, _ALONE_PATHS = 2048, 512  # for the slopes, and for each firm's stand-alone need
_MOST_STEPS, _MOST_STALLS, _MOST_ALONE = 40, 3, 10
_NEAR, _CLOSE = 0.03, 0.002  # misses in z, at which the rough and the fine steps end
_LONGEST = 3.0  # step, in standard deviations of the assets
_MOST_GROWTH = 100  # times a firm's assets and debt; a need beyond that is out of reach
_RAREST = 1e-9  # the least target that the simulation can verify
_FIRMS_AT_ONCE = 8
_STAGES = 4


class RequiredCapital(Printed):
    """New capital for each firm, and default probabilities on paths that were not used to find it.

    Attributes:
        capital: What each firm needs if all get theirs.
        capital_stderr: Its standard error.
        stand_alone: What it would need if no other firm got any. Its error is a few times as large.
        before: The default probabilities without new capital, and ``after`` with it.
    """

    capital: Float[Array, " firms"]
    capital_stderr: Float[Array, " firms"]
    stand_alone: Float[Array, " firms"]
    before: Estimate
    after: Estimate

    @property
    def saving(self) -> Float[Array, " firms"]:
        """What the other firms' capital spares each firm."""
        return self.stand_alone - self.capital

    def _errors(self) -> object:
        return {"capital": self.capital_stderr}

    def _columns(self) -> dict[str, Array]:
        columns = {"capital": self.capital, "capital_stderr": self.capital_stderr}
        columns |= {"stand_alone": self.stand_alone, "saving": self.saving}
        for when, found in (("before", self.before), ("after", self.after)):
            columns[f"{when}_default_probability"] = found.mean
            columns[f"{when}_default_probability_stderr"] = found.stderr
        return columns


@dataclass(frozen=True)
class _WithErrors(Estimator[None, Sums, Array, Estimate]):
    """The estimates of :func:`jaxgreeks.default_probability`, with their errors."""

    @property
    def needs(self) -> Needs:
        return replace(DefaultProbabilities().needs, errors=True)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> Sums:
        return DefaultProbabilities().sample(setting, paths, extra)

    def fused_sample(self, setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments[Sums]:
        return DefaultProbabilities().fused_sample(setting, drawn, tail_ratio)

    def estimate(self, setting: Setting, sums: Sums, count: Counts) -> Array:
        return DefaultProbabilities().estimate(setting, sums, count)

    def result(self, setting: Setting, summary: Summary[Sums, Array]) -> Estimate:
        return Estimate(jnp.clip(summary.mean, 0, 1), summary.stderr)


class _Banks(eqx.Module):
    """A system whose assets can grow.

    Attributes:
        assets: Each firm's external ones today, and ``width`` the deviation of their logarithm.
        growth: The factor on the spots that stands for a real-world drift.
    """

    network: Network
    market: Market
    assets: Array
    width: Array
    growth: Array

    def grown(self, x: Array) -> tuple[Network, Market]:
        network, market = recapitalise(self.network, self.market, self.assets * jnp.expm1(x))
        return network, eqx.tree_at(lambda m: m.spot, market, market.spot * self.growth)


@eqx.filter_jit
@standard_promotion
def _with_slopes(
    banks: _Banks, x: EitherArray, moving: EitherArray, key: Array
) -> tuple[Array, Array]:
    def probability(x: Array) -> Array:
        return default_probability(*banks.grown(x), key=key, paths=_ROUGH_PATHS, throw=False)

    return jax.jvp(probability, (x,), (banks.width * moving,))


@eqx.filter_jit
@standard_promotion
def _each_alone(banks: _Banks, firms: EitherArray, x: EitherArray, key: Array) -> Array:
    """The default probability of each of ``firms`` if it alone grows, by its entry of ``x``."""

    def probability(firm: Array, x: Array) -> Array:
        grown = banks.grown(jnp.zeros_like(banks.assets).at[firm].set(x))
        return default_probability(*grown, key=key, paths=_ALONE_PATHS, throw=False)[firm]

    return jax.vmap(probability)(jnp.asarray(firms), jnp.asarray(x))


def _distance(probability: Numbers) -> np.ndarray:
    return -ndtri(np.clip(np.asarray(probability, float), 1e-3 * _RAREST, 1 - 1e-9))


def _per_distance(z: np.ndarray) -> np.ndarray:
    """What a unit of probability is in units of ``z``."""
    return np.exp(z**2 / 2) * np.sqrt(2 * np.pi)


def _stepped(banks: _Banks, x: np.ndarray, miss: np.ndarray, slope: np.ndarray) -> np.ndarray:
    x = np.maximum(x + np.asarray(banks.width) * np.clip(miss / slope, -_LONGEST, _LONGEST), 0)
    size = banks.assets + np.atleast_2d(banks.network.debt).sum(axis=0)
    if (far := np.flatnonzero(~(banks.assets * np.expm1(x) <= _MOST_GROWTH * size))).size:
        names = first_few(map(firm_label(banks.network.names), far.tolist()))
        raise ValueError(
            f"the target is out of reach for {names}: not even {_MOST_GROWTH} times the balance "
            "sheet would do, since new capital is as risky as the other assets. Raise the target"
        )
    return x


def _settle(
    banks: _Banks,
    x: np.ndarray,
    goal: np.ndarray,
    measure: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    enough: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The best ``x`` and its slopes. It stops early where noise keeps the misses from falling."""
    best, least, stalls = (x, np.ones_like(x)), np.inf, 0
    for _ in range(_MOST_STEPS):
        z, slope = measure(x)
        miss = np.where(x > 0, goal - z, np.maximum(goal - z, 0))
        size = np.abs(miss).max() + np.abs(miss).mean()
        stalls = 0 if size < 0.9 * least or size > 1 else stalls + 1
        best, least = ((x, slope), size) if size <= least else (best, least)
        if size < enough or stalls >= _MOST_STALLS:
            break
        x = _stepped(banks, x, miss, slope)
    return best


def _stand_alone(
    banks: _Banks, x: np.ndarray, goal: np.ndarray, needy: np.ndarray, key: Array
) -> np.ndarray:
    """By the secant method for each ``needy`` firm, from ``x``, which is too little or enough."""
    least, slope, last = x, np.ones_like(x), np.full((2, len(x)), np.nan)
    for _ in range(_MOST_ALONE):
        z = goal.copy()
        for start in range(0, needy.sum(), _FIRMS_AT_ONCE):
            firms = np.resize(np.flatnonzero(needy)[start:], _FIRMS_AT_ONCE)
            z[firms] = _distance(_each_alone(banks, firms, x[firms], key))
        with np.errstate(invalid="ignore", divide="ignore"):
            secant = (z - last[1]) / (x - last[0]) * np.asarray(banks.width)
        slope, last = np.where(np.isfinite(secant), secant.clip(0.05, 3), slope), np.stack([x, z])
        x = np.maximum(_stepped(banks, x, goal - z, slope), least)
        if not (needy := needy & (np.abs(goal - z) > 3 * _NEAR) & (x != last[0])).any():
            break
    return x


@standard_promotion
def required_capital(
    network: Network,
    market: Market,
    target: Numbers,
    *,
    key: Array,
    paths: int = 16384,
    drift: Numbers | None = None,
    progress: Progress | None = None,
) -> RequiredCapital:
    """The least new capital with which no firm's default probability is above ``target``.

    A firm that gets capital is then at its target. Each invests it like its other external assets,
    and each is helped by what its debtors get.

    Args:
        target: The probability of default at maturity: one number, or one for each firm.
        paths: Those on which the probabilities are brought to their targets, and then checked.
        drift: As in :func:`jaxgreeks.default_probability`; without it, the target is risk-neutral.
        progress: Called with the stages done and their number.
    """
    market, label = investable(network, market), firm_label(network.names)
    wanted = np.asarray(per_firm(target, "target", network, 0, 1), float)
    for i in np.flatnonzero(wanted < _RAREST).tolist():
        raise ValueError(
            f"the target of {label(i)} is {wanted[i]:g}, which is out of reach: risky assets can "
            f"always fall further. The least is {_RAREST:g}"
        )
    paths, report = whole_number(paths, "paths"), progress or (lambda *_: None)
    spot, assets = spots(network, market), external_today(network, market)
    risk = assemble(unpack(network)).external((spot * market.volatility)[:, None])[:, 0]
    if not np.all(np.asarray(spot * market.volatility) > 0):
        raise ValueError(
            "required_capital needs every external asset to have a value and a volatility"
        )
    growth = with_drift(market, network, drift).spot / market.spot
    banks = _Banks(network, market, assets, risk / assets * market.maturity**0.5, growth)
    finding, checking = jax.random.split(key)

    def estimated(x: np.ndarray, key: Array) -> Estimate:
        grown = banks.grown(jnp.asarray(x, float_type()))
        return simulate(
            _WithErrors(), make_request(*grown, {"key": key, "paths": paths}), None
        ).result

    nothing, goal = np.zeros(network.n_firms), np.where(wanted < 1, _distance(wanted), -np.inf)
    before = estimated(nothing, checking)
    needy = np.asarray(before.mean) > wanted
    report(1, _STAGES)

    def rough(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probability, change = _with_slopes(banks, x, (x > 0) | (needy & ~x.any()), finding)
        z = _distance(probability)
        return z, np.clip(np.nan_to_num(-np.asarray(change) * _per_distance(z)), 0.7, 5)

    if not needy.any():
        return RequiredCapital(*(jnp.zeros_like(assets),) * 3, before, before)
    x, slope = _settle(banks, nothing, goal, rough, _NEAR)
    report(2, _STAGES)
    x, _ = _settle(banks, x, goal, lambda x: (_distance(estimated(x, finding).mean), slope), _CLOSE)
    after = estimated(x, checking)
    report(3, _STAGES)
    alone = _stand_alone(banks, x, goal, needy, finding)
    report(4, _STAGES)

    miss = np.where(x > 0, np.abs(after.mean - wanted), after.mean - wanted)
    if (off := np.flatnonzero(miss > 6 * after.stderr + 0.05 * wanted)).size:
        names = first_few(map(label, off.tolist()))
        caution(
            f"on fresh paths, the default probability of {names} misses its target; use more paths"
        )
    error = (x > 0) * np.asarray(after.stderr) * _per_distance(_distance(after.mean)) / slope
    amounts = (np.expm1(x), np.exp(x) * banks.width * error, np.expm1(alone))
    capital, stderr, stand_alone = (assets * jnp.asarray(y, assets.dtype) for y in amounts)
    return RequiredCapital(capital, stderr, stand_alone, before, after)
