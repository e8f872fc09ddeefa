"""Draws of the loans between banks, given their totals and a prior (Gandy and Veraart, 2017)."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from scipy.special import logit

from jaxgreeks._base.arrays import as_floats
from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import Numbers, Progress
from jaxgreeks.model.labels import by_name, common_labels
from jaxgreeks.networks.gibbs import Chains
from jaxgreeks.networks.reconstruction import evenly, read_totals, verified

_MOST_FIRMS = 1000
_MOST_NUMBERS = 2**28  # in all draws together
_NUMBERS_IN_STEP = 2**14  # small networks get more chains, since a step costs as much
_MOST_WORK = 2**27  # possible loans times the steps between two draws of a chain
_FORGOTTEN = 0.95  # the distance from a chain's own past, over that from another chain
_SPACING = 3  # times the steps that this takes, since some loans forget more slowly
_NEAR = 0.05  # the relative miss in density that is allowed


def _given_prior(
    probability: Numbers | None,
    mean_loan: float | None,
    firms: tuple[str, ...] | None,
    n: int,
    size: float,
) -> np.ndarray:
    """The weight of each loan's absence, in units of all lending."""
    chance = as_floats(by_name(probability, "probability", firms, firms), "probability")
    if chance.shape not in ((), (n, n)):
        raise ValueError(
            f"probability must be one number or have shape {(n, n)}, not {chance.shape}"
        )
    chance = np.where(np.eye(n), 1, chance)
    impossible = ~((chance > 0) & (chance <= 1))
    if impossible.any():
        value = chance[impossible][0]
        raise ValueError(
            f"the probability of a loan is {value:g}; it must be above 0, and at most 1"
        )
    if mean_loan is None:
        return (1 - chance) / chance / max(chance.sum() - n, 1e-300)
    if not isinstance(mean_loan, Real) or not 0 < float(mean_loan) < np.inf:
        raise ValueError(f"mean_loan is {mean_loan!r}; it must be one positive number")
    return float(mean_loan) / (size or 1) * (1 - chance) / chance


def _wanted_links(density: float | None, n: int, even: np.ndarray) -> float:
    """The number of loans for ``density``, if the totals allow it. ``even`` has all that can be."""
    if not isinstance(density, Real) or not 0 < float(density) <= 1:
        raise ValueError(f"density is {density!r}; it must be above 0, and at most 1")
    pairs, most = max(n * (n - 1), 1), int(np.count_nonzero(even))
    least = min(max(sum(even.shape) - 1, 0), most)  # a tree over lenders and borrowers
    if not least - 0.5 <= float(density) * pairs <= most + 0.5:
        raise ValueError(
            f"a density of {density:g} is out of reach: these totals need at least {least:,} and "
            f"allow at most {most:,} of the {pairs:,} possible loans, which is a density from "
            f"{least / pairs:.3g} to {most / pairs:.3g}"
        )
    return float(np.clip(float(density) * pairs, least, most))


def _settle(
    chains: Chains, absence: np.ndarray, links: float | None
) -> tuple[np.ndarray, int, bool]:
    """Run for twice as long each time, until the chains forget where a run began.

    Meanwhile, scale ``absence`` by feedback until they have ``links`` loans on average.

    Returns:
        That weight, the steps that it takes to forget, and whether the chains did.
    """
    possible, shift, steps = np.count_nonzero(chains.most) + 1, 0.0, 32

    def excess() -> float:
        if links is None:
            return 0.0
        return float(
            np.clip(logit(chains.links().mean() / possible) - logit(links / possible), -1, 1)
        )

    while True:
        before, counts, trace = chains.loans.copy(), chains.links(), []
        for step in range(steps):
            if step % 8 == 0:
                miss = excess()
                shift += 8 * np.clip(miss, -0.25, 0.25) * 12 / max(steps, 1024)
                trace.append((miss, shift + 4 * miss))
                current = absence * np.exp(trace[-1][1])
            chains.step(current)
        apart = chains.distance(np.roll(chains.loans, 1, axis=-1))
        change = chains.links() - counts
        steady = (
            abs(change.mean()) <= 3 * change.std() / np.sqrt(len(change)) + 0.01 * counts.mean()
        )
        mixed = steady and chains.distance(before) >= _FORGOTTEN * apart
        miss, scale = np.mean(trace[len(trace) // 2 :], axis=0)
        tired = steps >= 256 and 2 * steps * max(chains.most.size, _NUMBERS_IN_STEP) > _MOST_WORK
        if (mixed and abs(miss) < 0.02) or tired:
            return absence * np.exp(scale), steps, mixed
        steps *= 2


def bayesian(
    assets: Numbers,
    liabilities: Numbers,
    *,
    density: float | None = None,
    probability: Numbers | None = None,
    mean_loan: float | None = None,
    samples: int = 100,
    seed: int | np.random.Generator = 0,
    names: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """Random networks with those totals, from the posterior of Gandy and Veraart's model.

    Before the totals are known, each loan exists with some probability, and is then exponential.
    Burn-in and thinning are chosen so that draws are nearly independent, and a ``RuntimeWarning``
    says if that takes too long. The totals are read as by :func:`maximum_entropy`.

    Args:
        density: The share of all pairs of firms that have a loan, on average over the draws. The
            odds of a loan are then in proportion to both firms' lending plus borrowing.
        probability: In place of a density, the prior probability of a loan: one number, or
            ``[firms, firms]``.
        mean_loan: With it, the prior mean of a loan. By default the prior expects the given total.
        samples: The number of networks.
        seed: The same seed gives the same networks.
        progress: Called with the networks drawn and their number.

    Returns:
        Amounts, ``[samples, firms, firms]``, with lenders in rows.
    """
    if (density is None) == (probability is None) or not (density is None or mean_loan is None):
        raise ValueError("give either a density, or a probability and perhaps a mean_loan")
    lent, owed, size = read_totals(assets, liabilities, names, _MOST_FIRMS)
    n, active = len(lent), np.ix_(lent > 0, owed > 0)
    if not isinstance(samples, Integral) or not 1 <= samples <= _MOST_NUMBERS // max(n * n, 1):
        raise ValueError(
            f"samples is {samples!r}; it must be from 1 to {_MOST_NUMBERS // max(n * n, 1):,}"
        )
    even, links = evenly(lent, owed)[active], None
    if density is None:
        firms = common_labels(names, (assets, -1), (liabilities, -1)) or (names and tuple(names))
        absence = _given_prior(probability, mean_loan, firms, n, size)[active]
    else:
        links = _wanted_links(density, n, even)
        fitness = np.outer(lent + owed, lent + owed)[active]
        # To start with, a typical loan is about as likely as the density says.
        scale = np.median((even * fitness)[even > 0]) if even.size else 1
        absence = scale / fitness * (even.size - links + 0.1) * even.size / max(links, 1) ** 2

    draws = np.zeros((samples, n, n))
    if not even.size:
        return draws
    most = np.minimum.outer(lent, owed)[active] * (even > 0)
    count = max(_NUMBERS_IN_STEP // even.size, np.clip(samples // 5, 4, 10))
    states = np.repeat(even[..., None], count, axis=-1)
    chains = Chains(states, most, density is None, np.random.default_rng(seed))
    if progress is not None:
        progress(0, samples)
    absence, steps, mixed = _settle(chains, absence, links)
    for first in range(0, samples, count):
        for _ in range(steps * (_SPACING if mixed else 1)):
            chains.step(absence)
        new = np.moveaxis(chains.loans, -1, 0)[: samples - first]
        draws[first : first + len(new), *active] = size * new
        if progress is not None:
            progress(first + len(new), samples)
    for draw in draws:
        verified(draw / size, lent, owed)

    if not mixed:
        caution(
            f"the chains have not mixed in {steps:,} steps, so the draws resemble each other and "
            "understate the range of networks; denser networks mix sooner"
        )
    # A few draws may miss the density by chance, as far as those of all the chains scatter.
    found = np.count_nonzero(draws, axis=(1, 2))
    chance = 3 * max(found.std(), chains.links().std()) / min(samples, count) ** 0.5
    if links is not None and abs(found.mean() - links) > _NEAR * links + chance:
        caution(
            f"the draws have a density of {found.mean() / n / (n - 1):.3g}, and not {density:g}"
        )
    return draws
